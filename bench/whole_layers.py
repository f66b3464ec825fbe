"""A whole layer under `auto`, beside packed data parallelism and the static schemes. Measured on CPU ranks; needs root.

Each rank is a node in a network namespace. Batches of 131,072 tokens are shrunk 64 times, and so is the layer:
attention has the share of its flops that it has in Llama 3.1 8B. A run is planning, forward and backward. The best
static scheme is chosen on a batch that is not scored.
"""

import os
import statistics
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import dcp_attn
import torch
import torch.distributed as dist
from common import cpu_name, lengths, pack, parser, table
from harness import Sample, best_option, race, timing
from namespaces import cluster
from testbed import Testbed
from torch import nn

DATA_SETS = ("ldc_pretrain", "longalign_tail")
STATIC = ("ring", "zigzag", "ulysses", "usp", "allgather")
FULL_TOKENS, SHRINK, WIDTH, INNER, HEADS, KV_HEADS, DIM = 131072, 64, 256, 352, 8, 2, 128


class Layer(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.qkv, self.out = nn.Linear(WIDTH, (HEADS + 2 * KV_HEADS) * DIM), nn.Linear(HEADS * DIM, WIDTH)
        self.up, self.down, self.norm = nn.Linear(WIDTH, 2 * INNER), nn.Linear(INNER, WIDTH), nn.RMSNorm(WIDTH)

    def forward(self, x: torch.Tensor, plan: dcp_attn.Plan) -> torch.Tensor:
        q, k, v = self.qkv(self.norm(x)).bfloat16().unflatten(1, (-1, DIM)).split([HEADS, KV_HEADS, KV_HEADS], 1)
        x = x + self.out(dcp_attn.attention(q, k, v, plan).flatten(1).float())
        gate, up = self.up(self.norm(x)).chunk(2, 1)
        result: torch.Tensor = x + self.down(nn.functional.silu(gate) * up)
        return result


def seconds(layer: Layer, profile: Path, batch: list[int], strategy: str) -> float:
    """Of the slowest rank. `auto` has a budget of twice the mean tokens, and its rivals have none."""
    options: dict[str, Any] = {"strategy": strategy, "profile": profile, "backend": "native", "dtype": torch.bfloat16}
    options |= {"token_flops": 6.0 * sum(each.numel() for each in layer.parameters())}
    options |= {"max_tokens": -(-2 * sum(batch) // dist.get_world_size())} if strategy == "auto" else {}
    hidden = torch.randn(sum(batch), WIDTH, requires_grad=True)

    def run() -> None:
        plan = dcp_attn.plan(batch, heads=HEADS, kv_heads=KV_HEADS, head_dim=DIM, **options)
        layer(hidden[: len(plan.token_indices)], plan).sum().backward()

    dist.barrier()
    found = torch.tensor(timing(run)())
    dist.all_reduce(found, dist.ReduceOp.MAX)
    return float(found)


def speed_ups(given: Any) -> Iterator[list[object]]:
    run = partial(seconds, Layer(), given.profile)
    for name in DATA_SETS:
        batches = pack(lengths(given.data, name), FULL_TOKENS, given.batches + 1)
        *scored, tuning = ([max(size // SHRINK, 1) for size in batch] for batch in batches)
        static = best_option({each: partial(run, tuning, each) for each in STATIC})
        times = [
            race({x: partial(run, batch, x) for x in ("auto", static, "packed")}, given.rounds) for batch in scored
        ]
        gains = [[(each[rival] / each["auto"]).median for each in times] for rival in (static, "packed")]
        best = list(map(min, *gains))
        yield [name, static, *(Sample(tuple(each)) for each in gains), statistics.median(best), min(best)]


def main() -> None:
    flags = parser(__doc__)
    flags.add_argument("--ranks", type=int, nargs="+", default=[2, 4])
    flags.add_argument("--links", type=float, nargs="+", default=[0, 25], metavar="MB/s", help="0 for no limit")
    flags.add_argument("--batches", type=int, default=3)
    flags.add_argument("--rounds", type=int, default=9)
    flags.add_argument("--profile", type=Path, help="run as one rank")
    given = flags.parse_args()
    if given.profile:
        torch.set_num_threads(1)
        dist.init_process_group("gloo")
        rows = list(speed_ups(given))
        header = ["Lengths", "Best static", "Over it", "Over packed", "Over the better: median batch", "Worst batch"]
        if dist.get_rank() == 0:
            table("The speed-up of auto:", header, rows)
        return dist.destroy_process_group()
    for ranks in given.ranks:
        with cluster(ranks) as made, tempfile.TemporaryDirectory() as folder:
            bed = Testbed(made, Path(folder))
            for link in given.links:
                print(f"\n## {ranks} ranks, {f'{link:g} MB/s' if link else 'no limit'}, {cpu_name()}", flush=True)
                bed.set_link(1e6 * link)
                made.run_on_all(os.environ, sys.executable, *sys.argv, "--profile", bed.profile)


if __name__ == "__main__":
    main()
