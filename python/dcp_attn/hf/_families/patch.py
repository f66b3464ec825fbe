"""What a family puts in place of a module's forward."""

from collections.abc import Callable
from typing import Any, NamedTuple


class Patch(NamedTuple):
    #: forward(call, module, stock_forward, *args, **kwargs). It must be a module's own function, so that it pickles.
    forward: Callable[..., Any]
    #: Whether it exchanges tokens. Its first argument is then the hidden states, [1, this rank's tokens, width].
    mixes_tokens: bool = False
