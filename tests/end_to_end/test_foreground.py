"""Our foreground mask against DIALS' own."""

import numpy as np
import pytest
from dials.algorithms.profile_model.gaussian_rs import Model
from dials.array_family import flex
from support import real_still

from dials_gmodel.io import shoeboxes
from dials_gmodel.io.columns import column
from dials_gmodel.io.inputs import read_experiments, read_reflections
from dials_gmodel.plugin.images import quick_masks


def assert_masks_agree(experiments, table, monkeypatch):
    def masks():
        table["shoebox"] = flex.shoebox(table["panel"], table["bbox"], allocate=True)
        table.compute_mask(experiments)
        return np.concatenate([box.mask.as_numpy_array() for box in table["shoebox"]], axis=None)

    theirs, marked, mark = masks(), [], shoeboxes.mark_box
    monkeypatch.setattr(shoeboxes, "mark_box", lambda *box: marked.append(mark(*box)))
    with quick_masks():
        ours = masks()
    assert len(marked) == len(table) > 200
    assert np.mean(ours != theirs) < 1e-4


@pytest.mark.parametrize("sweep", ["insulin", "cysteine"])
@pytest.mark.parametrize("varies", [False, True])
def test_on_real_sweeps(request, monkeypatch, sweep, varies):
    folder = request.getfixturevalue(sweep)
    experiments = read_experiments(str(folder / "stock.expt"), with_images=False)
    for experiment in experiments if varies else ():
        growth = flex.double(np.linspace(1, 1.5, experiment.scan.get_num_images()))
        sigmas = experiment.profile.sigma_b(), experiment.profile.sigma_m()
        experiment.profile = Model(None, 3, *(growth * sigma for sigma in sigmas), deg=True)
    assert_masks_agree(experiments, read_reflections(str(folder / "stock.refl")), monkeypatch)


def test_on_a_real_still(shared, monkeypatch):
    experiments = real_still(shared)
    experiments[0].profile, experiments[0].scan = Model(None, 3, 0.03, 0.1, deg=True), None
    table = flex.reflection_table.from_predictions_multi(experiments, dmin=2)
    table.compute_bbox(experiments)
    assert_masks_agree(experiments, table, monkeypatch)


def test_dials_integrate_gives_the_foregrounds_and_the_profile_model_of_stock(growing):
    ours, stock = (read_reflections(str(growing / f"{n}.refl")) for n in ("gmodel", "glm"))
    sizes = [
        dict(zip(map(tuple, column(t, "bbox")), t["num_pixels.foreground"], strict=True))
        for t in (ours, stock)
    ]
    both = np.array([[size[box] for size in sizes] for box in sizes[0].keys() & sizes[1].keys()])
    assert len(both) > 0.95 * len(stock)
    assert np.abs(np.diff(both)).sum() < 1e-3 * both[:, 1].sum()
    ours, stock = (read_experiments(str(growing / f"{n}.expt"), False) for n in ("gmodel", "glm"))
    assert ours[0].profile.to_dict() == stock[0].profile.to_dict()
