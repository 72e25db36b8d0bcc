"""A build-up in fractured rock: Bourdet, Ayoub, Whittle, Pirard and Kniazeff (1983).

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
options = {"formation_volume_factor": 1.5, "time_unit": "h", "matrix": pr.Matrix(10, 1)}
rock = pr.Reservoir(pr.Grid.column(7.0), 0.05, 0.3, 2e-5, 3900, "field", **options)
rates = [(0, 800), (3.8, 2500), (7.1, 830), (23.55, 0)]
flow = pr.TransientFlow(rock, pr.Well("W", 0, 0, rates, radius=0.29, storage=0.01), data)

with pm.Model():
    k, omega = pm.LogNormal("k", np.log(100), 2), pm.Uniform("omega", 0, 1)
    well = {"skin": pm.Normal("skin", 0, 3), "storage": pm.LogNormal("C", np.log(0.01), 2)}
    # The porosity of 0.05 is that of fractures and blocks together.
    blocks = {"matrix_ratio": 1 / omega - 1, "matrix_delay": pm.LogNormal("delay", 0, 2)}
    ground = {"porosity": 0.05 * omega, "initial_pressure": pm.Normal("initial", 3900, 200)}
    predicted = pm.Deterministic("predicted", flow(np.log(k), **well, **blocks, **ground))
    pm.Normal("pressure", predicted, pm.HalfNormal("noise", 10), observed=data["pressure"])
    idata = pm.sample(draws, tune=draws // 2, chains=2, cores=1, step=pr.auto_step(), random_seed=1)

print(az.summary(idata, "~predicted", round_to="none").to_string(float_format="%.5g"))
ax = pr.plots.log_log(idata.posterior["predicted"], flow, "W", since=23.55)
ax.figure.savefig("bourdet_1983b_double_porosity.png")
