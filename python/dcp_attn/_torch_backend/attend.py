"""An attention instruction, as a few calls of a variable-length kernel.

Each piece of a tile and KV head is one sequence of a call. Its rows are gathered, and its results merged into the
blocks' sums.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .. import _native
from . import sums
from .kernels import Kernel, Sequences
from .rows import DTYPES, Buffers, Rows, Run, positions
from .segments import Window, pieces

_MOST_ROWS = 1 << 18  # that a call gathers, over all heads, unless one sequence has more
_WIDEST = 256


class _Sequence(NamedTuple):
    blocks: tuple[int, int]  # of queries and of keys
    runs: tuple[Run, Run]


def _sequences(
    op: _native.Operator, program: _native.Program, step: _native.Instruction
) -> Iterator[tuple[Window, list[_Sequence]]]:
    """Call by call."""
    group = op.heads // op.kv_heads
    kinds: dict[tuple[Window, int], list[_Sequence]] = defaultdict(list)
    for t in program.tiles[step.first : step.first + step.count]:
        queries, keys = program.blocks[t.queries], program.blocks[t.keys]
        end = queries.head + queries.heads
        for p, kv in itertools.product(
            pieces(t.q0, t.q1, t.k0, t.k1, t.lo, t.hi), range(queries.head // group, (end - 1) // group + 1)
        ):
            head = max(kv * group, queries.head)
            heads = min((kv + 1) * group, end) - head
            runs = (
                Run(p.q0, p.q1 - p.q0, head - queries.head, heads, p.backwards),
                Run(p.k0, p.k1 - p.k0, kv - keys.head, 1, p.backwards),
            )
            kinds[p.window, heads].append(_Sequence((t.queries, t.keys), runs))
    for (window, _), found in kinds.items():
        call, rows = [], 0
        for each in found:
            call.append(each)
            rows += sum(run.rows * run.heads for run in each.runs)
            if rows >= _MOST_ROWS or each is found[-1]:
                yield window, call
                call, rows = [], 0


class _Side:
    """The sums of an instruction's query blocks or key blocks, one block after another."""

    def __init__(self, blocks: dict[int, _native.Block], widths: list[int], device: torch.device) -> None:
        sizes = [b.rows * b.heads for b in blocks.values()]
        self.strides = {
            i: (start, b.heads, 1)
            for (i, b), start in zip(blocks.items(), itertools.accumulate([0, *sizes]), strict=False)
        }
        runs = [Run(0, b.rows, 0, b.heads) for b in blocks.values()]
        self.fields = [
            Rows([b.outputs[f] for b in blocks.values()], runs, width, device) for f, width in enumerate(widths)
        ]
        fresh = torch.tensor([b.fresh != 0 for b in blocks.values()], device="cpu")
        self.fresh = fresh.repeat_interleave(torch.tensor(sizes, device="cpu"))[:, None].to(device, non_blocking=True)

    def read(self, buffers: Buffers, fillers: list[float]) -> list[Tensor]:
        return [
            rows.read(buffers, torch.float32).masked_fill_(self.fresh, filler)
            for rows, filler in zip(self.fields, fillers, strict=False)
        ]


class _Call(NamedTuple):
    sequences: Sequences
    heads: int
    inputs: list[Rows]  # Q, and in backward dO, the LSE and delta; then K and V
    targets: list[Tensor]  # by side: each row's place among the sums


def _output_for(d_o: Tensor, delta: Tensor) -> Tensor:
    """O never travels, and a kernel wants it only for delta = rowsum(dO * O). The shortest O with that sum will do."""
    wide = d_o.float()
    largest = wide.abs().amax(-1, keepdim=True).clamp_(min=1e-37)
    wide = wide / largest
    return (wide * (delta / largest / wide.square().sum(-1, keepdim=True).clamp_(min=1))).to(d_o.dtype)


def _with_delta_apart(d_o: Tensor, delta: Tensor) -> tuple[Tensor, Tensor]:
    """With a gradient of the LSE, delta may be anything even where dO is 0. So it gets two columns of its own."""
    root = delta.abs().sqrt().clamp_(min=2**-10).to(d_o.dtype)
    high = (delta / root).to(d_o.dtype)
    low = (delta / root - high).to(d_o.dtype)
    return torch.cat([d_o, root, root], -1), torch.cat([torch.zeros_like(d_o), high, low], -1)


class Attention:
    def __init__(self, frame: _native.Frame, step: _native.Instruction, kernel: Kernel, device: torch.device) -> None:
        op, program = frame.op[0], frame.program[0]
        self._kernel, self._dtype, self._dims = kernel, DTYPES[op.dtype], (op.head_dim, op.value_dim)
        self._is_forward = frame.which_pass == _native.FORWARD
        d, dv = self._dims
        inputs, outputs = (
            ([[d], [d, dv]], [[dv, 1]]) if self._is_forward else ([[d, dv, 1, 1], [d, dv]], [[d], [d, dv]])
        )
        ends = list(itertools.accumulate((step.first_block, step.query_blocks, step.key_blocks)))
        self._sides = [
            _Side({i: program.blocks[i] for i in range(*ends[side : side + 2])}, widths, device)
            for side, widths in enumerate(outputs)
        ]
        self._calls = []
        for window, found in _sequences(op, program, step):
            runs, blocks = (
                list(zip(*(s.runs for s in found), strict=True)),
                list(zip(*(s.blocks for s in found), strict=True)),
            )
            q, k = ([0, *itertools.accumulate(run.rows for run in each)] for each in runs)
            on_device = [torch.tensor(x, dtype=torch.int32, device="cpu").to(device, non_blocking=True) for x in (q, k)]
            # If no sequence had two queries, the kernels would take their path for decoding.
            longest = max(2, *(run.rows for run in runs[0])), max(run.rows for run in runs[1])
            rows = [
                Rows([program.blocks[i].inputs[f] for i in blocks[side]], runs[side], width, device)
                for side in (0, 1)
                for f, width in enumerate(inputs[side])
            ]
            targets = [
                positions(runs[side], [each.strides[i] for i in blocks[side]]).to(device, non_blocking=True)
                for side, each in enumerate(self._sides)
            ]
            self._calls.append(
                _Call(Sequences((q, k), (on_device[0], on_device[1]), longest, window), runs[0][0].heads, rows, targets)
            )

    def _shaped(self, x: Tensor, heads: int, extra: int = 0) -> Tensor:
        """The kernels take one width for all tensors, in multiples of 8."""
        width = -(-max(self._dims[0], self._dims[1] + extra) // 8) * 8
        if width > _WIDEST:
            raise ValueError(f'backend="torch" has no gradient of the LSE for values wider than {_WIDEST - extra}')
        return (x if x.shape[1] == width else pad(x, (0, width - x.shape[1]))).view(-1, heads, width)

    def _backward(self, call: _Call, qkv: list[Tensor], buffers: Buffers, scores: tuple[float, float]) -> list[Tensor]:
        d_o = call.inputs[1].read(buffers, self._dtype)
        lse, delta = (rows.read(buffers, torch.float32) for rows in call.inputs[2:4])
        extra = 2 * (_native.DLSE in buffers)
        d_o, o = _with_delta_apart(d_o, delta) if extra else (d_o, _output_for(d_o, delta))
        tensors = [
            self._shaped(x, heads, extra)
            for x, heads in zip((d_o, *qkv, o), (call.heads, call.heads, 1, 1, call.heads), strict=True)
        ]
        found = self._kernel.backward([*tensors, lse.view(-1, call.heads).T.contiguous()], call.sequences, *scores)
        return [x.flatten(0, 1)[:, : like.shape[1]] for x, like in zip(found, qkv, strict=True)]

    def __call__(self, frame: _native.Frame, buffers: Buffers) -> None:
        # The kernels want a positive scale, so its sign goes into the queries.
        sign = math.copysign(frame.softmax_scale != 0, frame.softmax_scale)
        scores = abs(frame.softmax_scale) or 1.0, frame.softcap
        found = [x for side in self._sides for x in side.read(buffers, [0, -math.inf if self._is_forward else 0])]
        for call in self._calls:
            q, k, v = (call.inputs[i].read(buffers, self._dtype) for i in (0, -2, -1))
            q = q if sign == 1 else q * sign
            if self._is_forward:
                o, lse = self._kernel.forward(
                    self._shaped(q, call.heads), self._shaped(k, 1), self._shaped(v, 1), call.sequences, *scores
                )
                found = sums.merge(found, call.targets[0], o.flatten(0, 1)[:, : v.shape[1]], lse.T.reshape(-1, 1))
                continue
            dq, dk, dv = self._backward(call, [q, k, v], buffers, scores)
            for total, side, x in zip(found, (0, 1, 1), (dq if sign == 1 else dq * sign, dk, dv), strict=True):
                sums.add(total, call.targets[side], x)
        for rows, x in zip((rows for side in self._sides for rows in side.fields), found, strict=True):
            rows.write(buffers, x)
