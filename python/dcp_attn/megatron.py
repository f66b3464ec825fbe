"""DCP as the core attention of megatron-core's GPTModel.

    spec = dcp_attn.megatron.layer_spec(get_gpt_layer_local_spec())
    model = GPTModel(config, spec, ...)
    dcp_attn.megatron.enable(model)
    loader = dcp_attn.DCPDataloader(dataset, batch_tokens=131072, **dcp_attn.megatron.loader_options(config))
    get_forward_backward_func()(forward_step_func=dcp_attn.megatron.forward_step, data_iterator=iter(loader), ...)

A batch is shared by the ranks of data and context parallelism. Every rank runs the loader, and planning is
deterministic, so all tensor-parallel ranks and pipeline stages have the same plan without sending it. The plan travels
through the model in `packed_seq_params`, so any number of micro-batches may be in flight.
"""

import copy
import dataclasses
import importlib
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor

from . import _config
from ._attention import attention
from ._planner import Options
from ._samples import IGNORED
from ._shard import BatchPlan

__all__ = ["CoreAttention", "enable", "forward_step", "layer_spec", "loader_options", "loss", "model_inputs"]


def _core(name: str) -> Any:
    """Imported late, since it is optional and slow to load."""
    return importlib.import_module(f"megatron.core.{name}")


def _require(holds: object, advice: str) -> None:
    if not holds:
        raise ValueError(f"DCP cannot run this Megatron model: {advice}")


def _window_of(config: Any, layer_number: int) -> int | None:
    """In keys, the query's own included."""
    is_windowed = _core("transformer.utils").is_layer_window_attention
    if not is_windowed(config.window_size, config.window_attn_skip_freq, layer_number) or config.window_size[0] < 0:
        return None
    _require(config.window_size[1] == 0, "window_size must look only back, as (n, 0)")
    return int(config.window_size[0]) + 1


class CoreAttention(torch.nn.Module):
    """For `core_attention` in a layer's spec. It has the window, sinks and scale that Megatron's own would."""

    def __init__(
        self,
        config: Any,
        layer_number: int,
        attn_mask_type: Any,
        attention_type: str,
        softmax_scale: float | None = None,
        pg_collection: Any = None,
        **_: object,
    ) -> None:
        super().__init__()
        _require(not config.attention_dropout, "set attention_dropout to 0")
        _require(attention_type == "self" and "causal" in attn_mask_type.name, "it needs causal self-attention")
        _require(not getattr(config, "qk_clip", False), "set qk_clip to False")
        self.config, self.layer_number, self.softmax_scale = config, layer_number, softmax_scale
        self.tp_group = pg_collection.tp if pg_collection else _core("parallel_state").get_tensor_model_parallel_group()
        self.softmax_offset: Tensor | None = None
        if config.softmax_type != "vanilla":
            device = "cpu" if config.use_cpu_initialization else torch.cuda.current_device()
            heads = config.num_attention_heads // self.tp_group.size()
            self.softmax_offset = torch.zeros(heads, dtype=config.params_dtype, device=device)
        if self.softmax_offset is not None and config.softmax_type == "learnable":
            self.softmax_offset = torch.nn.Parameter(self.softmax_offset)
            if config.perform_initialization:
                config.init_method(self.softmax_offset)

    def forward(
        self,
        query: Tensor,
        key: Tensor,
        value: Tensor,
        attention_mask: Tensor | None,
        attention_bias: Tensor | None = None,
        packed_seq_params: Any = None,
        **_: object,
    ) -> Tensor:
        """Inputs are [tokens, 1, heads, dim], and the output is [tokens, 1, heads * dim]."""
        batch = getattr(packed_seq_params, "dcp_plan", None)
        if not isinstance(batch, BatchPlan) or len(batch.layers) < self.layer_number:
            raise ValueError("call the model with dcp_attn.megatron.model_inputs, of a loader with loader_options")
        _require(attention_mask is None and attention_bias is None, "pass mask_fn to the loader, and no mask or bias")
        plan = batch.layers[self.layer_number - 1]
        q, k, v = (x[: plan.num_tokens, 0].to(plan.dtype) for x in (query, key, value))
        sinks = None if self.softmax_offset is None else self.softmax_offset.to(q.device)
        out = attention(q, k, v, plan, self.softmax_scale, sink_logits=sinks).to(query.dtype).flatten(1)
        # Padding gets zeros that still hang on `out`, so that an idle rank's backward takes part.
        return (torch.nn.functional.pad(out, (0, 0, 0, len(query) - len(out))) if len(query) > len(out) else out)[
            :, None
        ]

    def sharded_state_dict(self, prefix: str = "", sharded_offsets: Any = (), metadata: Any = None) -> Any:
        """For distributed checkpoints: learnable sinks are split among the tensor-parallel ranks."""
        groups = {"tp_group": self.tp_group, "dp_cp_group": (metadata or {}).get("dp_cp_group")}
        make = _core("transformer.utils").make_sharded_tensors_for_checkpoint
        return make(self.state_dict(keep_vars=True), prefix, {"softmax_offset": 0}, sharded_offsets, **groups)


def layer_spec(spec: Any) -> Any:
    """A copy of a layer's ModuleSpec, or of a block's, with DCP as its core attention."""
    spec = copy.deepcopy(spec)
    for layer in getattr(spec, "layer_specs", [spec]):
        layer.submodules.self_attention.submodules.core_attention = CoreAttention
    return spec


def _gpt_of(model: Any) -> Any:
    while hasattr(model, "module"):
        model = model.module
    return model


def enable(model: Any) -> None:
    """Checks a GPTModel, or one stage of it, and makes its rotary embedding follow each token's own position."""
    gpt = _gpt_of(model)
    config = gpt.config
    _require(
        all(isinstance(layer.self_attention.core_attention, CoreAttention) for layer in gpt.decoder.layers),
        "build it with dcp_attn.megatron.layer_spec(spec)",
    )
    _require(
        config.calculate_per_token_loss, "set calculate_per_token_loss, since ranks hold unequal numbers of labels"
    )
    _require(config.variable_seq_lengths or config.pipeline_model_parallel_size == 1, "set variable_seq_lengths")
    _require(
        not config.multi_latent_attention and not config.mtp_num_layers,
        "it has latent attention or multi-token prediction",
    )
    _require(gpt.position_embedding_type != "mrope", "it has multimodal rotary embeddings")
    if gpt.position_embedding_type not in ("rope", "yarn") or "_preprocess" in vars(gpt):
        return
    preprocess = gpt._preprocess

    def with_positions(*, position_ids: Tensor, packed_seq_params: Any = None, **more: Any) -> tuple[Any, ...]:
        _require(hasattr(packed_seq_params, "dcp_plan"), "call it with dcp_attn.megatron.model_inputs")
        # Told of "thd", Megatron gives its whole table, which it would otherwise cut for a zigzag.
        uncut = dataclasses.replace(packed_seq_params, qkv_format="thd")
        first, table, *rest = preprocess(position_ids=position_ids, packed_seq_params=uncut, **more)
        return (first, table[position_ids[0].to(table.device)], *rest)

    gpt._preprocess = with_positions


def loader_options(config: Any, group: torch.distributed.ProcessGroup | None = None) -> dict[str, Any]:
    """Keywords for DCPDataloader or shard_batch, from a TransformerConfig.

    `group` shares each batch: by default Megatron's group of data and context parallelism. With its context-parallel
    group, give the loader the data-parallel one as `replica_group`.
    """
    ranks = config.tensor_model_parallel_size
    multiple = ranks if config.sequence_parallel else 1
    shape: Options = {
        "heads": config.num_attention_heads // ranks,
        "kv_heads": max(config.num_query_groups // ranks, 1),
        "head_dim": config.kv_channels,
        "dtype": config.params_dtype,
        "token_multiple": multiple,
    }
    windows = [_window_of(config, number) for number in range(1, config.num_layers + 1)]
    group = group or _core("parallel_state").get_data_parallel_group(with_context_parallel=True)
    return {"config": _config.Model(shape, windows, multiple), "group": group}


def model_inputs(data: Mapping[str, Any], plan: BatchPlan) -> dict[str, Any]:
    """The keywords of a GPTModel's call, from what the loader yields."""
    # With "thd" the layers would look positions up again. A power of two keeps down the rotary tables that are cached.
    length = 1 << plan._last_position.bit_length()
    params = _core("packed_seq_params").PackedSeqParams(qkv_format="sbhd", max_seqlen_q=length, max_seqlen_kv=length)
    params.dcp_plan = plan
    inputs = {name: data[name] for name in ("input_ids", "position_ids")}
    return inputs | {"attention_mask": None, "labels": data["shift_labels"].clamp(min=0), "packed_seq_params": params}


def loss(data: Mapping[str, Any], losses: Tensor) -> tuple[Tensor, Tensor, dict[str, Tensor]]:
    """This rank's summed loss, its number of labels, and both as a report. Megatron divides by all ranks' count."""
    counted = data["shift_labels"] != IGNORED
    total, count = (losses.float() * counted).sum(), counted.sum().int()
    return total, count, {"lm loss": torch.stack([total.detach(), count.float()])}


def forward_step(
    data_iterator: Iterator[tuple[Mapping[str, Any], BatchPlan]], model: Any
) -> tuple[Tensor, Callable[[Tensor], Any]]:
    """For `forward_step_func` in Megatron's schedules."""
    data, plan = next(data_iterator)
    return model(**model_inputs(data, plan)), partial(loss, data)
