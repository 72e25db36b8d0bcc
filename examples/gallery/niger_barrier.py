"""A closed boundary at an unknown distance: a test in Niger, from G. de Marsily.

Arguments: the folder with setup.json and readings.csv, and optionally the draws of each chain.
"""

import sys

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm

import pymc_reservoir as pr

folder, draws = sys.argv[1], int(sys.argv[2]) if sys.argv[2:] else 1000
data = pd.read_csv(f"{folder}/readings.csv").eval("time = time / 86400")
wells = [pr.Well("PW", 0, 0, 0.0132 * 86400), pr.Well("OW", 20, 0)]
# With a thickness of 1, K is the transmissivity and Ss the storativity.
aquifer = pr.Aquifer(pr.Grid.column(1.0), 1e-3, units=("m", "day"))
# One piezometer cannot tell the direction, only its own distance from the pump's image.
barrier = pr.Edge("barrier", 100, angle=180, kind="closed")
flow = pr.TransientFlow(aquifer, wells, data, boundaries=barrier, quantity="drawdown")

with pm.Model():
    t, s = pm.LogNormal("T", np.log(100), 2), pm.LogNormal("S", np.log(1e-3), 2)
    distance = pm.LogNormal("distance", np.log(100), 2)
    pm.Deterministic("image", 2 * distance + 20)
    drawdown = flow(np.log(t), specific_storage=s, distance={"barrier": distance})
    predicted = pm.Deterministic("predicted", drawdown)
    pm.Normal("drawdown", predicted, pm.HalfNormal("noise", 1), observed=data["drawdown"])
    idata = pm.sample(draws, tune=draws // 2, chains=2, cores=1, step=pr.auto_step(), random_seed=1)

print(az.summary(idata, "~predicted", round_to="none").to_string(float_format="%.5g"))
pr.plots.log_log(idata.posterior["predicted"], flow, "OW").figure.savefig("niger_barrier.png")
