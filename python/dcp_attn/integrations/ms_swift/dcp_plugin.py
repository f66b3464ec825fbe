"""ms-swift runs this file by its path. It calls dcp_attn.hf.parallelize on each of ms-swift's trainers."""

import os
from typing import Any

from dcp_attn_hooks.trainers import before_first_use
from swift.trainers.mixin import SwiftMixin

import dcp_attn.hf


def _parallelize(trainer: Any) -> None:
    if (size := trainer.template.sequence_parallel_size) > 1:
        raise ValueError(f"DCP cannot run with --sequence_parallel_size {size}. Remove that: DCP spreads long rows")
    budget = os.environ.get("DCP_SWIFT_MAX_TOKENS")
    if budget and not budget.isdecimal():
        raise ValueError(f"DCP_SWIFT_MAX_TOKENS must be a number of tokens, not {budget!r}")
    dcp_attn.hf.parallelize(trainer, max_tokens=int(budget) if budget else None)


before_first_use(SwiftMixin, _parallelize)
