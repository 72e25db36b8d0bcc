"""A step-drawdown test: Clark (1977), by way of Kruseman and de Ridder (1994).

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
data = pd.read_csv(f"{folder}/readings.csv").eval("time = time / 86400")
rates = [(start / 86400, rate * 86400) for start, rate in setup["wells"][0]["rates"]]
# With a thickness of 1, K is the transmissivity and Ss the storativity. The radius is assumed.
aquifer = pr.Aquifer(pr.Grid.column(1.0), 1e-3, units=("m", "day"))
flow = pr.TransientFlow(aquifer, pr.Well("PW", 0, 0, rates, 0.15), data, quantity="drawdown")

with pm.Model():
    t, s = pm.LogNormal("T", np.log(100), 2), pm.LogNormal("S", np.log(1e-2), 3)
    loss = pm.LogNormal("C", np.log(1e-6), 3)
    drawdown = flow(np.log(t), specific_storage=s, quadratic_loss=loss)
    predicted = pm.Deterministic("predicted", drawdown)
    pm.Normal("drawdown", predicted, pm.HalfNormal("noise", 1), observed=data["drawdown"])
    idata = pm.sample(draws, tune=draws // 2, chains=2, cores=1, step=pr.auto_step(), random_seed=1)

print(az.summary(idata, "~predicted", round_to="none").to_string(float_format="%.5g"))
ax = pr.plots.log_log(idata.posterior["predicted"], flow, "PW", since=rates[-1][0])
ax.figure.savefig("clark_step.png")
