"""The model file: a stock pickle, then our own payload. docs/model-file.md has the format."""

import dataclasses
import json
import math
import os
import struct
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from dials_gmodel.arrays import FloatArray
from dials_gmodel.errors import InputError
from dials_gmodel.files import atomic_write
from dials_gmodel.fit.noise import Noise
from dials_gmodel.fit.prior import COMPONENTS
from dials_gmodel.io.stock_pickle import (
    MODEL_CLASS,
    FormatError,
    read_stock,
    skip_stock,
    write_stock,
)
from dials_gmodel.model.background import RadialHistory, Ring, SweepModel
from dials_gmodel.model.cells import Band, Cells
from dials_gmodel.model.geometry import Geometry, node_shape
from dials_gmodel.model.packing import pack, unpack
from dials_gmodel.model.variation import Variation
from dials_gmodel.parallel import each

FORMAT_VERSION, FULL_FORMAT = 3, 2  # format 3 changes only compact files
MAGIC = b"\ndials_gmodel\n"
PREAMBLE = struct.Struct("<IQQI")  # version, header bytes, array bytes, CRC-32 of both
LARGEST_FILE = 16 << 30
LARGEST_HEADER = 64 << 20
LARGEST_RADIUS_BINS = 1 << 22
LARGEST_FIELD = 6e4  # about the most that a float16 holds
WAY_OUT = "Run dials.model_background on these images, or leave gmodel.model unset."
DTYPES = {"diffuse": "<f4", "rings": "<f4", "nodes": "<f4", "levels": "<f4", "fields": "<f2"}
DTYPES["controls"] = "<f4"
PACKED = {"diffuse": "image", "rings": "image", "fields": "changes"}  # in a compact file


def save_models(path: str | Path, models: Sequence[SweepModel], compact: bool = False) -> None:
    """Write the models of one or more sweeps. Stock DIALS sees the average of the first.

    A `compact` file rounds the large arrays, and has no part that stock DIALS can read.
    """
    header = []
    arrays: list[FloatArray] = []
    for model in models:
        listed: list[list[Any]] = []
        named = dict(_arrays(model))
        packed = _packed(model, named) if compact else {}
        for name, array in named.items():
            listed.append([name, array.shape])
            if name in packed:
                data, scale = packed[name]
                listed[-1].append({"kind": PACKED[name], "scale": scale, "bytes": len(data)})
                arrays.append(np.frombuffer(data, np.uint8))
            else:
                arrays.append(np.ascontiguousarray(array, _dtype(name)).ravel())
        header.append(
            {
                "origin": model.origin,
                "panels": model.shapes,
                "rings": [dataclasses.asdict(ring) for ring in model.found_rings],
                "bands": model.variation.cells.bands if model.variation else [],
                "arrays": listed,
                "noise": model.noise and model.noise._asdict(),
                "check": model.check,
            }
        )
    text = json.dumps(header).encode()
    checksum = zlib.crc32(text)
    for array in arrays:
        checksum = zlib.crc32(array.data, checksum)
    size = sum(array.nbytes for array in arrays)
    if size + 6 * models[0].diffuse.size > LARGEST_FILE or len(text) > LARGEST_HEADER:
        raise InputError(
            f"Cannot write {path}: it would pass the limit of {LARGEST_FILE >> 30} GiB. "
            "Process fewer sweeps at a time."
        )
    with atomic_write(path) as stream:
        if not compact:
            write_stock(stream, models[0].average())
        version = FORMAT_VERSION if compact else FULL_FORMAT
        stream.write(MAGIC + PREAMBLE.pack(version, len(text), size, checksum) + text)
        for array in arrays:
            stream.write(array.data)


def _packed(model: SweepModel, arrays: dict[str, FloatArray]) -> dict[str, tuple[bytes, float]]:
    names = [name for name in PACKED if name in arrays]
    bright = np.quantile(model.both_parts()[:: model.diffuse.size // 100_000 | 1], 0.99)
    photons = float(bright) / (model.noise or Noise()).gain
    found = each(lambda name: pack(arrays[name], PACKED[name], photons), names)
    return dict(zip(names, found, strict=True))


def _dtype(name: str) -> np.dtype[Any]:
    return np.dtype(DTYPES.get(name, "<f8"))


def _arrays(model: SweepModel) -> Iterator[tuple[str, FloatArray]]:
    yield from [("diffuse", model.diffuse), ("prior", model.prior)]
    if (variation := model.variation) and model.rings is not None:
        geometry = variation.geometry
        yield from [("rings", model.rings), ("nodes", geometry.nodes), ("inv_d", geometry.inv_d)]
        yield from [("levels", variation.levels), ("knots", variation.knots)]
        yield "fields", np.clip(variation.fields, -LARGEST_FIELD, LARGEST_FIELD)
    if model.controls is not None:
        yield "controls", model.controls
    if history := model.history:
        yield from [("history_inv_d", history.inv_d), ("history_frames", history.frames)]
        yield "history_counts", history.counts


def is_model_file(path: str | Path) -> bool:
    """Tell whether a file begins like a model, sound or not."""
    with open(path, "rb") as stream:
        start = stream.read(128)
    return MODEL_CLASS[1].encode() in start or start.startswith(MAGIC)


def load_models(path: str | Path) -> list[SweepModel]:
    """Read a model file, ours or stock's. Raise InputError if it cannot be used."""
    try:
        if os.path.exists(path) and not os.path.isfile(path):
            raise FormatError("is not a file")
        with open(path, "rb") as stream:
            return _read(stream, os.fstat(stream.fileno()).st_size)
    except FileNotFoundError:
        problem = "does not exist"
    except OSError as error:
        problem = f"cannot be read: {error.strerror}"
    except FormatError as error:
        problem = str(error)
    raise InputError(f"The background model {path} {problem}.\n{WAY_OUT}")


def _read(stream: BinaryIO, size: int) -> list[SweepModel]:
    if size == 0:
        raise FormatError("is empty")
    if size > LARGEST_FILE:
        raise FormatError(f"is larger than the limit of {LARGEST_FILE >> 30} GiB")
    compact = MAGIC.startswith(stream.read(len(MAGIC)))
    stream.seek(0)
    if not compact:
        skip_stock(stream)
    start = stream.read(len(MAGIC) + PREAMBLE.size)
    if not start:
        stream.seek(0)
        panels = read_stock(stream)
        image = np.concatenate(panels, axis=None).astype(np.float32)
        image[~np.isfinite(image) | (image < 0)] = 0
        return [SweepModel(tuple((len(panel), panel.shape[1]) for panel in panels), image)]
    if not MAGIC.startswith(start[: len(MAGIC)]):
        raise FormatError("is damaged")
    if len(start) < len(MAGIC) + PREAMBLE.size:
        raise FormatError("is cut short")
    version, header_size, array_size, checksum = PREAMBLE.unpack(start[len(MAGIC) :])
    if version > FORMAT_VERSION:
        raise FormatError(
            f"has format {version}, newer than the format {FORMAT_VERSION} that this release "
            "reads. Upgrade dials_gmodel to use it"
        )
    if header_size > LARGEST_HEADER or array_size > LARGEST_FILE:
        raise FormatError(f"claims a size beyond the limit of {LARGEST_FILE >> 30} GiB")
    if header_size + array_size > size - stream.tell():
        raise FormatError("is cut short")
    text = stream.read(header_size)
    data = np.fromfile(stream, np.uint8, array_size)
    if zlib.crc32(data.data, zlib.crc32(text)) != checksum:
        raise FormatError("is damaged: its checksum is wrong")
    try:
        models = []
        for entry in json.loads(text):
            arrays = {}
            for name, shape, *packed in entry["arrays"]:
                count = math.prod(shape)
                end = packed[0]["bytes"] if packed else count * _dtype(name).itemsize
                if packed:
                    _require(4 * count <= LARGEST_FILE)
                    kind = packed[0]["kind"]
                    scale = packed[0]["scale"]
                    stored = unpack(data[:end], count, kind, scale, shape[0])
                else:
                    stored = data[:end].view(_dtype(name))
                stored = stored.reshape(shape)
                arrays[name] = np.require(stored, "f4" if name in DTYPES else "f8", ["C", "A", "W"])
                data = data[end:]
            models.append(_assemble(entry, arrays))
        _require(len(models) > 0)
    except (
        ValueError,
        TypeError,
        LookupError,
        AttributeError,
        OverflowError,
        RecursionError,
    ) as error:
        raise FormatError("is damaged: its contents do not agree") from error
    return models


def _require(condition: object) -> None:
    if not condition:
        raise ValueError


def _assemble(entry: dict[str, Any], arrays: dict[str, FloatArray]) -> SweepModel:
    """Make a model, checking all that the compiled loops take on trust."""
    shapes = tuple((int(rows), int(columns)) for rows, columns in entry["panels"])
    _require(min(min(shape) for shape in shapes) > 0 and isinstance(entry["origin"], dict))
    _require(arrays["diffuse"].shape == (sum(map(math.prod, shapes)),))
    _require(arrays["prior"].shape == (2, COMPONENTS) and arrays["prior"].max(axis=1).min() > 0)
    _require(all(np.isfinite(a).all() for name, a in arrays.items() if name != "history_counts"))
    variation = history = None
    if entry["bands"]:
        cells = Cells(tuple(Band._make([*map(int, b[:4]), bool(b[4])]) for b in entry["bands"]))
        starts = [0] + [band.stop for band in cells.bands]
        for band, start in zip(cells.bands, starts, strict=False):
            _require(start == band.start < band.stop <= LARGEST_RADIUS_BINS)
            _require(band.rows > 0 and band.sectors > 0)
        knots = arrays["knots"]
        levels = arrays["levels"]
        nodes = arrays["nodes"]
        _require(arrays["rings"].shape == arrays["diffuse"].shape)
        _require(nodes.shape == (sum(math.prod(node_shape(shape)) for shape in shapes), 2))
        _require(np.abs(nodes).max() < LARGEST_RADIUS_BINS)
        _require(levels.shape[1:] == (2,) and knots.ndim == 1 and (np.diff(knots) > 0).all())
        _require(knots.size > 0 and arrays["fields"].shape == (knots.size, cells.count, 2))
        geometry = Geometry(shapes, nodes, arrays["inv_d"])
        variation = Variation(geometry, cells, levels, knots, arrays["fields"])
    if "history_counts" in arrays:
        history = RadialHistory(*(arrays[f"history_{n}"] for n in ("inv_d", "frames", "counts")))
        _require(history.counts.shape == (history.frames.size - 1, history.inv_d.size))
    found = tuple(Ring(**{k: float(v) for k, v in dict(ring).items()}) for ring in entry["rings"])
    rings = arrays["rings"] if variation else None
    noise = (
        Noise(**{k: float(v) for k, v in entry["noise"].items()}) if entry.get("noise") else None
    )
    _require(noise is None or (np.isfinite(noise).all() and noise.gain > 0))
    if (controls := arrays.get("controls")) is not None:
        panel, *_, xx, xy, yy = controls.T
        _require(controls.shape[1] == 8 and (np.abs(controls) < LARGEST_RADIUS_BINS).all())
        _require(((panel >= 0) & (panel < len(shapes)) & (xx > 0) & (xx * yy > xy**2)).all())
    _require(isinstance(entry.get("check"), (dict, type(None))))
    return SweepModel(
        shapes,
        arrays["diffuse"],
        rings,
        variation,
        arrays["prior"],
        found,
        history,
        entry["origin"],
        noise,
        controls,
        entry.get("check"),
    )
