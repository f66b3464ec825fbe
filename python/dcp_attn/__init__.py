"""Dynamic context parallelism for attention in PyTorch.

plan = dcp_attn.plan(lengths, heads=8, kv_heads=2, head_dim=128)
out = dcp_attn.attention(plan.dispatch(q), plan.dispatch(k), plan.dispatch(v), plan)
"""

from . import hf, layout, masks, megatron
from ._attention.operator import DCPAttn, DCPExecutor, attention
from ._attention.plan import Plan
from ._attention.planner import plan
from ._batch.shard import BatchPlan, shard_batch
from ._loader.loader import DCPDataloader
from ._native import DCPError, version

__version__ = version()
__all__ = [
    "BatchPlan",
    "DCPAttn",
    "DCPDataloader",
    "DCPError",
    "DCPExecutor",
    "Plan",
    "attention",
    "hf",
    "layout",
    "masks",
    "megatron",
    "plan",
    "shard_batch",
]
