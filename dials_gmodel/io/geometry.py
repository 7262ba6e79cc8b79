"""dxtbx detectors as plain arrays."""

import numpy as np
from dxtbx import flumpy
from dxtbx.model import Panel
from scitbx.array_family import flex

from dials_gmodel.arrays import FloatArray
from dials_gmodel.io.dials_types import Beam, Detector, DetectorPanel
from dials_gmodel.model.geometry import NODE_SPACING, Geometry, Shape, node_shape

# Fractions of a frame. If more pixels lie so low, they are its noise.
MOST_DEAD_FRACTION, MOST_FLICKERING_FRACTION = 2e-3, 2e-5


def panel_shapes(detector: Detector) -> tuple[Shape, ...]:
    """Return the rows and columns of each panel."""
    return tuple((panel.get_image_size()[1], panel.get_image_size()[0]) for panel in detector)


def counts_photons(panel: DetectorPanel) -> bool:
    """Tell whether DIALS passes on this panel's values unchanged."""
    return bool(panel.get_gain() == 1 and panel.get_pedestal() == 0)


def trusted_limits(panel: DetectorPanel) -> tuple[float, float]:
    """Return inclusive limits. Whether dxtbx's own are inclusive depends on its version."""
    low, high = panel.get_trusted_range()
    trial = Panel()
    trial.set_image_size((2, 1))
    trial.set_trusted_range((low, high))
    trusted = trial.get_trusted_range_mask(flex.double([[low, high]]))
    return (
        low if trusted[0] else float(np.nextafter(low, np.inf)),
        high if trusted[1] else float(np.nextafter(high, -np.inf)),
    )


def lets_marks_through(panel: DetectorPanel) -> bool:
    """Tell whether EIGER's -1 (bad) and -2 (overloaded) would pass as counts on this panel.

    dxtbx trusts every negative value of an NXmx file that states no lower limit, and -1 in
    one that gives that as its limit.
    """
    return bool(panel.get_type() == "SENSOR_PAD" and trusted_limits(panel)[0] <= -1)


def beam_frame(beam: Beam) -> FloatArray:
    """Return three unit vectors as rows: two across the beam, and one along it."""
    along = np.array(beam.get_unit_s0())
    first = np.eye(3)[int(abs(along[0]) > 0.9)]
    first -= along * (first @ along)
    first /= np.linalg.norm(first)
    return np.array([first, np.cross(along, first), along])


def directions(panel: DetectorPanel, x: FloatArray, y: FloatArray) -> FloatArray:
    """Return the unit vector from the sample to each position, with parallax corrected."""
    pixels = flex.vec2_double(*(flex.double(np.array(a, float).ravel()) for a in (x, y)))
    lab = flumpy.to_numpy(panel.get_lab_coord(panel.pixel_to_millimeter(pixels)))
    return np.asarray(lab / np.linalg.norm(lab, axis=1, keepdims=True)).reshape(*x.shape, 3)


def ring_geometry(detector: Detector, beam: Beam) -> Geometry:
    """Place the panels of a detector in the plane of the rings."""
    shapes = panel_shapes(detector)
    to_beam = beam_frame(beam).T
    nodes = []
    for panel, shape in zip(detector, shapes, strict=True):
        y, x = np.indices(node_shape(shape)) * NODE_SPACING + 0.5
        nodes.append(directions(panel, x, y) @ to_beam)
    return Geometry.from_directions(shapes, nodes, beam.get_wavelength())


def negatives_are_marks(values: FloatArray, later: FloatArray | None = None) -> bool:
    """Tell EIGER's marks from noise, given raw pixels and perhaps the same on another frame.

    A mark stays where it is, or lies in a gap or a bright spot. Noise is scattered among
    ordinary pixels, and is elsewhere on the next frame.
    """
    if values.min() < -2:
        return False
    low = np.flatnonzero(values[1:-1] < 0) + 1
    beside = np.array([values[low - 1], values[low + 1]])
    ordinary = 3 * np.quantile(values[:: values.size // 10_000 | 1], 0.9) + 10
    lone = low[((beside >= 0) & (beside < ordinary)).all(axis=0)]
    if later is None:
        return bool(lone.size <= MOST_DEAD_FRACTION * values.size)
    return bool(np.count_nonzero(later[lone] >= 0) <= MOST_FLICKERING_FRACTION * values.size + 5)


def lowest_count(panel: DetectorPanel) -> float:
    """Return a corrected value between those of a raw -1 and a raw 0."""
    return float((-0.5 - panel.get_pedestal()) / panel.get_gain())
