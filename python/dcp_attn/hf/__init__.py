"""DCP inside a transformers model.

    dcp_attn.hf.parallelize(trainer)  # or a model; then train as before

or, with DCP's loader:

    dcp_attn.hf.enable(model)
    inputs, plan = dcp_attn.shard_batch(samples, config=model.config)
    loss = model(**inputs, dcp_plan=plan).loss
"""

import sys
from collections.abc import Callable, Sequence
from dataclasses import fields, replace
from typing import Any, Literal, TypeVar

import torch
from torch import Tensor
from torch.distributed import ProcessGroup

from .._attention.options import Options

# The modules of this package load PyTorch's compiler, which takes a second, so they are imported when they are needed.

__all__ = ["StatsCallback", "disable", "enable", "log_probs", "parallelize", "run_step", "stats"]

Target = TypeVar("Target")

_OF_THE_MODEL = ("heads", "kv_heads", "head_dim", "value_dim")


def _is_trainer(given: object) -> bool:
    return isinstance(given, getattr(sys.modules.get("transformers.trainer"), "Trainer", ()))


def enable(model: Any, trust_probe: bool = False) -> None:
    """Makes a transformers model run through DCP when it is called with `dcp_plan`, from the loader or `shard_batch`.

    A probe first compares the stock model with the DCP path on two short documents, and a model that differs is
    refused with a ValueError. If its weights are sharded or not yet loaded, that happens at the first call.
    `generate()` and other calls with a cache run as they did before. `trust_probe` is as in `parallelize`.
    """
    from ._call import install
    from ._model.state import Settings, state_of

    state = state_of(model)
    install(model, replace(state.settings if state else Settings(), trust_probe=trust_probe))


def parallelize(
    model: Target,
    group: ProcessGroup | None = None,
    share_prefixes: bool = True,
    *,
    max_tokens: int | None = None,
    regroup: Literal["rows", "batches", "none"] | None = None,
    drop_padding: bool | None = None,
    trust_probe: bool = False,
    **options: Any,
) -> Target:
    """Makes the ranks of `group` share the work of a trainer or a transformers model, and returns what it was given.

    Given a Trainer, or one of TRL's, it plans each optimizer step as a whole, with the policy, reference and teacher
    models, and adds its figures to the logs. The update is that of the stock trainer.

    Given a model, it plans each call. Every rank passes its own ordinary batch, and gets what it would have got. All
    must make the same number of calls; a batch may be empty. `generate()` and other calls with a cache stay on their
    own rank. The process group, PEFT, DDP and FSDP may come later. The model is probed as in `enable`.

    group: the ranks that hold the same weights and get different data. By default DCP finds them.
    share_prefixes: whether equal beginnings of rows are computed once.
    max_tokens: the most that one rank computes in one pass through the layers. For a trainer the default is its
    largest micro-batch so far, padding included. Below a row's length, rows take turns.
    regroup: what may go to another place in a trainer's step: single "rows", whole "batches", or "none". By default
    it is the most that DCP knows to be exact. With "rows" you say that the loss is a sum over rows.
    drop_padding: True says that nothing reads outputs at padding, and False has them all computed. By default padding
    is dropped where the labels, the head or the trainer show that it is not read.
    trust_probe: True says that code in the layers that DCP does not know, such as your own modules and hooks, acts on
    each token alone. By default such a model runs as it would without DCP, with a notice.
    The other options, such as `timeout` and `backend`, are those of `dcp_attn.plan`.
    """
    from ._call import install
    from ._model.state import Settings

    for name in options.keys() - ({each.name for each in fields(Options)} - set(_OF_THE_MODEL)):
        reason = "is taken from the model's layers" if name in _OF_THE_MODEL else "is not an option of dcp_attn.plan"
        raise TypeError(f"parallelize: {name!r} {reason}")
    settings = Settings(Options.of(options | {"group": group}), share_prefixes, max_tokens, drop_padding, trust_probe)
    if _is_trainer(model):
        from ._steps import trainer

        trainer.install(model, settings, regroup)
    elif regroup is not None:
        raise TypeError("parallelize: 'regroup' is for a trainer. In a loop of your own, pass it to run_step")
    else:
        install(model, settings)
    return model


def run_step(
    model: torch.nn.Module,
    batches: Sequence[Any],
    loss_of: Callable[[Any], Tensor],
    *,
    regroup: Literal["rows", "batches", "none"] = "batches",
    backward: Callable[[Tensor], object] = Tensor.backward,
    others: Sequence[torch.nn.Module] = (),
) -> Tensor:
    """In place of `for batch in batches: loss_of(batch).backward()`, with the whole optimizer step planned.

    `model` has had `parallelize`, and may be wrapped, as by DDP or FSDP. `batches` are this rank's micro-batches of
    the step, as mappings with `input_ids`; all ranks must have equally many. `loss_of` may be given any rank's, and
    must find the loss from the batch alone. Once averaged over the ranks, the gradients are those of the plain loop,
    and so is the sum of the losses, which is returned.

    regroup: "batches" moves whole micro-batches. "rows" also forms new ones, which shares more, and is exact if the
    loss is a sum over rows, divided by a number that is the same for all. "none" moves nothing, for a loss that talks
    to other ranks or keeps a state.
    backward: is called with each loss, such as `accelerator.backward`.
    others: further models that `loss_of` calls with the same rows, such as a reference model.
    """
    from ._steps import loop

    return loop.run_step(model, batches, loss_of, regroup, backward, others)


def log_probs(
    model: torch.nn.Module,
    labels: Tensor | None = None,
    *,
    shift_labels: Tensor | None = None,
    temperature: float = 1.0,
    entropy: bool = False,
    **inputs: Any,
) -> Any:
    """Calls a model that has had `parallelize` with `inputs`, and gives the log-probability of each next token.

    It is for a caller that would read `.logits` only to pick those out. The logits are made in chunks, for labelled
    tokens alone, and evenly over the ranks. `labels` are [rows, tokens], unshifted and -100 where nothing is wanted,
    as for the model's own loss. Or pass `shift_labels`, which has at each token the one that it should predict.

    The result is [rows, tokens] in fp32: at each token the log-probability of its next label, or 0 if it has none.
    With `entropy`, it is a pair of that and the entropy of each prediction. Both have gradients. `model` may be
    wrapped, as by DDP or FSDP.
    """
    from ._call import stay_outermost
    from ._loss.spread import LogProbsQuery
    from ._model.state import required_state

    if (labels is None) == (shift_labels is None):
        raise TypeError("log_probs needs either labels or shift_labels")
    if not temperature > 0:
        raise ValueError(f"temperature must be above 0, and is {temperature}")
    state, query = required_state(model), LogProbsQuery(temperature, entropy)
    if state.model.get_output_embeddings() is None or state.settings.options is None:
        raise ValueError("log_probs needs a language model with its head, which has had parallelize")
    stay_outermost(state)
    targets = {"labels": labels} if shift_labels is None else {"shift_labels": shift_labels}
    output = model(**inputs, **targets, dcp_log_probs=query)
    # Backward must pass the model's output, where FSDP and DeepSpeed wait for it.
    values = query.values[0] + output.logits[:0].sum()
    return values.unbind(2) if entropy else values[..., 0]


def disable(model: Any) -> None:
    """Undoes `enable` or `parallelize`, on a model or a trainer. One that has had neither is left as it is."""
    from ._call import remove
    from ._model.state import state_of

    if _is_trainer(model):
        from ._steps import trainer

        trainer.remove(model)
    elif state := state_of(model):
        remove(state)


def stats(model: Any) -> dict[str, float]:
    """Figures of a model's last call through DCP, or of the last step where whole steps are planned.

    It also takes a trainer, and is empty before the first call. The figures are for all ranks together, or in a job of
    more than 8, for those that pooled their tokens with this one.

    tokens_given: what the ranks passed in, padding included. tokens_real: the same without padding.
    tokens_computed: what was left after sharing prefixes.
    token_imbalance, compute_imbalance: the busiest rank's tokens, and its attention work, over the mean.
    bytes: what attention sends, over all layers and both passes.
    plan_seconds: what this rank spent on planning; plan_reused is 1 if an earlier call's plan served.
    passes: how often the layers ran.
    """
    from ._model.state import required_state

    return dict(required_state(model.model if _is_trainer(model) else model).stats)


def __getattr__(name: str) -> Any:
    """The callback needs transformers, which is optional and slow to import."""
    if name != "StatsCallback":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from ._steps.callback import StatsCallback

    return StatsCallback
