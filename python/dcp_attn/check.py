"""A trial of a cluster: compares each strategy with PyTorch's attention, and times it.

torchrun --nproc-per-node 2 -m dcp_attn.check
"""

import argparse
import math
import os
import statistics
import time

import torch
import torch.distributed as dist

from ._attention.operator import attention
from ._attention.plan import Plan
from ._attention.planner import plan
from ._comm.group import TIMEOUT, group_of
from ._kernels.choice import NAMES

_STRATEGIES = ("auto", "hypergraph", "ring", "zigzag", "ulysses", "usp", "allgather", "hybrid", "packed", "document")
_HEADS = (8, 2, 2, 8)  # of q, k, v and the output's gradient
_TOLERANCE = 2e-2


def _expected(tensors: list[torch.Tensor], lengths: list[int]) -> list[torch.Tensor]:
    """The output and the gradients of the whole batch, in fp32."""
    inputs = [x.float().requires_grad_() for x in tensors[:3]]
    sequences = zip(*(torch.split(x.transpose(0, 1)[None], lengths, 2) for x in inputs), strict=True)
    attend = torch.nn.functional.scaled_dot_product_attention
    out = torch.cat([attend(q, k, v, is_causal=True, enable_gqa=True) for q, k, v in sequences], 2)[0].transpose(0, 1)
    return [out.detach(), *torch.autograd.grad(out, inputs, tensors[3].float())]


def _largest(value: float) -> float:
    """Over the ranks. NaN counts as infinite."""
    everyones = group_of(None).gather("the check", value, TIMEOUT)
    return max(math.inf if math.isnan(each) else each for each in everyones)


def _try(made: Plan, tensors: list[torch.Tensor], expected: list[torch.Tensor]) -> tuple[float, float]:
    """The slowest rank's seconds, as the median of three, and the largest error."""
    q, k, v = (made.dispatch(x).requires_grad_() for x in tensors[:3])
    d_o, seconds = made.dispatch(tensors[3]), []
    for _ in range(3):
        start = time.perf_counter()
        out = attention(q, k, v, made)
        got = [out.detach(), *torch.autograd.grad(out, (q, k, v), d_o)]
        if out.is_cuda:
            torch.cuda.synchronize()
        seconds.append(_largest(time.perf_counter() - start))
    errors = [((a - made.dispatch(b)).abs() / b.abs().max()).flatten() for a, b in zip(got, expected, strict=True)]
    return statistics.median(seconds), _largest(float(torch.cat([q.new_zeros(1), *errors]).max()))


def main() -> None:
    parser = argparse.ArgumentParser(prog="dcp_attn.check", description=__doc__)
    parser.add_argument("--lengths", default="4096,1500,700,300,200,77", help="of one causal batch")
    parser.add_argument("--profile", help="the cluster's rates, as a preset or a file")
    parser.add_argument("--backend", default="auto", choices=NAMES, help="whose kernels")
    parser.add_argument("--device", default="cuda" if torch.cuda.is_available() else "cpu", choices=("cpu", "cuda"))
    parser.add_argument("--nccl", action="store_true", help="use NCCL, over sockets, even if ranks share a GPU")
    given = parser.parse_args()
    if not all(word.strip().isdecimal() and int(word) > 1 for word in given.lengths.split(",")):
        parser.error("--lengths must be whole numbers above 1, with commas between them")
    lengths = [int(word) for word in given.lengths.split(",")]
    if given.device == "cuda" and not torch.cuda.is_available():
        parser.error("PyTorch finds no GPU")
    if given.device == "cuda":
        torch.cuda.set_device(int(os.environ.get("LOCAL_RANK", 0)) % torch.cuda.device_count())
    if given.nccl:
        os.environ["NCCL_HOSTID"] = f"dcp-rank-{os.environ.get('RANK')}"
    if "RANK" in os.environ:
        shares_gpus = int(os.environ.get("LOCAL_WORLD_SIZE", 1)) > torch.cuda.device_count() and not given.nccl
        dist.init_process_group("gloo" if given.device == "cpu" or shares_gpus else "cpu:gloo,cuda:nccl")
    torch.manual_seed(0)
    tensors = [torch.randn(sum(lengths), heads, 128).to(given.device, torch.bfloat16) for heads in _HEADS]
    expected, failed = _expected(tensors, lengths), False
    lines = [f"{'strategy':10} {'measured':>11} {'predicted':>11} {'error':>8}   kernel       (both passes, in bf16)"]
    for strategy in _STRATEGIES:
        try:
            made = plan(lengths, strategy=strategy, profile=given.profile, backend=given.backend)
        except ValueError as refusal:
            if strategy == "auto":
                raise
            lines.append(str(refusal))
            continue
        seconds, error = _try(made, tensors, expected)
        failed |= error > _TOLERANCE
        times = f"{1e3 * seconds:8.1f} ms {1e3 * made.predicted_seconds:8.1f} ms"
        verdict = "WRONG" if error > _TOLERANCE else "ok"
        lines.append(f"{strategy:10} {times} {error:8.1e}   {made.stats()['kernel']:12} {verdict}")
    if not dist.is_initialized() or dist.get_rank() == 0:
        print(*lines, sep="\n")
    if dist.is_initialized():
        dist.destroy_process_group()
    raise SystemExit(failed)


if __name__ == "__main__":
    main()
