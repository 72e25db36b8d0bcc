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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--test", default="B5", help="the one to leave out")
    parser.add_argument("--draws", type=int, default=400)
    options = parser.parse_args()
    whole, rng = load(options.folder), np.random.default_rng(1)
    left_out = whole.data["test"] == options.test
    flow = whole.replace(data=whole.data[~left_out])
    # The pumped well's own reading is mostly its skin, of which the other tests say nothing.
    check = whole.replace(data=whole.data[left_out & (whole.data["well"] != options.test)])
    observed = check.data["drawdown"].to_numpy()

    figure, axes = plt.subplots(1, 2, figsize=(11, 4), sharey=True, layout="constrained")
    for ax, name in zip(axes, ("uniform", "heterogeneous"), strict=True):
        with aquifer_model(flow, uniform=name == "uniform") as model:
            tune = options.draws // 2
            idata = pm.sample(options.draws, tune=tune, cores=2, step=pr.auto_step(), random_seed=1)
            log_k = model["mean_log_k" if name == "uniform" else "log_k"]
            pm.Deterministic("check", check(log_k, specific_storage=model["storage"]))
            drawn = pm.sample_posterior_predictive(idata, var_names=["check"])
        mean = drawn.posterior_predictive["check"].to_numpy().reshape(-1, len(observed))
        readings = rng.normal(mean, idata.posterior["sigma"].to_numpy().reshape(-1, 1))
        low, high = np.percentile(readings, [5, 95], axis=0)
        error = np.sqrt(np.mean((mean.mean(axis=0) - observed) ** 2))
        width, held = np.mean(high - low), np.mean((low < observed) & (observed < high))
        print(
            f"{name}: error {1000 * error:.1f} mm; 90% intervals {1000 * width:.0f} mm wide "
            f"hold {held:.0%} of {len(observed)} readings"
        )
        pr.plots.pressure_match(check, readings, ax=ax).set_title(f"{name}, test {options.test}")
    Path("figures").mkdir(exist_ok=True)
    figure.savefig("figures/lauswiesen_validation.png", dpi=100)


if __name__ == "__main__":
    main()
