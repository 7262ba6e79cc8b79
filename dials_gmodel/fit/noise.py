"""One description of a detector, and how it is measured from background pixels."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dials_gmodel.arrays import FloatArray
from dials_gmodel.fit.huber import FULL_READ_NOISE

PATCH = (8, 16)  # pixels: small enough to be flat
PATCH_PIXELS = PATCH[0] * PATCH[1]
FEWEST_PATCHES = 8  # so that one spot cannot decide
MOST_LEVELS = 8  # groups of like brightness
# How far the second and third cumulants of a real photon counter stray from Poisson's.
TOLERANCE = np.array([0.08, 0.3])
RESPONSE_SPREAD = 0.015  # between the pixels of a real detector
LEAST_SHARED = 0.12  # correlation of neighbours: more than faint spots give
PLAINEST = 0.25  # of the patches, which show it
# The variance between a patch's blocks, over what its pixels give. A fraction of the patches is
# kept, within these limits.
FLATTEST, FLAT_RATIOS = 0.4, (1.15, 2.8)
LOWEST_SKEW = -0.8  # below which a patch holds a dead row
ON_THE_LATTICE = 0.98  # of the values
MOSTLY_BLANK = 0.7  # of patches: more than an unlit border
FINEST_STEP = 1e-6  # between values; a finer one is rounding, and as a gain it would overflow
SIMPLER_WINS_CHI2 = 12.0  # 3.5 sigmas, before the frames overrule the header


class Noise(NamedTuple):
    """A pixel reads offset + gain × photons + normal noise, after DIALS' own corrections."""

    offset: float = 0.0
    gain: float = 1.0
    read_noise: float = 0.0
    # The others hold for sums of many pixels. One alone varies less by this factor.
    sharing: float = 1.0

    @property
    def floor(self) -> float:
        """The mean at which the variance would vanish: variance = gain × (mean - floor)."""
        return self.offset - self.read_noise**2 / self.gain

    @property
    def lowest_photons(self) -> float:
        """The least that a live pixel can read, on the scale of `to_photons`."""
        read = self.read_noise / self.gain
        return min(read * (read - 5), 0.0) - 0.5

    def to_photons(self, values: FloatArray) -> FloatArray:
        """Convert to the scale on which the variance equals the mean."""
        if self == Noise():
            return values
        return np.asarray((values - np.float32(self.floor)) / np.float32(self.gain), np.float32)

    def from_photons(self, photons: FloatArray) -> FloatArray:
        """Undo `to_photons`."""
        if self == Noise():
            return photons
        return np.asarray(photons * np.float32(self.gain) + np.float32(self.floor), np.float32)

    def __str__(self) -> str:
        return f"offset {self.offset:.3g}, gain {self.gain:.3g}, read noise {self.read_noise:.3g}"


class _Cumulants(NamedTuple):
    """Of each group of patches: the mean, then the second and third cumulants as two rows."""

    mean: FloatArray
    higher: FloatArray
    weight: FloatArray

    def misfit(self, noise: Noise) -> float:
        second = noise.gain * (self.mean - noise.floor)
        third = noise.gain**2 * (self.mean - noise.offset)
        return float((self.weight * (self.higher - [second, third]) ** 2).sum())


def measure_noise(patches: FloatArray) -> Noise:
    """Describe the detector that recorded these rows of PATCH_PIXELS neighbouring pixels.

    The variance and the third cumulant are each a straight line against the mean. The first
    guess is that the header is right, and a simple description is kept unless the pixels
    rule it out. Patches that hold a spot, a ring or a zinger are not used.
    """
    patches = np.asarray(patches, float).reshape(-1, *PATCH)
    blank = (patches == patches[:, :1, :1]).all(axis=(1, 2))
    if blank.sum() > MOSTLY_BLANK * len(patches):  # then what varies is spots, and not background
        return Noise(*_lattice(patches))
    if _counts_photons(patches):
        return Noise()
    noise = _pixel_noise(_flat_patches(patches))
    if (spread := _sharing(patches)) == 1:
        return noise
    return Noise(noise.offset, noise.gain * spread, noise.read_noise * spread**0.5, spread)


def _counts_photons(patches: FloatArray) -> bool:
    """Tell whether the pixels are Poisson counts, even if broad spots lie in nearly every patch.

    A chessboard of + and - cancels whatever is smooth, and then varies by its sum. Shared photons
    would not do that with squares of one pixel and of two alike.
    """
    if len(patches) < 80 * FEWEST_PATCHES or _lattice(patches)[1] != 1 or patches.min() < 0:
        return False
    # Blocks of 4 × 4 pick the plainest patches, and are blind to the chessboards inside them.
    blocks = patches.reshape(len(patches), PATCH[0] // 4, 4, -1, 4).sum(axis=(2, 4))
    roughness = blocks.var(axis=(1, 2)) / (blocks.mean(axis=(1, 2)) + 1e-9)
    squares = patches[roughness <= np.quantile(roughness, PLAINEST)]
    for tolerance in TOLERANCE:  # larger squares feel more of a spot's curvature
        a, b, c, d = (squares[:, y::2, x::2] for y in (0, 1) for x in (0, 1))
        squares = a + b + c + d
        variance = np.minimum((a - b - c + d) ** 2, 12 * (squares + 1)).sum()
        if not abs(variance - squares.sum()) < tolerance * squares.sum():
            return False
    return True


def _sharing(patches: FloatArray) -> float:
    """Return how far a sum of many pixels varies more than they would apart.

    A phosphor shares each photon between neighbours, in every patch. A ring or a spot makes
    them alike too, so the upper half of each patch picks the plainest, and the lower is measured.
    """
    halves = patches.reshape(len(patches), 2, PATCH[0] // 2, PATCH[1])
    one, two, four = (
        ((halves[..., h:] - halves[..., :-h]) ** 2).mean(axis=(2, 3)) for h in (1, 2, 4)
    )
    if (varied := (four > 0).all(axis=1)).sum() < 20 * FEWEST_PATCHES:
        return 1.0
    likeness = halves.var(axis=(2, 3))[:, 0] / np.maximum(one[:, 0], 1e-30)
    plain = varied & (likeness <= np.quantile(likeness[varied], PLAINEST))
    near, far = (1 - float(np.median(step[plain, 1] / four[plain, 1])) for step in (one, two))
    proven = float(np.clip(near / LEAST_SHARED - 1, 0, 1))
    return (1 + 2 * proven * (near + max(far, 0))) ** 2


def _pixel_noise(flat: FloatArray) -> Noise:
    if len(flat) < FEWEST_PATCHES or (cumulants := _cumulants(flat)) is None:
        return Noise()
    anchor, step = _lattice(flat)
    simpler = list(_simple_descriptions(cumulants, anchor, step))
    if cumulants.misfit(simpler[0]) < SIMPLER_WINS_CHI2:
        return simpler[0]
    gains = step * np.exp(np.sinh(np.linspace(-2.8, 2.8, 281)))
    trials = [_best_with_gain(cumulants, gain) for gain in gains.tolist()]
    # At a single level the lines have no slope of their own: prefer the gain first guessed.
    misfits = np.array([cumulants.misfit(trial) for trial in trials]) + np.log(gains / step) ** 2
    for simple in simpler:
        if cumulants.misfit(simple) < misfits.min() + SIMPLER_WINS_CHI2:
            return simple
    return trials[int(misfits.argmin())]


def _simple_descriptions(cumulants: _Cumulants, anchor: float, step: float) -> Iterator[Noise]:
    def on_lattice(value: float) -> float:
        return round(anchor + step * round((value - anchor) / step), 5) + 0.0

    fitted = _best_with_gain(cumulants, step)
    yield Noise(on_lattice(0.0), step)
    yield Noise()
    yield Noise(on_lattice(fitted.floor), step)
    for gain in (1.0, step):
        if (floor := _best_with_gain(cumulants, gain, True).floor) < 0:
            yield Noise(0.0, gain, (-floor * gain) ** 0.5)
    yield fitted
    weight = cumulants.weight[0] * cumulants.mean
    if (gain := weight @ cumulants.higher[0] / max(weight @ cumulants.mean, 1e-30)) > 0:
        yield Noise(0.0, float(gain))


def _best_with_gain(cumulants: _Cumulants, gain: float, any_skew: bool = False) -> Noise:
    powers = np.array([[gain], [gain**2]])
    intercepts = cumulants.mean - cumulants.higher / powers
    weights = cumulants.weight * powers**2
    floor, offset = np.average(intercepts, axis=1, weights=weights)
    if any_skew:
        offset = floor
    elif offset < floor:  # more skew than photons alone can give
        floor = offset = np.average(intercepts, weights=weights)
    # A measured gain is never exact, so the fits must not count on whole photons.
    offset = max(offset, floor + gain * FULL_READ_NOISE**2)
    return Noise(float(offset), gain, float(np.sqrt((offset - floor) * gain)))


def _flat_patches(patches: FloatArray) -> FloatArray:
    """Keep those whose 2 × 2 blocks differ no more than their pixels do.

    That depends on how the values are arranged, not on what they are, so it biases no cumulant.
    """
    blocks = patches.reshape(-1, PATCH[0] // 2, 2, PATCH[1] // 2, 2).mean(axis=(2, 4))
    spread = patches.var(axis=(1, 2), ddof=1)
    centred = patches - patches.mean(axis=(1, 2), keepdims=True)
    # Photons skew a patch upwards. A dead row or an unlit border does the opposite.
    varied = (centred * centred * centred).mean(axis=(1, 2)) > LOWEST_SKEW * spread**1.5
    varied &= np.isfinite(spread) & (spread > 0)
    if not varied.any():
        return patches[:0]
    ratio = 4 * blocks.var(axis=(1, 2), ddof=1)[varied] / spread[varied]
    # A phosphor makes all neighbours alike, so there the flattest have to do.
    return patches[varied][ratio <= np.clip(np.quantile(ratio, FLATTEST), *FLAT_RATIOS)]


def _cumulants(patches: FloatArray) -> _Cumulants | None:
    # One colour of a chessboard sorts the patches, so that the other's noise is not selected.
    black = np.indices(PATCH).sum(axis=0) % 2 == 0
    pixels = np.concatenate([patches[:, black], patches[:, ~black]])
    order = np.argsort(np.roll(pixels.mean(axis=1), len(patches)), kind="stable")
    groups = []
    for rows in np.array_split(order, int(np.clip(len(order) // 200, 1, MOST_LEVELS))):
        values = pixels[rows]
        away = np.abs(values - np.median(values, axis=1, keepdims=True))
        spread = values.var(axis=1)
        usual = away.max(axis=1) <= 2.5 * np.quantile(away, 0.997) + 4
        values = values[usual & (spread <= 4 * np.quantile(spread, 0.7))]
        if len(values) < FEWEST_PATCHES:
            continue
        n = values.shape[1]
        mean = values.mean(axis=1)
        centred = values - mean[:, None]
        squares = centred * centred
        each = np.array(
            [squares.sum(1) / (n - 1), (squares * centred).sum(1) * n / (n - 1) / (n - 2)]
        )
        higher = each.mean(axis=1)
        if higher[0] > 0:
            error2 = each.var(axis=1) / len(values) + (TOLERANCE * higher) ** 2
            error2[0] += (RESPONSE_SPREAD * min(higher[0], abs(mean.mean()))) ** 4
            groups.append([mean.mean(), *higher, *(1 / (error2 + 1e-6 * higher[0] ** 2))])
    if not groups:
        return None
    table = np.array(groups).T
    return _Cumulants(table[0], table[1:3], table[3:])


def _lattice(patches: FloatArray) -> tuple[float, float]:
    """Return a value that occurs and the step between values; or 0 and 1 if they have none."""
    values, counts = np.unique(patches.ravel()[:: patches.size // 100_000 | 1], return_counts=True)
    if values.size > 1:
        anchor = values[counts.argmax()]
        step = np.diff(values[np.sort(np.argsort(counts)[-8:])]).min()
        steps = (values - anchor) / step
        whole = np.average(np.abs(steps - np.rint(steps)) < 0.02, weights=counts)
        if whole > ON_THE_LATTICE and step > FINEST_STEP:
            return float(anchor), float(f"{step:.5g}")
    return 0.0, 1.0
