"""Fractured tuff at Yucca Mountain: Moench (1984), by way of Kruseman and de Ridder (1990).

Arguments: the folder with setup.json and readings.csv, and optionally the draws of each chain.
"""

import sys

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm

import pymc_reservoir as pr

folder, draws = sys.argv[1], int(sys.argv[2]) if sys.argv[2:] else 1000
data = pd.read_csv(f"{folder}/readings.csv")
wells = [pr.Well("UE25b1", 0, 0, 3093.12, radius=0.11, storage=0.04), pr.Well("UE25a1", 110, 0)]
aquifer = pr.Aquifer(pr.Grid.column(400.0), 1e-5, matrix=pr.Matrix(10, 1), units=("m", "day"))
flow = pr.TransientFlow(aquifer, wells, data, quantity="drawdown")

with pm.Model():
    k, ss = pm.LogNormal("K", 0, 2), pm.LogNormal("Ss", np.log(1e-5), 2)
    resistance, casing = pm.LogNormal("c", np.log(10), 2), pm.LogNormal("rc", np.log(0.11), 0.5)
    # The blocks' specific storage is fixed, as in the reference.
    blocks = {"matrix_ratio": 3.75e-4 / ss, "matrix_delay": resistance * 3.75e-4 * 400}
    drawdown = flow(np.log(k), specific_storage=ss, storage=np.pi * casing**2, **blocks)
    predicted = pm.Deterministic("predicted", drawdown)
    pm.Normal("drawdown", predicted, pm.HalfNormal("noise", 1), observed=data["drawdown"])
    idata = pm.sample(draws, tune=draws // 2, chains=2, cores=1, step=pr.auto_step(), random_seed=1)

print(az.summary(idata, "~predicted", round_to="none").to_string(float_format="%.5g"))
pr.plots.log_log(idata.posterior["predicted"], flow, "UE25b1").figure.savefig("nevada_yucca.png")
