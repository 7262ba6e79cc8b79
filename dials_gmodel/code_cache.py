"""Where compiled code is kept: with the installation, for every user and every processor.

numba's own cache cannot be read from a folder that cannot be written, is tied to the exact
processor, and overlooks a change in a function that another file calls.
"""

from __future__ import annotations

import contextlib
import functools
import hashlib
import os
import platform
from collections.abc import Callable
from pathlib import Path
from typing import Any

PACKAGE = Path(__file__).resolve().parent
INSTALLED = PACKAGE / "__pycache__" / "compiled"
LAYERS = ("fit", "model", "modelling")  # a loop may call those of its own layer and the earlier
FAST, GENERIC = "x86-64-v3", "generic"
FAST_FEATURES = ("avx", "avx2", "bmi", "bmi2", "f16c", "fma", "lzcnt", "movbe")


def targets() -> list[str]:
    """Return the processors to compile for. The first is the one that this process uses."""
    from llvmlite import binding

    if (
        platform.machine().lower() in ("x86_64", "amd64")
        and os.environ.get("NUMBA_CPU_NAME") != GENERIC
    ):
        with contextlib.suppress(RuntimeError):
            if all(map(binding.get_host_cpu_features().get, FAST_FEATURES)):
                return [FAST, GENERIC]
    return [GENERIC]


@functools.cache
def folders() -> tuple[Path, Path]:
    """Return the installation's folder for this processor, and the user's."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    own = Path(os.environ.get("NUMBA_CACHE_DIR") or home, "dials_gmodel")
    target = targets()[0]
    return INSTALLED / target, own / hashlib.sha256(bytes(PACKAGE)).hexdigest()[:12] / target


@functools.cache
def _stamp(layer: str) -> bytes:
    below = LAYERS[: LAYERS.index(layer)] if layer in LAYERS else LAYERS
    digest = hashlib.sha256(_stamp(below[-1]) if below else (PACKAGE / "compiled.py").read_bytes())
    for path in sorted((PACKAGE / layer).rglob("*.py")):
        if b"@compiled" in (source := path.read_bytes()):
            digest.update(source)
    return digest.digest()


@functools.cache
def _cache_class(folder: Path) -> Any:
    from numba.core import caching

    class Locator(caching._CacheLocator):
        def __init__(self, function: Callable[..., Any], source: str):
            self.module, self._py_file = function.__module__, source

        @classmethod
        def from_function(cls, function: Callable[..., Any], source: str) -> Any:
            return cls(function, source)

        def get_cache_path(self) -> str:
            return str(folder)

        def get_source_stamp(self) -> bytes:
            return _stamp(self.module.split(".")[1])

        def get_disambiguator(self) -> str:
            return self.module.partition(".")[2]

    implementation = type(
        "Implementation", (caching.CompileResultCacheImpl,), {"_locator_classes": [Locator]}
    )
    return type("Cache", (caching.FunctionCache,), {"_impl_class": implementation})


def _load(cache: Any, signature: Any, context: Any) -> Any:
    """numba would first import its whole compiler, but compiled code needs only its run-time."""
    try:
        from numba.core.runtime import rtsys

        rtsys.initialize(context)
        return cache._load_overload(signature, context)
    except (ImportError, AttributeError):
        return cache.load_overload(signature, context)


class SharedCache:
    """Stands in for the cache of a numba function. It reads both `folders`, and writes to one."""

    def __init__(self, function: Callable[..., Any]):
        self.caches = [_cache_class(folder)(function) for folder in folders()]
        self.cache_path = self.caches[0].cache_path

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Return the compiled code, or None."""
        for cache in self.caches:
            with contextlib.suppress(Exception):  # a damaged file is compiled again
                if (found := _load(cache, signature, context)) is not None:
                    return found
        return None

    def save_overload(self, signature: Any, code: Any) -> None:
        """Keep compiled code in the first folder that will take it."""
        for cache in self.caches:
            with contextlib.suppress(Exception):
                cache.save_overload(signature, code)
                return

    def flush(self) -> None:
        """Do nothing: code that is out of date is known by its stamp."""
