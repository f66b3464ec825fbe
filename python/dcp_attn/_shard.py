"""From a batch of samples to one rank's inputs and plan."""

import inspect
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from typing import Any, cast

import torch
import torch.distributed as dist
from typing_extensions import Unpack

from . import _config, masks
from ._group import group_of
from ._plan import Plan
from ._planner import Options, plan
from ._samples import IGNORED, Document, intersect, own_slices, read_sample

MaskFunction = Callable[..., masks.MaskLike]


class BatchPlan(Plan):
    """The plan of a batch of samples. With a config it holds a plan for each kind of layer, and is itself the first's.

    `samples` are the batch's, with all their fields, and `sample_ids` indexes them. `num_targets` counts the labels of
    the whole optimiser step.
    """

    def __init__(self, layers: list[Plan], documents: list[Document], num_targets: int) -> None:
        vars(self).update(vars(layers[0]))
        self.layers, self.num_targets = layers, num_targets
        self.samples = [document.sample for document in documents]
        positions = _joined(document.positions() for document in documents)
        self.position_ids = self.dispatch(positions)
        self._last_position = int(positions.max()) if len(positions) else 0
        self._completion_count, numbers = 0, []
        for document in documents:
            numbers.append(document.completions(self._completion_count))
            self._completion_count += max(len(document.segments) - 1, 1)
        self._completions = self.dispatch(_joined(numbers))

    def sum_per_completion(self, x: torch.Tensor) -> torch.Tensor:
        """Sums this rank's per-token values, [tokens] or [1, tokens], by completion and over all ranks.

        Every rank gets the sums, in the order of the samples and their completions. Backward sums the ranks'
        gradients.
        """
        if x.numel() != self.num_tokens and (self.num_tokens, x.numel()) != (0, 1):
            raise ValueError(f"expected a value for each of this rank's {self.num_tokens} tokens, not {list(x.shape)}")
        values = x.flatten()[: self.num_tokens].to(torch.promote_types(x.dtype, torch.float32))
        sums = values.new_zeros(self._completion_count + 1).index_add(0, self._completions.to(x.device) + 1, values)[1:]
        return sums if self._group.size == 1 else cast(torch.Tensor, _Sum.apply(sums, self._group.process_group))


class _Sum(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: torch.Tensor, group: dist.ProcessGroup) -> torch.Tensor:
        ctx.group, total = group, x.clone(memory_format=torch.contiguous_format)
        dist.all_reduce(total, group=group)
        return total

    @staticmethod
    def backward(ctx: Any, gradient: torch.Tensor) -> tuple[torch.Tensor, None]:
        return _Sum.forward(ctx, gradient, ctx.group), None


def _joined(parts: Iterable[torch.Tensor]) -> torch.Tensor:
    return torch.cat([torch.zeros(0, dtype=torch.int64), *parts])


def _ask(mask_fn: MaskFunction, documents: list[Document]) -> masks.MaskLike:
    """A second argument without a default gets the samples."""
    arguments = [len(d) for d in documents], [d.sample for d in documents]
    try:
        inspect.signature(mask_fn).bind(arguments[0])
    except TypeError:
        return mask_fn(*arguments)
    return mask_fn(arguments[0])


def _masks_of(
    documents: list[Document], mask_fn: MaskFunction | None, windows: Iterable[int | None], of_model: bool
) -> dict[str, Any]:
    own = own_slices(documents, _ask(mask_fn, documents)) if mask_fn and documents else None
    by_window = {}
    for window in windows:
        each = [document.slices(window) for document in documents]
        if own:
            # Without a model's config, the caller's mask alone holds for a plain sample, causal or not.
            each = [
                intersect(a, b) if of_model or len(d.segments) > 1 else a
                for a, b, d in zip(own, each, documents, strict=True)
            ]
        by_window[str(window)] = each
    return by_window


def shard_documents(
    documents: list[Document],
    mask_fn: MaskFunction | None,
    model: _config.Model | None,
    num_targets: int,
    replicas: int,
    options: Options,
    planner: Callable[..., Any] = plan,
) -> tuple[dict[str, Any], BatchPlan]:
    windows = model.windows if model else [None]
    layers = {str(window): count for window, count in Counter(windows).items()}
    by_window = _masks_of(documents, mask_fn, dict.fromkeys(windows), model is not None)
    chosen: Options = {**model.shape, **options} if model else options
    plans = planner([len(d) for d in documents], by_window, layers=layers, **chosen)
    batch = BatchPlan([plans[str(window)] for window in windows], documents, num_targets)

    def local(values: torch.Tensor, filler: int) -> torch.Tensor:
        """A model cannot take zero tokens, so an idle rank gets some that count for nothing."""
        multiple = model.token_multiple if model else 0
        missing = multiple and (-len(values) % multiple if len(values) else multiple)
        return torch.nn.functional.pad(values, (0, missing), value=filler)[None]

    labels = local(batch.dispatch(_joined(d.labels for d in documents)), IGNORED)
    share = max(num_targets, 1) / (batch._group.size * replicas)
    data = {
        "input_ids": local(batch.dispatch(_joined(d.tokens for d in documents)), 0),
        "position_ids": local(batch.position_ids, 0),
        "shift_labels": labels,
        "loss_weight": torch.tensor(1 / share),
    }
    # transformers computes a loss only if there are `labels`, and then takes `shift_labels` in their place.
    for_model = {"labels": labels, "num_items_in_batch": torch.tensor(share), "use_cache": False}
    return data | for_model if model else data, batch


def moved(data: dict[str, Any], batch: BatchPlan, device: torch.device | str | None) -> dict[str, Any]:
    device = device or ("cuda" if batch._group.gpus else "cpu")
    return {name: x.to(device, non_blocking=True) if isinstance(x, torch.Tensor) else x for name, x in data.items()}


def read_numbered(index: int, sample: Any) -> Document:
    try:
        return read_sample(sample)
    except (ValueError, TypeError) as error:
        raise ValueError(f"sample {index}: {error}") from error


def shard_batch(
    samples: Iterable[Mapping[str, Any]],
    mask_fn: MaskFunction | None = None,
    *,
    config: Any = None,
    num_targets: int | None = None,
    replica_group: dist.ProcessGroup | None = None,
    device: torch.device | str | None = None,
    **options: Unpack[Options],
) -> tuple[dict[str, Any], BatchPlan]:
    """Plans one batch, and returns this rank's inputs with the plan. All ranks of the group give the same samples.

    A sample is {"input_ids": ..., "labels": ...}, with optional unshifted labels, or
    {"prompt_ids": ..., "completions": [...]}. The inputs are `input_ids`, `position_ids` and `shift_labels`, each
    [1, tokens], and `loss_weight`, by which to multiply the summed loss. With the `config` of a transformers model
    they are ready for model(**inputs, dcp_plan=plan).

    mask_fn(lengths) or mask_fn(lengths, samples) gives the masks. `num_targets` is what the loss is divided by: by
    default this batch's labels, summed over `replica_group` if there is one. The inputs are on `device`: by default
    the current GPU if the group has NCCL, and else the CPU. The other options are those of `plan`.
    """
    documents = [read_numbered(index, sample) for index, sample in enumerate(samples)]
    if num_targets is None:
        count = torch.tensor(sum(document.targets for document in documents))
        if replica_group:
            count = count.to(group_of(replica_group).meeting_place)
            dist.all_reduce(count, group=replica_group)
        num_targets = int(count)
    replicas = replica_group.size() if replica_group else 1
    data, batch = shard_documents(documents, mask_fn, _config.model_of(config), num_targets, replicas, options)
    return moved(data, batch, device), batch
