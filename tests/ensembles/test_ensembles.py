import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import cache, partial

import numpy as np
import pymc as pm
import pytest

import pymc_reservoir as pr
from pymc_reservoir.ensembles import laplace
from pymc_reservoir.inversion.problem import Problem
from tests import targets
from tests.judging import assert_moments, slow

GRID = pr.Grid(4, 2, 10, 10, 1)
COV = pr.Exponential(0.8, 40.0)
METHODS = {
    "laplace": pr.sample_laplace,
    "rml": pr.sample_rml,
    "pilot points": partial(pr.sample_pilot_points, points=8),
    "rejection laplace": pr.sample_rejection,
    "rejection prior": partial(pr.sample_rejection, envelope="prior", scale=1.1),
    "deformation": partial(pr.sample_gradual_deformation, threshold=0.5),
}


@cache
def linear_field():
    matrix, data = np.random.default_rng(0).normal(size=(3, 8)), np.array([1.0, -4, 3])
    with pm.Model():
        field = pr.GaussianField("f", GRID, 2.0, COV)
        pm.Normal("d", matrix @ (field.ravel() - 2), 1.2, observed=data)
        problem = Problem()
    prior = COV.matrix(GRID.centers)
    gain = prior @ matrix.T @ np.linalg.inv(matrix @ prior @ matrix.T + 1.44 * np.eye(3))
    return targets.Known(problem, 2 + gain @ data, prior - gain @ matrix @ prior)


def run(method, draws, problem=None, **options):
    defaults = {"random_seed": 1, "cores": 1, "progressbar": False}
    return method(draws, problem=problem or linear_field().problem, **defaults | options)


@pytest.mark.parametrize("name", list(METHODS)[:-1])
def test_exact_on_a_linear_model(name):
    result = run(METHODS[name], 2000)
    assert result.posterior["f"].dims == ("chain", "draw", "y", "x")
    assert result.sample_stats["converged"].all()
    assert "d" in result.observed_data
    assert_moments(result.posterior["f"].to_numpy().reshape(2, 1000, -1), *linear_field().moments)


@pytest.mark.parametrize("name", METHODS)
def test_draws_do_not_depend_on_how_the_work_is_split(name):
    alone = run(METHODS[name], 12)
    pooled = run(METHODS[name], 20, cores=2)
    np.testing.assert_array_equal(pooled.posterior["f"][:, :12], alone.posterior["f"])
    z, stats = alone.posterior["f_coefficients"], alone.sample_stats
    np.testing.assert_allclose(stats["objective"] - stats["misfit"], (z**2).sum(axis=-1) / 2)


@pytest.mark.parametrize(
    "pool",
    [
        ThreadPoolExecutor,
        slow(partial(ProcessPoolExecutor, mp_context=multiprocessing.get_context("spawn"))),
    ],
)
def test_any_executor_gives_the_same_draws(pool):
    with pool(2) as executor:
        spread = run(pr.sample_rml, 40, executor=executor)
    np.testing.assert_allclose(
        spread.posterior["f"], run(pr.sample_rml, 40).posterior["f"], atol=1e-12
    )


def test_pilot_points_correct_by_kriging():
    points = GRID.centers[[1, 6]]
    rml = {"tolerance": 1e9}
    prior = (
        run(pr.sample_pilot_points, 5, points=points, **rml).posterior["f"].to_numpy().reshape(5, 8)
    )
    misfits = {}
    for objective in ("full", "misfit"):
        result = run(pr.sample_pilot_points, 5, points=points, objective=objective)
        change = result.posterior["f"].to_numpy().reshape(5, 8) - prior
        columns = COV.matrix(GRID.centers, points)
        np.testing.assert_allclose(change, change @ columns @ np.linalg.pinv(columns), atol=1e-9)
        misfits[objective] = np.abs(change).sum()
    assert 0 < misfits["full"] < misfits["misfit"]


@pytest.mark.parametrize("moves", ["global", "local"])
def test_deformation_stops_by_lius_rule_and_flags_the_rest(moves):
    stats = run(pr.sample_gradual_deformation, 30, moves=moves).sample_stats
    assert stats["misfit"].max() <= 1.6 * 3
    assert stats["n_iterations"].max() > 0
    with pytest.warns(UserWarning, match=r"has \d+ of 30 members") as caught:
        stats = run(METHODS["deformation"], 30, moves=moves, max_iterations=2).sample_stats
    assert len(caught) == 1
    np.testing.assert_array_equal(stats["converged"], stats["misfit"] <= 0.5)


def test_rejection_reports_violations_and_keeps_its_budget():
    with pytest.warns(UserWarning, match="not exact"):
        stats = run(pr.sample_rejection, 200, targets.nonlinear().problem).sample_stats
    assert 0 < (stats["violation"] > 0).mean() < 1
    with pytest.warns(UserWarning, match="max_proposals"):
        result = run(pr.sample_rejection, 50, envelope="prior", max_proposals=100)
    assert result.sample_stats["n_solves"].sum() <= 100
    failed = ~result.sample_stats["converged"].to_numpy()
    assert np.isnan(result.posterior["f"].to_numpy()[failed]).all()


@pytest.mark.parametrize(
    ("error", "message", "kept"),
    [(RuntimeError, "1 raised an error", 9), (KeyboardInterrupt, "interrupted", 4)],
)
def test_nothing_finished_is_lost(monkeypatch, error, message, kept):
    whole, calls, member = run(pr.sample_laplace, 9), iter(range(9)), laplace._member

    def failing(*arguments):
        if next(calls) == 4:
            raise error
        return member(*arguments)

    monkeypatch.setattr(laplace, "_member", failing)
    with pytest.warns(UserWarning, match=message):
        result = run(pr.sample_laplace, 9)
    assert result.posterior.sizes["draw"] == kept
    np.testing.assert_array_equal(result.posterior["f"][:, :4], whole.posterior["f"][:, :4])


def test_mistakes_are_named():
    with pytest.raises(ValueError, match=r"pilot point 1.*outside the grid"):
        run(pr.sample_pilot_points, 5, points=[(5, 5), (50, 5)])
    for method in METHODS.values():
        with pytest.raises(ValueError, match=r"Gaussian priors.*'sigma'"):
            run(method, 5, targets.unknown_noise().problem)


def test_rml_spreads_an_unknown_noise_level_and_warns_of_potentials():
    data = np.random.default_rng(0).normal(0, 2, 200)
    with pm.Model():
        pm.Normal("d", 0, pm.LogNormal("sigma", 0, 3), observed=data)
        pm.Potential("nothing", pm.math.constant(0.0))
        problem = Problem(compile_kwargs={"mode": "FAST_COMPILE"})
    with pytest.warns(UserWarning, match=r"wrong for \['nothing'\]"):
        sigma = run(pr.sample_rml, 400, problem).posterior["sigma"]
    assert np.log(sigma).std() == pytest.approx(400**-0.5, rel=4.5 / 800**0.5)
