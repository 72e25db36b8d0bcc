"""Small sites, and draws of known posteriors, for the tests of what follows sampling."""

from functools import cache

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm

import pymc_reservoir as pr

EAST, NORTH = 512_340.0, 5_403_210.0
WELLS = [
    pr.Well("P", EAST, NORTH, {"one": [(0, 500.0), (0.3, 0.0)]}, 0.1),
    pr.Well("Q", EAST + 11.3, NORTH + 4.1, {"two": 300.0}, 0.1),
    pr.Well("O", EAST - 7.9, NORTH + 24.6),
]
TIMES = [0.003, 0.01, 0.04, 0.1, 0.29, 0.31, 0.5, 1.0]


@cache
def two_tests():
    """Return two tests in uniform ground, one with a recovery, with the rows in no order."""
    rows = [(test, well, time) for test in ("one", "two") for well in "PQO" for time in TIMES]
    data = pd.DataFrame(rows, columns=["test", "well", "time"]).sample(frac=1, random_state=0)
    aquifer = pr.Aquifer(pr.Grid.column(10.0), 1e-4, initial_head=30.0)
    return pr.TransientFlow(aquifer, WELLS, data)


def with_readings(flow, readings):
    return flow.replace(data=flow.data.assign(**{flow.quantity: readings}))


def uniform_model(flow, noise=0.01, prior=(3.0, 1.0)):
    with pm.Model() as model:
        pm.Normal(
            "s", flow(pm.Normal("log_k", *prior)), noise, observed=flow.data["head"].to_numpy()
        )
    return model


def as_draws(**variables):
    """Return a result with these arrays of shape (chain, draw, ...)."""
    variables = {name: np.asarray(values) for name, values in variables.items()}
    if int(az.__version__.split(".")[0]) < 1:
        return az.from_dict(posterior=variables)
    return az.from_dict({"posterior": variables})


def exact_draws(flow, noise=0.01, prior=(3.0, 1.0), seed=0):
    """Return independent draws from the posterior of `uniform_model`, by quadrature."""
    readings, axis = flow.data["head"].to_numpy(), np.linspace(1, 5, 81)
    for _ in range(3):
        misfits = [np.sum((flow.simulate(value) - readings) ** 2) for value in axis]
        density = -np.array(misfits) / (2 * noise**2) - ((axis - prior[0]) / prior[1]) ** 2 / 2
        kept, step = axis[density > density.max() - 20], axis[1] - axis[0]
        last, axis = axis, np.linspace(kept[0] - step, kept[-1] + step, 81)
    weights, rng = np.exp(density - density.max()), np.random.default_rng(seed)
    draws = rng.choice(last, (2, 200), p=weights / weights.sum())
    return as_draws(log_k=draws + step * rng.uniform(-0.5, 0.5, draws.shape))
