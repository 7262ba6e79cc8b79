"""Put off the large libraries that DIALS imports at once, but that modelling never calls."""

from __future__ import annotations

import importlib
import importlib.util
import sys
import types
from typing import Any

UNUSED = {"sklearn": ["sklearn.cluster"], "pandas": []}  # each with the parts that DIALS names


class _StandIn(types.ModuleType):
    """Imports the real library when anything is asked of it."""

    def __getattr__(self, name: str) -> Any:
        top = self.__name__.partition(".")[0]
        if name.startswith("__") and name not in ("__path__", "__version__", "__all__"):
            raise AttributeError(name)
        if isinstance(sys.modules.get(top), _StandIn):
            for module in (top, *UNUSED[top]):
                del sys.modules[module]
            for module in (top, *UNUSED[top]):
                importlib.import_module(module)
        return getattr(sys.modules[self.__name__], name)


def defer_unused_libraries() -> None:
    """Call this before DIALS is imported."""
    for top, parts in UNUSED.items():
        if top not in sys.modules and importlib.util.find_spec(top):
            sys.modules.update({name: _StandIn(name) for name in (top, *parts)})
