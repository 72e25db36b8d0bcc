"""A build-up in an acidized well: Bourdet and others (1983), example 2.

Arguments: the folder with setup.json and readings.csv, and optionally the draws of each chain.
"""

import sys

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm

import pymc_reservoir as pr

folder, draws = sys.argv[1], int(sys.argv[2]) if sys.argv[2:] else 1000
data = pd.read_csv(f"{folder}/readings.csv").eval("pressure = pressure * 0.980665")  # to bar
fluid = {"viscosity": 0.5, "compressibility": 1.4223e-4 / 0.980665, "formation_volume_factor": 1.3}
units = {"units": "metric", "time_unit": "h"}
rock = pr.Reservoir(pr.Grid.column(22.2504), 0.25, initial_pressure=180, **fluid, **units)
well = pr.Well("W", 0, 0, [(0, 238.48095), (18.04, 0)], radius=0.1222248, storage=0.1)
flow = pr.TransientFlow(rock, well, data)

with pm.Model():
    k, storage = pm.LogNormal("k", np.log(100), 2), pm.LogNormal("C", np.log(0.1), 2)
    skin, initial = pm.Normal("skin", 0, 3), pm.Normal("initial", 180, 20)
    pressure = flow(np.log(k), skin=skin, storage=storage, initial_pressure=initial)
    predicted = pm.Deterministic("predicted", pressure)
    pm.Normal("pressure", predicted, pm.HalfNormal("noise", 1), observed=data["pressure"])
    idata = pm.sample(draws, tune=draws // 2, chains=2, cores=1, step=pr.auto_step(), random_seed=1)

print(az.summary(idata, "~predicted", round_to="none").to_string(float_format="%.5g"))
ax = pr.plots.log_log(idata.posterior["predicted"], flow, "W", since=18.04)
ax.figure.savefig("bourdet_1983_2.png")
