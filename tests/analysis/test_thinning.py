import numpy as np
import pytest
from scipy.signal import lfilter

import pymc_reservoir as pr
from tests import targets
from tests.judging import sample


def test_the_variogram_is_its_definition():
    chains = np.random.default_rng(0).normal(1e4, 1, (3, 40))
    expected = [np.mean((chains[:, s:] - chains[:, : 40 - s]) ** 2) / 2 for s in range(21)]
    np.testing.assert_allclose(pr.chain_variogram(chains), expected, atol=1e-10)


def test_the_lag_of_an_autoregression():
    chains = lfilter([1], [1, -0.9], np.random.default_rng(0).normal(size=(4, 200_000)))
    assert pr.thinning_lag(chains) == pytest.approx(np.log(0.05) / np.log(0.9), rel=0.1)


def test_thinning_a_result():
    known = targets.linear()
    step = pr.PriorMetropolis(problem=known.problem, beta=0.3, updates=1)
    idata = sample(step, 2000, model=known.model)
    lag, thinned = pr.thinning_lag(idata), pr.thin(idata)
    assert lag > 10
    np.testing.assert_array_equal(thinned.posterior["m"], idata.posterior["m"][:, ::lag])
    assert thinned.sample_stats.sizes["draw"] == thinned.posterior.sizes["draw"]


def test_chains_that_disagree_have_no_lag():
    with pytest.raises(ValueError, match="does not reach its sill"):
        pr.thinning_lag(np.random.default_rng(0).normal([[0], [10]], 1, (2, 100)))
