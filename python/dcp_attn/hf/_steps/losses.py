"""What DCP knows of a trainer's loss, and so what it may do with the trainer's micro-batches."""

from dataclasses import replace
from typing import Any

from .._model.state import State
from .._patches import axolotl, llama_factory, ms_swift, transformers, trl
from . import source
from .schedule import Loss

_METHODS = ("training_step", "compute_loss", "_compute_loss", "compute_loss_func", "label_smoother")
_FRAMEWORKS = axolotl, llama_factory, ms_swift


def _library_loss(trainer: Any, state: State, has_count: bool) -> Loss:
    """That of the nearest class whose code DCP knows."""
    has_trls_head = trl.has_head(state.model.forward)
    is_known = has_trls_head or bool(state.head and state.head.loss == "next" and state.head.takes_count)
    merges = has_trls_head or bool(state.head and state.head.in_chunks) or state.labels == "sample"
    reason = None
    if getattr(trainer, "aux_loss_enabled", False) or transformers.has_balance_loss(state.model):
        reason = "the experts' balance loss is taken over each micro-batch"
    if (facts := trl.loss_of(trainer)) is not None:
        loss = Loss(**facts, reads_only_real=True, merges=merges)
    elif trainer.label_smoother is not None or trainer.compute_loss_func is not None:
        loss = Loss("batches", "the loss is found from the logits, outside the model")
    elif not is_known:
        loss = Loss("batches", "the model's loss is not the library's cross entropy")
    elif has_count:
        loss = Loss("rows", is_sum_over_rows=True, merges=merges)
    else:
        loss = Loss("batches", "the loss is a mean over each micro-batch's tokens", is_sum_over_rows=True)
    return replace(loss.at_most("batches", reason), is_sum_over_rows=False) if reason else loss


def findings_of(trainer: Any, state: State) -> source.Findings:
    methods = [(trainer, name) for name in _METHODS] + [(state.model, "forward"), (state.model, "_loss_function")]
    recognised = [*transformers.TRAINER_MODULES, *(x for each in (trl, *_FRAMEWORKS) for x in each.trainer_modules())]
    return source.read(methods, recognised, ("_get_learning_rate", *["_prepare_inputs"] * trl.generates(trainer)))


def loss_of(trainer: Any, state: State, findings: source.Findings, has_count: bool) -> Loss:
    loss = replace(_library_loss(trainer, state, has_count), why_not_ahead=trl.why_not_ahead(trainer))
    for changes in (each.loss_of(trainer) for each in _FRAMEWORKS):
        loss = replace(loss.at_most(changes.pop("regroup", "rows"), changes.pop("reason", None)), **changes)
    if findings.unknown:
        loss = loss.at_most("batches", f"DCP does not know {findings.unknown}")
        loss = replace(loss, is_sum_over_rows=False, reads_only_real=False)
    if findings.needs_order:
        loss = loss.at_most("none", findings.needs_order)
    if findings.reads_gradients:
        return replace(loss, why_not_ahead=findings.needs_order)
    if transformers.steps_in_backward(trainer.args):
        reason = "the optimizer changes the weights in backward"
        return replace(loss.at_most("none", reason), why_not_ahead=reason)
    return loss
