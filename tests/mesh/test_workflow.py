"""What users do with a grid still works when the flow is solved on a WellMesh."""

from types import SimpleNamespace

import matplotlib.figure
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import pymc_reservoir as pr
from tests.mesh import exact

LOG_K, TIMES, FAST = np.log(10.0), np.geomspace(1e-2, 1, 3), {"mode": "FAST_COMPILE"}
WELLS = [pr.Well("P", 0, 0, 100.0, 0.1), pr.Well("A", 30, 0.6), pr.Well("Far", 200, 20)]
GRID, UNIT = pr.Grid.covering(WELLS[:2], 10, 15, 5), 100 / (4 * np.pi * 50)


def flow_on(grid, accuracy=0.05):
    aquifer, rows = pr.Aquifer(grid, specific_storage=1e-4), exact.table(["P", "A", "Far"], TIMES)
    return pr.TransientFlow(aquifer, WELLS, rows, quantity="drawdown", mesh=pr.WellMesh(accuracy))


def draws(log_k):
    values = np.array([[log_k, log_k]])
    dims = ["chain", "draw", *"abc"[: values.ndim - 2]]
    return SimpleNamespace(posterior=xr.Dataset({"log_k": (dims, values)}))


@pytest.fixture(scope="module")
def site():
    flow, core = flow_on(GRID), pd.DataFrame({"x": [22.0], "y": [7.0], "value": [1.5]})
    with pm.Model() as model:
        cov = pr.Exponential(0.3, 30.0)
        log_k = pr.GaussianField("log_k", GRID, mean=LOG_K, cov=cov, hard_data=core)
        pm.Normal("drawdown", flow(log_k), 0.1, observed=flow.simulate(LOG_K))
    return flow, model


def test_two_stages_with_hard_data_and_their_summaries(site):
    flow, model = site
    coarse = flow.coarsen(pr.Grid(3, 2, 20, 20, 5, GRID.origin), "geometric")
    assert coarse.flow.n_nodes < flow.n_nodes
    with model:
        step = pr.TwoStageMetropolis(first_stage=coarse(model["log_k"]), compile_kwargs=FAST)
        idata = pr.sample_chains(
            step, draws=40, tune=40, chains=1, random_seed=0, progressbar=False
        )
        summary = pr.summarize(idata, flow.medium)
    fields = idata.posterior["log_k"].to_numpy()[0]
    np.testing.assert_allclose(fields[:, *GRID.locate(22, 7)], 1.5, atol=1e-6)
    assert len(np.unique(fields[:, 0, 0])) > 3
    misfit = np.sum((flow.simulate(fields[-1]) - flow.simulate(LOG_K)) ** 2) / 2 / 0.1**2
    assert summary["data_misfit"][0, -1] == pytest.approx(misfit, rel=1e-4)
    assert (summary["min_k"] < summary["effective_k"]).all()


@pytest.mark.parametrize(
    ("grid", "log_k", "cores"),
    [
        (GRID, np.full(GRID.shape, LOG_K), 2),
        (pr.Grid.column(5), LOG_K, 1),
        (pr.Grid.column(dz=[2, 3]), [LOG_K] * 2, 1),
        (pr.Grid.covering(WELLS[:2], 10, 15, dz=[2, 3]), [LOG_K] * 2, 1),
    ],
)
def test_a_forecast_with_a_well_beyond_the_grid_and_a_line_source(grid, log_k, cores):
    wells = [*WELLS, pr.Well("New", -300, 50, 50.0, 0.1), pr.Well("Line", 10, 10, 20.0)]
    with pytest.warns(UserWarning, match=r"\['Line'\] have no radius"):
        result = pr.forecast(
            draws(log_k), flow_on(grid), TIMES, wells, cores=cores, progressbar=False, log_k="log_k"
        )["drawdown"][0, 1]
    right = exact.drawdown(
        [*wells[:-1], pr.Well("Line", 10, 10, 20.0, 1e-3)],
        ["P", "A", "Far", "New"],
        TIMES,
        50,
        5e-4,
    )
    assert np.abs(exact.share(result[:-1], right, UNIT)).max() < 0.05
    assert np.isnan(result[-1]).all()


def test_a_forecast_of_line_sources_alone_is_refused():
    with pytest.raises(pr.SetupError, match="nothing to forecast"):
        pr.forecast(draws(LOG_K), flow_on(GRID), TIMES, [pr.Well("Line", 10, 10, 20.0)])


def test_a_forecast_is_corrected_as_its_model_was():
    rough = flow_on(GRID, 0.1)
    flow, right = rough.corrected(LOG_K), exact.drawdown(WELLS, ["P", "A"], TIMES / 9, 50, 5e-4)
    with pm.Model():
        pm.Normal("drawdown", flow(pm.Normal("log_k")), 0.1, observed=np.zeros(flow.n_data))
        after = pr.forecast(draws(LOG_K), flow, TIMES / 9, progressbar=False)["drawdown"][0, 0, :2]
    before = rough.replace(data=exact.table(["P", "A"], TIMES / 9)).simulate(LOG_K)
    errors = [np.abs(exact.share(values, right, UNIT)).max() for values in (after, before)]
    assert errors[0] < errors[1] / 2


def test_a_map_is_of_the_grid_however_far_the_wells_are(site):
    flow, axes = site[0], matplotlib.figure.Figure().subplots(2)
    pr.plots.sensitivity(LOG_K, flow, 4, ax=axes[0])
    assert axes[0].get_xlim() == tuple(GRID.x_edges[[0, -1]])
    pr.plots.field(flow.simulate_field(LOG_K, 1.0), flow, margin=10, ax=axes[1])
    assert axes[1].get_xlim() == (-10, 210)


def test_a_column_has_no_map_and_no_coarser_grid():
    flow = flow_on(pr.Grid.column(5))
    with pytest.raises(pr.SetupError, match="no map"):
        pr.plots.field(LOG_K, flow)
    with pytest.raises(pr.SetupError, match="no cells to merge"):
        flow.coarsen(GRID)


def test_a_simulated_field_is_exported_on_the_grid(site, tmp_path):
    field = site[0].simulate_field(LOG_K, 1.0)
    pr.write_gslib(tmp_path / "drawdown.dat", {"drawdown": field}, grid=GRID)
    gauges = [pr.Well(str(i), x, y) for i, (x, y) in enumerate(GRID.centers)]
    right = exact.drawdown([WELLS[0], *gauges], [g.name for g in gauges], [1.0], 50, 5e-4)
    np.testing.assert_allclose(np.loadtxt(tmp_path / "drawdown.dat", skiprows=3), right[:, 0], 0.05)
