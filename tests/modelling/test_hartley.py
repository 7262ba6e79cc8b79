"""The transform of the fields, against SciPy's."""

import numpy as np
import pytest
from scipy import fft
from support import SEED

from dials_gmodel.modelling.smoothing.hartley import transform_for, transformed


@pytest.mark.parametrize("shape", [(1, 2), (1, 8), (2, 10), (5, 24), (7, 100), (20, 768)])
def test_the_transform_of_a_field(shape):
    field, tables = (
        np.random.default_rng(SEED).normal(size=shape).astype("f4"),
        transform_for(*shape),
    )
    fourier = fft.fft(fft.dct(field, norm="ortho", axis=0), norm="ortho")
    spectrum = transformed(field, tables, tables.forward)
    np.testing.assert_allclose(spectrum, fourier.real - fourier.imag, atol=1e-5)
    np.testing.assert_allclose(transformed(spectrum, tables, tables.back), field, atol=1e-5)
