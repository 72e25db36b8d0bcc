"""PyMC's own machinery, through the Op."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

from tests.judging import LIMIT, assert_moments, sample
from tests.problems import small_flow

FLOW = small_flow()
OBSERVED = FLOW.simulate(1.3) + np.array([0.1, -0.2, 0.05, 0.1, 0.0, -0.1])


@pytest.fixture(scope="module")
def exact():
    nodes = np.linspace(-2, 4, 2001)
    log_density = [stats.norm.logpdf(OBSERVED, FLOW.simulate(x), 0.15).sum() for x in nodes]
    weights = np.exp(log_density) * stats.norm.pdf(nodes, 1, 0.5)
    mean = np.average(nodes, weights=weights)
    return mean, np.average((nodes - mean) ** 2, weights=weights)


@pytest.fixture
def model():
    with pm.Model() as model:
        pm.Normal("head", FLOW(pm.Normal("log_k", 1, 0.5)), 0.15, observed=OBSERVED)
        yield model


@pytest.mark.parametrize("sampler", ["pymc", "nutpie"])
def test_nuts(model, exact, sampler):
    assert_moments(sample(nuts_sampler=sampler, cores=2).posterior["log_k"], *exact)


def test_metropolis_predictives_and_log_likelihood(model, exact):
    idata = sample(pm.Metropolis(), draws=2500, tune=1000)
    assert_moments(idata.posterior["log_k"], *exact)
    idata = idata.isel(draw=slice(0, 250))
    mean = np.array([FLOW.simulate(x) for x in idata.posterior["log_k"].to_numpy().ravel()])

    pointwise = pm.compute_log_likelihood(idata, progressbar=False).log_likelihood["head"]
    expected = stats.norm.logpdf(OBSERVED, mean, 0.15)
    np.testing.assert_allclose(pointwise.to_numpy().reshape(-1, 6), expected)

    drawn = pm.sample_posterior_predictive(idata, random_seed=1, progressbar=False)
    noise = drawn.posterior_predictive["head"].to_numpy().reshape(-1, 6) - mean
    assert noise.std() == pytest.approx(0.15, rel=LIMIT / (2 * noise.size) ** 0.5)

    prior = pm.sample_prior_predictive(500, random_seed=1)
    mean = np.array([FLOW.simulate(x) for x in prior.prior["log_k"].to_numpy().ravel()])
    noise = prior.prior_predictive["head"].to_numpy()[0] - mean
    assert noise.std() == pytest.approx(0.15, rel=LIMIT / (2 * noise.size) ** 0.5)


def test_smc(model, exact):
    idata = pm.sample_smc(600, chains=2, cores=1, random_seed=1, progressbar=False)
    assert_moments(idata.posterior["log_k"], *exact)
