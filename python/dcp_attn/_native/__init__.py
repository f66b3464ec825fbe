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

import torch

library = ctypes.CDLL(str(Path(__file__).parent.with_name("libdcp.so")))
library.dcp_version.restype = c_char_p
library.dcp_plan_layout.restype = library.dcp_plan_batch.restype = c_void_p
library.dcp_plan_workspace_bytes.restype = library.dcp_plan_saved_bytes.restype = c_int64
library.dcp_layout_tokens.restype = library.dcp_batch_pairs.restype = c_int64
library.dcp_varlen_run_rows.restype = None

HAS_CUDA = Path(__file__).parent.with_name("libdcp_cuda.so").exists()
MESSAGE_BYTES = 512
UNBOUNDED = 2**63 - 1
OK, ERR_ARGUMENT, ERR_LIMIT, ERR_UNSUPPORTED, ERR_MEMORY, ERR_PLAN, ERR_PEER, ERR_TIMEOUT, ERR_SYSTEM = range(9)
FORWARD, BACKWARD = range(2)
ATTENTION, REDUCE, COPY, LAUNCH, WAIT = range(5)
BUFFERS = ("", "workspace", "q", "k", "v", "o", "lse", "d_o", "dq", "dk", "dv", "dlse", "sinks", "dsinks", "staging")
WORKSPACE, STAGING = BUFFERS.index("workspace"), BUFFERS.index("staging")
DTYPES = (torch.float32, torch.bfloat16, torch.float16)
MASK_KINDS = ("causal", "window", "fine")


class DCPError(RuntimeError):
    """The ranks disagree, or another rank or the link to it has failed. Bad input is a ValueError."""


def _fields(*groups: tuple[Any, str]) -> list[tuple[str, Any]]:
    return [(name, kind) for kind, names in groups for name in names.split()]


class Operator(ctypes.Structure):
    _fields_ = _fields((c_size_t, "size"), (c_int32, "heads kv_heads head_dim value_dim dtype fp32_partials"))


RATES = (
    "forward_tflops backward_tflops memory_gbs intra_node_gbs inter_node_gbs intra_node_latency inter_node_latency "
    "launch_seconds tile_seconds edge_pairs overlap_share round_seconds fill_rows nics_per_node link_groups"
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
        (c_int64, "token_multiple scratch_bytes block_tokens divisions"),
        (c_double, "inter_node_imbalance intra_node_imbalance"),
        (c_int64, "cut_bytes"),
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


ALLOCATE = CFUNCTYPE(c_void_p, c_void_p, c_int64, c_void_p)
DEALLOCATE = CFUNCTYPE(None, c_void_p, c_void_p, c_void_p)


class CudaOptions(ctypes.Structure):
    _fields_ = _fields(
        (c_size_t, "size"),
        (c_int64, "fused_backward"),
        (ALLOCATE, "allocate"),
        (DEALLOCATE, "deallocate"),
        (c_void_p, "allocator"),
    )


class Ref(ctypes.Structure):
    _fields_ = _fields((c_int64, "offset"), (c_int32, "pitch"), (c_uint16, "head"), (c_uint8, "buffer dtype"))


class Instruction(ctypes.Structure):
    _fields_ = _fields((c_int32, "opcode first count first_block query_blocks key_blocks"))


class Program(ctypes.Structure):
    _fields_ = _fields(
        (POINTER(Instruction), "instructions"),
        (c_void_p, "blocks tiles reductions parts copies"),
        (POINTER(Message), "messages"),
        (c_int64, "instruction_count block_count tile_count reduction_count part_count copy_count message_count"),
        (c_int64, "workspace_bytes"),
    )


class VarlenOptions(ctypes.Structure):
    _fields_ = _fields(
        (c_size_t, "size"),
        (c_int64, "call_bytes kernel_query_bytes kernel_key_bytes scratch_bytes square_causal has_sinks has_dlse"),
    )


class VarlenCall(ctypes.Structure):
    _fields_ = _fields(
        (c_int32, "sequences first_start queries keys max_queries max_keys heads kv_heads left right"),
        (Ref, "q k v o lse d_o delta dq dk dv"),
    )


class RowOp(ctypes.Structure):
    _fields_ = _fields((c_int32, "kind rows heads width first_part parts"), (c_int64, "first_sink"), (Ref * 2, "out"))


class RowPart(ctypes.Structure):
    _fields_ = _fields((c_int32, "row rows head heads"), (Ref * 3, "in"))


class VarlenProgram(ctypes.Structure):
    _fields_ = _fields(
        (POINTER(Instruction), "instructions"),
        (POINTER(VarlenCall), "calls"),
        (POINTER(c_int32), "starts"),
        (POINTER(RowOp), "ops"),
        (POINTER(RowPart), "parts"),
        (POINTER(Message), "messages"),
        (c_int64, "instruction_count call_count start_count op_count part_count message_count"),
        (c_int64, "workspace_bytes staging_bytes scratch_bytes moved_bytes"),
        (Ref, "delta"),
    )


class StepRows(ctypes.Structure):
    _fields_ = _fields(
        (c_size_t, "size"),
        (c_int64, "count"),
        (POINTER(c_int64), "lengths keys"),
        (c_int64, "block_tokens min_tokens"),
        (POINTER(c_int64), "groups"),
        (c_int64, "group_count"),
        (POINTER(c_int64), "homes"),
    )


class StepOptions(ctypes.Structure):
    _fields_ = _fields(
        (c_size_t, "size"),
        (c_int64, "ranks ranks_per_node pool_ranks max_tokens passes batch_size"),
        (c_double, "pair_cost"),
    )


class StepPlace(ctypes.Structure):
    _fields_ = _fields((c_int64, "pass rank call pool_tokens"))


class StepInfo(ctypes.Structure):
    _fields_ = _fields((c_int64, "passes pool_ranks unfit_groups unfit_tokens capacity"))


library.dcp_plan_program.restype = POINTER(Program)
library.dcp_plan_operator.restype = POINTER(Operator)

Struct = TypeVar("Struct", bound=ctypes.Structure)


def sized(kind: type[Struct], values: Mapping[str, Any]) -> Struct:
    """A struct that starts with its size. ctypes would let a number that is too large wrap round."""
    made = kind(ctypes.sizeof(kind), **values)
    for name, value in values.items():
        if isinstance(value, int) and getattr(made, name) != value:
            raise ValueError(f"{name} ({value}) is out of range")
    return made


def plan_options(values: Mapping[str, Any]) -> PlanOptions:
    """With the library's defaults for the rest."""
    defaults = PlanOptions()
    library.dcp_plan_options_init(ctypes.byref(defaults), c_size_t(ctypes.sizeof(defaults)))
    return sized(PlanOptions, {name: getattr(defaults, name) for name, *_ in PlanOptions._fields_[1:]} | dict(values))


def version() -> str:
    return str(library.dcp_version().decode())


def array_of(kind: Any, name: str, *arguments: object) -> Any:
    """What a function gives as a pointer and a count. It lives only as long as what it belongs to."""
    function, count = getattr(library, name), c_int64()
    function.restype = c_void_p
    first = function(*arguments, byref(count))
    return (kind * count.value).from_address(first or 0)


def layout_of(plan: "Handle") -> c_void_p:
    return c_void_p(library.dcp_plan_layout(plan))


def batch_of(plan: "Handle") -> c_void_p:
    return c_void_p(library.dcp_plan_batch(plan))


_Message = ctypes.c_char * MESSAGE_BYTES


def call(name: str, *arguments: object) -> None:
    message = _Message()
    status = getattr(library, name)(*arguments, message)
    if status != OK:
        kind = ValueError if status <= ERR_UNSUPPORTED else MemoryError if status == ERR_MEMORY else DCPError
        raise kind(message.value.decode(errors="replace"))


class Handle:
    """What one function of the library makes, and another frees once Python is done with it."""

    def __init__(self, create: str, destroy: str, *arguments: object) -> None:
        self._as_parameter_ = c_void_p()
        call(create, *arguments, byref(self._as_parameter_))
        # The arguments live as long, since a context uses its back end to the end.
        weakref.finalize(self, _destroy, destroy, self._as_parameter_, arguments).atexit = False


def _destroy(name: str, address: c_void_p, kept: object) -> None:
    getattr(library, name)(address)
