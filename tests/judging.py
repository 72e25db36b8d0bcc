"""Comparison of draws with a known answer, in Monte Carlo standard errors."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr

from pymc_reservoir.steps.parts.base import WhitenedStep

# A correct sampler passes one such comparison with probability 1 - 7e-6.
LIMIT = 4.5


def slow(*values):
    """Return a case of a parametrised test that the quick command leaves out."""
    return pytest.param(*values, marks=pytest.mark.slow)


def sample(step=None, draws=1500, tune=400, **options):
    defaults = {"chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}
    if isinstance(step, WhitenedStep) and not step.problem.others:
        # Only the trace is left to PyMC, and compiling that would take longer than the run.
        defaults["compile_kwargs"] = {"mode": "FAST_COMPILE"}
    return pm.sample(
        draws, tune=tune, step=step, compute_convergence_checks=False, **defaults | options
    )


def _dataset(draws):
    draws = np.asarray(draws, dtype=float)
    return xr.Dataset({"x": (("chain", "draw", "entry"), draws.reshape(*draws.shape[:2], -1))})


def ess(draws, method="bulk"):
    return az.ess(_dataset(draws), method=method)["x"].to_numpy()


def rhat(draws):
    return az.rhat(_dataset(draws))["x"].to_numpy()


def errors(draws, expected, reference_error=0.0):
    """Return the errors of the means of (chain, draw, ...) in standard errors."""
    values = _dataset(draws)["x"].to_numpy()
    variance = values.var(axis=(0, 1)) / ess(values, "mean") + np.ravel(reference_error) ** 2
    return (values.mean(axis=(0, 1)) - np.ravel(expected)) / np.sqrt(variance)


def assert_moments(draws, mean, variance, min_ess=200, reference_ess=np.inf):
    """Check means and variances, and that the draws are enough to tell."""
    draws = _dataset(draws)["x"].to_numpy()
    mean, variance = np.ravel(mean), np.ravel(variance)
    squares = (draws - mean) ** 2
    scores = [
        errors(draws, mean, np.sqrt(variance / reference_ess)),
        errors(squares, variance, squares.std(axis=(0, 1)) / np.sqrt(reference_ess)),
    ]
    assert np.abs(scores).max() < LIMIT, f"biased: {np.abs(scores).max(axis=1)} standard errors"
    assert ess(draws).min() > min_ess, f"too few effective draws: {ess(draws).min()}"
    assert rhat(draws).max() < 1.03


def assert_reference(idata, reference, min_ess):
    """Check every cell of every field in a case's reference posterior."""
    for name, table in reference.groupby("variable"):
        table = table.sort_values(["iy", "ix"])
        mean, sd, size = (table[column].to_numpy() for column in ("mean", "sd", "ess"))
        assert_moments(idata.posterior[name], mean, sd**2, min_ess, reference_ess=size)
