"""Write a simulated sweep as Dectris' filewriter does: a master, and linked files of images."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path

import h5py
import numpy as np

from dials_gmodel.arrays import IntArray
from dials_gmodel.simulate.instrument import PIXEL_MM
from dials_gmodel.simulate.sweep import Simulation
from validation.nxmx import SATURATION, nx_group

FILTERS = {"bslz4": (32008, (0, 2)), "lz4": (32004, (0,))}  # HDF5 needs plugins for these


def write_master(
    path: Path,
    simulation: Simulation,
    image_of: Callable[[int], IntArray],
    per_file: int,
    compression: str = "bslz4",
) -> None:
    """Write NAME_master.h5 and NAME_data_000001.h5 on. The images' type is that of `image_of`."""
    recipe, panel = simulation.recipe, simulation.experiments[0].detector[0]
    (rows, columns), kind = simulation.exists.shape, image_of(0).dtype
    x_px, y_px = panel.get_beam_centre_px((0, 0, -1))
    with h5py.File(path, "w") as file:
        entry = nx_group(file, "entry", "NXentry")
        links = nx_group(entry, "data", "NXdata")
        for number, first in enumerate(range(0, recipe.frames, per_file), 1):
            name = path.name.replace("master", f"data_{number:06d}")
            frames = range(first, min(first + per_file, recipe.frames))
            _write_data(path.with_name(name), frames, image_of, compression)
            links[f"data_{number:06d}"] = h5py.ExternalLink(name, "entry/data/data")
        instrument = nx_group(entry, "instrument", "NXinstrument")
        nx_group(instrument, "beam", "NXbeam", incident_wavelength=(recipe.wavelength, "angstrom"))
        detector = nx_group(
            instrument,
            "detector",
            "NXdetector",
            description="Dectris Eiger simulated",
            detector_number="E-00-0000",
            sensor_material="Si",
            sensor_thickness=(recipe.sensor_mm / 1000, "m"),
            x_pixel_size=(PIXEL_MM / 1000, "m"),
            y_pixel_size=(PIXEL_MM / 1000, "m"),
            beam_center_x=(x_px, "pixel"),
            beam_center_y=(y_px, "pixel"),
            detector_distance=(recipe.distance_mm / 1000, "m"),
            bit_depth_image=8 * kind.itemsize,
            bit_depth_readout=16,
            count_time=(1.0, "s"),
            frame_time=(1.0, "s"),
        )
        nx_group(
            detector,
            "detectorSpecific",
            "NXcollection",
            countrate_correction_count_cutoff=SATURATION,
            nimages=recipe.frames,
            ntrigger=1,
            x_pixels_in_detector=columns,
            y_pixels_in_detector=rows,
            pixel_mask=(~simulation.exists).astype(np.uint32),
        )
        geometry = nx_group(detector, "geometry", "NXgeometry")
        nx_group(geometry, "orientation", "NXorientation", value=[-1.0, 0, 0, 0, -1, 0])
        corner = np.array([-1, 1, 1]) * panel.get_origin() / 1000
        nx_group(geometry, "translation", "NXtranslation", distances=corner)
        sample = nx_group(entry, "sample", "NXsample")
        nx_group(
            sample,
            "goniometer",
            "NXtransformations",
            omega_range_average=(recipe.step_deg, "degree"),
        )


def _write_data(
    path: Path, frames: range, image_of: Callable[[int], IntArray], compression: str
) -> None:
    first, (number, options) = image_of(frames[0]), FILTERS[compression]
    with h5py.File(path, "w") as file:
        data = nx_group(nx_group(file, "entry", "NXentry"), "data", "NXdata").create_dataset(
            "data",
            (len(frames), *first.shape),
            first.dtype,
            chunks=(1, *first.shape),
            compression=number,
            compression_opts=options,
        )
        for k, frame in enumerate(frames):
            data[k] = image_of(frame)
