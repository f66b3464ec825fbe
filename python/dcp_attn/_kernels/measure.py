"""Checks and times one back end, on small plans for one device. It has random numbers of its own."""

import contextlib
import time
from collections.abc import Iterator
from ctypes import byref

import torch
from torch import Tensor

from .. import _native, masks
from .._comm.transport import Transport
from .base import Backend, Needs, RankPass, Scores

# Of the largest value: twice what the tests allow, so that only a fault drops a kernel.
_TOLERANCES = {torch.float32: 1e-4, torch.bfloat16: 4e-2, torch.float16: 5e-3}
_TIMINGS = 3
#: What each query and key of a call costs a CPU, in pairs. It weighs on sequences as short as those timed here.
CPU_EDGE_PAIRS = 32.0


def _plan(needs: Needs, kv_heads: int, lengths: list[int], mask: masks.builders.MaskLike) -> _native.Handle:
    sizes = {"heads": kv_heads * needs.group, "kv_heads": kv_heads, "head_dim": needs.head_dim}
    operator = _native.sized(
        _native.Operator, sizes | {"value_dim": needs.value_dim, "dtype": _native.DTYPES.index(needs.dtype)}
    )
    cluster = _native.sized(_native.Cluster, {"devices": 1})
    _native.call("dcp_cluster_preset", byref(cluster), b"p4de")
    batch = masks.builders.batch_of(lengths, mask)
    return _native.Handle("dcp_plan_create", "dcp_plan_release", batch, byref(operator), byref(cluster), None)


def _tensors(needs: Needs, kv_heads: int, tokens: int) -> dict[str, Tensor]:
    generator, heads = torch.Generator(needs.device).manual_seed(0), kv_heads * needs.group

    def draw(*shape: int, dtype: torch.dtype = needs.dtype) -> Tensor:
        return torch.empty(tokens, *shape, dtype=dtype, device=needs.device).uniform_(-2, 2, generator=generator)

    made = {"q": draw(heads, needs.head_dim), "k": draw(kv_heads, needs.head_dim), "v": draw(kv_heads, needs.value_dim)}
    made |= {"d_o": draw(heads, needs.value_dim), "lse": draw(heads, dtype=torch.float32)}
    made |= {"dlse": draw(heads, dtype=torch.float32)} if needs.dlse else {}
    outputs = {"o": "d_o", "dq": "q", "dk": "k", "dv": "v"}
    return made | {name: torch.empty_like(made[like]) for name, like in outputs.items()}


def _run(backend: Backend, needs: Needs, plan: _native.Handle, which_pass: int, tensors: dict[str, Tensor]) -> None:
    prepared = backend.prepare(needs, RankPass(plan, 0, which_pass))
    workspace = torch.empty(prepared.workspace_bytes, dtype=torch.uint8, device=needs.device)
    prepared.run(tensors, workspace, _scores(needs), Transport())
    if needs.device.type == "cuda":
        torch.cuda.current_stream().synchronize()


def _scores(needs: Needs) -> Scores:
    return Scores(needs.head_dim**-0.5, 2.0 if needs.softcap else 0.0)


@contextlib.contextmanager
def _on(device: torch.device) -> Iterator[None]:
    if device.type == "cpu":
        yield
        return
    with torch.cuda.device(device), torch.cuda.stream(torch.cuda.Stream()):
        yield


def _expected(needs: Needs, tensors: dict[str, Tensor], seen: Tensor) -> dict[str, Tensor]:
    """In fp64, with the gradients written out, since the caller may be inside autograd's backward."""
    q, k, v, d_o = (tensors[name].cpu().double().transpose(0, 1) for name in ("q", "k", "v", "d_o"))
    k, v = k.repeat_interleave(needs.group, 0), v.repeat_interleave(needs.group, 0)
    scale, softcap = _scores(needs)
    scores = q @ k.mT * scale
    scores = softcap * torch.tanh(scores / softcap) if softcap else scores
    lse = scores.masked_fill(~seen, -torch.inf).logsumexp(2)
    p = (scores - lse[..., None]).exp() * seen
    o = p @ v
    delta = (d_o * o).sum(2) - (tensors["dlse"].cpu().T if needs.dlse else 0)
    ds = p * (d_o @ v.mT - delta[..., None]) * scale * (1 - (scores / softcap) ** 2 if softcap else 1)
    dk, dv = (x.unflatten(0, (-1, needs.group)).sum(1) for x in (ds.mT @ q, p.mT @ d_o))
    return {name: x.transpose(0, 1) for name, x in {"o": o, "lse": lse, "dq": ds @ k, "dk": dk, "dv": dv}.items()}


def check(backend: Backend, needs: Needs) -> str | None:
    """What is wrong with its results, if anything is. The case has each shape of slice that the mask's kind has."""
    slices: list[list[list[int | None]]] = [
        [[0, 40, 0, 40, None, 0]],
        [[0, 1, 0, 1, None, 0]],
        [[0, 30, 0, 30, None, None], [30, 75, 35, 75, None, 0], [30, 75, 0, 20, None, None]],
    ]
    if needs.mask != "causal":
        slices[0] = [[0, 40, 0, 40, -9, 0], [25, 35, 0, 12, -25, None], [0, 8, 30, 40, 29, 32]]
    lengths, blocks = [40, 1, 75], []
    for length, each in zip(lengths, slices, strict=True):
        blocks.append(torch.zeros(length, length, dtype=torch.bool, device="cpu"))
        for q0, q1, k0, k1, lo, hi in each:
            band = torch.ones_like(blocks[-1]).triu(-length if lo is None else lo).tril(length if hi is None else hi)
            blocks[-1][q0:q1, k0:k1] |= band[q0:q1, k0:k1]
    kv_heads = 2 if needs.group <= 8 else 1
    with _on(needs.device):
        plan, tensors = _plan(needs, kv_heads, lengths, slices), _tensors(needs, kv_heads, sum(lengths))
        for which_pass in (_native.FORWARD, _native.BACKWARD):
            _run(backend, needs, plan, which_pass, tensors)
        for name, expected in _expected(needs, tensors, torch.block_diag(*blocks)).items():
            error = float((tensors[name].cpu() - expected).abs().max() / expected.abs().max())
            if not error <= _TOLERANCES[needs.dtype]:
                return f"its {name} is off by {error:.2g} of the largest value"
    return None


def _timed_batch(needs: Needs, turn: int) -> tuple[list[int], masks.builders.MaskLike]:
    """Lengths and their number change with each turn, since a kernel may pay for each new shape."""
    longest = 8192 if needs.device.type == "cuda" else 256
    lengths = [longest - 2 * turn, longest // 2 + turn] + [longest // 16] * turn
    if needs.mask != "fine":
        return lengths, "causal" if needs.mask == "causal" else f"window:size={longest // 4}"
    block = min(128, longest // 8)
    return lengths, [
        [
            [q, min(q + block, n), k, min(k + block, n), None, 0]
            for q in range(0, n, block)
            for k in range(q, -1, -3 * block)
        ]
        for n in lengths
    ]


def tflops(backend: Backend, needs: Needs) -> tuple[float, float]:
    """Of forward and of backward, in the cost model's pairs, with all that a new plan costs the back end."""
    on_gpu = needs.device.type == "cuda"
    kv_heads = max(1, 32 // needs.group if on_gpu else min(torch.get_num_threads(), 32) // needs.group)
    clock = time.perf_counter if on_gpu else time.thread_time  # which other processes do not disturb
    best = [0.0, 0.0]
    with _on(needs.device):
        for turn in range(_TIMINGS + on_gpu):  # a GPU's first turn may compile
            lengths, mask = _timed_batch(needs, turn)
            plan, tensors = _plan(needs, kv_heads, lengths, mask), _tensors(needs, kv_heads, sum(lengths))
            edges = 0 if on_gpu else 2 * CPU_EDGE_PAIRS * sum(lengths)
            pairs = (_native.library.dcp_batch_pairs(_native.batch_of(plan)) + edges) * kv_heads * needs.group
            flops = 2 * (needs.head_dim + needs.value_dim), 2 * (3 * needs.head_dim + 2 * needs.value_dim)
            for which_pass in (_native.FORWARD, _native.BACKWARD):
                if on_gpu:  # work that is pending on any stream would share the GPU with this
                    torch.cuda.synchronize()
                start = clock()
                _run(backend, needs, plan, which_pass, tensors)
                seconds = max(clock() - start, 1e-6)
                best[which_pass] = max(best[which_pass], 1e-12 * pairs * flops[which_pass] / seconds)
    return best[0], best[1]
