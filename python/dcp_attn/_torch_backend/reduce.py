"""Reductions and copies. All of an instruction's entries of one kind are done together."""

import itertools
from collections import defaultdict

import torch

from .. import _native
from . import sums
from .rows import DTYPES, Buffers, Rows, Run, positions

_MERGE, _FINISH, _DQ, _DKV, _DELTA, _SINKS = range(6)  # dcp_reduction_kind


class _Kind:
    def __init__(self, frame: _native.Frame, entries: list[_native.Reduction], device: torch.device) -> None:
        op, self.kind = frame.op[0], entries[0].kind
        merged = [op.value_dim, 1]
        widths = (merged, merged, [op.head_dim], [op.head_dim, op.value_dim], [1], [1, 1])[self.kind]
        whole = [Run(0, r.rows, 0, r.heads) for r in entries]
        starts = itertools.accumulate([0, *(r.rows * r.heads for r in entries)])
        parts = [
            (part, Run(0, part.rows, 0, r.heads), (start + part.row * r.heads, r.heads, 1))
            for r, start in zip(entries, starts, strict=False)
            for part in frame.program[0].parts[r.first_part : r.first_part + r.parts]
        ]
        runs = [run for _, run, _ in parts]
        self.inputs = [Rows([p.inputs[f] for p, _, _ in parts], runs, width, device) for f, width in enumerate(widths)]
        self.outputs = [
            Rows([r.outputs[f] for r in entries], whole, width, device)
            for f, width in enumerate(widths)
            if self.kind != _SINKS
        ]
        self.targets = positions(runs, [strides for _, _, strides in parts]).to(device, non_blocking=True)
        self.heads = positions(whole, [(r.head, 0, 1) for r in entries]).to(device, non_blocking=True)

    def __call__(self, buffers: Buffers) -> None:
        parts = [rows.read(buffers, torch.float32) for rows in self.inputs]
        found = [parts[0].new_zeros(rows.count, rows.width) for rows in self.outputs]
        sinks = buffers.get(_native.SINKS)
        if self.kind in (_MERGE, _FINISH):
            with_sinks = self.kind == _FINISH and sinks is not None
            found[1] = buffers[_native.SINKS][self.heads, None] if with_sinks else found[1] - torch.inf
            found = sums.merge(found, self.targets, *parts)
        elif self.kind == _DELTA:
            delta = (buffers[_native.OUT].float() * buffers[_native.D_OUT]).sum(-1, keepdim=True)
            found = [(delta - buffers.get(_native.DLSE, 0)).view(-1, 1)]
        elif self.kind != _SINKS:
            found = [sums.add(total, self.targets, x) for total, x in zip(found, parts, strict=True)]
        elif sinks is not None:
            # A sink is a key whose value is zero, so its score's gradient is -P * delta.
            lse, delta = (x.view(-1, len(sinks)) for x in parts)
            buffers[_native.DSINKS].copy_(-((sinks - lse).exp() * delta).sum(0).masked_fill_(sinks == -torch.inf, 0))
        for rows, x in zip(self.outputs, found, strict=True):
            rows.write(buffers, x)


class Reduce:
    def __init__(self, frame: _native.Frame, step: _native.Instruction, device: torch.device) -> None:
        kinds = defaultdict(list)
        for r in frame.program[0].reductions[step.first : step.first + step.count]:
            kinds[r.kind].append(r)
        self._kinds = [_Kind(frame, entries, device) for entries in kinds.values()]

    def __call__(self, frame: _native.Frame, buffers: Buffers) -> None:
        for kind in self._kinds:
            kind(buffers)


class Copy:
    def __init__(self, frame: _native.Frame, step: _native.Instruction, device: torch.device) -> None:
        kinds = defaultdict(list)
        for c in frame.program[0].copies[step.first : step.first + step.count]:
            kinds[DTYPES[c.target.dtype], c.width_bytes].append(c)
        self._kinds = []
        for (dtype, size), entries in kinds.items():
            runs, width = [Run(0, c.rows, 0, c.heads) for c in entries], size // dtype.itemsize
            ends = [c.source for c in entries], [c.target for c in entries]
            self._kinds.append((dtype, [Rows(refs, runs, width, device) for refs in ends]))

    def __call__(self, frame: _native.Frame, buffers: Buffers) -> None:
        for dtype, (source, target) in self._kinds:
            target.write(buffers, source.read(buffers, dtype))
