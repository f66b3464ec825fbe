"""Mixers as transformers 5.6 to 5.10 have them, which verl and LLaMA-Factory pin.

The gated delta-net keeps its kernels as attributes, and LFM2 calls a Conv1d. Both are split as in `recurrent.py`.
Mamba's scan is written into its forward, so that runs on whole documents. All mask padding only in a batch of several
rows, which a pass never is.
"""

import sys
from functools import partial
from typing import Any

from torch import Tensor
from torch.nn import Module, functional

from .._layers.running import Pass
from .._patches.methods import Function, replaced
from . import convolution, delta_net, whole_documents
from .patch import Patch


def _conv1d(x: Tensor, weight: Tensor, bias: Tensor | None, activation: str | None = None) -> Tensor:
    found = functional.conv1d(x, weight[:, None], bias, padding=weight.shape[1] - 1, groups=len(weight))
    return functional.silu(found[..., : x.shape[2]]) if activation else found[..., : x.shape[2]]


def _noting(sent: list[int], replacement: Function, *args: Any, **keywords: Any) -> Any:
    rest = {name: x for name, x in keywords.items() if name not in ("seq_idx", "cu_seqlens")}
    result, size = replacement(*args, **rest)
    sent.append(size)
    return result


def _delta_net(running: Pass, module: Any, stock: Function, *args: Any, **kwargs: Any) -> Any:
    sent: list[int] = []
    convolve = partial(_noting, sent, convolution.convolve, running.plan, module.causal_conv1d_fn or _conv1d)
    scan = partial(_noting, sent, delta_net.scan, running.plan, module.chunk_gated_delta_rule)
    with replaced(module, causal_conv1d_fn=lambda x, **more: convolve(x, **more), chunk_gated_delta_rule=scan):
        output = stock(*args, **kwargs)
    if len(sent) != 2:
        raise ValueError(f"{type(module).__name__} did not call its kernels, where DCP joins the ranks")
    running.note_mixer(module, sum(sent))
    return output


def _short_convolution(running: Pass, module: Any, _: Function, hidden: Tensor, **__: Any) -> Any:
    sent: list[int] = []
    convolve = partial(_noting, sent, convolution.convolve, running.plan, _conv1d)
    with replaced(module.conv, forward=lambda x: convolve(x, module.conv.weight[:, 0], module.conv.bias)):
        output = module.slow_forward(hidden)
    running.note_mixer(module, sum(sent))
    return output


def patch_for(module: Module) -> Patch | None:
    if not type(module).__module__.startswith("transformers."):
        return None
    if {"chunk_gated_delta_rule", "causal_conv1d_fn"} <= vars(module).keys():
        return Patch(_delta_net, mixes_tokens=True, takes_padding=False)
    if not hasattr(module, "cuda_kernels_forward"):
        return None
    if type(module).__name__.endswith("ShortConv"):
        return Patch(_short_convolution, mixes_tokens=True, takes_padding=False)
    has_kernels = vars(sys.modules[type(module).__module__]).get("is_fast_path_available")
    if type(module).__name__ in ("NemotronHMamba2Mixer", "Zamba2MambaMixer") and not has_kernels:
        # Their scan in plain PyTorch sums the chunks' decays over the wrong axis.
        raise ValueError(
            f"in this version of transformers, {type(module).__name__} lets a token read later ones unless it has its "
            "CUDA kernels. Install mamba-ssm and causal-conv1d, or a newer transformers"
        )
    return whole_documents.PATCH._replace(takes_padding=False)
