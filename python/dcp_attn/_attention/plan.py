"""One batch's plan, as one rank sees it."""

import contextlib
import html
import pickle
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import torch
import torch.distributed as dist

from .. import _native
from .._comm.group import Group
from ..masks.forest import Ints, runs
from . import picture as _picture
from .runtime import Runtime, register

TIMEOUT = 600.0
_SPAN = np.dtype(_native.Span)


def as_tensor(x: Ints) -> torch.Tensor:
    """One that autograd can use, also if it is made in inference mode."""
    with torch.inference_mode(False) if torch.is_inference_mode_enabled() else contextlib.nullcontext():
        return torch.from_numpy(x)


def backend_of(options: Mapping[str, Any], group: Group) -> str:
    """On CPUs a bound on scratch goes to DCP's own kernels whole, where others would need half of it for staging."""
    backend: str = options.get("backend", "auto")
    return "native" if backend == "auto" and options.get("scratch_bytes") and not group.has_cuda else backend


class Plan:
    """Which tokens this rank holds, and what it does in attention. Made by `dcp_attn.plan`; it never changes.

    A rank's tokens are in batch order. `lengths` are the batch's, and `num_tokens` counts this rank's.
    """

    def __init__(
        self, native: _native.Handle, group: Group, lengths: tuple[int, ...], options: Mapping[str, Any]
    ) -> None:
        self.lengths = lengths
        self.dtype: torch.dtype = options.get("dtype", torch.bfloat16)
        settings = backend_of(options, group), options.get("timeout", TIMEOUT), options.get("scratch_bytes", 0)
        self._attach(Runtime(native, group, *settings))
        spans = np.frombuffer(_native.array_of(_native.Span, "dcp_layout_spans", _native.layout_of(native)), _SPAN)
        device, sequence = spans["device"].astype(np.int64), spans["sequence"].astype(np.int64)
        token, size = np.cumsum([0, *lengths])[sequence] + spans["start"], spans["end"] - spans["start"]
        self._places = as_tensor(device), as_tensor(spans["row"] - token), as_tensor(size)
        mine = device == group.rank
        token, size = token[mine], size[mine]
        self._own_spans = list(zip(token.tolist(), (token + size).tolist(), strict=True))  # in the batch
        indices = runs(token, size)
        self.num_tokens = len(indices)
        #: For each of this rank's rows: its index in the batch, its position in its sequence, and that sequence.
        self.token_indices = as_tensor(indices)
        self.position_ids = as_tensor(indices + (spans["start"][mine] - token).repeat(size))
        self.sample_ids = as_tensor(sequence[mine].repeat(size))

    def _attach(self, runtime: Runtime) -> None:
        self._runtime, self._ticket = runtime, register(runtime)
        self._native, self._group, self._info = runtime.plan, runtime.group, runtime.info

    def __getstate__(self) -> dict[str, Any]:
        """A pickled plan is for the same rank of the same group, in this job or in one that is set up like it."""
        return {name: x for name, x in vars(self).items() if name not in ("_ticket", "_native", "_group", "_info")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._attach(self._runtime)

    def _vouch(self, digest: bytes) -> None:
        """The ranks compare this digest of the batch's samples before the plan's next pass."""
        self._runtime.vouch(digest)

    def stats(self) -> dict[str, int | float | str]:
        """Figures for a log. Bytes and times are of one layer, forward and backward. It is no collective call.

        tokens, local_tokens, sequences, ranks: of the batch, and the second of this rank.
        token_imbalance, compute_imbalance: the busiest rank's tokens and query-key pairs, over the mean.
        bytes, inter_node_bytes: in all ranks' messages.
        scratch_bytes: this rank's peak, with what the kernel allocates itself.
        predicted_seconds: as modelled. plan_seconds: what planning took, or 0 if another rank did it.
        strategy, method, kernel: what was asked for, what made the placement, and what computes.
        """
        info, (kernel, scratch_bytes) = self._info, self._runtime.kernel_and_scratch()
        return {
            "tokens": sum(self.lengths),
            "local_tokens": self.num_tokens,
            "sequences": len(self.lengths),
            "ranks": info.devices,
            "token_imbalance": info.token_imbalance,
            "compute_imbalance": info.compute_imbalance,
            "bytes": sum(info.bytes),
            "inter_node_bytes": sum(info.inter_node_bytes),
            "scratch_bytes": scratch_bytes,
            "predicted_seconds": self.predicted_seconds,
            "plan_seconds": self._runtime.plan_seconds,
            "strategy": info.strategy.decode(),
            "method": info.method.decode(),
            "kernel": kernel,
        }

    @property
    def predicted_seconds(self) -> float:
        """Of one layer's forward and backward pass, as modelled."""
        return float(sum(self._info.predicted_seconds))

    def dispatch(self, x: torch.Tensor) -> torch.Tensor:
        """[all tokens, ...] to this rank's rows."""
        if x.shape[:1] != (sum(self.lengths),):
            raise ValueError(f"dispatch takes [{sum(self.lengths)}, ...], the batch's tokens, and not {list(x.shape)}")
        return x.index_select(0, self.token_indices.to(x.device))

    def undispatch(self, x: torch.Tensor) -> torch.Tensor:
        """This rank's rows to [all tokens, ...], on every rank. Backward sums the ranks' gradients."""
        result: torch.Tensor = _Undispatch.apply(x, self)
        return result

    @cached_property
    def _gathered(self) -> tuple[list[int], torch.Tensor]:
        """Each rank's tokens; and where each token is when all ranks' rows are padded to one size and joined."""
        device, shift, size = self._places
        counts = size.new_zeros(self._group.size).index_add_(0, device, size)
        offsets = (device * counts.max() + shift).repeat_interleave(size)
        return counts.tolist(), offsets + torch.arange(len(offsets), device="cpu")

    def __repr__(self) -> str:
        i = self._info
        scratch, moved, far = (f"{x / 1e6:,.1f} MB" for x in (i.scratch_bytes, sum(i.bytes), sum(i.inter_node_bytes)))
        rows = {
            "batch": f"{sum(self.lengths)} tokens, sequences: {len(self.lengths)}",
            "ranks": f"{i.devices}, nodes: {i.nodes}; rank {self._group.rank} holds {self.num_tokens} tokens",
            "per layer": f"{1e3 * self.predicted_seconds:,.2f} ms predicted, {scratch} of scratch",
            "traffic": f"{moved}, {far} of it between nodes",
            "balance": f"the busiest rank has {i.compute_imbalance:.2f} times the mean work",
        }
        return f"Plan by {i.strategy.decode()}" + "".join(f"\n  {name:10} {text}" for name, text in rows.items())

    def _repr_html_(self) -> str:
        picture = _picture.draw(self._native, self.lengths, f"dcp{self._info.hash:x}")
        note = "Queries run down and keys across. A colour is the rank that computes the first head."
        note += " The bar says who holds the tokens."
        return f"<pre>{html.escape(repr(self))}</pre>{picture}<p>{note}</p>"


class _Undispatch(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: torch.Tensor, plan: Plan) -> torch.Tensor:
        ctx.plan, group = plan, plan._group
        counts, places = plan._gathered
        mine = pickle.dumps((tuple(x.shape), x.dtype))
        kinds = [pickle.loads(each) for each in group.exchange("undispatch", mine, plan._runtime.timeout)]
        for rank, (shape, dtype) in enumerate(kinds):
            wanted = (counts[rank], *kinds[0][0][1:])
            if (shape, dtype) != (wanted, kinds[0][1]):
                raise ValueError(
                    f"rank {rank} must undispatch {list(wanted)} of {kinds[0][1]}, not {list(shape)} of {dtype}"
                )
        if group.size == 1 or not any(counts):
            return x.clone()
        parts = x.new_zeros(group.size + 1, max(counts), *x.shape[1:])
        parts[-1, : len(x)] = x
        dist.all_gather(list(parts[:-1]), parts[-1], group=group.process_group)
        return parts.flatten(0, 1).index_select(0, places.to(x.device))

    @staticmethod
    def backward(ctx: Any, gradient: torch.Tensor) -> tuple[torch.Tensor, None]:
        total = gradient.clone(memory_format=torch.contiguous_format)
        if ctx.plan._group.size > 1:
            dist.all_reduce(total, group=ctx.plan._group.process_group)
        return ctx.plan.dispatch(total), None
