"""verl's FSDP engines, with micro-batches that DCP forms.

All ranks plan the mini-batch together. A rank's micro-batch is then those of its own rows that are in one pass, which
may be none. So verl's data stay where they are, and only the model's call moves tokens between ranks.
"""

import contextlib
import functools
import warnings
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from transformers import PreTrainedModel
from verl.utils import tensordict_utils as tu
from verl.utils.device import get_device_id, get_device_name
from verl.utils.metric import Metric
from verl.workers.engine.fsdp import transformer_impl as fsdp
from verl.workers.engine.utils import detach_tree

from ... import hf
from ..._attention.options import Options
from ..._batch.model import model_of, pair_cost_of
from ..._batch.samples import IGNORED
from ..._batch.steps import DoesNotFit, block_keys, plan_step
from ..._comm.group import TIMEOUT, group_of
from ..._torch.swap import swapped
from ...masks.forest import Ints
from . import settings

_COUNTS = ("tokens_real", "tokens_computed")


class _Rows(NamedTuple):
    """What the other ranks must know of one rank's part of a mini-batch."""

    keys: Ints
    lengths: Ints
    max_tokens: int
    temperatures: list[float]


def _describe(data: Any) -> _Rows:
    settings.check_batch(data)
    lengths = data["input_ids"].offsets().diff().cpu().numpy()
    if tu.get_non_tensor_data(data, "use_dynamic_bsz", True):
        max_tokens = data["max_token_len_per_gpu"]
    else:
        max_tokens = np.add.reduceat(lengths, range(0, len(lengths), data["micro_batch_size_per_gpu"])).max()
    temperatures = torch.as_tensor(tu.get(data, "temperature", 1.0), dtype=torch.float64).unique().tolist()
    return _Rows(block_keys(data["input_ids"].values().cpu().numpy(), lengths), lengths, int(max_tokens), temperatures)


class _Engine(fsdp.FSDPEngine):  # type: ignore[misc]
    def __init__(self, model_config: Any, engine_config: Any, *args: Any, **kwargs: Any) -> None:
        settings.check_engine(model_config, engine_config)
        super().__init__(model_config, engine_config, *args, **kwargs)

    def _build_module(self) -> Any:
        # verl's patches are for Ulysses, packed rows and fused heads, all of whose jobs DCP does.
        with swapped(fsdp, {"apply_monkey_patch": lambda *_, **__: None}):
            self._model = super()._build_module()
        if not isinstance(self._model, PreTrainedModel):
            raise ValueError("DCP cannot run TRL's value head. Use a critic that has a ForTokenClassification class")
        return hf.parallelize(self._model)

    def _gather(self, data: Any) -> list[_Rows]:
        """A rank's refusal is raised on all of them."""
        own: _Rows | ValueError
        try:
            own = _describe(data)
        except ValueError as error:
            own = error
        gathered = group_of(self.get_data_parallel_group()).gather("a mini-batch of verl", own, TIMEOUT)
        if len(temperatures := {value for each in gathered for value in each.temperatures}) > 1:
            raise ValueError(f"DCP needs one temperature for all rows, not {sorted(temperatures)}")
        self._temperature = max(temperatures.pop(), 1e-8)
        return gathered

    def _micro_batches(self, gathered: list[_Rows], _stock: Any, data: Any, **_: Any) -> tuple[list[Any], list[Any]]:
        """In the place of verl's prepare_micro_batches. None stands for one that has no rows."""
        ranks, max_tokens = len(gathered), max(each.max_tokens for each in gathered)
        keys, lengths = np.concatenate([each.keys for each in gathered]), [each.lengths for each in gathered]
        cost = pair_cost_of(model_of(self._model.config), Options())
        try:
            plan = plan_step(
                keys, np.concatenate(lengths), ranks=ranks, pool_ranks=ranks, max_tokens=max_tokens, pair_cost=cost
            )
        except DoesNotFit as error:
            raise ValueError(
                f"a row has {error.tokens:,} tokens, but {ranks} ranks with a max_token_len_per_gpu of {max_tokens:,} "
                f"hold {error.capacity:,}. Raise that limit, add GPUs, or shorten the rows"
            ) from None
        hf.parallelize(self._model, max_tokens=max_tokens)
        own = np.split(plan.passes, np.cumsum([len(each) for each in lengths]))[self.get_data_parallel_rank()]
        indices = [np.flatnonzero(own == index).tolist() for index in range(plan.pass_count)]
        return [tu.index_select_tensor_dict(data, rows) if rows else None for rows in indices], indices

    def forward_backward_batch(self, data: Any, loss_function: Any, forward_only: bool = False) -> Any:
        gathered, data = self._gather(data), data.copy()
        self._counts = dict.fromkeys(("passes", *_COUNTS), 0.0)
        self._wants_entropy = bool(tu.get_non_tensor_data(data, "calculate_entropy", False))
        replacements = {}
        if reason := settings.ties_to_micro_batches(loss_function, data):
            warnings.warn(
                f"DCP keeps verl's micro-batches, and so shares less: {reason} may depend on them", stacklevel=1
            )
            hf.parallelize(self._model)
        else:
            tu.assign_non_tensor(data, use_dynamic_bsz=True)  # which makes verl put the results back in order
            replacements["prepare_micro_batches"] = functools.partial(self._micro_batches, gathered)
        with swapped(fsdp, replacements):
            output = super().forward_backward_batch(data, loss_function, forward_only)
        # verl wants as many values from each rank, but a pass in which a rank has no rows gives it none.
        for name, metric in output["metrics"].items():
            if isinstance(metric, Metric):
                output["metrics"][name] = Metric(metric.aggregation, float(metric.aggregate()))
        output["metrics"] |= {f"dcp/{name}": Metric("mean", count) for name, count in self._counts.items()}
        return output

    def forward_step(self, micro_batch: Any, loss_function: Any, forward_only: bool) -> tuple[Tensor, dict[str, Any]]:
        if micro_batch is None:
            ids = positions = is_read = torch.zeros(0, dtype=torch.long)
        else:
            ids, is_read = micro_batch["input_ids"].values(), settings.tokens_read(loss_function, micro_batch)
            # A vision-language model has several positions for each token, which for text are equal.
            positions = torch.atleast_2d(micro_batch["position_ids"].values())[0]
        targets = ids.roll(-1).masked_fill(is_read == 0, IGNORED)
        targets, ids, positions = (x[None].to(get_device_id()) for x in (targets, ids, positions))
        is_mixed = self._autocast_dtype != torch.float32
        with torch.autocast(get_device_name(), self._autocast_dtype) if is_mixed else contextlib.nullcontext():
            values = self._run(targets, input_ids=ids, position_ids=positions, use_cache=False)
            stats = hf.stats(self._model) | {"passes": 1}
            self._counts = {name: count + stats[name] for name, count in self._counts.items()}
            if micro_batch is None:
                return torch.stack([x.sum() for x in values.values()]).sum(), {"loss": 0.0}
            micro_batch = micro_batch.to(get_device_id())
            offsets = micro_batch["input_ids"].offsets()
            outputs = {name: torch.nested.nested_tensor_from_jagged(x[0], offsets) for name, x in values.items()}
            loss, metrics = torch.ones(()), {}
            if loss_function is not None:
                group = self.get_data_parallel_group()
                loss, metrics = loss_function(model_output=outputs, data=micro_batch, dp_group=group)
        return loss, {"model_output": detach_tree(outputs), "loss": loss.item(), "metrics": metrics}

    def _run(self, targets: Tensor, **inputs: Any) -> dict[str, Tensor]:
        """verl's outputs for rows that are packed into one. Each is [1, tokens]."""
        raise NotImplementedError


class LanguageModelEngine(_Engine):
    """The actor and the reference. A token whose outputs verl does not read gets zeros."""

    def _run(self, targets: Tensor, **inputs: Any) -> dict[str, Tensor]:
        options: dict[str, Any] = {"temperature": self._temperature, "entropy": self._wants_entropy}
        found = hf.log_probs(self.module, shift_labels=targets, **options, **inputs)
        return dict(zip(("log_probs", "entropy"), found, strict=True)) if self._wants_entropy else {"log_probs": found}


class ValueModelEngine(_Engine):
    """The critic."""

    def _run(self, targets: Tensor, **inputs: Any) -> dict[str, Tensor]:
        return {"values": self.module(**inputs).logits.squeeze(-1)}


def engine_for(stock: type) -> type:
    """DCP's engine in the place of one of verl's."""
    engines = {fsdp.FSDPEngineWithLMHead: LanguageModelEngine, fsdp.FSDPEngineWithValueHead: ValueModelEngine}
    if stock not in engines:
        raise ValueError(f"DCP cannot run in {stock.__name__}. Set strategy to fsdp or fsdp2, or unset DCP_VERL")
    return engines[stock]
