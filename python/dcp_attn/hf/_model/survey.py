"""What can be seen in a backbone without running it. It is made anew whenever modules, methods or hooks change."""

import re
import zlib
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn import Module

from .. import _families
from .._layers.hooks import foreign_hooks
from .._patches import deepspeed, fsdp, peft, transformers
from .._patches.methods import is_foreign, links

_RANDOM = re.compile(r".*(dropout|drop_prob|drop_path|jitter|noise).*")
_OF_ATTENTION = re.compile(r".*(attn|attention).*drop.*|dropout(_prob)?")


def modules_of(root: Module) -> list[Module]:
    """As `root.modules()`, in a fifth of the time."""
    found = [root]
    for module in found:
        found += [each for each in module._modules.values() if each is not None]
    return found


def signature_of(modules: list[Module]) -> list[Any]:
    return [(m, type(m).forward, vars(m).get("forward"), *m._forward_pre_hooks, *m._forward_hooks) for m in modules]


def _rates_of(module: Module) -> list[tuple[str, Module, str]]:
    """Its settings of dropout and noise: the name of each, and the module and attribute that hold its value."""
    own = [(name, module, name) for name, x in vars(module).items() if isinstance(x, float) and _RANDOM.fullmatch(name)]
    dropouts = torch.nn.modules.dropout._DropoutNd
    return own + [(name, each, "p") for name, each in module.named_children() if isinstance(each, dropouts)]


def _code_of(function: Any) -> tuple[str, ...]:
    codes = (getattr(link, "__code__", None) for link in links(function))
    return tuple(f"{code.co_filename}:{code.co_firstlineno}" for code in codes if code)


class Survey:
    def __init__(self, backbone: Module) -> None:
        self.modules = modules_of(backbone)
        self.signature = signature_of(self.modules)
        self.hooks, self.adapters = foreign_hooks(backbone), peft.layers_among(self.modules)
        self.configs = list({id(c): c for m in self.modules if hasattr(c := vars(m).get("config"), "to_dict")}.values())
        self.is_sharded = fsdp.is_sharded(self.modules) or deepspeed.is_sharded(backbone.parameters())
        self._rates = {module: rates for module in self.modules if (rates := _rates_of(module))}
        self.rotaries = list(filter(_families.is_rotary, self.modules))
        self._by_name = dict(backbone.named_modules())
        # A parametrization makes a weight, and sees no tokens.
        named = [(name, each) for name, each in self._by_name.items() if ".parametrizations." not in name]
        foreign = {name: each for name, each in named if is_foreign(each.forward)}
        #: What runs code that DCP does not know, if anything does.
        self.foreign = next((f"{name or 'its backbone'} ({type(m).__name__})" for name, m in foreign.items()), None)
        if transformers.has_foreign_attention(backbone.config):
            self.foreign = f"its attention {transformers.implementation_of(backbone.config)!r}"
        types = [(name, type(each).__qualname__) for name, each in named]
        #: Equal on ranks whose backbones are built alike.
        self.digest = zlib.crc32(repr(types).encode())
        code = [_code_of(each.forward) for each in foreign.values()]
        code += [(hook.name, *_code_of(hook.table[hook.key])) for hook in self.hooks]
        #: All that the probe's findings depend on.
        self.kind = self.digest, self.foreign, tuple(code)

    def weights(self) -> list[Tensor]:
        return [each for module in self.modules for each in module._parameters.values() if each is not None]

    def _active(self, module: Module) -> list[str]:
        rates = self._rates.get(module, ())
        return [name for name, holder, field in rates if holder.training and getattr(holder, field) > 0]

    def random_setting(self) -> str | None:
        """A dropout or a noise that is drawn in this call."""
        for module in self._rates:
            for name in self._active(module):
                return "lora_dropout" if isinstance(module, torch.nn.ModuleDict) else name
        return None

    def has_attention_dropout(self, attentions: Sequence[str]) -> bool:
        modules = (self._by_name[name] for name in attentions)
        return any(_OF_ATTENTION.fullmatch(name) for module in modules for name in self._active(module))
