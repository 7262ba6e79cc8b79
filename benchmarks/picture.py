"""Draw the README's picture from the folder that scripts/demo wrote."""

import sys
from pathlib import Path

import numpy as np
from common import ROOT, scored
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dials_gmodel.host.spots import column
from dials_gmodel.model.file import load_models
from dials_gmodel.simulate.recipe import GRAINY, SMALL
from dials_gmodel.simulate.sweep import Simulation

FRAME = 20
RUNS = (("glm", "stock glm", "#d95f02"), ("gmodel", "gmodel", "#14406b"))


def _errors(axes: Axes, truth: Simulation, folder: Path) -> None:
    for name, label, colour in RUNS:
        result = scored(truth, folder, name)
        inv_d, weak = 1 / column(result.table, "d"), result.weaker_half
        axes.plot(inv_d[weak], result.summed_z[weak], ".", ms=2, color=colour, label=label)
    ticks = np.array([5, 3.67, 2.67, 2.25, 1.92])
    axes.set_xticks(1 / ticks, ticks)
    axes.set(title="Error of the weaker half of the summed intensities", ylim=(-25, 40))
    axes.set(xlabel="Resolution (Å)", ylabel="(I − truth) / σ")
    axes.legend(markerscale=5, loc="upper left")


def main(folder: Path) -> None:
    """Write docs/result.png."""
    figure = Figure(figsize=(12, 7), layout="constrained")
    rows = figure.subplots(2, 3, width_ratios=[1, 1, 2.4])
    kinds = ("Smooth", SMALL, folder), ("Grainy", GRAINY, folder / "grainy")
    for (image, model, errors), (kind, recipe, place) in zip(rows, kinds, strict=True):
        truth, fitted = Simulation(recipe), load_models(place / "background.pickle")[0].frame(FRAME)
        for axes, values, title in (
            (image, truth.counts(FRAME), f"{kind} ice, simulated"),
            (model, fitted, "Its background model"),
        ):
            axes.imshow(values, vmin=0, vmax=np.quantile(fitted, 0.995), cmap="gray_r")
            axes.set(title=title, xticks=[], yticks=[])
        _errors(errors, truth, place)
    figure.savefig(ROOT / "docs" / "result.png", dpi=90)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
