import numpy as np
import pytest
from scipy import stats

import pymc_reservoir as pr
from tests import targets
from tests.judging import sample


@pytest.mark.slow
def test_summaries_and_lius_findings_on_the_line_case():
    case = pr.cases.Line()
    with case.model():
        options = {"random_seed": 1, "cores": 1, "progressbar": False}
        ensembles = {
            "LMAP": pr.sample_laplace(200, **options),
            "RML": pr.sample_rml(200, **options),
        }
        summaries = pr.summarize(ensembles["RML"], case.reservoir)
        table = pr.compare_samplers(ensembles["RML"], ensembles, case.reservoir)

    posterior = ensembles["RML"].posterior
    k, porosity = np.exp(posterior["log_k"][0, :, 0]), posterior["porosity"][0, :, 0].mean("x")
    effective = stats.hmean(k, axis=1)
    np.testing.assert_allclose(summaries["effective_k"][0], effective)
    np.testing.assert_allclose(summaries["average_porosity"][0], porosity)
    days = porosity * 2.0 * 1000**2 / (1.127116e-3 * 5.614583 * effective)
    np.testing.assert_allclose(summaries["travel_time"][0], days, rtol=1e-6)
    np.testing.assert_allclose(summaries["max_k"][0], k.max("x"))
    objective = summaries["data_misfit"] + summaries["prior_misfit"]
    np.testing.assert_allclose(objective, ensembles["RML"].sample_stats["objective"])
    assert len(summaries) == 8

    # The exact posterior's median data misfit is 24.5.
    assert table.loc[("data_misfit", "LMAP"), "p50"] > 100 * 24.5
    assert 24.5 / 1.5 < table.loc[("data_misfit", "RML"), "p50"] < 24.5 * 1.5
    assert table.loc[("map_misfit", "LMAP"), "p50"] == pytest.approx(
        stats.chi2.median(40) / 2, rel=0.1
    )
    assert pr.plots.comparison(table, "data_misfit").get_yscale() == "log"


@pytest.mark.parametrize(("target", "biased"), [(targets.linear, False), (targets.nonlinear, True)])
def test_the_distance_tells_bias_from_noise(target, biased):
    known = target()
    exact = sample(pr.auto_step(problem=known.problem), model=known.model)
    lmap = pr.sample_laplace(2000, problem=known.problem, random_seed=1, cores=1, progressbar=False)
    table = pr.compare_samplers(
        exact, {"LMAP": lmap}, summaries=lambda r: {"m": r.posterior["m"][..., 0]}
    )
    row = table.loc["m", "LMAP"]
    draws = (result.posterior["m"][..., 0].to_numpy().ravel() for result in (exact, lmap))
    assert row["distance"] == pytest.approx(stats.ks_2samp(*draws).statistic)
    assert (row["distance"] > row["noise_floor"] + 4 * row["distance_error"]) == biased
    assert row["solves"] == 1


def test_percentiles_from_nine_draws_follow_the_order_statistics():
    spread = pr.percentile_spread(np.linspace(0, 1, 10_001), repeats=4000, random_seed=1)
    for column, rank in (("P10", 1), ("P50", 5), ("P90", 9)):
        assert stats.kstest(spread[column], stats.beta(rank, 10 - rank).cdf).pvalue > 1e-4
    assert len(pr.plots.percentile_spread(spread).get_xticklabels()) == 3
