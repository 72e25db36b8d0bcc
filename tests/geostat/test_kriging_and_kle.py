import gstools
import numpy as np
import pandas as pd
import pytest

import pymc_reservoir as pr

RNG = np.random.default_rng(0)
GRID = pr.Grid(7, 5, RNG.uniform(5, 20, 7), 12, 1, origin=(4e5, 5e6))
DATA = pd.DataFrame(RNG.uniform(0, 60, (6, 2)) + GRID.origin, columns=["x", "y"])
DATA["value"] = RNG.normal(3, 1, 6)


@pytest.mark.parametrize("mean", [2.5, None])
@pytest.mark.parametrize("sd", [np.zeros(6), np.linspace(0, 0.5, 6)])
def test_kriging_agrees_with_gstools(mean, sd):
    model = gstools.Exponential(dim=2, var=2, len_scale=25)
    given = {"cond_pos": DATA[["x", "y"]].T.to_numpy(), "cond_val": DATA["value"].to_numpy()}
    ours, data = pr.Exponential(2.0, length_scale=25), DATA.assign(sd=sd)
    if mean is None:
        theirs = gstools.krige.Ordinary(model, cond_err=sd**2, **given)
        result = pr.ordinary_kriging(data, GRID, ours)
    else:
        theirs = gstools.krige.Simple(model, mean=mean, cond_err=sd**2, **given)
        result = pr.simple_kriging(data, GRID, ours, mean)
    np.testing.assert_allclose(np.reshape(result, (2, -1)), theirs(GRID.centers.T), atol=1e-8)


def test_the_expansion_is_weighted_by_volume():
    """The spectrum of exp(-|h|) on [0, 2] is 1 / (1 + ω²), with ω tan ω = 1 or -ω cot ω = 1."""
    widths = np.geomspace(1, 8, 200)
    grid = pr.Grid(200, 1, 2 * widths / widths.sum(), 1, 1)
    expansion = pr.karhunen_loeve(grid, pr.Exponential(length_scale=1.0), n_terms=3)
    roots = np.array([0.8603336, 2.0287578, 3.4256185])
    np.testing.assert_allclose(expansion.eigenvalues, 1 / (1 + roots**2), rtol=1e-3)
    modes = expansion.modes[:, 0]
    np.testing.assert_allclose(modes * grid.dx / 2 @ modes.T, np.eye(3), atol=1e-12)


@pytest.mark.parametrize("dx", [10.0, np.linspace(5, 15, 31)])
@pytest.mark.parametrize("angle", [0, 30])
def test_lanczos_agrees_with_a_dense_solver_and_meets_the_energy(dx, angle):
    grid = pr.Grid(31, 31, dx, 10, 1)
    cov = pr.Matern(2.0, (300, 150 if angle else 300), angle=angle)
    expansion = pr.karhunen_loeve(grid, cov, energy=0.99)
    weights = np.sqrt(grid.volumes.ravel() / grid.volumes.sum())
    dense = np.linalg.eigvalsh(weights[:, None] * cov.matrix(grid.centers) * weights)[::-1]
    np.testing.assert_allclose(expansion.eigenvalues, dense[: expansion.n_terms], rtol=1e-8)
    assert expansion.energy[-2] < 0.99 <= expansion.energy[-1]
