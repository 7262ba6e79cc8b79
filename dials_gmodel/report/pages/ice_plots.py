"""The plots of the ice report. Each kind is drawn for every subject, on the same axes."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from dials_gmodel.arrays import FloatArray, IntArray
from dials_gmodel.ice import icefinder, twinning
from dials_gmodel.ice.dataset import Dataset, in_shells, normalised
from dials_gmodel.ice_rings import AUSPEX_RANGES
from dials_gmodel.parallel import each_in_processes
from dials_gmodel.report.pages.subject import Subject
from dials_gmodel.report.pictures import as_png, resolution_ticks

MOST_POINTS = 60_000
COLOURS = {"ice": "#d62728", "other": "#2a9d8f", "cut": "#7b3fa0"}
COLOURS |= {"deficit": "#1f77b4", "scatter": "#e377c2"}
INK, MEAN = "#14406b", "#f28e00"
KEY = {"ice": "ice found", "other": "other ring", "cut": "missing data"}
KEY |= {"deficit": "deficit", "scatter": "equivalents disagree"}
HIGHEST_RELATIVE = 5.0
QUANTITIES = {"intensity": "I", "amplitude": "F"}

Draw = Callable[[Any, Subject], bool | None]  # returns False if the subject lacks the data


class Plot(NamedTuple):
    """One kind of plot: a PNG for each subject, or None where it does not apply."""

    title: str
    caption: str
    images: list[bytes | None]


def all_plots(subjects: Sequence[Subject], processes: int) -> list[Plot]:
    """Draw each kind of plot that has data, in so many processes."""
    kinds = list(_kinds())
    drawn = each_in_processes(lambda k: _plot(subjects, *kinds[k]), range(len(kinds)), processes)
    return [plot for plot in drawn if plot]


def _plot(
    subjects: Sequence[Subject], title: str, caption: str, draw: Draw, by_resolution: bool
) -> Plot | None:
    axes: list[Any] = []
    for subject in subjects:
        own = new_axes()
        axes.append(None if draw(own, subject) is False else own)
    drawn = [(own, s) for own, s in zip(axes, subjects, strict=True) if own is not None]
    if not drawn:
        return None
    ranges = np.array([own.get_ylim() for own, _ in drawn])
    reach = max(_reach(subject) for _, subject in drawn)
    for own, subject in drawn:
        own.set_ylim(ranges.min(), ranges.max())
        if by_resolution:
            resolution_axis(own, subject, reach)
    return Plot(title, caption, [own and as_png(own.figure) for own in axes])


def new_axes() -> Any:
    """Return the axes of a new figure, with room for a key above them."""
    return Figure(figsize=(7.5, 3.7), dpi=128).add_axes((0.11, 0.15, 0.87, 0.62))


def _sample(size: int) -> IntArray:
    return np.random.default_rng(0).choice(size, min(size, MOST_POINTS), replace=False)


def _normalised(axes: Any, subject: Subject) -> bool:
    if (data := subject.data) is None:
        return False
    inv_d = data.inv_d
    relative = normalised(data)
    rows = _sample(inv_d.size)
    alpha = float(np.clip(4000 / rows.size, 0.15, 0.6))
    axes.plot(inv_d[rows] ** 2, relative[rows], ".", color=INK, ms=2.4, mew=0, alpha=alpha)
    averaged = in_shells(inv_d, 0.001, 100)  # a ring's width, unless the mean would be all noise
    mean = averaged(np.minimum(relative, 20))
    axes.plot(averaged(inv_d) ** 2, mean, color=MEAN, lw=1.5, label="mean of each shell")
    axes.axhline(1, color="black", lw=0.6)
    low = np.quantile(relative, 0.005)
    axes.set(ylim=(float(np.clip(low, -2.5, 0)) - 0.15, HIGHEST_RELATIVE), ylabel="I / <I>")
    _off_scale(axes, inv_d[rows][relative[rows] > HIGHEST_RELATIVE] ** 2, subject)
    return True


def _off_scale(axes: Any, x: FloatArray, subject: Subject) -> None:
    """Mark along the top what lies above it."""
    style = {"transform": axes.get_xaxis_transform(), "ls": "", "marker": "^", "mew": 0}
    if x.size:
        axes.plot(
            x, np.full(x.size, 0.985), color=INK, ms=3.5, alpha=0.5, label="off the scale", **style
        )
    if spots := [spot.d**-2 for spot in subject.verdict.spots]:
        axes.plot(
            spots, [0.96] * len(spots), color=COLOURS["ice"], ms=10, label="ice spot", **style
        )


def _kinds() -> Iterator[tuple[str, str, Draw, bool]]:
    yield (
        "Intensities over their local mean",
        "Without ice the line stays at 1, and the floor of the cloud is flat.",
        _normalised,
        True,
    )
    yield "Strong spots", "A crystal spreads them smoothly. Ice heaps them.", _strong_spots, True
    yield "Radial profile", "The mean background of a pixel.", _profile, True
    sample = f"One dot for each reflection, or a sample of {MOST_POINTS:,}."
    for attribute, symbol in QUANTITIES.items():
        for label in (symbol, f"σ({symbol})", f"{symbol}/σ({symbol})"):
            yield f"{label} against resolution", sample, _scatter(attribute, label), True
    yield "Icefinder score", "AUSPEX's score (Thorn et al., 2017), with its limits.", _score, True
    yield "Fourth moment of E", "Acentric reflections. Ice lowers it on a ring.", _moments, True
    yield "L-test", "A background that is too low looks like twinning.", _l_test, False


def _reach(subject: Subject) -> float:
    if subject.spot_inv_d is not None:
        return float(subject.spot_inv_d.max(initial=0.1))
    source = subject.data or (subject.model and subject.model.history)
    return float(source.inv_d.max()) if source else 0.0


def resolution_axis(axes: Any, subject: Subject, reach: float) -> None:
    """Add the ticks, the key, and the bands: in a strip above the plot, where they hide nothing."""
    bands = [(d_max**-2, d_min**-2 - d_max**-2) for d_max, d_min in AUSPEX_RANGES]
    whole_height = {"transform": axes.get_xaxis_transform(), "zorder": 0}
    limits = axes.get_ylim()
    axes.broken_barh(bands, (0, 1), color="0.92", lw=0, **whole_height)
    axes.set_ylim(limits)
    flagged = [finding for finding in subject.verdict.findings if finding.flagged]
    last = [-np.inf, -np.inf]  # in each of two rows of labels
    for found in flagged:
        span = found.d_max**-2, found.d_min**-2
        axes.axvspan(*span, 1.0, 1.05, color=COLOURS[found.kind], lw=0.8, clip_on=False)
        middle = sum(span) / 2
        if free := [row for row in (0, 1) if middle - last[row] > 0.06 * reach**2]:
            last[free[0]] = middle
            d = found.details.get("d", middle**-0.5)
            style = {"transform": axes.get_xaxis_transform(), "ha": "center", "size": 9.5}
            axes.text(
                middle, 1.07 + 0.065 * free[0], f"{d:.2f}", color=COLOURS[found.kind], **style
            )
    ticks = resolution_ticks(0, reach**2, 2)
    axes.set_xticks([tick**-2.0 for tick in ticks], [f"{tick:g}" for tick in ticks])
    axes.set(xlim=(0, reach**2), xlabel="Resolution (Å)")
    key = [
        Patch(color=COLOURS[kind], label=KEY[kind])
        for kind in dict.fromkeys(f.kind for f in flagged)
    ]
    key += [Patch(color="0.88", label="where ice diffracts"), *axes.get_legend_handles_labels()[0]]
    axes.figure.legend(
        handles=key,
        loc="upper center",
        ncol=4,
        frameon=False,
        fontsize=10,
        borderaxespad=0,
        columnspacing=1.2,
    )


def _scatter(attribute: str, label: str) -> Draw:
    def draw(axes: Any, subject: Subject) -> bool:
        if subject.data is None or (measured := getattr(subject.data, attribute)) is None:
            return False
        rows = _sample(len(measured.value))
        value = measured.value[rows]
        sigma = measured.sigma[rows]
        inv_d = subject.data.inv_d[rows]
        y = value / sigma if "/" in label else sigma if "σ" in label else value
        if not (known := np.isfinite(y)).any():
            return False
        # The strongest reflections would squash the floor, where ice shows.
        outer = y[known & (inv_d >= min(0.22, np.median(inv_d[known])))]
        low, high = np.quantile(outer, [0.001, 0.9 if label == "I" else 0.98])
        alpha = float(np.clip(12000 / y.size, 0.2, 0.8))
        axes.plot(inv_d**2, y, ".", color=INK, ms=2.2, mew=0, alpha=alpha)
        low = min(low, 0)
        high = max(high, 1e-9)
        axes.set(ylim=(low - 0.04 * (high - low), high), ylabel=label)
        _off_scale(axes, inv_d[y > high] ** 2, subject)
        return True

    return draw


def _score(axes: Any, subject: Subject) -> bool:
    if (data := subject.data) is None:
        return False
    for (attribute, symbol), colour in zip(QUANTITIES.items(), (INK, "#2a9d8f"), strict=True):
        if measured := getattr(data, attribute):
            result = icefinder.icefinder(data.inv_d, measured.value)
            axes.plot(result.inv_d**2, result.score, color=colour, lw=0.8, label=f"on {symbol}")
    for sign in (-1, 1):
        axes.axhline(sign * icefinder.THRESHOLD, color=COLOURS["ice"], lw=0.8, ls="--")
    axes.set_ylabel("Icefinder score")
    return True


def _moments(axes: Any, subject: Subject) -> bool:
    if subject.data is None or not (moments := twinning.fourth_moments(subject.data)).inv_d.size:
        return False
    axes.plot(moments.inv_d**2, moments.observed, ".-", color=INK, lw=0.8, ms=3, label="observed")
    axes.plot(moments.inv_d**2, moments.expected, color="black", lw=1, label="expected from noise")
    top = np.quantile(np.nan_to_num(moments.observed), 0.9)
    axes.set(ylim=(0.8, float(np.clip(1.5 * top, 4, 12))), ylabel="<E⁴>")
    return True


def _l_test(axes: Any, subject: Subject) -> bool:
    if subject.mean_l is None:
        return False
    data: Dataset = subject.data  # type: ignore[assignment]
    counts, edges = np.histogram(twinning.l_values(data), 50, (0, 1))
    observed: FloatArray = np.append(0, counts.cumsum() / counts.sum())
    axes.plot(edges, edges, color="black", lw=1, label="untwinned: <|L|> = 0.500")
    axes.plot(edges, edges * (3 - edges**2) / 2, "k--", lw=1, label="perfect twin: 0.375")
    axes.plot(edges, observed, color=INK, lw=2, label=f"observed: {subject.mean_l:.3f}")
    axes.set(xlim=(0, 1), ylim=(0, 1), xlabel="|L|", ylabel="Cumulative fraction")
    axes.legend(loc="lower right")
    return True


def _profile(axes: Any, subject: Subject) -> bool:
    if not (subject.model and (history := subject.model.history)):
        return False
    mean = np.ma.masked_invalid(history.counts).mean(axis=0)
    axes.plot(history.inv_d**2, mean, color=INK, lw=0.8)
    outer = mean[history.inv_d >= min(0.1, history.inv_d[-1])].filled(0)
    axes.set(ylim=(0, 1.1 * max(outer.max(), 1e-9)), ylabel="Counts per pixel")
    return True


def _strong_spots(axes: Any, subject: Subject) -> bool:
    if subject.spot_inv_d is None:
        return False
    counts, edges = np.histogram(subject.spot_inv_d, np.arange(0, _reach(subject) + 0.004, 0.002))
    axes.stairs(counts, edges**2, color=INK, fill=True)
    axes.set_ylabel("Spots in a shell")
    return True
