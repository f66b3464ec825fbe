"""The plug-in for Axolotl. List `dcp_attn.integrations.axolotl.DCPPlugin` under `plugins` in the config."""

from typing import Any

from axolotl.integrations.base import BasePlugin
from pydantic import BaseModel, PositiveInt

from .. import hf

_OTHER_SPLITS = ("context_parallel_size", "sequence_parallel_degree", "tensor_parallel_size", "expert_parallel_size")


class DCPArguments(BaseModel):
    """The keys that the plug-in adds to the config."""

    #: The most tokens that a rank computes in a pass.
    dcp_max_tokens: PositiveInt | None = None


class DCPPlugin(BasePlugin):  # type: ignore[misc]
    """Calls `dcp_attn.hf.parallelize` on Axolotl's trainer."""

    def get_input_args(self) -> str:
        return f"{__name__}.DCPArguments"

    def register(self, cfg: Any) -> None:
        for name in _OTHER_SPLITS:
            if int(cfg.get(name) or 1) > 1:
                raise ValueError(f"DCP cannot run with {name}: {cfg[name]}. Remove that line: DCP spreads long rows")

    def post_trainer_create(self, cfg: Any, trainer: Any) -> None:
        hf.parallelize(trainer, max_tokens=cfg.dcp_max_tokens)
