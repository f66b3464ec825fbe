"""Turns DCP on inside a program that does not import it.

This stands apart from dcp_attn and imports only Python's own library, so that it costs a process nothing, and so that
the program still imports PyTorch and transformers at a time of its own choosing.
"""

import importlib.util
import sys
from collections.abc import Callable
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

Hook = Callable[[ModuleType], None]


class _Finder:
    def __init__(self, name: str, hook: Hook) -> None:
        self.name, self.hook, self.is_searching = name, hook, False

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        if name != self.name or self.is_searching:
            return None
        self.is_searching = True
        try:
            spec = importlib.util.find_spec(name)
        finally:
            self.is_searching = False
        if spec is not None:
            loader: Any = spec.loader
            execute = loader.exec_module

            def exec_module(module: ModuleType) -> None:
                execute(module)
                self.hook(module)

            loader.exec_module = exec_module
        return spec


def after_import(name: str, hook: Hook) -> None:
    """Calls `hook` with a module, once that has been imported. Its errors are those of the import."""
    if name in sys.modules:
        hook(sys.modules[name])
    else:
        sys.meta_path.insert(0, _Finder(name, hook))
