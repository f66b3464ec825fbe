"""Runs a plan's passes on tensors.

An operator of PyTorch takes only tensors and numbers, so a plan goes through it as a tensor that holds a key. Compiled
code then sees every plan as the same kind of input. The runtime lives as long as that tensor's storage, which autograd
keeps for backward.
"""

import collections
import contextlib
import ctypes
import itertools
import os
import weakref
from collections.abc import Callable, Iterator
from ctypes import byref
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .. import _native
from .._comm import agreement
from .._comm.group import group_of
from .._comm.transport import Transport
from .._kernels import choice
from .._kernels.base import Needs, PreparedPass, RankPass, Scores, on_new_thread
from .._native import DCPError
from .._torch.autograd import below_autograd
from .._torch.trace import span
from .options import Options

_TYPE_NAMES = {torch.float32: "fp32", torch.bfloat16: "bf16", torch.float16: "fp16"}

_keys = itertools.count()
_runtimes: dict[int, "Runtime"] = {}
_spare: dict[torch.device, list[Tensor]] = collections.defaultdict(list)  # workspaces, between passes
_first_process: list[int] = []  # to have run a pass


@contextlib.contextmanager
def _workspace(size: int, device: torch.device) -> Iterator[Tensor]:
    """Scratch memory for one pass. It is the same tensor each time, with other memory, so that its views stay valid.

    After a failure it is not used again, since a transfer may still write to it.
    """
    size, spare = -(-size // 256) * 256, _spare[device]
    with torch.inference_mode(False):
        memory = spare.pop() if spare else torch.empty(0, dtype=torch.uint8, device=device)
        storage = memory.untyped_storage()
        if storage.nbytes() < size:
            storage.resize_(0)  # so that nothing is copied
            storage.resize_(size)
        memory.set_(storage, 0, (size,), (1,))
    yield memory
    # PyTorch's allocator hands a GPU's out again only to later work on this stream. A CPU's is kept, since fresh pages
    # would cost several percent of a pass.
    if device.type == "cuda":
        storage.resize_(0)
    spare.append(memory)


def _has_lost_its_threads() -> bool:
    """In a forked child, PyTorch would wait for the OpenMP threads that the calling thread had in the parent."""
    _first_process[:] = _first_process or [os.getpid()]
    return _first_process[0] != os.getpid() and torch.get_num_threads() > 1


def _usable(x: Tensor) -> Tensor:
    """Only a tensor whose rows have gaps needs a copy; and on a GPU, one whose rows are not aligned to 16 bytes."""
    if x.dim() != 3:
        return x
    token_stride, head_stride, stride = x.stride()
    if x.is_cuda and x.shape[2] % 8 == 0:
        is_usable = min(token_stride, head_stride) > 0 and token_stride % 8 == head_stride % 8 == x.data_ptr() % 16 == 0
        return x if stride == 1 and is_usable else x.clone(memory_format=torch.contiguous_format)
    return x if stride == 1 else x.clone(memory_format=torch.contiguous_format)


def needs_of(operator: _native.Operator, batch: object, device: torch.device) -> Needs:
    sizes = operator.head_dim, operator.value_dim or operator.head_dim, operator.heads // operator.kv_heads
    mask = _native.MASK_KINDS[_native.library.dcp_batch_mask_kind(batch)]
    return Needs(device, _native.DTYPES[operator.dtype], *sizes, mask)


class Runtime:
    """One rank's state for one plan."""

    def __init__(self, plan: _native.Handle, options: Options) -> None:
        group = group_of(options.group)
        self.plan, self.group, self._options, self._backend = plan, group, options, options.backend_for(group)
        _native.call("dcp_plan_lower", plan, group.rank)
        self.info = _native.PlanInfo()
        _native.library.dcp_plan_describe(plan, byref(self.info), ctypes.sizeof(self.info))
        op = _native.library.dcp_plan_operator(plan)[0]
        self._needs = needs_of(op, _native.batch_of(plan), group.device)
        tokens = _native.library.dcp_layout_tokens(_native.layout_of(plan), group.rank)
        self._shapes = {
            "q": (tokens, op.heads, op.head_dim),
            "k": (tokens, op.kv_heads, op.head_dim),
            "v": (tokens, op.kv_heads, op.value_dim),
        }
        self._has_messages = any(self.info.messages)
        self._prepared: dict[tuple[Needs, int, bool], tuple[str, PreparedPass]] = {}
        self._first_pass, self._must_compare = 0, group.size > 1
        #: A digest of the batch's samples, for the ranks to compare.
        self.samples = b""
        #: Whether the caller compares the ranks, once for many passes.
        self.agreed = False
        #: Its place in the order of making, if that is the same on all ranks.
        self.place: int | None = None
        self.plan_seconds = 0.0

    def saved(self) -> bytes:
        data = ctypes.create_string_buffer(_native.library.dcp_plan_saved_bytes(self.plan))
        _native.call("dcp_plan_save", self.plan, data, len(data))
        return data.raw

    def __reduce__(self) -> tuple[Any, ...]:
        kept = {name: getattr(self, name) for name in ("samples", "agreed", "plan_seconds")}
        return _loaded, (self.saved(), self._options), kept

    def __deepcopy__(self, memo: object) -> "Runtime":
        return self

    def _prepare(self, needs: Needs, which_pass: int, has_sinks: bool) -> tuple[str, PreparedPass]:
        key = needs, which_pass, has_sinks
        if key not in self._prepared:
            with span("prepare"), torch.inference_mode(False):
                backend = choice.choose(self._backend, needs, self.group.first_value)
                share = RankPass(self.plan, self.group.rank, which_pass, has_sinks, self._options.scratch_bytes)
                self._prepared[key] = backend.name, backend.prepare(needs, share)
        return self._prepared[key]

    def kernel_and_scratch(self) -> tuple[str, int]:
        """As in the latest kind of call, or before the first as in a plain one on the group's device."""
        needs, _, has_sinks = next(reversed(self._prepared), (self._needs, 0, False))
        passes = [self._prepare(needs, which, has_sinks) for which in (_native.FORWARD, _native.BACKWARD)]
        return passes[0][0], max(each.scratch_bytes for _, each in passes)

    def _check(self, tensors: dict[str, Tensor], scores: Scores) -> None:
        for name, shape in self._shapes.items():
            x = tensors[name]
            if x.shape != shape and (len(x) or shape[0]):
                hint = "; pass plan.dispatch(x)" if x.shape[1:] == shape[1:] else ""
                raise ValueError(f"{name} is {list(x.shape)}, and the plan needs {list(shape)}{hint}")
            if x.dtype != self._needs.dtype and shape[0]:
                raise ValueError(f"{name} must be {_TYPE_NAMES[self._needs.dtype]}, as the plan is, and not {x.dtype}")
        if not abs(scores.scale) <= 1e30:
            raise ValueError(f"softmax_scale ({scores.scale:g}) is out of range")
        if scores.softcap and not 1e-6 <= scores.softcap <= 1e30:
            raise ValueError(f"softcap ({scores.softcap:g}) must be 0, or from 1e-6 to 1e30")

    def _compare(
        self, which_pass: int, forward_pass: int, needs: Needs, scores: Scores, failure: Exception | None
    ) -> Callable[[], bool]:
        """What it returns raises on every rank if they differ or one has failed, and else says whether any has a
        gradient of the LSE. It can be called again."""
        group, (newest_hash, newest_place) = self.group, self.group.newest_plan
        overtaken = None
        if not self._first_pass and newest_hash == self.info.hash and None not in (self.place, newest_place):
            overtaken = self.place < newest_place  # type: ignore[operator]
        identity = self.info.hash, self.samples, self._first_pass, overtaken, forward_pass
        text = "" if failure is None else str(failure) or repr(failure)
        mine = agreement.Claim(*identity, needs.device.type, (scores.scale, scores.softcap), needs.dlse, text)
        wait, has_dlse = agreement.compare(group, which_pass, mine, self._options.timeout), None

        def finish() -> bool:
            nonlocal has_dlse
            if has_dlse is None:
                with span("agree"):
                    has_dlse = self._accept(wait(), failure)
            return has_dlse

        return finish

    def _accept(self, claims: list[agreement.Claim], failure: Exception | None) -> bool:
        group = self.group
        if isinstance(failure, ValueError):
            raise ValueError(f"rank {group.rank}: {failure}") from None
        for rank, claim in enumerate(claims):
            if claim.failure:
                raise failure or DCPError(f"rank {rank}: {claim.failure}")
        group.passes += 1
        if not self._first_pass:
            self._first_pass, group.newest_plan = group.passes, (self.info.hash, self.place)
        self._must_compare = self._has_messages  # without, a rank's results do not depend on the others
        return self._has_messages and any(claim.has_dlse for claim in claims)

    def _can_go_ahead(self, which_pass: int, needs: Needs, has_sinks: bool) -> bool:
        """Whether a pass may start while the ranks compare. A GPU has its queue to work on meanwhile, and others'
        kernels need to know of a gradient of the LSE."""
        if needs.device.type != "cpu" or not self._first_pass or not self._has_messages:
            return False
        return which_pass == _native.FORWARD or self._prepare(needs, which_pass, has_sinks)[0] in choice.NATIVE

    def run(
        self,
        which_pass: int,
        tensors: dict[str, Tensor],
        scale: float | None,
        softcap: float | None,
        forward_pass: int = 0,
    ) -> int:
        """`tensors` are by their names in dcp_call, and outputs may be replaced. Returns the pass's number."""
        device, has_sinks = tensors["q"].device, "sinks" in tensors
        scores = Scores(self._needs.head_dim**-0.5 if scale is None else scale, softcap or 0.0)
        features = bool(scores.softcap), "dlse" in tensors, torch.are_deterministic_algorithms_enabled()
        needs = Needs(device, *self._needs[1:6], *features)
        is_known_to_all = False  # the failure, if there is one
        compares, what = self._must_compare and not self.agreed, agreement.CALLS[which_pass]
        try:
            with torch.cuda.device(device) if device.type == "cuda" else contextlib.nullcontext():
                failure = None
                check: Callable[[], bool] = lambda: False  # noqa: E731
                try:
                    self._check(tensors, scores)
                    self._prepare(needs, which_pass, has_sinks)
                except Exception as error:
                    if not compares:
                        raise
                    failure = error
                if compares:
                    check = self._compare(which_pass, forward_pass, needs, scores, failure)
                if failure or not self._can_go_ahead(which_pass, needs, has_sinks):
                    is_known_to_all = True
                    needs = needs._replace(dlse=True) if check() else needs
                    is_known_to_all = False
                transport = Transport()
                if self._has_messages:
                    tag = 2 * self._first_pass + which_pass
                    if self.agreed:
                        facts = self.info.hash, self.samples, forward_pass, device.type, scores, needs.dlse
                        tag = self.group.record(what, facts)
                    transport = self.group.transport(device, self._options.timeout, what, tag, check)
                name, prepared = self._prepare(needs, which_pass, has_sinks)
                execute = partial(_execute, prepared, needs, tensors, scores, transport)
                on_new_thread(execute) if name == "torch" and _has_lost_its_threads() else execute()
                check()
                return self.group.exchanges if self._has_messages else 0
        except BaseException as error:
            if not (is_known_to_all and isinstance(error, Exception)):
                self.group.abort(f"rank {self.group.rank} failed: {error!r}")
            raise


def _execute(
    prepared: PreparedPass, needs: Needs, tensors: dict[str, Tensor], scores: Scores, transport: Transport
) -> None:
    given = dict(tensors)
    if len(tensors["q"]):
        given = {name: _usable(x) if name in ("q", "k", "v", "d_o") else x for name, x in tensors.items()}
    else:  # a rank without tokens may pass empty tensors of any shape and type
        given |= {name: x.new_empty(0, 0, 0, dtype=needs.dtype) for name, x in tensors.items() if x.dim() == 3}
    if needs.dlse and "dlse" not in given:
        given["dlse"] = given["lse"].new_zeros(()).expand(given["lse"].shape)
    before = dict(given)
    with _workspace(prepared.workspace_bytes, needs.device) as workspace, below_autograd():
        prepared.run(given, workspace, scores, transport)
    tensors.update({name: x for name, x in given.items() if x is not before[name]})


def _loaded(saved: bytes, options: Options) -> Runtime:
    return Runtime(_native.Handle("dcp_plan_load", "dcp_plan_release", saved, len(saved), None), options)


def register(runtime: Runtime) -> Tensor:
    key = next(_keys)
    with torch.inference_mode(False):
        handle = torch.tensor(key, device="cpu")
    _runtimes[key] = runtime
    weakref.finalize(handle.untyped_storage(), _runtimes.pop, key)
    return handle


def look_up(handle: Tensor) -> Runtime:
    runtime = _runtimes.get(int(handle))
    if runtime is None:
        raise DCPError("the plan of this attention is gone; keep a reference to it until backward has run")
    return runtime
