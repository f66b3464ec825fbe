"""From lengths and masks to plans."""

import difflib
import itertools
import json
import operator
import os
import threading
import time
from collections.abc import Iterable, Mapping
from ctypes import byref, c_double, c_int32, c_void_p
from pathlib import Path
from typing import Any, TypedDict, overload

import torch
from torch.distributed import ProcessGroup
from typing_extensions import Unpack

from .. import _native, masks
from .._comm.group import Group, group_of
from .._kernels import choice
from .._kernels.base import Needs
from .._kernels.trial import CPU_EDGE_PAIRS
from .._torch.trace import span
from .plan import Plan, backend_of
from .runtime import needs_of

_EFFORTS = ("low", "default", "high")

# Round figures for CPU ranks on gloo, with a tenth of a TFLOP/s per thread and 10 Gbit/s between nodes.
_TFLOPS_PER_THREAD = 0.1
_CPU_RATES = {
    "memory_gbs": 15.0,
    "intra_node_gbs": 2.0,
    "inter_node_gbs": 1.2,
    "intra_node_latency": 1e-4,
    "inter_node_latency": 2e-4,
    "launch_seconds": 2e-5,
    "tile_seconds": 4e-6,
    "edge_pairs": CPU_EDGE_PAIRS,
    "overlap_share": 0.5,
}
# What the presets have and version 1 of profiles lacked. 0 turns each off.
_LATER_RATES = dict.fromkeys(("round_seconds", "fill_rows", "nics_per_node", "link_groups"), 0.0)

_places = itertools.count()

Profile = str | os.PathLike[str] | Mapping[str, Any]


class Options(TypedDict, total=False):
    heads: int
    kv_heads: int
    head_dim: int
    value_dim: int
    dtype: torch.dtype
    group: ProcessGroup | Group | None
    backend: str
    strategy: str
    effort: str
    profile: Profile | None
    token_imbalance: float
    token_multiple: int
    scratch_bytes: int
    cut_bytes: int
    fp32_partials: bool
    timeout: float


def _unknown(kind: str, name: object, known: Iterable[str]) -> str:
    names = list(known)
    near = difflib.get_close_matches(str(name), names, n=1)
    return f"unknown {kind} {name!r}; " + (f"did you mean {near[0]!r}?" if near else f"choose from {', '.join(names)}")


def _read_profile(profile: Profile) -> dict[str, float]:
    given = profile if isinstance(profile, Mapping) else json.loads(Path(profile).read_bytes())
    if not isinstance(given, Mapping) or given.get("version", 1) != 1:
        raise ValueError("a profile must be a JSON object of version 1")
    rates = {key: value for key, value in given.items() if key not in ("version", "note")}
    for key, value in rates.items():
        if key not in _native.RATES.split():
            raise ValueError(_unknown("key of a profile", key, _native.RATES.split()))
        if isinstance(value, bool) or not isinstance(value, int | float):
            raise ValueError(f"{key} must be a number, not {value!r}")
    return rates


def _cluster_of(group: Group, profile: Profile | None) -> _native.Cluster:
    cluster = _native.sized(_native.Cluster, {"devices": group.size, "nodes": (c_int32 * group.size)(*group.nodes)})
    if profile is None and group.gpus:
        profile = "b200" if group.gpus == 10 else "h100" if group.gpus >= 9 else "p4de"
    is_preset = isinstance(profile, str) and profile.isalnum() and not Path(profile).exists()
    _native.call("dcp_cluster_preset", byref(cluster), str(profile if is_preset else "p4de").encode())
    if is_preset:
        rates = {"link_groups": float(group.link_groups)}
    elif profile is None:
        rates = _LATER_RATES | _CPU_RATES
        rates |= dict.fromkeys(("forward_tflops", "backward_tflops"), _TFLOPS_PER_THREAD * group.threads)
    else:
        rates = _LATER_RATES | _read_profile(profile)
    for key, value in rates.items():
        setattr(cluster, key, value)
    return cluster


def _with_kernels_rates(cluster: _native.Cluster, group: Group, backend: str, needs: Needs) -> _native.Cluster:
    """With the rates that the chosen kernel was timed at, which are the same on all ranks."""
    timed = _native.Cluster.from_buffer_copy(cluster)
    if rates := choice.rates(backend, needs, group.agree):
        timed.forward_tflops, timed.backward_tflops = rates
    return timed


def _operator_of(options: Options) -> _native.Operator:
    dtype, heads = options.get("dtype", torch.bfloat16), options.get("heads", 8)
    if dtype not in _native.DTYPES:
        raise ValueError(f"dtype must be torch.float32, torch.bfloat16 or torch.float16, not {dtype!r}")
    sizes = {"heads": heads, "kv_heads": options.get("kv_heads", 1 if heads % 2 else 2)}
    sizes |= {"head_dim": options.get("head_dim", 128), "value_dim": options.get("value_dim", 0)}
    return _native.sized(
        _native.Operator,
        sizes | {"dtype": _native.DTYPES.index(dtype), "fp32_partials": options.get("fp32_partials", 0)},
    )


def _check(op: _native.Operator, cluster: _native.Cluster) -> None:
    """Has the library refuse a bad operator, before a kernel is tried on it."""
    options = _native.plan_options({"strategy": b"ring"})
    _native.call(
        "dcp_plan_estimate",
        masks._batch_of([1], "causal"),
        byref(op),
        byref(cluster),
        byref(options),
        byref(c_double()),
    )


def _choices_of(options: Options, backend: str) -> _native.PlanOptions:
    effort = options.get("effort", "default")
    if effort not in _EFFORTS:
        raise ValueError(_unknown("effort", effort, _EFFORTS))
    bound = options.get("scratch_bytes", 0)
    values = {
        "strategy": options.get("strategy", "auto").encode(),
        "effort": _EFFORTS.index(effort),
        "threads": 1,
        "token_imbalance": options.get("token_imbalance", 0.0),
        "token_multiple": options.get("token_multiple", 1),
        # Others' kernels need staging, and allocate for themselves. They get the other half.
        "scratch_bytes": bound if backend in choice.OWN or bound < 2 else bound // 2,
        "cut_bytes": options.get("cut_bytes", 0),
    }
    return _native.plan_options(values)


@overload
def plan(
    lengths: Iterable[int],
    mask: Mapping[str, masks.MaskLike],
    *,
    layers: Mapping[str, float] | None = None,
    **options: Unpack[Options],
) -> dict[str, Plan]: ...


@overload
def plan(lengths: Iterable[int], mask: masks.MaskLike = "causal", **options: Unpack[Options]) -> Plan: ...


def plan(
    lengths: Iterable[int],
    mask: masks.MaskLike | Mapping[str, masks.MaskLike] = "causal",
    *,
    layers: Mapping[str, float] | None = None,
    **options: Unpack[Options],
) -> Plan | dict[str, Plan]:
    """Plans one batch. Every rank of the group calls this with the same arguments.

    `mask` is a name, a `masks.Mask`, or a list with one entry per sequence. A dictionary of masks gives a dictionary
    of plans on one layout, chosen for their numbers of `layers`. The options, with their defaults:

    heads=8, kv_heads=2, head_dim=128, value_dim=head_dim: this rank's, after tensor parallelism.
    dtype=torch.bfloat16: of q, k and v. fp32_partials=False: whether partial results travel in fp32.
    group=None: the world, or one device if torch.distributed is not set up.
    backend="auto": the fastest kernel that passes a check. Or "flash_attn_4", "flash_attn_3", "flash_attn_2", "cudnn",
        "torch" for PyTorch's own, "native" for DCP's, or "native_fused" for those with a backward that is faster on a
        GPU and not repeatable.
    strategy="auto"; effort="default", or "low" or "high".
    profile=None: the cluster's rates, as a preset's name, a file from `dcp calibrate` or a dictionary.
    token_imbalance=0.0: the share by which a rank may exceed the mean tokens.
    token_multiple=1: each rank's tokens are a multiple of this.
    scratch_bytes=0: the most scratch memory of a rank; 0 leaves it to the planner.
    cut_bytes=0: what other layers send, for each of attention, wherever a sequence passes from one rank to another.
    timeout=600.0: the longest wait for another rank, in seconds.
    """
    by_name = mask if isinstance(mask, Mapping) else {"": mask}
    plans = make_plans(lengths, by_name, layers, options)
    if threading.current_thread() is threading.main_thread():  # other threads make plans in no fixed order
        for each in plans.values():
            each._runtime.place = next(_places)
    return plans if isinstance(mask, Mapping) else plans[""]


def make_plans(
    lengths: Iterable[int],
    by_name: Mapping[str, masks.MaskLike],
    layers: Mapping[str, float] | None,
    options: Options,
    layout_of: Plan | None = None,
) -> dict[str, Plan]:
    """With `layout_of`, tokens stay where that plan has them."""
    for name in options.keys() - Options.__annotations__.keys():
        raise TypeError(_unknown("option", name, Options.__annotations__))
    if options.get("backend", "auto") not in choice.NAMES:
        raise ValueError(_unknown("backend", options["backend"], choice.NAMES))
    if layers is not None and layers.keys() != by_name.keys():
        raise ValueError("layers needs a dictionary of masks, with the same keys")
    group = group_of(options.get("group"))
    with span("plan"):
        return _make_plans(tuple(map(operator.index, lengths)), by_name, layers, options, group, layout_of)


def _make_plans(
    lengths: tuple[int, ...],
    by_name: Mapping[str, masks.MaskLike],
    layers: Mapping[str, float] | None,
    options: Options,
    group: Group,
    layout_of: Plan | None,
) -> dict[str, Plan]:
    start, backend = time.perf_counter(), backend_of(options, group)
    batches = {name: masks._batch_of(lengths, each) for name, each in by_name.items()}
    op, choices = _operator_of(options), _choices_of(options, backend)
    cluster = _cluster_of(group, options.get("profile"))
    clusters = dict.fromkeys(batches, cluster)
    if options.get("profile") is None and group.size > 1:
        _check(op, cluster)
        clusters = {
            name: _with_kernels_rates(cluster, group, backend, needs_of(op, batch, group.device))
            for name, batch in batches.items()
        }
    if layout_of is not None:
        choices.layout = _native.layout_of(layout_of._native)
    elif len(batches) != 1:
        handles = (c_void_p * len(batches))(*(batch._as_parameter_ for batch in batches.values()))
        weights = (c_double * len(batches))(*(layers[name] if layers else 1 for name in batches))
        slowest = min(clusters.values(), key=lambda each: each.backward_tflops, default=cluster)
        setting = byref(op), byref(slowest), byref(choices)
        layout = _native.Handle("dcp_layout_search", "dcp_layout_destroy", handles, weights, len(batches), *setting)
        choices.layout = layout._as_parameter_
    plans = {}
    for name, batch in batches.items():
        setting = byref(op), byref(clusters[name]), byref(choices)
        plans[name] = Plan(
            _native.Handle("dcp_plan_create", "dcp_plan_release", batch, *setting), group, lengths, options
        )
    for each in plans.values():
        each._runtime.plan_seconds = (time.perf_counter() - start) / len(plans)
    return plans
