"""How DIALS is altered: only where it is as expected, and with a warning where it is not."""

import contextlib
import functools
import importlib.abc
import importlib.util
import inspect
import sys
import types
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from dials_gmodel import __version__


@contextlib.contextmanager
def or_else(consequence: str) -> Iterator[None]:
    """If what is patched here is missing or has changed, warn of what follows from that."""
    try:
        yield
    except Exception as error:
        # Not logged: DIALS builds its parameters before it opens its log.
        print(
            f"Warning: dials_gmodel {__version__} does not fit this version of DIALS ({error}), "
            f"so {consequence}. Upgrade or uninstall dials_gmodel.",
            file=sys.stderr,
        )


def require(owner: Any, name: str, arguments: str) -> None:
    """Raise unless a function is there, and starts with these arguments."""
    found = list(inspect.signature(getattr(owner, name)).parameters)
    if found[: len(arguments.split())] != arguments.split():
        raise TypeError(f"{owner.__name__}.{name} takes other arguments")


@contextlib.contextmanager
def replaced(owner: Any, **values: Any) -> Iterator[None]:
    """Give attributes, which must exist, other values for a while."""
    with contextlib.ExitStack() as undo:
        for name, value in values.items():
            undo.callback(setattr, owner, name, getattr(owner, name))
            setattr(owner, name, value)
        yield


class Patch(NamedTuple):
    """A wrapper for one of DIALS' functions, and the first arguments that it counts on."""

    owner: Any
    name: str
    arguments: str
    wrap: Callable[[Callable[..., Any]], Callable[..., Any]]


def apply(*patches: Patch) -> None:
    """Make all of these patches. If any target is missing or has changed, raise and make none."""
    for owner, name, arguments, _ in patches:
        require(owner, name, arguments)
    for owner, name, _, wrap in patches:
        stock = getattr(owner, name)
        setattr(owner, name, functools.wraps(stock)(wrap(stock)))


class AfterImport(importlib.abc.MetaPathFinder):
    """Changes a module once DIALS has imported it, so that other commands need not."""

    def __init__(self, name: str, change: Callable[[types.ModuleType], None]):
        self.name = name
        self.change = change
        if name in sys.modules:
            change(sys.modules[name])
        else:
            sys.meta_path.insert(0, self)

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> Any:
        if name != self.name:
            return None
        sys.meta_path.remove(self)
        spec: Any = importlib.util.find_spec(name)
        if spec is not None:
            execute = spec.loader.exec_module

            def execute_and_apply(module: types.ModuleType) -> None:
                execute(module)
                self.change(module)

            spec.loader.exec_module = execute_and_apply
        return spec
