"""The beamline of a simulated sweep: its dxtbx models, and the image files that it writes."""

import datetime
from pathlib import Path
from typing import Any

import numpy as np
from cctbx import sgtbx, uctbx
from cctbx.eltbx import attenuation_coefficient
from dxtbx import ext, flumpy
from dxtbx.model import (
    BeamFactory,
    Crystal,
    DetectorFactory,
    Experiment,
    GoniometerFactory,
    ParallaxCorrectedPxMmStrategy,
    ScanFactory,
)
from scipy.spatial.transform import Rotation

from dials_gmodel.arrays import BoolArray, IntArray
from dials_gmodel.simulate.recipe import PILATUS, Recipe

PIXEL_MM = 0.172
MODULE, MODULE_PITCH = (487, 195), (494, 212)
LARGEST_COUNT = 1_000_000
BINARY_START, BINARY_END = b"\x0c\x1a\x04\xd5", b"\r\n--CIF-BINARY-FORMAT-SECTION----\r\n;\r\n"


def on_modules(recipe: Recipe) -> BoolArray:
    """Return which pixels exist, rather than lie in a gap."""
    x, y = (
        np.arange(n) % MODULE_PITCH[i] < MODULE[i] for i, n in enumerate(PILATUS[recipe.detector])
    )
    return np.outer(y, x)


def _beam_pixels(recipe: Recipe) -> list[float]:
    return np.round(np.multiply(recipe.beam_centre, PILATUS[recipe.detector]), 2).tolist()


def true_experiments(recipe: Recipe) -> list[Any]:
    """Return one experiment for each lattice, without images."""
    mu = attenuation_coefficient.get_table("Si").mu_at_angstrom(recipe.wavelength) / 10
    centre_mm = [PIXEL_MM * pixels for pixels in _beam_pixels(recipe)]
    detector = DetectorFactory.simple(
        "PAD", recipe.distance_mm, centre_mm, "+x", "-y", (PIXEL_MM, PIXEL_MM),
        PILATUS[recipe.detector], (-0.5, LARGEST_COUNT), [],
        ParallaxCorrectedPxMmStrategy(mu, recipe.sensor_mm),
    )  # fmt: skip
    detector[0].set_mu(mu)
    detector[0].set_thickness(recipe.sensor_mm)
    if recipe.tilt_deg:
        detector.rotate_around_origin((1, 0, 0), recipe.tilt_deg)
    images = (recipe.first_image, recipe.first_image + recipe.frames - 1)
    epochs = {number: float(number) for number in range(images[0], images[1] + 1)}
    models = {
        "beam": BeamFactory.simple(recipe.wavelength),
        "detector": detector,
        "goniometer": GoniometerFactory.single_axis(),
        "scan": ScanFactory.make_scan(images, 1.0, (0, recipe.step_deg), epochs),
    }
    axes = np.reshape(uctbx.unit_cell(recipe.cell).orthogonalization_matrix(), (3, 3)).T
    group = sgtbx.space_group_info(recipe.space_group).group()
    turns = np.random.default_rng([recipe.seed, 1]).normal(size=(recipe.lattices, 4))
    return [
        Experiment(crystal=Crystal(*Rotation.from_quat(q).apply(axes).tolist(), group), **models)
        for q in turns
    ]


def write_cbf(path: Path, recipe: Recipe, frame: int, counts: IntArray) -> None:
    """Write one frame as a PILATUS miniCBF file."""
    packed = ext.compress(flumpy.from_numpy(np.ascontiguousarray(counts, np.int32)))
    time = datetime.datetime(2020, 1, 1) + datetime.timedelta(days=recipe.seed, seconds=frame)
    beam_x, beam_y = _beam_pixels(recipe)
    header = f"""###CBF: VERSION 1.5, simulated by dials_gmodel

data_simulated

_array_data.header_convention "PILATUS_1.2"
_array_data.header_contents
;
# Detector: PILATUS {recipe.detector}, S/N simulated
# {time.isoformat()}.000
# Pixel_size 172e-6 m x 172e-6 m
# Silicon sensor, thickness {recipe.sensor_mm / 1000:.6f} m
# Exposure_time 1.0 s
# Exposure_period 1.0 s
# Count_cutoff {LARGEST_COUNT} counts
# Wavelength {recipe.wavelength} A
# Detector_distance {recipe.distance_mm / 1000} m
# Beam_xy ({beam_x}, {beam_y}) pixels
# Start_angle {frame * recipe.step_deg:.4f} deg.
# Angle_increment {recipe.step_deg:.4f} deg.
;

_array_data.data
;
--CIF-BINARY-FORMAT-SECTION--
Content-Type: application/octet-stream;
     conversions="x-CBF_BYTE_OFFSET"
Content-Transfer-Encoding: BINARY
X-Binary-Size: {len(packed)}
X-Binary-ID: 1
X-Binary-Element-Type: "signed 32-bit integer"
X-Binary-Element-Byte-Order: LITTLE_ENDIAN
X-Binary-Number-of-Elements: {counts.size}
X-Binary-Size-Fastest-Dimension: {counts.shape[1]}
X-Binary-Size-Second-Dimension: {counts.shape[0]}
X-Binary-Size-Padding: 0

"""
    path.write_bytes(header.replace("\n", "\r\n").encode() + BINARY_START + packed + BINARY_END)
