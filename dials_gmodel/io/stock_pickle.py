"""Stock DIALS' pickled StaticBackgroundModel. Reading one runs no code but DIALS' three classes."""

import pickle
import pickletools
from collections.abc import Sequence
from typing import Any, BinaryIO

import numpy as np
from dials.algorithms.background.gmodel import StaticBackgroundModel
from dials.array_family import flex
from dxtbx import flumpy

from dials_gmodel.arrays import FloatArray

MODEL_CLASS = ("dials_algorithms_background_gmodel_ext", "StaticBackgroundModel")
ALLOWED: dict[tuple[str, str], Any] = {  # an array is made empty, and filled from the file alone
    MODEL_CLASS: StaticBackgroundModel,
    ("scitbx_array_family_flex_ext", "double"): lambda: flex.double(),
    ("scitbx_array_family_flex_ext", "grid"): flex.grid,
}


class FormatError(Exception):
    """The bytes are not those of a model. The message completes "The file ..."."""


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        if (module, name) not in ALLOWED:
            raise FormatError(f"is not a background model: it holds {f'{module}.{name}'[:80]!r}")
        return ALLOWED[module, name]


def write_stock(stream: BinaryIO, images: Sequence[FloatArray]) -> None:
    """Write the pickle of a StaticBackgroundModel with one image for each panel."""
    model = StaticBackgroundModel()
    for image in images:
        model.add(flumpy.from_numpy(image.astype(float)))
    pickle.dump(model, stream, protocol=3)


def skip_stock(stream: BinaryIO) -> None:
    """Move to the end of the pickle, without building anything."""
    try:
        for _ in pickletools.genops(stream):
            pass
    except (ValueError, MemoryError, OverflowError):
        stream.seek(0)
        is_model = stream.read(1) == pickle.PROTO
        raise FormatError("is cut short" if is_model else "is not a background model") from None


def read_stock(stream: BinaryIO) -> list[FloatArray]:
    """Return the image of each panel."""
    try:
        model = _Unpickler(stream, encoding="bytes").load()
        images = [model.data(panel).as_numpy_array() for panel in range(len(model))]
        if min(min(rows, columns) for rows, columns in map(np.shape, images)) > 0:
            return images
    except FormatError:
        raise
    except Exception as error:  # a foreign file can fail in any way
        raise FormatError("is not a background model") from error
    raise FormatError("is not a background model")
