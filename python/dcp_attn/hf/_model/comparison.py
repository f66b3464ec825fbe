"""The probe's instruments: a comparison of each module's output with the stock one, and a trace of the positions.

Each output is compared and then replaced by the stock one. So rounding does not add up from layer to layer, a small
fault shows even in bf16, and the first module that differs is the one to blame.
"""

import contextlib
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn import Module
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

from .._patches.methods import Function

# Of one module's output, relative to its size. Eager attention in bf16 is itself off by 1 to 2%.
_TOLERANCE = {torch.float32: 2e-4, torch.float64: 2e-4, torch.float16: 2e-2, torch.bfloat16: 6e-2}
_TF32_TOLERANCE = 1e-2
_ROUNDED_QUANTILE = 0.85  # of the tokens; in low precision, rounding may send a few to other experts
_TO_PYTHON = ("item", "tolist", "numpy", "__bool__", "__int__", "__float__", "__index__")


class Differs(ValueError):
    pass


def tolerance_of(x: Tensor) -> float:
    return max(_TOLERANCE.get(x.dtype, 0), 0 if x.is_cpu else _TF32_TOLERANCE)


def per_token(output: Any, tokens: int) -> Tensor | None:
    first = output[0] if isinstance(output, tuple | list) and output else output
    is_rows = isinstance(first, Tensor) and first.is_floating_point() and first.shape[:2] == (1, tokens)
    return first if is_rows else None


@contextlib.contextmanager
def _hooked(modules: Iterable[Module], after: Function, before: Function | None = None) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for module in modules:
            stack.enter_context(module.register_forward_hook(after))
            if before:
                stack.enter_context(module.register_forward_pre_hook(before))
        yield


class Comparison:
    """Of the backbone's modules, but for the `skipped` and those inside `opaque` ones, on rows of those `lengths`."""

    def __init__(
        self, backbone: Module, opaque: Sequence[Module], lengths: Sequence[int], skipped: Sequence[Module] = ()
    ) -> None:
        inner = {each for outer in opaque for each in outer.modules() if each is not outer}.union(skipped)
        self._names = {each: name for name, each in backbone.named_modules() if name and each not in inner}
        self._lengths, self._tolerance = lengths, 0.0
        self._wanted: dict[Module | None, list[list[Tensor]]] = defaultdict(lambda: [[] for _ in lengths])

    def record(self, row: int, run: Function) -> Any:
        """`run` gives the stock backbone's output for that row."""
        with _hooked(self._names, partial(self._record, row)):
            output = run()
        self._record(row, None, None, output[0])
        return output

    def _record(self, row: int, module: Module | None, _: object, output: Any) -> None:
        if (rows := per_token(output, self._lengths[row])) is not None and not rows.is_meta:
            self._wanted[module][row].append(rows.clone())
            self._tolerance = max(self._tolerance, tolerance_of(rows))

    def check(self, run: Function, tokens: Tensor, compared: Tensor | slice = slice(None)) -> None:
        """`run` gives the output for one row, which has those `tokens` of the recorded rows."""
        compare = partial(self._compare, Counter[Module | None](), tokens, compared)
        with _hooked(self._names, compare):
            compare(None, None, run()[0])

    def _compare(
        self,
        calls: Counter[Any],
        tokens: Tensor,
        compared: Tensor | slice,
        module: Module | None,
        _: object,
        output: Any,
    ) -> Any:
        got, parts, turn = per_token(output, len(tokens)), self._wanted[module], calls[module]
        if got is None or any(len(part) <= turn or part[turn].shape[2:] != got.shape[2:] for part in parts):
            return output
        calls[module] += 1
        wanted = torch.cat([part[turn] for part in parts], 1)[:, tokens.to(got.device)]
        errors, sizes = (x.float().reshape(len(tokens), -1).norm(dim=1).cpu()[compared] for x in (got - wanted, wanted))
        quantile = 1.0 if self._tolerance < _TF32_TOLERANCE else _ROUNDED_QUANTILE
        error = float((errors / torch.maximum(sizes, sizes.median()).clamp(min=1e-20)).quantile(quantile))
        if not error <= self._tolerance:
            where = f"{self._names[module]} ({type(module).__name__})" if module is not None else "its output"
            raise Differs(
                f"with its tokens in another order, {where} is off by {error:.1%}. So it reads a token's position or "
                "its neighbours by itself, and not through position_ids and the attention interface"
            )
        return wanted if output is got else (wanted, *output[1:]) if type(output) is tuple else output


class PositionTrace(TorchFunctionMode):
    """Finds out whether anything but a rotary embedding computes with the positions, whatever their values."""

    def __init__(self, positions: Tensor) -> None:
        super().__init__()
        self._derived, self._is_in_rotary, self.is_read = {id(positions): positions}, False, False

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = function(*args, **kwargs or {})
        if not self._is_in_rotary and any(id(x) in self._derived for x in tree_leaves((args, kwargs))):
            made = [x for x in tree_leaves(result) if isinstance(x, Tensor)]
            self.is_read |= function.__name__ in _TO_PYTHON or any(x.is_floating_point() for x in made)
            self._derived |= {id(x): x for x in made if not x.is_floating_point()}
        return result

    @contextlib.contextmanager
    def sparing(self, rotaries: Iterable[Module]) -> Iterator[None]:
        def note(is_inside: bool, *_: object) -> None:
            self._is_in_rotary = is_inside

        with self, _hooked(rotaries, partial(note, False), partial(note, True)):
            yield
