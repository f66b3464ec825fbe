"""DCP's loss against the stock one, forward and backward: measured here, and modelled on an H100."""

import statistics
import time
import weakref
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import torch
from common import cpu_name, parser, table
from dcp_attn.hf._loss.cross_entropy import Transform, summed
from torch import Tensor
from torch.nn import functional
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

VOCABULARY = 131072
# What an H100 sustains in large bf16 products and in copies, and the time of a launch.
FLOPS, BYTES_PER_SECOND, LAUNCH_SECONDS = 700e12, 2.8e12, 5e-6
aten = torch.ops.aten


def stock(hidden: Tensor, weight: Tensor, bias: None, labels: Tensor, transform: Transform) -> Tensor:
    """As transformers computes it. The model's output keeps the logits until backward has ended."""
    logits = transform(functional.linear(hidden, weight))
    loss = functional.cross_entropy(logits.float(), labels, reduction="sum")
    loss.logits = logits  # type: ignore[attr-defined]
    return loss


def draw(tokens: int, width: int, dtype: torch.dtype, device: str) -> tuple[Tensor, Tensor, None, Tensor]:
    with torch.device(device):
        hidden, weight = torch.randn(tokens, width), torch.randn(VOCABULARY, width) * width**-0.5
        labels = torch.randint(VOCABULARY, (tokens,))
    return hidden.to(dtype).requires_grad_(), weight.to(dtype).requires_grad_(), None, labels


def step(loss_of: Callable[..., Tensor], inputs: tuple[Any, ...], transform: Transform) -> tuple[Tensor, ...]:
    loss = loss_of(*inputs, transform)
    return torch.autograd.grad(loss / len(inputs[0]), inputs[:2])


class OnH100(TorchDispatchMode):
    """Prices each operation as a launch, plus its flops, plus its bytes. No traffic is hidden behind a product."""

    def __init__(self) -> None:
        super().__init__()  # type: ignore[no-untyped-call]
        self.seconds, self.bytes, self.peak_bytes = 0.0, 0, 0

    def __torch_dispatch__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result, kind = function(*args, **kwargs or {}), function.overloadpacket
        read, made = ([x for x in tree_leaves(each) if isinstance(x, Tensor)] for each in (args, result))
        if function.is_view:
            return result
        if not function._schema.is_mutable:
            for x in made:
                self.count(x.nbytes)
                weakref.finalize(x.untyped_storage(), self.count, -x.nbytes)
        if kind in (aten.copy_, aten.gather, aten.nll_loss_forward, aten.new_zeros):
            read = read[1:]  # they read nothing of the first, or one value in a row
        elif kind in (aten.scatter_, aten.nll_loss_backward):
            read, made = read[2:], made if kind == aten.nll_loss_backward else []
        if "empty" not in kind.__name__:
            flops = 2 * read[-2].numel() * read[-1].shape[1] if kind in (aten.mm, aten.addmm_) else 0
            self.seconds += LAUNCH_SECONDS + flops / FLOPS + sum(x.nbytes for x in read + made) / BYTES_PER_SECOND
        return result

    def count(self, size: int) -> None:
        self.bytes += size
        self.peak_bytes = max(self.peak_bytes, self.bytes)


def on_h100(loss_of: Callable[..., Tensor], tokens: int, width: int, transform: Transform) -> tuple[float, int]:
    inputs = draw(tokens, width, torch.bfloat16, "meta")
    with OnH100() as model:
        step(loss_of, inputs, transform)
    return model.seconds, model.peak_bytes


def resident_bytes(name: str) -> int:
    line = next(line for line in Path("/proc/self/status").read_text().splitlines() if line.startswith(name))
    return 1024 * int(line.split()[1])


def here(action: Callable[[], tuple[Tensor, ...]]) -> tuple[float, int, Tensor]:
    Path("/proc/self/clear_refs").write_text("5")
    before, start = resident_bytes("VmRSS"), time.process_time()
    gradient = action()[0]
    return time.process_time() - start, resident_bytes("VmHWM") - before, gradient


def row(name: str, theirs: tuple[float, float], ours: tuple[float, float]) -> list[object]:
    times = (f"{1e3 * each[0]:,.0f} ms" for each in (theirs, ours))
    return [name, *times, ours[0] / theirs[0], *(f"{each[1] / 1e9:.1f} GB" for each in (theirs, ours))]


def measured(tokens: int, rounds: int) -> Iterator[list[object]]:
    """Without bf16 instructions a CPU is very slow at such products, hence the narrow head."""
    for dtype, width in ((torch.bfloat16, 16), (torch.float32, 256)):
        inputs = draw(tokens, width, dtype, "cpu")
        found = [[here(partial(step, each, inputs, Transform())) for each in (stock, summed)] for _ in range(rounds)]
        theirs, ours = (each[2].float() for each in found[0])
        assert (ours - theirs).norm() < 0.02 * theirs.norm()
        sides = zip(*found, strict=True)
        medians = ((statistics.median(x[0] for x in side), max(x[1] for x in side)) for side in sides)
        yield row(f"{tokens:,} tokens, width {width}, {dtype}", *medians)


def modelled() -> Iterator[list[object]]:
    cases = (16384, 4096, 0), (16384, 4096, 30), (16384, 8192, 0), (65536, 4096, 0), (2048, 4096, 0)
    for tokens, width, cap in cases:
        name = f"{tokens:,} tokens, width {width:,}" + ", soft cap" * bool(cap)
        yield row(name, *(on_h100(each, tokens, width, Transform(cap=cap)) for each in (stock, summed)))


if __name__ == "__main__":
    command = parser(__doc__)
    command.add_argument("--tokens", type=int, default=4096, help="that are measured")
    command.add_argument("--rounds", type=int, default=3)
    options = command.parse_args()
    torch.set_num_threads(1)
    header = ["Case", "Stock", "DCP", "DCP over stock", "Stock's peak memory", "DCP's"]
    table(f"Modelled on an H100, in bf16, with a vocabulary of {VOCABULARY:,}", header, modelled())
    table(f"Measured, in CPU time on {cpu_name()}", header, measured(options.tokens, options.rounds))
