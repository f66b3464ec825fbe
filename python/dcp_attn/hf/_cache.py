"""A shared call makes no cache. If it returned None in its place, a decoding loop would go on without its context."""

import dataclasses
from typing import Any

from .._torch.compiler import eager
from ._state import Arguments

_NAMES = ("cache", "past_key_values", "cache_params", "state")
_ADVICE = "a call that the ranks share makes no cache. To get one, pass use_cache=True under torch.no_grad()"


class NoCache:
    def __getattr__(self, name: str) -> Any:
        raise AttributeError(_ADVICE)


def is_given(arguments: Arguments) -> bool:
    caches = [arguments[name] for name in _NAMES if arguments.get(name) is not None]
    if any(isinstance(each, NoCache) for each in caches):
        raise ValueError(_ADVICE)
    return bool(caches)


@eager
def with_no_cache(config: Any, use_cache: bool | None, output: Any) -> Any:
    """Where the stock model would have put a cache."""
    is_wanted = getattr(config.get_text_config(), "use_cache", False) if use_cache is None else use_cache
    names = [field.name for field in dataclasses.fields(output) if field.name in _NAMES] if is_wanted else []
    return type(output)(**dict(output) | {names[0]: NoCache()}) if names else output
