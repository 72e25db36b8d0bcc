"""Cost against size: the solver, the sampler and memory, on refined five-well problems."""

import argparse
import logging
import multiprocessing
import os
import resource
from functools import partial
from pathlib import Path

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
from baseline import backward_euler, conductance_matrix
from scipy import sparse
from scipy.sparse.linalg import splu
from threadpoolctl import threadpool_limits
from timing import best_times

import pymc_reservoir as pr

CASE = pr.cases.FiveWell(0.25)


def refined(n: int, nz: int | None = None) -> pr.TransientFlow:
    grid = pr.Grid(n, n, 1500 / n, 1500 / n, 100.0, nz=nz)
    return CASE.flow.replace(medium=pr.Reservoir(grid, 0.2, 0.5, 1e-5, 6000.0, "field"))


def model_on(flow: pr.TransientFlow) -> pm.Model:
    """Return the model with data from a new true field on this grid."""
    cov = pr.Spherical(0.25, (600.0, 600.0, 50.0))
    with pm.Model() as model:
        log_k = pr.GaussianField("log_k", flow.grid, CASE.mean, cov)
        truth = pm.draw(log_k, random_seed=1, mode="FAST_COMPILE")
        observed = np.random.default_rng(1).normal(flow.simulate(truth), CASE.noise)
        pm.Normal("pressure", flow(log_k), CASE.noise, observed=observed)
    return model


def gradient(flow: pr.TransientFlow, threads: int = 1) -> None:
    os.environ["PYMC_RESERVOIR_THREADS"] = str(threads)
    flow.value_and_vjp(CASE.mean, np.ones(flow.n_data))


def solver() -> None:
    flows = {n: refined(n) for n in (16, 32, 64, 128, 256)}
    log_k = np.full((128, 128), CASE.mean)
    shifted = conductance_matrix(flows[128].grid, np.exp(log_k)) + 1j * sparse.eye_array(128**2)
    tasks = {f"{n}": partial(gradient, flow) for n, flow in flows.items()}
    tasks["256, two threads"] = partial(gradient, flows[256], 2)
    tasks["SuperLU at 128, one shift"] = partial(
        splu, sparse.csc_array(shifted), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}
    )
    tasks["backward Euler at 128"] = partial(backward_euler, flows[128], log_k)
    seconds = best_times(tasks, rounds=3)
    for name, time in seconds.items():
        print(f"{name:28}{time * 1e3:9.2f} ms")
    print(
        f"At 128: {seconds['backward Euler at 128'] / seconds['128']:.0f}× backward Euler's speed"
    )
    print(f"Growth from 64 to 256: n^{np.log(seconds['256'] / seconds['64']) / np.log(16):.2f}")

    figure, ax = plt.subplots(figsize=(5.5, 3.8), layout="constrained")
    cells = np.square(list(flows))
    ax.loglog(cells, [seconds[f"{n}"] for n in flows], "o-", label="value and gradient")
    ax.loglog(cells, seconds["64"] * (cells / 64**2) ** 1.5, ":", color="grey", label="n^1.5")
    ax.loglog(128**2, seconds["backward Euler at 128"], "s", label="backward Euler, value only")
    ax.set(xlabel="cells", ylabel="seconds")
    ax.legend()
    Path("figures").mkdir(exist_ok=True)
    figure.savefig("figures/scaling.png", dpi=90)


def sampler() -> None:
    for n in (15, 63):
        with model_on(refined(n)):
            step = pr.auto_step()
        idata = pr.sample_chains(step, 750, tune=200, chains=2, random_seed=1, progressbar=False)
        ess = az.ess(idata, var_names="log_k")["log_k"].to_numpy()
        solves = int(idata.sample_stats["n_solves"].sum())
        print(
            f"{n} × {n}: {solves / ess.min():.1f} gradients for each effective draw of the worst "
            f"cell, {solves / np.median(ess):.1f} of the median cell"
        )


def peak_memory(n: int, nz: int | None) -> None:
    with model_on(refined(n, nz)):
        converged = pr.find_map().converged
        pr.sample_laplace(100, cores=1, random_seed=1, progressbar=False)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(f"{n} × {n} × {nz or 1}: peak of {peak:.2f} GB on Linux; converged: {converged}")


def memory() -> None:
    for size in ((256, None), (60, 5)):
        process = multiprocessing.get_context("spawn").Process(target=peak_memory, args=size)
        process.start()
        process.join()


if __name__ == "__main__":
    parts = {"solver": solver, "sampler": sampler, "memory": memory}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    logging.getLogger("pymc").setLevel(logging.ERROR)
    with threadpool_limits(1):
        parts[parser.parse_args().part]()
