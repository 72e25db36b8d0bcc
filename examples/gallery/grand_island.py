"""A water table, with recovery, as uniform ground: Wenzel's test of 1931 (1936, 1942).

Arguments: the folder with setup.json and readings.csv, and optionally the draws of each chain.
"""

import sys

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm

import pymc_reservoir as pr

folder, draws = sys.argv[1], int(sys.argv[2]) if sys.argv[2:] else 400
pump, *gauges = pd.read_json(f"{folder}/setup.json", typ="series")["wells"]
wells = [pr.Well("83", 0, 0, pump["rates"], pump["radius"], screen=pump["screen_depth"])]
wells += [pr.Well(w["name"], w["r"], 0, screen=w["screen_depth"]) for w in gauges]
data = pd.read_csv(f"{folder}/readings.csv").query("well not in ['83', '84SW']")[::10]
aquifer = pr.Aquifer(pr.Grid.column(100.0), 1e-4, specific_yield=0.1, units=("ft", "min"))
flow = pr.TransientFlow(aquifer, wells, data, quantity="drawdown")

with pm.Model():
    k, ratio = pm.LogNormal("K", np.log(0.1), 2), pm.LogNormal("Kz_over_Kr", np.log(0.3), 2)
    ss, sy = pm.LogNormal("Ss", np.log(1e-4), 2), pm.Uniform("Sy", 0, 0.5)
    drawdown = flow(np.log(k), specific_storage=ss, specific_yield=sy, vertical_anisotropy=ratio)
    predicted = pm.Deterministic("predicted", drawdown)
    pm.Normal("drawdown", predicted, pm.HalfNormal("noise", 1), observed=data["drawdown"])
    idata = pm.sample(draws, tune=draws // 2, chains=2, cores=1, step=pr.auto_step(), random_seed=1)

print(az.summary(idata, "~predicted", round_to="none").to_string(float_format="%.5g"))
pr.plots.log_log(idata.posterior["predicted"], flow, "01A").figure.savefig("grand_island.png")
