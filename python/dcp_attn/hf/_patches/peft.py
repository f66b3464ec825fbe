"""PEFT, known for 0.18 to 0.22. Nothing is patched: DCP finds out which methods a model has, and which adapters act.

A token may be computed on any rank and beside any others, so a method must act on each token alone. The probe cannot
see that while an adapter is zero. Prompt tuning and its kin act outside the layers, and so need no entry.
"""

import sys
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from torch import Tensor
from torch.nn import Module

from .methods import links, module_of

#: By their folders in peft.tuners. tests/python/hf/test_adapters.py tries each with weights that are not zero.
PER_TOKEN = frozenset(
    (
        *("adalora", "beft", "boft", "c3a", "delora", "fourierft", "gralora", "hira", "hra", "ia3", "ln_tuning"),
        *("loha", "lokr", "lora", "miss", "oft", "osf", "paca", "psoft", "randlora", "road", "shira", "tinylora"),
        *("trainable_tokens", "vblora", "vera", "waveft"),
    )
)
_HELPERS = ("_buffer_dict", "tuners_utils")
_NOT_PER_TOKEN = {
    "alora_invocation_tokens": "is an activated LoRA (aLoRA), which starts at a place in each row",
    "velora_config": "is a VeLoRA, whose gradient depends on the other tokens of the batch",
    "monteclora_config": "is a MonteCLoRA, which draws its weights anew on each rank",
}
_DRAWN_FOR_EACH_CALL = ("rank_dropout", "module_dropout", "boft_dropout")


def refuse_unknown_methods(model: Module) -> None:
    for module in model.modules():
        places = type(module).__module__, *map(module_of, links(vars(module).get("forward")))
        for method in (each.split(".")[2] for each in places if each.startswith("peft.tuners.")):
            if method not in PER_TOKEN and method not in _HELPERS:
                raise ValueError(
                    f"PEFT's method {method!r} ({type(module).__name__}) is not one that is known to act on each token "
                    "alone, and DCP moves tokens out of their rows. Use LoRA, or train without DCP"
                )
    for name, config in getattr(model, "peft_config", {}).items():
        reasons = _NOT_PER_TOKEN | {x: f"has {x}, which each rank would draw for itself" for x in _DRAWN_FOR_EACH_CALL}
        for reason in (reason for field, reason in reasons.items() if getattr(config, field, None)):
            raise ValueError(f"adapter {name!r} {reason}. DCP moves tokens out of their rows: use a plain LoRA")


def layers_among(modules: Iterable[Module]) -> list[Any]:
    kind = getattr(sys.modules.get("peft.tuners.tuners_utils"), "BaseTunerLayer", ())
    return [each for each in modules if isinstance(each, kind)]


def active(layers: Sequence[Any]) -> list[str]:
    """Which adapters act in this call, and how strongly. Tokens may only go to ranks on which that is the same."""
    if layers and any("adapter_names" in getattr(x, "keywords", ()) for x in layers[0]._forward_pre_hooks.values()):
        raise ValueError("adapter_names chooses an adapter for each row, and DCP moves tokens out of their rows")
    found = set()
    for layer in layers:
        scales = getattr(layer, "scaling", None)
        for name in () if layer.disable_adapters else layer.active_adapters:
            found.add((name, scales.get(name) if isinstance(scales, dict) else None, layer.merged))
    return sorted(f"{name}{f' x {scale}' if scale else ''}{', merged' * merged}" for name, scale, merged in found)


def idle_weights(layers: Sequence[Any]) -> Iterator[Tensor]:
    """Those of disabled adapters. They may differ, as they do until DDP has sent rank 0's to all."""
    for layer in (each for each in layers if each.disable_adapters):
        for name in layer.adapter_layer_names:
            holder = getattr(layer, name)
            yield from holder.parameters() if isinstance(holder, Module) else ()
