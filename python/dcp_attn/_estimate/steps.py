"""The data set as a trainer's optimizer steps, of which some stand for all."""

import itertools
import tempfile
from argparse import Namespace
from array import array
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from tqdm import tqdm

from ..masks.forest import Ints, runs
from . import files
from .records import Kind, Record, Renderer, Row, form_of, holds_lengths

_LARGER = 1.02  # packed steps differ by less, and one of them will do
Records = Iterable[tuple[Kind, list[Row]]]


@dataclass(frozen=True)
class Rows:
    """Each array but `tokens` has an entry for each row."""

    kind: Kind
    lengths: Ints
    unscored: Ints
    samples: Ints  # a sample is what the trainer's batch size counts
    groups: Ints  # a group's samples stay side by side when the data is shuffled
    starts: Ints  # in `tokens`
    tokens: NDArray[Any] | None

    def take(self, order: Ints | slice) -> "Rows":
        """Samples are numbered again, from 0."""
        lengths, unscored, samples, groups, starts = (
            x[order] for x in (self.lengths, self.unscored, self.samples, self.groups, self.starts)
        )
        samples = np.cumsum(np.diff(samples, prepend=samples[:1]) != 0)
        return Rows(self.kind, lengths, unscored, samples, groups, starts, self.tokens)

    def joined(self) -> Ints | None:
        """The tokens, row after row."""
        return None if self.tokens is None else self.tokens[runs(self.starts, self.lengths)].astype(np.int64)

    def shuffled(self) -> "Rows":
        places = np.random.default_rng(0).permutation(self.groups.max() + 1)
        return self.take(np.argsort(places[self.groups], kind="stable"))


def _is_lengths(record: Record, form: str, column: str | None) -> bool:
    """Whether a text file with this first record is for the reader of `dcp plan`."""
    try:
        prompt, names = form_of(tuple(record), column)
    except ValueError:
        return form == "csv"
    return prompt is None and len(names) == 1 and holds_lengths(names[0], record[names[0]])


def _rendered(path: Path, records: Iterable[Record], renderer: Renderer) -> Records:
    for number, record in enumerate(records, 1):
        try:
            yield renderer.rows(record)
        except ValueError as error:
            raise ValueError(f"{path}, record {number}: {error}") from None


def _collected(records: Records, given: Namespace) -> Rows:
    """The tokens go to a temporary file."""
    table, kinds, has_tokens, samples, groups = array("q"), set[Kind](), True, 0, 0
    group_size, some = given.group_size, itertools.islice(records, given.samples)
    with tempfile.TemporaryFile() as file, tqdm(some, "reading", delay=1, leave=False, disable=None) as progress:
        for number, (kind, rows) in enumerate(progress, 1):
            if length := given.completion_tokens:
                kind, rows = "completions", list(_with_completions(rows[0], group_size or 1, length, samples))
            elif kind == "completions" and all(row.unscored == row.length for row in rows):
                raise ValueError(
                    f"{given.data}: record {number} is a prompt alone; for GRPO give --group-size and "
                    "--completion-tokens, or else name all the columns of a row, in order, as --column A,B"
                )
            kinds.add("completions" if group_size and kind == "rows" else kind)
            for index, row in enumerate(rows):
                is_new_sample = index == 0 or kind in ("rows", "completions")
                samples += is_new_sample
                groups += is_new_sample and (kind == "rows" or index == 0)
                group = (samples - 1) // group_size if group_size else groups
                table.extend((row.length, row.unscored, samples - 1, group, file.tell() // 4))
                has_tokens &= row.tokens is not None
                file.write(row.tokens.astype(np.int32).tobytes() if row.tokens is not None else b"")
        file.flush()
        tokens = np.memmap(file, np.int32, "r") if has_tokens and file.tell() else None
    order: tuple[Kind, ...] = "completions", "pairs", "packed rows"
    lengths, unscored, sample, group_of, starts = np.array(table, np.int64).reshape(-1, 5).T
    kind = next((each for each in order if each in kinds), "rows")
    return Rows(kind, lengths, unscored, sample, group_of, starts, tokens)


def _with_completions(prompt: Row, count: int, length: int, serial: int) -> Iterator[Row]:
    """They share nothing with one another."""
    for index in range(serial, serial + count):
        tokens = None if prompt.tokens is None else np.append(prompt.tokens, np.full(length, -1 - index))
        yield Row(prompt.length + length, prompt.length, tokens)


def read_rows(given: Namespace, renderer: Renderer, warn: Callable[[str], None]) -> Rows:
    path, form, refusal = given.data, files.format_of(given.data), None
    is_text = form in (None, "json", "csv")
    longest = files.longest_line(path, given.samples) if is_text else 0
    try:
        if form == "json" and longest > files.MAX_ARROW_LINE_BYTES:
            records = files.json_lines_in(path)
        else:
            records = files.records_in(path, form, given.split) if form else iter(())
        first = list(itertools.islice(records, 1))
        if not is_text or (form and first and not _is_lengths(first[0], form, given.column)):
            return _collected(_rendered(path, itertools.chain(first, records), renderer), given)
        for record in first:
            renderer.note_left_out({name: x for name, x in record.items() if not holds_lengths(name, x)})
    except ValueError as error:
        if not is_text:
            raise
        refusal = error if form == "json" or renderer.read else None
    try:
        lengths = files.lengths_in(path, given.column, warn)
    except ValueError as error:
        raise refusal or error from None
    if refusal:
        warn(f"only lengths are read, as by dcp plan, because of this: {refusal}")
    renderer.read.clear()
    return _collected((("rows", [Row(length)]) for length in lengths), given)


class Step(NamedTuple):
    rows: Rows
    #: For each row, as the trainer runs it without DCP: its micro-batch, its GPU, and its length with padding.
    batches: Ints
    devices: Ints | None  # None if rows are balanced by work
    padded: Ints
    max_tokens: int  # what `parallelize` takes by default
    weight: int = 1  # how many of the data set's steps it stands for


class Steps(NamedTuple):
    """All steps, one after another."""

    whole: Step
    edges: Ints  # each step's first row, and then the end
    max_tokens: Ints

    def some(self, count: int) -> list[Step]:
        """The steps with the longest row and with the most tokens stand for themselves, since they decide what fits in
        memory. The others are sorted by attention's work and cut into equal groups, and the step nearest to a group's
        mean work and tokens stands for it."""
        edges, (rows, batches, devices, padded, *_) = self.edges, self.whole
        sizes = rows.lengths[: edges[-1]].astype(np.float64)
        work, tokens = np.add.reduceat(sizes**2, edges[:-1]), np.add.reduceat(sizes, edges[:-1])
        longest, order = np.searchsorted(edges, sizes.argmax(), "right") - 1, np.argsort(work, kind="stable")
        alone = [longest, tokens.argmax()] if tokens.max() > _LARGER * tokens[longest] else [longest]
        others, chosen = order[~np.isin(order, alone)], [(step, 1) for step in alone]
        for group in np.array_split(others, min(count - 1, len(others))) if len(others) else ():
            distance = sum(np.abs(x[group] / x[group].mean() - 1) for x in (np.sqrt(work), tokens))
            chosen.append((group[np.argmin(distance)], len(group)))
        parts = [(slice(*edges[at : at + 2]), int(self.max_tokens[at]), weight) for at, weight in sorted(chosen)]
        return [
            Step(rows.take(part), batches[part], None if devices is None else devices[part], padded[part], *rest)
            for part, *rest in parts
        ]


def _longest(lengths: Ints, owners: Ints) -> Ints:
    """For each row, among the rows with its owner."""
    longest = np.zeros(owners.max() + 1, np.int64)
    np.maximum.at(longest, owners, lengths)
    return longest[owners]


def by_samples(rows: Rows, size: int, accumulation: int, devices: int, pads: bool) -> Steps:
    """As Trainer and TRL form them, with `size` samples in a micro-batch. Only full steps count, if there is one."""
    per_step = size * accumulation * devices
    rows = rows.take(slice(np.searchsorted(rows.samples, max((rows.samples[-1] + 1) // per_step, 1) * per_step)))
    step, place = np.divmod(rows.samples, per_step)
    batch, device = place // (size * devices), place // size % devices
    prompts = np.zeros_like(rows.lengths)
    if rows.kind == "completions":
        # Each GPU pads the prompts that it generates for on the left, and sorts the completions by length.
        owner = rows.samples // (size * accumulation)
        prompts, rest = _longest(rows.unscored, owner), rows.lengths - rows.unscored
        device, batch[np.lexsort((rest, owner))] = owner % devices, place // size % accumulation
    else:
        rest = rows.lengths
    slot = (step * accumulation + batch) * devices + device
    padded = prompts + _longest(rest, slot) if pads and rows.kind != "packed rows" else rows.lengths
    edges = np.searchsorted(step, np.arange(step[-1] + 2))
    fullest = np.maximum.reduceat(np.bincount(slot, padded).astype(np.int64)[slot], edges[:-1])
    return Steps(Step(rows, batch, device, padded, 0), edges, np.maximum.accumulate(fullest))


def by_tokens(rows: Rows, tokens: int, accumulation: int, devices: int) -> Steps:
    """Rows fill micro-batches of so many tokens over all GPUs, in order. A last step that is under half full is left
    out, since it says little of the others."""
    before, ends = np.append(0, np.cumsum(rows.lengths)), [0]
    while ends[-1] < len(rows.lengths):
        ends.append(int(np.searchsorted(before, before[ends[-1]] + tokens, "right")) - 1)
    edges = np.unique([*ends[::accumulation], ends[-1]])
    edges = edges[:-1] if len(edges) > 2 and 2 * (before[-1] - before[edges[-2]]) < tokens * accumulation else edges
    batch = np.repeat(np.arange(len(ends) - 1) % accumulation, np.diff(ends))
    return Steps(Step(rows, batch, None, rows.lengths, 0), edges, np.full(len(edges) - 1, -(-tokens // devices)))
