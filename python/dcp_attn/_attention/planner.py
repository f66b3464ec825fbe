"""From lengths and masks to plans."""

import dataclasses
import itertools
import operator
import threading
import time
from collections.abc import Callable, Iterable, Mapping
from ctypes import byref, c_double, c_int32, c_void_p
from typing import overload

from typing_extensions import Unpack

from .. import _native
from .._comm.group import Group, group_of
from .._kernels import choice
from .._kernels.base import Needs
from .._kernels.measure import CPU_EDGE_PAIRS
from .._torch.trace import span
from ..masks.builders import MaskLike, batch_of
from .options import Keywords, Options
from .plan import Plan
from .runtime import needs_of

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

#: As `make_plans`.
Planner = Callable[[Iterable[int], Mapping[str, MaskLike], Mapping[str, float] | None, Options], dict[str, Plan]]


def _cluster_of(group: Group, options: Options) -> _native.Cluster:
    cluster = _native.sized(_native.Cluster, {"devices": group.size, "nodes": (c_int32 * group.size)(*group.nodes)})
    profile = options.profile
    if profile is None and group.gpus:
        profile = "b200" if group.gpus == 10 else "h100" if group.gpus >= 9 else "p4de"
    _native.call("dcp_cluster_preset", byref(cluster), (profile if isinstance(profile, str) else "p4de").encode())
    if isinstance(profile, str):
        rates = {"link_groups": float(group.link_groups)}
    elif profile is None:
        rates = _LATER_RATES | _CPU_RATES
        rates |= dict.fromkeys(("forward_tflops", "backward_tflops"), _TFLOPS_PER_THREAD * group.threads)
    else:
        rates = _LATER_RATES | dict(profile)
    for key, value in rates.items():
        setattr(cluster, key, value)
    return cluster


def _with_kernels_rates(cluster: _native.Cluster, group: Group, backend: str, needs: Needs) -> _native.Cluster:
    """With the rates that the chosen kernel was timed at, which are the same on all ranks."""
    timed = _native.Cluster.from_buffer_copy(cluster)
    if rates := choice.rates(backend, needs, group.first_value):
        timed.forward_tflops, timed.backward_tflops = rates
    return timed


def _operator_of(options: Options) -> _native.Operator:
    *sizes, dtype = options.shape
    values = dict(zip(("heads", "kv_heads", "head_dim", "value_dim"), sizes, strict=True))
    values |= {"dtype": _native.DTYPES.index(dtype), "fp32_partials": options.fp32_partials}
    return _native.sized(_native.Operator, values)


def _check(op: _native.Operator, cluster: _native.Cluster) -> None:
    """Has the library refuse a bad operator, before a kernel is tried on it."""
    setting = op, cluster, _native.plan_options({"strategy": b"ring"}), c_double()
    _native.call("dcp_plan_estimate", batch_of([1], "causal"), *map(byref, setting))


def _choices_of(options: Options, backend: str) -> _native.PlanOptions:
    bound = options.scratch_bytes
    values = {
        "strategy": options.strategy.encode(),
        "effort": _native.EFFORTS.index(options.effort),
        "threads": 1,
        "token_imbalance": options.token_imbalance,
        "token_multiple": 1 if options.token_multiple is None else options.token_multiple,
        # Others' kernels need staging, and allocate for themselves. They get the other half.
        "scratch_bytes": bound if backend in choice.NATIVE or bound < 2 else bound // 2,
        "cut_bytes": options.cut_bytes or 0,
        "token_flops": options.token_flops or 0.0,
        "max_tokens": options.max_tokens or 0,
    }
    return _native.plan_options(values)


@overload
def plan(
    lengths: Iterable[int],
    mask: Mapping[str, MaskLike],
    *,
    layers: Mapping[str, float] | None = None,
    **options: Unpack[Keywords],
) -> dict[str, Plan]: ...


@overload
def plan(lengths: Iterable[int], mask: MaskLike = "causal", **options: Unpack[Keywords]) -> Plan: ...


def plan(
    lengths: Iterable[int],
    mask: MaskLike | Mapping[str, MaskLike] = "causal",
    *,
    layers: Mapping[str, float] | None = None,
    **options: Unpack[Keywords],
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
    token_flops=0: the FLOPs of other layers for a token, forward and backward, for each of attention. If given,
        tokens stay uneven where moving them would cost more, up to `max_tokens` and any `token_imbalance` but 0.
    max_tokens=0: the most tokens of a rank; 0 sets no bound.
    timeout=600.0: the longest wait for another rank, in seconds.
    """
    by_name = mask if isinstance(mask, Mapping) else {"": mask}
    if layers is not None and layers.keys() != by_name.keys():
        raise ValueError("layers needs a dictionary of masks, with the same keys")
    plans = make_plans(lengths, by_name, layers, Options.of(options))
    return plans if isinstance(mask, Mapping) else plans[""]


def make_plans(
    lengths: Iterable[int],
    by_name: Mapping[str, MaskLike],
    layers: Mapping[str, float] | None,
    options: Options,
    layout_of: Plan | None = None,
) -> dict[str, Plan]:
    """With `layout_of`, tokens stay where that plan has them."""
    group = group_of(options.group, options.timeout)
    options = dataclasses.replace(options, group=group)
    with span("plan"):
        plans = _make_plans(tuple(map(operator.index, lengths)), by_name, layers, options, group, layout_of)
    if layout_of is None and threading.current_thread() is threading.main_thread():  # others keep no fixed order
        for each in plans.values():
            each.runtime.place = next(_places)
    return plans


def _make_plans(
    lengths: tuple[int, ...],
    by_name: Mapping[str, MaskLike],
    layers: Mapping[str, float] | None,
    options: Options,
    group: Group,
    layout_of: Plan | None,
) -> dict[str, Plan]:
    start, backend = time.perf_counter(), options.backend_for(group)
    batches = {name: batch_of(lengths, each) for name, each in by_name.items()}
    op, choices = _operator_of(options), _choices_of(options, backend)
    cluster = _cluster_of(group, options)
    clusters = dict.fromkeys(batches, cluster)
    if options.profile is None and group.size > 1:
        _check(op, cluster)
        clusters = {
            name: _with_kernels_rates(cluster, group, backend, needs_of(op, batch, group.device))
            for name, batch in batches.items()
        }
    if layout_of is not None:
        choices.layout = _native.layout_of(layout_of.runtime.plan)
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
        plans[name] = Plan(_native.Handle("dcp_plan_create", "dcp_plan_release", batch, *setting), lengths, options)
    for each in plans.values():
        each.runtime.plan_seconds = (time.perf_counter() - start) / len(plans)
    return plans
