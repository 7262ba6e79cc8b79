"""The parameters of both extensions, and their checks."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator
from typing import Any, Protocol

from dials.util import Sorry

from dials_gmodel.runtime.dials_types import Experiments, Params
from dials_gmodel.runtime.errors import InputError


class Extension(Protocol):
    """What the work of gmodel reads from the object that DIALS constructs."""

    params: Params
    scope: Params  # `gmodel`, of those
    experiments: Experiments
    robust: bool | None  # which published fit, if any
    tuning_constant: float


def tuning_constant_of(scope: Params) -> float:
    """Return `gmodel.robust.tuning_constant`, whose default depends on the fit."""
    if isinstance(scope.robust.tuning_constant, (int, float)):
        return scope.robust.tuning_constant
    return 3.0 if scope.robust.algorithm is True else 1.345


def check_parameters(name: str, scope: Params, tuning_constant: float | None) -> None:
    """Raise InputError for values that phil lets through but no fit can use."""
    if tuning_constant is None or not 0 < tuning_constant < math.inf:
        raise InputError(f"{name}.robust.tuning_constant must be above 0, not {tuning_constant}.")
    if not isinstance(scope.min_pixels, int):
        raise InputError(f"{name}.min_pixels must be a whole number, not {scope.min_pixels}.")


def refuse_image_volume(name: str, image_volume: Any) -> None:
    """No DIALS command passes an image volume, and our fits need shoeboxes."""
    if image_volume is not None:
        raise InputError(f"{name} needs shoeboxes. For an image volume, use stock_{name}.")


class RefusalError(InputError, Sorry):
    """Bad input, in the one form that all of DIALS' programs print without a traceback."""


@contextlib.contextmanager
def without_traceback() -> Iterator[None]:
    """Raise each InputError as a `RefusalError`."""
    try:
        yield
    except InputError as error:
        raise RefusalError(*error.args) from None
