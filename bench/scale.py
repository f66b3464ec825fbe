"""One rank's host work in a job of 8 to 1,024 ranks, through the real code. It is measured, on one core.

A step is some micro-batches of 16,384 tokens a rank: packed documents that share nothing. The model has the layers,
heads and planner's prices of Llama 3.1 8B on H100s, and stops before its first layer. Only the network is stood in for.
First the other ranks run the same code, one after another, and what they send is recorded. Rank 0 then runs in a fresh
process, and is given those messages. Once the step is planned, ranks outside its pool send just what it sends.
"""

import contextlib
import functools
import gc
import json
import pickle
import random
import statistics
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any
from unittest.mock import patch

import dcp_attn
import torch
import transformers
from common import Record, lengths, output_of, parser, table
from dcp_attn._comm import control, group
from dcp_attn.hf._pool import call, pool
from dcp_attn.hf._pool.arguments import to_host
from dcp_attn.hf._steps import batches as step_batches
from dcp_attn.hf._steps import passes

TOKENS, NODE, VOCABULARY, STEPS = 16384, 8, 128256, 9
STEP_ROUNDS = 3  # the micro-batches' sizes, the rows' hashes, and the rows that move
Batch = dict[str, torch.Tensor]


class Stop(ValueError):
    pass


def micro_batch(sizes: list[int], seed: int) -> Batch:
    draw, positions = random.Random(seed), [torch.arange(0)]
    while sum(map(len, positions)) < TOKENS:
        positions.append(torch.arange(draw.choice(sizes)))
    at = torch.cat(positions)[None, :TOKENS]
    ids = torch.randint(VOCABULARY, at.shape, generator=torch.Generator().manual_seed(seed))
    return {"input_ids": ids, "position_ids": at, "labels": ids.masked_fill(at == 0, -100)}


class Job:
    def __init__(self, ranks: int) -> None:
        self.group: Any = group.Group.__new__(group.Group)
        members = [group._this_member(None)._replace(host=str(rank // NODE)) for rank in range(ranks)]
        store = vars(torch.distributed)["HashStore"]()
        self.group._set_up(0, members, store, group._Shared(store, {}, []), ())
        torch.manual_seed(0)
        shape: Record = {"num_hidden_layers": 32, "num_attention_heads": 32, "num_key_value_heads": 8, "head_dim": 128}
        config = transformers.LlamaConfig(vocab_size=VOCABULARY, hidden_size=32, intermediate_size=32, **shape)
        self.model, self.passes = transformers.LlamaForCausalLM(config), 0
        prices: Record = {"profile": "h100", "token_flops": 6 * 7.5e9 / 32, "dtype": torch.bfloat16}
        options: Record = {"group": self.group}
        dcp_attn.hf.parallelize(self.model, **prices, **options)
        self.idle_since: float | None = None
        self.idle_seconds = 0.0
        vars(call).update(run_pass=self._stop, to_host=self._wait)
        vars(step_batches).update(to_host=self._wait)
        with patch.object(group.Group, "start_round", lambda _, __, sent, ___: lambda: sent):
            self.loss_of({name: x[:, :64] for name, x in micro_batch([8], 0).items()})

    def _wait(self, tensors: Batch) -> Any:
        """A GPU would be idle from the end of this wait until the first layer."""
        self.idle_since = self.idle_since or time.thread_time() - Replay.seconds
        return to_host(tensors)

    def _stop(self, *_: object) -> None:
        assert self.idle_since is not None
        self.idle_seconds += time.thread_time() - Replay.seconds - self.idle_since
        self.passes, self.idle_since = self.passes + 1, None
        raise Stop

    def loss_of(self, batch: Batch) -> torch.Tensor:
        with contextlib.suppress(Stop):
            self.model(**batch, use_cache=False)
        return torch.zeros(())

    def step(self, batches: Sequence[Batch]) -> None:
        dcp_attn.hf.run_step(self.model, batches, self.loss_of, regroup="rows", backward=lambda _: None)


def record(ranks: int, batches_of: Callable[[int], list[Batch]]) -> list[dict[int, bytes]]:
    """For each round of a step, what the others send to rank 0."""
    job, sent, heard, plans = Job(ranks), [[] for _ in range(ranks)], [], []  # type: ignore[var-annotated]

    def run(rank: int, to_the_end: bool) -> None:
        def swap(self: Any, what: str, payloads: list[bytes], *_: object) -> dict[int, Any]:
            sent[rank].append(payloads)
            if (number := len(sent[rank]) - 1) < len(heard):
                return heard[number][rank]  # type: ignore[no-any-return]
            if not to_the_end:
                raise KeyboardInterrupt
            return dict.fromkeys(range(self.size), pickle.loads(payloads[0]))

        sent[rank].clear()
        for each in (job.group, *job.group._pools.values()):
            each.rank = rank % each.size
        with patch.object(group.Group, "_swap", swap), contextlib.suppress(KeyboardInterrupt):
            job.step(batches_of(rank))

    def plan_once(*given: Any, plan: Any = passes.plan) -> Any:
        plans[:] = plans or [plan(*given)]
        return plans[0]

    def received(table: list[list[bytes]], rank: int) -> dict[int, Any]:
        return {peer: pickle.loads(row[rank]) for peer, row in enumerate(table) if row[rank]}

    with patch.object(passes, "plan", plan_once):
        for number in range(STEP_ROUNDS):
            if number == STEP_ROUNDS - 1:
                run(0, False)
                if not plans[0].moves_any:
                    break
            for rank in range(ranks):
                run(rank, False)
            rows = [each[number] for each in sent]
            is_gather = number < STEP_ROUNDS - 1
            heard.append([received(rows, 0)] * ranks if is_gather else [received(rows, x) for x in range(ranks)])
        for rank in range(plans[0].pool_ranks):
            run(rank, True)
    return [{rank: own[n][0] for rank, own in enumerate(sent) if len(own) > n} for n in range(len(sent[0]))]


class Replay(control.Control):
    """The network, and nothing above it. The time that it takes to make up the others' messages does not count."""

    script: Iterator[dict[int, bytes]]
    seconds, received = 0.0, 0

    def gloo(self, timeout: float) -> None:
        self._gloo = self

    def send(self, *_: object) -> None:
        pass

    recv = wait_for = send  # type: ignore[assignment]

    def start_round(self, what: str, payloads: Sequence[bytes], timeout: float) -> Callable[[], list[bytes]]:
        start, theirs = time.thread_time(), next(self.script)
        found = [payloads[0], *(theirs.get(rank, payloads[0]) for rank in range(1, self.size))]
        head = functools.partial(self._head.pack, what.encode(), self.history[-1].hash)
        overflows = max(map(len, [*payloads, *found])) > self._inline
        heads = b"".join(head(len(each), overflows, each) for each in found)
        self._replies = [heads, b"".join(each[self._inline :] for each in found)]
        Replay.seconds += time.thread_time() - start
        return super().start_round(what, payloads, timeout)

    def _all_to_all(self, what: str, sent: bytearray, sent_sizes: list[int], sizes: list[int], timeout: float) -> Any:
        Replay.received += sum(sizes[1:])
        return lambda: bytearray(self._replies.pop(0))

    def _in_two_hops(self, what: str, heads: bytearray, timeout: float) -> bytes:
        before = self.received_bytes
        super()._in_two_hops(what, heads, timeout)
        Replay.received += self.received_bytes - before
        return self._replies.pop(0)


def memory(field: str) -> int:
    return 1024 * int(Path("/proc/self/status").read_text().split(f"{field}:")[1].split()[0])


def replay(ranks: int, batches: list[Batch], script: list[dict[int, bytes]]) -> Record:
    job, totals, exposed = Job(ranks), [], []
    gc.collect()
    Path("/proc/self/clear_refs").write_text("5")  # the peak starts again from here
    before = memory("VmRSS")
    for _ in range(STEPS):
        for key in list(pool._plans):  # they are kept as in training, and never fit again
            pool._plans[object()] = pool._plans.pop(key)
        Replay.script, Replay.seconds, Replay.received, job.passes = iter(script), 0.0, 0, 0
        start, job.idle_seconds = time.process_time(), 0.0
        job.step(batches)
        exposed.append(job.idle_seconds / job.passes)
        totals.append((time.process_time() - start - Replay.seconds) / job.passes)
        assert next(Replay.script, None) is None, "rank 0 has left the recorded step"
    times = {"host_seconds": statistics.median(totals), "unhidden_seconds": statistics.median(exposed)}
    sizes = {"control_bytes": Replay.received // job.passes, "peak_bytes": memory("VmHWM") - before}
    return {"ranks": ranks, **times, **sizes, "passes": job.passes}


def measure(ranks: int, sizes: list[int], accumulation: int) -> Record:
    def batches_of(rank: int) -> list[Batch]:
        return [micro_batch(sizes, rank * accumulation + index) for index in range(accumulation)]

    with tempfile.NamedTemporaryFile() as file:
        Path(file.name).write_bytes(pickle.dumps((ranks, batches_of(0), record(ranks, batches_of))))
        return dict(json.loads(output_of(sys.executable, __file__, "--replay", file.name)))


def main() -> None:
    flags = parser(__doc__)
    flags.add_argument("--json", action="store_true")
    flags.add_argument("--ranks", type=int, nargs="+", default=[8, 64, 256, 1024])
    flags.add_argument("--accumulation", type=int, default=4, help="micro-batches in a step")
    flags.add_argument("--replay", type=Path, help="the second half of one measurement")
    given = flags.parse_args()
    torch.set_num_threads(1)
    patch.object(group, "Control", Replay).start()
    patch.object(group.Group, "rounds", 0).start()  # so that every call samples the same weights
    if given.replay:
        return print(json.dumps(replay(*pickle.loads(given.replay.read_bytes()))))
    with contextlib.redirect_stdout(sys.stderr):
        sizes = lengths(given.data, "ldc_pretrain")
    found = (measure(ranks, sizes, given.accumulation) for ranks in given.ranks)
    if given.json:
        for each in found:
            print(json.dumps(each), flush=True)
        return
    scales = {"host_seconds": 1e3, "unhidden_seconds": 1e3, "control_bytes": 1e-6, "peak_bytes": 1e-6}
    header = ["Ranks", "Host time, ms", "With the GPU idle, ms", "Control bytes, MB", "Memory added, MB"]
    table("For a pass:", header, ([x["ranks"], *(x[name] * scale for name, scale in scales.items())] for x in found))


if __name__ == "__main__":
    main()
