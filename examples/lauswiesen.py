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
    grid = pr.Grid.around(wells, spacing=4.0, extent=250.0, thickness=5.0, growth=1.5)
    aquifer = pr.Aquifer(grid, specific_storage=0.02, units=("m", "s"))
    data = pr.thin_records(readings, wells, per_decade=3)
    return pr.TransientFlow(aquifer, wells, data, tolerance=1e-3, quantity="drawdown")


def aquifer_model(flow: pr.TransientFlow, uniform: bool = False) -> pm.Model:
    with pm.Model() as model:
        log_k = pm.Normal("mean_log_k", np.log(1e-3), 1.5)
        if not uniform:
            log_k = pr.GaussianField("log_k", flow.grid, log_k, pr.Gaussian(0.5, 26.0, nugget=0.05))
        storage, skin = pm.LogNormal("storage", -4, 0.5), pm.Normal("skin", 0, 3, shape=5)
        mu = pm.Deterministic("predicted", flow(log_k, specific_storage=storage, skin=skin))
        root = np.linalg.cholesky(pr.error_correlation(flow.data, scale=0.5, log_time=True))
        pm.MvNormal("s", mu, chol=pm.HalfNormal("sigma", 0.05) * root, observed=flow.data.drawdown)
    return model


if __name__ == "__main__":
    flow, draws = load(Path(sys.argv[1])), int(sys.argv[2]) if sys.argv[2:] else 3000
    with aquifer_model(flow):
        idata = pm.sample(draws, tune=draws // 6, cores=2, step=pr.auto_step(), random_seed=1)
    print(az.summary(idata, var_names=["mean_log_k", "storage", "sigma", "skin"], round_to=4))
    print(f"Largest R-hat of ln K: {az.rhat(idata, var_names='log_k')['log_k'].max():.4f}")
    print(f"Geometric-mean T: {5 * np.exp(idata.posterior['mean_log_k'].mean()):.4f} m²/s")
    Path("figures").mkdir(exist_ok=True)
    pr.plots.posterior_maps(idata, flow, margin=25)[0].figure.savefig("figures/lauswiesen.png")
