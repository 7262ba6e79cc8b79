"""Write a simulated sweep as an EIGER would: NXmx HDF5."""

from __future__ import annotations

import itertools
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from dials_gmodel.arrays import BoolArray, IntArray
from dials_gmodel.simulate.instrument import PIXEL_MM
from dials_gmodel.simulate.sweep import Simulation

BAD, OVERLOADED, SATURATION = 65535, 65534, 60000


def nx_group(parent: h5py.Group, name: str, nx_class: str, **fields: Any) -> h5py.Group:
    group = parent.create_group(name)
    group.attrs["NX_class"] = np.bytes_(nx_class)
    for key, value in fields.items():
        _field(group, key, *(value if isinstance(value, tuple) else (value,)))
    return group


def _field(
    group: h5py.Group, name: str, value: Any, units: str | None = None, **attributes: Any
) -> None:
    field = group.create_dataset(name, data=np.bytes_(value) if isinstance(value, str) else value)
    for key, attribute in (attributes | ({"units": units} if units else {})).items():
        field.attrs[key] = np.bytes_(attribute) if isinstance(attribute, str) else attribute


def _axis(group: h5py.Group, name: str, value: Any, vector: Any, depends_on: str = ".") -> None:
    kind, units = ("rotation", "deg") if name == "omega" else ("translation", "mm")
    extras = {"vector": np.array(vector, float), "offset": np.zeros(3), "depends_on": depends_on}
    _field(group, name, value, units, transformation_type=kind, **extras)


def _module(detector: h5py.Group, name: str, panel: Any, top: int, size: list[int]) -> None:
    module = nx_group(detector, name, "NXdetector_module", data_origin=[top, 0], data_size=size)
    to_nexus = np.array([-1, 1, -1])
    origin = to_nexus * (panel.get_origin() + top * PIXEL_MM * np.array(panel.get_slow_axis()))
    distance = np.linalg.norm(origin)
    _axis(module, "module_offset", distance, origin / distance)
    for way, axis in (("fast", panel.get_fast_axis()), ("slow", panel.get_slow_axis())):
        offset = f"{module.name}/module_offset"
        _axis(module, f"{way}_pixel_direction", PIXEL_MM, to_nexus * axis, offset)


def write_nxmx(
    path: Path,
    simulation: Simulation,
    images: IntArray | None,
    pixel_mask: BoolArray,
    kind: Any = np.uint16,
    data_file: str | None = None,
    panels: int = 1,
) -> None:
    """Write the master file, and the images in it or in `data_file`, unless they are None.

    The rows of the detector are shared among so many `panels`.
    """
    recipe, panel = simulation.recipe, simulation.experiments[0].detector[0]
    with h5py.File(path, "w") as file:
        entry = nx_group(
            file, "entry", "NXentry", definition="NXmx", start_time="2020-01-01T00:00:00Z"
        )
        data = nx_group(entry, "data", "NXdata")
        if data_file:
            data["data"] = h5py.ExternalLink(data_file, "data")
        if images is not None and data_file:
            with h5py.File(path.with_name(data_file), "w") as frames:
                frames["data"] = images.astype(kind)
        elif images is not None:
            data["data"] = images.astype(kind)
        data.attrs["signal"] = np.bytes_("data")
        nx_group(entry, "source", "NXsource")
        instrument = nx_group(entry, "instrument", "NXinstrument")
        _field(instrument, "name", "simulated", short_name="SIM")
        beam = nx_group(
            instrument, "beam", "NXbeam", incident_wavelength=(recipe.wavelength, "angstrom")
        )
        detector = nx_group(
            instrument,
            "detector",
            "NXdetector",
            description="Eiger simulated",
            type="Pixel",
            depends_on=".",
            sensor_material="Silicon",
            sensor_thickness=(recipe.sensor_mm, "mm"),
            x_pixel_size=(PIXEL_MM, "mm"),
            y_pixel_size=(PIXEL_MM, "mm"),
            saturation_value=SATURATION,
            bit_depth_readout=8 * np.dtype(kind).itemsize,
            bit_depth_image=8 * np.dtype(kind).itemsize,
            count_time=(1.0, "s"),
            pixel_mask=pixel_mask.astype(np.uint32),
        )
        edges = np.linspace(0, len(pixel_mask), panels + 1).astype(int)
        for number, (top, bottom) in enumerate(itertools.pairwise(edges)):
            name = f"module{number:02d}" if panels > 1 else "module"
            _module(detector, name, panel, top, [bottom - top, pixel_mask.shape[1]])
        sample = nx_group(
            entry, "sample", "NXsample", depends_on="/entry/sample/transformations/omega"
        )
        _field(sample, "name", "simulated")
        sample["beam"] = beam
        angles = np.arange(recipe.frames) * recipe.step_deg
        _axis(
            nx_group(sample, "transformations", "NXtransformations"),
            "omega",
            angles,
            (-1, 0, 0),
        )
