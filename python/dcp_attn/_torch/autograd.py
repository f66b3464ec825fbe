"""What DCP asks of autograd beyond its public interface. Autograd numbers its nodes as it makes them."""

import contextlib
from collections.abc import Iterator
from typing import Any

import torch


def next_node_number() -> int:
    number: int = torch.autograd._get_sequence_nr()  # type: ignore[attr-defined]
    return number


def running_node_number() -> int | None:
    """None outside backward. A forward call from inside it is a recomputation for that node."""
    node: Any = None if torch.compiler.is_compiling() else torch._C._current_autograd_node()
    return None if node is None else int(node._sequence_nr())


@contextlib.contextmanager
def below_autograd() -> Iterator[None]:
    """Without autocast, and without the tracking of views, which is half of their cost."""
    with torch._C._DisableAutocast(), torch._C._AutoDispatchBelowADInplaceOrView():
        yield
