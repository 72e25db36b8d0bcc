"""From four pumping tests to maps of conductivity, at the Lauswiesen site near Tübingen.

Data: C. Leven (2020), University of Tübingen. Pass the folder of its CSV files, and optionally
the number of draws.
"""

import sys
from pathlib import Path

import arviz as az
import numpy as np
import pymc as pm

import pymc_reservoir as pr


def load(folder: Path) -> pr.TransientFlow:
    wells = pr.read_wells(folder / "wells.csv", rates=pr.read_rates(folder / "tests.csv"))
    # The aquifer is unconfined, and behaves like a confined one only once its pores are draining.
    readings = pr.read_observations(folder / "drawdown.csv").query("time >= 300")
    grid = pr.Grid.covering(wells, spacing=4.0, margin=24.0, thickness=5.0)
    aquifer = pr.Aquifer(grid, specific_storage=0.02, units=("m", "s"))
    data = pr.thin_records(readings, wells, per_decade=3)
    mesh = pr.WellMesh(accuracy=0.04)
    flow = pr.TransientFlow(aquifer, wells, data, tolerance=1e-3, quantity="drawdown", mesh=mesh)
    # A coarse mesh is quick, and most of its error is the same for every field.
    return flow.corrected(np.log(3e-3))


def aquifer_model(flow: pr.TransientFlow, uniform: bool = False) -> pm.Model:
    correlation = pr.error_correlation(flow.data, scale=0.5, log_time=True)
    # At a constant rate a skin adds an unknown constant to the pumped well's record.
    is_pumped = (flow.data["well"].astype(str) == flow.data["test"].astype(str)).to_numpy()
    root = np.linalg.cholesky(correlation + 50**2 * (correlation > 0) * is_pumped)
    with pm.Model() as model:
        log_k = pm.Normal("mean_log_k", np.log(1e-3), 1.5)
        if not uniform:
            log_k = pr.GaussianField("log_k", flow.grid, log_k, pr.Gaussian(0.5, 26.0, nugget=0.05))
        storage = pm.LogNormal("storage", -4, 0.5)
        mu = pm.Deterministic("predicted", flow(log_k, specific_storage=storage))
        pm.MvNormal("s", mu, chol=pm.HalfNormal("sigma", 0.05) * root, observed=flow.data.drawdown)
    return model


if __name__ == "__main__":
    flow, draws = load(Path(sys.argv[1])), int(sys.argv[2]) if sys.argv[2:] else 1500
    with aquifer_model(flow):
        idata = pm.sample(draws, tune=draws // 6, cores=2, step=pr.auto_step(), random_seed=1)
    print(az.summary(idata, var_names=["mean_log_k", "storage", "sigma"], round_to=4))
    print(f"Largest R-hat of ln K: {az.rhat(idata, var_names='log_k')['log_k'].max():.4f}")
    print(f"Geometric-mean T: {5 * np.exp(idata.posterior['mean_log_k'].mean()):.4f} m²/s")
    Path("figures").mkdir(exist_ok=True)
    pr.plots.posterior_maps(idata, flow, margin=25)[0].figure.savefig("figures/lauswiesen.png")
