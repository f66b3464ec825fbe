"""Calls dcp_attn.hf.parallelize on each Trainer that a program makes."""

import functools
import json
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from . import after_import

#: How `python -m dcp_attn.hf` reaches the processes that its program starts. It holds a JSON object.
LAUNCH_VARIABLE = "DCP_LAUNCH"
_ENTRIES = ("train", "evaluate", "predict")


def before_first_use(trainer_class: Any, prepare: Callable[[Any], None]) -> None:
    """A trainer is not whole until its subclass and its program are done with it, so `prepare` waits for its work."""
    stock_init = trainer_class.__init__

    def enter(trainer: Any, name: str, /, *args: Any, **kwargs: Any) -> Any:
        if vars(trainer).pop("_dcp_is_waiting", False):
            prepare(trainer)
            return getattr(trainer, name)(*args, **kwargs)
        return getattr(type(trainer), name)(trainer, *args, **kwargs)

    @functools.wraps(stock_init)
    def init(trainer: Any, /, *args: Any, **kwargs: Any) -> None:
        stock_init(trainer, *args, **kwargs)
        vars(trainer)["_dcp_is_waiting"] = True
        for name in _ENTRIES:
            setattr(trainer, name, functools.wraps(getattr(trainer, name))(functools.partial(enter, trainer, name)))

    trainer_class.__init__ = init


def _parallelize(trainer: Any) -> None:
    import dcp_attn.hf

    launch = json.loads(os.environ[LAUNCH_VARIABLE])
    Path(launch["used"]).touch()
    dcp_attn.hf.parallelize(trainer, max_tokens=launch["max_tokens"])


@functools.cache
def install() -> None:
    after_import("transformers.trainer", lambda module: before_first_use(module.Trainer, _parallelize))
