"""The plots of the ice report. Each kind is drawn for every subject, on the same axes."""

from __future__ import annotations

import io
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

from dials_gmodel.arrays import FloatArray
from dials_gmodel.ice import icefinder, twinning
from dials_gmodel.ice.dataset import Dataset
from dials_gmodel.ice.in_intensities import threshold
from dials_gmodel.ice.scan import scan_for_rings
from dials_gmodel.ice.table import AUSPEX_RANGES
from dials_gmodel.report.subject import Subject

MOST_POINTS = 60_000
COLOURS = {"ice": "#d62728", "other": "#ff9500", "cut": "#7b3fa0"}
INK = "#14406b"
QUANTITIES = {"intensity": "I", "amplitude": "F"}

Draw = Callable[[Any, Subject], bool | None]  # returns False if the subject lacks the data


class Plot(NamedTuple):
    """One kind of plot: a PNG for each subject, or None where it does not apply."""

    title: str
    caption: str
    images: list[bytes | None]


def ice_plots(subjects: Sequence[Subject]) -> list[Plot]:
    """Draw every plot that any of the subjects has data for."""
    plots = []
    for title, caption, draw, by_resolution in _kinds():
        axes: list[Any] = []
        for subject in subjects:
            figure = Figure(figsize=(9, 3.6), dpi=100)
            own = figure.add_axes((0.1, 0.14, 0.88, 0.83))
            axes.append(None if draw(own, subject) is False else own)
        drawn = [(own, s) for own, s in zip(axes, subjects, strict=True) if own is not None]
        if not drawn:
            continue
        ranges = np.array([own.get_ylim() for own, _ in drawn])
        reach = max(_reach(subject) for _, subject in drawn)
        for own, subject in drawn:
            own.set_ylim(ranges.min(), ranges.max())
            if by_resolution:
                _resolution_axis(own, subject, reach)
        plots.append(Plot(title, caption, [own and _png(own.figure) for own in axes]))
    return plots


def _kinds() -> Iterator[tuple[str, str, Draw, bool]]:
    yield "Radial profile", "The mean background of a pixel.", _profile, True
    yield "Rings through the scan", "The radial profile against image number.", _history, True
    yield "Ring score", "Evidence for a peak with dips beside it.", _scan, True
    sample = f"One dot for each reflection, or a sample of {MOST_POINTS:,}."
    for attribute, symbol in QUANTITIES.items():
        for label in (symbol, f"σ({symbol})", f"{symbol}/σ({symbol})"):
            yield f"{label} against resolution", sample, _scatter(attribute, label), True
    yield "Icefinder score", "AUSPEX's score (Thorn et al., 2017), with its limits.", _score, True
    yield "Fourth moment of E", "Acentric reflections. Ice lowers it on a ring.", _moments, True
    yield "L-test", "A background that is too low looks like twinning.", _l_test, False


def _reach(subject: Subject) -> float:
    source = subject.data or subject.history
    return float(source.inv_d.max()) if source else 0.0


def _resolution_axis(axes: Any, subject: Subject, reach: float) -> None:
    if not axes.images:
        for d_max, d_min in AUSPEX_RANGES:
            axes.axvspan(d_max**-2, d_min**-2, color="0.88", lw=0, zorder=0)
        for found in (finding for finding in subject.verdict.findings if finding.flagged):
            span = found.d_max**-2, found.d_min**-2
            axes.axvspan(*span, color=COLOURS[found.kind], alpha=0.3, lw=0, zorder=0.5)
    ticks = np.linspace(0, reach**2, 10)[1:-1]
    axes.set_xticks(ticks, [f"{tick**-0.5:.2f}" for tick in ticks])
    axes.set(xlim=(0, reach**2), xlabel="Resolution (Å)")


def _png(figure: Any) -> bytes:
    raw, small = io.BytesIO(), io.BytesIO()
    figure.savefig(raw, format="rgba")
    size = tuple(round(side) for side in figure.bbox.size)
    picture = Image.frombytes("RGBA", (size[0], size[1]), raw.getvalue()).convert("RGB")
    picture.quantize(128, method=Image.Quantize.FASTOCTREE).save(small, "png")
    return small.getvalue()


def _scatter(attribute: str, label: str) -> Draw:
    def draw(axes: Any, subject: Subject) -> bool:
        if subject.data is None or (measured := getattr(subject.data, attribute)) is None:
            return False
        rows = np.random.default_rng(0).permutation(len(measured.value))[:MOST_POINTS]
        value, sigma, inv_d = measured.value[rows], measured.sigma[rows], subject.data.inv_d[rows]
        y = value / sigma if "/" in label else sigma if "σ" in label else value
        if not (known := np.isfinite(y)).any():
            return False
        # The strongest reflections would squash the floor, where ice shows.
        outer = y[known & (inv_d >= min(0.22, np.median(inv_d[known])))]
        low, high = np.quantile(outer, [0.001, 0.9 if label == "I" else 0.98])
        alpha = float(np.clip(12000 / y.size, 0.2, 0.8))
        axes.plot(inv_d**2, y, ".", color=INK, ms=2.2, mew=0, alpha=alpha)
        low, high = min(low, 0), max(high, 1e-9)
        axes.set(ylim=(low - 0.04 * (high - low), high), ylabel=label)
        return True

    return draw


def _limits(axes: Any, *levels: float) -> None:
    for level in levels:
        axes.axhline(level, color=COLOURS["ice"], lw=0.8, ls="--")


def _scan(axes: Any, subject: Subject) -> bool:
    if subject.data is None:
        return False
    scan = scan_for_rings(subject.data)
    best = np.where(scan.tested.any(axis=0), scan.sigmas.max(axis=0), np.nan)
    axes.plot(scan.inv_d**2, best, color=INK, lw=0.8)
    _limits(axes, threshold("in place"))
    axes.set_ylabel("Score (σ)")
    return True


def _score(axes: Any, subject: Subject) -> bool:
    if (data := subject.data) is None:
        return False
    for (attribute, symbol), colour in zip(QUANTITIES.items(), (INK, "#2a9d8f"), strict=True):
        if measured := getattr(data, attribute):
            result = icefinder.icefinder(data.inv_d, measured.value)
            axes.plot(result.inv_d**2, result.score, color=colour, lw=0.8, label=f"on {symbol}")
    _limits(axes, -icefinder.THRESHOLD, icefinder.THRESHOLD)
    axes.set_ylabel("Icefinder score")
    axes.legend(loc="upper left")
    return True


def _moments(axes: Any, subject: Subject) -> bool:
    if subject.data is None or not (moments := twinning.fourth_moments(subject.data)).inv_d.size:
        return False
    axes.plot(moments.inv_d**2, moments.observed, ".-", color=INK, lw=0.8, ms=3, label="observed")
    axes.plot(moments.inv_d**2, moments.expected, color="black", lw=1, label="expected from noise")
    top = np.quantile(np.nan_to_num(moments.observed), 0.9)
    axes.set(ylim=(0.8, float(np.clip(1.5 * top, 4, 12))), ylabel="<E⁴>")
    axes.legend(loc="upper left")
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
    axes.set(xlim=(0, 1), ylim=(0, 1), xlabel="|L|", ylabel="Cumulative share")
    axes.legend(loc="lower right")
    return True


def _profile(axes: Any, subject: Subject) -> bool:
    if (history := subject.history) is None:
        return False
    mean = np.ma.masked_invalid(history.counts).mean(axis=0)
    axes.plot(history.inv_d**2, mean, color=INK, lw=0.8)
    outer = mean[history.inv_d >= min(0.1, history.inv_d[-1])].filled(0)
    axes.set(ylim=(0, 1.1 * max(outer.max(), 1e-9)), ylabel="Counts per pixel")
    return True


def _history(axes: Any, subject: Subject) -> bool:
    if (history := subject.history) is None or len(history.counts) < 2:
        return False
    inv_d2 = np.linspace(0, history.inv_d[-1] ** 2, 1600)
    values = np.array([np.interp(inv_d2, history.inv_d**2, row, np.nan) for row in history.counts])
    first = subject.first_image - 0.5
    extent = (0, inv_d2[-1], first, first + history.frames[-1])
    top = np.quantile(np.nan_to_num(values), 0.995)
    image = axes.imshow(values, aspect="auto", origin="lower", extent=extent, vmin=0, vmax=top)
    axes.figure.colorbar(image, label="Counts per pixel", fraction=0.06, pad=0.01)
    axes.set_ylabel("Image")
    return True
