"""Counts the tokens that the step planner leaves of five kinds of work, beside TRL's tree batcher, and times it."""

import argparse
import math
import random
import statistics
import time
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from common import parser, table
from dcp_attn._batch.steps import StepPlan, block_keys, plan_step
from dcp_attn.masks.forest import Ints

PAIR_COST = 4e-5  # of a model with 8 billion parameters


class Segment(NamedTuple):
    """Tokens that no other segment has, so that a set of rows computes each of its segments once."""

    first_id: int
    start: int
    tokens: int


Row = tuple[Segment, ...]


class Work(NamedTuple):
    """Medians, in tokens. With `thinking`, each turn is a row and ends with tokens that leave the history."""

    system: int
    prompt: int
    turns: int
    turn: int
    thinking: int
    groups: int
    group_size: int
    max_tokens: int


WORK = {
    "Maths": Work(0, 150, 1, 4000, 0, 32, 16, 24576),
    "Long prompt": Work(0, 7000, 1, 600, 0, 32, 32, 16384),
    "Tool use, a row a turn": Work(4800, 150, 9, 500, 150, 16, 8, 16384),
    "Coding agent, whole episodes": Work(0, 10000, 61, 500, 0, 16, 16, 131072),
    "Coding agent, a row a turn": Work(0, 10000, 61, 400, 100, 16, 16, 131072),
}


def draw_rows(work: Work, seed: int = 0) -> list[list[Row]]:
    """For each prompt, its rows in the order in which they would be generated."""
    draw, used = random.Random(seed), 0

    def extend(row: Row, median: int, spread: float = 0.4) -> Row:
        nonlocal used
        tokens = max(4, min(round(draw.lognormvariate(math.log(median), spread)), round(1.6 * median)))
        used += tokens
        return (*row, Segment(used - tokens, length(row), tokens))

    system, found = extend((), work.system, 0) if work.system else (), []
    for _ in range(work.groups):
        prompt, rows = extend(system, work.prompt), []
        for _ in range(work.group_size):
            history = prompt
            for _ in range(work.turns):
                history = extend(history, work.turn)
                rows += [extend(history, work.thinking)] if work.thinking else []
            rows += [] if work.thinking else [history]
        found.append(rows)
    return found


def length(row: Row) -> int:
    return row[-1].start + row[-1].tokens if row else 0


def ids(row: Row) -> Ints:
    found: Ints = np.repeat([s.first_id - s.start for s in row], [s.tokens for s in row]) + np.arange(length(row))
    return found


def cost(rows: Iterable[Row], pair_cost: float = 0) -> float:
    segments = {segment for row in rows for segment in row}
    return sum(s.tokens * (1 + pair_cost * (s.start + (s.tokens + 1) / 2)) for s in segments)


def keys_of(rows: Sequence[Row]) -> tuple[Ints, Ints]:
    lengths = np.array([length(row) for row in rows])
    return np.concatenate([block_keys(ids(row), lengths[i : i + 1]) for i, row in enumerate(rows)]), lengths


def pools_of(rows: Sequence[Row], plan: StepPlan) -> dict[tuple[int, int], list[Row]]:
    pools = defaultdict(list)
    for row, each, rank in zip(rows, plan.passes.tolist(), plan.ranks.tolist(), strict=True):
        pools[each, rank // plan.pool_ranks].append(row)
    return pools


def trl_tokens(groups: list[list[Row]], ranks: int, max_tokens: int) -> int:
    """It gets each prompt's rows together, as in its own trainer."""
    from trl.trainer.async_grpo_trainer import TokenBudgetBatcher

    class Batcher(TokenBudgetBatcher):  # type: ignore[misc]
        def _place(self, rows: list[Any], sample: dict[str, Any]) -> Any:
            self.open_rows = rows  # it never yields its last micro-batch
            return super()._place(rows, sample)

    samples = (
        {"input_ids": ids(row), "group_id": index, "completion_mask": np.ones(row[-1].tokens, bool)}
        for index, rows in enumerate(groups)
        for row in rows
    )
    assert all(length(row) <= max_tokens for rows in groups for row in rows), "it would drop rows"
    batcher = Batcher(samples, ranks, max_tokens, {})
    closed = sum(len(row.tokens) for rows in batcher for row in rows)
    return closed + sum(len(row.tokens) for row in batcher.open_rows)


def compare(has_trl: bool) -> Iterator[list[object]]:
    for name, work in WORK.items():
        groups = draw_rows(work)
        rows = [row for group in groups for row in group]
        random.Random(1).shuffle(rows)
        (keys, lengths), once = keys_of(rows), cost(rows)
        for ranks in (8, 64):
            cells: list[object] = [name, ranks, f"{lengths.sum() / once:.2f}"]
            cells.append(f"{trl_tokens(groups, ranks, work.max_tokens) / once:.3f}" if has_trl else "")
            for batch_size in (0, 1):
                options = {"ranks": ranks, "max_tokens": work.max_tokens, "batch_size": batch_size}
                plan = plan_step(keys, lengths, **options, pair_cost=PAIR_COST)  # type: ignore[arg-type]
                pools, times = pools_of(rows, plan), np.zeros(plan.tokens.shape)
                for place, held in pools.items():
                    assert cost(held) <= plan.tokens[place] <= plan.pool_ranks * work.max_tokens
                    times[place] = cost(held, PAIR_COST)
                slowest = times.max(1).sum() * len(times.T) / cost(rows, PAIR_COST)
                tokens = sum(map(cost, pools.values())) / once
                cells += [f"{tokens:.3f}", f"{slowest:.3f}", f"{plan.pass_count} x {plan.pool_ranks}"]
            yield cells


def planning_times() -> Iterator[list[object]]:
    """Of 16,384 rows."""
    shapes = {
        "Nothing shared": Work(0, 1000, 1, 1000, 0, 16384, 1, 16384),
        "Maths": WORK["Maths"]._replace(groups=1024),
        "Long prompt": WORK["Long prompt"]._replace(groups=512),
        "Tool use, 8 turns": WORK["Tool use, a row a turn"]._replace(turns=8, groups=256),
        "Coding agent, 64 turns": WORK["Coding agent, a row a turn"]._replace(turns=64),
    }
    for name, work in shapes.items():
        rows = [row for group in draw_rows(work) for row in group]
        random.Random(1).shuffle(rows)
        (keys, lengths), cells = keys_of(rows), []
        for ranks in (8, 64, 1024):
            times = []
            for batch_size in (0, 1) * 5:
                start = time.process_time()
                plan_step(
                    keys, lengths, ranks=ranks, max_tokens=work.max_tokens, batch_size=batch_size, pair_cost=PAIR_COST
                )
                times.append(1000 * (time.process_time() - start))
            cells.append(f"{statistics.median(times[::2]):.0f}; {statistics.median(times[1::2]):.0f}")
        yield [name, *cells]


def draw_step() -> None:
    from figures import BLUE, GREEN, GREY, ORANGE, figure

    rows = [row for group in draw_rows(Work(300, 250, 2, 110, 70, 3, 2, 0), 3) for row in group]
    shuffled = random.Random(2).sample(rows, len(rows))
    plan = plan_step(*keys_of(shuffled), ranks=2, max_tokens=800, batch_size=1)
    pass_of = dict(zip(shuffled, plan.passes.tolist(), strict=True))
    colours = [BLUE, ORANGE, GREEN]

    def bars(axes: Any, shown: Sequence[Row], is_merged: bool, title: str) -> None:
        """A merged segment is as tall as the rows that share it."""
        places = defaultdict(list)
        for place, row in enumerate(shown):
            for segment in row:
                places[segment, pass_of[row], is_merged or place].append(place + is_merged * 0.6 * pass_of[row])
        for (segment, each, _), own in places.items():
            style = {"color": colours[each] if is_merged else GREY, "edgecolor": "white", "align": "edge"}
            label = f"pass {each + 1}" if is_merged else None
            axes.barh(own[0], segment.tokens, len(own), segment.start, label=label, **style)
        axes.set(title=title, xlabel="position in the row", yticks=[], ylim=(len(shown) + 0.6 * plan.pass_count, -0.3))

    title = "One step of an agent on 2 ranks of 800 tokens: a system prompt, 3 tasks, 2 episodes each, a row a turn"
    with figure("step", title, 1, 2, 3.2, sharex=True) as axes:
        bars(axes[0, 0], shuffled, False, f"As given: {sum(map(length, rows)):,} tokens")
        computed = sum(map(cost, pools_of(shuffled, plan).values()))
        bars(axes[0, 1], sorted(rows, key=pass_of.__getitem__), True, f"As planned: {computed:,.0f} tokens")
        axes[0, 0].set(ylabel="rows")


def main() -> None:
    flags = parser(__doc__)
    flags.add_argument("--only", choices=("tokens", "times", "picture"))
    flags.add_argument("--trl", action=argparse.BooleanOptionalAction, default=True, help="run TRL's batcher too")
    chosen = flags.parse_args()
    if chosen.only in (None, "tokens"):
        modes = [f"{mode}: {what}" for mode in ("Any batch", "Batches of 1") for what in ("tokens", "time", "passes")]
        table("Over each prefix once", ["Work", "Ranks", "As given", "TRL", *modes], compare(chosen.trl))
    if chosen.only in (None, "times"):
        table("CPU ms for 16,384 rows: any batch; batches of 1", ["Work", "8 ranks", "64", "1,024"], planning_times())
    if chosen.only in (None, "picture"):
        draw_step()


if __name__ == "__main__":
    main()
