"""Draw the README's pictures from the folder that scripts/demo wrote."""

import sys
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from benchmarks.common import ROOT
from dials_gmodel.command_line.inspect import phil_scope
from dials_gmodel.inspection.dataset import Inspected
from dials_gmodel.inspection.refit import PANELS
from dials_gmodel.io.columns import column, flagged
from dials_gmodel.io.inputs import read_reflections
from dials_gmodel.io.model_file import load_models
from dials_gmodel.simulate.recipe import GRAINY
from dials_gmodel.simulate.sweep import Simulation, true_counts

FRAME, TICKS, SHOWN = 20, np.array([5, 3.67, 2.67, 2.25, 1.92]), 4
RUNS = (("glm", "DIALS as it is", "#d95f02"), ("gmodel", "with gmodel", "#14406b"))


def _errors(axes: Axes, truth: Simulation, folder: Path) -> None:
    for name, label, colour in RUNS:
        table = read_reflections(str(folder / f"{name}.refl"))
        rows = flagged(table, "integrated_prf") & (column(table, "partiality") > 0.4)
        true = true_counts(truth, table)[1][rows]
        error = np.abs(column(table, "intensity.prf.value")[rows] - true)
        inv_d = 1 / column(table, "d")[rows]
        shells = np.array_split(np.argsort(inv_d), 70)
        points = [(inv_d[s].mean(), 100 * error[s].sum() / true[s].sum()) for s in shells]
        axes.plot(*np.transpose(points), color=colour, label=label)
    axes.set_xticks(1 / TICKS, TICKS)
    axes.set(title="Error of the intensities", xlabel="Resolution (Å)", ylabel="%", ylim=(0, None))
    axes.legend(loc="upper left")


def result(folder: Path) -> Figure:
    """Return an image, its model, and the errors with stock DIALS and with gmodel."""
    figure = Figure(figsize=(12, 3.9), layout="constrained")
    image, model, errors = figure.subplots(1, 3, width_ratios=[1, 1, 2.2])
    truth = Simulation(GRAINY)
    fitted = load_models(next(folder.glob("background_*.pickle")))[0].frame(FRAME)
    for axes, values, title in (
        (image, truth.counts(FRAME), "A simulated icy image"),
        (model, fitted, "Its background model"),
    ):
        axes.imshow(values, vmin=0, vmax=8 * GRAINY.diffuse, cmap="gray_r")
        axes.set(title=title, xticks=[], yticks=[])
    _errors(errors, truth, folder)
    return figure


def gallery(folder: Path) -> Figure:
    """Return the start of the random sample of dials_gmodel.inspect."""
    data = Inspected.read(folder / "gmodel.refl", str(folder / "gmodel.expt"))
    data.choose(None)
    data.fit_again(phil_scope.extract())
    figure = Figure(figsize=(10, 1.5 * SHOWN), layout="constrained")
    grid, changes = figure.subplots(SHOWN, len(PANELS) + 1), data.changes
    for (*panels, text), row in zip(grid, data.galleries["A random sample"], strict=False):
        pictures = data.refits[row].pictures
        roots = np.sign(pictures) * np.sqrt(np.abs(pictures) / np.nanmax(np.abs(pictures)))
        for axes, values in zip(panels, roots, strict=True):
            axes.imshow(values, cmap="RdBu_r", vmin=-1, vmax=1)
            axes.set(xticks=[], yticks=[], facecolor="0.75")
        text.axis("off")
        before = f"Before {changes.before[row]:.0f} ± {changes.before_sigma[row]:.0f}"
        after = f"After {changes.after[row]:.0f} ± {changes.after_sigma[row]:.0f}"
        true = true_counts(Simulation(GRAINY), data.table)[1][row]
        text.text(0, 0.5, f"{before}\n{after}\nTruth {true:.0f}", va="center")
    for axes, title in zip(grid[0], PANELS, strict=False):
        axes.set_title(title, size=10)
    return figure


if __name__ == "__main__":
    for draw in (result, gallery):
        draw(Path(sys.argv[1], "grainy")).savefig(ROOT / "docs" / f"{draw.__name__}.png", dpi=90)
