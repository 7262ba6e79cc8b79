"""Draw the README's picture from the folder that scripts/demo wrote."""

import sys
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from benchmarks.common import ROOT, scored
from dials_gmodel.io.columns import column
from dials_gmodel.io.model_file import load_models
from dials_gmodel.simulate.recipe import CRACKED, GRAINY, SMALL
from dials_gmodel.simulate.sweep import Simulation
from validation.merged import Merged

FRAME, TICKS = 20, np.array([5, 3.67, 2.67, 2.25, 1.92])
RUNS = (("glm", "stock glm", "#d95f02"), ("gmodel", "gmodel", "#14406b"))


def _errors(axes: Axes, truth: Simulation, folder: Path) -> None:
    for name, label, colour in RUNS:
        result = scored(truth, folder, name)
        inv_d, weak = 1 / column(result.table, "d"), result.weaker_half
        axes.plot(inv_d[weak], result.summed_z[weak], ".", ms=2, color=colour, label=label)
    axes.set_xticks(1 / TICKS, TICKS)
    axes.set(title="Error of the weaker half of the summed intensities", ylim=(-25, 40))
    axes.set(xlabel="Resolution (Å)", ylabel="(I − truth) / σ")
    axes.legend(markerscale=5, loc="upper left")


def _merged(axes: Axes, folder: Path) -> None:
    for way, (_, label, colour) in zip(("stock", "gmodel"), RUNS, strict=True):
        data = Merged.read(CRACKED, folder / f"{way}_scaled.refl")
        shell = np.digitize(data.inv_d, np.arange(0.18, 0.54, 0.008))
        filled = [shell == k for k in range(1, shell.max()) if np.sum(shell == k) > 8]
        points = [(data.inv_d[rows].mean(), 100 * data.r_factor(rows)) for rows in filled]
        axes.plot(*np.transpose(points), color=colour, label=label)
    axes.set_xticks(1 / TICKS, TICKS)
    axes.set(title="R against the true amplitudes, after dials.scale", ylim=(0, None))
    axes.set(xlabel="Resolution (Å)", ylabel="R (%)")
    axes.legend(loc="upper left")


def _images(image: Axes, model: Axes, kind: str, truth: Simulation, saved: Path) -> None:
    fitted = load_models(saved)[0].frame(FRAME)
    highest = max(np.quantile(fitted, 0.995), 8 * truth.recipe.diffuse)
    for axes, values, title in (
        (image, truth.counts(FRAME), f"{kind}, simulated"),
        (model, fitted, "Its background model"),
    ):
        axes.imshow(values, vmin=0, vmax=highest, cmap="gray_r")
        axes.set(title=title, xticks=[], yticks=[])


def main(folder: Path) -> None:
    """Write docs/result.png."""
    figure = Figure(figsize=(12, 10), layout="constrained")
    rows = figure.subplots(3, 3, width_ratios=[1, 1, 2.4])
    kinds = ("Smooth ice", SMALL, folder), ("Grainy ice", GRAINY, folder / "grainy")
    for (image, model, errors), (kind, recipe, place) in zip(rows, kinds, strict=False):
        _images(image, model, kind, truth := Simulation(recipe), place / "background.pickle")
        _errors(errors, truth, place)
    compared = folder / "cracked" / "compare"
    saved = next(compared.glob("background_*.pickle"))
    _images(*rows[2, :2], "Cracked crystal", Simulation(CRACKED), saved)
    _merged(rows[2, 2], compared)
    figure.savefig(ROOT / "docs" / "result.png", dpi=90)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
