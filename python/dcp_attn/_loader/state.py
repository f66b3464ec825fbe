"""Where a loader is in its epoch, and that as plain data. docs/formats.md has the format."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from .packing import Cursor, Limits
from .sources import Fingerprint, Order

_VERSION = 2


class Progress(NamedTuple):
    """Each replica has had `done` batches of the optimiser step that begins at `step_start`, which end at `next`."""

    best_fit: bool
    step_start: Cursor = Cursor()
    done: int = 0
    next: Cursor = Cursor()
    fingerprint: Fingerprint = Fingerprint()


class StepShape(NamedTuple):
    replicas: int
    accumulation_steps: int
    limits: Limits

    def plain(self) -> list[Any]:
        return [self.replicas, self.accumulation_steps, *self.limits]


def saved(progress: Progress, order: Order, shape: StepShape) -> dict[str, Any]:
    start, end = ([place.turn, place.token, *place.taken] for place in (progress.step_start, progress.next))
    return {
        "version": _VERSION,
        "epoch": order.epoch,
        "order": [order.shuffle, order.seed],
        "step_start": start,
        "done": progress.done,
        "next": end,
        "step_shape": shape.plain(),
        "best_fit": progress.best_fit,
        "data": list(progress.fingerprint),
    }


def _is_count(value: object) -> bool:
    return isinstance(value, int) and not isinstance(value, bool) and 0 <= value < 1 << 62


def _field(state: Mapping[str, Any], key: str, holds: Any) -> Any:
    if key not in state:
        raise ValueError(f"this is not the state of a DCPDataloader: it has no {key!r}")
    value = list(state[key]) if isinstance(state[key], tuple) else state[key]
    if not holds(value):
        raise ValueError(f"the loader's state is damaged: its {key!r} is {value!r:.200}")
    return value


def _list_of(*kinds: Any) -> Any:
    return lambda x: isinstance(x, list) and len(x) == len(kinds) and all(f(v) for f, v in zip(kinds, x, strict=True))


def _is_count_or_none(value: object) -> bool:
    return value is None or _is_count(value)


def _is_place(value: Any) -> bool:
    is_counts = isinstance(value, list) and len(value) >= 2 and all(map(_is_count, value))
    return is_counts and all(turn > value[0] for turn in value[2:])


def loaded(state: Mapping[str, Any], order: Order, shape: StepShape) -> tuple[int, Progress]:
    """The epoch and the progress. If steps have another shape now, a new step begins after the last batch."""
    if not isinstance(state, Mapping) or state.get("version") not in (1, _VERSION):
        raise ValueError(f"this is not the state of a DCPDataloader of version 1 or {_VERSION}")
    is_old = state["version"] == 1
    given = _field(state, "order", lambda x: isinstance(x, list))
    if given != [order.shuffle, order.seed]:
        raise ValueError(
            f"the state is for shuffle and seed {given}, and this loader has {[order.shuffle, order.seed]}"
        )
    maybe = _is_count_or_none
    old_shape = _field(state, "step_shape", _list_of(_is_count, _is_count, maybe, maybe, lambda x: isinstance(x, str)))
    done = _field(state, "done", lambda x: _is_count(x) and x < old_shape[1])

    def place(key: str) -> Cursor:
        """Version 1 counts a split sample's pieces, and not its tokens."""
        turn, token, *taken = _field(state, key, _is_place)
        return Cursor(turn, token * (old_shape[2] or 0) if is_old else token, tuple(taken))

    start, end = place("step_start"), place("next")
    if old_shape != shape.plain():
        start, done = end, 0
    epoch = _field(state, "epoch", lambda x: isinstance(x, int))
    if is_old:
        return epoch, Progress(False, start, done, end)
    data = _field(state, "data", _list_of(maybe, maybe, lambda x: x is None or isinstance(x, str)))
    best_fit = _field(state, "best_fit", lambda x: isinstance(x, bool))
    return epoch, Progress(best_fit, start, done, end, Fingerprint(*data))
