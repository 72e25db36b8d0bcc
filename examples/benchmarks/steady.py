"""Steady flow on 64 × 64 cells: the solver against SciPy, and two stages against one."""

import logging

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
from baseline import conductance_matrix
from scipy import sparse
from scipy.sparse.linalg import splu
from threadpoolctl import threadpool_limits
from timing import best_times

import pymc_reservoir as pr

GRID, COARSE = (pr.Grid(n, n, 1 / n, 1 / n, 1.0) for n in (64, 16))
COV = pr.Gaussian(1.0, length_scale=(0.4, 0.8))
NOISE, N_TERMS = 0.05, 20


def scipy_value_and_gradient(log_k: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Assemble, factorise once, and solve for the pressure and for the adjoint."""
    k, edge = np.exp(log_k), np.zeros(GRID.shape)
    edge[:, [0, -1]] = 2 * k[:, [0, -1]]
    factor = splu(conductance_matrix(GRID, k) + sparse.diags_array(edge.ravel(), format="csc"))
    edge[:, -1] = 0
    factor.solve(np.bincount(cells, minlength=GRID.n_cells).astype(float))
    return factor.solve(edge.ravel())[cells]


def main() -> None:
    logging.getLogger("pymc").setLevel(logging.ERROR)
    root = pr.karhunen_loeve(GRID, COV, n_terms=N_TERMS).root
    truth = (root @ np.random.default_rng(0).standard_normal(N_TERMS)).reshape(GRID.shape)
    cells = np.arange(GRID.n_cells).reshape(GRID.shape)[4::8, 4::8].ravel()
    sides = [pr.FixedPressure("west", 1.0), pr.FixedPressure("east", 0.0)]
    data = pd.DataFrame(GRID.centers[cells], columns=["x", "y"])
    flow = pr.SteadyFlow(pr.Aquifer(GRID, 1.0), [], data, boundaries=sides)
    np.testing.assert_allclose(flow.simulate(truth), scipy_value_and_gradient(truth, cells))

    seconds = best_times(
        {
            "ours": lambda: flow.value_and_vjp(truth, np.ones(len(cells))),
            "SciPy": lambda: scipy_value_and_gradient(truth, cells),
        }
    )
    print({name: f"{time * 1e3:.2f} ms" for name, time in seconds.items()})
    print(f"Value and gradient: {seconds['SciPy'] / seconds['ours']:.1f} times faster")

    noisy = flow.simulate(truth) + np.random.default_rng(1).normal(0, NOISE, len(cells))
    with pm.Model():
        log_k = pr.GaussianField("log_k", GRID, 0.0, COV, "kle", n_terms=N_TERMS)
        pm.Normal("pressure", flow(log_k), NOISE, observed=noisy)
        coarse = flow.coarsen(COARSE, "geometric")(log_k)
        # Each makes 50 proposals a draw, far too few for the ESS to near the number of draws.
        one = pr.PriorMetropolis(moves="pcn", updates=50)
        same = {"first_stage": coarse, "correct_bias": True, "problem": one.problem}
        steps = {
            "one stage": one,
            "two stages": pr.TwoStageMetropolis(updates=50, **same),
            "subchains of 10": pr.TwoStageMetropolis(subchain=10, updates=5, **same),
        }
        rates = {}
        for name, step in steps.items():
            idata = pm.sample(
                1000, tune=100, chains=2, cores=1, step=step, random_seed=1, progressbar=False
            )
            ess = az.ess(idata, var_names="log_k_coefficients")["log_k_coefficients"].to_numpy()
            rates[name] = np.array([ess.min(), np.median(ess)]) / idata.posterior.sampling_time
            print(
                f"{name}: smallest ESS {ess.min():.0f}, median {np.median(ess):.0f}; each a "
                f"second, against one stage: {np.round(rates[name] / rates['one stage'], 1)}",
                flush=True,
            )


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
