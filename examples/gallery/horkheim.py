"""Four tests in eight wells, as uniform ground: Schad (1997), digitised for Müller and others.

Arguments: the folder with setup.json and readings.csv, and optionally the draws of each chain.
"""

import sys

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm

import pymc_reservoir as pr

folder, draws = sys.argv[1], int(sys.argv[2]) if sys.argv[2:] else 1000
setup = pd.read_json(f"{folder}/setup.json", typ="series")
pumps = {test["pumping_well"]: {test["test"]: test["rate"]} for test in setup["tests"]}
data = pd.read_csv(f"{folder}/readings.csv").query("well != test")  # a test is named for its pump
wells = [pr.Well(w["name"], w["x"], w["y"], pumps.get(w["name"], 0), 0.1) for w in setup["wells"]]
# With a thickness of 1, K is the transmissivity and Ss the storativity.
aquifer = pr.Aquifer(pr.Grid.column(1.0), 1e-3, units=("m", "s"))
flow = pr.TransientFlow(aquifer, wells, data, quantity="drawdown")

with pm.Model():
    t, s = pm.LogNormal("T", np.log(1e-2), 2), pm.LogNormal("S", np.log(1e-2), 2)
    predicted = pm.Deterministic("predicted", flow(np.log(t), specific_storage=s))
    pm.Normal("drawdown", predicted, pm.HalfNormal("noise", 1), observed=data["drawdown"])
    idata = pm.sample(draws, tune=draws // 2, chains=2, cores=1, step=pr.auto_step(), random_seed=1)

print(az.summary(idata, "~predicted", round_to="none").to_string(float_format="%.5g"))
ax = pr.plots.log_log(idata.posterior["predicted"], flow, "p05", test="p44")
ax.figure.savefig("horkheim.png")
