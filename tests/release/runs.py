"""Short runs of every step and sampler on a well test. Add to them, but change none."""

from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm

import pymc_reservoir as pr

DRAWS, TUNE, EVERY = 4, 30, 20
QUIET = {"cores": 1, "progressbar": False, "random_seed": 1}
UNCOMPILED = {"mode": "FAST_COMPILE"}


class Study(NamedTuple):
    model: Any
    flow: Any
    coarse: Any
    problem: Any


@cache
def study():
    grid = pr.Grid(4, 2, [12.0, 10, 10, 14], [9.0, 12], 5.0)
    wells = [pr.Well("P", 17, 15, rate=20.0, radius=0.1), pr.Well("O", 40, 5)]
    data = pd.DataFrame({"well": list("PPO"), "time": [0.01, 0.1, 0.1], "head": [8.1, 7.6, 9.6]})
    flow = pr.TransientFlow(pr.Aquifer(grid, 1e-3, initial_head=10.0), wells, data)
    cores = pd.DataFrame({"x": [5.0], "y": [5.0], "value": [0.6], "sd": [0.1]})
    with pm.Model() as model:
        cov = pr.Exponential(0.2, practical_range=(50.0, 30.0), angle=20.0)
        log_k = pr.GaussianField("log_k", grid, 0.3, cov, hard_data=cores)
        heads = flow(log_k, skin={"P": pm.Normal("skin", 0.5, 0.3)})
        pm.Normal("head", heads, 0.5, observed=data["head"].to_numpy())
        coarse = flow.coarsen(pr.Grid(2, 1, [22.0, 24.0], 21.0, 5.0), "geometric")(log_k)
        problem = pr.PriorMetropolis(compile_kwargs=UNCOMPILED).problem
    return Study(model, flow, coarse, problem)


def _coarse_first(problem):
    return pr.TwoStageMetropolis(
        problem=problem,
        first_stage=study().coarse,
        proposal="sensitivity",
        subchain=2,
        correct_bias=True,
        updates=2,
    )


def _given_reference(problem):
    point = {"log_k_coefficients": np.linspace(-0.4, 0.3, 8), "skin": 0.6}
    return pr.SensitivityMetropolis(problem=problem, reference=point, updates=2)


STEPS = {
    "auto_step": pr.auto_step,
    "HybridMonteCarlo": pr.HybridMonteCarlo,
    "HybridMonteCarlo-leapfrog": partial(pr.HybridMonteCarlo, n_steps=2, integrator="leapfrog"),
    "LaplaceNUTS": pr.LaplaceNUTS,
    "ManifoldHMC": pr.ManifoldHMC,
    "Horowitz": pr.Horowitz,
    "PriorMetropolis": partial(pr.PriorMetropolis, updates=3),
    "PriorMetropolis-local": partial(pr.PriorMetropolis, moves="local", updates=3),
    "SensitivityMetropolis-update": partial(
        pr.SensitivityMetropolis, reference="update", updates=2
    ),
    "SensitivityMetropolis-given": _given_reference,
    "TwoStageMetropolis-coarse": _coarse_first,
}
ENSEMBLES = {
    "sample_laplace": pr.sample_laplace,
    "sample_rml": pr.sample_rml,
    "sample_pilot_points": partial(pr.sample_pilot_points, points=2),
    "sample_gradual_deformation": pr.sample_gradual_deformation,
    "sample_rejection": lambda draws, **options: pr.sample_rejection(
        draws, scale=1.3, bound=3.0, max_proposals=1000 * draws, **options
    ),
}


@cache
def step(name):
    return STEPS[name](problem=study().problem)


def sample(name, draws, checkpoint):
    if name in ENSEMBLES:
        return ENSEMBLES[name](draws, problem=study().problem, checkpoint=checkpoint, **QUIET)
    options = {"tune": TUNE, "chains": 1, "every": EVERY, "checkpoint": checkpoint}
    return pr.sample_chains(step(name), draws, **options, **QUIET)


def sample_with_pymc(**options):
    with study().model:
        return pm.sample(
            DRAWS,
            tune=5,
            chains=2,
            step=step("HybridMonteCarlo-leapfrog"),
            compile_kwargs=UNCOMPILED,
            compute_convergence_checks=False,
            **QUIET | options,
        )


def contents(idata):
    """Return the draws, their statistics and their coordinates, as arrays by name."""
    return {
        f"{group}.{name}": np.asarray(variable)
        for group in ("posterior", "sample_stats")
        for name, variable in idata[group].variables.items()
        if variable.dtype.kind in "biuf"
    }


def forecast(idata):
    with study().model:
        future = pr.forecast(idata, study().flow, [0.05, 0.5], progressbar=False)
    return future["head"].to_numpy()
