"""Condition a permeability field to a five-well interference test (Cunha's thesis, chapter 2)."""

import argparse
from pathlib import Path

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm

import pymc_reservoir as pr


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--variance", type=float, default=0.25, choices=[0.25, 1.0])
    parser.add_argument("--draws", type=int, default=1500, help="for each of four chains")
    options = parser.parse_args()

    case = pr.cases.FiveWell(options.variance)
    grid, data = case.grid, case.data
    flow = pr.TransientFlow(case.reservoir, case.wells, data)

    with pm.Model():
        cov = pr.Spherical(variance=options.variance, practical_range=600.0)
        log_k = pr.GaussianField("log_k", grid, mean=3.4, cov=cov)
        pm.Normal("pressure", mu=flow(log_k), sigma=case.noise, observed=data["pressure"])
        idata = pm.sample(
            options.draws, tune=500, chains=4, cores=2, step=pr.auto_step(), random_seed=1
        )

    summary = az.summary(idata, var_names="log_k", round_to=4)
    at_wells = summary.iloc[[well.cell(grid) for well in case.wells]]
    print(at_wells.set_axis([f"ln k at {well.name}" for well in case.wells]).round(3).to_string())
    print(f"Largest R-hat of {grid.n_cells} cells: {summary['r_hat'].max():.4f}")
    print(f"Smallest effective sample size: {summary['ess_bulk'].min():.0f}")

    path = Path("figures/well_test.png")
    path.parent.mkdir(exist_ok=True)
    draw(case, idata.posterior["log_k"].to_numpy().reshape(-1, *grid.shape)).savefig(path, dpi=110)
    print(f"Wrote {path}")


def draw(case: pr.cases.FiveWell, fields: np.ndarray) -> plt.Figure:
    figure, axes = plt.subplots(2, 4, figsize=(15, 7), layout="constrained")
    grid, data = case.grid, case.data
    picks = fields[np.linspace(0, len(fields) - 1, 100).astype(int)]
    scale = {"vmin": case.true_log_k.min(), "vmax": case.true_log_k.max()}
    maps = [
        ("True ln k", case.true_log_k, scale),
        ("Posterior mean", fields.mean(axis=0), scale),
        ("Posterior standard deviation", fields.std(axis=0), {"cmap": "magma", "vmin": 0}),
        *[(f"Realization {i + 1}", picks[40 * i], scale) for i in range(3)],
    ]
    for ax, (title, values, style) in zip(axes[:, :3].flat, maps, strict=True):
        figure.colorbar(ax.pcolormesh(grid.x_edges, grid.y_edges, values, **style), label="ln md")
        for well in case.wells:
            ax.plot(well.x, well.y, "o", color="white", markeredgecolor="black")
            ax.annotate(well.name, (well.x + 40, well.y + 40), color="white")
        ax.set(title=title, xlabel="x, ft", ylabel="y, ft", aspect="equal")

    predicted = np.array([case.flow.simulate(field) for field in picks])
    for i, (name, rows) in enumerate(data.groupby("well")):
        ax = axes[0 if name == "W3" else 1, 3]
        ax.plot(rows["time"], predicted[:, rows.index].T, color=f"C{i}", alpha=0.05)
        ax.plot(rows["time"], rows["pressure"], "o", color=f"C{i}", label=name)
        ax.set(title="Data and 100 draws", xscale="log", xlabel="days", ylabel="psi")
        ax.legend()
    return figure


if __name__ == "__main__":
    main()
