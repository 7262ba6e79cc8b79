"""A sweep held in arrays. It is independent of the package's simulator, and free of DIALS."""

import numpy as np

from dials_gmodel.build.frames import Frame
from dials_gmodel.model.geometry import NODE_SPACING, Geometry, node_shape

SIDE, DISTANCE = 300, 260.0
ROW, COLUMN = np.indices((SIDE, SIDE)) + 0.5


def flat_geometry(centre=(150.0, 150.0), tilt=0.0):
    y, x = np.indices(node_shape((SIDE, SIDE))) * NODE_SPACING + 0.5
    y, x = y - centre[1], x - centre[0]
    rays = np.stack([x, y * np.cos(tilt), DISTANCE + y * np.sin(tilt)], axis=-1)
    rays /= np.linalg.norm(rays, axis=-1, keepdims=True)
    return Geometry.from_directions([(SIDE, SIDE)], [rays], 1.0)


def ring(radius, width=3.0, centre=(150.0, 150.0), oval=0.0):
    """Return a Lorentzian-squared ring of unit height, and the azimuth of each pixel."""
    z = (COLUMN - centre[0]) + 1j * (ROW - centre[1])
    offset = np.abs(z) - radius - oval * np.cos(2 * np.angle(z))
    return (1 + 0.414 * (2 * offset / width) ** 2) ** -2, np.angle(z)


class ArrayFrames:
    def __init__(self, images, included=None):
        self.images = np.asarray(images, np.int32)
        self.included = list(range(len(images))) if included is None else included

    def __len__(self):
        return len(self.images)

    def read(self, index):
        return Frame(self.images[index].ravel(), np.ones(SIDE * SIDE, np.uint8), lowest=0)
