import gstools
import numpy as np
import pandas as pd
import pytest

import pymc_reservoir as pr

GRID = pr.Grid(9, 6, 10, 20, 1)


def test_a_plane_has_a_parabola():
    x, y = GRID.centers.T
    variogram = pr.field_variogram((2 * x + 3 * y).reshape(GRID.shape), GRID, (1, -1), 3)
    np.testing.assert_allclose(variogram, (40 * np.arange(1, 4)) ** 2 / 2)
    np.testing.assert_allclose(variogram["lag"], np.hypot(10, 20) * np.arange(1, 4))
    with pytest.raises(ValueError, match="longer than the grid"):
        pr.field_variogram(np.zeros(GRID.shape), GRID, (0, 1), 6)


def test_the_envelope_surrounds_the_model():
    cov = pr.Spherical(2.0, 60.0)
    root = np.linalg.cholesky(cov.matrix(GRID.centers))
    fields = (np.random.default_rng(0).normal(size=(4000, 54)) @ root.T).reshape(2, -1, 6, 9)
    envelope = pr.variogram_envelope(fields, GRID)
    model = cov.variogram(envelope.index.to_numpy())
    np.testing.assert_allclose(envelope["mean"], model, rtol=0.04)
    assert (envelope["min"] < model / 2).all()
    assert (envelope["max"] > model * 2).all()


@pytest.mark.parametrize("angle", [None, 120])
def test_scattered_data_agree_with_gstools(angle):
    x, y, value = np.random.default_rng(0).uniform(0, 10, (3, 80))
    edges, along = np.linspace(0, 8, 6), {}
    if angle:
        along = {"angles": np.radians(angle), "angles_tol": np.radians(22.5)}
    _, expected, counts = gstools.vario_estimate((x, y), value, edges, return_counts=True, **along)
    table = pr.scattered_variogram(pd.DataFrame({"x": x, "y": y, "value": value}), edges, angle)
    np.testing.assert_allclose(table["variogram"], expected)
    np.testing.assert_array_equal(table["pairs"], counts)
