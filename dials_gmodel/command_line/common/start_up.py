"""Shorten the start and the end of dials.model_background and dials.ice_report.

That saves a fifth of the time of a PILATUS 6M sweep. Only their installed scripts use it.
"""

from __future__ import annotations

import contextlib
import gc
import importlib
import importlib.util
import sys
import types
from collections.abc import Iterator
from typing import Any

# Large libraries that DIALS imports at once, with the parts that it names. Neither calls any.
UNUSED: dict[str, list[str]] = {"sklearn": ["sklearn.cluster"], "pandas": []}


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


@contextlib.contextmanager
def quick_imports() -> Iterator[None]:
    """Put this around the first import of DIALS.

    What is imported lives to the end, so the garbage collector need never search it.
    """
    for top, parts in UNUSED.items():
        if top not in sys.modules and importlib.util.find_spec(top):
            sys.modules.update({name: _StandIn(name) for name in (top, *parts)})
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
