"""The structs and calls of dcp.h. ctypes lets go of the GIL during each call."""

import ctypes
import weakref
from collections.abc import Mapping
from ctypes import (
    CFUNCTYPE,
    POINTER,
    byref,
    c_char_p,
    c_double,
    c_float,
    c_int,
    c_int32,
    c_int64,
    c_size_t,
    c_uint8,
    c_uint16,
    c_uint64,
    c_void_p,
)
from pathlib import Path
from typing import Any, TypeVar

library = ctypes.CDLL(str(Path(__file__).with_name("libdcp.so")))
library.dcp_version.restype = c_char_p
library.dcp_plan_layout.restype = library.dcp_plan_batch.restype = c_void_p
library.dcp_plan_workspace_bytes.restype = library.dcp_plan_saved_bytes.restype = c_int64

HAS_CUDA = Path(__file__).with_name("libdcp_cuda.so").exists()
MESSAGE_BYTES = 512
UNBOUNDED = 2**63 - 1
OK, ERR_ARGUMENT, ERR_LIMIT, ERR_UNSUPPORTED, ERR_MEMORY, ERR_PLAN, ERR_PEER, ERR_TIMEOUT, ERR_SYSTEM = range(9)
FORWARD, BACKWARD = range(2)
ATTENTION, REDUCE, COPY, LAUNCH, WAIT = range(5)
BUFFERS = ("", "workspace", "q", "k", "v", "o", "lse", "d_o", "dq", "dk", "dv", "dlse", "sinks", "dsinks")
WORKSPACE, OUT, D_OUT, DLSE, SINKS, DSINKS = map(BUFFERS.index, ("workspace", "o", "d_o", "dlse", "sinks", "dsinks"))


class DCPError(RuntimeError):
    """The ranks disagree, or another rank or the link to it has failed. Bad input is a ValueError."""


def _fields(*groups: tuple[Any, str]) -> list[tuple[str, Any]]:
    return [(name, kind) for kind, names in groups for name in names.split()]


class Operator(ctypes.Structure):
    _fields_ = _fields((c_size_t, "size"), (c_int32, "heads kv_heads head_dim value_dim dtype fp32_partials"))


RATES = (
    "forward_tflops backward_tflops memory_gbs intra_node_gbs inter_node_gbs intra_node_latency inter_node_latency "
    "launch_seconds tile_seconds edge_pairs overlap_share"
)


class Cluster(ctypes.Structure):
    _fields_ = _fields(
        (c_size_t, "size"), (c_int32, "devices devices_per_node"), (POINTER(c_int32), "nodes"), (c_double, RATES)
    )


class PlanOptions(ctypes.Structure):
    _fields_ = _fields(
        (c_size_t, "size"),
        (c_char_p, "strategy"),
        (c_void_p, "layout"),
        (c_int32, "effort threads"),
        (c_double, "token_imbalance"),
        (c_int64, "token_multiple scratch_bytes"),
    )


class PlanInfo(ctypes.Structure):
    _fields_ = _fields(
        (c_size_t, "size"),
        (c_char_p, "strategy method"),
        (c_uint64, "hash"),
        (c_int32, "devices nodes"),
        (c_double * 2, "predicted_seconds"),
        (c_int64 * 2, "bytes inter_node_bytes messages"),
        (c_int64, "scratch_bytes"),
        (c_double, "compute_imbalance token_imbalance"),
    )


class Span(ctypes.Structure):
    _fields_ = _fields((c_int64, "start end row"), (c_int32, "sequence device"))


class PlacedTile(ctypes.Structure):
    _fields_ = _fields((c_int64, "q0 q1 k0 k1"), (c_int32, "sequence device h0 h1"))


class Message(ctypes.Structure):
    _fields_ = _fields((c_int64, "offset bytes"), (c_int32, "peer is_send"))


class Tensor(ctypes.Structure):
    _fields_ = _fields((c_void_p, "data"), (c_int64, "tokens heads dim token_stride head_stride dtype"))


class Call(ctypes.Structure):
    _fields_ = _fields(
        (c_size_t, "size"),
        (Tensor, "q k v o lse d_o dlse dq dk dv"),
        (c_void_p, "sinks dsinks"),
        (c_double, "softmax_scale softcap"),
        (c_void_p, "stream workspace"),
        (c_int64, "workspace_bytes"),
    )


class ContextOptions(ctypes.Structure):
    _fields_ = _fields((c_size_t, "size"), (c_double, "timeout_seconds"), (c_int64, "caller_workspace"))


TRANSPORT_CALLS: dict[str, Any] = {
    "reserve": CFUNCTYPE(c_int, c_void_p, c_int64, c_int64, c_void_p),
    "launch": CFUNCTYPE(c_int, c_void_p, c_void_p, c_void_p, POINTER(Message), c_int64, c_uint64, c_void_p),
    "wait": CFUNCTYPE(c_int, c_void_p, c_void_p, c_double, c_void_p),
    "progress": c_void_p,
    "allgather": CFUNCTYPE(c_int, c_void_p, c_void_p, c_void_p, c_int64, c_double, c_void_p),
    "abort": CFUNCTYPE(None, c_void_p, c_char_p),
    "destroy": c_void_p,
}


class Transport(ctypes.Structure):
    _fields_ = (
        *_fields(
            (c_size_t, "size"), (c_void_p, "self"), (c_char_p, "name"), (c_int32, "rank ranks"), (c_void_p, "nodes")
        ),
        *TRANSPORT_CALLS.items(),
        ("takes_device_memory", c_int64),
    )


class Ref(ctypes.Structure):
    _fields_ = _fields((c_int64, "offset"), (c_int32, "pitch"), (c_uint16, "head"), (c_uint8, "buffer dtype"))


class Block(ctypes.Structure):
    _fields_ = _fields((c_int32, "rows head heads fresh"), (Ref * 4, "inputs"), (Ref * 2, "outputs"))


class Tile(ctypes.Structure):
    _fields_ = _fields((c_int32, "queries keys q0 q1 k0 k1 lo hi"))


class Reduction(ctypes.Structure):
    _fields_ = _fields((c_int32, "kind rows head heads first_part parts"), (Ref * 2, "outputs"))


class Part(ctypes.Structure):
    _fields_ = _fields((c_int32, "row rows"), (Ref * 2, "inputs"))


class Copy(ctypes.Structure):
    _fields_ = _fields((c_int32, "rows heads"), (c_int64, "width_bytes"), (Ref, "source target"))


class Instruction(ctypes.Structure):
    _fields_ = _fields((c_int32, "opcode first count first_block query_blocks key_blocks"))


class Program(ctypes.Structure):
    _fields_ = _fields(
        (POINTER(Instruction), "instructions"),
        (POINTER(Block), "blocks"),
        (POINTER(Tile), "tiles"),
        (POINTER(Reduction), "reductions"),
        (POINTER(Part), "parts"),
        (POINTER(Copy), "copies"),
    )


class Frame(ctypes.Structure):
    _fields_ = _fields(
        (POINTER(Operator), "op"),
        (POINTER(Program), "program"),
        (c_void_p, "buffers stream"),
        (c_int32, "which_pass"),
        (c_float, "softmax_scale softcap"),
    )


_STEP = CFUNCTYPE(c_int, c_void_p, c_void_p, POINTER(Frame), POINTER(Instruction), c_void_p)
BACKEND_CALLS: dict[str, Any] = {
    "prepare": CFUNCTYPE(c_int, c_void_p, c_void_p, c_void_p, c_void_p, c_void_p),
    "release": CFUNCTYPE(None, c_void_p, c_void_p),
    "allocate": CFUNCTYPE(c_int, c_void_p, c_int64, c_void_p, c_void_p),
    "deallocate": CFUNCTYPE(None, c_void_p, c_void_p),
    **dict.fromkeys(("attention", "reduce", "copy"), _STEP),
}


class Backend(ctypes.Structure):
    _fields_ = (*_fields((c_size_t, "size"), (c_void_p, "self"), (c_char_p, "name")), *BACKEND_CALLS.items())


Struct = TypeVar("Struct", bound=ctypes.Structure)


def sized(kind: type[Struct], values: Mapping[str, Any]) -> Struct:
    """A struct that starts with its size. ctypes would let a number that is too large wrap round."""
    made = kind(ctypes.sizeof(kind), **values)
    for name, value in values.items():
        if isinstance(value, int) and getattr(made, name) != value:
            raise ValueError(f"{name} ({value}) is out of range")
    return made


def version() -> str:
    return str(library.dcp_version().decode())


def array_of(kind: Any, name: str, *arguments: object) -> Any:
    """What a function gives as a pointer and a count. It lives only as long as what it belongs to."""
    function, count = getattr(library, name), c_int64()
    function.restype = c_void_p
    first = function(*arguments, byref(count))
    return (kind * count.value).from_address(first or 0)


def explain(error: int, message: str) -> None:
    """Writes a dcp_error, for a function of Python's that C has called. An exception cannot pass through C."""
    text = message.encode(errors="replace")[: MESSAGE_BYTES - 1] + b"\0"
    ctypes.memmove(error, text, len(text))


def call(name: str, *arguments: object) -> None:
    message = ctypes.create_string_buffer(MESSAGE_BYTES)
    status = getattr(library, name)(*arguments, message)
    if status != OK:
        kind = ValueError if status <= ERR_UNSUPPORTED else MemoryError if status == ERR_MEMORY else DCPError
        raise kind(message.value.decode(errors="replace"))


class Handle:
    """What one function of the library makes, and another frees once Python is done with it."""

    def __init__(self, create: str, destroy: str, *arguments: object) -> None:
        self._as_parameter_ = c_void_p()
        call(create, *arguments, byref(self._as_parameter_))
        # The arguments live as long, since a context uses its back end and transport to the end.
        weakref.finalize(self, _destroy, destroy, self._as_parameter_, arguments).atexit = False


def _destroy(name: str, address: c_void_p, kept: object) -> None:
    getattr(library, name)(address)
