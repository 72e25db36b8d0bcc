"""A field of conductivity from four pumping tests in eight surveyed wells, at Horkheim.

Data: H. Schad (1997), University of Tübingen. The folder holds readings.csv (test, well, time in s,
drawdown in m) and setup.json (thickness; wells, each with name, x, y and radius; tests, each named
after its pumped well, with test and rate in m³/s).
"""

import argparse
import json
from pathlib import Path

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm

import pymc_reservoir as pr


def load(folder: Path, accuracy: float) -> pr.TransientFlow:
    setup = json.loads((folder / "setup.json").read_text())
    rates = {test["test"]: {test["test"]: test["rate"]} for test in setup["tests"]}
    wells = [
        pr.Well(well["name"], well["x"], well["y"], rates.get(well["name"], 0.0), well["radius"])
        for well in setup["wells"]
    ]
    # Many earlier readings are only a few steps of the gauge.
    readings = pr.read_observations(folder / "readings.csv").query("time >= 100")
    data = pr.thin_records(readings, wells, per_decade=1.5)
    grid = pr.Grid.covering(wells, spacing=4.0, margin=12.0, thickness=setup["thickness"])
    aquifer = pr.Aquifer(grid, specific_storage=5e-3, units=("m", "s"))
    return pr.TransientFlow(
        aquifer, wells, data, tolerance=1e-3, quantity="drawdown", mesh=pr.WellMesh(accuracy)
    )


def aquifer_model(flow: pr.TransientFlow) -> pm.Model:
    data = flow.data
    pumps = {well.name: well.rate[well.name] for well in flow.wells if isinstance(well.rate, dict)}
    is_pumped = (data["well"].astype(str) == data["test"].astype(str)).to_numpy(int)
    # The misfit is mostly the model's. So it is smooth in log time, and in proportion to the rate.
    correlation = pr.error_correlation(data, scale=1.0, log_time=True)
    # At a constant rate a skin adds a constant to the pumped well's record. As an error that the
    # record shares, it need not be sampled along with the conductivity around the well.
    root = np.linalg.cholesky(correlation + 20**2 * (correlation > 0) * is_pumped)
    root *= data["test"].map(pumps).to_numpy(float)[:, None] / 0.1
    with pm.Model(coords={"role": ["observed", "pumped"]}) as model:
        mean = pm.Normal("mean_log_k", np.log(1e-2), 1.5)
        log_k = pr.GaussianField("log_k", flow.grid, mean, pr.Exponential(0.5, 30.0))
        storage = pm.LogNormal("storage", np.log(5e-3), 1.5)
        mu = pm.Deterministic("predicted", flow(log_k, specific_storage=storage))
        # In metres at a rate of 0.1 m³/s. A pumped well has losses that the others do not see.
        sigma = pm.LogNormal("sigma", np.log(0.2), 0.7, dims="role")
        pm.MvNormal("s", mu, chol=sigma[is_pumped, None] * root, observed=data["drawdown"])
    return model


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--draws", type=int, default=2500, help="for each of two chains")
    parser.add_argument(
        "--accuracy", type=float, default=pr.WellMesh().accuracy, help="of the mesh"
    )
    options = parser.parse_args()
    flow, draws = load(options.folder, options.accuracy), options.draws
    print(f"{flow.n_data} readings, {flow.grid.n_cells} cells, {flow.n_nodes} nodes")

    with aquifer_model(flow):
        idata = pm.sample(draws, tune=draws // 6, chains=2, step=pr.auto_step(), random_seed=1)
    names = ["mean_log_k", "storage", "sigma"]
    print(az.summary(idata, var_names=names, round_to=4)[["mean", "sd", "ess_bulk", "r_hat"]])
    r_hat = az.rhat(idata, var_names=[*names, "log_k"])
    print(f"Largest R-hat: {max(float(r_hat[name].max()) for name in [*names, 'log_k']):.4f}")
    mean = {name: idata.posterior[name].mean(("chain", "draw")) for name in [*names, "log_k"]}
    print(f"Geometric-mean T: {flow.grid.thickness * np.exp(mean['mean_log_k']):.4f} m²/s")
    errors = flow.check_mesh(mean["log_k"], specific_storage=mean["storage"])
    print(f"Largest error of the mesh: {abs(errors).max():.3f} m")

    figure, axes = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
    pr.plots.posterior_maps(idata, flow, ax=axes)
    Path("figures").mkdir(exist_ok=True)
    figure.savefig("figures/horkheim.png", dpi=110)


if __name__ == "__main__":
    main()
