"""Mixers that are built from transformers' own convolution and scan functions.

Such a mixer's forward runs as it is, on this rank's tokens. Only those functions, of which each modeling file has its
own copy, are replaced by ones that reach the other ranks. They in turn call the originals, and so the model's kernels.
"""

import dis
import functools
import inspect
import sys
from types import CodeType
from typing import Any

from torch.nn import Conv1d, Linear, Module

from ..._torch.swap import swapped
from .._layers.running import Pass
from .._patches.methods import Function
from . import convolution, delta_net, mamba2
from .patch import Patch

# What a mixer calls, the function that this comes down to, and the replacement of that. A replacement takes the plan
# and the original first. It returns the original's result, and the bytes that it sends for each cut of a document.
_KERNELS: dict[str, tuple[str, Function]] = {
    "causal_conv1d_forward": ("causal_conv1d_fn", convolution.convolve),
    "causal_conv1d_fn": ("causal_conv1d_fn", convolution.convolve),
    "torch_chunk_gated_delta_rule": ("torch_chunk_gated_delta_rule", delta_net.scan),
    "chunk_kimi_delta_attention": ("chunk_kimi_delta_attention", delta_net.scan),
    "mamba2_scan_forward": ("mamba2_chunk_scan", mamba2.scan),
    "mamba2_chunk_scan": ("mamba2_chunk_scan", mamba2.scan),
}
_FUSED = "mamba2_split_conv1d_scan_combined"  # if it gives None, the mixer takes the steps one by one
_BOUNDARIES = ("seq_idx", "cu_seqlens")  # the plan has them


def names_in(module: Module) -> tuple[str, frozenset[str]]:
    """The Python module of its class's forward, and the names that this looks up."""
    forward = inspect.unwrap(type(module).forward)
    code: CodeType | None = getattr(forward, "__code__", None)
    return forward.__module__, frozenset(code.co_names if code else ())


def _forward(running: Pass, module: Module, stock: Function, *args: Any, **kwargs: Any) -> Any:
    source, names = names_in(module)
    kernels, called = dict(_KERNELS[name] for name in names & _KERNELS.keys()), dict[str, int]()

    def replaced(name: str, original: Any, *inputs: Any, **keywords: Any) -> Any:
        rest = {keyword: x for keyword, x in keywords.items() if keyword not in _BOUNDARIES}
        result, called[name] = kernels[name](running.plan, original, *inputs, **rest)
        return result

    replacements: dict[str, Function] = {name: functools.partial(replaced, name) for name in kernels}
    with swapped(sys.modules[source], replacements | ({_FUSED: lambda *_, **__: None} if _FUSED in names else {})):
        output = stock(*args, **kwargs)
    for name in kernels.keys() - called.keys():
        raise ValueError(
            f"{type(module).__name__} did not call {name}, where DCP joins the ranks: do not replace its forward"
        )
    running.note_mixer(module, sum(called.values()))
    return output


def _masks_padding(module: Module) -> bool:
    """It sets padding to zero before its projections. A convolution's bias undoes that, unless it does so again."""
    names = (each.argval for each in dis.get_instructions(inspect.unwrap(type(module).forward)))
    times = sum(name == "apply_mask_to_padding_states" for name in names)
    inner = [each for name, each in module.named_modules() if not name.startswith(("out_proj", "o_proj"))]
    biased = [each for each in inner if isinstance(each, Linear | Conv1d) and each.bias is not None]
    return times > bool(biased) and all(isinstance(each, Conv1d) for each in biased)


def patch_for(module: Module) -> Patch | None:
    is_known = names_in(module)[1] & _KERNELS.keys()
    return Patch(_forward, mixes_tokens=True, masks_padding=_masks_padding(module)) if is_known else None
