"""What the source of a loss shows that DCP does not recognise. It decides whether its micro-batches may be moved.

The code is followed into the methods and functions that it names. Whatever cannot be read counts against moving.
"""

import ast
import functools
import inspect
import re
import sys
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from torch.nn import Module

from .._patches.methods import KNOWN_PACKAGES, links, module_of

_MOST_FUNCTIONS = 100
_OF_RANKS = re.compile(r"all_(gather|reduce|to_all).*|broadcast|reduce_scatter.*|.*_rank|rank|.*process_(index|zero)")
_TALKING = ("torch.distributed", "accelerate", "deepspeed")
_HARMLESS = ("autocast", "backward", "device", "is_fsdp2", "num_processes", "unwrap_model")  # of an Accelerator
_CHANGING = re.compile(r"append|extend|insert|add|pop|update|setdefault|step|put|[a-z]\w*[a-z]_")


class Findings(NamedTuple):
    unknown: str | None = None  # the first function that is not one of the libraries' own
    needs_order: str | None = None  # why its micro-batches must keep their ranks and their order
    reads_gradients: bool = False


@functools.cache
def _tree(code: Any) -> ast.AST | None:
    try:
        text = inspect.getsource(code)
        return ast.parse(f"if 1:\n{text}" if text[0].isspace() else text)
    except (OSError, SyntaxError, TypeError):
        return None


def _chains(tree: ast.AST) -> Iterator[tuple[list[str], bool, bool]]:
    """Each longest name such as `self.a[0].b`; whether it is assigned to; and whether it is called."""
    inner = {id(node.value) for node in ast.walk(tree) if isinstance(node, ast.Attribute | ast.Subscript)}
    called = {id(node.func) for node in ast.walk(tree) if isinstance(node, ast.Call)}
    for last in ast.walk(tree):
        if isinstance(last, ast.Attribute | ast.Subscript | ast.Name) and id(last) not in inner:
            node: Any = last
            names: list[str] = []
            while isinstance(node, ast.Attribute | ast.Subscript):
                names, node = [node.attr, *names] if isinstance(node, ast.Attribute) else names, node.value
            is_stored = not isinstance(last, ast.Name) and not isinstance(last.ctx, ast.Load)
            yield [getattr(node, "id", ""), *names], is_stored, id(last) in called


def _definitions(owner: object, name: str) -> list[Any]:
    """The instance's, and those of all its classes, which `super()` may reach."""
    holders = [owner, *(owner if isinstance(owner, type) else type(owner)).__mro__]
    found = [getattr(each, "__dict__", {}).get(name) for each in holders]
    found += [owner._modules.get(name)] if isinstance(owner, Module) else []
    return [each.fget if isinstance(each, property) else each for each in found if each is not None]


class _Reader:
    def __init__(self, recognised: Sequence[str], skipped: Sequence[str]) -> None:
        self._recognised, self._skipped, self._seen = tuple(recognised), skipped, set[Any]()
        self.findings = Findings()

    def _note(self, function: Any, reason: str) -> None:
        reason = self.findings.needs_order or f"{function.__qualname__} {reason}"
        self.findings = self.findings._replace(needs_order=reason)

    def follow(self, owner: object, value: Any) -> None:
        """`value` is called, or is a function that may be."""
        if isinstance(value, Module | type):
            for each in (x for name in ("forward", "backward", "__init__") for x in _definitions(value, name)[:1]):
                self.follow(value, each) if each.__name__ != "__init__" or isinstance(value, type) else None
            return
        owner = getattr(value, "__self__", owner if inspect.isroutine(value) else value)
        for link in (each for each in links(value) if inspect.isfunction(each) and each.__code__ not in self._seen):
            self._seen.add(link.__code__)
            place = module_of(link)
            package = place.partition(".")[0]
            if place.startswith(self._recognised):
                self._follow_methods(owner, link)
            elif package not in KNOWN_PACKAGES | sys.stdlib_module_names | {"numpy"} or "trainer" in place:
                self.findings = self.findings._replace(unknown=self.findings.unknown or link.__qualname__)
                self._read(owner, link)

    def _follow_methods(self, owner: object, function: Any) -> None:
        """A library's own loss calls methods that a subclass may have replaced."""
        for names, _, is_called in _chains(_tree(function.__code__) or ast.Pass()):
            if is_called and len(names) == 2 and names[0] == "self" and names[1] not in self._skipped:
                for each in _definitions(owner, names[1]):
                    self.follow(owner, each) if not isinstance(each, Module) else None

    def _read(self, owner: object, function: Any) -> None:
        code, tree = function.__code__, _tree(function.__code__)
        if tree is None or len(self._seen) > _MOST_FUNCTIONS:
            self.findings = self.findings._replace(reads_gradients=True)
            return self._note(function, "cannot be read to its end")
        outer = function.__globals__ | dict(inspect.getclosurevars(function).nonlocals)
        outer = {name: x for name, x in outer.items() if name not in code.co_varnames}
        outer |= {"self": owner} if code.co_varnames[:1] == ("self",) and owner is not None else {}
        for node in ast.walk(tree):
            imported = [
                getattr(node, "module", None) or each.name
                for each in getattr(node, "names", ())
                if isinstance(each, ast.alias)
            ]
            if any(name.startswith(_TALKING) or name.partition(".")[0] not in KNOWN_PACKAGES for name in imported):
                self._note(function, f"imports {imported[0]}")
            elif isinstance(node, ast.Global | ast.Nonlocal):
                self._note(function, f"keeps a state in {node.names[0]}")
        for names, is_stored, is_called in _chains(tree):
            text, of_accelerator = (
                ".".join(names),
                names[names.index("accelerator") + 1 :] if "accelerator" in names else None,
            )
            if {"grad", "backward"} & set(names[1:]) and of_accelerator != ["backward"]:
                self.findings = self.findings._replace(reads_gradients=True)
                self._note(function, f"uses {text}")
            elif (of_accelerator is not None and next(iter(of_accelerator), "") not in _HARMLESS) or any(
                map(_OF_RANKS.fullmatch, names)
            ):
                self._note(function, f"uses {text}")
            elif names == ["next"] or (
                names[0] in outer and (is_stored or (is_called and self._changes(outer[names[0]], names)))
            ):
                self._note(function, f"keeps a state in {text}")
            elif names[0] in outer and of_accelerator is None:
                self._follow_chain(function, outer[names[0]], names, is_called)
        return None

    @staticmethod
    def _changes(root: object, names: list[str]) -> bool:
        return len(names) > 1 and not inspect.ismodule(root) and bool(_CHANGING.fullmatch(names[-1]))

    def _follow_chain(self, function: Any, value: Any, names: list[str], is_called: bool) -> None:
        owner, values = None, [value]
        for name in names[1:]:
            owner = values[0]
            if not (values := [] if name in self._skipped else _definitions(owner, name)):
                break
        for each in values:
            if str(getattr(each, "__name__" if inspect.ismodule(each) else "__module__", "")).startswith(_TALKING):
                self._note(function, f"uses {'.'.join(names)}")
            elif inspect.isroutine(each) or (is_called and callable(each)):
                self.follow(owner, each)
        if isinstance(owner, type):  # such as an autograd function, whose `apply` calls the rest
            self.follow(None, owner)


def read(methods: Sequence[tuple[object, str]], recognised: Sequence[str], skipped: Sequence[str] = ()) -> Findings:
    """Code in the `recognised` modules counts as known, and the methods in `skipped` are no part of the loss."""
    reader = _Reader(recognised, skipped)
    for owner, name in methods:
        for each in _definitions(owner, name):
            reader.follow(owner, each)
    return reader.findings
