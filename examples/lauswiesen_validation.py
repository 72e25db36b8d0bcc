"""Fit three of the Lauswiesen tests and predict the fourth, with a field and with uniform rock.

Data: C. Leven (2020), University of Tübingen.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
from lauswiesen import aquifer_model, load

import pymc_reservoir as pr


def predict(
    fitted: pr.TransientFlow, check: pr.TransientFlow, uniform: bool, draws: int
) -> np.ndarray:
    """Return draws of the readings of `check`, noise included."""
    with aquifer_model(fitted, uniform) as model:
        idata = pm.sample(draws, tune=draws, cores=2, step=pr.auto_step(), random_seed=1)
        log_k = model["mean_log_k" if uniform else "log_k"]
        pm.Normal("check", check(log_k, specific_storage=model["storage"]), model["sigma"])
        drawn = pm.sample_posterior_predictive(idata, var_names=["check"], random_seed=1)
    return drawn.posterior_predictive["check"].to_numpy().reshape(-1, check.n_data)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--tests", nargs="+", default=["B2", "B3", "B4", "B5"], help="left out")
    parser.add_argument("--draws", type=int, default=300)
    options = parser.parse_args()
    whole, n_tests = load(options.folder), len(options.tests)

    figure = plt.figure(figsize=(10, 3.2 * n_tests), layout="constrained")
    rows = figure.subplots(n_tests, 2, sharey="row", squeeze=False)
    for test, axes in zip(options.tests, rows, strict=True):
        left_out = whole.data["test"] == test
        fitted = whole.replace(data=whole.data[~left_out])
        # The pumped well's own reading is mostly its skin, of which the other tests say nothing.
        check = whole.replace(data=whole.data[left_out & (whole.data["well"] != test)])
        observed = check.data["drawdown"].to_numpy()
        for ax, name in zip(axes, ("uniform", "heterogeneous"), strict=True):
            readings = predict(fitted, check, name == "uniform", options.draws)
            low, high = np.percentile(readings, [5, 95], axis=0)
            error = np.sqrt(np.mean((readings.mean(axis=0) - observed) ** 2))
            width, held = np.mean(high - low), np.mean((low < observed) & (observed < high))
            print(
                f"{test}, {name}: error {1000 * error:.1f} mm; 90% intervals {1000 * width:.0f} mm "
                f"wide hold {held:.0%} of {len(observed)} readings",
                flush=True,
            )
            pr.plots.pressure_match(readings, check, ax=ax).set_title(f"{name}, test {test}")
    Path("figures").mkdir(exist_ok=True)
    figure.savefig("figures/lauswiesen_validation.png", dpi=80)


if __name__ == "__main__":
    main()
