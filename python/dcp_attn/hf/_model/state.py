"""What DCP keeps beside a model."""

import warnings
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Literal

import torch
from torch.nn import Module

from ..._attention.layers import Layer
from ..._attention.options import Options
from ..._batch.model import Labels, ModelSpec, Probed
from .._patches.methods import Function
from .._patches.transformers import Arguments
from .survey import Survey, modules_of, signature_of

#: Which outputs are read, beside those of real tokens: all, no others, those that have a label of the next token or
#: of their own, or those of the first or last token of each row.
Reader = Literal["all", "real", "next", "own", "first", "last"]


@dataclass(frozen=True)
class Settings:
    """The arguments of `parallelize`. `enable` has no `options`, since its calls bring their plans."""

    options: Options | None = None
    share_prefixes: bool = True
    max_tokens: int | None = None
    drop_padding: bool | None = None
    trust_probe: bool = False

    def __post_init__(self) -> None:
        if self.max_tokens is not None and (type(self.max_tokens) is not int or self.max_tokens < 1):
            raise ValueError(f"max_tokens must be a whole number above 0, or None, and is {self.max_tokens!r}")
        for name in ("share_prefixes", "drop_padding", "trust_probe"):
            if not isinstance(value := getattr(self, name), bool) and (name, value) != ("drop_padding", None):
                raise TypeError(f"{name} must be True or False, not {value!r}")

    def __deepcopy__(self, memo: object) -> "Settings":
        return self  # a process group cannot be copied


@dataclass(frozen=True)
class Description:
    """What the probe found. `docs/models.md` explains each case."""

    layers: tuple[Layer, ...]
    attentions: tuple[str, ...] = ()  # the names of the modules that call attention
    whole_documents: str | None = None  # why DCP cannot split its documents
    foreign: str | None = None  # code in it that DCP does not know
    mixers: Literal["none", "split", "whole"] = "none"  # the layers that mix tokens outside attention
    separates_at_jumps: bool = False  # whether attention takes a jump in the positions for a new document
    counts_columns: bool = False  # whether a layer reads a token's place in its row
    takes_padding: bool = True  # whether DCP gives the stock result where a document has padding in it
    masks_padding: bool = False  # whether padding on the left has no effect but on the positions
    has_own_blind_outputs: bool = False  # whether it has no SDPA, and padding that sees no key gets another output
    is_relative: bool = False  # whether only the differences between positions count

    @property
    def is_causal(self) -> bool:
        return not any(layer.mask.ahead for layer in self.layers)

    @property
    def ignores_left_padding(self) -> bool:
        return self.masks_padding and self.is_relative


@dataclass
class Request:
    """What the model's outer parts tell its backbone, and what they learn from it."""

    reader: Reader | None = None  # None if the model does not know
    outer: Arguments = field(default_factory=dict)  # the whole model's arguments
    #: Where the head runs. "large": on an even share of the labelled tokens if the batch is large. "always": the same
    #: for any batch, and the backbone returns just those tokens, as one row.
    spread: Literal["never", "large", "always"] = "never"
    implementation: str | None = None  # of attention, while the configs name DCP's
    run: Callable[[Function, Arguments], Any] | None = None  # stands in for the backbone's usual path
    on_targets: Callable[[Any], None] | None = None  # is given an Answer, if the head is to run on them


class State:
    def __init__(self, model: Any, backbone: Any, labels: Labels, settings: Settings) -> None:
        self.model, self.backbone, self.labels, self.settings = model, backbone, labels, settings
        self.descriptions: dict[Any, Description] = {}
        self.description = Description(())
        self.probed: Probed | None = None  # for the loader, which is given only the config
        self.heads: dict[Any, Any] = {}
        self.head: Any = None  # that of the last call in training
        self.knows_balance = False  # whether the balance loss was seen to have the usual form
        self.is_stock = False  # while true, every wrapper steps aside
        self.request = Request()
        self.stats: dict[str, float] = {}  # of the last call
        self.totals: Counter[str] = Counter()  # of all calls
        self._notices: set[str] = set()
        self.forget()

    def forget(self) -> None:
        """What holds only for this very object in this process."""
        self.survey: Survey | None = None
        self.agreed: Any = None  # the model's kind and modules when the ranks last compared all their weights
        self.versions: dict[int, int] = {}  # of the weights, at the last call
        self.edits = 0
        self.group: Any = None  # with the options for it, once they are known
        self.ahead: Any = None  # the calls to come, while a step is planned
        self.scheduler: Any = None  # if whole steps are planned

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | dict.fromkeys(("survey", "agreed", "group", "ahead", "scheduler")) | {"request": Request()}

    @property
    def spec(self) -> ModelSpec | None:
        return self.probed.model if self.probed is not None else None

    def surveyed(self) -> Survey:
        if self.survey is None or self.survey.signature != signature_of(modules_of(self.backbone)):
            self.survey = Survey(self.backbone)
        return self.survey

    def kind_on(self, survey: Survey, device: torch.device) -> Any:
        """Other devices and types have other kernels, so the probe is repeated for each."""
        weight = getattr(self.backbone.get_input_embeddings(), "weight", None)
        return survey.kind, device.type, weight is not None and (weight.dtype, survey.is_sharded or weight.shape)

    def tell_once(self, text: str) -> None:
        if text not in self._notices:
            self._notices.add(text)
            warnings.warn(text, stacklevel=2)

    def tell_of_whole_documents(self, reason: str | None) -> None:
        if reason:
            self.tell_once(
                f"DCP cannot split the documents of {type(self.model).__name__}: {reason}. Each will run whole on one "
                "rank, with the model's own attention, and shares no prefix"
            )

    def note_stats(self, **stats: float) -> None:
        self.stats = {"passes": 1} | stats
        self.totals.update(self.stats, calls=1)

    def refusal(self, reason: object) -> ValueError:
        return ValueError(f"DCP cannot run {type(self.model).__name__}: {reason}")


def state_of(model: object) -> State | None:
    """Also through wrappers, such as PEFT's and DDP."""
    modules = model.modules() if isinstance(model, Module) else ()
    return next((vars(each)["_dcp"] for each in modules if "_dcp" in vars(each)), None)


def required_state(model: object) -> State:
    state = state_of(model)
    if state is None:
        raise ValueError("this model does not use DCP: call dcp_attn.hf.parallelize(model) first")
    return state


def parts_of(wrapped: object) -> list[Any]:
    """The transformers models that hold the text's embedding: the whole first, and the backbone last."""
    from transformers import PreTrainedModel

    modules = wrapped.modules() if isinstance(wrapped, Module) else ()
    models = [each for each in modules if isinstance(each, PreTrainedModel)]
    refusal = f"DCP cannot run {type(models[0] if models else wrapped).__name__}"
    if wrapped is None:
        raise ValueError("DCP was given None and not a model. Under LoRA a trainer has no ref_model: pass the trainer")
    if not models:
        raise ValueError(f"{refusal}: it is not a transformers model, and holds none; use dcp_attn.attention in it")
    if getattr(models[0].config, "is_encoder_decoder", False):
        raise ValueError(f"{refusal}: it has an encoder and a decoder, and DCP has no cross-attention")
    try:
        embedding = models[0].get_input_embeddings()
    except NotImplementedError:
        embedding = None
    parts = [each for each in models if any(part is embedding for part in each.modules())]
    if not parts or parts[-1].get_output_embeddings() is not None:
        raise ValueError(f"{refusal}: it has no stack of text layers apart from its head")
    return parts


def state_for(wrapped: object, settings: Settings) -> State:
    parts = parts_of(wrapped)
    names = " ".join(kind.__name__ for kind in type(parts[0]).__mro__)
    is_own = "ForMaskedLM" in names or "ForTokenClassification" in names
    labels: Labels = "sample" if "ForSequenceClassification" in names else "own" if is_own else "next"
    return State(parts[0], parts[-1], labels, settings)
