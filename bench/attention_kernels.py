"""Each back end of dcp_attn.attention on one device, beside the kernels called directly. It runs on a GPU or a CPU.

Every step has a new batch. DCP's time includes planning it, and a kernel's includes making its table of lengths.
Every contender's results are compared with fp32 attention before it is timed. One that fails is left out, and the exit
status is then 1.
"""

import importlib
import itertools
import math
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from typing import Any

import common
import dcp_attn
import torch
from dcp_attn._attention.layers import slices_of
from dcp_attn._kernels import choice, pytorch
from dcp_attn._kernels.base import Needs, Scores
from dcp_attn._kernels.pytorch_cpu import OnCpu
from dcp_attn._kernels.varlen import CAUSAL, Saved, Sequences
from harness import fastest, race
from torch import Tensor
from torch.nn.attention.flex_attention import create_block_mask, flex_attention
from torch.nn.functional import scaled_dot_product_attention

#: From a batch's lengths and its q, k and v, to the output.
Attend = Callable[[list[int], Tensor, Tensor, Tensor], Tensor]
HEAD_DIM = 128
FLASH_MODULES = {
    "flash_attn_4": "flash_attn.cute",
    "flash_attn_3": "flash_attn_interface",
    "flash_attn_2": "flash_attn",
}


def full_batches(sizes: Sequence[int], tokens: int) -> Iterator[list[int]]:
    """A batch's last document is cut to fit, so that compiled code sees one shape."""
    batch: list[int] = []
    for size in itertools.cycle(sizes):
        batch.append(min(size, tokens - sum(batch)))
        if sum(batch) == tokens:
            yield batch
            batch = []


def starts_of(lengths: list[int], like: Tensor) -> Tensor:
    return torch.tensor([0, *itertools.accumulate(lengths)], dtype=torch.int32).to(like.device, non_blocking=True)


def by_dcp(backend: str, mask: str, lengths: list[int], q: Tensor, k: Tensor, v: Tensor) -> Tensor:
    plan = dcp_attn.plan(lengths, mask, heads=q.shape[1], kv_heads=k.shape[1], dtype=q.dtype, backend=backend)
    return dcp_attn.attention(q, k, v, plan)


def by_sdpa(window: int | None, lengths: list[int], *inputs: Tensor) -> Tensor:
    outputs = []
    for document in zip(*(x.split(lengths) for x in inputs), strict=True):
        q, k, v = (x.transpose(0, 1)[None] for x in document)
        n = q.shape[2]
        band = q.new_ones(n, n, dtype=torch.bool).tril_().triu_(1 - window) if window and window < n else None
        out = scaled_dot_product_attention(q, k, v, band, is_causal=band is None, enable_gqa=True)
        outputs.append(out[0].transpose(0, 1))
    return torch.cat(outputs) if len(outputs) > 1 else outputs[0]


def by_flash_attn(name: str, window: int | None, lengths: list[int], q: Tensor, k: Tensor, v: Tensor) -> Tensor:
    starts, longest = starts_of(lengths, q), max(lengths)
    options = {"cu_seqlens_q": starts, "cu_seqlens_k": starts, "max_seqlen_q": longest, "max_seqlen_k": longest}
    options |= {"window_size": (window - 1, 0)} if window else {}
    out = importlib.import_module(FLASH_MODULES[name]).flash_attn_varlen_func(q, k, v, causal=True, **options)
    return out[0] if isinstance(out, tuple) else out  # type: ignore[no-any-return]


class ByOperator(torch.autograd.Function):
    """One of PyTorch's inner operators, called as DCP's adapter calls it, with nothing else of DCP around it."""

    @staticmethod
    def forward(ctx: Any, kernel: Any, window: int | None, lengths: list[int], q: Tensor, k: Tensor, v: Tensor) -> Any:
        starts, longest, listed = starts_of(lengths, q), max(lengths), [0, *itertools.accumulate(lengths)]
        sequences = Sequences(
            (listed, listed), (starts, starts), (longest, longest), (window - 1, 0) if window else CAUSAL
        )
        ctx.kernel, ctx.settings = kernel, (sequences, Scores(HEAD_DIM**-0.5, 0.0))
        out, lse = kernel.forward(
            q, k, v, (q.new_empty(q.shape), q.new_empty(q.shape[:2], dtype=torch.float32).T), *ctx.settings
        )
        ctx.save_for_backward(q, k, v, out, lse)
        return out

    @staticmethod
    def backward(ctx: Any, d_o: Tensor) -> tuple[Tensor | None, ...]:
        places = [x.new_empty(x.shape) for x in ctx.saved_tensors[:3]]
        return None, None, None, *ctx.kernel.backward(Saved(d_o, *ctx.saved_tensors), places, *ctx.settings, None)


def key_ranges(lengths: list[int], mask: str, device: torch.device) -> Tensor:
    """[4, tokens]: the two ranges of keys that each query has, as the paper describes its masks."""
    ranges = torch.zeros(4, sum(lengths), dtype=torch.int64)
    for start, slices in zip(itertools.accumulate([0, *lengths]), slices_of(lengths, mask), strict=False):
        for q0, q1, k0, k1, lo, hi in sorted(slices, key=lambda each: each[2]):
            rows, found = torch.arange(q0, q1), ranges[:, start + q0 : start + q1]
            first, end = (rows + lo).clamp(min=k0) + start, (rows + hi + 1).clamp(max=k1) + start
            is_new, is_joined = found[1] == 0, found[1] == first
            found[0] = torch.where(is_new, first, found[0])
            found[1] = torch.where(is_new | is_joined, end, found[1])
            found[2] = torch.where(~is_new & ~is_joined & (found[3] == 0), first, found[2])
            found[3] = torch.where(is_new | is_joined, found[3], end)
    return ranges.to(device=device, dtype=torch.int32)


def sees(ranges: Tensor | list[Tensor], _batch: object, _head: object, q: Tensor, k: Tensor) -> Tensor:
    return ((k >= ranges[0][q]) & (k < ranges[1][q])) | ((k >= ranges[2][q]) & (k < ranges[3][q]))


class ByFlex:
    """Its block masks are made beforehand and are not timed, since all of a model's layers share one."""

    def __init__(self, mask: str, device: torch.device, compiled: bool) -> None:
        compile_it: Any = partial(torch.compile, dynamic=False) if compiled else lambda function: function
        self.attend, make = compile_it(flex_attention), compile_it(create_block_mask)

        @cache
        def block_mask(lengths: tuple[int, ...]) -> Any:
            ranges, tokens = [x.clone() for x in key_ranges(list(lengths), mask, device)], sum(lengths)
            return make(lambda b, h, q, k: sees(ranges, b, h, q, k), None, None, tokens, tokens, device=device)

        self.block_mask = block_mask

    def __call__(self, lengths: list[int], *inputs: Tensor) -> Tensor:
        q, k, v = (x.transpose(0, 1)[None] for x in inputs)
        out: Tensor = self.attend(q, k, v, block_mask=self.block_mask(tuple(lengths)), enable_gqa=True)
        return out[0].transpose(0, 1)


def direct_calls(window: int | None, needs: Needs) -> dict[str, Attend]:
    if needs.device.type == "cpu":
        return {"SDPA": partial(by_sdpa, window), "torch": partial(ByOperator.apply, OnCpu(), window)}
    found: dict[str, Attend] = {}
    for each in choice.BACKENDS["cuda"]:
        if each.name in choice.NATIVE or each.absent(needs) or each.lacks(needs):
            continue
        is_operator = isinstance(each, pytorch.Flash | pytorch.CuDNN)
        found[each.name] = (
            partial(ByOperator.apply, each, window) if is_operator else partial(by_flash_attn, each.name, window)
        )
    return found


class Case:
    """One mask's batches and tensors."""

    def __init__(self, mask: str, batches: list[list[int]], tensors: list[Tensor], has_backward: bool) -> None:
        self.mask, self.batches, self.has_backward = mask, batches, has_backward
        self.inputs, self.d_o = [x.detach().requires_grad_(has_backward) for x in tensors[:3]], tensors[3]
        self.expected = self._expected(batches[0])

    def _expected(self, lengths: list[int], rows: int = 1024) -> list[Tensor]:
        """For the first KV head, from whole rows of scores in fp32."""
        group = self.inputs[0].shape[1] // self.inputs[1].shape[1]
        q, k, v = (x.detach()[:, :n].float().requires_grad_() for x, n in zip(self.inputs, (group, 1, 1), strict=True))
        ranges, index, outputs = key_ranges(lengths, self.mask, q.device), torch.arange(len(q), device=q.device), []
        for some in index.split(rows):
            scores = q[some].transpose(0, 1) @ k[:, 0].T / math.sqrt(HEAD_DIM)
            scores = scores.masked_fill(~sees(ranges, 0, 0, some[:, None], index), -torch.inf)
            out = (scores.softmax(2) @ v[:, 0]).transpose(0, 1)
            out.backward(self.d_o[some, :group].float())
            outputs.append(out.detach())
        return [torch.cat(outputs), *(x.grad for x in (q, k, v) if x.grad is not None)]

    def step(self, attend: Attend, lengths: list[int]) -> list[Tensor]:
        out = attend(lengths, *self.inputs)
        return [out, *(torch.autograd.grad(out, self.inputs, self.d_o) if self.has_backward else ())]

    def check(self, attend: Attend) -> None:
        for got, expected in zip(self.step(attend, self.batches[0]), self.expected, strict=False):
            error = float((got.detach()[:, : expected.shape[1]] - expected).abs().max() / expected.abs().max())
            if not error < 2e-2:
                raise ArithmeticError(f"a result is off by {error:.2g} of its largest value")

    def contender(self, attend: Attend, steps: int) -> Callable[[], float]:
        """The steps of a round follow one another with no wait for the GPU, as in training."""
        batches = iter(self.batches[1:])
        for lengths in self.batches if isinstance(attend, ByFlex) else ():
            attend.block_mask(tuple(lengths))  # type: ignore[attr-defined]

        def run() -> float:
            start = self._now()
            for lengths in itertools.islice(batches, steps):
                self.step(attend, lengths)
            return self._now() - start

        return run

    def _now(self) -> float:
        if self.d_o.is_cuda:
            torch.cuda.synchronize()
        return time.perf_counter()

    def flops(self, batches: list[list[int]]) -> float:
        ranges = [key_ranges(lengths, self.mask, torch.device("cpu")).long() for lengths in batches]
        pairs = sum(int((x[1] - x[0] + x[3] - x[2]).clamp(min=0).sum()) for x in ranges)
        return pairs * self.d_o.shape[1] * HEAD_DIM * (14 if self.has_backward else 4)


def compare(case: Case, rivals: dict[str, Attend], needs: Needs, rounds: int, steps: int) -> bool:
    """Prints a table, and returns whether all contenders were right."""
    usable = [each.name for each in choice.BACKENDS[needs.device.type] if not (each.absent(needs) or each.lacks(needs))]
    attends: dict[str, Attend] = {f"{name}, directly": attend for name, attend in rivals.items()}
    attends |= {f"DCP, {name}": partial(by_dcp, name, case.mask) for name in ("auto", *usable)}
    contenders = {}
    for name, attend in attends.items():
        try:
            case.check(attend)
            contenders[name] = case.contender(attend, steps)
        except Exception:  # whatever a kernel raises
            print(f"\n{name} FAILED under {case.mask}:\n{traceback.format_exc(-4)}", flush=True)
    seconds = race(contenders, rounds)
    direct = {name: sample for name, sample in seconds.items() if name.endswith("directly")}
    best, flops = fastest(direct or seconds), case.flops(case.batches[1 + steps :])
    rows = []
    for name, sample in seconds.items():
        own = direct.get(f"{name.removeprefix('DCP, ')}, directly")
        rows.append(
            (name, f"{1e-12 * flops / sum(sample.values):.3g}", seconds[best] / sample, own / sample if own else "")
        )
    passes = "forward and backward" if case.has_backward else "forward only"
    header = "Contender", "TFLOP/s", f"Speed over {best}", "Speed over its own kernel, directly"
    common.table(f"{case.mask}, {passes}", header, rows)
    return len(contenders) == len(attends)


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--device", default="cuda" if torch.cuda.is_available() else "cpu", choices=("cpu", "cuda"))
    parser.add_argument("--masks", default="causal,window,sparse", help="sparse stands for the paper's three")
    parser.add_argument("--dtype", choices=("float32", "bfloat16"), help="default: bfloat16 on a GPU, else float32")
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--quick", action="store_true", help="only shows that it runs: tiny, and nothing is compiled")
    given = parser.parse_args()
    on_gpu = given.device == "cuda"
    device = torch.device("cuda", torch.cuda.current_device()) if on_gpu else torch.device("cpu")
    dtype = getattr(torch, given.dtype or ("bfloat16" if on_gpu else "float32"))
    # A CPU gets a thirty-second of the lengths, and of the masks' sizes.
    scale = 128 if given.quick else 1 if on_gpu else 32
    tokens, rounds, steps = 65536 // scale, 1 if given.quick else given.rounds, 3 if on_gpu else 1
    heads = (4, 1, 1, 4) if given.quick else (32, 8, 8, 32)
    sizes = [max(1, size // scale) for size in common.lengths(given.data, "mooncake_conv")]
    batches = list(itertools.islice(full_batches(sizes, tokens), 1 + (1 + rounds) * steps))
    tensors = [torch.randn(tokens, each, HEAD_DIM, dtype=dtype, device=device) for each in heads]
    name = torch.cuda.get_device_name() if on_gpu else f"{common.cpu_name()}, threads: {torch.get_num_threads()}"
    print(f"Measured on {name}: {tokens} tokens, {heads[0]} and {heads[1]} heads of {HEAD_DIM}, {dtype}")

    window, are_right = 4096 // scale, []
    for kind in given.masks.split(","):
        needs = Needs(
            device, dtype, HEAD_DIM, HEAD_DIM, heads[0] // heads[1], "causal" if kind == "causal" else "window"
        )
        if kind in ("causal", "window"):
            case = Case("causal" if kind == "causal" else f"window:size={window}", batches, tensors, True)
            are_right.append(
                compare(case, direct_calls(None if kind == "causal" else window, needs), needs, rounds, steps)
            )
            continue
        sparse = (
            f"lambda:sink_tokens={max(1, 64 // scale)},window={window}",
            f"causal_blockwise:block_tokens={256 // scale}",
        )
        for mask in (*sparse, "shared_question") if kind == "sparse" else (kind,):
            case = Case(mask, batches, tensors, has_backward=on_gpu)  # FlexAttention has no backward on CPUs
            flex = ByFlex(mask, device, compiled=not given.quick)
            are_right.append(compare(case, {"FlexAttention": flex}, needs, rounds, steps))
    raise SystemExit(not all(are_right))


if __name__ == "__main__":
    main()
