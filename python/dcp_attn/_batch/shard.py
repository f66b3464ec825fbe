"""From a batch of samples to one rank's inputs and plan."""

import hashlib
import inspect
from collections.abc import Callable, Iterable, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.distributed as dist
from typing_extensions import Unpack

from .._attention.layers import ForestPlan, slices_of
from .._attention.options import Keywords, Options
from .._attention.planner import Planner, make_plans
from .._comm.group import Group, group_of
from .._torch.upload import Indices, as_tensor, upload
from ..masks import prefixes
from ..masks.builders import MaskLike
from ..masks.forest import Forest, Ints, runs
from .model import ModelSpec, layers_of, model_of, options_for
from .samples import IGNORED, KNOWN_FIELDS, ParsedSample, read_sample

MaskFunction = Callable[..., MaskLike]


class Step(NamedTuple):
    """The optimiser step that a batch is part of."""

    targets: int
    replicas: int = 1
    batches: float = 1  # that are not empty, of all replicas
    accumulates: bool = False


class FlatBatch:
    """The samples' tokens side by side. `forest` has those that are computed: all, unless prefixes are shared."""

    def __init__(self, parsed: list[ParsedSample], share_prefixes: bool) -> None:
        sizes: list[int] = []
        parents: list[int] = []
        numbers, samples = [], []
        self.completions = 0
        for index, sample in enumerate(parsed):
            count, prompts = len(sample.segments), int(sample.has_prompt)
            parents += [-1] + [len(parents) if prompts else -1] * (count - 1)
            numbers += [-1] * prompts + list(range(self.completions, self.completions + count - prompts))
            sizes += sample.segments
            samples += [index] * count
            self.completions += count - prompts
        forest = Forest(sizes, parents)
        self.tokens, self.labels = _joined(each.tokens for each in parsed), _joined(each.labels for each in parsed)
        self.positions, start = runs(np.array(forest.depths, np.int64), np.array(sizes, np.int64)), 0
        for sample in parsed:
            if sample.positions is not None:
                self.positions[start : start + len(sample)] = sample.positions
            start += len(sample)
        self.samples, self.numbers = (np.array(x, np.int64).repeat(sizes) for x in (samples, numbers))
        self.sequence_samples = [parsed[samples[tree.start]].fields for tree in forest.trees]
        self.forest, self.is_merged, self._parsed = forest, share_prefixes, parsed
        if share_prefixes:
            self.merged = self._merge()
            self.forest = self.merged.forest

    @cached_property
    def merged(self) -> prefixes.Merged:
        return prefixes.Merged(self.forest, *[np.arange(len(self.tokens))] * 2)

    def _rows(self) -> tuple[Ints, Ints, Ints]:
        """The keys of the rows' tokens, the rows' lengths, and where those tokens are. Each completion is a row."""
        forest, keys = self.forest, prefixes.combine(self.tokens, self.positions)
        # A token has one label, so only those without one are shared. Another field, such as an image, may be an input.
        has_more = [any(np.ndim(x) > 1 for x in _other_tensors(each.fields)) for each in self._parsed]
        alone = (self.labels != IGNORED) | np.array(has_more, bool)[self.samples]
        keys[alone] = prefixes.combine(keys, np.arange(len(keys)))[alone]
        rows = []
        for index, parent in enumerate(forest.parents):
            if index + 1 == len(forest.parents) or forest.parents[index + 1] != index:
                path = [index] if parent < 0 else [parent, index]
                rows.append(_joined(np.arange(forest.starts[i], forest.starts[i + 1]) for i in path))
        origins = _joined(rows)
        return keys[origins], np.array([len(row) for row in rows], np.int64), origins

    def rows(self) -> tuple[Ints, Ints, Ints]:
        """What sharing would merge: a key for each token of each row, the rows' lengths, and their samples."""
        counts = [len(sample.segments) - sample.has_prompt for sample in self._parsed]
        return *self._rows()[:2], np.arange(len(counts)).repeat(counts)

    def _merge(self) -> prefixes.Merged:
        keys, lengths, origins = self._rows()
        merged = prefixes.merge(keys, lengths)
        indices = np.zeros(len(self.tokens), np.int64)
        indices[origins] = merged.indices
        shared = np.repeat(merged.forest.leaves, merged.forest.sizes) > 1
        self.numbers[origins[merged.sources[shared]]] = -1
        return prefixes.Merged(merged.forest, indices, origins[merged.sources])


def _other_tensors(sample: Mapping[str, Any]) -> list[Any]:
    return [x for name, x in sample.items() if name not in KNOWN_FIELDS and hasattr(x, "shape")]


class BatchPlan(ForestPlan):
    """The plan of a batch of samples. `layers` has each layer's Plan. Where one is wanted, it stands for the first.

    `samples` are the batch's, with all their fields, and `sample_ids` indexes them. `num_targets` counts the labels of
    the whole optimiser step.
    """

    def __init__(
        self,
        parsed: list[ParsedSample],
        mask_fn: MaskFunction | None,
        model: ModelSpec | None,
        step: Step,
        options: Options,
        planner: Planner,
        share_prefixes: bool,
    ) -> None:
        if share_prefixes and mask_fn:
            raise ValueError("share_prefixes makes the masks itself, so it cannot be given a mask_fn")
        flat = self.flat = FlatBatch(parsed, share_prefixes)
        forest, is_alone = flat.forest, group_of(options.group, options.timeout).size == 1
        own = slices_of(forest.lengths, _ask(mask_fn, forest.lengths, flat.sequence_samples)) if mask_fn else None
        digest = b"" if is_alone else hashlib.sha256(b"".join(sample.digest for sample in parsed)).digest()
        super().__init__(forest, layers_of(model, options), options_for(model, options), own, planner, digest)
        self.samples, self.num_targets = [sample.fields for sample in parsed], step.targets
        self.parsed, self.step, self.labels_kind = parsed, step, model.labels if model else "next"
        self.position_ids, self.sample_ids = as_tensor(self.own(flat.positions)), as_tensor(self.own(flat.samples))
        self._completions = Indices(self.own(flat.numbers) + 1)
        self.last_position = int(flat.positions.max(initial=0))

    def own(self, x: Ints) -> Ints:
        """From a value for each of the samples' tokens to one for each of this rank's rows. :meta private:"""
        return x if self.num_tokens == len(x) and not self.flat.is_merged else x[self.sources]

    @cached_property
    def sources(self) -> Ints:
        """Where this rank's rows are among all the samples' tokens. :meta private:"""
        indices: Ints = self.token_indices.numpy()
        return self.flat.merged.sources[indices] if self.flat.is_merged else indices

    def per_token(self, name: str, shifted: bool = False) -> torch.Tensor:
        """A field of the samples, such as advantages, for this rank's tokens: [tokens, ...] on the CPU.

        A sample gives a value for each of its `input_ids`, or one number for all. With completions it gives an entry
        for each, which is a value for each of its tokens or one number, and the prompt gets 0. With `shifted`, each
        token gets the value of the token that it predicts, as in `shift_labels`.
        """
        parts = []
        for index, sample in enumerate(self.parsed):
            try:
                parts.append(sample.values_of(name, shifted))
            except (ValueError, TypeError) as error:
                raise ValueError(f"sample {index} of the batch: {error}") from error
        return torch.cat(parts)[self.sources] if parts else torch.zeros(0)

    def sum_per_completion(self, x: torch.Tensor) -> torch.Tensor:
        """Sums this rank's per-token values, [tokens] or [1, tokens], by completion and over all ranks.

        Every rank gets the sums, in the order of the samples and their completions. A plain document counts as one
        completion, and a shared prompt is left out. Backward sums the ranks' gradients.
        """
        if x.numel() != self.num_tokens and (self.num_tokens, x.numel()) != (0, 1):
            raise ValueError(f"expected a value for each of this rank's {self.num_tokens} tokens, not {list(x.shape)}")
        values = x.flatten()[: self.num_tokens].to(torch.promote_types(x.dtype, torch.float32))
        sums = values.new_zeros(self.flat.completions + 1).index_add(0, self._completions.on(x.device), values)
        return self.summed(sums[1:], "sum_per_completion")


def _joined(parts: Iterable[Ints]) -> Ints:
    return np.concatenate([np.zeros(0, np.int64), *parts])


def _ask(mask_fn: MaskFunction, lengths: list[int], samples: list[Mapping[str, Any]]) -> MaskLike:
    """A second argument without a default gets the samples."""
    if not lengths:
        return []
    try:
        inspect.signature(mask_fn).bind(lengths)
    except TypeError:
        return mask_fn(list(lengths), samples)
    return mask_fn(list(lengths))


def shard_samples(
    parsed: list[ParsedSample],
    mask_fn: MaskFunction | None,
    model: ModelSpec | None,
    step: Step,
    options: Options,
    planner: Planner,
    share_prefixes: bool,
) -> tuple[dict[str, Any], BatchPlan]:
    """It makes no collective call, and so may run on any thread."""
    batch = BatchPlan(parsed, mask_fn, model, step, options, planner, share_prefixes)

    def local(values: torch.Tensor, filler: int) -> torch.Tensor:
        """A model cannot take zero tokens, so an idle rank gets some that count for nothing."""
        multiple = model.token_multiple if model else 0
        missing = multiple and (-len(values) % multiple if len(values) else multiple)
        return (torch.nn.functional.pad(values, (0, missing), value=filler) if missing else values)[None]

    labels = local(as_tensor(batch.own(batch.flat.labels)), IGNORED)
    share = max(step.targets, 1) / (batch.group.size * step.replicas)
    data = {
        "input_ids": local(as_tensor(batch.own(batch.flat.tokens)), 0),
        "position_ids": local(batch.position_ids.clone(), 0),
        "shift_labels": labels,
        "loss_weight": torch.tensor(1 / share),
    }
    # transformers computes a loss only if there are `labels`, and then takes `shift_labels` in their place.
    for_model = {"labels": labels, "num_items_in_batch": torch.tensor(share), "use_cache": False} if model else {}
    return data | for_model, batch


def to_device(data: dict[str, Any], batch: BatchPlan, device: torch.device | str | None) -> dict[str, Any]:
    place = torch.device(device or ("cuda" if batch.group.gpus else "cpu"))
    return {name: upload(x, place) if isinstance(x, torch.Tensor) else x for name, x in data.items()}


def read_numbered(index: int, sample: Any, model: ModelSpec | None = None) -> ParsedSample:
    try:
        return read_sample(sample, model.labels if model else "next")
    except (ValueError, TypeError, OverflowError) as error:
        raise ValueError(f"sample {index}: {error}") from error


def shard_batch(
    samples: Iterable[Mapping[str, Any]],
    mask_fn: MaskFunction | None = None,
    *,
    config: Any = None,
    num_targets: int | None = None,
    replica_group: dist.ProcessGroup | None = None,
    device: torch.device | str | None = None,
    share_prefixes: bool = False,
    **options: Unpack[Keywords],
) -> tuple[dict[str, Any], BatchPlan]:
    """Plans one batch, and returns this rank's inputs with the plan. All ranks of the group give the same samples.

    A sample is {"input_ids": ..., "labels": ...}, with optional unshifted labels, or
    {"prompt_ids": ..., "completions": [...]}. Padding, loss masks and packed rows are honoured. The inputs are
    `input_ids`, `position_ids` and `shift_labels`, each [1, tokens], and `loss_weight`, by which to multiply the summed
    loss. With the `config` of a transformers model they are ready for model(**inputs, dcp_plan=plan).

    mask_fn(lengths) or mask_fn(lengths, samples) gives a mask for each document. `num_targets` is what the loss is
    divided by: by default this batch's labels, summed over `replica_group` if there is one. The inputs are on `device`:
    by default the current GPU if the group has NCCL, and else the CPU. With `share_prefixes`, tokens without labels
    that several samples begin with are computed once. The other options are those of `plan`.
    """
    model, checked = model_of(config), Options.of(options)
    parsed = [read_numbered(index, sample, model) for index, sample in enumerate(samples)]
    replicas, targets = replica_group.size() if replica_group else 1, sum(sample.targets for sample in parsed)
    # Given the step's targets, this batch's part in the step is all that is known of the others.
    batches = replicas if num_targets is None else num_targets / max(targets, 1)
    if num_targets is None:
        others = group_of(replica_group, checked.timeout) if replica_group else Group(None)
        num_targets = sum(others.gather("the count of the replicas' labels", targets, checked.timeout))
    step = Step(num_targets, replicas, max(batches, 1), batches > replicas)
    data, batch = shard_samples(parsed, mask_fn, model, step, checked, make_plans, share_prefixes)
    return to_device(data, batch, device), batch
