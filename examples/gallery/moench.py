"""A water table and a partly open well: the synthetic test of Barlow and Moench (1999).

Arguments: the folder with setup.json and readings.csv, and optionally the draws of each chain.
"""

import sys

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm

import pymc_reservoir as pr

folder, draws = sys.argv[1], int(sys.argv[2]) if sys.argv[2:] else 600
setup = pd.read_json(f"{folder}/setup.json", typ="series")
data = pd.read_csv(f"{folder}/readings.csv").eval("time = time / 86400")
wells = [pr.Well("PW", 0, 0, 0.002 * 86400, 0.1, storage=np.pi * 0.1**2, screen=(5, 10))]
wells += [pr.Well(w["name"], w["x"], w["y"], screen=w["screen_depth"]) for w in setup["wells"][1:]]
aquifer = pr.Aquifer(pr.Grid.column(10.0), 1e-4, specific_yield=0.1, units=("m", "day"))
flow = pr.TransientFlow(aquifer, wells, data, quantity="drawdown")

with pm.Model():
    k, ratio = pm.LogNormal("K", np.log(10), 2), pm.LogNormal("Kz_over_Kr", np.log(0.3), 2)
    ss, sy = pm.LogNormal("Ss", np.log(1e-4), 2), pm.Uniform("Sy", 0, 0.5)
    drawdown = flow(np.log(k), specific_storage=ss, specific_yield=sy, vertical_anisotropy=ratio)
    predicted = pm.Deterministic("predicted", drawdown)
    pm.Normal("drawdown", predicted, pm.HalfNormal("noise", 1), observed=data["drawdown"])
    idata = pm.sample(draws, tune=draws // 2, chains=2, cores=1, step=pr.auto_step(), random_seed=1)

print(az.summary(idata, "~predicted", round_to="none").to_string(float_format="%.5g"))
pr.plots.log_log(idata.posterior["predicted"], flow, "PD1").figure.savefig("moench.png")
