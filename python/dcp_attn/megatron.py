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

from ._attention.operator import attention
from ._attention.options import Keywords
from ._batch.model import ModelSpec, layer_flops
from ._batch.samples import IGNORED
from ._batch.shard import BatchPlan
from ._comm.control import ORDER
from ._torch.swap import swapped
from ._torch.upload import upload
from .layout import gathers

__all__ = ["CoreAttention", "enable", "forward_step", "layer_spec", "loader_options", "loss", "model_inputs"]

_CALL = "a call of the model"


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
        sinks = None if self.softmax_offset is None else upload(self.softmax_offset, q.device)
        out = attention(q, k, v, plan, self.softmax_scale, sink_logits=sinks).to(query.dtype).flatten(1)
        # Padding gets zeros that still hang on `out`, so that an idle rank's backward takes part.
        return gathers.padded(out, len(query))[:, None]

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


def _plan_of(packed_seq_params: Any) -> BatchPlan:
    _require(hasattr(packed_seq_params, "dcp_plan"), "call it with dcp_attn.megatron.model_inputs")
    plan: BatchPlan = packed_seq_params.dcp_plan
    return plan


def _wrap(module: Any, name: str, wrapper: Callable[..., Any]) -> None:
    """Replaces a method of one module. The wrapper gets the module and the method first."""
    if name not in vars(module):
        setattr(module, name, partial(wrapper, module, getattr(module, name)))


def _preprocess(gpt: Any, stock: Any, *, position_ids: Tensor, packed_seq_params: Any = None, **more: Any) -> Any:
    """The ranks compare their plans once for all layers. Each token gets the rotary embedding of its own position."""
    plan = _plan_of(packed_seq_params)
    plan.compare(_CALL, plan.identity, "have different samples or plans: all must give the same batch and options")
    plan.mark_agreed()
    if gpt.config.mtp_num_layers:
        starts, parents = gathers.branches(plan)
        _require(
            ((parents < 0) | (parents == starts - 1)).all(),
            "multi-token prediction needs one way on from each token, so give whole sequences and no shared prompts",
        )
    packed_seq_params.dcp_positions = position_ids[0]
    # Told of "thd", Megatron gives its whole table, which it would otherwise cut for a zigzag.
    uncut = dataclasses.replace(packed_seq_params, qkv_format="thd")
    first, table, *rest = stock(position_ids=position_ids, packed_seq_params=uncut, **more)
    return (first, None if table is None else table[position_ids[0].to(table.device)], *rest)


def _latent_tensors(
    layer: Any, stock: Any, hidden: Tensor, other: Any, position_ids: Any, packed_seq_params: Any, **more: Any
) -> Any:
    """Latent attention has a rotary embedding of its own, and takes any `packed_seq_params` to mean "thd"."""

    def rotary(whole: Any, *_: object, **__: object) -> Any:
        found = whole(packed_seq_params.max_seqlen_q, packed_seq=True)
        table, *scale = found if isinstance(found, tuple) else (found,)
        rows = table[packed_seq_params.dcp_positions.to(table.device)]
        return (rows, *scale) if scale else rows

    with swapped(layer.rotary_pos_emb, {"forward": rotary}):
        return stock(hidden, other, position_ids, None, **more)


def _postprocess(gpt: Any, stock: Any, *, packed_seq_params: Any, **more: Any) -> Any:
    """Backward starts at the output, so the ranks compare there, again once for all layers."""
    plan = _plan_of(packed_seq_params)

    def roll(_: Any, x: Tensor, **__: object) -> tuple[Tensor, Tensor]:
        """Multi-token prediction shifts tokens, labels and the loss mask by one place for each of its layers."""
        halo = gathers.halo(plan, "next", 1)
        rolled = gathers.padded(halo.gather(x[0])[halo.places.on(x.device) + 1], x.shape[1])
        # Megatron logs the ranks' mean of a loss over this count, which is the batch's loss if it is their mean count.
        count = plan.summed(rolled.sum().float(), "multi-token prediction").clamp(min=1) / plan.group.size
        return rolled[None], count

    users = _core("models.gpt.gpt_model"), _core("transformer.multi_token_prediction")
    rolls = {"roll_tensor": roll} if gpt.config.mtp_num_layers else {}
    with swapped(users[0], rolls), swapped(users[1], rolls):
        output = stock(packed_seq_params=packed_seq_params, **more)
    if output.requires_grad:
        what, call = f"the backward of {_CALL}", plan.group.rounds
        output.register_hook(lambda _: plan.compare(what, call, f"are in the backward of different calls. {ORDER}"))
    return output


def _recomputed(layer: Any, stock: Any, function: Any, *, packed_seq_params: Any, **keywords: Any) -> Any:
    """Megatron would try to save the plan as a tensor."""

    def with_plan(*values: Any, **named: Any) -> Any:
        return function(**dict(zip(keywords, values, strict=False)), **named, packed_seq_params=packed_seq_params)

    return stock(with_plan, **keywords)


def enable(model: Any) -> None:
    """Checks a GPTModel, or one stage of it, and makes what it does outside attention follow the plan."""
    gpt = _gpt_of(model)
    config = gpt.config
    variant = getattr(config, "experimental_attention_variant", None)
    _require(variant is None, f"its experimental_attention_variant is {variant!r}")
    predictors = list(gpt.mtp.layers) if gpt.mtp_process else []
    attentions = [layer.self_attention for layer in (*gpt.decoder.layers, *(p.transformer_layer for p in predictors))]
    _require(
        all(isinstance(each.core_attention, CoreAttention) for each in attentions),
        "build it, and its mtp_block_spec, from dcp_attn.megatron.layer_spec(spec)",
    )
    _require(
        config.calculate_per_token_loss, "set calculate_per_token_loss, since ranks hold unequal numbers of labels"
    )
    _require(config.variable_seq_lengths or config.pipeline_model_parallel_size == 1, "set variable_seq_lengths")
    _require(gpt.position_embedding_type != "mrope", "it has multimodal rotary embeddings")
    is_fused = config.multi_latent_attention and config.apply_rope_fusion
    _require(not is_fused, "set apply_rope_fusion to False, since latent attention's fused kernel counts positions")
    _wrap(gpt, "_preprocess", _preprocess)
    _wrap(gpt, "_postprocess", _postprocess)
    for each in attentions if config.multi_latent_attention else ():
        _wrap(each, "get_query_key_value_tensors", _latent_tensors)
    for each in predictors:
        _wrap(each, "_checkpointed_forward", _recomputed)


def loader_options(config: Any, group: torch.distributed.ProcessGroup | None = None) -> dict[str, Any]:
    """Keywords for DCPDataloader or shard_batch, from a TransformerConfig.

    `group` shares each batch: by default Megatron's group of data and context parallelism. With its context-parallel
    group, give the loader the data-parallel one as `replica_group`.
    """
    ranks = config.tensor_model_parallel_size
    multiple = ranks if config.sequence_parallel else 1
    shape: Keywords = {
        "heads": config.num_attention_heads // ranks,
        "kv_heads": max(config.num_query_groups // ranks, 1),
        "head_dim": config.kv_channels,
        "dtype": config.params_dtype,
    }
    if config.multi_latent_attention:
        shape |= {"kv_heads": shape["heads"], "value_dim": config.v_head_dim}
        shape["head_dim"] = config.qk_head_dim + config.qk_pos_emb_head_dim
    layers = config.num_layers + (config.mtp_num_layers or 0)
    windows = [_window_of(config, number) for number in range(1, layers + 1)]
    group = group or _core("parallel_state").get_data_parallel_group(with_context_parallel=True)
    width = config.moe_router_topk * config.moe_ffn_hidden_size if config.num_moe_experts else config.ffn_hidden_size
    flops = layer_flops(shape, config.hidden_size, (2 + config.gated_linear_unit) * width / ranks)
    model = ModelSpec(shape, windows, multiple, pipeline_stages=config.pipeline_model_parallel_size, token_flops=flops)
    return {"config": model, "group": group}


def model_inputs(data: Mapping[str, Any], plan: BatchPlan) -> dict[str, Any]:
    """The keywords of a GPTModel's call, from what the loader yields."""
    # With "thd" the layers would look positions up again. A power of two keeps down the rotary tables that are cached.
    length = 1 << plan.last_position.bit_length()
    params = _core("packed_seq_params").PackedSeqParams(qkv_format="sbhd", max_seqlen_q=length, max_seqlen_kv=length)
    params.dcp_plan = plan
    inputs = {name: data[name] for name in ("input_ids", "position_ids")}
    labels = {"labels": data["shift_labels"].clamp(min=0), "loss_mask": (data["shift_labels"] != IGNORED).float()}
    return inputs | labels | {"attention_mask": None, "packed_seq_params": params}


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
