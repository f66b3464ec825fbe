"""Replacing a method of one object, and finding out whose code a method runs."""

import contextlib
import functools
import inspect
import sys
from collections.abc import Callable, Iterator
from typing import Any

Function = Callable[..., Any]

#: Libraries whose modules, hooks and wrappers DCP trusts, as far as the probe agrees. Any other code is foreign.
KNOWN_PACKAGES = frozenset(
    (
        *("contextlib", "functools", "torch", "transformers", "accelerate", "peft", "trl", "deepspeed", "dcp_attn"),
        *("apex", "fla", "flash_attn", "kernels", "liger_kernel", "transformer_engine"),
        *("awq", "bitsandbytes", "compressed_tensors", "gptqmodel", "hqq", "optimum", "torchao"),
    )
)
# Axolotl's fused LoRA kernels, and ms-swift's wrapper that moves a LoRA's input to its device.
_KNOWN_MODULES = ("axolotl.kernels.lora", "swift.tuners.peft")
_PICKLABLE = ("__module__", "__name__", "__qualname__", "__doc__")  # of a function; its annotations may not be


class Wrapper(functools.partial[Any]):
    """DCP's, in place of a method, which is its `__wrapped__`."""


def _of_class(owner: object, name: str, /, *args: Any, **kwargs: Any) -> Any:
    return getattr(type(owner), name)(owner, *args, **kwargs)


def wrap(owner: object, name: str, function: Function, *first: object, is_compiled: bool = False) -> None:
    """From now on, owner.name(...) is function(*first, stock, ...). That survives deepcopy and pickle.

    torch.compile takes each bound method for other code, and would compile every layer anew. `is_compiled` avoids one.
    """
    stock = getattr(owner, name)
    is_unbound = is_compiled and name not in vars(owner)
    wrapper = Wrapper(function, *first, functools.partial(_of_class, owner, name) if is_unbound else stock)
    for attribute in _PICKLABLE:
        setattr(wrapper, attribute, getattr(stock, attribute, None))
    vars(wrapper)["__wrapped__"] = stock
    setattr(owner, name, wrapper)


def unwrap(owner: object) -> None:
    """Undoes every `wrap`, but for those that other code has since wrapped."""
    for name in list(vars(owner)):
        while isinstance(wrapper := vars(owner).get(name), Wrapper):
            setattr(owner, name, stock := vars(wrapper)["__wrapped__"])
            if getattr(stock, "__func__", stock) is getattr(type(owner), name, None):
                delattr(owner, name)


@contextlib.contextmanager
def replaced(owner: object, **values: object) -> Iterator[None]:
    """A module's hooks still run round a replaced forward, so FSDP still gathers its weights."""
    own = {name: vars(owner)[name] for name in values if name in vars(owner)}
    vars(owner).update(values)
    try:
        yield
    finally:
        for name in values.keys() - own.keys():
            vars(owner).pop(name, None)
        vars(owner).update(own)


def closure_of(function: Any) -> dict[str, Any]:
    return dict(inspect.getclosurevars(function).nonlocals)


def links(function: Any) -> Iterator[Any]:
    """The functions that a call goes through, from the outside in, as far as they say so."""
    while function is not None:
        function = getattr(function, "__func__", function)
        if isinstance(function, Wrapper):
            yield function
        elif isinstance(function, functools.partial):
            yield from links(function.func)
        else:
            yield function if inspect.isroutine(function) else type(function).__call__
        # TRL's head claims to wrap the class's forward, and calls the one that it found.
        names = getattr(getattr(function, "__code__", None), "co_freevars", ())
        is_trl = "original_forward" in names and module_of(function).startswith("trl.")
        function = closure_of(function)["original_forward"] if is_trl else getattr(function, "__wrapped__", None)


def module_of(link: Any) -> str:
    """Where its code is. Its `__module__` may be that of what it wraps."""
    link = link.func if isinstance(link, Wrapper) else link
    return str(getattr(link, "__globals__", {}).get("__name__") or getattr(link, "__module__", None) or "torch")


def packages_of(function: Any) -> set[str]:
    return {module_of(link).partition(".")[0] for link in links(function)}


def is_foreign(function: Any) -> bool:
    places = map(module_of, links(function))
    return any(each.partition(".")[0] not in KNOWN_PACKAGES and each not in _KNOWN_MODULES for each in places)


def is_made_in(value: object, modules: tuple[str, ...]) -> bool:
    """Whether its class, or a base of that, is from a module whose name begins so."""
    return any(kind.__module__.startswith(modules) for kind in type(value).__mro__)


def has_version(package: str, *beginnings: str) -> bool:
    """False if it has not been imported."""
    return str(getattr(sys.modules.get(package), "__version__", "")).startswith(beginnings)
