"""Anneal the five-well problem four ways, and compare with the true mode (Cunha, chapter 3)."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import pymc as pm

import pymc_reservoir as pr


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sweeps", type=float, default=5.0, help="moves for each cell and level")
    options = parser.parse_args()
    case = pr.cases.FiveWell(0.25)
    schedule = pr.CunhaSchedule(sweeps=options.sweeps, min_acceptance=0.03)
    same = {"schedule": schedule, "random_seed": 1}

    with case.model() as model:
        mode = pr.find_map()
        runs = {
            "sensitivity proposals": pr.anneal("mode", **same),
            "prior proposals": pr.anneal("mode", proposal="prior", **same),
            "swaps, Bayesian objective": pr.anneal_swaps("bayesian", **same),
            "swaps, variogram objective": pr.anneal_swaps("variogram", **same),
        }
    print(f"{'find_map':28} objective {mode.objective:7.2f}")
    for name, run in runs.items():
        print(f"{name:28} objective {run.objective:7.2f} after {run.history['tried'].sum()} solves")

    figure, axes = plt.subplots(2, 4, figsize=(15, 7), layout="constrained")
    for ax, (name, run) in zip(axes.flat, {"find_map": mode, **runs}.items(), strict=False):
        mesh = ax.pcolormesh(case.grid.x, case.grid.y, run.point["log_k"], vmin=2.2, vmax=4.6)
        ax.set(title=f"{name}: {run.objective:.1f}", xlabel="x, ft", ylabel="y, ft", aspect="equal")
    figure.colorbar(mesh, ax=axes[0], label="ln md")
    for name, run in runs.items():
        axes[1, 1].loglog(run.history["temperature"], run.history["objective"], label=name)
    axes[1, 1].set(xlabel="temperature", ylabel="annealed objective")
    axes[1, 1].legend()

    # Realizations of the prior stray far from its variogram, so forcing a match is a bias.
    draws = pm.draw(model["log_k"], 1000, random_seed=1)
    envelope = pr.variogram_envelope(draws, case.grid, n_lags=7)
    forced = pr.field_variogram(
        runs["swaps, variogram objective"].point["log_k"], case.grid, n_lags=7
    )
    ax = axes[1, 2]
    ax.fill_between(
        envelope.index, envelope["min"], envelope["max"], alpha=0.2, label="1,000 draws"
    )
    ax.plot(envelope.index, case.cov.variogram(envelope.index.to_numpy()), "k", label="model")
    ax.plot(forced["lag"], forced, "o", label="variogram objective")
    ax.set(xlabel="lag, ft", ylabel="variogram of ln k")
    ax.legend()
    axes[1, 3].axis("off")
    Path("figures").mkdir(exist_ok=True)
    figure.savefig("figures/anneal_posterior.png", dpi=90)
    print("Wrote figures/anneal_posterior.png")


if __name__ == "__main__":
    main()
