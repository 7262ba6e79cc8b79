"""Background modelling for DIALS, for diffraction data with or without ice rings.

`tools/` holds what is offered beside the plugin, and `testing/` what only tests it. The plugin is
the rest, from `extensions/` down; docs/architecture.md has the map.

Every DIALS command imports this module, so it imports only what Python has loaded already.
"""

import sys
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from types import ModuleType
from typing import Any

__version__ = "0.4.1"


class _Module(ModuleType):
    """One of the package's modules, which still offers the names that earlier releases had."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        from dials_gmodel.released import retired_name

        return retired_name(self.__name__, name)


class _Loader(SourceFileLoader):
    def create_module(self, spec: ModuleSpec) -> ModuleType:
        return _Module(spec.name)

    def exec_module(self, module: ModuleType) -> None:
        super().exec_module(module)
        if module.__name__.split(".")[1] in ("fit", "model", "modelling"):
            from dials_gmodel.released import restore_members

            restore_members(module)


class _Finder:
    """Finds the package's modules, by their present paths or by those of earlier releases."""

    @staticmethod
    def find_spec(name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        if not name.startswith(f"{__name__}."):
            return None
        spec: Any = PathFinder.find_spec(name, path)
        if spec is None or spec.origin is None:
            from dials_gmodel.released import moved_module

            return moved_module(name)
        if spec.submodule_search_locations is None and isinstance(spec.loader, SourceFileLoader):
            spec.loader = _Loader(name, spec.origin)
        return spec


sys.meta_path.insert(0, _Finder)
