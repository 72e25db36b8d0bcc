"""Posteriors with known answers. None of them uses the simulator."""

from functools import cache
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import stats

from pymc_reservoir.inversion.problem import Problem


class Known(NamedTuple):
    problem: Problem
    mean: np.ndarray
    covariance: np.ndarray

    @property
    def model(self):
        return self.problem.model

    @property
    def moments(self):
        return self.mean, np.diag(self.covariance)


def quadrature(log_density, *axes):
    """Return the mean and covariance of a density given on a grid."""
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))
    values = log_density(*points.T)
    weights = np.exp(values - values.max())
    mean = np.average(points, axis=0, weights=weights)
    return mean, np.atleast_2d(np.cov(points.T, aweights=weights, ddof=0))


@cache
def linear():
    """Five correlated unknowns with a mean away from zero, and three data."""
    rng = np.random.default_rng(3)
    matrix, mean = rng.normal(size=(3, 5)), np.array([1.0, -2, 3, 0.5, 2])
    prior = 0.8 * np.exp(-np.abs(np.subtract.outer(range(5), range(5))) / 2)
    noise = np.array([0.6, 1.0, 0.8])
    data = matrix @ mean + [1.5, -1.0, 2.0]
    with pm.Model():
        pm.Normal("d", matrix @ pm.MvNormal("m", mean, prior), noise, observed=data)
        problem = Problem()
    gain = prior @ matrix.T @ np.linalg.inv(matrix @ prior @ matrix.T + np.diag(noise**2))
    return Known(problem, mean + gain @ (data - matrix @ mean), prior - gain @ matrix @ prior)


def _bent(a, b, math):
    return [math.exp(0.7 * a) + 0.5 * b**2, a - 0.4 * a * b]


@cache
def nonlinear():
    """Two unknowns with a skewed, bent posterior."""
    mean, sd, data, noise = [0.5, 0.8], [0.7, 0.5], [2.4, 0.2], [0.35, 0.6]
    with pm.Model():
        m = pm.Normal("m", mean, sd)
        pm.Normal("d", pt.stack(_bent(m[0], m[1], pt)), noise, observed=data)
        problem = Problem()

    def log_density(a, b):
        prior = stats.norm.logpdf(np.column_stack([a, b]), mean, sd).sum(axis=1)
        return prior + stats.norm.logpdf(data, np.transpose(_bent(a, b, np)), noise).sum(axis=1)

    return Known(problem, *quadrature(log_density, *[np.linspace(-4, 5, 600)] * 2))


@cache
def unknown_noise(tilt=10):
    """One unknown and its noise level, with heavy-tailed errors and a potential."""
    times = np.linspace(0.2, 2, 8)
    data = np.exp(0.6 * times) + np.array([0.3, -0.2, 0.1, 1.9, -0.4, 0.2, -0.1, 0.3])
    with pm.Model():
        m, sigma = pm.Normal("m", 0.3, 0.5), pm.HalfNormal("sigma", 1.0)
        pm.StudentT("d", nu=4, mu=pt.exp(m * times), sigma=sigma, observed=data)
        pm.Potential("tilt", tilt * m)
        problem = Problem()

    def log_density(m, sigma):
        likelihood = stats.t.logpdf(data, 4, np.exp(np.outer(m, times)), sigma[:, None]).sum(axis=1)
        return likelihood + stats.norm.logpdf(m, 0.3, 0.5) - sigma**2 / 2 + tilt * m

    axes = np.linspace(-3, 1.5, 900), np.linspace(0.02, 5, 500)
    return Known(problem, *quadrature(log_density, *axes))
