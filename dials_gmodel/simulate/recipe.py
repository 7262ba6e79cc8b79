"""The description of a simulated sweep."""

import dataclasses

# Columns and rows, with the gaps between modules.
PILATUS = {"100K": (487, 195), "300K": (487, 619), "1M": (981, 1043), "6M": (2463, 2527)}
PILATUS["16M"] = (4148, 4362)  # as many pixels as an EIGER 16M has


def orthogonal(a: float, b: float, c: float) -> tuple[float, ...]:
    """Return the cell with these edges and right angles."""
    return tuple(map(float, (a, b, c, 90, 90, 90)))


@dataclasses.dataclass(frozen=True)
class Recipe:
    """A rotation sweep on a PILATUS. The defaults are the benchmarks' steady-ice sweep."""

    detector: str = "1M"
    distance_mm: float = 150.0
    wavelength: float = 0.98
    beam_centre: tuple[float, float] = (0.503, 0.492)  # as fractions of the width and height
    tilt_deg: float = 0.0  # of the detector, about its fast axis; the headers do not record it
    frames: int = 120
    first_image: int = 1
    step_deg: float = 0.5  # zero gives stills

    cell: tuple[float, ...] = orthogonal(57, 68, 83)
    space_group: str = "P212121"
    lattices: int = 1
    amplitudes: str | None = None  # an MTZ file; otherwise they follow Wilson's distribution
    spot_counts: float = 2500.0  # the mean intensity at low resolution
    b_factor: float = 22.0
    divergence_deg: float = 0.055  # sigma
    mosaicity_deg: float = 0.15  # sigma

    diffuse: float = 4.0  # mean counts per pixel and frame
    flicker: float = 0.01  # rms change of the flux from frame to frame
    shadows: bool = True  # a beam stop with its arm, a nozzle, and uneven modules
    zingers_per_megapixel: float = 20.0  # on each frame
    hot_pixels_per_megapixel: float = 20.0
    stray_spots_per_megapixel: float = 10.0  # on each frame; half of them lie on the rings

    ice: float = 8.0  # the mean height of the strongest ring over the diffuse level under it
    ring_width_pixels: float = 3.0  # full width at half height
    ring_tails: float = 0.0  # the Lorentzian fraction of the ring's shape
    ring_offset_pixels: tuple[float, float] = (0.8, -0.5)
    texture: float = 0.25  # rms variation around a ring
    texture_order: int = 12  # the highest harmonic in it
    growth: float = 1.0  # the ice on the last frame over that on the first
    drift_deg: float = 0.0  # how far the texture turns during the scan
    seed: int = 0

    pixel_response: float = 0.0  # rms difference between pixels
    loop_arcs: float = 0.0  # their height over the diffuse level; they turn with the scan
    head_pixels_per_frame: float = 0.0  # the speed of an unmasked goniometer's shadow
    head_passes: float = 0.15  # the fraction of the background in that shadow

    grain_share: float = 0.0  # of each ring's photons; the rest is smooth powder
    grains_per_frame: float = 150.0  # on all the rings together
    grain_spread: float = 1.5  # sigma of the logarithm of their photons
    grain_width_pixels: float = 1.0  # rms, across the ring
    grain_length_pixels: tuple[float, float] = (1.0, 2.5)  # rms, along it
    grain_deg: float = 1.0  # how long one lasts: its full width at half height

    # Further parts of every Bragg spot, as (fraction, dx, dy, width over the main part's).
    spot_parts: tuple[tuple[float, float, float, float], ...] = ()
    spot_jitter_pixels: float = 0.0  # rms distance of a spot from its prediction, along x and y

    shot_spread: float = 0.0  # for stills: sigma of the logarithm of each shot's ice
    jet: float = 0.0  # the height of a streak through the beam, which turns from shot to shot

    # Further blocks of a cracked crystal, as (fraction, degrees about the beam, whether that axis
    # turns with the crystal).
    domains: tuple[tuple[float, float, bool], ...] = ()
    arc_deg: float = 0.0  # rms smear of each spot about the beam
    bandwidth: float = 0.0  # full width at half height, over the wavelength
    spot_growth: float = 1.0  # the width of the spots on the last frame over that on the first
    anomalous: float = 0.0  # rms difference of Bijvoet amplitudes, over the rms amplitude

    # With crystals, `grain_share` of the ice is in them, `grain_spread` is that of their volumes,
    # and the sweep has the same photons as its twin with no ice, but for the ice's own.
    ice_crystals: int = 0
    ice_mosaicity_deg: float = 0.15  # sigma
    sensor_mm: float = 0.32  # dials.scale refines its error model only behind a thick sensor
    dim_frames: tuple[tuple[int, float], ...] = ()  # (frame from zero, its fraction of the flux)
    # The pattern jumps on a frame, as (frame from zero, dx, dy in pixels); and the reflections
    # that are expected on a frame come late, as (frame from zero, by so many frames).
    jolts: tuple[tuple[int, float, float], ...] = ()
    delays: tuple[tuple[int, float], ...] = ()
    # In place of `divergence_deg`: the rms width of the spots at the beam, and 300 pixels from it.
    spot_pixels: tuple[float, float] | None = None
    misplaced: tuple[float, float] = (0.0, 0.0)  # a fraction of the spots lies so many pixels off
    pseudo_translation: float = 0.0  # even h + k are raised by this share, and odd ones lowered
    anisotropy: float = 0.0  # Å²: B is higher by this along a and b, and lower by twice it along c
    grain_power: float = 0.0  # if set, the crystals' volumes have a Pareto law of this index
    # Crystals that are not indexed, as (degrees from the first, intensity over the first's).
    strangers: tuple[tuple[float, float], ...] = ()
    tracks_per_frame: int = 0  # of cosmic rays: 2 to 5 bright pixels in a row
    arm: tuple[float, float] = (0.0, 1.0)  # a shadow across the axis: its pixels, what it passes
    opaque_head: bool = False  # whether the goniometer's shadow dims the spots too
    slip_deg: float = 0.0  # the crystal is so far behind on the first frame, and ahead on the last
    mosaicity_growth: float = 1.0  # on the last frame, over that on the first


# Quick to process, for the demo and the tests.
SMALL = Recipe(
    detector="300K",
    distance_mm=110.0,
    frames=30,
    step_deg=1.0,
    cell=orthogonal(45, 52, 61),
    divergence_deg=0.075,
    mosaicity_deg=0.25,
    growth=3.0,
    drift_deg=5.0,
)


# Half of the ice is in grains.
GRAINY = dataclasses.replace(
    SMALL, grain_share=0.5, grains_per_frame=70.0, diffuse=2.0, ice=5.0, growth=1.0, seed=4
)


# A second block of 30%, arced spots, and ice in 800 large crystals.
CRACKED = dataclasses.replace(
    GRAINY, domains=((0.3, 0.6, False),), arc_deg=0.25, ice=3.0, ice_crystals=800, grain_share=0.9
)
