"""How DIALS is altered: only where it is as expected, and with a warning where it is not."""

from __future__ import annotations

import functools
import importlib.abc
import importlib.util
import inspect
import sys
import types
from collections.abc import Callable
from typing import Any, NamedTuple

from dials_gmodel import __version__


def warn(consequence: str, error: Exception) -> None:
    """Say that a patch could not be made, and what follows from that."""
    # Not logged: DIALS builds its parameters before it opens its log.
    print(
        f"Warning: dials_gmodel {__version__} does not fit this version of DIALS ({error}), "
        f"so {consequence}. Upgrade or uninstall dials_gmodel.",
        file=sys.stderr,
    )


class Patch(NamedTuple):
    """A wrapper for one of DIALS' functions, and the first arguments that it counts on."""

    owner: Any
    name: str
    arguments: str
    wrap: Callable[[Callable[..., Any]], Callable[..., Any]]


def apply(*patches: Patch) -> None:
    """Make all of these patches. If any target is missing or has changed, raise and make none."""
    for owner, name, arguments, _ in patches:
        found = list(inspect.signature(getattr(owner, name)).parameters)
        if found[: len(arguments.split())] != arguments.split():
            raise TypeError(f"{owner.__name__}.{name} takes other arguments")
    for owner, name, _, wrap in patches:
        stock = getattr(owner, name)
        setattr(owner, name, functools.wraps(stock)(wrap(stock)))


class AfterImport(importlib.abc.MetaPathFinder):
    """Changes a module once DIALS has imported it, so that other commands need not."""

    def __init__(self, name: str, change: Callable[[types.ModuleType], None], consequence: str):
        self.name, self.change, self.consequence = name, change, consequence
        if name in sys.modules:
            self._apply(sys.modules[name])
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
                self._apply(module)

            spec.loader.exec_module = execute_and_apply
        return spec

    def _apply(self, module: types.ModuleType) -> None:
        try:
            self.change(module)
        except Exception as error:
            warn(self.consequence, error)
