"""A device with real values and no GPU. It refuses to mix with CPU tensors, and notes what would stall a GPU.

Its tensors wrap CPU tensors, and autograd runs their backward on a thread of its own. Rows travel between ranks as over
NCCL, with no wait. Attention runs as one operation, and no `is_cuda` branch or stream is reached.
"""

import contextlib
import functools
import traceback
from dataclasses import dataclass, field
from pathlib import Path

import torch
from dcp_attn._attention import operator
from dcp_attn._comm.transport import OverGloo
from torch.utils._python_dispatch import return_and_correct_aliasing
from torch.utils.backend_registration import _DummyBackendModule, _setup_privateuseone_for_python_backend

aten = torch.ops.aten
DEVICE = "second"
FACTORIES = "empty.memory_format empty_strided arange arange.start arange.start_step zeros ones full scalar_tensor eye"
INDEXING = aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_


@dataclass
class Counts:
    """Each event by the line that caused it."""

    waits: list[str] = field(default_factory=list)  # a read of a value, or a copy that blocks the host
    copies: list[str] = field(default_factory=list)  # between the host and the device, blocking or not


_counts = Counts()


@contextlib.contextmanager
def counting():
    global _counts
    _counts = Counts()
    yield _counts
    _counts = Counts()


def note(is_wait, is_copy):
    frames = (frame for frame, _ in traceback.walk_stack(None))
    skipped = str(Path(torch.__file__).parent), __file__
    frame = next((each for each in frames if not each.f_code.co_filename.startswith(skipped)), None)
    place = f"{frame.f_code.co_filename}:{frame.f_lineno}" if frame else "autograd"
    _counts.waits += [place] * is_wait
    _counts.copies += [place] * is_copy


def unwrap(x):
    if isinstance(x, list | tuple):
        return [unwrap(each) for each in x]
    if isinstance(x, dict):
        return {name: unwrap(each) for name, each in x.items()}
    return x.values_on_host if type(x) is OnDevice else torch.device("cpu") if is_ours(x) else x


def wrap(x):
    if isinstance(x, list | tuple):
        return type(x)(map(wrap, x))
    return OnDevice(x) if isinstance(x, torch.Tensor) else x


def is_ours(x):
    return isinstance(x, torch.device) and x.type == DEVICE


def is_on_host(x):
    return type(x) is not OnDevice and isinstance(x, torch.Tensor)


def has_host_array(values):
    """A GPU's operations take a CPU tensor only if it has no dimensions."""
    return any(has_host_array(x) if isinstance(x, list | tuple) else is_on_host(x) and x.dim() for x in values)


def has_unknown_size(function, args, kwargs):
    """Whether the host must read values to know the result's size."""
    if function.overloadpacket in INDEXING:
        is_fill = function.overloadpacket is not aten.index and len(args[1]) == 1 and is_on_host(args[2])
        return not is_fill and any(isinstance(x, OnDevice) and x.dtype == torch.bool for x in args[1])
    return torch.Tag.dynamic_output_shape in function.tags and kwargs.get("output_size") is None


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, values):
        layout = {"strides": values.stride(), "storage_offset": values.storage_offset()}
        made = torch.Tensor._make_wrapper_subclass(
            cls, values.shape, **layout, dtype=values.dtype, device=f"{DEVICE}:0"
        )
        made.values_on_host = values
        return made

    def __repr__(self):
        return f"OnDevice({self.values_on_host})"

    def tolist(self):
        return self.cpu().tolist()

    @classmethod
    def __torch_dispatch__(cls, function, _, args=(), kwargs=None):
        kwargs, kind = kwargs or {}, function.overloadpacket
        leaves_device = kwargs.get("device") is not None and not is_ours(kwargs["device"])
        if kind is aten._to_copy and leaves_device:
            note(True, True)
        elif kind is aten.copy_:
            if is_on_host(args[0]) or is_on_host(args[1]):
                note(is_on_host(args[0]) or not any(args[2:]), True)
        elif kind in INDEXING and isinstance(args[0], OnDevice) and any(map(is_on_host, args[1])):
            note(True, True)  # PyTorch uploads the indices, and blocks
        elif has_host_array((*args, *kwargs.values())):
            raise RuntimeError(f"{function} was given tensors on two devices")
        elif torch.Tag.data_dependent_output in function.tags or has_unknown_size(function, args, kwargs):
            note(True, False)
        result = function(*unwrap(args), **unwrap(kwargs))
        if function is torch.ops.dcp.forward.default:
            return wrap(result[0]), wrap(result[1]), result[2]
        if leaves_device or (kind is aten.copy_ and is_on_host(args[0])):
            return result
        if torch.Tag.inplace_view in function.tags:
            return return_and_correct_aliasing(function, args, kwargs, wrap(result))
        return wrap(result)


def copy_from(source, target, non_blocking=False):
    """torch.tensor(..., device=...) comes this way."""
    note(not non_blocking, True)
    unwrap(target).copy_(unwrap(source))
    return target


class Module(_DummyBackendModule):
    """What PyTorch asks of `torch.cuda`."""

    _initialized = True
    device = staticmethod(lambda _: contextlib.nullcontext())
    get_amp_supported_dtype = staticmethod(lambda: [torch.bfloat16])
    get_rng_state = staticmethod(lambda *_: torch.get_rng_state())
    set_rng_state = staticmethod(lambda state, *_: torch.set_rng_state(state))


@functools.cache
def install():
    """It cannot be undone, so call it only on ranks, and before their first backward."""
    _setup_privateuseone_for_python_backend(DEVICE, Module())
    library = torch.library.Library("aten", "IMPL")
    library.impl("_copy_from", copy_from, "PrivateUse1")
    for name in FACTORIES.split():
        packet, _, overload = name.partition(".")
        function = getattr(getattr(aten, packet), overload or "default")
        library.impl(name, functools.partial(make, function), "PrivateUse1")
    operator._DEVICES += (DEVICE,)
    post = OverGloo._post
    OverGloo._post = lambda self, is_send, peer, data: post(self, is_send, peer, unwrap(data))
    return library  # its kernels go when it does


def make(function, *args, **kwargs):
    return wrap(function(*args, **unwrap(kwargs)))
