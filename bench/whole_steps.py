"""Whole steps with nothing to share: DCP beside packed data parallelism and the static schemes, modelled on H100s.

The model is Llama 3.1 8B, and a step is one pass of 16,384 tokens a GPU. DCP plans as it does in a trainer: the step
planner forms pools, and `auto` plans each within a budget of twice the mean tokens. The rivals have no budget, and get
their documents dealt by the whole layer's time over all GPUs. For each step the static schemes take their best degree
of context parallelism and their best scheme. Nobody pays for the host's work, or for the gradients' exchange.
"""

import heapq
import math
import random
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from common import DCP, lengths, pack, parser, records, table, write_batches
from dcp_attn._batch.steps import plan_step
from harness import Sample

DATA_SETS = ("ldc_pretrain", "longalign_tail", "mooncake_conv", "flexsp_wikipedia")
STATIC = "zigzag,usp,allgather"  # ring and ulysses are among the meshes of usp, or slower than zigzag
RANK_TOKENS, NODE, MAX_DEGREE = 16384, 8, 64
TOKEN_FLOPS = 6 * 7.5e9 / 32
MODEL = ("--profile", "h100", "--heads", 32, "--kv-heads", 8, "--token-flops", TOKEN_FLOPS)
PAIR_COST = 32 * 128 * (4 / 585 + 10 / 425) / (TOKEN_FLOPS / 585)


def layer_seconds(groups: list[list[int]], devices: int, *flags: object) -> float:
    """Of the slowest group, each under its best strategy."""
    best: dict[int, float] = {}
    with tempfile.TemporaryDirectory() as folder:
        path = write_batches(Path(folder) / "batches.jsonl", filter(None, groups))
        shape = "--devices", devices, "--devices-per-node", min(devices, NODE)
        for each in records(DCP, "plan", path, *MODEL, *shape, *flags):
            best[each["batch"]] = min(best.get(each["batch"], math.inf), each["layer_seconds"])
    return max(best.values())


def dcp_seconds(step: list[int], ranks: int) -> float:
    sizes = np.array(step)
    plan = plan_step(None, sizes, ranks=ranks, max_tokens=2 * RANK_TOKENS, pair_cost=PAIR_COST)
    pool_of = plan.ranks // plan.pool_ranks
    passes = (
        [sizes[(plan.passes == each) & (pool_of == pool)].tolist() for pool in range(ranks // plan.pool_ranks)]
        for each in range(plan.pass_count)
    )
    return sum(layer_seconds(pools, plan.pool_ranks, "--max-tokens", 2 * RANK_TOKENS) for pools in passes)


def dealt(step: list[int], count: int) -> list[list[int]]:
    """Each document, the longest first, goes to the group with the least work. The heaviest group comes first."""
    groups: list[tuple[float, list[int]]] = [(0.0, []) for _ in range(count)]
    for size in sorted(step, reverse=True):
        work, members = groups[0]
        heapq.heapreplace(groups, (work + size * (1 + PAIR_COST * size / 2), [*members, size]))
    return [members for _, members in sorted(groups, reverse=True)]


def rival_seconds(step: list[int], ranks: int) -> float:
    """A degree is priced in full only if its heaviest group could win."""
    best = layer_seconds([step], ranks, "--strategy", "packed")
    groups = {2**i: dealt(step, ranks >> i) for i in range(1, min(ranks, MAX_DEGREE).bit_length())}
    bounds = {degree: layer_seconds(each[:1], degree, "--strategy", STATIC) for degree, each in groups.items()}
    for degree in sorted(groups, key=bounds.__getitem__):
        if bounds[degree] < best:
            best = min(best, layer_seconds(groups[degree], degree, "--strategy", STATIC))
    return best


def speed_ups(data: Path | None, sizes: list[int], steps: int) -> Iterator[list[object]]:
    for name in DATA_SETS:
        every = lengths(data, name)
        for cap in (8192, 131072):
            cells = []
            for ranks in sizes:
                draw = random.Random(f"{name} {ranks}")
                drawn = (min(draw.choice(every), cap) for _ in iter(int, 1))
                ratios = [
                    rival_seconds(step, ranks) / dcp_seconds(step, ranks)
                    for step in pack(drawn, ranks * RANK_TOKENS, steps)
                ]
                cells.append(f"{Sample(tuple(ratios)).median:.3f}; {min(ratios):.3f}")
            yield [name, f"{cap:,}", *cells]


def main() -> None:
    flags = parser(__doc__)
    flags.add_argument("--ranks", type=int, nargs="+", default=[8, 64, 256, 1024], choices=[2**i for i in range(3, 11)])
    flags.add_argument("--steps", type=int, default=5)
    given = flags.parse_args()
    header = ["Lengths", "Cut at", *(f"{ranks:,} GPUs" for ranks in given.ranks)]
    title = "DCP's speed-up over the best rival, modelled: the median step; the worst."
    table(title, header, speed_ups(given.data, given.ranks, given.steps))


if __name__ == "__main__":
    main()
