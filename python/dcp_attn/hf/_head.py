"""Finds out what a model's head does with the backbone's output, by trying it."""

import contextlib
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Literal

import torch
from torch import Tensor
from torch.nn import Module
from torch.nn.functional import cross_entropy

from .._torch.compiler import eager
from ._probe import sample_tokens, undisturbed
from ._state import State

_TOKENS, _COUNT = 5, 7.0
_HUGE_LOGIT, _TINY_LOGIT = 2.0**15, 2.0**-10  # which every type holds exactly
Pool = Literal["last", "first", "mean"]


@dataclass(frozen=True)
class Head:
    is_per_token: bool = False  # whether it gives logits for each token
    #: The loss, if it is plain cross entropy: of each next label, or of the label at each token's own place.
    loss: Literal["next", "own"] | None = None
    takes_count: bool = False  # whether the loss is a sum over num_items_in_batch, and heeds shift_labels
    #: If the logits are just cap * tanh(scale * z / cap) of the output embedding's z. A cap of 0 is none.
    scale_and_cap: tuple[float, float] | None = None
    pool: Pool | None = None  # which tokens a classifier reads

    def logits(self, z: Tensor) -> Tensor:
        scale, cap = self.scale_and_cap or (1, 0)
        z = z if scale == 1 else z * scale
        return torch.tanh(z / cap) * cap if cap else z


@contextlib.contextmanager
def replaced_forward(module: Module, forward: Callable[..., Any]) -> Iterator[None]:
    """Hooks still run round it, so FSDP still gathers the module's weights."""
    own = vars(module).get("forward")
    module.forward = forward
    try:
        yield
    finally:
        del module.forward
        if own is not None:
            module.forward = own


def has_hooks(module: Module) -> bool:
    """Other than those that gather sharded weights."""
    hooks = *module._forward_pre_hooks.values(), *module._forward_hooks.values()
    return any(
        not str(getattr(hook, "__module__", "")).startswith(("torch.distributed", "deepspeed")) for hook in hooks
    )


def balance_weight(model: Any) -> float | None:
    """Of a mixture of experts' balance loss."""
    holders = model, model.config.get_text_config()
    found = (getattr(each, name, None) for each in holders for name in ("router_aux_loss_coef", "aux_loss_coef"))
    return next((weight for weight in found if weight is not None), None)


def _is_close(a: Tensor, b: Tensor, dtype: torch.dtype) -> bool:
    tolerance = max(4 * torch.finfo(dtype).eps, 1e-5)
    return a.shape == b.shape and torch.allclose(a.float(), b.float(), rtol=tolerance, atol=tolerance / 10)


def _with_loss(head: Head, model: Any, run: Callable[..., Any], ids: Tensor) -> Head:
    logits = run().logits
    if logits.shape[:2] != ids.shape or logits.dim() != 3:
        return head
    labels = ids % logits.shape[2]
    head, output = replace(head, is_per_token=True), run(labels=labels, num_items_in_batch=_COUNT)
    if getattr(output, "loss", None) is None:
        return head
    has_balance = isinstance(getattr(output, "aux_loss", None), Tensor)
    loss = output.loss - (balance_weight(model) or 0) * output.aux_loss if has_balance else output.loss
    kinds: dict[Literal["next", "own"], Tensor] = {
        "next": cross_entropy(logits[0, :-1].float(), labels[0, 1:], reduction="none"),
        "own": cross_entropy(logits[0].float(), labels[0], reduction="none"),
    }
    for kind, each in kinds.items():
        for takes_count, wanted in ((True, each.sum() / _COUNT), (False, each.mean())):
            if _is_close(loss, wanted, output.loss.dtype) and output.logits is not None:
                return replace(head, loss=kind, takes_count=takes_count)
    # A loss of the user's own, or a fused one. Given the same targets as shift_labels, it must just follow the count.
    shifted = torch.nn.functional.pad(labels[:, 1:], (0, 1), value=-100)
    halved = run(labels=labels.flip(1), shift_labels=shifted, num_items_in_batch=2 * _COUNT).loss
    return replace(head, takes_count=not has_balance and _is_close(2 * halved, output.loss, output.loss.dtype))


def _with_transform(head: Head, embedding: Module, run: Callable[..., Any]) -> Head:
    """Puts known values in place of the output embedding's, and sees what becomes of them."""
    stock, made = embedding.forward, []

    def known(hidden: Tensor) -> Tensor:
        z = stock(hidden)
        made.append(torch.linspace(-40, 40, z.shape[-1], device=z.device).expand_as(z).clone())
        made[0][..., 0], made[0][..., 1] = _TINY_LOGIT, _HUGE_LOGIT
        return made[0].clone()

    with replaced_forward(embedding, known):
        logits = run().logits
    if has_hooks(embedding) or len(made) != 1 or made[0].shape != logits.shape:
        return head
    scale, top = float(logits[0, 0, 0]) / _TINY_LOGIT, float(logits[0, 0, 1])
    is_capped = not math.isclose(top, scale * _HUGE_LOGIT, rel_tol=1e-3)
    found = replace(head, scale_and_cap=(1 if math.isclose(scale, 1, rel_tol=1e-6) else scale, top * is_capped))
    return found if _is_close(found.logits(made[0]), logits, torch.float32) else head


def _pooled(hidden: Tensor, pool: Pool) -> Tensor:
    return hidden.mean(1, keepdim=True) if pool == "mean" else hidden[:, -1:] if pool == "last" else hidden[:, :1]


def _with_pool(head: Head, state: State, run: Callable[..., Any], ids: Tensor) -> Head:
    """Gives the classifier a row of just one token, made in each of the usual ways."""
    stock, wanted = state.backbone.forward, run().logits
    pool: Pool
    for pool in ("last", "first", "mean"):

        def one_token(*_: object, pool: Pool = pool, **__: object) -> Any:
            output = stock(input_ids=ids, use_cache=False, return_dict=True)
            output.last_hidden_state = _pooled(output.last_hidden_state, pool)
            if output.get("pooler_output") is not None:
                output.pooler_output = state.backbone.pooler(output.last_hidden_state)
            return output

        with replaced_forward(state.backbone, one_token):
            if _is_close(run(input_ids=ids[:, :1]).logits, wanted, wanted.dtype):
                return replace(head, pool=pool)
    return head


@eager
def head_of(state: State, stock: Callable[..., Any]) -> Head:
    """The loss may differ between training and evaluation, and be replaced between calls."""
    key = state.model.training, vars(state.model).get("_loss_function")
    if key not in state.heads:
        state.heads[key] = _examine(state, stock)
    return state.heads[key]


def _examine(state: State, stock: Callable[..., Any]) -> Head:
    """Inside a call of the whole model, so that FSDP has set itself up. A head that is not understood is left alone."""
    ids, head, training = sample_tokens(state, _TOKENS), Head(), state.model.training

    def run(**more: Any) -> Any:
        state.model.training = training  # some add a term to the loss only in training
        return stock(**{"input_ids": ids, "use_cache": False, "return_dict": True} | more)

    # Heads of other kinds, such as for multiple choice, need other inputs or have no logits.
    of_other_heads = contextlib.suppress(AttributeError, IndexError, RuntimeError, TypeError, ValueError)
    with undisturbed(state.model), state.setting(is_stock=True), of_other_heads:
        if state.labels == "sample":
            return _with_pool(head, state, run, ids)
        head = _with_loss(head, state.model, run, ids)
        if head.loss and (embedding := state.model.get_output_embeddings()) is not None:
            head = _with_transform(head, embedding, run)
    return head
