"""DCP inside a transformers model.

    dcp_attn.hf.parallelize(model)  # then train as before, in any trainer

or, with DCP's loader:

    dcp_attn.hf.enable(model)
    inputs, plan = dcp_attn.shard_batch(samples, config=model.config)
    loss = model(**inputs, dcp_plan=plan).loss
"""

from typing import Any, TypeVar

import torch
from torch.distributed import ProcessGroup

from .._attention.options import Options
from ._state import Pooling, State, state_of

__all__ = ["StatsCallback", "disable", "enable", "parallelize", "stats"]

Model = TypeVar("Model", bound=torch.nn.Module)

_OF_THE_MODEL = ("heads", "kv_heads", "head_dim", "value_dim")


def _install(model: Any) -> State:
    from ._entry import install  # it loads PyTorch's compiler, which takes a second

    return install(model)


def enable(model: Any) -> None:
    """Makes a transformers model run through DCP when it is called with `dcp_plan`, from the loader or `shard_batch`.

    A probe first compares the stock model with the DCP path on two short documents, and a model that differs is
    refused with a ValueError. If its weights are sharded or not yet loaded, that happens at the first call.
    `generate()` and other calls with a cache run as they did before.
    """
    _install(model)


def parallelize(
    model: Model,
    group: ProcessGroup | None = None,
    share_prefixes: bool = True,
    **options: Any,
) -> Model:
    """Makes the ranks of `group` share the work of each call of a transformers model. It returns the same model.

    Each rank passes its own ordinary batch, and gets what it would have got, but for zeros at padding. The ranks pool
    their tokens, drop the padding, and with `share_prefixes` compute equal beginnings once. All must make the same
    number of calls; a batch may be empty. `generate()` and other calls with a cache stay on their own rank.

    Call it at any time before training: the process group, PEFT, DDP and FSDP may come later. `group` defaults to all
    ranks. The options, such as `timeout` and `backend`, are those of `dcp_attn.plan`. The model is probed as in
    `enable`.
    """
    for name in options.keys() - (Options.__annotations__.keys() - set(_OF_THE_MODEL)):
        reason = "is taken from the model's layers" if name in _OF_THE_MODEL else "is not an option of dcp_attn.plan"
        raise TypeError(f"parallelize: {name!r} {reason}")
    _install(model).pooling = Pooling(group, share_prefixes, Options.of(options))
    return model


def disable(model: Any) -> None:
    """Undoes `enable` or `parallelize`. A model that has had neither is left as it is."""
    if state := state_of(model):
        state.remove()


def stats(model: Any) -> dict[str, float]:
    """Figures of the model's last call through DCP, for all ranks together. It is empty before the first.

    tokens_given: what the ranks passed in, padding included. tokens_real: the same without padding.
    tokens_computed: what was left after sharing prefixes.
    token_imbalance, compute_imbalance: the busiest rank's tokens, and its attention work, over the mean.
    bytes: what attention sends, over all layers and both passes.
    plan_seconds: what this rank spent on planning; plan_reused is 1 if an earlier call's plan served.
    """
    state = state_of(model)
    if state is None:
        raise ValueError("this model does not use DCP: call dcp_attn.hf.parallelize(model) first")
    return dict(state.stats)


def __getattr__(name: str) -> Any:
    """The callback needs transformers, which is optional and slow to import."""
    if name != "StatsCallback":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from ._callback import StatsCallback

    return StatsCallback
