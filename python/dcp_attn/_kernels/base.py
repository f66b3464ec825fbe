"""What a back end is asked for, and what it offers."""

from collections.abc import Callable, Hashable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple, Protocol, TypeVar

import torch
from torch import Tensor

from .. import _native
from .._comm.transport import Transport

Result = TypeVar("Result")


class Needs(NamedTuple):
    """Whatever decides if a kernel can serve a pass."""

    device: torch.device
    dtype: torch.dtype
    head_dim: int
    value_dim: int
    group: int  # query heads for each KV head
    mask: str  # one of _native.MASK_KINDS
    softcap: bool = False
    dlse: bool = False  # a gradient of the LSE, on any rank
    deterministic: bool = False

    @property
    def major(self) -> int:
        """The GPU's major compute capability."""
        return torch.cuda.get_device_capability(self.device)[0]


class RankPass(NamedTuple):
    """One rank's part of one pass of a plan."""

    plan: _native.Handle
    rank: int
    which_pass: int
    has_sinks: bool = False
    scratch_bytes: int = 0  # a bound, or 0


class Scores(NamedTuple):
    scale: float
    softcap: float  # 0 for none


class PreparedPass(Protocol):
    """A rank's pass, made ready for one back end."""

    scratch_bytes: int  # at its peak, with what a kernel allocates itself
    workspace_bytes: int  # that `run` is given

    def run(self, tensors: dict[str, Tensor], workspace: Tensor, scores: Scores, transport: Transport) -> None:
        """`tensors` are by their names in dcp_call. An output is either filled, or replaced in the dictionary."""


class Backend(Hashable, Protocol):
    name: str

    def absent(self, needs: Needs) -> str | None:
        """Why it is not there for this device, if it is not. That is no fault."""

    def lacks(self, needs: Needs) -> str | None:
        """The first feature that it does not have."""

    def prepare(self, needs: Needs, work: RankPass) -> PreparedPass: ...


def first_of(conditions: Mapping[str, bool]) -> str | None:
    return next((text for text, holds in conditions.items() if holds), None)


def describe(x: Tensor) -> _native.Tensor:
    """Of [tokens, heads, dim], or of the LSE's [tokens, heads]."""
    dim = x.shape[2] if x.dim() == 3 else 1
    return _native.Tensor(x.data_ptr(), *x.shape[:2], dim, *x.stride()[:2], _native.DTYPES.index(x.dtype))


def on_new_thread(work: Callable[[], Result]) -> Result:
    """A new thread gets no signal, and has none of the caller's autocast, tracing or OpenMP state."""
    with ThreadPoolExecutor(1, "dcp") as pool:
        return pool.submit(work).result()
