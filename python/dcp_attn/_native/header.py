"""What <dcp/dcp.h> declares. scripts/generate_binding.py writes this file: do not edit it."""

# ruff: noqa: E501
# fmt: off
import ctypes as c
from typing import Any

UNBOUNDED, MAX_TOKENS, MAX_SEQUENCES, MAX_SLICES, MAX_TILES, MAX_TRANSFERS, MAX_DEVICES, MAX_HEADS, MAX_HEAD_DIM, MAX_THREADS, MAX_MASKS = 9223372036854775807, 67108864, 2097152, 4194304, 8388608, 16777216, 16384, 1024, 512, 1024, 8
OK, ERR_ARGUMENT, ERR_LIMIT, ERR_UNSUPPORTED, ERR_MEMORY, ERR_PLAN, ERR_PEER, ERR_TIMEOUT, ERR_SYSTEM = 0, 1, 2, 3, 4, 5, 6, 7, 8
FP32, BF16, FP16 = 0, 1, 2
EFFORT_LOW, EFFORT_DEFAULT, EFFORT_HIGH = 0, 1, 2
FORWARD, BACKWARD = 0, 1
BUFFER_NONE, BUFFER_WORKSPACE, BUFFER_Q, BUFFER_K, BUFFER_V, BUFFER_O, BUFFER_LSE, BUFFER_DO, BUFFER_DQ, BUFFER_DK, BUFFER_DV, BUFFER_DLSE, BUFFER_SINKS, BUFFER_DSINKS = 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13
REDUCE_MERGE, REDUCE_FINISH, REDUCE_DQ, REDUCE_DKV, REDUCE_DELTA, REDUCE_SINKS = 0, 1, 2, 3, 4, 5
OP_ATTENTION, OP_REDUCE, OP_COPY, OP_LAUNCH, OP_WAIT = 0, 1, 2, 3, 4
MASK_CAUSAL, MASK_WINDOW, MASK_FINE = 0, 1, 2
BUFFER_STAGING, VARLEN_BUFFERS = 14, 15
ROWS_SUM, ROWS_MERGE, ROWS_FINISH, ROWS_DELTA, ROWS_OUTPUT = 0, 1, 2, 3, 4

class Error(c.Structure):
    _fields_ = (("message", c.c_char * 512),)
class Slice(c.Structure):
    _fields_ = (("q0", c.c_int64), ("q1", c.c_int64), ("k0", c.c_int64), ("k1", c.c_int64), ("lo", c.c_int64), ("hi", c.c_int64),)
class Segment(c.Structure):
    _fields_ = (("row", c.c_int64), ("start", c.c_int64), ("tokens", c.c_int64), ("parent", c.c_int64),)
class Operator(c.Structure):
    _fields_ = (("size", c.c_size_t), ("heads", c.c_int32), ("kv_heads", c.c_int32), ("head_dim", c.c_int32), ("value_dim", c.c_int32), ("dtype", c.c_int32), ("fp32_partials", c.c_int32),)
class Cluster(c.Structure):
    _fields_ = (("size", c.c_size_t), ("devices", c.c_int32), ("devices_per_node", c.c_int32), ("nodes", c.POINTER(c.c_int32)), ("forward_tflops", c.c_double), ("backward_tflops", c.c_double), ("memory_gbs", c.c_double), ("intra_node_gbs", c.c_double), ("inter_node_gbs", c.c_double), ("intra_node_latency", c.c_double), ("inter_node_latency", c.c_double), ("launch_seconds", c.c_double), ("tile_seconds", c.c_double), ("edge_pairs", c.c_double), ("overlap_share", c.c_double), ("round_seconds", c.c_double), ("fill_rows", c.c_double), ("nics_per_node", c.c_double), ("link_groups", c.c_double),)
class Span(c.Structure):
    _fields_ = (("start", c.c_int64), ("end", c.c_int64), ("row", c.c_int64), ("sequence", c.c_int32), ("device", c.c_int32),)
class PlanOptions(c.Structure):
    _fields_ = (("size", c.c_size_t), ("strategy", c.c_char_p), ("layout", c.c_void_p), ("effort", c.c_int32), ("threads", c.c_int32), ("token_imbalance", c.c_double), ("token_multiple", c.c_int64), ("scratch_bytes", c.c_int64), ("block_tokens", c.c_int64), ("divisions", c.c_int64), ("inter_node_imbalance", c.c_double), ("intra_node_imbalance", c.c_double), ("cut_bytes", c.c_int64), ("token_flops", c.c_double), ("max_tokens", c.c_int64),)
class PlanInfo(c.Structure):
    _fields_ = (("size", c.c_size_t), ("strategy", c.c_char_p), ("method", c.c_char_p), ("hash", c.c_uint64), ("devices", c.c_int32), ("nodes", c.c_int32), ("predicted_seconds", c.c_double * 2), ("bytes", c.c_int64 * 2), ("inter_node_bytes", c.c_int64 * 2), ("messages", c.c_int64 * 2), ("scratch_bytes", c.c_int64), ("compute_imbalance", c.c_double), ("token_imbalance", c.c_double), ("layer_seconds", c.c_double),)
class PlacedTile(c.Structure):
    _fields_ = (("q0", c.c_int64), ("q1", c.c_int64), ("k0", c.c_int64), ("k1", c.c_int64), ("sequence", c.c_int32), ("device", c.c_int32), ("h0", c.c_int32), ("h1", c.c_int32),)
class Ref(c.Structure):
    _fields_ = (("offset", c.c_int64), ("pitch", c.c_int32), ("head", c.c_uint16), ("buffer", c.c_uint8), ("dtype", c.c_uint8),)
class Block(c.Structure):
    _fields_ = (("rows", c.c_int32), ("head", c.c_int32), ("heads", c.c_int32), ("fresh", c.c_int32), ("in", Ref * 4), ("out", Ref * 2),)
class Tile(c.Structure):
    _fields_ = (("queries", c.c_int32), ("keys", c.c_int32), ("q0", c.c_int32), ("q1", c.c_int32), ("k0", c.c_int32), ("k1", c.c_int32), ("lo", c.c_int32), ("hi", c.c_int32),)
class Reduction(c.Structure):
    _fields_ = (("kind", c.c_int32), ("rows", c.c_int32), ("head", c.c_int32), ("heads", c.c_int32), ("first_part", c.c_int32), ("parts", c.c_int32), ("out", Ref * 2),)
class Part(c.Structure):
    _fields_ = (("row", c.c_int32), ("rows", c.c_int32), ("in", Ref * 2),)
class Copy(c.Structure):
    _fields_ = (("rows", c.c_int32), ("heads", c.c_int32), ("width_bytes", c.c_int64), ("from", Ref), ("to", Ref),)
class Message(c.Structure):
    _fields_ = (("offset", c.c_int64), ("bytes", c.c_int64), ("peer", c.c_int32), ("is_send", c.c_int32),)
class Instruction(c.Structure):
    _fields_ = (("opcode", c.c_int32), ("first", c.c_int32), ("count", c.c_int32), ("first_block", c.c_int32), ("query_blocks", c.c_int32), ("key_blocks", c.c_int32),)
class Program(c.Structure):
    _fields_ = (("instructions", c.POINTER(Instruction)), ("blocks", c.POINTER(Block)), ("tiles", c.POINTER(Tile)), ("reductions", c.POINTER(Reduction)), ("parts", c.POINTER(Part)), ("copies", c.POINTER(Copy)), ("messages", c.POINTER(Message)), ("instruction_count", c.c_int64), ("block_count", c.c_int64), ("tile_count", c.c_int64), ("reduction_count", c.c_int64), ("part_count", c.c_int64), ("copy_count", c.c_int64), ("message_count", c.c_int64), ("workspace_bytes", c.c_int64),)
class Tensor(c.Structure):
    _fields_ = (("data", c.c_void_p), ("tokens", c.c_int64), ("heads", c.c_int64), ("dim", c.c_int64), ("token_stride", c.c_int64), ("head_stride", c.c_int64), ("dtype", c.c_int64),)
class Frame(c.Structure):
    _fields_ = (("op", c.POINTER(Operator)), ("program", c.POINTER(Program)), ("buffers", c.POINTER(Tensor)), ("stream", c.c_void_p), ("pass", c.c_int32), ("softmax_scale", c.c_float), ("softcap", c.c_float), ("poll", c.CFUNCTYPE(c.c_int, c.c_void_p, c.POINTER(Error))), ("poll_self", c.c_void_p),)
class Backend(c.Structure):
    _fields_ = (("size", c.c_size_t), ("self", c.c_void_p), ("name", c.c_char_p), ("prepare", c.CFUNCTYPE(c.c_int, c.c_void_p, c.POINTER(Operator), c.POINTER(Program), c.POINTER(c.c_void_p), c.POINTER(Error))), ("release", c.CFUNCTYPE(None, c.c_void_p, c.c_void_p)), ("allocate", c.CFUNCTYPE(c.c_int, c.c_void_p, c.c_int64, c.POINTER(c.c_void_p), c.POINTER(Error))), ("deallocate", c.CFUNCTYPE(None, c.c_void_p, c.c_void_p)), ("attention", c.CFUNCTYPE(c.c_int, c.c_void_p, c.c_void_p, c.POINTER(Frame), c.POINTER(Instruction), c.POINTER(Error))), ("reduce", c.CFUNCTYPE(c.c_int, c.c_void_p, c.c_void_p, c.POINTER(Frame), c.POINTER(Instruction), c.POINTER(Error))), ("copy", c.CFUNCTYPE(c.c_int, c.c_void_p, c.c_void_p, c.POINTER(Frame), c.POINTER(Instruction), c.POINTER(Error))), ("destroy", c.CFUNCTYPE(None, c.c_void_p)), ("transfer", c.CFUNCTYPE(c.c_int, c.c_void_p, c.c_void_p, c.c_void_p, c.c_void_p, c.c_int64, c.c_int32, c.POINTER(Error))), ("query", c.CFUNCTYPE(c.c_int, c.c_void_p, c.c_void_p, c.POINTER(c.c_int32), c.POINTER(Error))),)
class CudaOptions(c.Structure):
    _fields_ = (("size", c.c_size_t), ("fused_backward", c.c_int64), ("allocate", c.CFUNCTYPE(c.c_void_p, c.c_void_p, c.c_int64, c.c_void_p)), ("deallocate", c.CFUNCTYPE(None, c.c_void_p, c.c_void_p, c.c_void_p)), ("allocator", c.c_void_p),)
class Transport(c.Structure):
    _fields_ = (("size", c.c_size_t), ("self", c.c_void_p), ("name", c.c_char_p), ("rank", c.c_int32), ("ranks", c.c_int32), ("nodes", c.POINTER(c.c_int32)), ("reserve", c.CFUNCTYPE(c.c_int, c.c_void_p, c.c_int64, c.c_int64, c.POINTER(Error))), ("launch", c.CFUNCTYPE(c.c_int, c.c_void_p, c.c_void_p, c.c_void_p, c.POINTER(Message), c.c_int64, c.c_uint64, c.POINTER(Error))), ("wait", c.CFUNCTYPE(c.c_int, c.c_void_p, c.c_void_p, c.c_double, c.POINTER(Error))), ("progress", c.CFUNCTYPE(c.c_int, c.c_void_p, c.POINTER(c.c_int32), c.POINTER(Error))), ("allgather", c.CFUNCTYPE(c.c_int, c.c_void_p, c.c_void_p, c.c_void_p, c.c_int64, c.c_double, c.POINTER(Error))), ("abort", c.CFUNCTYPE(None, c.c_void_p, c.c_char_p)), ("destroy", c.CFUNCTYPE(None, c.c_void_p)), ("takes_device_memory", c.c_int64),)
class ContextOptions(c.Structure):
    _fields_ = (("size", c.c_size_t), ("timeout_seconds", c.c_double), ("caller_workspace", c.c_int64),)
class Call(c.Structure):
    _fields_ = (("size", c.c_size_t), ("q", Tensor), ("k", Tensor), ("v", Tensor), ("o", Tensor), ("lse", Tensor), ("d_o", Tensor), ("dlse", Tensor), ("dq", Tensor), ("dk", Tensor), ("dv", Tensor), ("sinks", c.c_void_p), ("dsinks", c.c_void_p), ("softmax_scale", c.c_double), ("softcap", c.c_double), ("stream", c.c_void_p), ("workspace", c.c_void_p), ("workspace_bytes", c.c_int64), ("synchronous", c.c_int64),)
class Interval(c.Structure):
    _fields_ = (("begin", c.c_double), ("end", c.c_double),)
class Branch(c.Structure):
    _fields_ = (("sequence", c.c_int64), ("start", c.c_int64), ("parent", c.c_int64),)
class GatherCopy(c.Structure):
    _fields_ = (("input_row", c.c_int64), ("result_row", c.c_int64), ("rows", c.c_int64), ("source", c.c_int32), ("target", c.c_int32),)
class StepRows(c.Structure):
    _fields_ = (("size", c.c_size_t), ("count", c.c_int64), ("lengths", c.POINTER(c.c_int64)), ("keys", c.POINTER(c.c_int64)), ("block_tokens", c.c_int64), ("min_tokens", c.c_int64), ("groups", c.POINTER(c.c_int64)), ("group_count", c.c_int64), ("owners", c.POINTER(c.c_int64)),)
class StepOptions(c.Structure):
    _fields_ = (("size", c.c_size_t), ("ranks", c.c_int64), ("ranks_per_node", c.c_int64), ("pool_ranks", c.c_int64), ("max_tokens", c.c_int64), ("passes", c.c_int64), ("batch_size", c.c_int64), ("pair_cost", c.c_double),)
class StepPlace(c.Structure):
    _fields_ = (("pass", c.c_int64), ("rank", c.c_int64), ("call", c.c_int64), ("pool_tokens", c.c_int64),)
class StepInfo(c.Structure):
    _fields_ = (("passes", c.c_int64), ("pool_ranks", c.c_int64), ("unfit_groups", c.c_int64), ("unfit_tokens", c.c_int64), ("capacity", c.c_int64),)
class VarlenOptions(c.Structure):
    _fields_ = (("size", c.c_size_t), ("call_bytes", c.c_int64), ("kernel_query_bytes", c.c_int64), ("kernel_key_bytes", c.c_int64), ("scratch_bytes", c.c_int64), ("square_causal", c.c_int64), ("has_sinks", c.c_int64), ("has_dlse", c.c_int64),)
class VarlenCall(c.Structure):
    _fields_ = (("sequences", c.c_int32), ("first_start", c.c_int32), ("queries", c.c_int32), ("keys", c.c_int32), ("max_queries", c.c_int32), ("max_keys", c.c_int32), ("heads", c.c_int32), ("kv_heads", c.c_int32), ("left", c.c_int32), ("right", c.c_int32), ("q", Ref), ("k", Ref), ("v", Ref), ("o", Ref), ("lse", Ref), ("d_o", Ref), ("delta", Ref), ("dq", Ref), ("dk", Ref), ("dv", Ref),)
class RowOp(c.Structure):
    _fields_ = (("kind", c.c_int32), ("rows", c.c_int32), ("heads", c.c_int32), ("width", c.c_int32), ("first_part", c.c_int32), ("parts", c.c_int32), ("first_sink", c.c_int64), ("out", Ref * 2),)
class RowPart(c.Structure):
    _fields_ = (("row", c.c_int32), ("rows", c.c_int32), ("head", c.c_int32), ("heads", c.c_int32), ("in", Ref * 3),)
class VarlenProgram(c.Structure):
    _fields_ = (("instructions", c.POINTER(Instruction)), ("calls", c.POINTER(VarlenCall)), ("starts", c.POINTER(c.c_int32)), ("ops", c.POINTER(RowOp)), ("parts", c.POINTER(RowPart)), ("messages", c.POINTER(Message)), ("instruction_count", c.c_int64), ("call_count", c.c_int64), ("start_count", c.c_int64), ("op_count", c.c_int64), ("part_count", c.c_int64), ("message_count", c.c_int64), ("workspace_bytes", c.c_int64), ("staging_bytes", c.c_int64), ("scratch_bytes", c.c_int64), ("moved_bytes", c.c_int64), ("delta", Ref),)
class VarlenBuffer(c.Structure):
    _fields_ = (("data", c.c_void_p), ("token_stride", c.c_int64), ("head_stride", c.c_int64),)

#: The type of each function's result, and then those of its arguments.
FUNCTIONS: dict[str, list[Any]] = {
    "dcp_version": [c.c_char_p],
    "dcp_batch_create": [c.c_int, c.POINTER(c.c_void_p), c.POINTER(Error)],
    "dcp_batch_destroy": [None, c.c_void_p],
    "dcp_batch_add": [c.c_int, c.c_void_p, c.c_int64, c.c_char_p, c.POINTER(Error)],
    "dcp_batch_add_slices": [c.c_int, c.c_void_p, c.c_int64, c.POINTER(Slice), c.c_int64, c.POINTER(Error)],
    "dcp_batch_add_shared_question": [c.c_int, c.c_void_p, c.c_int64, c.POINTER(c.c_int64), c.c_int64, c.POINTER(Error)],
    "dcp_batch_add_blockwise": [c.c_int, c.c_void_p, c.POINTER(c.c_int64), c.c_int64, c.c_int64, c.c_int64, c.c_int64, c.POINTER(Error)],
    "dcp_batch_add_prefix_tree": [c.c_int, c.c_void_p, c.POINTER(c.c_int64), c.POINTER(c.c_int64), c.c_int64, c.POINTER(Error)],
    "dcp_batch_add_ranges": [c.c_int, c.c_void_p, c.c_int64, c.POINTER(c.c_int64), c.c_int64, c.POINTER(Error)],
    "dcp_batch_add_block_sparse": [c.c_int, c.c_void_p, c.c_int64, c.c_int64, c.POINTER(c.c_uint8), c.c_int, c.POINTER(Error)],
    "dcp_prefixes_create": [c.c_int, c.POINTER(c.c_int64), c.POINTER(c.c_int64), c.c_int64, c.c_int64, c.POINTER(c.c_void_p), c.POINTER(Error)],
    "dcp_prefixes_destroy": [None, c.c_void_p],
    "dcp_prefixes_segments": [c.POINTER(Segment), c.c_void_p, c.POINTER(c.c_int64)],
    "dcp_prefixes_indices": [c.POINTER(c.c_int64), c.c_void_p, c.POINTER(c.c_int64)],
    "dcp_batch_add_prefixes": [c.c_int, c.c_void_p, c.c_void_p, c.c_int64, c.c_int64, c.POINTER(Error)],
    "dcp_batch_sequences": [c.c_int64, c.c_void_p],
    "dcp_batch_tokens": [c.c_int64, c.c_void_p],
    "dcp_batch_pairs": [c.c_int64, c.c_void_p],
    "dcp_batch_length": [c.c_int64, c.c_void_p, c.c_int64],
    "dcp_batch_slices": [c.POINTER(Slice), c.c_void_p, c.c_int64, c.POINTER(c.c_int64)],
    "dcp_operator_init": [None, c.POINTER(Operator), c.c_size_t],
    "dcp_from_fp32": [None, c.c_int, c.c_void_p, c.c_void_p, c.c_int64],
    "dcp_to_fp32": [None, c.c_int, c.c_void_p, c.c_void_p, c.c_int64],
    "dcp_cluster_init": [None, c.POINTER(Cluster), c.c_size_t],
    "dcp_cluster_preset": [c.c_int, c.POINTER(Cluster), c.c_char_p, c.POINTER(Error)],
    "dcp_plan_options_init": [None, c.POINTER(PlanOptions), c.c_size_t],
    "dcp_strategy_name": [c.c_char_p, c.c_int32],
    "dcp_layout_create": [c.c_int, c.c_void_p, c.c_int32, c.POINTER(Span), c.c_int64, c.POINTER(c.c_void_p), c.POINTER(Error)],
    "dcp_layout_search": [c.c_int, c.POINTER(c.c_void_p), c.POINTER(c.c_double), c.c_int32, c.POINTER(Operator), c.POINTER(Cluster), c.POINTER(PlanOptions), c.POINTER(c.c_void_p), c.POINTER(Error)],
    "dcp_layout_destroy": [None, c.c_void_p],
    "dcp_layout_spans": [c.POINTER(Span), c.c_void_p, c.POINTER(c.c_int64)],
    "dcp_layout_tokens": [c.c_int64, c.c_void_p, c.c_int32],
    "dcp_plan_create": [c.c_int, c.c_void_p, c.POINTER(Operator), c.POINTER(Cluster), c.POINTER(PlanOptions), c.POINTER(c.c_void_p), c.POINTER(Error)],
    "dcp_plan_retain": [c.c_void_p, c.c_void_p],
    "dcp_plan_release": [None, c.c_void_p],
    "dcp_plan_estimate": [c.c_int, c.c_void_p, c.POINTER(Operator), c.POINTER(Cluster), c.POINTER(PlanOptions), c.POINTER(c.c_double), c.POINTER(Error)],
    "dcp_plan_describe": [None, c.c_void_p, c.POINTER(PlanInfo), c.c_size_t],
    "dcp_plan_batch": [c.c_void_p, c.c_void_p],
    "dcp_plan_operator": [c.POINTER(Operator), c.c_void_p],
    "dcp_plan_layout": [c.c_void_p, c.c_void_p],
    "dcp_plan_nodes": [c.POINTER(c.c_int32), c.c_void_p],
    "dcp_plan_workspace_bytes": [c.c_int64, c.c_void_p, c.c_int32],
    "dcp_plan_placement": [c.POINTER(PlacedTile), c.c_void_p, c.POINTER(c.c_int64)],
    "dcp_plan_verify": [c.c_int, c.c_void_p, c.POINTER(Error)],
    "dcp_plan_saved_bytes": [c.c_int64, c.c_void_p],
    "dcp_plan_save": [c.c_int, c.c_void_p, c.c_void_p, c.c_int64, c.POINTER(Error)],
    "dcp_plan_load": [c.c_int, c.c_void_p, c.c_int64, c.POINTER(c.c_int64), c.POINTER(c.c_void_p), c.POINTER(Error)],
    "dcp_plan_lower": [c.c_int, c.c_void_p, c.c_int32, c.POINTER(Error)],
    "dcp_plan_program": [c.POINTER(Program), c.c_void_p, c.c_int32, c.c_int],
    "dcp_backend_cpu_create": [c.c_int, c.c_int32, c.c_char_p, c.POINTER(c.c_void_p), c.POINTER(Error)],
    "dcp_cpu_isa_name": [c.c_char_p, c.c_int32],
    "dcp_cpu_measure_peak": [c.c_int, c.c_char_p, c.c_int, c.c_double, c.POINTER(c.c_double), c.POINTER(Error)],
    "dcp_cuda_options_init": [None, c.POINTER(CudaOptions), c.c_size_t],
    "dcp_backend_cuda_create": [c.c_int, c.c_int32, c.POINTER(c.c_void_p), c.POINTER(Error)],
    "dcp_backend_cuda_create_with": [c.c_int, c.c_int32, c.POINTER(CudaOptions), c.POINTER(c.c_void_p), c.POINTER(Error)],
    "dcp_cuda_gpus": [c.c_int, c.POINTER(c.c_int32), c.POINTER(Error)],
    "dcp_backend_destroy": [None, c.POINTER(Backend)],
    "dcp_transport_threads_create": [c.c_int, c.c_int32, c.POINTER(c.c_void_p), c.POINTER(Error)],
    "dcp_transport_mpi_create": [c.c_int, c.c_void_p, c.c_double, c.POINTER(c.c_void_p), c.POINTER(Error)],
    "dcp_transport_nccl_create": [c.c_int, c.POINTER(Transport), c.c_int32, c.c_double, c.POINTER(c.c_void_p), c.POINTER(Error)],
    "dcp_transport_destroy": [None, c.POINTER(Transport)],
    "dcp_context_options_init": [None, c.POINTER(ContextOptions), c.c_size_t],
    "dcp_context_create": [c.c_int, c.c_void_p, c.POINTER(Backend), c.POINTER(Transport), c.POINTER(ContextOptions), c.POINTER(c.c_void_p), c.POINTER(Error)],
    "dcp_context_destroy": [None, c.c_void_p],
    "dcp_call_init": [None, c.POINTER(Call), c.c_size_t],
    "dcp_forward": [c.c_int, c.c_void_p, c.POINTER(Call), c.POINTER(Error)],
    "dcp_backward": [c.c_int, c.c_void_p, c.POINTER(Call), c.POINTER(Error)],
    "dcp_context_create_local": [c.c_int, c.c_void_p, c.c_int32, c.POINTER(Backend), c.POINTER(c.c_void_p), c.POINTER(Error)],
    "dcp_compute": [c.c_int, c.c_void_p, c.c_int, c.POINTER(Call), c.c_int64, c.c_int64, c.POINTER(Error)],
    "dcp_context_wait": [c.c_int, c.c_void_p, c.c_void_p, c.POINTER(Error)],
    "dcp_context_timeline": [c.POINTER(Interval), c.c_void_p, c.c_int, c.POINTER(c.c_int64)],
    "dcp_plan_timeline": [c.c_int, c.c_void_p, c.POINTER(Cluster), c.c_int, c.POINTER(Interval), c.POINTER(Error)],
    "dcp_gather_previous": [c.c_int, c.c_void_p, c.POINTER(Branch), c.c_int64, c.c_int64, c.POINTER(c.c_void_p), c.POINTER(Error)],
    "dcp_gather_next": [c.c_int, c.c_void_p, c.POINTER(Branch), c.c_int64, c.c_int64, c.POINTER(c.c_void_p), c.POINTER(Error)],
    "dcp_gather_move": [c.c_int, c.c_void_p, c.c_void_p, c.POINTER(c.c_void_p), c.POINTER(Error)],
    "dcp_gather_destroy": [None, c.c_void_p],
    "dcp_gather_rows": [c.c_int64, c.c_void_p, c.c_int32],
    "dcp_gather_copies": [c.POINTER(GatherCopy), c.c_void_p, c.POINTER(c.c_int64)],
    "dcp_gather_tokens": [c.POINTER(GatherCopy), c.c_void_p, c.POINTER(c.c_int64)],
    "dcp_gather_forward": [c.c_int, c.c_void_p, c.POINTER(Transport), c.c_int, c.c_int64, c.c_void_p, c.c_void_p, c.c_double, c.POINTER(Error)],
    "dcp_gather_backward": [c.c_int, c.c_void_p, c.POINTER(Transport), c.c_int, c.c_int64, c.c_void_p, c.c_void_p, c.c_double, c.POINTER(Error)],
    "dcp_block_keys": [c.c_int, c.POINTER(c.c_int64), c.POINTER(c.c_int64), c.c_int64, c.c_int64, c.POINTER(c.c_int64), c.POINTER(Error)],
    "dcp_step_rows_init": [None, c.POINTER(StepRows), c.c_size_t],
    "dcp_step_count": [c.c_int, c.POINTER(StepRows), c.POINTER(c.c_int64), c.POINTER(Error)],
    "dcp_step_options_init": [None, c.POINTER(StepOptions), c.c_size_t],
    "dcp_step_plan": [c.c_int, c.POINTER(StepRows), c.POINTER(StepOptions), c.POINTER(StepPlace), c.POINTER(StepInfo), c.POINTER(Error)],
    "dcp_batch_mask_kind": [c.c_int, c.c_void_p],
    "dcp_varlen_lower": [c.c_int, c.c_void_p, c.c_int32, c.c_int, c.POINTER(VarlenOptions), c.POINTER(c.c_void_p), c.POINTER(Error)],
    "dcp_varlen_destroy": [None, c.POINTER(VarlenProgram)],
    "dcp_varlen_run_rows": [None, c.POINTER(VarlenProgram), c.POINTER(VarlenBuffer), c.c_int32, c.c_int32],
}
