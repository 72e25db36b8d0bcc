"""Sample a forward model of your own: the benchmark of Aristoff and Bangerth (SIAM Review, 2023).

It solves -∇·(a∇u) = 10 on the unit square with bilinear finite elements, for a coefficient a that
is constant on each of 8 × 8 blocks. Nothing here uses our simulator: an Op with a gradient is all
that the steps need. The folder holds z_hat.csv and, for comparison, posterior_means.csv.
"""

import argparse
from pathlib import Path
from typing import Any

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from scipy import sparse
from scipy.linalg import lapack

import pymc_reservoir as pr

CELLS, BLOCKS, GAUGES = 32, 8, 13
NODES, BANDS = (CELLS - 1) ** 2, CELLS + 1
STIFFNESS = np.array([[4, -1, -1, -2], [-1, 4, -2, -1], [-1, -2, 4, -1], [-2, -1, -1, 4]]) / 6


def assembly_matrices() -> tuple[Any, Any]:
    """Return the maps from a to the matrix's lower bands, and from u to each block's A u."""
    node = np.pad(np.arange(NODES).reshape(CELLS - 1, -1), 1, constant_values=-1)
    corners = np.stack([node[:-1, :-1], node[:-1, 1:], node[1:, :-1], node[1:, 1:]], axis=-1)
    side = np.arange(CELLS) * BLOCKS // CELLS
    entries = np.broadcast_arrays(
        corners[..., None],
        corners[..., None, :],
        (side + BLOCKS * side[:, None])[..., None, None],
        STIFFNESS,
    )
    inside = (entries[0] >= 0) & (entries[1] >= 0)
    row, column, block, value = (entry[inside] for entry in entries)
    lower = row >= column
    bands = sparse.csr_array(
        (value[lower], ((column * BANDS + row - column)[lower], block[lower])), (NODES * BANDS, 64)
    )
    pairs, pair = np.unique(block * NODES + row, return_inverse=True)
    return bands, (sparse.csr_array((value, (pair, column))), *np.divmod(pairs, NODES))


BAND_MAP, (BLOCK_MAP, PAIR_BLOCK, PAIR_NODE) = assembly_matrices()
HATS = np.maximum(
    0, 1 - np.abs(np.arange(1, GAUGES + 1)[:, None] / 14 * CELLS - np.arange(1, CELLS))
)
# The nodes have x fastest, and the gauges y.
READ = sparse.csr_array(np.einsum("ix,jy->ijyx", HATS, HATS).reshape(GAUGES**2, NODES))
SPREAD = READ.T.tocsr()


class Poisson(Op):
    """a -> (readings, u, Cholesky factor). The last two are for the gradient to reuse."""

    __props__ = ()

    def make_node(self, a: Any) -> Apply:
        shapes = [(GAUGES**2,), (NODES,), (BANDS, NODES)]
        return Apply(self, [pt.as_tensor(a)], [pt.tensor(shape=shape) for shape in shapes])

    def perform(self, node: Apply, inputs: list, outputs: list) -> None:
        factor, failed = lapack.dpbtrf((BAND_MAP @ inputs[0]).reshape(NODES, BANDS).T, lower=1)
        u = lapack.dpbtrs(factor, np.full(NODES, np.nan if failed else 10 / CELLS**2), lower=1)[0]
        outputs[0][0], outputs[1][0], outputs[2][0] = READ @ u, u, factor

    def pullback(self, inputs: list, outputs: list, cotangents: list) -> list:
        return [Adjoint()(cotangents[0], *outputs[1:])]

    L_op = pullback  # its name before PyTensor 3


class Adjoint(Op):
    """(weights, u, factor) -> gradient of weights @ readings."""

    __props__ = ()

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, list(inputs), [pt.tensor(shape=(64,))])

    def perform(self, node: Apply, inputs: list, outputs: list) -> None:
        weights, u, factor = inputs
        adjoint = lapack.dpbtrs(factor, SPREAD @ weights, lower=1)[0]
        outputs[0][0] = -np.bincount(PAIR_BLOCK, adjoint[PAIR_NODE] * (BLOCK_MAP @ u))


def benchmark_model(observed: np.ndarray) -> pm.Model:
    with pm.Model() as model:
        # The benchmark's density in θ, exp(-(ln θ)²/8), has its mean of ln θ at 4.
        theta = pm.LogNormal("theta", 4.0, 2.0, shape=64, initval=np.ones(64))
        pm.Normal("z", Poisson()(theta)[0], 0.05, observed=observed)
    return model


def compared(summary: pd.DataFrame, published: pd.DataFrame) -> pd.DataFrame:
    """Return the gaps to the published means, in Monte Carlo standard errors.

    Most of a mean can come from a tail that holds one draw in 10,000, and a run that has not met
    its far end underrates its own error, even with independent draws. So the spread of θ is also
    read from the published errors, which stand for about 2e7 effective draws.
    """
    # Entries 1 and 8 of this table should be equal by symmetry, and are not.
    table = published.drop([1, 8]).join(summary)
    gap, theirs = table["mean"] - table["posterior_mean_theta"], table["two_sigma_mc_error"] / 2
    ours = np.maximum(table["mcse_mean"], theirs * np.sqrt(2e7 / table["ess_bulk"]))
    return table.assign(
        error=ours,
        score=gap / np.hypot(ours, theirs),
        score_by_own_spread=gap / np.hypot(table["mcse_mean"], theirs),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--draws", type=int, default=2000, help="for each of two chains")
    parser.add_argument("--tune", type=int, default=500)
    options = parser.parse_args()

    with benchmark_model(pd.read_csv(options.folder / "z_hat.csv")["z_hat"].to_numpy()):
        print(f"MAP objective: {pr.find_map().objective:.4f}")
        step = pr.auto_step()
        idata = pm.sample(
            options.draws, tune=options.tune, chains=2, cores=2, step=step, random_seed=1
        )

    summary = az.summary(idata, var_names="theta", round_to=9).reset_index(drop=True)
    solves = int(idata.sample_stats["n_solves"].sum())
    print(f"Largest R-hat: {summary['r_hat'].max():.3f}")
    print(f"Smallest effective sample size: {summary['ess_bulk'].min():.0f}")
    print(f"Solves for each effective draw: {solves / summary['ess_bulk'].min():.0f}")

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    image = left.imshow(summary["mean"].to_numpy().reshape(8, 8), origin="lower", norm="log")
    figure.colorbar(image, label="posterior mean of θ")
    if (path := options.folder / "posterior_means.csv").exists():
        table = compared(summary, pd.read_csv(path))
        for column in ("score", "score_by_own_spread"):
            gaps = table[column].abs()
            print(f"Largest {column}: {gaps.max():.1f}; above 3: {list(gaps.index[gaps > 3])}")
        # Above ln θ = 6 the data no longer see θ, so the prior's mean there is a steadier value.
        theta = idata.posterior["theta"]
        steadier = theta.where(theta < np.exp(6), 2139.4).mean(("chain", "draw")).to_pandas()
        published = table["posterior_mean_theta"].loc[lambda means: means.between(2, 100)]
        print(f"Mean ratio to the {len(published)} published means that a rare tail sets:")
        for name, means in (("plain", table["mean"]), ("steadier", steadier)):
            print(f"  {name}: {(means / published).mean():.2f}")
        right.errorbar(table["posterior_mean_theta"], table["mean"], 2 * table["error"], fmt=".")
        right.axline((1, 1), (10, 10), color="grey", linewidth=0.5)
        right.set(xscale="log", yscale="log", xlabel="Aristoff and Bangerth", ylabel="this run")
    Path("figures").mkdir(exist_ok=True)
    figure.savefig("figures/own_forward_model.png", dpi=110)
    print("Wrote figures/own_forward_model.png")


if __name__ == "__main__":
    main()
