"""The wrappers round a model's parts, which decide the path of each call.

The model is a head on a backbone, its stack of text layers. Between them, a vision-language model has a part that
merges images into the text's embeddings.
"""

import functools
import inspect
from dataclasses import replace
from typing import Any

import torch
from torch.nn import Module

from .._batch import model as _config
from .._torch.compiler import eager, eager_frame
from . import _adapters, _cache, _families, _head, _loss, _planned, _pooled, _probe, _trl
from ._attention import attend
from ._masks import make_mask
from ._state import NAME, Arguments, Call, Forward, State, running_call, state_of


def _refusal(model: Module, reason: object) -> ValueError:
    return ValueError(f"DCP cannot run {type(model).__name__}: {reason}")


def _parts_of(wrapped: Module) -> list[Any]:
    """The transformers models that hold the text's embedding: the whole first, and the backbone last."""
    from transformers import PreTrainedModel

    models = [each for each in wrapped.modules() if isinstance(each, PreTrainedModel)]
    if not models:
        raise _refusal(wrapped, "it is not a transformers model, and holds none; use dcp_attn.attention in it instead")
    if getattr(models[0].config, "is_encoder_decoder", False):
        raise _refusal(models[0], "it has an encoder and a decoder, and DCP has no cross-attention")
    try:
        embedding = models[0].get_input_embeddings()
    except NotImplementedError:
        embedding = None
    parts = [each for each in models if any(part is embedding for part in each.modules())]
    if not parts or parts[-1].get_output_embeddings() is not None:
        raise _refusal(models[0], "it has no stack of text layers apart from its head")
    return parts


def _labels_of(model: Module) -> _config.Labels:
    names = " ".join(kind.__name__ for kind in type(model).__mro__)
    if "ForSequenceClassification" in names:
        return "sample"
    return "own" if "ForMaskedLM" in names or "ForTokenClassification" in names else "next"


def install(wrapped: Module) -> State:
    from transformers import AttentionInterface, AttentionMaskInterface

    AttentionInterface.register(NAME, attend)
    AttentionMaskInterface.register(NAME, eager(make_mask))
    if state := state_of(wrapped):
        _remember(state)  # a copy has a config of its own
        return state
    model, *between, backbone = parts if len(parts := _parts_of(wrapped)) > 1 else parts * 2
    _adapters.refuse_the_unservable(model)
    state = model._dcp = State(model, backbone, _labels_of(model))
    stock = backbone.forward
    _patch_families(state)
    state.wrap(backbone, _backbone)
    for part in between:
        state.wrap(part, _between)
    if model is not backbone:
        state.wrap(model, _whole)
    if hasattr(model, "generate"):
        state.wrap(model, _as_stock, "generate")
    try:
        if _has_weights(model):
            _prove(state, stock, may_wait=True)
    except BaseException:
        state.remove()
        raise
    _remember(state)
    return state


def _remember(state: State) -> None:
    state.probed = _config.Probed(state.model.config, state.proof.layers if state.proof else (), state.labels)


def _has_weights(model: Module) -> bool:
    """Sharded ones can only be gathered inside a call that all ranks make."""
    is_sharded = any(
        hasattr(p, name) for p in model.parameters() for name in ("full_tensor", "ds_id", "_fsdp_flattened")
    )
    has_fsdp = any("FSDP" in kind or "FullySharded" in kind for kind in _probe.kinds_of(model))
    return not (is_sharded or has_fsdp or any(p.is_meta for p in model.parameters()))


def _patch_families(state: State) -> None:
    for module in state.backbone.modules():
        if not any(module in mixer.modules() for mixer in state.mixers) and (patch := _families.patch_for(module)):
            state.wrap(module, functools.partial(_inner, patch))
            state.mixers += [module] * patch.mixes_tokens


def _prove(state: State, stock: Forward, may_wait: bool = False) -> None:
    try:
        state.proof, attentions = _probe.prove(state, stock)
    except ValueError as error:
        if may_wait and isinstance(error, _probe.NotRunnable):
            return  # its kernels may need a GPU, or its weights be loaded later
        raise _refusal(state.model, error) from error
    for module in attentions:
        if not state.wraps(module):
            state.wrap(module, functools.partial(_inner, None))


@functools.cache
def _positional(kind: Any) -> list[str]:
    return list(inspect.signature(kind.forward).parameters)[1:]


@eager
def _by_name(module: Module, args: tuple[Any, ...], kwargs: Arguments) -> Arguments:
    return dict(zip(_positional(type(module)), args, strict=False)) | kwargs  # type: ignore[arg-type]


@eager
def _pop_wants_tuple(module: Any, arguments: Arguments) -> bool:
    given = arguments.pop("return_dict", None)
    return not (module.config.return_dict if given is None else given)


@eager
def _stays_here(state: State, arguments: Arguments, is_outermost: bool = False) -> bool:
    """A call that asks for a cache stays too, unless it is part of one that is shared."""
    has_cache = _cache.is_given(arguments)
    if has_cache and not state.is_stock and (arguments.get("dcp_plan") or state.request.plan):
        raise ValueError("a call with dcp_plan cannot have a cache: pass the loader's inputs as they are")
    wants_cache = is_outermost and arguments.get("use_cache") and not torch.is_grad_enabled()
    is_decoding = wants_cache and "dcp_plan" not in arguments and arguments.get("labels") is None
    return state.is_stock or has_cache or bool(is_decoding)


@eager_frame
def _as_stock(state: State, module: Module, stock: Forward, /, *args: Any, **kwargs: Any) -> Any:
    with state.setting(is_stock=True):
        return stock(*args, **kwargs)


@eager
def _call_of(state: State) -> tuple[Call | None, bool]:
    """Also whether it is being recomputed."""
    call = running_call()
    return None if state.is_stock else call or state.recomputed_call(), call is None


@eager_frame
def _inner(
    patch: _families.Patch | None, state: State, module: Module, stock: Forward, /, *args: Any, **kwargs: Any
) -> Any:
    """Round attention and a family's modules, which need their call again when they are recomputed."""
    call, is_recomputed = _call_of(state)
    if call is None or (patch is None and not is_recomputed):
        return stock(*args, **kwargs)
    with state.running(call):
        return stock(*args, **kwargs) if patch is None else _families.apply(patch, call, module, stock, args, kwargs)


@eager
def _check(state: State, stock: Forward) -> None:
    if not state.is_checked and (state.proof is None or state.proof.kinds != _probe.kinds_of(state.backbone)):
        _prove(state, stock)
        _remember(state)
    state.is_checked = True
    _trl.take_over(state)


@eager_frame
def _backbone(state: State, module: Module, stock: Forward, /, *args: Any, **kwargs: Any) -> Any:
    arguments = _by_name(module, args, kwargs)
    if _stays_here(state, arguments, module is state.model):
        return stock(*args, **kwargs)
    _check(state, stock)
    request, plan = state.request, arguments.pop("dcp_plan", None) or state.request.plan
    as_tuple = _pop_wants_tuple(module, arguments)
    if request.run:
        output = request.run(stock, arguments)
    elif plan is not None or state.pooling is None:
        output = _planned.run_backbone(state, stock, arguments, plan)
    else:
        output = _pooled.run_backbone(state, stock, arguments)
        if module is state.model:
            output = _cache.with_no_cache(module.config, arguments.get("use_cache"), output)
    if request.finish:
        output.last_hidden_state = request.finish(output.last_hidden_state)
    return output.to_tuple() if as_tuple else output


@eager_frame
def _between(state: State, module: Module, stock: Forward, /, *args: Any, **kwargs: Any) -> Any:
    """Masks that are made here must be DCP's too."""
    arguments = _by_name(module, args, kwargs)
    if _stays_here(state, arguments):
        return _as_stock(state, module, stock, *args, **kwargs)
    plan = kwargs.pop("dcp_plan", None) or state.request.plan
    request = replace(state.request, plan=plan, input_ids=arguments.get("input_ids"))
    with state.setting(request=request), state.attention(NAME):
        return stock(*args, **kwargs)


@eager_frame
def _whole(state: State, model: Module, stock: Forward, /, *args: Any, **kwargs: Any) -> Any:
    arguments = _by_name(model, args, kwargs)
    if _stays_here(state, arguments, is_outermost=True):
        return _as_stock(state, model, stock, *args, **kwargs)
    head = _head.head_of(state, stock)
    as_tuple = _pop_wants_tuple(model, arguments)
    inner = functools.partial(_between, state, model, stock, return_dict=True)
    if arguments.get("dcp_plan") is not None or state.pooling is None:
        output = _planned.run_model(state, head, inner, arguments)
    else:
        output = _loss.run_model(state, head, inner, arguments)
        output = _cache.with_no_cache(model.config, arguments.get("use_cache"), output)
    return output.to_tuple() if as_tuple else output
