"""The paper's data loader: it packs, plans ahead, and yields this rank's share."""

import dataclasses
import hashlib
import itertools
import operator
import weakref
from collections.abc import Generator, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Future
from functools import partial
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from typing_extensions import Unpack

from .._attention.options import Keywords, Options
from .._attention.planner import make_plans
from .._batch.model import model_of, options_for
from .._batch.shard import BatchPlan, MaskFunction, Step, shard_samples, to_device
from .._comm.group import group_of
from .._native import DCPError
from .._torch.distributed import Store
from .lookahead import LoaderRanks, Planners, Prefetcher, Stalled
from .packing import Cursor, Limits, Piece, after, cuts, in_steps, pack
from .plan_store import PeerFailed, PlanStore
from .regrouping import regroup
from .sources import Fingerprint, Indexed, Order, ReadOptions, Record, Streamed, is_indexed
from .state import Progress, StepShape, loaded, saved

_TOO_LONG = ("error", "truncate", "split")
_PACKINGS = ("auto", "best_fit", "in_order")
_MAX_SAMPLES_READ_FOR_LEN = 100_000  # list() and progress bars call len() unasked

Shard = tuple[dict[str, Any], BatchPlan]
Batches = list[list[Piece[Record]]]  # of one step, for all replicas


class _Submission(NamedTuple):
    shard: "Future[Shard]"
    progress: Progress  # once the batch has been yielded
    step: Batches
    digest: bytes  # of that


class _Report(NamedTuple):
    """What a rank tells the others before each batch."""

    name: str
    digest: bytes | None
    has_ended: bool
    error_text: str | None
    is_waiting: bool  # its complaint may be only the result of another's


def _digest_of(step: Batches) -> bytes:
    digests = [[piece.content.sample.digest for piece in batch] for batch in step]
    return hashlib.sha256(b"/".join(map(b"".join, digests))).digest()


class DCPDataloader:
    """Yields (inputs, plan) as `shard_batch` does, for a map-style, iterable or Hugging Face data set.

    All ranks give the same data set. A batch has at most `batch_tokens` tokens and `batch_size` samples, for the whole
    group. `too_long` says what becomes of a longer sample: "error", "truncate" or "split". `packing` is "in_order",
    "best_fit", which fills each batch up with later samples, or "auto": best fit if `shuffle` is set. Under best fit,
    an optimiser step's samples change batch where that makes the step faster.

    `lookahead` batches are read and planned ahead, on threads. `num_workers` processes do the reading, if there are
    any. With `share_reading`, a rank reads only its share of the samples and gets the rest from the others. Each rank
    plans for itself, unless there is a `store`, which is a torch.distributed.Store or a Redis URL: then the ranks take
    turns. `lengths`, the tokens of each sample, spare len() from reading the data set. With `share_prefixes`, samples
    of a batch that begin alike compute that beginning once.

    The groups that `replica_group` connects take turns at the batches. Losses are normalised over `accumulation_steps`
    batches of all replicas. The last step of an epoch is filled up with empty batches. After it, the next epoch begins.
    A loop that is left early is continued by the next loop.
    """

    def __init__(
        self,
        dataset: Any,
        mask_fn: MaskFunction | None = None,
        *,
        batch_tokens: int | None = None,
        batch_size: int | None = None,
        config: Any = None,
        shuffle: bool = False,
        seed: int = 0,
        lookahead: int = 2,
        too_long: str = "error",
        accumulation_steps: int = 1,
        replica_group: dist.ProcessGroup | None = None,
        store: Store | str | None = None,
        device: torch.device | str | None = None,
        packing: str = "auto",
        num_workers: int = 0,
        share_reading: bool = False,
        lengths: Iterable[int] | None = None,
        share_prefixes: bool = False,
        **options: Unpack[Keywords],
    ) -> None:
        sizes = [size for size in (batch_tokens, batch_size) if size is not None]
        if not sizes or min(*sizes, accumulation_steps, lookahead + 1, num_workers + 1) < 1:
            raise ValueError(
                "give batch_tokens or batch_size; they and accumulation_steps must be above 0, and lookahead and "
                "num_workers not below"
            )
        for name, value, choices in (("too_long", too_long, _TOO_LONG), ("packing", packing, _PACKINGS)):
            if value not in choices:
                raise ValueError(f"{name} must be one of {', '.join(choices)}, not {value!r}")
        if not is_indexed(dataset) and (share_reading or lengths is not None):
            name = "share_reading" if share_reading else "lengths"
            raise ValueError(f"{name} needs a data set with len() and indices, and this one can only be iterated")
        if num_workers and isinstance(dataset, Iterator):
            raise ValueError("num_workers needs a data set that can be iterated anew, and this one is an iterator")
        self.dataset, self._lookahead = dataset, lookahead
        self._mask_fn, self._model, checked = mask_fn, model_of(config), Options.of(options)
        self._store, self._device, self._share_prefixes = store, device, share_prefixes
        self._lengths = None if lengths is None else [operator.index(length) for length in lengths]
        if self._lengths is not None and (len(self._lengths) != len(dataset) or min(self._lengths, default=0) < 0):
            raise ValueError(f"lengths must have a count of tokens for each of the {len(dataset)} samples")
        # These are collective calls, so they are not left to the threads.
        group = group_of(checked.group, checked.timeout)
        replicas = group_of(replica_group, checked.timeout) if replica_group else None
        self._options = dataclasses.replace(checked, group=group)
        is_even = options_for(self._model, checked).token_multiple == 1 and not checked.token_imbalance
        if batch_tokens and is_even and checked.strategy == "auto":  # a rank has room for its share of a full batch
            self._options = self._options.with_defaults({"max_tokens": -(-int(batch_tokens) // group.size)})
        self._ranks = LoaderRanks(group, replicas, options.get("timeout"))
        self._read_options = ReadOptions(self._model, num_workers, share_reading and self._ranks.size > 1, self._ranks)
        tokens, samples = (None if size is None else int(size) for size in (batch_tokens, batch_size))
        self._shape = StepShape(self._ranks.replicas, accumulation_steps, Limits(tokens, samples, too_long))
        self._best_fit = packing == "best_fit" or (packing == "auto" and bool(shuffle))
        self._order, self._progress = Order(bool(shuffle), seed, 0), Progress(self._best_fit)
        self._source: Indexed | Streamed | None = None
        self._loop: weakref.ref[Generator[Shard, None, None]] | None = None
        self._measured: tuple[Any, list[int]] = None, []  # a data set and its lengths
        self._counted: tuple[Indexed, bool, int] | None = None

    def set_epoch(self, epoch: int) -> None:
        """Starts that epoch, unless the loader is already in it, or is within an iterator, which has only one."""
        source = self._source
        is_stuck = isinstance(source, Streamed) and not source.can_restart and source.dataset is self.dataset
        if epoch != self._order.epoch and not is_stuck:
            self._end_loop()
            self._begin(epoch)

    def _begin(self, epoch: int) -> None:
        self._order, self._progress, self._source = self._order._replace(epoch=epoch), Progress(self._best_fit), None

    def state_dict(self) -> dict[str, Any]:
        """The place after the last batch yielded. It is plain data, and the same on all ranks."""
        progress = self._progress
        if self._source and progress.fingerprint != Fingerprint():
            progress = progress._replace(fingerprint=self._source.completed(progress.fingerprint))
        return saved(progress, self._order, self._shape)

    def load_state_dict(self, state: Mapping[str, Any], strict: bool = True) -> None:
        """The number of ranks may differ. If the shape of a step does too, a new step starts at the next sample.

        If the data set is not the one that the state was taken of, the next batch is an error, unless not `strict`.
        """
        epoch, progress = loaded(state, self._order, self._shape)
        self._end_loop()
        if epoch != self._order.epoch or not isinstance(self._source, Streamed) or self._source.can_restart:
            self._begin(epoch)
        if progress.next != Cursor():
            self._progress = progress if strict else progress._replace(fingerprint=Fingerprint())
        else:
            self._progress = Progress(self._best_fit)

    def _open(self) -> Indexed | Streamed:
        source = self._source
        if isinstance(source, Streamed):
            is_stale = source.can_restart and source.has_lost(self._progress.step_start)
        else:
            is_stale = source is not None and source.size != len(source.dataset)
        if source is None or is_stale or source.dataset is not self.dataset:
            source = (Indexed if is_indexed(self.dataset) else Streamed)(self.dataset, self._order, self._read_options)
        self._source = source
        return source

    def __bool__(self) -> bool:
        return True

    def __len__(self) -> int:
        """The batches that this rank gets in the whole of the current epoch."""
        if not is_indexed(self.dataset):
            raise TypeError("a loader has no len() if its data set can only be iterated")
        source, limits, best_fit = self._open(), self._shape.limits, self._progress.best_fit
        assert isinstance(source, Indexed)
        if self._counted is None or self._counted[:2] != (source, best_fit):
            if limits.tokens is None:
                batches = -(-source.size // (limits.samples or 1))
            else:
                lengths = self._known_lengths(source)
                pieces = (
                    Piece(turn, *cut, None)
                    for turn, number in enumerate(source.numbers)
                    for cut in cuts(lengths[number], 0, limits)
                )
                batches = sum(1 for _ in pack(pieces, limits, best_fit))
            self._counted = source, best_fit, batches
        replicas, accumulation_steps, _ = self._shape
        return -(-self._counted[2] // (replicas * accumulation_steps)) * accumulation_steps

    def _known_lengths(self, source: Indexed) -> Sequence[int]:
        """Any failure is a TypeError, which list() and progress bars take for "no length". The loop reports it."""
        if self._lengths is not None:
            return self._lengths
        if self._read_options.is_shared or source.size > _MAX_SAMPLES_READ_FOR_LEN:
            raise TypeError(
                f"len() would have to read all {source.size:,} samples on this rank; give the loader their `lengths`"
            )
        if self._measured[0] is not source.dataset or len(self._measured[1]) != source.size:
            try:
                self._measured = source.dataset, [len(sample) for sample in source.each(range(source.size))]
            except Exception as error:
                raise TypeError(f"the loader has no len(), since its data set cannot be read: {error!r}") from error
        return self._measured[1]

    def _pieces(self, records: Iterable[Record], cursor: Cursor) -> Iterator[Piece[Record]]:
        limits = self._shape.limits
        for record in records:
            sample, length = record.sample, len(record.sample.tokens)
            start = cursor.token if record.turn == cursor.turn else 0
            if self._lengths is not None and self._lengths[record.number] != length:
                raise ValueError(
                    f"sample {record.number} has {length} tokens; lengths says {self._lengths[record.number]}"
                )
            if not start and (limits.tokens is None or length <= limits.tokens):
                yield Piece(record.turn, 0, length, True, record)
                continue
            if start >= length:
                raise ValueError(f"the state is at token {start} of sample {record.number}, which has only {length}")
            if length - start > (limits.tokens or length) and (limits.too_long == "error" or not sample.can_be_cut):
                remedy = (
                    'set too_long to "truncate" or "split"'
                    if sample.can_be_cut
                    else "a sample of this kind, such as a shared prompt, cannot be cut"
                )
                raise ValueError(
                    f"sample {record.number} has {length} tokens, and batch_tokens is {limits.tokens}; {remedy}"
                )
            for cut, part in zip(
                cuts(length, start, limits), sample.pieces(limits.tokens or length, start), strict=False
            ):
                yield Piece(record.turn, *cut, record._replace(sample=part))

    def _regrouped(self, packed: Batches) -> Batches:
        """A Cursor cannot say that the pieces of a split sample have changed their order, so their step is kept."""
        pieces = [piece for batch in packed for piece in batch]
        if any(piece.start or not piece.is_last for piece in pieces):
            return packed
        samples = [[piece.content.sample for piece in batch] for batch in packed]
        places = regroup(samples, self._shape, self._model, self._options, self._share_prefixes)
        if places is None:
            return packed
        batches: Batches = [[] for _ in packed]
        for piece, place in zip(pieces, places, strict=True):
            batches[place].append(piece)
        return batches

    def _submissions(
        self, source: Indexed | Streamed, progress: Progress, planners: Planners, store: PlanStore | None
    ) -> Iterator[_Submission]:
        (replicas, accumulation_steps, limits), serial = self._shape, itertools.count()
        best_fit, start, done, end, fingerprint = progress
        pieces = self._pieces(source.read(start, fingerprint), start)
        for packed in in_steps(pack(pieces, limits, best_fit), replicas * accumulation_steps):
            batches = self._regrouped(packed) if best_fit else packed
            if done and best_fit:  # the step goes on as it began, whatever the options and the version are now
                begun = (x for x in (batches, packed) if after(start, itertools.chain(*x[: done * replicas])) == end)
                if not (batches := next(begun, [])):
                    yield from self._submissions(source, progress._replace(step_start=end, done=0), planners, store)
                    return
            end = after(start, itertools.chain(*batches[: done * replicas]))
            records = [piece.content for batch in batches for piece in batch]
            targets = sum(record.sample.targets for record in records)
            step = Step(targets, replicas, sum(map(bool, batches)), accumulation_steps > 1)
            digest = _digest_of(batches) if self._ranks.size > 1 else b""
            # The whole step counts, since its targets are in the loss of its first batch.
            last = max(records, key=operator.attrgetter("turn"))
            if (last.fingerprint.turns or 0) >= (fingerprint.turns or 0):
                fingerprint = last.fingerprint
            for turn in range(done, accumulation_steps):
                samples = [piece.content.sample for piece in batches[turn * replicas + self._ranks.replica]]
                planner = partial(store.plan, next(serial)) if store else make_plans
                arguments = samples, self._mask_fn, self._model, step, self._options, planner, self._share_prefixes
                end = after(end, itertools.chain(*batches[turn * replicas : (turn + 1) * replicas]))
                if turn + 1 == accumulation_steps:
                    start = end
                then = Progress(best_fit, start, (turn + 1) % accumulation_steps, end, fingerprint)
                shard = planners.submit(partial(shard_samples, *arguments))
                yield _Submission(shard, then, batches, digest + b"%d" % turn)
            done = 0

    def _name_difference(self, submission: _Submission, other: int, names: list[str]) -> str:
        """A collective call, made once the ranks know that their steps differ."""
        mine = [(p.content.number, p.content.sample.digest) for batch in submission.step for p in batch]
        found = self._ranks.gather("the samples that differ", mine)
        pairs = ((a[0], b[0]) for a, b in zip(found[0], found[other], strict=False) if a[1] != b[1])
        detail = next((f"sample {b} of the first is not sample {a} of the second" for a, b in pairs), None)
        return (
            f"{names[other]} and {names[0]} have different batches: {detail or 'they are packed differently'}. "
            "Give every rank the whole data set, with the same options, epoch and state"
        )

    def _agree(self, submission: _Submission | None, failure: Exception | None) -> None:
        """All ranks go on with the same samples, or they end or fail together."""
        ranks = self._ranks
        if ranks.size == 1:
            if failure:
                raise failure
            return
        error_text = f"{ranks.name} could not make its batch: {failure!r}" if failure else None
        is_waiting = isinstance(failure, PeerFailed | Stalled) and submission is not None
        mine = _Report(
            ranks.name, submission and submission.digest, not (submission or failure), error_text, is_waiting
        )
        reports = ranks.gather("the loader's next batch", mine)
        if submission and all(report.digest for report in reports):
            for other in (rank for rank, report in enumerate(reports) if report.digest != reports[0].digest):
                raise DCPError(self._name_difference(submission, other, [report.name for report in reports]))
        texts = [report.error_text for report in reports if not report.is_waiting]
        if not all(report.has_ended for report in reports):
            texts += [f"the data set ends early on {report.name}" for report in reports if report.has_ended]
        for text in filter(None, texts + [report.error_text for report in reports]):
            raise DCPError(text) from failure

    def _take(
        self, ahead: Prefetcher[_Submission], turn: int, store: PlanStore | None
    ) -> tuple[Shard, Progress] | None:
        failure, submission, taken = None, None, None
        try:
            if submission := self._ranks.result(ahead.take(), "reading the data set"):
                taken = self._ranks.result(submission.shard, "planning the batch"), submission.progress
        except Exception as error:
            failure = error
        if store and taken is None:
            store.publish_failure(turn)
        self._agree(submission, failure)
        if store:
            store.delete(turn)
        return taken

    def _batches(self) -> Generator[Shard, None, None]:
        source, ranks = self._open(), self._ranks
        store = None if self._store is None else PlanStore(self._store, ranks.group, ranks.timeout)
        # Shared reading makes collective calls, which only the caller's thread can keep in one order on all ranks.
        on_thread = not self._read_options.is_shared
        planners = Planners(self._lookahead + 1, may_wait=on_thread and not store)
        ahead = Prefetcher(self._submissions(source, self._progress, planners, store), self._lookahead, on_thread)
        timeout = ranks.timeout
        try:
            for turn in itertools.count():
                taken = self._take(ahead, turn, store)
                if taken is None:
                    break
                (data, batch), progress = taken
                data, self._progress = to_device(data, batch, self._device), progress
                source.forget(progress.step_start)
                yield data, batch
        except (Exception, KeyboardInterrupt):
            timeout = 0  # a thread may be stuck in the data set
            raise
        finally:
            ahead.close(timeout)
            if store:
                store.close()
            planners.close(timeout)
        self._begin(self._order.epoch + 1)

    def _end_loop(self) -> None:
        if loop := self._loop and self._loop():
            loop.close()
        self._loop = None

    def __iter__(self) -> Iterator[Shard]:
        self._end_loop()
        loop = self._batches()
        self._loop = mine = weakref.ref(loop)
        yield from loop
        if self._loop is not mine:
            raise RuntimeError("this loop cannot go on: another loop, set_epoch or load_state_dict moved the loader")
