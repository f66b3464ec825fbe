"""The options of a plan: as the keywords that users give, and as one value that has been checked."""

import dataclasses
import difflib
import json
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, TypedDict

import torch
from torch.distributed import ProcessGroup

from .. import _native
from .._comm.group import TIMEOUT, Group
from .._kernels import choice

_LONGEST_TIMEOUT = 1e9

Profile = str | os.PathLike[str] | Mapping[str, Any]


class Keywords(TypedDict, total=False):
    heads: int
    kv_heads: int
    head_dim: int
    value_dim: int
    dtype: torch.dtype
    group: ProcessGroup | Group | None
    backend: str
    strategy: str
    effort: str
    profile: Profile | None
    token_imbalance: float
    token_multiple: int
    scratch_bytes: int
    cut_bytes: int
    token_flops: float
    max_tokens: int
    fp32_partials: bool
    timeout: float


@dataclasses.dataclass(frozen=True)
class Options:
    """`dcp_attn.plan` describes them. Where a model may have a say, None stands for an option that was not given."""

    heads: int | None = None
    kv_heads: int | None = None
    head_dim: int | None = None
    value_dim: int | None = None
    dtype: torch.dtype | None = None
    token_multiple: int | None = None
    cut_bytes: int | None = None
    token_flops: float | None = None
    max_tokens: int | None = None
    group: ProcessGroup | Group | None = None
    backend: str = "auto"
    strategy: str = "auto"
    effort: str = "default"
    profile: str | tuple[tuple[str, float], ...] | None = None  # a preset's name, or rates
    token_imbalance: float = 0.0
    scratch_bytes: int = 0
    fp32_partials: bool = False
    timeout: float = TIMEOUT

    @classmethod
    def of(cls, keywords: Mapping[str, Any]) -> "Options":
        """Checks what Python uses, and reads the profile. The library checks the rest against the batch."""
        for name in keywords.keys() - Keywords.__annotations__.keys():
            raise TypeError(_unknown("option", name, Keywords.__annotations__))
        given, profile = cls(**keywords), keywords.get("profile")
        for name, known in (("backend", choice.NAMES), ("effort", _native.EFFORTS)):
            if getattr(given, name) not in known:
                raise ValueError(_unknown(name, getattr(given, name), known))
        if given.dtype not in (None, *_native.DTYPES):
            raise ValueError(f"dtype must be torch.float32, torch.bfloat16 or torch.float16, not {given.dtype!r}")
        if not given.timeout > 0:
            raise ValueError(f"timeout ({given.timeout}) must be above 0")
        if profile is not None and not (isinstance(profile, str) and profile.isalnum() and not Path(profile).exists()):
            profile = tuple(read_profile(profile).items())
        return dataclasses.replace(given, profile=profile, timeout=min(given.timeout, _LONGEST_TIMEOUT))

    def with_defaults(self, defaults: Mapping[str, Any]) -> "Options":
        """For the options that were not given."""
        return dataclasses.replace(self, **{name: x for name, x in defaults.items() if getattr(self, name) is None})

    @property
    def shape(self) -> tuple[int, int, int, int, torch.dtype]:
        """Heads, KV heads, head_dim, value_dim and type, with the defaults filled in."""
        heads, dim = 8 if self.heads is None else self.heads, 128 if self.head_dim is None else self.head_dim
        kv_heads = (1 if heads % 2 else 2) if self.kv_heads is None else self.kv_heads
        return heads, kv_heads, dim, self.value_dim or dim, self.dtype or torch.bfloat16

    def backend_for(self, group: Group) -> str:
        """On CPUs a bound on scratch goes to DCP's own kernels whole, where others would need half for staging."""
        return "native" if self.backend == "auto" and self.scratch_bytes and not group.has_cuda else self.backend


def _unknown(kind: str, name: object, known: Iterable[str]) -> str:
    names = list(known)
    near = difflib.get_close_matches(str(name), names, n=1)
    return f"unknown {kind} {name!r}; " + (f"did you mean {near[0]!r}?" if near else f"choose from {', '.join(names)}")


def read_profile(profile: Profile) -> dict[str, float]:
    given = profile if isinstance(profile, Mapping) else json.loads(Path(profile).read_bytes())
    if not isinstance(given, Mapping) or given.get("version", 1) != 1:
        raise ValueError("a profile must be a JSON object of version 1")
    rates = {key: value for key, value in given.items() if key not in ("version", "note")}
    for key, value in rates.items():
        if key not in _native.RATES.split():
            raise ValueError(_unknown("key of a profile", key, _native.RATES.split()))
        if isinstance(value, bool) or not isinstance(value, int | float):
            raise ValueError(f"{key} must be a number, not {value!r}")
    return rates
