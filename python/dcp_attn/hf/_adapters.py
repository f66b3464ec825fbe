"""PEFT's adapters. Most act on each token alone, and need nothing from DCP."""

import sys
from typing import Any

from torch.nn import Module


def refuse_the_unservable(model: Module) -> None:
    """The probe cannot see these: their texts have no invocation, and a new adapter adds nothing yet."""
    for name, config in getattr(model, "peft_config", {}).items():
        if getattr(config, "alora_invocation_tokens", None):
            raise ValueError(
                f"adapter {name!r} is an activated LoRA (aLoRA), which starts at a place in each row. DCP moves tokens "
                "out of their rows: use a plain LoRA"
            )


def active(backbone: Module) -> tuple[Any, ...]:
    """Which adapters act in this call. Tokens may only go to ranks on which the same ones do."""
    kind = getattr(sys.modules.get("peft.tuners.tuners_utils"), "BaseTunerLayer", None)
    layer: Any = kind and next((each for each in backbone.modules() if isinstance(each, kind)), None)
    if layer is None:
        return ()
    if any("adapter_names" in getattr(hook, "keywords", ()) for hook in layer._forward_pre_hooks.values()):
        raise ValueError("adapter_names chooses an adapter for each row, and DCP moves tokens out of their rows")
    return () if layer.disable_adapters else tuple(layer.active_adapters)
