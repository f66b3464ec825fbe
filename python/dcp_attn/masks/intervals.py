"""Interval arithmetic on a FlexAttention mask function: bounds on its value over whole boxes of pairs.

The function is called with tensors that carry a least and a greatest value for each box. Every operation also runs on
one real pair of the box, which gives its type and its errors. An operation without a rule has unbounded results.
"""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

MaskMod = Callable[..., torch.Tensor]
_EXACT = 2.0**52  # whole numbers below this are exact as doubles


class Bounds(NamedTuple):
    """Both ends count. False is 0 and true is 1."""

    low: Any
    high: Any


class NotPairwiseError(Exception):
    """The function does more than map each pair to a value, so its operations say nothing about a box."""


@dataclass
class Trace:
    """The operations of one call. Two calls with equal steps compute the same mask."""

    steps: list[object] | None = None  # None if they are not wanted
    without_rule: set[str] = field(default_factory=set)


def _hull(*values: Any) -> Bounds:
    stacked = np.stack(np.broadcast_arrays(*values))
    return Bounds(stacked.min(0), stacked.max(0))


def _only_if(condition: Any, x: Bounds) -> Bounds:
    return Bounds(np.where(condition, x.low, -np.inf), np.where(condition, x.high, np.inf))


def _neg(x: Bounds) -> Bounds:
    return Bounds(-x.high, -x.low)


def _add(a: Bounds, b: Bounds) -> Bounds:
    return Bounds(a.low + b.low, a.high + b.high)


def _floor_divide(a: Bounds, b: Bounds) -> Bounds:
    return _only_if(b.low > 0, _hull(*(x // y for x in a for y in b)))


def _remainder(a: Bounds, b: Bounds) -> Bounds:
    one_period = (b.low == b.high) & (a.low // b.low == a.high // b.low)
    return _only_if(
        b.low > 0, Bounds(np.where(one_period, a.low % b.low, 0), np.where(one_period, a.high % b.low, b.high - 1))
    )


def _less(a: Bounds, b: Bounds) -> Bounds:
    return Bounds(1.0 * (a.high < b.low), 1.0 * (a.low < b.high))


def _not(x: Bounds) -> Bounds:
    return Bounds(1 - x.high, 1 - x.low)


def _min(a: Bounds, b: Bounds) -> Bounds:
    return Bounds(np.minimum(a.low, b.low), np.minimum(a.high, b.high))


def _max(a: Bounds, b: Bounds) -> Bounds:
    return _neg(_min(_neg(a), _neg(b)))


def _differ(a: Bounds, b: Bounds) -> Bounds:
    return _max(_less(a, b), _less(b, a))


def _truth(x: Bounds) -> Bounds:
    return _differ(x, Bounds(0.0, 0.0))


def _where(condition: Bounds, a: Bounds, b: Bounds) -> Bounds:
    return _hull(*np.where(condition.high == 1, _pair(a), _pair(b)), *np.where(condition.low == 0, _pair(b), _pair(a)))


def _pair(x: Bounds) -> NDArray[np.float64]:
    return np.stack(np.broadcast_arrays(*x)).reshape(2, -1)


def _clamp(x: Bounds, least: Bounds | None = None, greatest: Bounds | None = None) -> Bounds:
    x = _max(x, least) if least else x
    return _min(x, greatest) if greatest else x


# By the name of the ATen operator. The first are for results that are whole numbers, and the others for booleans.
_NUMBER_RULES: dict[str, Callable[..., Bounds]] = {
    "add": _add,
    "sub": lambda a, b: _add(a, _neg(b)),
    "rsub": lambda a, b: _add(b, _neg(a)),
    "mul": lambda a, b: _hull(*(x * y for x in a for y in b)),
    "neg": _neg,
    "abs": lambda x: _clamp(_max(x, _neg(x)), Bounds(0.0, 0.0)),
    "floor_divide": _floor_divide,
    "__rshift__": lambda a, b: _only_if(b.low >= 0, _floor_divide(a, Bounds(2.0**b.low, 2.0**b.high))),
    "remainder": _remainder,
    "minimum": _min,
    "maximum": _max,
    "clamp": _clamp,
    "clamp_min": _max,
    "clamp_max": _min,
    "where": _where,
    **dict.fromkeys(("_to_copy", "clone"), lambda x: x),
}
_BOOLEAN_RULES: dict[str, Callable[..., Bounds]] = {
    "lt": _less,
    "gt": lambda a, b: _less(b, a),
    "ge": lambda a, b: _not(_less(a, b)),
    "le": lambda a, b: _not(_less(b, a)),
    "ne": _differ,
    "eq": lambda a, b: _not(_differ(a, b)),
    "where": _where,
    **dict.fromkeys(("bitwise_and", "logical_and", "mul"), lambda a, b: _min(_truth(a), _truth(b))),
    **dict.fromkeys(("bitwise_or", "logical_or", "add"), lambda a, b: _max(_truth(a), _truth(b))),
    **dict.fromkeys(("bitwise_xor", "logical_xor"), lambda a, b: _differ(_truth(a), _truth(b))),
    **dict.fromkeys(("bitwise_not", "logical_not"), lambda x: _not(_truth(x))),
    **dict.fromkeys(("_to_copy", "clone"), _truth),
}


def _look_up(table: torch.Tensor, indices: list[Bounds], sample: torch.Tensor) -> Bounds:
    """Exact at single indices. A range of a list is bounded by the one or two aligned blocks that hold it."""
    value = sample.cpu().double().numpy()
    single = np.logical_and.reduce(np.broadcast_arrays(*(index.low == index.high for index in indices)))
    low, high = _only_if(single, Bounds(value, value))
    if table.dim() == 1:
        first, last = (np.clip(end, 0, len(table) - 1).astype(np.int64) for end in indices[0])
        known = (indices[0].low >= 0) & ~single
        levels = np.where(known, np.frexp(last - first)[1], 0)
        least = greatest = table[: int(last.max()) + 1].cpu().double().numpy()
        for level in range(1, levels.max() + 1):
            least, greatest = (np.append(x, x[-1]) if len(x) % 2 else x for x in (least, greatest))
            least, greatest = np.minimum(least[::2], least[1::2]), np.maximum(greatest[::2], greatest[1::2])
            here = levels == level
            blocks = np.stack([first[here], last[here]]) >> level
            low[here], high[here] = least[blocks].min(0), greatest[blocks].max(0)
    return Bounds(low, high)


def _bounds_of(x: Any) -> Bounds | None:
    if isinstance(x, _Boxes):
        return x.bounds
    if x is None:
        return None
    value = x.item() if isinstance(x, torch.Tensor) else x
    # Whole numbers are rounded to fp32 to meet a float.
    slack = abs(value) * 2.0**-22 if isinstance(value, float) or abs(value) >= _EXACT else 0.0
    return Bounds(value - slack, value + slack)


def _apply_rule(name: str, args: tuple[Any, ...], kwargs: dict[str, Any], sample: torch.Tensor) -> Bounds | None:
    if sample.is_floating_point() or sample.is_complex():
        return None
    if name == "index":
        return _look_up(args[0], [bounds for bounds in map(_bounds_of, args[1]) if bounds], sample)
    if name == "div" and kwargs.get("rounding_mode") == "floor":
        name = "floor_divide"
    rule = (_BOOLEAN_RULES if sample.dtype == torch.bool else _NUMBER_RULES).get(name)
    return (
        rule(*map(_bounds_of, args)) if rule and "alpha" not in kwargs and (name != "rsub" or len(args) == 2) else None
    )


def _within_type(bounds: Bounds | None, sample: torch.Tensor) -> Bounds:
    """What may have overflowed is unknown."""
    low, high = (np.broadcast_to(end, sample.shape) for end in bounds or (np.nan, np.nan))
    if sample.dtype == torch.bool:
        return Bounds(1.0 * (low == 1), 1.0 * (high != 0))
    if sample.is_floating_point() or sample.is_complex():
        return _only_if(False, Bounds(low, high))
    limits = torch.iinfo(sample.dtype)
    return _only_if((low >= max(limits.min, -_EXACT)) & (high <= min(limits.max, _EXACT)), Bounds(low, high))


def fingerprint(x: Any) -> object:
    """Stands for an argument in a cache's key. A tensor counts by its contents, which may change between calls."""
    if isinstance(x, _Boxes):
        return "step", x.step
    if isinstance(x, torch.Tensor):
        data = x.detach().cpu().contiguous().reshape(-1).view(torch.uint8).numpy()
        return x.dtype, x.shape, hashlib.blake2b(data.data).digest()
    return tuple(map(fingerprint, x)) if isinstance(x, list | tuple) else repr(x)


def _samples(x: Any) -> Any:
    if isinstance(x, list | tuple):
        return [_samples(each) for each in x]
    return x.sample if isinstance(x, _Boxes) else x


class _Boxes(torch.Tensor):
    """One value for each box."""

    sample: torch.Tensor
    bounds: Bounds
    record: Trace
    step: int

    @staticmethod
    def __new__(cls: type["_Boxes"], sample: torch.Tensor, bounds: Bounds, trace: Trace, step: object) -> "_Boxes":
        self = torch.Tensor._make_wrapper_subclass(cls, sample.shape, dtype=sample.dtype, device=sample.device)  # noqa: SLF001
        self.sample, self.bounds, self.record, self.step = sample, bounds, trace, len(trace.steps or ())
        if trace.steps is not None:
            trace.steps.append(fingerprint(step))
        return self

    def numpy(self, *, force: bool = False) -> Any:
        raise NotPairwiseError("numpy")

    @classmethod
    def __torch_dispatch__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:  # type: ignore[override]
        kwargs, name = kwargs or {}, func.overloadpacket.__name__
        in_place = name.endswith("_") and not name.endswith("__")
        operands = args[1] if name == "index" else [*args, *kwargs.values()]
        boxes = [x for x in operands if isinstance(x, _Boxes)]
        pairwise = name in ("index", "_to_copy", "floor_divide", "__rshift__") or torch.Tag.pointwise in func.tags
        constants = (x for x in operands if isinstance(x, torch.Tensor) and not isinstance(x, _Boxes))
        if not (pairwise or name.endswith("_like")) or not boxes or any(x.numel() != 1 for x in constants):
            raise NotPairwiseError(name)
        writes_constant = "out" in kwargs or (in_place and not isinstance(args[0], _Boxes))
        if writes_constant or (name == "index" and isinstance(args[0], _Boxes)):
            raise NotPairwiseError(name)
        real = _samples(args)
        sample = func(
            real[0].clone() if in_place else real[0], *real[1:], **{k: _samples(v) for k, v in kwargs.items()}
        )
        if not isinstance(sample, torch.Tensor) or sample.shape != boxes[0].shape:
            raise NotPairwiseError(name)
        with np.errstate(all="ignore"):
            bounds = _apply_rule(name[:-1] if in_place else name, args, kwargs, sample)
        if bounds is None:
            boxes[0].record.without_rule.add(name)
        result = _Boxes(sample, _within_type(bounds, sample), boxes[0].record, (func, args, list(kwargs.items())))
        if in_place:
            vars(args[0]).update(vars(result))
        return args[0] if in_place else result


def bound(mask_mod: MaskMod, boxes: NDArray[np.int64], device: torch.device, trace: Trace) -> Bounds:
    """Whether all, and whether any, of the pairs in each box [q0, q1, k0, k1] may be unmasked."""
    twice = np.concatenate([boxes, boxes[:1]])  # so that no constant has the shape of the boxes
    zero = torch.zeros((), dtype=torch.int64, device=device)
    q, k = (
        _Boxes(torch.tensor(start, device=device), Bounds(1.0 * start, end - 1.0), trace, "input")
        for start, end in (twice.T[:2], twice.T[2:])
    )
    result = mask_mod(zero, zero, q, k)
    if not isinstance(result, _Boxes) and torch.as_tensor(result).numel() != 1:
        raise NotPairwiseError("a result that does not come from q_idx and kv_idx")
    if trace.steps is not None:
        trace.steps.append(fingerprint(result))
    bounds = _bounds_of(result)
    assert bounds
    return Bounds(*(np.broadcast_to(end == 1, len(twice))[:-1] for end in _truth(bounds)))
