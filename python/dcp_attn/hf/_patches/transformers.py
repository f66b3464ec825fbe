"""transformers, known for 5.6 to 5.27. tests/python/hf/test_patches.py fails if one of these moves.

- Attention and its masks are registered under the name "dcp". A config has that name only while a pass runs, so
  saving and generating see no change.
- Each layer's mask is read from the closures that `masking_utils` composes it of. That gives the mask at any length,
  where trying it on a short input would miss a window of 4,096 keys.
- `find_packed_sequence_indices` is skipped in a pass. It would wait for the device, to find what the plan knows.
- `_loss_function` is replaced in a call whose loss DCP finds in chunks.
- A Trainer's `get_batch_samples` returns all the micro-batches of a step, which the loop then passes to
  `training_step` one by one. Both are wrapped, on the trainer itself.
"""

import contextlib
import dataclasses
import functools
import inspect
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from torch import Tensor
from torch.nn import Module

from ..._torch.swap import swapped
from ...masks.forest import FAR, LayerMask
from .methods import Function, closure_of, is_foreign, links, module_of, packages_of, replaced

NAME = "dcp"
TRAINER_MODULES = ("transformers.trainer",)
Arguments = dict[str, Any]

_IMPLEMENTATION = "_attn_implementation_internal"
_CACHES = ("cache", "past_key_values", "cache_params", "state")
_CACHE_ADVICE = "a call that the ranks share makes no cache. To get one, pass use_cache=True under torch.no_grad()"
_EVERYTHING = LayerMask(ahead=FAR)
_LEAVE_THE_HEAD_ALONE = {"contextlib", "torch", "transformers", "accelerate", "trl", "dcp_attn"}


def register(attend: Function, make_mask: Function) -> None:
    from transformers import AttentionInterface, AttentionMaskInterface

    AttentionInterface.register(NAME, attend)
    AttentionMaskInterface.register(NAME, make_mask)


def implementation_of(config: Any) -> str | None:
    name: str | None = getattr(config, _IMPLEMENTATION, None)
    return name


def set_implementation(config: Any, name: str | None) -> None:
    setattr(config, _IMPLEMENTATION, name)


@contextlib.contextmanager
def implementation(configs: Sequence[Any], name: str | None) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for config in configs:
            stack.enter_context(replaced(config, **{_IMPLEMENTATION: name}))
        yield


def has_sdpa(model: Any) -> bool:
    return bool(model._supports_sdpa)


def has_foreign_attention(config: Any) -> bool:
    from transformers.modeling_utils import ALL_ATTENTION_FUNCTIONS

    return is_foreign(ALL_ATTENTION_FUNCTIONS.get(implementation_of(config) or ""))


def stock_mask(config: Any, arguments: Arguments) -> Any:
    from transformers.masking_utils import ALL_MASK_ATTENTION_FUNCTIONS

    return ALL_MASK_ATTENTION_FUNCTIONS[implementation_of(config) or "eager"](**arguments)


@contextlib.contextmanager
def without_search_for_documents() -> Iterator[list[None]]:
    """The list gets an item each time that the model would have looked for documents in its positions."""
    from transformers import masking_utils

    searches: list[None] = []
    with swapped(masking_utils, {"find_packed_sequence_indices": lambda *_: searches.append(None)}):
        yield searches


def _both(a: LayerMask, b: LayerMask) -> LayerMask:
    for one, other in ((a, b), (b, a)):
        if one.block_back is not None and other._replace(back=FAR) != _EVERYTHING:
            raise ValueError("its mask limits a two-way block of tokens by more than a window")
    if FAR not in (a.chunk, b.chunk) and a.chunk != b.chunk:
        raise ValueError("its mask has chunks of two sizes")
    blocks = [min(one.block_back, other.back) for one, other in ((a, b), (b, a)) if one.block_back is not None]
    return LayerMask(min(a.back, b.back), min(a.ahead, b.ahead), min(a.chunk, b.chunk), next(iter(blocks), None))


def _maker_of(function: Function) -> str:
    name = function.__qualname__
    return name.split(".")[0] if function.__module__ == "transformers.masking_utils" else name


def read_mask(function: Function, note_blocks: Callable[[Tensor], None]) -> LayerMask:
    """`note_blocks` gets [rows, tokens]: the number of each token's two-way block, or -1."""
    name, values = _maker_of(function), closure_of(function)
    match name:
        case "causal_mask_function":
            return LayerMask()
        case "bidirectional_mask_function" | "packed_sequence_mask_function":  # the plan keeps documents apart
            return _EVERYTHING
        case "sliding_window_overlay":
            return LayerMask(back=values["sliding_window"] - 1, ahead=FAR)
        case "sliding_window_bidirectional_overlay":
            return LayerMask(back=values["sliding_window"], ahead=values["sliding_window"])
        case "chunked_overlay":
            return LayerMask(ahead=FAR, chunk=values["chunk_size"])
        case "remap_positions_for_packed_sequence":
            return read_mask(values["mask_function"], note_blocks)
        case "and_masks":
            parts = (read_mask(each, note_blocks) for each in values["mask_functions"])
            return functools.reduce(_both, parts, _EVERYTHING)
        case "or_masks":
            first, *others = values["mask_functions"]
            name = _maker_of(others[0])
            if len(others) == 1 and name == "blockwise_overlay":
                note_blocks(closure_of(others[0])["block_sequence_ids"])
                return read_mask(first, note_blocks)._replace(block_back=FAR)
    raise ValueError(f"its attention mask has a part that DCP does not know, {name}")


def parameters_of(kind: Any) -> list[str]:
    """Of a model class's forward."""
    return _parameters_of(kind)


@functools.cache
def _parameters_of(kind: Any) -> list[str]:
    return list(inspect.signature(kind.forward).parameters)[1:]


def has_own_head(model: Any, forward: Function) -> bool:
    """Whether the forward and the loss are the library's own, and so do what they did when they were tried."""
    from transformers.loss.loss_utils import LOSS_MAPPING

    losses = [getattr(model, "_loss_function", None), LOSS_MAPPING.get(getattr(model, "loss_type", None) or "")]
    is_own = module_of([*links(forward)][-1]).startswith("transformers.")
    is_own_loss = packages_of(losses[0] or losses[1]) <= {"transformers"}
    return is_own and is_own_loss and packages_of(forward) <= _LEAVE_THE_HEAD_ALONE


def has_causal_loss(model: Any) -> bool:
    from transformers.loss.loss_utils import ForCausalLMLoss

    return model.loss_function is ForCausalLMLoss


def loss_replaced(model: Module, function: Function) -> contextlib.AbstractContextManager[None]:
    return replaced(model, _loss_function=function)


def has_balance_loss(model: Any) -> bool:
    return bool(getattr(model.config.get_text_config(), "output_router_logits", False))


def is_plain_text_model(model: Any) -> bool:
    """Whether it is known to run on rows of ids alone."""
    return not is_foreign(model.forward) and "MultipleChoice" not in type(model).__name__


def enter_training(trainer: Any, model: Module) -> None:
    """As `training_step` begins."""
    model.train()
    getattr(trainer.optimizer, "train", lambda: None)()


def steps_in_backward(arguments: Any) -> bool:
    return any(word in str(arguments.optim).lower() for word in ("lomo", "layerwise"))


def mesh_of(model: Module) -> Any:
    """The device mesh of a model that transformers has split among ranks, or None."""
    return getattr(model, "_device_mesh", None)


def with_items(output: Any, **items: Any) -> Any:
    """A model's output whose items are in their order, as only a new one has them."""
    return type(output)(**dict(output) | items)


class NoCache:
    """In place of the cache that a shared call does not make. Given None, a decoding loop would lose its context."""

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(_CACHE_ADVICE)


def has_cache(arguments: Arguments) -> bool:
    caches = [arguments[name] for name in _CACHES if arguments.get(name) is not None]
    if any(isinstance(each, NoCache) for each in caches):
        raise ValueError(_CACHE_ADVICE)
    return bool(caches)


def wants_cache(config: Any, use_cache: bool | None) -> bool:
    return bool(getattr(config.get_text_config(), "use_cache", False) if use_cache is None else use_cache)


def with_no_cache(output: Any) -> Any:
    """Where the stock backbone would have put its cache. The whole model passes it on."""
    names = [field.name for field in dataclasses.fields(output) if field.name in _CACHES]
    return with_items(output, **{names[0]: NoCache()}) if names and output.get(names[0]) is None else output
