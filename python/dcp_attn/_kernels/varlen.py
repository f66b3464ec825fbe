"""Runs a pass as calls of a variable-length kernel. The library has lowered it: see <dcp/varlen.h>."""

import abc
import ctypes
from collections.abc import Callable, Sequence
from ctypes import POINTER, byref
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .. import _native
from .._comm.transport import Transport, messages_of
from .._torch.trace import traced
from .._torch.upload import upload
from . import rows
from .base import Needs, RankPass, Scores, first_of

FULL, CAUSAL = (-1, -1), (-1, 0)
# An H100 moves this much in 5 microseconds, which is about what a launch leaves it idle for.
GPU_CALL_BYTES = 16 << 20
_ALIGNMENT = 256
_DELTA_COLUMNS = 2


class Sequences(NamedTuple):
    """Of one call. Each pair is of the queries and of the keys."""

    starts: tuple[list[int], list[int]]  # the first row of each sequence, and then the total
    on_device: tuple[Tensor, Tensor]  # the same, as int32
    longest: tuple[int, int]
    #: The keys that a query sees before and after its own place, or -1 for all. The last query's is the last key.
    window: tuple[int, int]


class Saved(NamedTuple):
    """What backward reads. Tensors are [tokens, heads, dim], but the LSE is [heads, tokens] with any strides."""

    d_o: Tensor
    q: Tensor
    k: Tensor
    v: Tensor
    o: Tensor
    lse: Tensor


class Kernel(abc.ABC):
    """An adapter to someone else's kernel. Sinks are added around it, so it needs none."""

    name: str
    has_windows = True
    has_softcap = True
    square_causal = False  # its causal mask needs as many keys as queries
    takes_dlse = False
    call_bytes = GPU_CALL_BYTES

    @abc.abstractmethod
    def absent(self, needs: Needs) -> str | None: ...

    @abc.abstractmethod
    def widths(self, needs: Needs, head_dim: int, value_dim: int) -> tuple[int, int] | None:
        """The nearest dimensions that it has, to which rows are padded."""

    @abc.abstractmethod
    def repeatable(self, needs: Needs) -> bool:
        """Whether backward can give the same bits every time."""

    @abc.abstractmethod
    def forward(
        self, q: Tensor, k: Tensor, v: Tensor, outputs: Sequence[Tensor], s: Sequences, scores: Scores
    ) -> Sequence[Tensor]:
        """O and the LSE. They are those in `outputs` if the kernel can be told where to write."""

    @abc.abstractmethod
    def backward(
        self, saved: Saved, gradients: Sequence[Tensor], s: Sequences, scores: Scores, dlse: Tensor | None
    ) -> Sequence[Tensor]:
        """dQ, dK and dV, likewise. `dlse` is None unless it `takes_dlse`."""

    def own_bytes(self, needs: Needs, which_pass: int, head_dim: int, value_dim: int) -> tuple[int, int]:
        """The most that it allocates for each token and head of the queries, and of the keys.

        This holds for the FlashAttention family: results that it returns, a few fp32 values for each row, dQ in fp32,
        and dK and dV either in fp32 or for each query head.
        """
        size, width = needs.dtype.itemsize, -(-max(head_dim, value_dim) // 64) * 64
        if which_pass == _native.FORWARD:
            return size * value_dim + 8, 0
        return (4 + size) * width + 16, 2 * width * (size + max(4, size * needs.group))

    def padded(self, needs: Needs) -> tuple[int, int] | None:
        extra = _DELTA_COLUMNS if needs.dlse and not self.takes_dlse else 0
        return self.widths(needs, needs.head_dim, needs.value_dim + extra)

    def lacks(self, needs: Needs) -> str | None:
        width = f"heads of {needs.head_dim} and values of {needs.value_dim}"
        return first_of(
            {
                width: not self.widths(needs, needs.head_dim, needs.value_dim),
                f"a gradient of the LSE with {width}": not self.padded(needs),
                "sliding windows" if needs.mask == "window" else "fine masks": needs.mask != "causal"
                and not self.has_windows,
                "a soft cap": needs.softcap and not self.has_softcap,
                "a repeatable backward": needs.deterministic and not self.repeatable(needs),
            }
        )

    def prepare(self, needs: Needs, work: RankPass) -> "VarlenPass":
        return VarlenPass(self, needs, work)


def one_width(head_dim: int, value_dim: int, widest: int) -> tuple[int, int] | None:
    """For kernels whose keys and values have one dimension, a multiple of 8."""
    width = -(-max(head_dim, value_dim) // 8) * 8
    return (width, width) if width <= widest else None


def lower(work: RankPass, options: dict[str, int]) -> tuple[_native.Handle, _native.VarlenProgram]:
    """The program lives as long as the handle."""
    values = options | {"has_sinks": work.has_sinks, "scratch_bytes": work.scratch_bytes}
    arguments = work.plan, work.rank, work.which_pass, byref(_native.sized(_native.VarlenOptions, values))
    handle = _native.Handle("dcp_varlen_lower", "dcp_varlen_destroy", *arguments)
    return handle, ctypes.cast(handle._as_parameter_, POINTER(_native.VarlenProgram))[0]


class _Array(NamedTuple):
    """Where one of a call's arrays lies: `first` and `second` steps along the first two dimensions of a buffer."""

    buffer: str  # a tensor's name, or "" for scratch memory
    shape: tuple[int, ...]
    first: int
    second: int
    dtype: torch.dtype
    strides: tuple[int, ...]  # in scratch memory, where `first` counts elements


class _Call(NamedTuple):
    sequences: Sequences
    arrays: list[_Array]  # q, k, v, o and lse, and in backward d_o, dq, dk and dv
    in_tensors: list[tuple[Any, ...]]  # the indices and first four fields of those that are not in scratch memory


def _in_scratch(array: _Array, memory: Tensor) -> Tensor:
    return memory.as_strided(array.shape, array.strides, array.first)


def _layout(name: str, x: Tensor) -> tuple[Tensor, tuple[int, ...], int]:
    return x, x.stride()[::-1] if name == "lse" else x.stride(), int(x.storage_offset())


def _widened(x: Tensor, width: int) -> Tensor:
    return x if x.shape[2] == width else pad(x, (0, width - x.shape[2]))


def _with_delta_in_columns(d_o: Tensor, delta: Tensor) -> tuple[Tensor, Tensor]:
    """dO and an O whose rowsum(dO * O) is delta, even where dO is 0. Two more columns hold its leading bits."""
    root = delta.abs().sqrt().clamp_(min=2**-10).to(d_o.dtype)
    high = (delta / root).to(d_o.dtype)
    low = (delta / root - high).to(d_o.dtype)
    return torch.cat([d_o, root, root], -1), torch.cat([torch.zeros_like(d_o), high, low], -1)


class VarlenPass:
    def __init__(self, kernel: Kernel, needs: Needs, work: RankPass) -> None:
        self._kernel, self._needs, self._is_forward = kernel, needs, work.which_pass == _native.FORWARD
        self._widths = kernel.padded(needs) or (0, 0)
        self._is_padded = self._widths != (needs.head_dim, needs.value_dim)
        self._known_views: tuple[Tensor | None, dict[int, list[Any]]] = None, {}
        self._handle, program = lower(work, self._options(work.which_pass))
        self._staging = -(-program.workspace_bytes // _ALIGNMENT) * _ALIGNMENT
        self.workspace_bytes = self._staging + int(program.staging_bytes)
        self.scratch_bytes, self.moved_bytes = int(program.scratch_bytes), int(program.moved_bytes)
        self._rows = rows.runner_for(program, needs, self._staging)
        starts = rows.table(program.starts, 4 * program.start_count, torch.int32)
        on_device, listed = upload(starts, needs.device), starts.tolist()
        #: Each instruction's opcode, with its call, messages or range of row operations.
        self.steps: list[tuple[int, Any]] = []
        for each in program.instructions[: program.instruction_count]:
            if each.opcode == _native.ATTENTION:
                self.steps.append((each.opcode, self._call(program.calls[each.first], listed, on_device)))
            elif each.opcode == _native.LAUNCH:
                self.steps.append((each.opcode, messages_of(program.messages, each)))
            else:
                self.steps.append((each.opcode, (each.first, each.count)))
        self._delta = program.delta if work.has_sinks and program.delta.buffer else None

    def _options(self, which_pass: int) -> dict[str, int]:
        kernel, needs = self._kernel, self._needs
        query_bytes, key_bytes = kernel.own_bytes(needs, which_pass, *self._widths)
        if self._is_padded or needs.dlse:  # copies of the inputs, with what is made on the way, and of the outputs
            query_bytes += 4 * needs.dtype.itemsize * sum(self._widths)
            key_bytes += 2 * needs.dtype.itemsize * sum(self._widths)
        options = {"call_bytes": kernel.call_bytes, "square_causal": kernel.square_causal, "has_dlse": needs.dlse}
        return options | {"kernel_query_bytes": query_bytes, "kernel_key_bytes": key_bytes}

    def _array(self, ref: _native.Ref, tokens: int, heads: int, width: int) -> _Array:
        """A `width` of 0 is for the LSE, which kernels take as [heads, tokens]."""
        shape, dtype = (tokens, heads, width) if width else (heads, tokens), _native.DTYPES[ref.dtype]
        if ref.buffer not in (_native.WORKSPACE, _native.STAGING):
            start = (ref.offset, ref.head) if width else (ref.head, ref.offset)
            return _Array(_native.BUFFERS[ref.buffer], shape, *start, dtype, ())
        pitch, offset = ref.pitch // dtype.itemsize, ref.offset + (ref.buffer == _native.STAGING) * self._staging
        return _Array("", shape, offset // dtype.itemsize, 0, dtype, (pitch, width, 1) if width else (1, pitch))

    def _call(self, c: _native.VarlenCall, listed: list[int], on_device: Tensor) -> _Call:
        d, dv = self._needs.head_dim, self._needs.value_dim
        queries, keys = (c.queries, c.heads), (c.keys, c.kv_heads)
        refs = [(c.q, *queries, d), (c.k, *keys, d), (c.v, *keys, dv)]
        refs += [(c.delta, *queries, 1) if c.delta.buffer else (c.o, *queries, dv), (c.lse, *queries, 0)]
        if not self._is_forward:
            refs += [(c.d_o, *queries, dv), (c.dq, *queries, d), (c.dk, *keys, d), (c.dv, *keys, dv)]
        arrays = [self._array(*each) for each in refs]
        first, middle, end = (c.first_start + side * (c.sequences + 1) for side in range(3))
        # If no sequence had two queries, FlashAttention would take its path for decoding.
        longest = max(c.max_queries, 2), max(c.max_keys, 2)
        starts = (listed[first:middle], listed[middle:end]), (on_device[first:middle], on_device[middle:end])
        in_tensors = [(i, *each[:4]) for i, each in enumerate(arrays) if each.buffer]
        return _Call(Sequences(*starts, longest, (c.left, c.right)), arrays, in_tensors)

    def _views(self, workspace: Tensor) -> dict[int, list[Any]]:
        """Each call's arrays in scratch memory. A view costs the host more than all else, so these serve all layers."""
        known, views = self._known_views
        if workspace is not known:
            typed = {dtype: workspace.view(dtype) for dtype in (self._needs.dtype, torch.float32) if len(workspace)}
            views = {
                index: [None if each.buffer else _in_scratch(each, typed[each.dtype]) for each in call.arrays]
                for index, (opcode, call) in enumerate(self.steps)
                if opcode == _native.ATTENTION
            }
            self._known_views = workspace, views
        return views

    def run(self, tensors: dict[str, Tensor], workspace: Tensor, scores: Scores, transport: Transport) -> None:
        views = self._views(workspace)
        layouts = {name: _layout(name, x) for name, x in tensors.items()}
        attend, run_rows = traced(self._kernel.name, self._attend_by(scores)), None
        outputs = (("o", 3), ("lse", 4)) if self._is_forward else (("dq", 6), ("dk", 7), ("dv", 8))
        for index, (opcode, step) in enumerate(self.steps):
            if opcode == _native.ATTENTION:
                arrays = views[index].copy()
                for i, name, shape, first, second in step.in_tensors:
                    x, strides, offset = layouts[name]
                    arrays[i] = x.as_strided(shape, strides, offset + first * strides[0] + second * strides[1])
                for (name, i), result in zip(outputs, attend(arrays, step.sequences, scores), strict=False):
                    if result is arrays[i]:
                        continue
                    if name != "lse" and self._is_all_of(tensors[name], arrays[i], result):
                        tensors[name], layouts[name], run_rows = result, _layout(name, result), None
                    else:
                        arrays[i].copy_(result)
            elif opcode == _native.REDUCE:
                run_rows = run_rows or traced("rows", self._rows(tensors, workspace))
                run_rows(*step)
            elif opcode == _native.LAUNCH:
                transport.launch(workspace, step)
            else:
                transport.wait()
        if self._delta:
            # A sink is a key whose value is zero, so its score's gradient is -P * delta.
            delta = _in_scratch(
                self._array(self._delta, len(tensors["lse"]), len(tensors["sinks"]), 0), workspace.view(torch.float32)
            )
            gradient = -((tensors["sinks"] - tensors["lse"]).exp_().mul_(delta.T)).sum(0)
            tensors["dsinks"] = gradient.masked_fill_(tensors["sinks"] == -torch.inf, 0)

    @staticmethod
    def _is_all_of(output: Tensor, target: Tensor, result: Tensor) -> bool:
        """Whether a kernel's own result can stand for one of the pass's outputs, with no copy."""
        return target.data_ptr() == output.data_ptr() and result.shape == output.shape and result.is_contiguous()

    def _attend_by(self, scores: Scores) -> Callable[[list[Tensor], Sequences, Scores], Sequence[Tensor]]:
        if self._is_padded or self._needs.dlse or scores.scale <= 0:
            return self._adapted_forward if self._is_forward else self._adapted_backward
        return self._forward if self._is_forward else self._backward

    def _forward(self, x: list[Tensor], s: Sequences, scores: Scores) -> Sequence[Tensor]:
        return self._kernel.forward(x[0], x[1], x[2], x[3:], s, scores)

    def _backward(self, x: list[Tensor], s: Sequences, scores: Scores) -> Sequence[Tensor]:
        return self._kernel.backward(Saved(x[5], x[0], x[1], x[2], x[3], x[4]), x[6:], s, scores, None)

    def _inputs(self, q: Tensor, k: Tensor, v: Tensor, scores: Scores) -> tuple[Tensor, Tensor, Tensor, Scores]:
        if scores.scale <= 0:  # the kernels want a positive one, so its sign goes into the queries
            q, scores = q * (-1 if scores.scale else 0), Scores(-scores.scale or 1.0, scores.softcap)
        return _widened(q, self._widths[0]), _widened(k, self._widths[0]), _widened(v, self._widths[1]), scores

    def _adapted_forward(self, arrays: list[Tensor], s: Sequences, scores: Scores) -> Sequence[Tensor]:
        q, k, v, o, lse = arrays
        q, k, v, scores = self._inputs(q, k, v, scores)
        found, lse = self._kernel.forward(q, k, v, (q.new_empty(*q.shape[:2], v.shape[2]), lse), s, scores)
        return found[..., : o.shape[2]], lse

    def _adapted_backward(self, arrays: list[Tensor], s: Sequences, given: Scores) -> Sequence[Tensor]:
        q, k, v, o, lse, d_o, *gradients = arrays
        q, k, v, scores = self._inputs(q, k, v, given)
        dlse, places = None, gradients
        if self._needs.dlse and self._kernel.takes_dlse:  # `o` holds delta
            o, dlse = torch.zeros_like(d_o), -o[..., 0].T.contiguous()
        elif self._needs.dlse:
            d_o, o = _with_delta_in_columns(d_o, o)
        if self._is_padded:
            d_o, o = _widened(d_o, self._widths[1]), _widened(o, self._widths[1])
            places = [x.new_empty(x.shape) for x in (q, k, v)]
        found = list(self._kernel.backward(Saved(d_o, q, k, v, o, lse), places, s, scores, dlse))
        if self._is_padded:
            found = [x[..., : like.shape[2]] for x, like in zip(found, gradients, strict=True)]
        if given.scale <= 0:
            found[0] = found[0] * (-1 if given.scale else 0)
        return found
