"""The cluster, and the time that the library's cost model gives attention on it."""

import ctypes
import itertools
from collections.abc import Iterator, Sequence
from ctypes import byref, c_char_p, c_double, c_int64, c_void_p
from pathlib import Path
from typing import NamedTuple

from .. import _native, masks
from .._attention.options import read_profile
from ..masks.forest import CAUSAL, Forest, Ints, LayerMask
from .model import Model

DTYPES = ("fp32", "bf16", "fp16")
# For each preset: the GPU's memory in GB, and the TFLOP/s that a model reaches outside attention. That rate is an
# assumption: 45 to 58% of the makers' peak in bf16, since it also pays for norms, activations and the loss.
GPUS = {"p4de": (80.0, 180.0), "h100": (80.0, 450.0), "b200": (180.0, 1000.0)}
_OPTIONAL_RATES = ("round_seconds", "fill_rows", "nics_per_node", "link_groups")


def cluster_of(profile: str, devices: int, devices_per_node: int) -> _native.Cluster:
    cluster = _native.sized(_native.Cluster, {"devices": devices, "devices_per_node": devices_per_node})
    is_preset = profile.isalnum() and not Path(profile).exists()
    _native.call("dcp_cluster_preset", byref(cluster), (profile if is_preset else "p4de").encode())
    if not is_preset:
        try:
            rates = dict.fromkeys(_OPTIONAL_RATES, 0.0) | read_profile(profile)
        except FileNotFoundError:
            raise ValueError(f"--profile {profile}: expected {', '.join(GPUS)}, or a file that exists") from None
        except (ValueError, RecursionError) as error:
            raise ValueError(f"{profile}: expected a profile as dcp calibrate writes it: {error}") from None
        for name, rate in rates.items():
            setattr(cluster, name, rate)
    return cluster


def strategies() -> Iterator[str]:
    _native.library.dcp_strategy_name.restype = c_char_p
    names = map(_native.library.dcp_strategy_name, itertools.count())
    return (name.decode() for name in itertools.takewhile(bool, names))


def kernel_tflops(cluster: _native.Cluster) -> float:
    """Over both passes. Forward has 4 of the 14 flops per pair and dimension."""
    return float(14 / (4 / cluster.forward_tflops + 10 / cluster.backward_tflops))


class Planned(NamedTuple):
    """Attention in all layers."""

    seconds: float
    token_imbalance: float  # the fullest device's tokens over the mean
    scratch_bytes: int


class Attention:
    """Prices one model's attention. With `recompute`, forward runs twice."""

    def __init__(self, model: Model, dtype: str, recompute: bool) -> None:
        self._layers, self._forwards = model.masks, 1 + recompute
        shape = {name: getattr(model, name) for name in ("heads", "kv_heads", "head_dim", "value_dim")}
        self._operator = _native.sized(_native.Operator, shape | {"dtype": DTYPES.index(dtype)})

    def of_forest(self, forest: Forest) -> list[_native.Handle]:
        """A batch for each of the model's masks."""
        return [masks.builders.batch_of(forest.lengths, forest.masks(mask)) for mask in self._layers]

    def of_lengths(self, lengths: Ints) -> list[_native.Handle]:
        """As of_forest, for sequences that share nothing."""
        batches = [_native.Handle("dcp_batch_create", "dcp_batch_destroy") for _ in self._layers]
        for batch, mask in zip(batches, self._layers, strict=True):
            name = _name_of(mask).encode()
            for length in lengths.tolist():
                _native.call("dcp_batch_add", batch, c_int64(length), name)
        return batches

    def _setting(self, cluster: _native.Cluster, strategy: str) -> tuple[_native.PlanOptions, Sequence[object]]:
        options = _native.PlanOptions()
        _native.library.dcp_plan_options_init(byref(options), ctypes.c_size_t(ctypes.sizeof(options)))
        options.strategy = strategy.encode()
        return options, (byref(self._operator), byref(cluster), byref(options))

    def plan(self, batches: list[_native.Handle], cluster: _native.Cluster, strategy: str) -> Planned:
        """A ValueError if the strategy cannot apply."""
        options, setting = self._setting(cluster, strategy)
        if len(batches) > 1:
            handles = (c_void_p * len(batches))(*(batch._as_parameter_ for batch in batches))
            weights = (c_double * len(batches))(*self._layers.values())
            layout = _native.Handle("dcp_layout_search", "dcp_layout_destroy", handles, weights, len(batches), *setting)
            options.layout = layout._as_parameter_.value
        seconds, scratch, info = 0.0, 0, _native.PlanInfo()
        for batch, layers in zip(batches, self._layers.values(), strict=True):
            plan = _native.Handle("dcp_plan_create", "dcp_plan_release", batch, *setting)
            _native.library.dcp_plan_describe(plan, byref(info), ctypes.c_size_t(ctypes.sizeof(info)))
            seconds += layers * (self._forwards * info.predicted_seconds[0] + info.predicted_seconds[1])
            scratch = max(scratch, info.scratch_bytes)
        return Planned(seconds, info.token_imbalance, scratch)

    def formula(self, batches: list[_native.Handle], cluster: _native.Cluster, strategy: str) -> float:
        """A static scheme's seconds without a plan, if tiles cost nothing. A ValueError if it cannot apply."""
        _, setting = self._setting(cluster, strategy)
        seconds, total = c_double(), 0.0
        for batch, layers in zip(batches, self._layers.values(), strict=True):
            _native.call("dcp_plan_estimate", batch, *setting, byref(seconds))
            total += layers * seconds.value
        forward_share = 4 / 14 * kernel_tflops(cluster) / float(cluster.forward_tflops)
        return total * (1 + (self._forwards - 1) * forward_share)


def _name_of(mask: LayerMask) -> str:
    if mask == CAUSAL:
        return "causal"
    return f"window:size={mask.back + 1}" if mask.chunk == CAUSAL.chunk else f"chunked:size={mask.chunk}"
