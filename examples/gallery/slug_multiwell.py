"""A slug test that is read in a second well too: Butler (1998).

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
slugged = pr.Well("Ln2", 0, 0, radius=0.102, storage=np.pi * 0.051**2, slug=2.798)
aquifer = pr.Aquifer(pr.Grid.column(6.1), 1e-4, units=("m", "day"))
flow = pr.TransientFlow(aquifer, [slugged, pr.Well("Ln3", 6.45, 0)], data, quantity="drawdown")

with pm.Model():
    k, ss = pm.LogNormal("K", np.log(10), 2), pm.LogNormal("Ss", np.log(1e-4), 2)
    predicted = pm.Deterministic("predicted", flow(np.log(k), specific_storage=ss))
    pm.Normal("drawdown", predicted, pm.HalfNormal("noise", 1), observed=data["drawdown"])
    idata = pm.sample(draws, tune=draws // 2, chains=2, cores=1, step=pr.auto_step(), random_seed=1)

print(az.summary(idata, "~predicted", round_to="none").to_string(float_format="%.5g"))
pr.plots.log_log(idata.posterior["predicted"], flow, "Ln3").figure.savefig("slug_multiwell.png")
