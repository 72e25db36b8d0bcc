"""Priors, and the fields that given coefficients stand for. Add to them, but change none."""

from functools import partial

import numpy as np
import pandas as pd
import pymc as pm
import pytensor

import pymc_reservoir as pr
from tests.release.flows import uneven, wave

METHODS = ("cholesky", "sqrt", "kle", "fft", "vecchia")
CORES = pd.DataFrame({"x": [5.0, 61.0], "y": [112.0, 139.0], "value": [3.1, 1.2], "sd": [0, 0.2]})


def even(nx=7, ny=5, **options):
    return pr.Grid(nx, ny, 13.0, 9.0, 6.0, origin=(-20.0, 100.0), **options)


def tilted(variance=0.8, reach=1.0):
    return pr.Exponential(variance, practical_range=(70.0 * reach, 31.0 * reach), angle=25.0)


def plain(method):
    grid = even() if method == "fft" else uneven()
    cov = pr.Spherical(0.5, practical_range=(90.0, 40.0), angle=110.0, nugget=0.05) + tilted()
    pr.GaussianField("f", grid, 2 + wave(grid.shape), cov, method)


def layers(method):
    grid = even(nz=3) if method == "fft" else uneven(layered=True)
    cov = pr.Matern(0.7, practical_range=(50.0, 30.0, 4.0), angle=15.0, nu=1.5)
    pr.GaussianField("f", grid, 2.0, cov, method)


def hard_data(method):
    pr.GaussianField("f", even(), 2.0, tilted(), method, CORES)


def correlated(method):
    first = pr.GaussianField("f", even(), 2.0, tilted(), method)
    pr.GaussianField("g", even(), -1.0, tilted(0.3), method, CORES, first, -0.6)


def unlike(method):
    first = pr.GaussianField("f", even(), 2.0, tilted(), method, CORES)
    cov = pr.Gaussian(0.3, length_scale=(12.0, 7.0), angle=70.0)
    pr.GaussianField("g", even(), -1.0, cov, method, correlated_with=first, correlation=0.5)


def unknown_variance(method):
    cov = tilted(pm.math.exp(pm.Normal("log_variance")))
    pr.GaussianField("f", even(), pm.Normal("mean"), cov, method, CORES.drop(columns="sd"))


def unknown_range(method):
    pr.GaussianField("f", even(), 2.0, tilted(reach=pm.math.exp(pm.Normal("log_reach"))), method)


def default(grid, **options):
    pr.GaussianField("f", grid(), 2.0, tilted(), **options)


PRIORS = {
    **{
        f"{make.__name__} {method}": partial(make, method)
        for make in (plain, layers, hard_data, correlated, unknown_variance)
        for method in METHODS
    },
    **{f"unlike {method}": partial(unlike, method) for method in METHODS[:3]},
    **{f"unknown_range {method}": partial(unknown_range, method) for method in METHODS[:2]},
    "default": partial(default, uneven),
    "default with n_terms": partial(default, uneven, n_terms=6),
    "default with energy": partial(default, uneven, energy=0.8),
    "default on many even cells": partial(default, partial(even, 61, 43)),
    "default on many uneven cells": partial(
        default, lambda: pr.Grid(61, 43, 13 + 4 * wave(61), 9 + 2 * wave(43), 6.0)
    ),
    "few terms on many cells": partial(default, partial(even, 37, 23), n_terms=5),
    "pymc covariance": lambda: pr.GaussianField(
        "f", uneven(), 2.0, 0.8 * pm.gp.cov.Matern32(2, ls=[40.0, 15.0])
    ),
}


def numbers(name):
    """Return the size of each free variable, and the fields at fixed values of them."""
    with pm.Model() as model:
        PRIORS[name]()
    shapes = {rv.name: rv.type.shape for rv in model.free_RVs}
    fields = model.replace_rvs_by_values(model.deterministics)
    run = pytensor.function(model.value_vars, fields, mode="FAST_COMPILE")
    values = run(**{key: wave(shape, 1 + len(key) / 7) for key, shape in shapes.items()})
    result = {f"shape of {key}": np.array(shape, int) for key, shape in shapes.items()}
    for field, value in zip(model.deterministics, values, strict=True):
        result[field.name] = value.ravel()[:: 1 + value.size // 200]
    return result
