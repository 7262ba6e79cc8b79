"""Where compiled code is kept: with the installation, for every user and every processor.

numba's own cache cannot be read from a folder that cannot be written, is tied to the exact
processor, and overlooks a change in another file. This one spares a cluster node or a second
user two minutes of compiling. It is the only code that relies on numba's private parts, and if
those change, numba's own cache takes over. It changes none of numba's settings.
"""

import contextlib
import functools
import hashlib
import os
import platform
import re
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

PACKAGE = Path(__file__).resolve().parent
INSTALLED = PACKAGE / "__pycache__" / "compiled"
IMPORT = re.compile(rb"^from dials_gmodel([\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)
FAST, GENERIC = "x86-64-v3", "generic"
FAST_FEATURES = ("avx", "avx2", "bmi", "bmi2", "f16c", "fma", "lzcnt", "movbe")


def targets() -> list[str]:
    """Return the processors to compile for, whose code this one can run. The best comes first."""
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
def _source(module: Path) -> tuple[bytes, list[Path]]:
    """Return a digest of a file, and the package's files that it imports."""
    text = module.read_bytes()
    imported = []
    for home, names in IMPORT.findall(text):
        place = PACKAGE.joinpath(*home.decode().split("."))
        if place.is_dir():
            imported += [place / f"{name}.py" for name in re.findall(r"\w+", names.decode())]
        else:
            imported.append(place.with_suffix(".py"))
    return hashlib.sha256(text).digest(), [path for path in imported if path.is_file()]


@functools.cache
def _stamp(module: Path) -> bytes:
    """Return a digest of a file and of all that it imports, at any depth."""
    found = [module]
    for path in found:
        found += [other for other in dict.fromkeys(_source(path)[1]) if other not in found]
    return hashlib.sha256(b"".join(_source(path)[0] for path in found)).digest()


def _processor(codegen: Any) -> Any:
    """Name the processor that numba compiles for: a family, or else this very one."""
    _, name, features = codegen.magic_tuple()
    return name if name in (FAST, GENERIC) and not features else (name, features)


@contextlib.contextmanager
def _alone_in(folder: Path) -> Iterator[None]:
    """Lock a folder, where that can be done. Two writers could give two loops one file name."""
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(ImportError, OSError):
            import fcntl

            stack.callback(os.close, handle := os.open(folder, os.O_RDONLY))
            fcntl.flock(handle, fcntl.LOCK_EX)
        yield


class SharedCache:
    """Stands in for the cache of a numba function. It reads both `folders`, and writes to one."""

    def __init__(self, function: Callable[..., Any]):
        from numba.core.caching import IndexDataCacheFile
        from numba.core.compiler import CompileResult
        from numba.core.runtime import rtsys

        self._file = IndexDataCacheFile
        self._rebuild = CompileResult._rebuild
        self._run_time = rtsys
        self._module = PACKAGE.joinpath(*function.__module__.split(".")[1:]).with_suffix(".py")
        self._name = f"{function.__module__}.{function.__qualname__}.{sys.implementation.cache_tag}"
        self.cache_path = str(folders()[0])

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Return the compiled code, or None."""
        for folder in folders():
            with contextlib.suppress(Exception):  # a damaged file is compiled again
                index = self._file(str(folder), self._name, _stamp(self._module))
                for processor in (folder.name, _processor(context.codegen())):
                    if (code := index.load((signature, processor))) is not None:
                        self._run_time.initialize(context)  # not numba's whole compiler
                        return self._rebuild(context, *code)
        return None

    def save_overload(self, signature: Any, code: Any) -> None:
        """Keep compiled code in the first folder that will take it."""
        for folder in () if code.library.has_dynamic_globals else folders():
            with contextlib.suppress(Exception):
                folder.mkdir(parents=True, exist_ok=True)
                index = self._file(str(folder), self._name, _stamp(self._module))
                entry = (signature, _processor(code.codegen)), code._reduce()
                with _alone_in(folder):
                    try:
                        index.save(*entry)
                    except Exception:  # damaged, or an older release's, naming a class that is gone
                        index.flush()
                        index.save(*entry)
                return

    def flush(self) -> None:
        """Do nothing: code that is out of date is known by its stamp."""
