"""Picks the fastest back end that has the features needed and passes its check."""

import json
import logging
import os
import threading
import warnings
from collections.abc import Callable
from functools import cache

import torch
import torch.distributed as dist

from . import measure
from .base import Backend, Needs, on_new_thread
from .flash_attn import FlashAttention2, FlashAttention3, FlashAttention4
from .native import Native
from .pytorch import CuDNN, Flash
from .pytorch_cpu import OnCpu

#: For each type of device. Of two that are about as fast, the earlier one is taken.
BACKENDS: dict[str, list[Backend]] = {
    "cpu": [Native("native", fused=False), OnCpu()],
    "cuda": [
        *(FlashAttention4(), FlashAttention3(), CuDNN(), FlashAttention2(), Flash()),
        *(Native("native_fused", fused=True), Native("native", fused=False)),
    ],
}
NAMES = ("auto", *dict.fromkeys(each.name for kind in BACKENDS.values() for each in kind))
NATIVE = ("native", "native_fused")

# How much faster a later back end must be. Within that, noise would change the choice, and so the last bits of results.
_MARGINS = {"cpu": 1.15, "cuda": 1.05}
# FlashAttention-3's rate over these kernels' on an H100, for long causal sequences, by each project's own charts.
_GAINS = {"cudnn": 1.2, "flash_attn_2": 1.8, "torch": 1.8}

#: Names with their forward and backward TFLOP/s, fastest first.
Ranking = list[tuple[str, float, float]]
#: Is given a key and a way to make its value. It returns the value that the group's first rank to ask has made.
FirstValue = Callable[[str, Callable[[], str]], str]

_log = logging.getLogger("dcp_attn")
_advised = threading.Event()
_trying = threading.Lock()  # two measurements at once would spoil each other's times


def _renew_lock() -> None:
    global _trying
    _trying = threading.Lock()


os.register_at_fork(after_in_child=_renew_lock)


@cache
def _fault(backend: Backend, needs: Needs) -> str | None:
    try:
        with _trying:
            fault = on_new_thread(lambda: measure.check(backend, needs))
    except Exception as error:  # whatever another package's kernel raises
        fault = f"{type(error).__name__}: {error}"
    if fault:
        warnings.warn(f"DCP will not use the {backend.name} kernel, which failed its check: {fault}", stacklevel=1)
    return fault


def _refusal(backend: Backend, needs: Needs) -> str | None:
    if absent := backend.absent(needs):
        return absent
    if feature := backend.lacks(needs):
        return f"lacks {feature}"
    fault = _fault(backend, needs)
    return fault and f"failed its check ({fault})"


def _candidates(wanted: str, device: torch.device) -> list[Backend]:
    # PyTorch's copy of FlashAttention-2 has no soft cap, so the package stands in for it.
    names = NAMES if wanted == "auto" else ("torch", "flash_attn_2") if wanted == "torch" else (wanted,)
    found = [each for each in BACKENDS[device.type] if each.name in names]
    return found if wanted == "auto" else sorted(found, key=lambda each: each.name != wanted)


@cache
def _measure(wanted: str, needs: Needs) -> str:
    """The ranking on this rank, as JSON."""
    left: Ranking = []
    if needs.device.type == "cuda" and (needs.dtype == torch.float32 or torch.cuda._is_in_bad_fork()):
        return json.dumps(left)
    for backend in _candidates(wanted, needs.device)[: None if wanted == "auto" else 1]:
        # DCP's own have never run on a GPU, where an illegal access ends the process. So they are the last resort.
        if left and needs.device.type == "cuda" and backend.name in NATIVE:
            break
        if not _refusal(backend, needs):
            with _trying:
                left.append((backend.name, *on_new_thread(lambda: measure.tflops(backend, needs))))  # noqa: B023
    ranking = []
    while left:
        seconds = [2 / forward + 5 / backward for _, forward, backward in left]
        ranking.append(
            left.pop(next(i for i, x in enumerate(seconds) if x <= min(seconds) * _MARGINS[needs.device.type]))
        )
    return json.dumps(ranking)


def ranking(wanted: str, needs: Needs, first_value: FirstValue) -> Ranking:
    """The same on all ranks of the group that `first_value` belongs to. It is no collective call."""
    needs = needs._replace(softcap=False, dlse=False, deterministic=False)
    key = "/".join(map(str, ("kernels", wanted, needs.device.type, *needs[1:])))
    found = json.loads(first_value(key, lambda: _measure(wanted, needs)))
    return [(name, forward, backward) for name, forward, backward in found]


def rates(wanted: str, needs: Needs, first_value: FirstValue) -> tuple[float, float] | None:
    """The chosen kernel's TFLOP/s, for the cost model.

    None for DCP's own on CPUs. The model's round figures are theirs, and keep plans the same from run to run.
    """
    if needs.device.type == "cpu" and wanted == "native":
        return None
    ranked = ranking(wanted, needs, first_value)
    return ranked[0][1:] if ranked and (needs.device.type, ranked[0][0]) != ("cpu", "native") else None


@cache
def _choose(wanted: str, needs: Needs, ranked: tuple[tuple[str, float, float], ...]) -> Backend:
    if needs.device.type == "cuda" and needs.dtype == torch.float32:
        raise ValueError("on a GPU, DCP has no kernels for float32: plan with dtype=torch.bfloat16 or torch.float16")
    places, refusals = {name: place for place, (name, _, _) in enumerate(ranked)}, []
    for backend in sorted(_candidates(wanted, needs.device), key=lambda each: places.get(each.name, len(places))):
        if refusal := _refusal(backend, needs):
            refusals.append(f"{backend.name} {refusal}")
            continue
        rates = ", ".join(f"{name} {forward:.3g} / {backward:.3g}" for name, forward, backward in ranked)
        _log.info(
            "attention with %s masks, in %s on %s, runs on the %s kernel (TFLOP/s forward / backward: %s)",
            *(needs.mask, needs.dtype, needs.device, backend.name, rates or "not timed"),
        )
        if wanted == "auto":
            _advise(backend, needs)
        return backend
    reasons = "; ".join(refusals) or f"{wanted} is for GPUs"
    raise ValueError(f"no kernel can serve this attention with backend={wanted!r}: {reasons}")


def _advise(backend: Backend, needs: Needs) -> None:
    """Once in a job, if a faster kernel could serve these needs."""
    fastest = FlashAttention4()
    if _advised.is_set() or (dist.is_initialized() and dist.get_rank()) or needs.device.type != "cuda":
        return
    if fastest.absent(needs) == "is not installed" and not fastest.lacks(needs) and FlashAttention3().absent(needs):
        _advised.set()
        gain = f"about {_GAINS[backend.name]} times" if backend.name in _GAINS else "probably twice"
        warnings.warn(
            f"DCP runs attention on the {backend.name} kernel. By published rates for an H100, FlashAttention-3 or -4 "
            f'would be {gain} as fast on long sequences. To get one: pip install "dcp-attn[flash-attn-4]"',
            stacklevel=1,
        )


def choose(wanted: str, needs: Needs, first_value: FirstValue) -> Backend:
    """If the group's choice cannot serve on this rank, it takes the next: the messages are the same with any."""
    return _choose(wanted, needs, tuple(ranking(wanted, needs, first_value)) if wanted == "auto" else ())
