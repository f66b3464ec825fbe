"""The structs and calls of dcp.h. ctypes lets go of the GIL during each call."""

import ctypes
import weakref
from collections.abc import Mapping
from ctypes import CFUNCTYPE, POINTER, byref, c_char_p, c_double, c_int, c_int32, c_int64, c_size_t, c_uint64, c_void_p
from pathlib import Path
from typing import Any, TypeVar

library = ctypes.CDLL(str(Path(__file__).with_name("libdcp.so")))
library.dcp_version.restype = c_char_p
library.dcp_plan_layout.restype = library.dcp_layout_spans.restype = library.dcp_batch_slices.restype = c_void_p
library.dcp_plan_workspace_bytes.restype = library.dcp_plan_saved_bytes.restype = c_int64

MESSAGE_BYTES = 512
UNBOUNDED = 2**63 - 1
OK, ERR_ARGUMENT, ERR_LIMIT, ERR_UNSUPPORTED, ERR_MEMORY, ERR_PLAN, ERR_PEER = range(7)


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
    )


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
