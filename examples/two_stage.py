"""Repeat the experiment of Ali et al.: two-stage sampling with and without hard data."""

import argparse
import logging
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
import pymc as pm

import pymc_reservoir as pr


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fields", type=int, default=3, help="true fields to try")
    parser.add_argument("--draws", type=int, default=6500, help="proposals in each of four chains")
    options = parser.parse_args()
    logging.getLogger("pymc").setLevel(logging.ERROR)
    common = {
        "chains": 4,
        "cores": 2,
        "random_seed": 1,
        "progressbar": False,
        "compute_convergence_checks": False,
    }

    figure, axes = plt.subplots(1, 2, figsize=(10, 4), sharey=True, layout="constrained")
    rows = []
    for seed in range(options.fields):
        case = pr.cases.Chessboard(random_seed=seed)
        for ax, conditioned in zip(axes, (False, True), strict=True):
            with case.model(conditioned) as model:
                # As in the paper, chains start from prior draws and a burn-in is dropped.
                prior = pm.draw(
                    model["log_k_coefficients"], 4, random_seed=seed, mode="FAST_COMPILE"
                )
                starts = [{"log_k_coefficients": start} for start in prior]
                step = case.paper_step(model)
                tune = options.draws * 7 // 13
                paper = pm.sample(options.draws, tune=tune, step=step, initvals=starts, **common)
                step = pr.auto_step(problem=step.problem)
                auto = pm.sample(300, tune=100, step=step, discard_tuned_samples=False, **common)

            curves, stats = pr.psrf_curves(paper), paper.sample_stats
            ax.plot(curves["mpsrf"], color=f"C{seed}", label=f"field {seed}")
            ax.plot(curves["max_psrf"], ":", color=f"C{seed}")
            solves = (
                auto.sample_stats["n_solves"].sum() + auto.warmup_sample_stats["n_solves"].sum()
            )
            rows.append(
                {
                    "field": seed,
                    "hard data": conditioned,
                    "first stage": float(stats["accepted_first"].mean()),
                    "second stage": float(stats["accepted_second"].mean()),
                    "overall": float(stats["accepted"].mean()),
                    "max PSRF": curves["max_psrf"].iloc[-1],
                    "MPSRF": curves["mpsrf"].iloc[-1],
                    "auto_step MPSRF": pr.mpsrf(auto),
                    "auto_step solves": int(solves) + step.setup_solves,
                }
            )
    print(pd.DataFrame(rows).round(3).to_string(index=False))

    for ax, title in zip(axes, ("Without hard data", "With hard data"), strict=True):
        ax.axhline(1.2, color="grey", linewidth=0.5)
        ax.set(title=title, xlabel="proposals in each chain", yscale="log", ylim=(0.9, 1000))
    axes[0].set(ylabel="MPSRF (solid) and largest PSRF (dotted)")
    axes[1].legend()
    Path("figures").mkdir(exist_ok=True)
    figure.savefig("figures/two_stage.png", dpi=100)
    print("Wrote figures/two_stage.png")


if __name__ == "__main__":
    main()
