"""The page of dials_gmodel.inspect."""

import io
from collections.abc import Sequence

import numpy as np
from matplotlib import image
from matplotlib.figure import Figure

from dials_gmodel.arrays import FloatArray
from dials_gmodel.inspection.dataset import Inspected
from dials_gmodel.inspection.refit import PANELS
from dials_gmodel.io.columns import column
from dials_gmodel.io.sweeps import is_rotation
from dials_gmodel.report.pages.page import render
from dials_gmodel.report.pictures import as_png

MOST_POINTS = 20_000  # of one kind in a plot


def render_inspection(
    datasets: Sequence[Inspected], shown: Sequence[Inspected], methods: str
) -> str:
    """Return the page, with plots and galleries for the data sets that are `shown`."""
    helpers = {"plots": _plots, "strip": _strip, "column": column, "panels": PANELS, "np": np}
    return render(
        "inspection.html",
        title="What gmodel did",
        datasets=datasets,
        shown=[d.path for d in shown],
        methods=methods,
        **helpers,
    )


def _plots(data: Inspected) -> bytes:
    """Draw where and when counts were removed, and the test against equivalents."""
    figure = Figure(figsize=(13, 4.3), dpi=100, layout="constrained")
    where, when, test = figure.subplots(1, 3)
    xyz = column(data.table, "xyzcal.px").copy()
    changes = data.changes
    if not is_rotation(data.experiments[0]):
        xyz[:, 2] = column(data.table, "id")
    edges = np.linspace(
        np.floor(xyz[:, 2].min()),
        np.floor(xyz[:, 2].max()) + 1,
        min(int(np.ptp(xyz[:, 2])), 100) + 2,
    )
    for points, label, colour in (
        (data.absent(), "not integrated", "0.55"),
        (xyz[changes.changed], "counts removed", "C3"),
    ):
        where.plot(*points[:: len(points) // MOST_POINTS + 1, :2].T, ".", ms=2, color=colour)
        when.hist(points[:, 2], edges, histtype="step", color=colour, label=label)
    where.set(
        xlabel="x (pixels)", ylabel="y (pixels)", aspect="equal", title="Where on the detector"
    )
    where.invert_yaxis()
    when.set(xlabel="Image", ylabel="Reflections", title="When")
    when.legend()
    equivalents, *values = (v[:MOST_POINTS] for v in data.agreement)
    for value, label, colour in zip(values, ("before", "after"), ("C1", "C0"), strict=True):
        test.plot(equivalents, value, ".", ms=3, color=colour, label=label)
    if equivalents.size:
        for scale in (test.set_xscale, test.set_yscale):
            scale("symlog", linthresh=10 ** int(np.log10(np.median(np.abs(equivalents)) + 1)))
        test.plot(*[np.sort(equivalents)] * 2, "k", lw=0.7)
    test.set(
        xlabel="Mean of the untouched equivalents", ylabel="Changed observation", title="The test"
    )
    test.legend()
    return as_png(figure)


def _strip(pictures: FloatArray) -> bytes:
    """Return the `PANELS` side by side, on one square-root scale: red above zero, blue below."""
    roots = np.sign(pictures) * np.sqrt(np.abs(pictures) / np.nanmax(np.abs(pictures), initial=1))
    strip = np.hstack(list(np.pad(roots, ((0, 0), (0, 0), (0, 1)), constant_values=np.nan)))
    image.imsave(stream := io.BytesIO(), strip, cmap="RdBu_r", vmin=-1, vmax=1, format="png")
    return stream.getvalue()
