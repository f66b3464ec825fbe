"""The paper's data loader: it packs, plans ahead, and yields this rank's share."""

import itertools
from collections import deque
from collections.abc import Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from typing import Any

import torch
import torch.distributed as dist
from torch._C._distributed_c10d import Store
from typing_extensions import Unpack

from ._config import model_of
from ._exchange import Exchange, OthersFault
from ._group import group_of
from ._native import DCPError
from ._packing import Place, in_order, in_steps, pack
from ._planner import Options, plan
from ._shard import BatchPlan, MaskFunction, moved, shard_documents

_STATE_VERSION = 1
_TOO_LONG = ("error", "truncate", "split")

Shard = tuple[dict[str, Any], BatchPlan]
Progress = dict[str, Any]


class DCPDataloader:
    """Yields (inputs, plan) as `shard_batch` does, for a map-style, iterable or Hugging Face data set.

    Every rank reads the whole data set, and must find it the same. A batch has at most `batch_tokens` tokens and
    `batch_size` samples, for the whole group. `too_long` says what becomes of a longer sample: "error", "truncate" or
    "split". `lookahead` batches are read and planned ahead, on threads. Each rank plans for itself, unless there is a
    `store`, which is a torch.distributed.Store or a Redis URL: then the ranks take turns.

    The groups that `replica_group` connects take turns at the batches. Losses are normalised over `accumulation_steps`
    batches of all replicas. The last step of an epoch is filled up with empty batches. After it, the next epoch begins.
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
        **options: Unpack[Options],
    ) -> None:
        sizes = [size for size in (batch_tokens, batch_size) if size is not None]
        if not sizes or min(*sizes, accumulation_steps, lookahead + 1) < 1:
            raise ValueError(
                "give batch_tokens or batch_size; they and accumulation_steps must be above 0, and lookahead not below"
            )
        if too_long not in _TOO_LONG:
            raise ValueError(f"too_long must be one of {', '.join(_TOO_LONG)}, not {too_long!r}")
        self.dataset, self._mask_fn, self._model, self._options = dataset, mask_fn, model_of(config), options
        self._device = device
        self._limits, self._order, self._lookahead = (batch_tokens, batch_size, too_long), [shuffle, seed], lookahead
        self._replica, self._replicas = (replica_group.rank(), replica_group.size()) if replica_group else (0, 1)
        self._accumulation_steps = accumulation_steps
        group = group_of(options.get("group"))  # a collective call, so not left to the threads
        self._groups = [each for each in (group.size > 1 and group.process_group, replica_group) if each]
        self._group, self._store = group, store
        self._epoch = 0
        self._progress = self._at((0, 0))

    def _at(self, step_start: Place, done: int = 0, next_place: Place | None = None) -> Progress:
        """`done` batches of each replica are consumed in the step that begins at `step_start`."""
        shape = [self._replicas, self._accumulation_steps, *self._limits]
        return {
            "step_start": list(step_start),
            "done": done,
            "next": list(next_place or step_start),
            "step_shape": shape,
        }

    def set_epoch(self, epoch: int) -> None:
        """Starts that epoch, unless the loader is already in it."""
        if epoch != self._epoch:
            self._epoch, self._progress = epoch, self._at((0, 0))

    def state_dict(self) -> dict[str, Any]:
        """The place after the last batch yielded. It is plain data, and the same on all ranks."""
        return {"version": _STATE_VERSION, "epoch": self._epoch, "order": list(self._order), **self._progress}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """The number of ranks may differ. If the shape of a step does too, a new step starts at the next sample."""
        if state.get("version") != _STATE_VERSION or not self.state_dict().keys() <= state.keys():
            raise ValueError(f"this is not the state of a DCPDataloader of version {_STATE_VERSION}")
        if list(state["order"]) != self._order:
            raise ValueError(f"the state is for shuffle and seed {state['order']}, and this loader has {self._order}")
        same_steps = list(state["step_shape"]) == self._progress["step_shape"]
        self._epoch = state["epoch"]
        self._progress = (
            self._at(state["step_start"], state["done"], state["next"]) if same_steps else self._at(state["next"])
        )

    def _submissions(
        self, pool: ThreadPoolExecutor, exchange: Exchange | None
    ) -> Iterator[tuple["Future[Shard]", Progress]]:
        start: Place = tuple(self._progress["step_start"])
        done, replicas, serial = self._progress["done"], self._replicas, itertools.count()
        samples = in_order(self.dataset, bool(self._order[0]), self._order[1], self._epoch, start[0])
        for step in in_steps(pack(samples, start, *self._limits), replicas * self._accumulation_steps):
            targets = sum(document.targets for batch in step for document in batch.documents)
            for turn in range(done, self._accumulation_steps):
                documents, end = step[turn * replicas + self._replica].documents, step[(turn + 1) * replicas - 1].end
                planner = partial(exchange.plan, next(serial)) if exchange else plan
                future = pool.submit(
                    shard_documents, documents, self._mask_fn, self._model, targets, replicas, self._options, planner
                )
                yield future, self._at(start, turn + 1, end) if turn + 1 < self._accumulation_steps else self._at(end)
            start, done = step[-1].end, 0

    def _agree(self, failure: Exception | None, ended: bool) -> None:
        """All ranks go on, end or fail together."""
        name = f"rank {dist.get_rank() if self._groups else 0}"
        verdict = failure and f"{name} could not make its batch: {failure!r}"
        for group in self._groups:
            found: list[Any] = [None] * group.size()
            dist.all_gather_object(found, (verdict, ended, name), group=group)
            verdict = next((theirs for theirs, _, _ in found if theirs), None)
            early = [who for _, over, who in found if over]
            verdict = verdict or (f"the data set ends early on {early[0]}" if 0 < len(early) < len(found) else None)
        if failure and not self._groups:
            raise failure
        if verdict:
            raise DCPError(verdict) from failure

    def _take(self, ahead: "Future[Any]", turn: int, exchange: Exchange | None) -> tuple[Shard, Progress] | None:
        failure, submitted, taken = None, None, None
        try:
            if submitted := ahead.result():
                taken = submitted[0].result(), submitted[1]
        except OthersFault:
            pass  # that rank says why
        except Exception as error:
            failure = error
        if exchange and taken is None and (failure or not submitted):
            exchange.excuse(turn)
        self._agree(failure, not failure and not submitted)
        if exchange:
            exchange.withdraw(turn)
        return taken

    def __iter__(self) -> Iterator[Shard]:
        exchange = None if self._store is None else Exchange(self._store, self._group)
        reader, planners = ThreadPoolExecutor(1), ThreadPoolExecutor(self._lookahead + 1)
        submissions = self._submissions(planners, exchange)
        try:
            ahead = deque(reader.submit(next, submissions, None) for _ in range(self._lookahead))
            for turn in itertools.count():
                ahead.append(reader.submit(next, submissions, None))
                taken = self._take(ahead.popleft(), turn, exchange)
                if taken is None:
                    break
                (data, batch), self._progress = taken
                yield moved(data, batch, self._device), batch
        finally:
            reader.shutdown(cancel_futures=True)
            if exchange:
                exchange.stop_waiting()
            planners.shutdown(cancel_futures=True)
            if exchange:
                exchange.withdraw_all()
        self.set_epoch(self._epoch + 1)
