"""The entry point in `verl.plugins`. It does nothing unless the environment variable DCP_VERL is 1.

verl hides the errors of its plug-ins. So DCP is loaded with verl's engines, where an error stops the job.
"""

import functools
import os
from typing import Any

from . import after_import

_VARIABLE = "DCP_VERL"


def _replace_engines(engines: Any) -> None:
    try:
        from dcp_attn.integrations.verl import engine_for
    except Exception as error:
        raise RuntimeError(f"{_VARIABLE} is 1, but DCP's plug-in for verl cannot load: {error}") from error
    stock = engines.EngineRegistry.get_engine_cls
    engines.EngineRegistry.get_engine_cls = lambda *args, **kwargs: engine_for(stock(*args, **kwargs))


def _forward_to_workers(constants: Any) -> None:
    """The workers of a Ray cluster that is already running do not inherit the driver's environment."""
    stock = constants.get_ppo_ray_runtime_env

    @functools.wraps(stock)
    def get_ppo_ray_runtime_env(*args: Any, **kwargs: Any) -> Any:
        runtime_env = stock(*args, **kwargs)
        runtime_env["env_vars"][_VARIABLE] = "1"
        return runtime_env

    constants.get_ppo_ray_runtime_env = get_ppo_ray_runtime_env


if (_setting := os.environ.get(_VARIABLE) or "0") == "1":
    after_import("verl.workers.engine", _replace_engines)
    after_import("verl.trainer.constants_ppo", _forward_to_workers)
elif _setting != "0":
    raise SystemExit(f"{_VARIABLE} must be 0 or 1, not {_setting!r}")
