import numpy as np
import pytest
from support import TINY

from dials_gmodel.io.inputs import read_experiments
from validation.scoring import score


def test_dials_reads_back_the_images_and_the_geometry(tiny, tiny_truth):
    (experiment,) = read_experiments(str(tiny / "imported.expt"))
    image = experiment.imageset.get_raw_data(3)[0].as_numpy_array()
    np.testing.assert_array_equal(image, tiny_truth.counts(3))
    true = tiny_truth.experiments[0]
    assert experiment.detector[0].get_origin() == pytest.approx(true.detector[0].get_origin())
    assert experiment.scan.get_oscillation() == (0, TINY.step_deg)


def test_dials_measures_the_intensities_that_were_put_in(tiny, tiny_truth):
    result = score(tiny_truth, tiny / "gmodel.expt", tiny / "gmodel.refl")
    assert abs(np.median(result.summed_z)) < 0.15
    assert np.median(np.abs(result.summed_z)) == pytest.approx(0.675, abs=0.1)
