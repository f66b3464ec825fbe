"""dcp_attn.attention on CPU ranks: against Ulysses on the same kernel, and what the checks between ranks cost.

    torchrun --nproc-per-node 2 bench/attention_ranks.py --data folder

Every step has a new batch, and DCP's time includes planning it. A step's time is that of the slowest rank.
"""

import contextlib
import itertools
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any
from unittest import mock

import common
import dcp_attn
import torch
import torch.distributed as dist
import transformers
from attention_kernels import HEAD_DIM, Attend, ByOperator, by_sdpa
from dcp_attn._comm import agreement as _agreement
from dcp_attn._kernels.pytorch_cpu import OnCpu
from harness import Sample, best_option, race
from torch import Tensor

HEADS, KV_HEADS, TOKENS, SCALE = 32, 8, 2048, 32


class Swap(torch.autograd.Function):
    """Ulysses' all-to-all: from this rank's tokens with all heads, to all tokens with its heads, or back."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, counts: list[int], to_heads: bool) -> Tensor:
        ctx.back, ranks = (counts, not to_heads), len(counts)
        mine = [counts[dist.get_rank()]] * ranks
        sent = x.unflatten(1, (ranks, -1)).transpose(0, 1).flatten(0, 1) if to_heads else x.contiguous()
        received = sent.new_empty(sum(counts if to_heads else mine), *sent.shape[1:])
        dist.all_to_all_single(received, sent.contiguous(), *((counts, mine) if to_heads else (mine, counts)))
        return received if to_heads else received.unflatten(0, (ranks, -1)).transpose(0, 1).flatten(1, 2)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return Swap.apply(gradient, *ctx.back), None, None


def rows_of(tensors: list[Tensor], tokens: Tensor | slice, is_checked: bool) -> list[Tensor]:
    """Timed steps take the first rows as they lie: a model has its tokens in place before the first layer."""
    count = len(tokens) if isinstance(tokens, Tensor) else tokens.stop - tokens.start
    return [x[tokens if is_checked else slice(count)].detach().requires_grad_() for x in tensors]


def ulysses(attend: Attend, fused: bool, lengths: list[int], tensors: list[Tensor], is_checked: bool = False) -> Any:
    """It pads nothing, and knows where documents end. With `fused`, q, k and v travel in one call."""
    ranks, rank = dist.get_world_size(), dist.get_rank()
    starts = [sum(lengths) * each // ranks for each in range(ranks + 1)]
    counts, mine = [b - a for a, b in itertools.pairwise(starts)], slice(starts[rank], starts[rank + 1])
    *inputs, d_o = rows_of(tensors, mine, is_checked)
    if fused:
        joined = torch.cat([x.unflatten(1, (ranks, -1)) for x in inputs], 2).flatten(1, 2)
        swapped = Swap.apply(joined, counts, True).split([x.shape[1] // ranks for x in inputs], 1)
    else:
        swapped = [Swap.apply(x, counts, True) for x in inputs]
    out = Swap.apply(attend(lengths, *swapped), counts, False)
    return mine, [out, *torch.autograd.grad(out, inputs, d_o)]


def dcp(backend: str, lengths: list[int], tensors: list[Tensor], is_checked: bool = False) -> Any:
    plan = dcp_attn.plan(lengths, heads=HEADS, kv_heads=KV_HEADS, dtype=tensors[0].dtype, backend=backend)
    q, k, v, d_o = rows_of(tensors, plan.token_indices, is_checked)
    out = dcp_attn.attention(q, k, v, plan)
    return plan.token_indices, [out, *torch.autograd.grad(out, (q, k, v), d_o)]


def slowest(action: Callable[[], object]) -> float:
    dist.barrier()
    seconds = torch.tensor(common.timed(action))
    dist.all_reduce(seconds, dist.ReduceOp.MAX)
    return float(seconds)


def against_ulysses(batches: list[list[int]], dtype: torch.dtype, rounds: int) -> Iterator[tuple[object, ...]]:
    torch.manual_seed(0)
    tensors = [torch.randn(TOKENS, heads, HEAD_DIM, dtype=dtype) for heads in (HEADS, KV_HEADS, KV_HEADS, HEADS)]

    def contender(step: Any, its_batches: list[list[int]]) -> Callable[[], float]:
        left = iter(its_batches)
        return lambda: slowest(lambda: step(next(left), tensors))

    sdpa, adapter = partial(by_sdpa, None), partial(ByOperator.apply, OnCpu(), None)
    fused = best_option({x: contender(partial(ulysses, sdpa, x), batches[::-1]) for x in (False, True)}, rounds=2)
    steps = {"SDPA": partial(ulysses, sdpa, fused), "adapter": partial(ulysses, adapter, fused)} | {
        name: partial(dcp, name) for name in ("torch", "auto")
    }
    *inputs, d_o = rows_of(tensors, slice(0, sum(batches[0])), True)
    out = by_sdpa(None, batches[0], *inputs)
    expected = [out, *torch.autograd.grad(out, inputs, d_o)]
    for step in steps.values():
        mine, results = step(batches[0], tensors, True)
        for got, wanted in zip(results, expected, strict=True):
            assert (got - wanted[mine]).abs().max() <= 2e-2 * wanted.abs().max()
    seconds = race({name: contender(step, batches) for name, step in steps.items()}, rounds)
    for name in ("torch", "auto"):
        for rival, words in (("SDPA", "calls SDPA"), ("adapter", "cuts its calls of that kernel as DCP does")):
            total = sum(seconds[rival].values) / sum(seconds[name].values)
            yield f'backend="{name}"', words, seconds[rival] / seconds[name], total


def cost_of_checks(batches: list[list[int]], rounds: int) -> Iterator[tuple[object, ...]]:
    """On six layers of SmolLM2-135M. Waiting for a rank that comes later is no cost of a check, since the rows would
    have waited for it too. So a check costs what the last rank to reach it spends there."""
    sizes = {"hidden_size": 576, "intermediate_size": 1536, "num_attention_heads": 9, "num_key_value_heads": 3}
    config = transformers.LlamaConfig(vocab_size=1024, num_hidden_layers=6, **sizes)  # type: ignore[arg-type]
    model, real, spent = transformers.LlamaForCausalLM(config), _agreement.compare, []
    dcp_attn.hf.enable(model)

    def timed_check(*arguments: Any) -> Any:
        start = time.perf_counter()
        wait, to_start = real(*arguments), time.perf_counter() - start

        def finish() -> Any:
            start = time.perf_counter()
            claims = wait()
            spent.append(to_start + time.perf_counter() - start)
            return claims

        return finish

    def step(lengths: list[int]) -> None:
        samples = [{"input_ids": torch.arange(length) % 1024} for length in lengths]
        inputs, plan = dcp_attn.shard_batch(samples, config=config, strategy="zigzag")  # so every pass is checked
        model(**inputs, dcp_plan=plan).loss.backward()

    def contender(check: Any) -> Callable[[], float]:
        left = iter(batches)

        def run() -> float:
            with mock.patch.object(_agreement, "compare", check):
                return slowest(partial(step, next(left)))

        return run

    step(batches[-1])
    seconds = race(
        {"with": contender(timed_check), "without": contender(lambda group, which, mine, _: lambda: [mine])}, rounds
    )
    least = torch.tensor(spent).view(1 + rounds, -1)[1:]
    dist.all_reduce(least, dist.ReduceOp.MIN)
    yield "One check, in microseconds", f"{Sample(tuple(least.flatten().tolist())) * 1e6:.0f}"
    yield "All checks, in % of a step", Sample(tuple(least.sum(1).tolist())) / seconds["with"] * 100
    yield "A step with checks over one without", f"{seconds['with'] / seconds['without']:.3f}"


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--only", choices=("float32", "bfloat16", "checks"))
    parser.add_argument("--rounds", type=int, default=15)
    given = parser.parse_args()
    torch.set_num_threads(1)
    dist.init_process_group("gloo")
    with contextlib.redirect_stdout(None) if dist.get_rank() else contextlib.nullcontext():
        sizes = [max(1, size // SCALE) for size in common.lengths(given.data, "mooncake_conv")]
        batches = common.pack(sizes, TOKENS, max(given.rounds, 2) + 2)
        print(f"Measured on {dist.get_world_size()} ranks of {common.cpu_name()}")
        for dtype in ("float32", "bfloat16"):
            if given.only in (None, dtype):
                header = "DCP", "Ulysses", "Speed over Ulysses, by batch", "In total"
                common.table(dtype, header, against_ulysses(batches, getattr(torch, dtype), given.rounds))
        if given.only in (None, "checks"):
            common.table("The checks between ranks", ("Figure", "Value"), cost_of_checks(batches, given.rounds))
    dist.barrier()
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
