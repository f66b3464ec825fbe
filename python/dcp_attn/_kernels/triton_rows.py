"""The row operations of <dcp/varlen.h> on a GPU, with one launch for all those of an instruction.

A cell is one token and head of an operation. Each program takes CELLS of one operation, and reads the library's tables
as they are: an operation and a part are both eight 64-bit words, of which a dcp_ref takes two.
"""

# Triton's language is not typed.
# mypy: allow-untyped-defs, allow-incomplete-defs, allow-untyped-decorators

import itertools
from collections.abc import Iterable
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from .. import _native
from .base import Needs

_VALUES_PER_PROGRAM = 4096  # 32 for each thread of four warps
_WORKSPACE, _STAGING = tl.constexpr(_native.WORKSPACE), tl.constexpr(_native.STAGING)
_SINKS = tl.constexpr(_native.BUFFERS.index("sinks"))
_SUM, _MERGE, _FINISH = map(tl.constexpr, (_native.ROWS_SUM, _native.ROWS_MERGE, _native.ROWS_FINISH))
_DELTA, _OUTPUT = map(tl.constexpr, (_native.ROWS_DELTA, _native.ROWS_OUTPUT))


@triton.jit
def _pair(word):
    """The two int32 that a word holds. Neither is negative."""
    both = tl.load(word)
    return (both & 0x7FFFFFFF).to(tl.int32), (both >> 32).to(tl.int32)


@triton.jit
def _locate(ref, buffers, row, head, width):
    """Each cell's address, and whether the values are fp32."""
    offset, rest = tl.load(ref), tl.load(ref + 1)
    pitch, first_head, buffer, is_fp32 = rest & 0x7FFFFFFF, (rest >> 32) & 0xFFFF, (rest >> 48) & 0xFF, rest >> 56 == 0
    entry = buffers + 3 * buffer
    size = tl.where(is_fp32, 4, 2)
    in_scratch = offset + row * pitch + head * width * size
    in_tensor = ((offset + row) * tl.load(entry + 1) + (first_head + head) * tl.load(entry + 2)) * size
    return tl.load(entry) + tl.where((buffer == _WORKSPACE) | (buffer == _STAGING), in_scratch, in_tensor), is_fp32


@triton.jit
def _scalars(ref, buffers, row, head):
    address, _ = _locate(ref, buffers, row, head, 1)
    return address.to(tl.pointer_type(tl.float32))


@triton.jit
def _columns(address, TYPE: tl.constexpr, WIDTH: tl.constexpr, ALIGNED: tl.constexpr):
    first = address.to(tl.pointer_type(TYPE))
    if ALIGNED:
        first = tl.multiple_of(first, 16)
    return first[:, None] + tl.arange(0, WIDTH)[None, :]


@triton.jit
def _load(ref, buffers, row, head, width, live, TYPE: tl.constexpr, WIDTH: tl.constexpr, ALIGNED: tl.constexpr):
    address, is_fp32 = _locate(ref, buffers, row, head, width)
    mask = live[:, None] & (tl.arange(0, WIDTH) < width)[None, :]
    if is_fp32:
        values = tl.load(_columns(address, tl.float32, WIDTH, ALIGNED), mask, other=0.0)
    else:
        values = tl.load(_columns(address, TYPE, WIDTH, ALIGNED), mask, other=0.0).to(tl.float32)
    return values


@triton.jit
def _store(ref, buffers, row, head, width, live, x, TYPE: tl.constexpr, WIDTH: tl.constexpr, ALIGNED: tl.constexpr):
    address, is_fp32 = _locate(ref, buffers, row, head, width)
    mask = live[:, None] & (tl.arange(0, WIDTH) < width)[None, :]
    if is_fp32:
        tl.store(_columns(address, tl.float32, WIDTH, ALIGNED), x, mask)
    else:
        tl.store(_columns(address, TYPE, WIDTH, ALIGNED), x.to(TYPE), mask)


@triton.jit
def _within(part, row, head, live):
    """The cells' rows and heads in a part, and which of them it has."""
    first_row, rows = _pair(part)
    first_head, heads = _pair(part + 1)
    row, head = row - first_row, head - first_head
    return row, head, live & (row >= 0) & (row < rows) & (head >= 0) & (head < heads)


@triton.jit(do_not_specialize=["first", "count"])
def row_operations(
    ops,
    parts,
    first_blocks,
    buffers,
    first,
    count,
    TYPE: tl.constexpr,
    WIDTH: tl.constexpr,
    CELLS: tl.constexpr,
    ALIGNED: tl.constexpr,
):
    block = tl.load(first_blocks + first) + tl.program_id(0)
    index, end = first, first + count
    while end - index > 1:
        middle = (index + end) // 2
        is_later = tl.load(first_blocks + middle) <= block
        index, end = tl.where(is_later, middle, index), tl.where(is_later, end, middle)
    op = ops + 8 * index
    kind, rows = _pair(op)
    heads, any_width = _pair(op + 1)
    first_part, part_count = _pair(op + 2)
    cell = (block - tl.load(first_blocks + index)).to(tl.int64) * CELLS + tl.arange(0, CELLS)
    row, head = cell // heads, cell % heads
    live = row < rows
    no_cells = tl.zeros([CELLS], tl.int32)  # Triton's interpreter cannot broadcast a scalar condition
    its_parts = parts + 8 * first_part
    width = any_width // 8 * 8 if ALIGNED else any_width  # which tells the compiler that it can load eight at once

    if width == 0:  # a copy of the LSE or of delta
        copied = tl.load(_scalars(its_parts + 2, buffers, row, head), live)
        tl.store(_scalars(op + 4, buffers, row, head), copied, live)
    elif kind == _DELTA:
        d_o = _load(its_parts + 2, buffers, row, head, width, live, TYPE, WIDTH, ALIGNED)
        o = _load(its_parts + 4, buffers, row, head, width, live, TYPE, WIDTH, ALIGNED)
        has_dlse = ((tl.load(its_parts + 7) >> 48) & 0xFF) != no_cells
        dlse = tl.load(_scalars(its_parts + 6, buffers, row, head), live & has_dlse, other=0.0)
        tl.store(_scalars(op + 4, buffers, row, head), tl.sum(d_o * o, 1) - dlse, live)
    elif kind == _OUTPUT:
        given = _load(its_parts + 2, buffers, row, head, width, live, TYPE, WIDTH, ALIGNED)
        delta = tl.load(_scalars(its_parts + 4, buffers, row, head), live, other=0.0)
        largest = tl.maximum(tl.max(tl.abs(given), 1), 1e-37)  # so that no square underflows
        unit = given / largest[:, None]
        shortest = unit * (delta / largest / tl.maximum(tl.sum(unit * unit, 1), 1.0))[:, None]
        _store(op + 4, buffers, row, head, width, live, shortest, TYPE, WIDTH, ALIGNED)
    else:
        # A sum is a merge in which every weight is 1.
        merges = kind + no_cells != _SUM
        sinks = tl.load(buffers + 3 * _SINKS).to(tl.pointer_type(tl.float32)) + tl.load(op + 3) + head
        sink = tl.load(sinks, live & (kind + no_cells == _FINISH), other=-float("inf"))
        largest = sink
        for i in range(part_count):
            r, h, has = _within(its_parts + 8 * i, row, head, live & merges)
            lse = tl.load(_scalars(its_parts + 8 * i + 4, buffers, r, h), has, other=-float("inf"))
            largest = tl.maximum(largest, lse)
        largest = tl.where(largest == -float("inf"), 0.0, largest)
        total = tl.exp(sink - largest)
        sums = tl.zeros([CELLS, WIDTH], tl.float32)
        for i in range(part_count):
            r, h, has = _within(its_parts + 8 * i, row, head, live)
            lse = tl.load(_scalars(its_parts + 8 * i + 4, buffers, r, h), has & merges, other=-float("inf"))
            weight = tl.where(merges, tl.exp(lse - largest), 1.0)
            sums += weight[:, None] * _load(its_parts + 8 * i + 2, buffers, r, h, width, has, TYPE, WIDTH, ALIGNED)
            total += weight
        sums *= tl.where(merges & (total != 0), 1 / total, 1.0)[:, None]
        tl.debug_barrier()  # a part may be the output, and several threads read each LSE
        _store(op + 4, buffers, row, head, width, live, sums, TYPE, WIDTH, ALIGNED)
        tl.store(_scalars(op + 6, buffers, row, head), largest + tl.log(total), live & merges)


def constants(needs: Needs) -> dict[str, Any]:
    width = triton.next_power_of_2(max(needs.head_dim, needs.value_dim, 16))
    return {
        "TYPE": {torch.float32: tl.float32, torch.bfloat16: tl.bfloat16, torch.float16: tl.float16}[needs.dtype],
        "WIDTH": width,
        "CELLS": _VALUES_PER_PROGRAM // width,
        "ALIGNED": needs.head_dim % 8 == needs.value_dim % 8 == 0,
    }


def first_blocks(cells: Iterable[int], needs: Needs) -> list[int]:
    """How many programs the operations before each one take, and then all of them."""
    per_program = constants(needs)["CELLS"]
    return [0, *itertools.accumulate(-(-count // per_program) for count in cells)]


def launch(tables: tuple[Tensor, ...], firsts: list[int], fixed: dict[str, Any], first: int, count: int) -> None:
    row_operations[(firsts[first + count] - firsts[first],)](*tables, first, count, **fixed)
