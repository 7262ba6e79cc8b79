"""Take over the names `glm` and `gmodel` from DIALS' built-in extensions.

That happens whenever DIALS builds its parameters, so nothing heavy is imported. Integration is
patched only once one of the two is chosen.
"""

import functools
import importlib
import inspect
from collections.abc import Callable
from typing import Any

from dials.util import Sorry

from dials_gmodel.errors import InputError
from dials_gmodel.io.dials_types import Table
from dials_gmodel.log import logger
from dials_gmodel.plugin.extension import Extension
from dials_gmodel.plugin.integrator import NAMES, hook_integrator, hook_threaded
from dials_gmodel.plugin.patching import AfterImport, or_else, require
from dials_gmodel.plugin.ssx import SSX, hook_ssx
from dials_gmodel.requirements import numba_problem, require_numba

BUILT_INS = {
    "glm": ("dials.extensions.glm_background_ext", "GLMBackgroundExt"),
    "gmodel": ("dials.extensions.gmodel_background_ext", "GModelBackgroundExt"),
}


class _PrivatePhil:
    """Hides an extension's scope from DIALS' list, but not from the extension itself."""

    def __init__(self, phil: Callable[[], Any]):
        self.phil = phil

    def __get__(self, instance: Any, owner: type) -> Callable[[], Any]:
        return self.phil if instance is not None else lambda: None


def claim_name(ours: Any) -> Any:
    """Class decorator: take the name of a built-in, or else stand aside."""
    if not _rename_built_ins():
        ours.name = f"dials_gmodel_{ours.name}"
        ours.phil = _PrivatePhil(ours.phil)
    return ours


@functools.cache
def _rename_built_ins() -> bool:
    with or_else("its glm and gmodel are switched off"):
        from dials.extensions import Background

        stock = {n: getattr(importlib.import_module(m), c) for n, (m, c) in BUILT_INS.items()}
        scopes = {name: extension.phil for name, extension in stock.items()}
        require(Background, "extensions", "")
        inspect.signature(Background.load).bind("glm")
        for name, extension in stock.items():
            extension.name = f"stock_{name}"
            extension.phil = _PrivatePhil(scopes[name])  # they read our scopes, which are supersets
        Background.load = classmethod(_loader(Background.load))
        AfterImport(SSX, hook_ssx)
        return True
    return False


def _loader(stock_load: Callable[..., Any]) -> Callable[..., Any]:
    def load(cls: Any, name: str, *args: Any, **kwargs: Any) -> Any:
        """Find an extension by its class's name: the names of the entry points are doubled."""
        if str(name).removeprefix("stock_") not in NAMES:
            return stock_load(name, *args, **kwargs)
        if name == "glm" and not _can_compile():
            name = "stock_glm"
        hook_threaded()
        if name in NAMES:
            hook_integrator()
        named = (e for e in cls.extensions() if getattr(e, "name", None) == name)
        return next(named, None) or stock_load(name, *args, **kwargs)

    return load


@functools.cache
def _can_compile() -> bool:
    """xia2 always asks for glm, and must go on working."""
    if problem := numba_problem():
        logger.warning("Warning: DIALS' own glm is used, not that of dials_gmodel, as %s", problem)
    return not problem


class RefusalError(InputError, Sorry):
    """Bad input, in the one form that all of DIALS' programs print without a traceback."""


class BackgroundExtension(Extension):
    """What DIALS calls."""

    def compute_background(self, reflections: Table, image_volume: Any = None) -> Any:
        """Fill in the background of each shoebox, and return which fits succeeded."""
        try:
            if image_volume is not None:  # no DIALS command passes one
                raise InputError(f"For an image volume, use stock_{self.name}.")
            require_numba()
            from dials_gmodel.plugin.fitting import fit_backgrounds

            return fit_backgrounds(self, reflections)
        except InputError as error:
            raise RefusalError(*error.args) from None
