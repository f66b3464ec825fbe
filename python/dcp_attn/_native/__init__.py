"""The C library, with the types of its headers. ctypes lets go of the GIL during each call."""

import ctypes
import weakref
from collections.abc import Mapping
from ctypes import byref, c_int64, c_void_p
from pathlib import Path
from typing import Any, TypeVar

import torch

from . import header
from .header import *  # noqa: F403

library = ctypes.CDLL(str(Path(__file__).parent.with_name("libdcp.so")))
HAS_CUDA = Path(__file__).parent.with_name("libdcp_cuda.so").exists()


def _names(prefix: str) -> tuple[str, ...]:
    """Of an enum's members, by value."""
    members = sorted((value, name) for name, value in vars(header).items() if name.startswith(prefix))
    return tuple(name.removeprefix(prefix).lower() for _, name in members)


ATTENTION, REDUCE, COPY = header.OP_ATTENTION, header.OP_REDUCE, header.OP_COPY
LAUNCH, WAIT = header.OP_LAUNCH, header.OP_WAIT
WORKSPACE, STAGING = header.BUFFER_WORKSPACE, header.BUFFER_STAGING
BUFFERS = tuple({"none": "", "do": "d_o"}.get(name, name) for name in _names("BUFFER_"))
MASK_KINDS, EFFORTS = _names("MASK_"), _names("EFFORT_")
_DTYPES = {header.FP32: torch.float32, header.BF16: torch.bfloat16, header.FP16: torch.float16}
DTYPES = tuple(_DTYPES[value] for value in range(len(_DTYPES)))
RATES = " ".join(field[0] for field in header.Cluster._fields_ if field[1] is ctypes.c_double)
ALLOCATE, DEALLOCATE = (dict(header.CudaOptions._fields_)[name] for name in ("allocate", "deallocate"))


class DCPError(RuntimeError):
    """The ranks disagree, or another rank or the link to it has failed. Bad input is a ValueError."""


class _Pointer:
    """An argument's type. Beside pointers of that type it takes untyped memory: an address, a handle or bytes."""

    def __init__(self, kind: Any) -> None:
        self._kind = kind
        self._fields = {field[1] for field in getattr(kind._type_, "_fields_", ())}

    def from_param(self, value: Any) -> Any:
        value = getattr(value, "_as_parameter_", value)
        is_flat = isinstance(value, ctypes.Array) and self._fields == {value._type_}  # such as six numbers a slice
        return value if is_flat or isinstance(value, c_void_p | bytes) else self._kind.from_param(value)


for _name, (_result, *_arguments) in header.FUNCTIONS.items():
    _function = getattr(library, _name)
    _function.restype = _result
    _function.argtypes = [_Pointer(kind) if issubclass(kind, ctypes._Pointer) else kind for kind in _arguments]

Struct = TypeVar("Struct", bound=ctypes.Structure)


def sized(kind: type[Struct], values: Mapping[str, Any]) -> Struct:
    """A struct that starts with its size. ctypes would take an unknown field, and let a large number wrap round."""
    made = kind(ctypes.sizeof(kind), **values)
    for name, value in values.items():
        if not hasattr(kind, name):
            raise TypeError(f"{kind.__name__} has no field {name}")
        if isinstance(value, int) and getattr(made, name) != value:
            raise ValueError(f"{name} ({value}) is out of range")
    return made


def plan_options(values: Mapping[str, Any]) -> header.PlanOptions:
    """With the library's defaults for the rest."""
    defaults = header.PlanOptions()
    library.dcp_plan_options_init(byref(defaults), ctypes.sizeof(defaults))
    fields = {name: getattr(defaults, name) for name, *_ in defaults._fields_[1:]}
    return sized(header.PlanOptions, fields | dict(values))


def version() -> str:
    return str(library.dcp_version().decode())


def array_of(kind: Any, name: str, *arguments: object) -> Any:
    """What a function gives as a pointer and a count. It lives only as long as what it belongs to."""
    count = c_int64()
    first = getattr(library, name)(*arguments, byref(count))
    if ctypes.sizeof(kind) != ctypes.sizeof(first._type_):
        raise TypeError(f"{name} gives {first._type_.__name__}, and not {kind.__name__}")
    return (kind * count.value).from_address(ctypes.cast(first, c_void_p).value or 0)


def layout_of(plan: "Handle") -> c_void_p:
    return c_void_p(library.dcp_plan_layout(plan))


def batch_of(plan: "Handle") -> c_void_p:
    return c_void_p(library.dcp_plan_batch(plan))


def call(name: str, *arguments: object) -> None:
    """Calls a function that can fail. `arguments` leave out its last, the error."""
    error = header.Error()
    status = getattr(library, name)(*arguments, error)
    if status != header.OK:
        is_input = status <= header.ERR_UNSUPPORTED
        kind = ValueError if is_input else MemoryError if status == header.ERR_MEMORY else DCPError
        raise kind(error.message.decode(errors="replace"))


class Handle:
    """What one function of the library makes, and another frees once Python is done with it."""

    def __init__(self, create: str, destroy: str, *arguments: object) -> None:
        self._as_parameter_ = c_void_p()
        call(create, *arguments, byref(self._as_parameter_))
        # The arguments live as long, since a context uses its back end to the end.
        weakref.finalize(self, _destroy, destroy, self._as_parameter_, arguments).atexit = False


def _destroy(name: str, address: c_void_p, kept: object) -> None:
    getattr(library, name)(address)
