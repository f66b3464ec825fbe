"""The probe, which finds out what a model's layers do, and checks that its tokens may be spread over ranks.

The stock model sees two short documents, one at a time. DCP's path then sees both in one row, in a scrambled order.
A third row has padding at both ends and inside. A trial can refute a shortcut but not prove it, so each is taken only
for code that DCP also recognises.
"""

import contextlib
import random
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import Module

from ..._attention.layers import ForestPlan, Layer
from ..._attention.options import Options
from ..._batch.model import Probed
from ..._comm.group import Group
from ...masks.forest import CAUSAL, Forest, Ints
from .. import _families
from .._layers import attention, hooks
from .._layers.running import Pass
from .._patches import peft, transformers
from .._patches.methods import Function, Wrapper, links, replaced, unwrap, wrap
from .backbone import for_stock, run_split, run_whole
from .comparison import Comparison, Differs, PositionTrace, per_token, tolerance_of
from .state import Description, Settings, State, state_for

_LENGTHS = (17, 11)  # primes, which no other dimension is likely to equal
_REAL = np.array([0, 0, 0, 1, 1, 1, 1, 1, 0, 1, 1, 1, 1, 1, 1, 1, 1, 1, 0], bool)  # the padded row's mask
_LEFT = int(_REAL.argmax())


class NotRunnable(ValueError):
    """The stock model cannot run yet, or at all."""


@contextlib.contextmanager
def undisturbed(module: Module) -> Iterator[None]:
    """Runs without dropout, gradients or compilation, and leaves the random state alone."""
    modes = [(each, each.training) for each in module.modules()]
    gpus = [torch.cuda.current_device()] if torch.cuda.is_initialized() else []
    try:
        for each, _ in modes:
            each.training = False
        with torch.no_grad(), torch.random.fork_rng(gpus), torch.compiler.set_stance("force_eager"):
            yield
    finally:
        for each, mode in modes:
            each.training = mode
        torch.clear_autocast_cache()  # older PyTorch would reuse weights that it cast without gradients


def sample_tokens(state: State, count: int) -> Ints:
    """[1, count] ordinary tokens."""
    settings = [*vars(state.model.config).items(), *vars(state.backbone.config).items()]
    special = {x for name, x in settings if name.endswith(("_token_id", "_token_index")) and isinstance(x, int)}
    embedding = state.backbone.get_input_embeddings()
    sizes = [each.num_embeddings for each in embedding.modules() if hasattr(each, "num_embeddings")]  # PEFT wraps it
    size = min([*sizes[:1], 1000])
    ordinary = [token for token in range(size // 4, size) if token not in special]
    return np.array([random.Random(count).choices(ordinary, k=count)])


class _Probe:
    def __init__(self, state: State, stock: Function, device: torch.device) -> None:
        self._state, self._backbone, self._stock, self._device = state, state.backbone, stock, device
        self._survey, self._tokens = state.surveyed(), sample_tokens(state, sum(_LENGTHS))
        self._patches = _families.patches_in(state.backbone)
        self._mixers = [module for module, patch in self._patches.items() if patch.mixes_tokens]
        self._order = torch.tensor(random.Random(0).sample(range(sum(_LENGTHS)), sum(_LENGTHS)), device="cpu")
        self.changing_hooks: list[str] = []

    def _on_device(self, **arrays: Any) -> dict[str, Tensor]:
        return {name: torch.as_tensor(x, device="cpu").to(self._device) for name, x in arrays.items()}

    def _run_stock(self, **arrays: Any) -> Any:
        watching = hooks.watching(self._survey.hooks, self.changing_hooks.append)
        with transformers.implementation(self._survey.configs, "eager"), watching:
            return self._stock(**for_stock(self._backbone, self._on_device(**arrays)))

    def _recorded(self, opaque: Sequence[Module]) -> Comparison:
        comparison = Comparison(self._backbone, opaque, _LENGTHS)
        for row, ids in enumerate(np.split(self._tokens, _LENGTHS[:1], 1) if self._device.type != "meta" else ()):
            try:
                output = comparison.record(row, partial(self._run_stock, input_ids=ids))
            except Exception as error:
                raise NotRunnable(f"the stock model fails on a short text: {error!r}") from error
            if per_token(output[0], ids.shape[1]) is None:
                raise ValueError(f"its first output is not one row for each token, but {list(output[0].shape)}")
            if not output[0].isfinite().all():
                raise NotRunnable("the stock model's output is not finite")
            pooled = output.get("pooler_output")
            if pooled is not None and not pooled.equal(_families.pooler_output(self._backbone, output[0])):
                raise ValueError("DCP does not know how it makes its pooler_output")
        return comparison

    def _pass(self, forest: Forest, columns: Ints, order: Tensor) -> Pass:
        options = Options.of({"group": Group(None), "backend": "native"})
        plan = ForestPlan(forest, [Layer(CAUSAL, 1, 1, 8, 8, torch.float32)], options)
        return Pass(plan, torch.from_numpy(columns)[order].to(self._device), self._survey.configs, order=order)

    def _scrambled(self) -> tuple[Pass, dict[str, Tensor]]:
        forest = Forest(_LENGTHS, [-1] * len(_LENGTHS))
        positions = forest.positions[None] + _families.first_position(self._backbone)
        inputs = self._on_device(input_ids=self._tokens[:, self._order], position_ids=positions[:, self._order])
        return self._pass(forest, forest.positions, self._order), inputs

    def split(self) -> Description:
        comparison, (running, inputs) = self._recorded(self._mixers), self._scrambled()
        trace, searches = PositionTrace(inputs["position_ids"]), []

        def run() -> Any:
            with trace.sparing(self._survey.rotaries):
                output, has_searched = run_split(running, self._stock, inputs)
            searches.append(has_searched)
            return output

        try:
            comparison.check(run, self._order)
        except ValueError:
            raise
        except Exception as error:
            raise ValueError(
                f"it does not take its attention and masks from transformers' interfaces ({error!r})"
            ) from error
        names, patches = {each: name for name, each in self._backbone.named_modules()}, self._patches.values()
        counts_columns = any(patch.counts_columns for patch in patches)
        found = Description(
            tuple(layer for _, layer in running.seen),
            tuple(names[module] for module, layer in running.seen if layer.cut_bytes is None),
            mixers="none"
            if not self._mixers
            else "whole"
            if any(x.needs_whole_documents for x in patches)
            else "split",
            separates_at_jumps=searches[0],
            counts_columns=counts_columns,
            masks_padding=all(patch.masks_padding for patch in patches if patch.mixes_tokens),
            is_relative=not (trace.is_read or counts_columns),
        )
        return found if self._device.type == "meta" else self._with_padding(found)

    def _with_padding(self, found: Description) -> Description:
        ids = self._tokens[:, : len(_REAL)]
        comparison = Comparison(self._backbone, self._mixers, [len(_REAL)], self._survey.rotaries)
        positions = _families.default_positions(self._backbone, ids, _REAL[None])

        def holds(first: int, sizes: list[int], shift: int = 0, at_padding: bool = False) -> bool:
            """With the tokens from `first` on."""
            forest, tokens = Forest(sizes, [-1] * len(sizes)), torch.arange(first, len(_REAL), device="cpu")
            forest.unseen = [(each, each + 1) for each in np.flatnonzero(~_REAL[first:]).tolist()]
            running = self._pass(forest, np.arange(first, len(_REAL)), tokens - first)
            inputs = self._on_device(input_ids=ids[:, first:], position_ids=positions[:, first:] - shift)
            with contextlib.suppress(Differs):
                compared = torch.tensor(_REAL[first:] | at_padding)
                comparison.check(lambda: run_split(running, self._stock, inputs)[0], tokens, compared)
                return True
            return False

        comparison.record(0, partial(self._run_stock, input_ids=ids, attention_mask=_REAL[None].astype(np.int64)))
        rest = len(_REAL) - _LEFT
        sizes = [_LEFT, rest] if found.is_causal and not self._mixers else [len(_REAL)]
        if not all(patch.takes_padding for patch in self._patches.values()) or not holds(0, sizes):
            return replace(found, takes_padding=False, masks_padding=False, is_relative=False)
        if not all(map(transformers.has_sdpa, (self._state.model, self._backbone))):
            found = replace(found, has_own_blind_outputs=not holds(0, sizes, at_padding=True))
        is_claimed = found.masks_padding and (self._mixers or found.is_relative)
        if is_claimed and not holds(_LEFT, [rest], positions[0, _LEFT] * found.is_relative):
            return replace(found, masks_padding=not self._mixers, is_relative=False)
        return found

    def whole(self, reason: str) -> Description:
        running, inputs = self._scrambled()
        is_causal, short = True, _LENGTHS[1]
        if self._device.type != "meta":
            comparison = self._recorded([self._backbone])
            with transformers.implementation(self._survey.configs, "eager"):
                comparison.check(partial(run_whole, self._state, running, self._stock, inputs), self._order)
            got, wanted = (self._run_stock(input_ids=x)[0][:, :short] for x in (self._tokens, self._tokens[:, :short]))
            is_causal = bool((got - wanted).float().norm() <= tolerance_of(got) * wanted.float().norm())
        running.note_mixer(self._backbone, 0, ahead=int(not is_causal))
        return Description((running.seen[0][1],), whole_documents=reason)


def _wrap_once(module: Module, function: Function, *first: object, is_compiled: bool = False) -> None:
    if not any(isinstance(link, Wrapper) for link in links(vars(module).get("forward"))):
        wrap(module, "forward", function, *first, module, is_compiled=is_compiled)


def _probe(state: State, stock: Function, device: torch.device) -> Description:
    """If DCP cannot take over the model's attention, the backbone is tried on whole documents instead. But a model that
    offers the attention interface and still differs has been changed in a way that its user should hear of."""
    peft.refuse_unknown_methods(state.model)
    for module, patch in _families.patches_in(state.backbone).items():
        _wrap_once(module, _families.around, patch)
    probe = _Probe(state, stock, device)
    try:
        found = probe.split()
    except NotRunnable:
        raise
    except ValueError as error:
        if isinstance(error, Differs) and state.backbone.is_backend_compatible():
            raise
        try:
            found = probe.whole(str(error))
        except ValueError as second:
            raise error from second
    unknown = None if state.settings.trust_probe else state.surveyed().foreign or next(iter(probe.changing_hooks), None)
    return replace(found, foreign=unknown and f"it does not know what {unknown} does")


def register() -> None:
    transformers.register(attention.attend, attention.make_mask)


def update(state: State, stock: Function, device: torch.device, must_probe: bool = False) -> None:
    """Makes `state.description` that of the model as it is now. `stock` is the backbone's own forward."""
    register()
    kind = state.kind_on(state.surveyed(), device)
    if must_probe or kind not in state.descriptions:
        try:
            with undisturbed(state.backbone):
                state.descriptions[kind] = _probe(state, stock, device)
        except ValueError as error:
            raise (NotRunnable if isinstance(error, NotRunnable) else ValueError)(str(state.refusal(error))) from error
    found = state.description = state.descriptions[kind]
    for module, patch in _families.patches_in(state.backbone).items():
        _wrap_once(module, _families.around, patch)
    for name in found.attentions:
        _wrap_once(state.backbone.get_submodule(name), attention.around_attention, is_compiled=True)
    state.surveyed()
    state.probed = Probed(state.model.config, found.layers, state.labels)


def describe(model: Module) -> Description:
    """What `parallelize` would find. On the meta device nothing can be compared, so it is what the layers ask for."""
    state = state_for(model, Settings())
    device = next(state.backbone.parameters()).device
    with contextlib.ExitStack() as stack:
        for name, module in state.backbone.named_modules():
            stack.callback(unwrap, module)
            if device.type == "meta" and name.endswith(".experts"):  # routing needs values
                stack.enter_context(replaced(module, forward=_unchanged))
        update(state, state.backbone.forward, device)
    return state.description


def _unchanged(hidden: Tensor, *_: object, **__: object) -> Tensor:
    return hidden
