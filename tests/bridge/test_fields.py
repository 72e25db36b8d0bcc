import gstools
import numpy as np
import pymc as pm
import pytensor
import pytest

import pymc_reservoir as pr
from tests.bridge.moments import field_moments

GRID = pr.Grid(4, 3, [10, 20, 10, 5], 15, 1, origin=(500, 100))
COV = pr.Exponential(2.0, length_scale=(40, 20), nugget=0.1)
MEAN = np.arange(12.0).reshape(3, 4)


@pytest.mark.parametrize(
    ("cov", "method"),
    [
        (COV, "cholesky"),
        (COV, "sqrt"),
        (COV.matrix(GRID.centers), None),
        (gstools.Exponential(dim=2, var=2, len_scale=[40, 20], nugget=0.1), None),
        (2 * pm.gp.cov.Matern12(2, ls=[40, 20]) + pm.gp.cov.WhiteNoise(0.1**0.5), None),
    ],
)
def test_fields_have_the_stated_mean_and_covariance(cov, method):
    with pm.Model() as model:
        field = pr.GaussianField("f", GRID, MEAN, cov, method=method)
    mean, root = field_moments(model, [field])
    np.testing.assert_allclose(mean, MEAN.ravel())
    np.testing.assert_allclose(root @ root.T, COV.matrix(GRID.centers), atol=1e-5)
    assert np.allclose(root, root.T) == (method == "sqrt")


def test_dims_and_a_random_mean():
    other = pr.Grid(2, 3, 1, 15, 1, origin=(0, 100))
    with pm.Model():
        level = pm.Normal("level", 3, 2)
        pr.GaussianField("f", GRID, level, COV)
        pr.GaussianField("g", other, 0, COV)
        prior = pm.sample_prior_predictive(3000, random_seed=1).prior
    assert prior["f"].dims == ("chain", "draw", "y", "x")
    assert prior["g"].dims == ("chain", "draw", "y", "g_x")
    np.testing.assert_array_equal(prior["x"], GRID.x)
    np.testing.assert_allclose(prior["f"].var(("chain", "draw")), 6.1, rtol=4.5 * (2 / 3000) ** 0.5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"mean": MEAN.T}, "transposed"),
        ({"mean": pytensor.tensor.zeros((4, 3))}, "transposed"),
        ({"mean": np.nan}, "not finite"),
        ({"method": "lu"}, "method"),
        ({"cov": 2.0}, "cov must be"),
        ({"cov": np.ones((12, 12)) - 0.5 * np.eye(12)}, "not positive definite"),
        ({"cov": gstools.Gaussian(dim=1)}, "1 dimensions"),
    ],
)
def test_a_bad_field_is_refused_and_leaves_the_model_alone(change, message):
    with pm.Model() as model, pytest.raises(ValueError, match=message):
        pr.GaussianField(**{"name": "f", "grid": GRID, "mean": 0, "cov": COV} | change)
    assert not model.named_vars
