"""From lengths and masks to plans."""

import ctypes
import difflib
import json
import operator
import os
from collections.abc import Iterable, Mapping
from ctypes import byref, c_double, c_int32, c_void_p
from pathlib import Path
from typing import Any, TypedDict, overload

import torch
from torch.distributed import ProcessGroup
from typing_extensions import Unpack

from . import _native, masks
from ._group import Group, group_of
from ._plan import Plan
from ._runtime import BACKENDS, DTYPES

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
    "edge_pairs": 32.0,
    "overlap_share": 0.5,
}

Profile = str | os.PathLike[str] | Mapping[str, Any]


class Options(TypedDict, total=False):
    heads: int
    kv_heads: int
    head_dim: int
    value_dim: int
    dtype: torch.dtype
    group: ProcessGroup | None
    backend: str
    strategy: str
    effort: str
    profile: Profile | None
    token_imbalance: float
    token_multiple: int
    scratch_bytes: int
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
        profile = "h100" if group.gpus >= 9 else "p4de"
    is_preset = isinstance(profile, str) and profile.isalnum() and not Path(profile).exists()
    _native.call("dcp_cluster_preset", byref(cluster), str(profile if is_preset else "p4de").encode())
    rates = _CPU_RATES | dict.fromkeys(("forward_tflops", "backward_tflops"), _TFLOPS_PER_THREAD * group.threads)
    for key, value in (rates if profile is None else {} if is_preset else _read_profile(profile)).items():
        setattr(cluster, key, value)
    return cluster


def _operator_of(options: Options) -> _native.Operator:
    dtype, heads = options.get("dtype", torch.bfloat16), options.get("heads", 8)
    if dtype not in DTYPES:
        raise ValueError(f"dtype must be torch.float32, torch.bfloat16 or torch.float16, not {dtype!r}")
    sizes = {"heads": heads, "kv_heads": options.get("kv_heads", 1 if heads % 2 else 2)}
    sizes |= {"head_dim": options.get("head_dim", 128), "value_dim": options.get("value_dim", 0)}
    return _native.sized(
        _native.Operator, sizes | {"dtype": DTYPES[dtype], "fp32_partials": options.get("fp32_partials", 0)}
    )


def _choices_of(options: Options) -> _native.PlanOptions:
    effort = options.get("effort", "default")
    if effort not in _EFFORTS:
        raise ValueError(_unknown("effort", effort, _EFFORTS))
    values = {
        "strategy": options.get("strategy", "auto").encode(),
        "effort": _EFFORTS.index(effort),
        "threads": 1,
        "token_imbalance": options.get("token_imbalance", 0.0),
        "token_multiple": options.get("token_multiple", 1),
        "scratch_bytes": options.get("scratch_bytes", 0),
    }
    return _native.sized(_native.PlanOptions, values)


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
    backend="auto": "native" is DCP's own kernels, "torch" is PyTorch's, and "auto" the first where it was built.
    strategy="auto"; effort="default", or "low" or "high".
    profile=None: the cluster's rates, as a preset's name, a file from `dcp calibrate` or a dictionary.
    token_imbalance=0.0: the share by which a rank may exceed the mean tokens.
    token_multiple=1: each rank's tokens are a multiple of this.
    scratch_bytes=0: the most scratch memory of a rank; 0 leaves it to the planner.
    timeout=600.0: the longest wait for another rank, in seconds.
    """
    by_name = mask if isinstance(mask, Mapping) else {"": mask}
    plans = make_plans(lengths, by_name, layers, options)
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
    if options.get("backend", "auto") not in BACKENDS:
        raise ValueError(_unknown("backend", options["backend"], BACKENDS))
    if layers is not None and layers.keys() != by_name.keys():
        raise ValueError("layers needs a dictionary of masks, with the same keys")
    group = group_of(options.get("group"))
    sizes = tuple(map(operator.index, lengths))
    batches = {name: masks._batch_of(sizes, each) for name, each in by_name.items()}
    choices = _choices_of(options)
    setting = byref(_operator_of(options)), byref(_cluster_of(group, options.get("profile"))), byref(choices)
    if layout_of is not None:
        choices.layout = _native.library.dcp_plan_layout(layout_of._native)
    elif len(batches) != 1:
        handles = (c_void_p * len(batches))(*(batch._as_parameter_ for batch in batches.values()))
        weights = (c_double * len(batches))(*(layers[name] if layers else 1 for name in batches))
        layout = _native.Handle("dcp_layout_search", "dcp_layout_destroy", handles, weights, len(batches), *setting)
        choices.layout = ctypes.cast(layout._as_parameter_, c_void_p)
    return {
        name: Plan(_native.Handle("dcp_plan_create", "dcp_plan_release", batch, *setting), group, sizes, options)
        for name, batch in batches.items()
    }
