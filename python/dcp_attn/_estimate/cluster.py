"""The cluster, and the time that the library's cost model gives attention on it."""

import ctypes
import itertools
from collections import Counter
from collections.abc import Iterator, Sequence
from ctypes import byref, c_char_p, c_double, c_void_p
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .. import _native
from .._attention.layers import Layer
from .._attention.options import read_profile
from ..masks.builders import batch_of
from ..masks.forest import Forest, Ints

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


def part_of(cluster: _native.Cluster, devices: int) -> _native.Cluster:
    part = _native.Cluster.from_buffer_copy(cluster)
    part.devices, part.devices_per_node = devices, min(devices, cluster.devices_per_node)
    return part


class Planned(NamedTuple):
    """Attention in all layers."""

    seconds: float
    token_imbalance: float = 1  # the fullest device's tokens over the mean
    scratch_bytes: int = 0


class Attention:
    """Prices a model's attention, whose forward pass runs `forwards` times for each backward."""

    def __init__(self, layers: Sequence[Layer], forwards: int) -> None:
        self.layers, self._forwards = Counter(each for each in layers if each.cut_bytes is None), forwards
        self._cut_bytes = sum(each.cut_bytes or 0 for each in layers) // max(self.layers.total(), 1)

    def even_seconds(self, ends: Ints, cluster: _native.Cluster) -> NDArray[np.float64]:
        """Of documents' first so many tokens on one device, from their pairs alone."""
        seconds, forward = np.zeros(len(ends)), self._forwards / cluster.forward_tflops
        for (mask, heads, _, head_dim, value_dim, *_), count in self.layers.items():
            chunks, rest = np.divmod(ends.astype(np.float64), mask.chunk)
            pairs = (chunks * float(mask.chunk) ** 2 + rest**2 - np.maximum(rest - mask.back - 1, 0) ** 2) / 2
            pair = forward * (head_dim + value_dim) + (3 * head_dim + 2 * value_dim) / cluster.backward_tflops
            seconds += (2 if mask.ahead else 1) * 2e-12 * count * heads * pair * pairs
        return seconds

    def plan(self, forest: Forest, cluster: _native.Cluster, strategy: str, by_formula: bool = False) -> Planned:
        """A ValueError if the strategy cannot apply. A static scheme's formula is quick, and too low."""
        options = _native.plan_options({"strategy": strategy.encode(), "cut_bytes": self._cut_bytes})
        batches = {each: batch_of(forest.lengths, forest.masks(each.mask)) for each, _ in self.layers.most_common()}

        def setting(layer: Layer) -> tuple[object, ...]:
            sizes = {name: getattr(layer, name) for name in ("heads", "kv_heads", "head_dim", "value_dim")}
            operator = _native.sized(_native.Operator, sizes | {"dtype": _native.DTYPES.index(layer.dtype)})
            return byref(operator), byref(cluster), byref(options)

        if len(batches) > 1 and not by_formula:
            handles = (c_void_p * len(batches))(*(batch._as_parameter_ for batch in batches.values()))
            weights = (c_double * len(batches))(*(self.layers[layer] for layer in batches))
            arguments = handles, weights, len(batches), *setting(next(iter(batches)))
            layout = _native.Handle("dcp_layout_search", "dcp_layout_destroy", *arguments)
            options.layout = layout._as_parameter_.value
        seconds, scratch, info = 0.0, 0, _native.PlanInfo()
        for layer, batch in batches.items():
            if by_formula:
                _native.call("dcp_plan_estimate", batch, *setting(layer), byref(both := c_double()))
                forward = both.value * 4 / 14 * kernel_tflops(cluster) / cluster.forward_tflops
                info.predicted_seconds[:] = forward, both.value - forward
            else:
                plan = _native.Handle("dcp_plan_create", "dcp_plan_release", batch, *setting(layer))
                _native.library.dcp_plan_describe(plan, byref(info), ctypes.c_size_t(ctypes.sizeof(info)))
            seconds += self.layers[layer] * (self._forwards * info.predicted_seconds[0] + info.predicted_seconds[1])
            scratch = max(scratch, info.scratch_bytes)
        return Planned(seconds, info.token_imbalance or 1, scratch)
