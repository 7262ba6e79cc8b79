"""Draw the README's picture from the folder that scripts/demo wrote."""

import sys
from pathlib import Path

import numpy as np
from common import ROOT
from matplotlib.figure import Figure

from dials_gmodel.host.spots import column
from dials_gmodel.model.file import load_models
from dials_gmodel.simulate.recipe import SMALL
from dials_gmodel.simulate.sweep import Simulation
from dials_gmodel.validation.agreement import summed
from dials_gmodel.validation.scoring import score


def main(folder: Path) -> None:
    """Write docs/result.png."""
    truth = Simulation(SMALL)
    figure = Figure(figsize=(12, 3.9), layout="constrained")
    image, model, errors = figure.subplots(1, 3, width_ratios=[1, 1, 2.4])
    for axes, values, title in (
        (image, truth.counts(20), "A simulated icy image"),
        (model, load_models(folder / "background.pickle")[0].frame(20), "Its background model"),
    ):
        axes.imshow(values, vmin=0, vmax=35, cmap="gray_r")
        axes.set(title=title, xticks=[], yticks=[])
    for name, label, colour in (("glm", "stock glm", "#d95f02"), ("gmodel", "gmodel", "#14406b")):
        files = folder / f"{name}.expt", folder / f"{name}.refl"
        error = score(truth, *files, most=10**9).error
        errors.plot(1 / column(summed(files[1]), "d"), error, ".", ms=2, color=colour, label=label)
    ticks = np.array([10, 5, 3.67, 2.67, 2.25, 1.92])
    errors.set_xticks(1 / ticks, ticks)
    errors.set(title="Error of the background under each spot", ylim=(-45, 30))
    errors.set(xlabel="Resolution (Å)", ylabel="Counting sigmas")
    errors.legend(markerscale=5, loc="lower left")
    figure.savefig(ROOT / "docs" / "result.png", dpi=90)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
