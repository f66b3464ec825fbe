"""Proves that a model's tokens may be spread over ranks.

The stock model sees two short documents, one at a time. The DCP path then sees both in one row, in a scrambled order.
Each module's output is compared with the stock one and then replaced by it. So rounding does not add up from layer to
layer, a small fault shows even in bf16, and the first module that differs is the one to blame.
"""

import contextlib
import random
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn import Module

from .._attention.layers import ForestPlan, Layer
from .._attention.options import Options
from .._comm.group import Group
from ..masks.forest import CAUSAL, Forest
from . import _families, _unsplit
from ._backbone import run_stock
from ._state import Arguments, Call, Proof, State

_LENGTHS = (17, 11)  # primes, which no other dimension is likely to equal
# Of one module's output, relative to its size. Eager attention in bf16 is itself off by 1 to 2%.
_TOLERANCE = {torch.float32: 2e-4, torch.float64: 2e-4, torch.float16: 2e-2, torch.bfloat16: 6e-2}
_TF32_TOLERANCE = 1e-2
_ROUNDED_QUANTILE = 0.85  # of the tokens; in low precision, rounding may send a few to other experts


class NotRunnable(ValueError):
    """The stock model cannot run yet, or at all."""


class _Differs(ValueError):
    pass


@contextlib.contextmanager
def undisturbed(module: Module) -> Iterator[None]:
    """Runs without dropout, gradients or compilation, and leaves the random state alone."""
    modes = [(each, each.training) for each in module.modules()]
    gpus = {p.device.index for p in module.parameters() if p.is_cuda}
    try:
        for each, _ in modes:
            each.training = False
        with torch.no_grad(), torch.random.fork_rng(gpus), torch.compiler.set_stance("force_eager"):
            yield
    finally:
        for each, mode in modes:
            each.training = mode
        torch.clear_autocast_cache()  # older PyTorch would reuse weights that it cast without gradients


def sample_tokens(state: State, count: int) -> Tensor:
    """[1, count] ordinary tokens, on the model's device."""
    settings = [*vars(state.model.config).items(), *vars(state.backbone.config).items()]
    special = {x for name, x in settings if name.endswith(("_token_id", "_token_index")) and isinstance(x, int)}
    embedding = state.backbone.get_input_embeddings()
    sizes = [each.num_embeddings for each in embedding.modules() if hasattr(each, "num_embeddings")]  # PEFT wraps it
    size = min([*sizes[:1], 1000])
    ordinary = [token for token in range(size // 4, size) if token not in special]
    return torch.tensor([random.Random(count).choices(ordinary, k=count)], device=next(embedding.parameters()).device)


def kinds_of(module: Module) -> tuple[str, ...]:
    """With the number of each one's hooks, which may change what it does."""
    hooks = {each: len(each._forward_pre_hooks) + len(each._forward_hooks) for each in module.modules()}
    return tuple(f"{type(each).__name__} {count}" for each, count in hooks.items())


def _per_token(output: Any, tokens: int) -> Tensor | None:
    first = output[0] if isinstance(output, tuple | list) and output else output
    is_rows = isinstance(first, Tensor) and first.is_floating_point() and first.shape[:2] == (1, tokens)
    return first if is_rows else None


class _Comparison:
    def __init__(self, state: State, order: Tensor) -> None:
        mixers = [state.backbone] if state.is_unsplit else state.mixers
        inner = {each for mixer in mixers for each in mixer.modules() if each is not mixer}
        self._names = {m: name for name, m in state.backbone.named_modules() if name and m not in inner}
        self._order, self._tolerance = order, 0.0
        self._wanted: dict[Module | None, list[list[Tensor]]] = defaultdict(lambda: [[] for _ in _LENGTHS])

    @contextlib.contextmanager
    def watching(self, hook: Callable[..., Any]) -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            for module in self._names:
                stack.enter_context(module.register_forward_hook(hook))
            yield

    def record(self, document: int, module: Module | None, _: object, output: Any) -> None:
        if (rows := _per_token(output, _LENGTHS[document])) is not None:
            self._wanted[module][document].append(rows.clone())
            self._tolerance = max(self._tolerance, _TOLERANCE.get(rows.dtype, 0), 0 if rows.is_cpu else _TF32_TOLERANCE)

    def compare(self, module: Module | None, _: object, output: Any) -> Any:
        got, parts = _per_token(output, sum(_LENGTHS)), self._wanted[module]
        if got is None or not all(parts) or any(part[0].shape[2:] != got.shape[2:] for part in parts):
            return output
        wanted = torch.cat([part.pop(0) for part in parts], 1)[:, self._order.to(got.device)]
        errors, sizes = (x.float().reshape(len(self._order), -1).norm(dim=1) for x in (got - wanted, wanted))
        quantile = 1.0 if self._tolerance < _TF32_TOLERANCE else _ROUNDED_QUANTILE
        error = float((errors / torch.maximum(sizes, sizes.median()).clamp(min=1e-20)).quantile(quantile))
        if not error <= self._tolerance:
            where = f"{self._names[module]} ({type(module).__name__})" if module is not None else "its output"
            raise _Differs(
                f"with its tokens in another order, {where} is off by {error:.1%}. So it reads a token's position or "
                "its neighbours by itself, and not through position_ids and the attention interface"
            )
        return wanted if output is got else (wanted, *output[1:]) if type(output) is tuple else output


def _record(state: State, stock: Callable[..., Any], tokens: Tensor, comparison: _Comparison) -> None:
    with state.setting(is_stock=True), state.attention("eager"):
        for document, ids in enumerate(tokens.split(_LENGTHS, 1)):
            with comparison.watching(partial(comparison.record, document)):
                try:
                    hidden = stock(input_ids=ids, use_cache=False, return_dict=True)[0]
                except Exception as error:
                    raise NotRunnable(f"the stock model fails on a short text: {error!r}") from error
            if _per_token(hidden, ids.shape[1]) is None:
                raise ValueError(f"its first output is not one row for each token, but {list(hidden.shape)}")
            if not hidden.isfinite().all():
                raise NotRunnable("the stock model's output is not finite")
            comparison.record(document, None, None, hidden)


def _run_scrambled(
    state: State, stock: Callable[..., Any], tokens: Tensor, order: Tensor, comparison: _Comparison
) -> Call:
    forest = Forest(_LENGTHS, [-1] * len(_LENGTHS))
    alone = Options(group=Group(None), backend="native")
    batch = ForestPlan(forest, [Layer(CAUSAL, 1, 1, 8, 8, torch.float32)], alone)
    positions = torch.from_numpy(forest.positions)[order].to(tokens.device)
    call = Call(batch, positions, max(_LENGTHS) - 1, order=order)
    arguments = {
        "input_ids": call.as_given(tokens),
        "position_ids": positions[None] + _families.first_position(state.backbone),
    }
    try:
        with comparison.watching(comparison.compare):
            comparison.compare(None, None, run_stock(state, call, stock, arguments)[0])
    except ValueError:
        raise
    except Exception as error:
        raise ValueError(
            f"it does not take its attention and masks from transformers' interfaces ({error!r})"
        ) from error
    return call


def _gives(state: State, stock: Callable[..., Any], these: Arguments, those: Arguments, tokens: slice) -> bool:
    """Whether the stock backbone gives those tokens the same results with both sets of arguments."""
    with state.setting(is_stock=True):
        got, wanted = (stock(**_unsplit.arguments_for(state.backbone, each))[0][:, tokens] for each in (these, those))
    tolerance = max(_TOLERANCE.get(got.dtype, 0), 0 if got.is_cpu else _TF32_TOLERANCE)
    return bool((got - wanted).float().norm() <= tolerance * wanted.float().norm())


def _prove_unsplit(state: State, stock: Callable[..., Any], tokens: Tensor, order: Tensor) -> Proof:
    """It also finds out if documents may share a prefix, and if they may lose the padding on their left."""
    comparison, short, places = _Comparison(state, order), _LENGTHS[1], torch.arange(len(order), device=tokens.device)
    _record(state, stock, tokens, comparison)
    with state.attention("eager"):
        call = _run_scrambled(state, stock, tokens, order, comparison)
        is_causal = _gives(state, stock, {"input_ids": tokens}, {"input_ids": tokens[:, :short]}, slice(short))
        padded = {"input_ids": tokens, "attention_mask": (places >= short)[None].long()}
        positions = places[None, short:] + _families.first_position(state.backbone)
        bare = {"input_ids": tokens[:, short:], "position_ids": positions}
        ignores_left_padding = _gives(state, stock, padded, bare, slice(short - len(order), None))
    call.note_mixer(state.backbone, 0, ahead=int(not is_causal))
    return Proof((call.seen[0][1],), kinds_of(state.backbone), ignores_left_padding)


def prove(state: State, stock: Callable[..., Any]) -> tuple[Proof, set[Module]]:
    """Returns the modules that call attention too. `stock` is the backbone's own forward.

    If DCP cannot take over the model's attention, the backbone is proved on whole documents instead. But a model that
    offers the attention interface and still differs has been changed in a way that its user should hear of.
    """
    tokens, state.is_unsplit = sample_tokens(state, sum(_LENGTHS)), False
    order = torch.tensor(random.Random(0).sample(range(sum(_LENGTHS)), sum(_LENGTHS)), device="cpu")
    comparison = _Comparison(state, order)
    with undisturbed(state.backbone):
        _record(state, stock, tokens, comparison)
        try:
            call = _run_scrambled(state, stock, tokens, order, comparison)
        except ValueError as error:
            if isinstance(error, _Differs) and state.backbone.is_backend_compatible():
                raise
            state.is_unsplit = True
            try:
                proof = _prove_unsplit(state, stock, tokens, order)
            except ValueError as second:
                raise error from second
            warnings.warn(
                f"DCP cannot split the documents of {type(state.model).__name__}: {error}. Each will run whole on one "
                "rank, with the model's own attention",
                stacklevel=1,
            )
            return proof, set()
    return Proof(tuple(layer for _, layer in call.seen), kinds_of(state.backbone)), {module for module, _ in call.seen}
