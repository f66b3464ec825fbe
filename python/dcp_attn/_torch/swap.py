"""Runs another library's code with some of the functions that it looks up by name replaced."""

import contextlib
import threading
from collections.abc import Callable, Iterator, Mapping
from typing import Any

_lock = threading.RLock()


@contextlib.contextmanager
def swapped(owner: object, replacements: Mapping[str, Callable[..., Any]]) -> Iterator[None]:
    """Within it, this thread's calls of those attributes go to the replacements, with the original function first."""
    thread, names = threading.get_ident(), vars(owner)

    def stand_in(original: Callable[..., Any], replacement: Callable[..., Any]) -> Callable[..., Any]:
        original = getattr(original, "_stands_in_for", original)  # an inner swap replaces an outer one

        def call(*arguments: Any, **keywords: Any) -> Any:
            if threading.get_ident() != thread:
                return original(*arguments, **keywords)
            return replacement(original, *arguments, **keywords)

        vars(call)["_stands_in_for"] = original
        return call

    with _lock:
        own = {name: names[name] for name in replacements if name in names}
        names.update({name: stand_in(getattr(owner, name), each) for name, each in replacements.items()})
        try:
            yield
        finally:
            for name in replacements.keys() - own.keys():
                del names[name]
            names.update(own)
