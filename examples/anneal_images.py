"""Reproduce the patterns of a control image by annealing (Deutsch and Journel, 1991)."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy.ndimage import gaussian_filter

import pymc_reservoir as pr
from pymc_reservoir import images


def banded_image(size: int = 40) -> np.ndarray:
    rows, columns = np.indices((size, size))
    return np.sin((rows + columns) / 4) + np.random.default_rng(0).normal(0, 0.3, (size, size))


def in_classes(values: np.ndarray, count: int = 6) -> np.ndarray:
    return np.digitize(values, np.quantile(values, np.arange(1, count) / count))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", type=Path, nargs="?", help="a GSLIB file of a square image")
    parser.add_argument("--slow", action="store_true", help="cool slowly, for irregular patterns")
    options = parser.parse_args()
    path = options.path
    values = banded_image()
    if path:
        n_columns = int(path.read_text().splitlines()[1].split()[0])
        column = np.loadtxt(path, skiprows=2 + n_columns, usecols=0)
        values = column.reshape(round(len(column) ** 0.5), -1)
    control = in_classes(values)

    rocks = {"shape": control.shape, "proportions": np.bincount(control.ravel()) / control.size}
    two_point, four_point = (
        images.TwoPointHistogram(control, 15),
        images.FourPointHistogram(control),
    )
    slow = pr.DeutschJournelSchedule(6e-3, 0.9, 60 * control.size, 30 * control.size, 55)
    schedule = slow if options.slow else None
    wells = {(row, column): values[row, column] for row in range(40) for column in (8, 30)}
    continuous = [
        images.Variogram(values, 10),
        images.IndicatorVariogram(np.quantile(values, 0.8), values, 5),
        images.SecondaryMap(gaussian_filter(values, 2), correlation=0.6),
    ]
    runs = {
        "two-point": images.anneal_image(two_point, schedule=schedule, random_seed=1, **rocks),
        "two-point, greedy": images.descend_image(two_point, random_seed=1, **rocks),
        "two- and four-point": images.anneal_image([two_point, four_point], random_seed=1, **rocks),
        "variograms, seismic, wells": images.anneal_image(
            continuous,
            values.shape,
            values=values,
            hard_data=wells,
            schedule=pr.DeutschJournelSchedule(cooling=0.3, tolerance=1e-5),
            random_seed=1,
        ),
    }

    figure, axes = plt.subplots(2, 3, figsize=(12, 8), layout="constrained")
    axes[0, 0].imshow(control, origin="lower")
    axes[0, 0].set(title="control pattern")
    for ax, (name, run) in zip(axes.flat[1:], runs.items(), strict=False):
        moves = run.history["tried"].cumsum()
        print(f"{name:28} {run.objective:.1e} of its first objective after {moves.iloc[-1]} moves")
        ax.imshow(in_classes(run.state) if "seismic" in name else run.state, origin="lower")
        ax.set(title=name)
        axes[1, 2].semilogy(moves, run.history["objective"], label=name)
    axes[1, 2].set(xlabel="moves", ylabel="objective")
    axes[1, 2].legend()
    Path("figures").mkdir(exist_ok=True)
    figure.savefig("figures/anneal_images.png", dpi=90)
    print("Wrote figures/anneal_images.png")


if __name__ == "__main__":
    main()
