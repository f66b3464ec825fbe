"""A call of the model, from top to bottom.

A model is a head on a backbone, its stack of text layers. A vision-language model has a part between them, which merges
images into the text's embeddings. DCP wraps the forward of all three.

1. `whole_model` finds out what the head reads, and whether DCP can run it in chunks. It puts that into a Request.
2. `between` has the masks that such a part makes be DCP's too.
3. `backbone` runs the layers on this rank's share of all ranks' tokens. Under `parallelize` that is `_pool/call.py`,
   which also returns each rank's rows. With the loader's plan it is `_planned/backbone.py`.
4. The head then runs as it is, or as `_loss/spread.py` says.
"""

import contextlib
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn import Module

from .._torch.compiler import eager, eager_frame
from ._loss import spread
from ._loss.head import Head, head_of
from ._model import description
from ._model.state import Reader, Request, Settings, State, parts_of, state_for, state_of
from ._patches import transformers, trl
from ._patches.methods import Function, Wrapper, links, replaced, unwrap, wrap
from ._patches.transformers import Arguments
from ._planned import backbone as planned_backbone
from ._planned import model as planned_model
from ._pool import call as pooled


def install(wrapped: object, settings: Settings) -> State:
    """A model whose weights are there is probed at once, and any other at its first call."""
    if state := state_of(wrapped):
        is_same = state.settings.trust_probe == settings.trust_probe
        state.settings, state.descriptions = settings, state.descriptions if is_same else {}
        state.forget()
        return state
    state = state_for(wrapped, settings)
    model, stock = state.model, state.backbone.forward
    model._dcp = state
    wrap(state.backbone, "forward", backbone, state, state.backbone)
    for part in parts_of(wrapped)[1:-1]:
        wrap(part, "forward", between, state, part)
    if model is not state.backbone:
        wrap(model, "forward", whole_model, state, model)
        for name in ("train", "to"):
            wrap(model, name, _staying_outermost, state)
    if hasattr(model, "generate"):
        wrap(model, "generate", _as_stock, state)
    weights = list(model.parameters())
    try:
        if not state.surveyed().is_sharded and not any(x.is_meta or hasattr(x, "device_mesh") for x in weights):
            with contextlib.suppress(description.NotRunnable):  # its kernels may need a GPU
                if transformers.mesh_of(model) is None:
                    description.update(state, stock, next(state.backbone.get_input_embeddings().parameters()).device)
    except BaseException:
        remove(state)
        raise
    state.tell_of_whole_documents(state.description.whole_documents)
    return state


def remove(state: State) -> None:
    """A wrapper that others have since wrapped stays, and steps aside."""
    for module in state.model.modules():
        unwrap(module)
    state.is_stock, state.probed = True, None
    del state.model._dcp


@eager
def stay_outermost(state: State) -> None:
    """TRL puts its head round the model's forward when a trainer is made, and Liger replaces that forward."""
    forward = state.model.forward
    is_gone = not any(isinstance(link, Wrapper) for link in links(forward))
    if state.model is not state.backbone and not state.is_stock and (is_gone or trl.head_in(forward)):
        wrap(state.model, "forward", whole_model, state, state.model)


def _staying_outermost(state: State, stock: Function, /, *args: Any, **kwargs: Any) -> Any:
    """Round the methods that a trainer calls before the model's first call."""
    stay_outermost(state)
    return stock(*args, **kwargs)


@eager_frame
def _as_stock(state: State, stock: Function, /, *args: Any, **kwargs: Any) -> Any:
    with replaced(state, is_stock=True):
        return stock(*args, **kwargs)


@eager
def _by_name(module: Module, args: tuple[Any, ...], kwargs: Arguments) -> Arguments:
    return dict(zip(transformers.parameters_of(type(module)), args, strict=False)) | kwargs


@eager
def _wants_tuple(module: Any, arguments: Arguments) -> bool:
    given = arguments.pop("return_dict", None)
    return not (module.config.return_dict if given is None else given)


@eager
def _is_decoding(state: State, arguments: Arguments, is_outermost: bool) -> bool:
    """Such a call stays on its rank. One that only asks for a cache does too, unless it is part of a shared one."""
    has_cache = transformers.has_cache(arguments)
    if has_cache and not state.is_stock and (arguments.get("dcp_plan") or state.request.run):
        raise ValueError("a call with dcp_plan cannot have a cache: pass the loader's inputs as they are")
    wants_cache = is_outermost and arguments.get("use_cache") and not torch.is_grad_enabled()
    is_training = any(arguments.get(name) is not None for name in ("dcp_plan", "labels", "dcp_log_probs"))
    return state.is_stock or has_cache or bool(wants_cache and not is_training)


@eager_frame
def _run(state: State, stock: Function, args: tuple[Any, ...], request: Request, arguments: Arguments) -> Any:
    """The stock forward of a part above the backbone."""
    request.implementation = state.request.implementation
    is_composite = state.model.config is not state.backbone.config and not state.description.whole_documents
    with replaced(state, request=request):
        if not is_composite or request.implementation:
            return stock(*args, **arguments)
        description.register()
        request.implementation = transformers.implementation_of(state.backbone.config) or "eager"
        with transformers.implementation([state.backbone.config], transformers.NAME):
            return stock(*args, **arguments)


def _reader(head: Head, arguments: Arguments) -> Reader | None:
    if head.pooling in ("first", "last"):
        return head.pooling
    return head.loss if arguments.get("labels") is not None and "ignore_index" not in arguments else None


@eager
def _device_of(state: State, arguments: Arguments) -> torch.device:
    """That of the weights may be the CPU, where FSDP keeps them between calls."""
    return next((x.device for x in arguments.values() if isinstance(x, Tensor) and x.dim()), state.model.device)


@eager_frame
def _under_trls_head(state: State, stock: Function, arguments: Arguments) -> Any:
    request, run = Request("next", arguments), partial(_run, state, stock, ())
    if trl.head_in(stock) == "chunked":
        state.tell_once(
            "With this version of TRL each rank runs the head on its own rows, so a rank with more labels takes "
            "longer. With the fused head of TRL 1.20, DCP evens that out"
        )
    elif all(arguments.get(name) is None for name in trl.NOT_SPREAD) and spread.can_skip_rows(state):
        return spread.with_fused_head(state, run, request, arguments)
    return run(request, arguments)


@eager_frame
def whole_model(state: State, model: Module, stock: Function, /, *args: Any, **kwargs: Any) -> Any:
    args = args[1:] if args and args[0] is model else args  # Accelerate binds it again when it unwraps the model
    arguments = _by_name(model, args, kwargs)
    if _is_decoding(state, arguments, is_outermost=True):
        return _as_stock(state, stock, *args, **kwargs)
    is_planned = "dcp_plan" in arguments or state.settings.options is None
    labels, trls = arguments.get("labels"), trl.head_in(stock)
    is_trls = trls == "chunked" or (trls and arguments.get("fused_lm_head"))
    if is_trls and not is_planned and labels is not None and "dcp_log_probs" not in arguments:
        return _under_trls_head(state, stock, arguments)
    if state.request.run or any(isinstance(link, Wrapper) for link in links(stock)):
        return stock(*args, **kwargs)  # it is wrapped twice
    if is_planned:
        plan = planned_backbone.checked(state, arguments.pop("dcp_plan", None))
    head = head_of(state, stock, _device_of(state, arguments), tries_any=is_planned)
    query, keeps_all = (
        arguments.pop("dcp_log_probs", None),
        type(kept := arguments.get("logits_to_keep", 0)) is int and not kept,
    )
    if labels is not None and not labels.numel() and "attention_mask" in arguments:
        arguments["attention_mask"] = None  # a balance loss may divide by its size
    request = Request(_reader(head, arguments), arguments)
    in_chunks = head.in_chunks and request.reader == "next" and keeps_all
    if not (is_planned or query or in_chunks or (request.reader and labels is not None and not labels.numel())):
        return _run(state, stock, args, request, kwargs)
    as_tuple, run = _wants_tuple(model, arguments), partial(_run, state, partial(stock, return_dict=True), ())
    if is_planned:
        output = planned_model.run_model(state, head, run, arguments, plan)
    elif query:
        output = spread.with_log_probs(state, head, run, request, arguments, query)
    else:
        output = (
            spread.with_loss_in_chunks(state, head, run, request, arguments) if in_chunks else run(request, arguments)
        )
        for name in ("loss", "aux_loss") if labels is not None and not labels.numel() else ():
            if isinstance(output.get(name), Tensor):  # an empty batch has the loss 0, and not 0 / 0
                output[name] = output[name].nan_to_num()
    return output.to_tuple() if as_tuple and not query else output


@eager_frame
def between(state: State, module: Module, stock: Function, /, *args: Any, **kwargs: Any) -> Any:
    arguments, request = _by_name(module, args, kwargs), state.request
    if _is_decoding(state, arguments, is_outermost=False):
        return _as_stock(state, stock, *args, **kwargs)
    plan = kwargs.pop("dcp_plan", None)
    run = (
        request.run
        if plan is None
        else partial(planned_backbone.run_backbone, state, planned_backbone.checked(state, plan))
    )
    outer = {name: x for name, x in (request.outer | arguments).items() if x is not None} | request.outer
    return _run(
        state, stock, args, Request(request.reader, outer, request.spread, None, run, request.on_targets), kwargs
    )


@eager_frame
def backbone(state: State, module: Any, stock: Function, /, *args: Any, **kwargs: Any) -> Any:
    arguments, request = _by_name(module, args, kwargs), state.request
    with transformers.implementation([module.config] if request.implementation else [], request.implementation):
        if _is_decoding(state, arguments, is_outermost=module is state.model):
            return stock(*args, **kwargs)
        stay_outermost(state)
        as_tuple, plan = _wants_tuple(module, arguments), arguments.pop("dcp_plan", None)
        if request.run:
            output = request.run(stock, arguments)
        elif plan is not None or state.settings.options is None:
            output = planned_backbone.run_backbone(state, planned_backbone.checked(state, plan), stock, arguments)
        else:
            output = pooled.run_backbone(state, stock, arguments)
            if transformers.wants_cache(module.config, arguments.get("use_cache")):
                output = transformers.with_no_cache(output)
    return output.to_tuple() if as_tuple else output
