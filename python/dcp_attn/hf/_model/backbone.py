"""A pass of the stock backbone over this rank's tokens: its arguments, its outputs and its figures."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..._attention.layers import ForestPlan
from ..._torch.autograd import next_node_number
from ..._torch.compiler import eager, eager_frame
from ...layout.documents import WholeDocuments, whole_documents
from .. import _families
from .._layers import hooks
from .._layers.running import Pass
from .._patches import transformers
from .._patches.methods import Function
from .._patches.transformers import Arguments
from .state import State

# What says where documents are, which the plan now does; and what is meant for the head or the loss.
_SPENT = frozenset(
    (
        *("attention_mask", "cu_seq_lens_q", "cu_seq_lens_k", "max_length_q", "max_length_k", "seq_idx"),
        *("labels", "shift_labels", "num_items_in_batch", "loss_weight", "logits_to_keep", "use_cache"),
        *("cache_position", "ignore_index"),
    )
)
_PLAIN = {"use_cache": False, "return_dict": True}


def for_backbone(arguments: Arguments) -> Arguments:
    return {name: value for name, value in arguments.items() if name not in _SPENT and value is not None}


def why_whole(state: State) -> str | None:
    """Why the stock attention must run in this call, on whole documents."""
    assert state.survey is not None
    if state.backbone.training and getattr(state.backbone, "layerdrop", False):
        raise ValueError("with layerdrop, each rank would skip other layers: set it to 0 in the config")
    description = state.description
    if description.whole_documents or description.foreign:
        return description.whole_documents or description.foreign
    return "it has attention dropout" if state.survey.has_attention_dropout(description.attentions) else None


def _refuse_change(name: str) -> None:
    raise ValueError(
        f"{name} changed what it was given, which it did not do in DCP's probe. If it acts on each token alone, pass "
        "trust_probe=True"
    )


def _refuse_second_order(_: Tensor) -> None:
    if torch.is_grad_enabled():
        raise ValueError("DCP has no gradients of gradients: do not pass create_graph=True to backward or to grad")


@eager_frame
def run_split(running: Pass, stock: Function, arguments: Arguments) -> tuple[Any, bool]:
    """It is all that torch.compile should see of a call. Also says whether the model looks for documents itself."""
    with running.running(), transformers.without_search_for_documents() as searches:
        return stock(**arguments, **_PLAIN), bool(searches)


def _joined(name: str, values: list[Any], documents: WholeDocuments, back: Callable[[list[Tensor]], Tensor]) -> Any:
    """One output of the backbone, from its value for each batch of documents."""
    if isinstance(values[0], tuple | list):
        return tuple(_joined(name, list(each), documents, back) for each in zip(*values, strict=True))
    if values[0] is None or name == "pooler_output":  # that is made anew from the last hidden state
        return values[0]
    pairs = list(zip(values, documents.shapes, strict=True))
    if all(isinstance(x, Tensor) and x.dim() == 2 and len(x) == rows * tokens for x, (rows, tokens) in pairs):
        return back([x.unflatten(0, shape) for x, shape in pairs])[0]
    if name != "attentions" and all(isinstance(x, Tensor) and x.shape[:2] == shape for x, shape in pairs):
        return back(values)
    raise ValueError(f"DCP cannot return the model's output {name}, which is not one value for each token")


def for_stock(backbone: Any, arguments: Arguments) -> Arguments:
    """Old models take no position_ids, and some take no mask."""
    spare = {"position_ids", "attention_mask"}.difference(transformers.parameters_of(type(backbone)))
    return {name: x for name, x in arguments.items() if name not in spare} | _PLAIN


def documents_of(state: State, plan: ForestPlan) -> WholeDocuments:
    """A model that has the attention interface and cannot be split has a sparse mask. Padding would change which of
    several keys with equal scores it selects, and only in rows longer than the probe's."""
    return whole_documents(plan, pads=not (state.backbone.is_backend_compatible() and not state.description.attentions))


@eager
def run_whole(state: State, running: Pass, stock: Function, arguments: Arguments) -> Any:
    """The stock attention runs on whole documents, which the ranks share out. Outputs are in the plan's layout."""
    if running.plan.own_masks is not None or running.has_blocks:
        raise ValueError(
            f"{type(state.model).__name__} runs its own attention here, so it cannot take a mask_fn, or two-way blocks"
        )
    documents, rows = documents_of(state, running.plan), len(running.columns)
    tensors = {name: x for name, x in arguments.items() if isinstance(x, Tensor)}
    for name in (name for name, x in tensors.items() if x.shape[:2] != (1, rows)):
        raise ValueError(f"DCP cannot move {name} with the tokens: it is not one value for each of them")
    batches = {name: documents.gather(running.in_order(tensors[name])[0]) for name in sorted(tensors)}
    outputs = []
    for index, mask in enumerate(documents.masks):
        own = {name: each[index] for name, each in batches.items()}
        outputs.append(
            stock(**for_stock(state.backbone, arguments | own | {"attention_mask": mask.on(running.columns.device)}))
        )

    def back(values: list[Tensor]) -> Tensor:
        return running.as_given(documents.scatter(values, rows)[None])

    output = outputs[0]
    for name in list(output):
        output[name] = _joined(name, [each[name] for each in outputs], documents, back)
    return output


@eager_frame
def run_pass(state: State, running: Pass, stock: Function, arguments: Arguments, is_whole: bool) -> Any:
    assert state.survey is not None
    first, is_trusted = next_node_number(), state.settings.trust_probe or state.description.foreign
    try:
        with hooks.watching(state.survey.hooks, (lambda _: None) if is_trusted else _refuse_change):
            if is_whole:
                output = run_whole(state, running, stock, arguments)
            else:
                output = run_split(running, stock, arguments)[0]
    except BaseException as error:
        if not isinstance(error, ValueError):  # all ranks refuse alike, and none waits for this one
            running.plan.group.abort(f"rank {running.plan.group.rank} failed in the model's layers: {error!r}")
        raise
    _keep(running, first, output[0], is_whole)
    return output


@eager
def _keep(running: Pass, first_node: int, output: Tensor, is_whole: bool) -> None:
    if output.requires_grad:
        output.register_hook(_refuse_second_order)
    if not is_whole:
        running.keep_for_backward(first_node, output)


class Outputs:
    """A backbone's output for one row of `tokens`, taken apart into `tensors` of [tokens, ...]. The first is the last
    hidden state."""

    def __init__(self, output: Any, tokens: int) -> None:
        self.tensors: list[Tensor] = []
        self._kind, self._has_pooler = type(output), output.get("pooler_output") is not None
        self._numbers: dict[int, int] = {}
        self._items = {name: self._place(name, x, tokens) for name, x in output.items() if name != "pooler_output"}

    def _place(self, name: str, x: Any, tokens: int) -> Any:
        if isinstance(x, tuple | list):
            return tuple(self._place(name, item, tokens) for item in x)
        if x is None:
            return None
        if isinstance(x, Tensor) and x.dim() > 2 and x.shape[:2] == (1, tokens):
            form, rows = "rows", x[0]
        elif isinstance(x, Tensor) and x.dim() == 2 and len(x) == tokens:
            form, rows = "flat", x
        elif isinstance(x, Tensor) and x.dim() == 4 and x.shape[1:3] == (1, tokens):  # several, as in Gemma 3n
            form, rows = "stacked", x[:, 0].transpose(0, 1)
        else:
            raise ValueError(f"DCP cannot return the model's output {name}, which is not one value for each token")
        if self._numbers.setdefault(id(x), len(self.tensors)) == len(self.tensors):
            self.tensors.append(rows)
        return [self._numbers[id(x)], form]

    def rebuilt(self, backbone: Any, tensors: Sequence[Tensor]) -> Any:
        """From one of [rows, tokens, ...] for each of `tensors`."""
        items = {name: _item_at(place, tensors) for name, place in self._items.items()}
        pooled = {"pooler_output": _families.pooler_output(backbone, tensors[0])} if self._has_pooler else {}
        return self._kind(**items, **pooled)


def _item_at(place: Any, tensors: Sequence[Tensor]) -> Any:
    if not isinstance(place, list):
        return place and tuple(_item_at(each, tensors) for each in place)
    x = tensors[place[0]]
    return x if place[1] == "rows" else x.flatten(0, 1) if place[1] == "flat" else x.movedim(2, 0)


@eager
def outputs_of(output: Any, tokens: int) -> Outputs:
    return Outputs(output, tokens)


def stats_of(state: State, plans: Sequence[ForestPlan], is_whole: bool) -> dict[str, float]:
    """Of the passes that a call has run."""
    infos = [layer.info for plan in plans for layer in plan.layers]
    stats = {
        "passes": len(plans),
        "tokens_computed": sum(sum(plan.lengths) for plan in plans),
        "token_imbalance": max((info.token_imbalance for info in infos), default=1.0),
        "compute_imbalance": max((info.compute_imbalance for info in infos), default=1.0),
        "bytes": sum(sum(info.bytes) for info in infos),
    }
    if is_whole and plans:
        wholes = [documents_of(state, plan).stats for plan in plans]
        stats |= wholes[0] | {"bytes": 0, "tokens_computed": sum(each["tokens_computed"] for each in wholes)}
    return stats
