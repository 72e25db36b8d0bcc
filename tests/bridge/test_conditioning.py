import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import linalg, stats

import pymc_reservoir as pr
from pymc_reservoir.inversion.problem import Problem
from tests.bridge.moments import field_moments
from tests.judging import assert_moments, sample, slow
from tests.problems import central_differences
from tests.targets import quadrature

GRID = pr.Grid(5, 3, [10, 20, 10, 5, 15], 15, 1, origin=(5e5, 5.4e6))
COV = pr.Exponential(2.0, (90, 50), angle=20)
MATRIX = COV.matrix(GRID.centers)
MEAN = np.linspace(2, 4, 15)
METHODS = [{"method": "cholesky"}, {"method": "sqrt"}, {"method": "kle", "energy": 1.0}]


def table(cells, values, sd=None, grid=GRID):
    data = pd.DataFrame(grid.centers[cells] + 0.5, columns=list("xyz"[: len(grid.shape)])).assign(
        value=values
    )
    return data if sd is None else data.assign(sd=sd)


def dense(mean, matrix, cells, values, sd):
    gain = matrix[:, cells] @ np.linalg.inv(matrix[np.ix_(cells, cells)] + np.diag(np.square(sd)))
    return mean + gain @ (values - mean[cells]), matrix - gain @ matrix[cells]


@pytest.mark.parametrize("sd", [[0, 0, 0], [0, 0.4, 0], [0.2, 0.4, 1]])
@pytest.mark.parametrize("options", METHODS)
def test_conditional_moments_are_the_dense_ones(options, sd):
    cells, values = [1, 8, 14], np.array([5.0, 1.0, 3.3])
    with pm.Model() as model:
        data = table(cells, values, sd)
        field = pr.GaussianField("f", GRID, MEAN.reshape(3, 5), COV, hard_data=data, **options)
    mean, root = field_moments(model, [field])
    expected = dense(MEAN, MATRIX, cells, values, sd)
    np.testing.assert_allclose(mean, expected[0], atol=1e-10)
    np.testing.assert_allclose(root @ root.T, expected[1], atol=1e-10)
    assert np.linalg.matrix_rank(root) == root.shape[1] == 15 - sd.count(0)


@pytest.mark.parametrize("options", [*METHODS, {"n_terms": 8}])
def test_repeats_and_a_nearly_singular_covariance(options):
    grid, cov = pr.Grid(12, 9, 10, 10, 1, origin=(5e5, 5.4e6)), pr.Gaussian(1.0, length_scale=90)
    cells, values = [3, 4, 50, 50, 100], [1.0, 1.1, 2.0, 2.0, 0.3]
    data = table(cells, values, grid=grid)
    with pm.Model():
        field = pr.GaussianField("f", grid, 1.5, cov, hard_data=data, **options)
    draws = pm.draw(field, 20, random_seed=1, mode="FAST_COMPILE").reshape(20, -1)
    np.testing.assert_allclose(draws[:, cells], np.tile(values, (20, 1)), rtol=0, atol=1e-10)
    assert 0.01 < draws.std(axis=0).max() < 2


@pytest.mark.parametrize("second_range", [(90, 50), 30])
@pytest.mark.parametrize("options", METHODS)
def test_hard_data_on_two_correlated_fields_inform_both(options, second_range):
    second = pr.Exponential(0.01, second_range, angle=20)
    with pm.Model() as model:
        f = pr.GaussianField("f", GRID, 3.0, COV, hard_data=table([1, 8], [5.0, 1.0]), **options)
        data = table([8, 12], [0.1, 0.4], [0, 0.05])
        g = pr.GaussianField(
            "g", GRID, 0.25, second, hard_data=data, correlated_with=f, correlation=-0.7, **options
        )
    mean, root = field_moments(model, [f, g])
    other = second.matrix(GRID.centers)
    cross = -0.7 * linalg.sqrtm(other) @ linalg.sqrtm(MATRIX)
    joint = np.block([[MATRIX, cross.T], [cross, other]])
    expected = dense(
        np.repeat([3, 0.25], 15), joint, [1, 8, 23, 27], [5, 1, 0.1, 0.4], [0, 0, 0, 0.05]
    )
    np.testing.assert_allclose(mean, expected[0], atol=1e-9)
    np.testing.assert_allclose(root @ root.T, expected[1], atol=1e-9)
    assert not model.observed_RVs


@pytest.mark.parametrize("options", [METHODS[0], METHODS[2]])
@pytest.mark.parametrize("random_range", [False, True])
def test_random_parameters_give_the_dense_conditional_and_likelihood(options, random_range):
    cells, values, sd = [1, 8, 14], np.array([5.0, 1.0, 3.3]), [0, 0.4 * random_range, 0]
    with pm.Model() as model:
        level, variance = pm.Normal("level", 3), pm.HalfNormal("variance")
        major = pm.LogNormal("major", 4, 0.3) if random_range else 90
        cov = pr.Exponential(variance, (major, 50), angle=20)
        pr.GaussianField("f", GRID, level, cov, hard_data=table(cells, values, sd), **options)
    fixed = pm.do(
        model, {"level": 2.5, "variance": 2.0} | ({"major": 90.0} if random_range else {})
    )
    mean, root = field_moments(fixed, [fixed["f"]])
    expected = dense(np.full(15, 2.5), MATRIX, cells, values, sd)
    np.testing.assert_allclose(mean, expected[0], atol=1e-8)
    np.testing.assert_allclose(root @ root.T, expected[1], atol=1e-8)
    marginal = stats.multivariate_normal([2.5] * 3, MATRIX[np.ix_(cells, cells)] + np.diag(sd) ** 2)
    logp = fixed.observedlogp.eval(mode="FAST_COMPILE")
    assert logp == pytest.approx(marginal.logpdf(values))


@pytest.mark.parametrize("options", [METHODS[0], slow({"n_terms": 6})])
def test_derivatives_by_the_variogram(options):
    with pm.Model():
        variance = pm.HalfNormal("variance")
        cov = pr.Matern(variance, pm.LogNormal("ranges", 4 + variance / 5, 0.3, shape=2), angle=20)
        data = table([1, 8, 14], [5.0, 1.0, 3.3], [0, 0.4, 0])
        field = pr.GaussianField("f", GRID, pm.Normal("level", 3), cov, hard_data=data, **options)
        pm.Normal("d", field[1], 0.3, observed=np.arange(5.0))
        target = Problem(compile_kwargs={"mode": "FAST_COMPILE"}).given()
    z = np.random.default_rng(0).normal(0, 0.5, target.problem.size)
    state = target.linearise(z)
    numerical = central_differences(lambda z: np.append(*target.evaluate(z)[1:3]), z)
    np.testing.assert_allclose(
        np.vstack([state.gradient, state.jacobian]), numerical, rtol=1e-5, atol=1e-6
    )


@pytest.mark.slow
def test_auto_step_samples_an_uncertain_mean_variance_and_range():
    read, observed = [0, 2, 5, 6, 12, 13], np.array([4.5, 3.9, 4.4, 3.1, 1.6, 2.0])
    with pm.Model():
        level = pm.Normal("level", 2, 1)
        log_variance, log_range = pm.Normal("v", 0, 0.6), pm.Normal("r", 4, 0.6)
        cov = pr.Exponential(pm.math.exp(log_variance), pm.math.exp(log_range))
        f = pr.GaussianField("f", GRID, level, cov, hard_data=table([1, 8], [5.0, 1.0]))
        pm.Normal("d", f.ravel()[read], 0.2, observed=observed)
        posterior = sample(pr.auto_step(), 2000).posterior

    points = GRID.centers[[1, 8, *read]]
    distance = np.linalg.norm(points[:, None] - points, axis=-1)

    def log_density(level, v, r):
        matrix = np.exp(v[:, None, None] - 3 * distance / np.exp(r)[:, None, None])
        matrix += np.diag([0, 0] + [0.04] * 6)
        gap = np.append([5, 1], observed) - level[:, None]
        misfit = np.sum(gap * np.linalg.solve(matrix, gap[..., None])[..., 0], axis=1)
        prior = (level - 2) ** 2 + (v / 0.6) ** 2 + ((r - 4) / 0.6) ** 2
        return -(misfit + np.linalg.slogdet(matrix)[1] + prior) / 2

    axes = np.linspace(-2, 7, 40), np.linspace(-3, 3, 40), np.linspace(1, 7, 40)
    mean, covariance = quadrature(log_density, *axes)
    draws = np.stack([posterior[name] for name in ("level", "v", "r")], axis=-1)
    assert_moments(draws, mean, np.diag(covariance))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"hard_data": table([1, 2], [1, 2]).assign(x=[5e5, 0])}, "row 1 of hard_data.*outside"),
        ({"hard_data": table([1, 2, 1], [1, 2, 3])}, "rows 0 and 2.*conflicting"),
        ({"hard_data": table([1, 2], [1, np.nan])}, "row 1 of hard_data: value"),
        ({"hard_data": table([1], [1], -1)}, "row 0 of hard_data: sd"),
        ({"hard_data": table([1, 2, 3], [1, 2, 3]), "n_terms": 2}, "3 exact.*2 terms"),
        ({"n_terms": 16}, "only 15 cells"),
        ({"n_terms": 2, "energy": 0.5}, "not both"),
        ({"n_terms": 2, "method": "sqrt"}, "for method='kle'"),
        ({"correlation": 0.5}, "together"),
        ({"correlated_with": MEAN, "correlation": 0.5}, "must be a GaussianField"),
    ],
)
def test_mistakes_are_named(options, message):
    with pm.Model() as model, pytest.raises(ValueError, match=message):
        pr.GaussianField("f", GRID, 0, COV, **options)
    assert not model.named_vars


def test_hard_data_on_a_tree_of_correlated_fields():
    with pm.Model() as model:
        a = pr.GaussianField("a", GRID, 0.0, COV)
        b = pr.GaussianField("b", GRID, 0.0, COV, correlated_with=a, correlation=0.8)
        c = pr.GaussianField("c", GRID, 0.0, COV, None, table([1], [2.0]), b, 0.7)
        d = pr.GaussianField("d", GRID, 0.0, COV, None, table([2], [-1.0]), a, 0.6)
        with pytest.raises(ValueError, match=r"would not follow the pm.Data 'range'"):
            pr.GaussianField("e", GRID, 0.0, pr.Spherical(1.0, pm.Data("range", 50.0)))
    between = np.array(
        [[1, 0.8, 0.56, 0.6], [0.8, 1, 0.7, 0.48], [0.56, 0.7, 1, 0.336], [0.6, 0.48, 0.336, 1]]
    )
    expected = dense(np.zeros(60), np.kron(between, MATRIX), [31, 47], [2, -1], [0, 0])
    mean, root = field_moments(model, [a, b, c, d])
    np.testing.assert_allclose(mean, expected[0], atol=1e-9)
    np.testing.assert_allclose(root @ root.T, expected[1], atol=1e-9)
