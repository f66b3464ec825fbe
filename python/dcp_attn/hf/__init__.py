"""DCP inside a transformers model.

    dcp_attn.hf.parallelize(model)  # then train as before, in any trainer

or, with DCP's loader:

    dcp_attn.hf.enable(model)
    inputs, plan = dcp_attn.shard_batch(samples, config=model.config)
    loss = model(**inputs, dcp_plan=plan).loss
"""

from dataclasses import fields
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.distributed import ProcessGroup

from .._attention.options import Options

# The modules of this package load PyTorch's compiler, which takes a second, so they are imported when they are needed.

__all__ = ["StatsCallback", "disable", "enable", "log_probs", "parallelize", "stats"]

Target = TypeVar("Target")

_OF_THE_MODEL = ("heads", "kv_heads", "head_dim", "value_dim")


def enable(model: Any, trust_probe: bool = False) -> None:
    """Makes a transformers model run through DCP when it is called with `dcp_plan`, from the loader or `shard_batch`.

    A probe first compares the stock model with the DCP path on two short documents, and a model that differs is
    refused with a ValueError. If its weights are sharded or not yet loaded, that happens at the first call.
    `generate()` and other calls with a cache run as they did before. `trust_probe` is as in `parallelize`.
    """
    from dataclasses import replace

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
    drop_padding: bool | None = None,
    trust_probe: bool = False,
    **options: Any,
) -> Target:
    """Makes the ranks of `group` share the work of each call of a transformers model. It returns the same model."""
    from ._call import install
    from ._model.state import Settings

    for name in options.keys() - ({each.name for each in fields(Options)} - set(_OF_THE_MODEL)):
        reason = "is taken from the model's layers" if name in _OF_THE_MODEL else "is not an option of dcp_attn.plan"
        raise TypeError(f"parallelize: {name!r} {reason}")
    install(
        model, Settings(Options.of(options | {"group": group}), share_prefixes, max_tokens, drop_padding, trust_probe)
    )
    return model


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
    model(
        **inputs, **{"labels": labels} if shift_labels is None else {"shift_labels": shift_labels}, dcp_log_probs=query
    )
    return query.values[0].unbind(2) if entropy else query.values[0][..., 0]


def disable(model: Any) -> None:
    """Undoes `enable` or `parallelize`. A model that has had neither is left as it is."""
    from ._call import remove
    from ._model.state import state_of

    if state := state_of(model):
        remove(state)


def stats(model: Any) -> dict[str, float]:
    """Figures of the model's last call through DCP, for all ranks together. It is empty before the first.

    tokens_given: what the ranks passed in, padding included. tokens_real: the same without padding.
    tokens_computed: what was left after sharing prefixes.
    token_imbalance, compute_imbalance: the busiest rank's tokens, and its attention work, over the mean.
    bytes: what attention sends, over all layers and both passes.
    plan_seconds: what this rank spent on planning; plan_reused is 1 if an earlier call's plan served.
    """
    from ._model.state import required_state

    return dict(required_state(model).stats)


def __getattr__(name: str) -> Any:
    """The callback needs transformers, which is optional and slow to import."""
    if name != "StatsCallback":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from ._callback import StatsCallback

    return StatsCallback
