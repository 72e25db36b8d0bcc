"""How the steps behave inside ``pm.sample``."""

import io
from functools import cache

import cloudpickle
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.compile.ops import wrap_py
from rich.console import Console

import pymc_reservoir as pr
from pymc_reservoir.inversion.problem import Problem
from pymc_reservoir.steps.parts.autoregressive import log_hastings_ratio
from tests import targets
from tests.judging import assert_moments, sample, slow
from tests.problems import small_flow
from tests.steps.test_statistics import STEPS


@cache
def flow_problem():
    flow = small_flow()
    with pm.Model():
        log_k = pr.GaussianField("log_k", flow.grid, 1.0, pr.Exponential(1.0, 40.0))
        pm.Normal("head", flow(log_k), 0.02, observed=flow.simulate(1.3))
        return Problem(vars=[log_k])


@pytest.mark.parametrize("name", STEPS)
def test_draws_depend_on_the_seed_alone_and_chains_start_apart(name):
    known = targets.nonlinear()
    step = STEPS[name](problem=known.problem)
    first, again, parallel, other = (
        sample(step, 10, 40, model=known.model, discard_tuned_samples=False, **options)
        for options in ({}, {}, {"cores": 2}, {"random_seed": 2})
    )
    np.testing.assert_array_equal(first.posterior["m"], again.posterior["m"])
    np.testing.assert_array_equal(first.posterior["m"], parallel.posterior["m"])
    assert (first.posterior["m"] != other.posterior["m"]).all()
    start = first.warmup_posterior["m"].to_numpy()[:, 0]
    assert (start[0] != start[1]).all()


@pytest.mark.parametrize("context", ["fork", "spawn", slow("forkserver")])
def test_start_methods_agree_after_pickling_twice(context):
    problem = flow_problem()
    step = pr.LaplaceNUTS(problem=problem)
    expected = sample(step, 10, 20, model=problem.model).posterior["log_k"]
    for _ in range(2):
        step = cloudpickle.loads(cloudpickle.dumps(step))
    idata = sample(step, 10, 20, model=step.problem.model, cores=2, mp_ctx=context)
    np.testing.assert_allclose(idata.posterior["log_k"], expected, atol=1e-6)


def test_statistics_describe_the_draws(monkeypatch):
    monkeypatch.setattr(Console, "file", screen := io.StringIO())
    problem, flow = flow_problem(), small_flow()
    step = pr.SensitivityMetropolis(problem=problem, updates=7)
    idata = sample(step, 20, 20, model=problem.model, progressbar=True)
    last, stats = (group.isel(chain=1, draw=-1) for group in (idata.posterior, idata.sample_stats))
    misfit = (((flow.simulate(last["log_k"]) - flow.simulate(1.3)) / 0.02) ** 2).sum() / 2
    assert float(stats["misfit"]) == pytest.approx(misfit)
    prior = float((last["log_k_coefficients"] ** 2).sum() / 2)
    assert float(stats["objective"]) == pytest.approx(misfit + prior)
    assert (stats["n_solves"], stats["n_jacobians"]) == (7, 0)
    assert "Obje" in screen.getvalue()


def test_initial_values_are_honoured():
    known = targets.nonlinear()
    step = pr.PriorMetropolis(problem=known.problem, beta=1e-9)
    idata = sample(step, 2, 0, model=known.model, initvals={"m": np.array([2.0, -1.0])})
    np.testing.assert_allclose(idata.posterior["m"][:, 0], [[2, -1]] * 2, atol=1e-6)


def test_the_general_ratio_is_equation_2_47():
    problem = targets.nonlinear().problem
    step, target = (
        pr.SensitivityMetropolis(problem=problem, reference={"m": [1, 0.2]}),
        problem.given(),
    )
    step.step(problem.initial_point)
    reference, standard = step.reference_state, np.array([[0.3, -1.2], [-0.8, 0.4]])
    states = [target.evaluate(position) for position in step.gaussian.colour(standard)]

    def exponent(state):
        linear = reference.residual + reference.jacobian @ (state.position - reference.position)
        error = state.residual - linear
        return -state.residual @ error + error @ error / 2

    ratio = log_hastings_ratio(states[0], standard[0], states[1], standard[1])
    assert ratio == pytest.approx(exponent(states[1]) - exponent(states[0]))


@pytest.mark.parametrize("moves", ["local", "global", "pcn"])
def test_an_updated_reference_meets_the_noise_and_then_stays(moves):
    problem = flow_problem()
    step = pr.SensitivityMetropolis(problem=problem, moves=moves, reference="update", rng=1)
    point, references = problem.initial_point, []
    for _ in range(300):
        point, _ = step.step(point)
        references.append(problem.misfit(step.reference_state))
    assert references[0] > 3 >= references[-1]
    assert len({misfit for misfit in references if misfit <= 3}) == 1


@pytest.mark.parametrize("make", [pr.PriorMetropolis, pr.LaplaceNUTS])
def test_failed_runs_are_rejected_counted_and_reported(make, caplog):
    with pm.Model():
        m = pm.Normal("m", 0.1, 1.0)
        pm.Normal("d", pt.sqrt(m), 1.0, observed=0.5)
        idata = sample(make(), draws=3000)
    exact = targets.quadrature(
        lambda m: -((m - 0.1) ** 2 + (m**0.5 - 0.5) ** 2) / 2, np.arange(5e-4, 7, 1e-3)
    )
    assert_moments(idata.posterior["m"], *exact)
    assert idata.sample_stats["n_failed"].sum() > 100
    assert "forward model failed" in caplog.text


@pytest.mark.parametrize("cores", [1, 2])
def test_a_stuck_chain_says_so(caplog, cores):
    problem = flow_problem()
    step = pr.PriorMetropolis(problem=problem, moves="global", updates=1)
    sample(step, 100, 10, model=problem.model, cores=cores)
    assert "stuck" in caplog.text


def test_a_black_box_works_with_prior_proposals_only():
    double = wrap_py([pt.dscalar], [pt.dscalar])(lambda m: np.asarray(2 * m))
    with pm.Model():
        pm.Normal("d", double(pm.Normal("m", 1, 1)), 2, observed=6.0)
        assert_moments(sample(pr.PriorMetropolis()).posterior["m"], 2, 0.5)
        with pytest.raises(ValueError, match="gradient"):
            pr.SensitivityMetropolis()


def test_unusable_models_are_refused():
    with pm.Model():
        pm.Normal("d", pm.Gamma("m", 2, 1), 1, observed=1.0)
        for make in (pr.PriorMetropolis, pr.SensitivityMetropolis):
            with pytest.raises(ValueError, match="Gaussian priors, but that of 'm'"):
                make()
    with pm.Model():
        count = pm.Poisson("count", 3)
        pm.Poisson("d", pt.exp(pm.Normal("m")) + count, observed=1)
        for make in (pr.SensitivityMetropolis, pr.LaplaceNUTS, pr.auto_step, pr.find_map):
            with pytest.raises(ValueError, match="'d' is Poisson"):
                make()
        with pytest.raises(ValueError, match="'count' is discrete"):
            pr.LaplaceNUTS([count])
    with pm.Model():
        with pytest.warns(pm.exceptions.ImputationWarning):
            pm.Normal("d", pm.Normal("m"), 1, observed=np.array([1, np.nan]))
        with pytest.raises(ValueError, match="'d' contain NaN"):
            pr.auto_step()


@pytest.mark.parametrize(
    "options", [{"moves": "swap"}, {"beta": 2}, {"updates": 0}, {"reference": "x"}]
)
def test_bad_settings_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        pr.SensitivityMetropolis(problem=targets.linear().problem, **options)
