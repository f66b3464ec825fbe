"""Scattered rows of a pass's buffers, read and written as one matrix with a row for each token and head."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .. import _native

DTYPES = (torch.float32, torch.bfloat16, torch.float16)  # by dcp_dtype
Buffers = Mapping[int, Tensor]  # by dcp_buffer


class Run(NamedTuple):
    """Rows and heads of an array. If `backwards`, the last row comes first."""

    row: int
    rows: int
    head: int
    heads: int
    backwards: bool = False


def positions(runs: Sequence[Run], strides: Sequence[tuple[int, int, int]]) -> Tensor:
    """For each row and head of each run: start + row * per_row + head * per_head, with that run's three strides."""
    table = torch.tensor([(*run, *each) for run, each in zip(runs, strides, strict=True)], device="cpu").view(-1, 8)
    sizes = (table[:, 1] * table[:, 3]).long()
    row, rows, head, heads, backwards, start, per_row, per_head = table.long().repeat_interleave(sizes, 0).T
    within = torch.arange(len(row), device="cpu") - (sizes.cumsum(0) - sizes).repeat_interleave(sizes)
    row = row + torch.where(backwards > 0, rows - 1 - within // heads, within // heads)
    found: Tensor = start + row * per_row + (head + within % heads) * per_head
    return found


class _Part:
    """The runs that lie in one buffer and have one type."""

    def __init__(self, refs: list[_native.Ref], runs: list[Run], width: int, device: torch.device) -> None:
        self.buffer, self.dtype = refs[0].buffer, DTYPES[refs[0].dtype]
        if self.buffer == _native.WORKSPACE:
            # The workspace is seen as a matrix of the longest pieces that all these rows are made of.
            size = self.dtype.itemsize
            self.piece = math.gcd(width * size, *(ref.offset for ref in refs), *(ref.pitch for ref in refs))
            strides = [(ref.offset // self.piece, ref.pitch // self.piece, width * size // self.piece) for ref in refs]
            index = [positions(runs, strides)[:, None], torch.arange(width * size // self.piece, device="cpu")]
        else:
            index = [
                positions(runs, [(ref.offset, 1, 0) for ref in refs]),
                positions(runs, [(ref.head, 0, 1) for ref in refs]),
            ]
        self.index = tuple(x.to(device, non_blocking=True) for x in index)

    def locate(self, buffers: Buffers) -> tuple[Tensor, tuple[Tensor, ...]]:
        whole = buffers[self.buffer]
        if self.buffer != _native.WORKSPACE:
            return whole, self.index
        pieces = whole[: len(whole) // self.piece * self.piece].view(self.dtype)
        return pieces.view(-1, self.piece // self.dtype.itemsize), (self.index[0] + self.index[1],)


class Rows:
    def __init__(self, refs: Sequence[_native.Ref], runs: Sequence[Run], width: int, device: torch.device) -> None:
        self.width, self.device, self.count = width, device, 0
        kinds: dict[tuple[int, int], list[tuple[_native.Ref, Run, int]]] = {}
        for ref, run in zip(refs, runs, strict=True):
            kinds.setdefault((ref.buffer, ref.dtype), []).append((ref, run, self.count))
            self.count += run.rows * run.heads
        self._parts: list[tuple[_Part, Tensor | slice]] = []
        for members in kinds.values():
            part = _Part([ref for ref, _, _ in members], [run for _, run, _ in members], width, device)
            whole = [Run(0, run.rows * run.heads, 0, 1) for _, run, _ in members]
            where = positions(whole, [(start, 1, 0) for _, _, start in members]).to(device, non_blocking=True)
            self._parts.append((part, where if len(kinds) > 1 else slice(None)))

    def read(self, buffers: Buffers, dtype: torch.dtype) -> Tensor:
        values = torch.empty(self.count, self.width, dtype=dtype, device=self.device)
        for part, where in self._parts:
            whole, index = part.locate(buffers)
            found = whole[index].view(-1, self.width).to(dtype)
            if isinstance(where, slice):
                return found
            values[where] = found
        return values

    def write(self, buffers: Buffers, values: Tensor) -> None:
        for part, where in self._parts:
            whole, index = part.locate(buffers)
            whole[index] = values[where].to(part.dtype).reshape(*index[0].shape, whole.shape[-1])
