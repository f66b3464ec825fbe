"""One batch's plan, as one rank sees it."""

import html
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from .. import _native
from .._comm.group import group_of
from .._comm.route import Route, summed
from .._torch.upload import Indices, as_tensor
from ..masks.forest import Ints, runs
from . import picture
from .options import Options
from .runtime import Runtime, register

_SPAN = np.dtype(_native.Span)


class Spans(NamedTuple):
    """Runs of a sequence's tokens that lie side by side on one rank, in batch order."""

    rank: Ints
    row: Ints
    start: Ints  # in the batch
    size: Ints
    sequence: Ints


class Layout:
    """Which rank holds each token of a batch. A Plan has one, and so has a batch with a plan for each kind of layer."""

    def __init__(self, spans: Spans, lengths: tuple[int, ...], options: Options) -> None:
        self.spans, self.lengths, self.options = spans, lengths, options
        self.group, self.timeout = group_of(options.group), options.timeout
        _, _, start, size, sequence = (x[spans.rank == self.group.rank] for x in spans)
        self._indices = Indices(runs(start, size))
        self.num_tokens = len(self._indices)
        #: For each of this rank's rows: its index in the batch, its position in its sequence, and that sequence.
        self.token_indices = self._indices.host
        self.position_ids = as_tensor(runs(start - np.cumsum([0, *lengths])[sequence], size))
        self.sample_ids = as_tensor(sequence.repeat(size))

    @property
    def first(self) -> "Plan":
        """The plan that attention follows if it is given this. :meta private:"""
        raise NotImplementedError

    @property
    def agreed(self) -> bool:
        """Whether the caller compares the ranks, so that no exchange needs to. :meta private:"""
        return self.first.runtime.agreed

    @property
    def identity(self) -> object:
        """Equal on ranks that have the same plan for the same samples. :meta private:"""
        return self.first.info.hash, self.first.runtime.samples

    @cached_property
    def owners(self) -> tuple[Ints, Ints]:
        """For each token of the batch, the rank that holds it and its row there. :meta private:"""
        return self.spans.rank.repeat(self.spans.size), runs(self.spans.row, self.spans.size)

    def locate(self, starts: Ints, sizes: Ints) -> tuple[Ints, Ints, Ints, Ints]:
        """Cuts ranges of the batch into spans: each one's rank, first row, size and range. :meta private:"""
        spans, ends = self.spans, starts + sizes
        first = np.searchsorted(spans.start, starts, "right") - 1
        counts = np.where(sizes > 0, np.searchsorted(spans.start, ends) - first, 0)
        span, which = runs(first, counts), np.arange(len(starts)).repeat(counts)
        skipped = np.maximum(starts[which] - spans.start[span], 0)
        used = np.minimum(ends[which] - spans.start[span], spans.size[span])
        return spans.rank[span], spans.row[span] + skipped, used - skipped, which

    def route(self, what: str, sources: Ints, rows: Ints, targets: Ints, sizes: Ints | None = None) -> Route:
        """Among this batch's ranks. :meta private:"""
        return Route(self.group, sources, rows, targets, self.timeout, what, sizes=sizes, agreed=self.agreed)

    def compare(self, what: str, mine: object, difference: str) -> None:
        """A control round. Unless all ranks give the same value, each raises a DCPError. :meta private:"""
        found = self.group.gather(what, mine, self.timeout)
        for rank in (rank for rank, theirs in enumerate(found) if theirs != found[0]):
            raise _native.DCPError(f"ranks 0 and {rank} {difference}")

    def summed(self, x: Tensor, what: str) -> Tensor:
        """Over this batch's ranks. :meta private:"""
        return summed(x, self.group, self.timeout, what, self.agreed)

    def dispatch(self, x: Tensor) -> Tensor:
        """[all tokens, ...] to this rank's rows."""
        if x.shape[:1] != (sum(self.lengths),):
            raise ValueError(f"dispatch takes [{sum(self.lengths)}, ...], the batch's tokens, and not {list(x.shape)}")
        return self._indices.select(x)

    def undispatch(self, x: Tensor) -> Tensor:
        """This rank's rows to [all tokens, ...], on every rank. Backward sums the ranks' gradients."""
        mine = self.num_tokens, list(x.shape), x.dtype, x.device.type, self.identity
        found = self.group.gather("undispatch", mine, self.timeout)
        row, (dtype, *rest) = found[0][1][1:], found[0][2:]
        for rank, (tokens, shape, its_dtype, *its_rest) in enumerate(found):
            if (shape, its_dtype) != ([tokens, *row], dtype):
                raise ValueError(f"rank {rank} must undispatch {[tokens, *row]} of {dtype}, not {shape} of {its_dtype}")
            if its_rest != rest:
                raise _native.DCPError(f"ranks 0 and {rank} undispatch with different plans, samples or devices")
        return self._to_all.apply([x], checked=True)[0]

    @cached_property
    def _to_all(self) -> Route:
        me, ranks = self.group.rank, self.spans.rank
        own, others = np.flatnonzero(ranks == me), np.delete(np.arange(self.group.size), me)
        span = np.append(np.arange(len(ranks)), np.tile(own, len(others)))
        targets = np.append(np.full(len(ranks), me), others.repeat(len(own)))
        return self.route("undispatch", ranks[span], self.spans.row[span], targets, self.spans.size[span])


class Plan(Layout):
    """Which tokens this rank holds, and what it does in attention. Made by `dcp_attn.plan`; it never changes.

    A rank's tokens are in batch order. `lengths` are the batch's, and `num_tokens` counts this rank's. A pickled plan
    is for the same rank of the same group, in this job or in one that is set up like it.
    """

    def __init__(self, native: _native.Handle, lengths: tuple[int, ...], options: Options) -> None:
        table = np.frombuffer(_native.array_of(_native.Span, "dcp_layout_spans", _native.layout_of(native)), _SPAN)
        rank, row, start, end, sequence = (
            table[name].astype(np.int64) for name in ("device", "row", "start", "end", "sequence")
        )
        spans = Spans(rank, row, np.cumsum([0, *lengths])[sequence] + start, end - start, sequence)
        super().__init__(spans, lengths, options)
        self.dtype = options.shape[4]
        self._attach(Runtime(native, options))

    def _attach(self, runtime: Runtime) -> None:
        self.runtime, self.handle, self.info = runtime, register(runtime), runtime.info

    def __getstate__(self) -> dict[str, Any]:
        return {name: x for name, x in vars(self).items() if name not in ("handle", "info")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._attach(self.runtime)

    @property
    def first(self) -> "Plan":
        """:meta private:"""
        return self

    def stats(self) -> dict[str, int | float | str]:
        """Figures for a log. Bytes and times are of one layer, forward and backward. It is no collective call.

        tokens, local_tokens, sequences, ranks: of the batch, and the second of this rank.
        token_imbalance, compute_imbalance: the busiest rank's tokens and query-key pairs, over the mean.
        bytes, inter_node_bytes: in all ranks' messages.
        scratch_bytes: this rank's peak, with what the kernel allocates itself.
        predicted_seconds: as modelled. plan_seconds: what planning took, or 0 if another rank did it.
        strategy, method, kernel: what was asked for, what made the placement, and what computes.
        """
        info, (kernel, scratch_bytes) = self.info, self.runtime.kernel_and_scratch()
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
            "plan_seconds": self.runtime.plan_seconds,
            "strategy": info.strategy.decode(),
            "method": info.method.decode(),
            "kernel": kernel,
        }

    @property
    def predicted_seconds(self) -> float:
        """Of one layer's forward and backward pass, as modelled."""
        return float(sum(self.info.predicted_seconds))

    def __repr__(self) -> str:
        i = self.info
        scratch, moved, far = (f"{x / 1e6:,.1f} MB" for x in (i.scratch_bytes, sum(i.bytes), sum(i.inter_node_bytes)))
        rows = {
            "batch": f"{sum(self.lengths)} tokens, sequences: {len(self.lengths)}",
            "ranks": f"{i.devices}, nodes: {i.nodes}; rank {self.group.rank} holds {self.num_tokens} tokens",
            "per layer": f"{1e3 * self.predicted_seconds:,.2f} ms predicted, {scratch} of scratch",
            "traffic": f"{moved}, {far} of it between nodes",
            "balance": f"the busiest rank has {i.compute_imbalance:.2f} times the mean work",
        }
        return f"Plan by {i.strategy.decode()}" + "".join(f"\n  {name:10} {text}" for name, text in rows.items())

    def _repr_html_(self) -> str:
        drawing = picture.draw(self.runtime.plan, self.lengths, f"dcp{self.info.hash:x}")
        note = "Queries run down and keys across. A colour is the rank that computes the first head."
        note += " The bar says who holds the tokens."
        return f"<pre>{html.escape(repr(self))}</pre>{drawing}<p>{note}</p>"
