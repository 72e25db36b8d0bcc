"""Gradual drainage, read in 20 piezometers: Moench, Garabedian and LeBlanc (2001).

Arguments: the folder with setup.json and readings.csv, and optionally the draws of each chain.
"""

import sys

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm

import pymc_reservoir as pr

folder, draws = sys.argv[1], int(sys.argv[2]) if sys.argv[2:] else 500
gauges = pd.read_json(f"{folder}/setup.json", typ="series")["wells"][1:]
data = pd.read_csv(f"{folder}/readings.csv").query("well != 'F507080'")
pipe = {"radius": 1 / 12, "storage": np.pi / 12**2}
# The pumped well has the published skin.
wells = [pr.Well("F507080", 0, 0, 42.8, 0.333, 1.4, np.pi * 0.333**2, screen=(13.2, 60))]
wells += [pr.Well(w["name"], w["r"], 0, screen=w["screen_depth"], **pipe) for w in gauges]
top = {"specific_yield": 0.1, "drainage": [1e-3, 1e-2, 0.1]}
aquifer = pr.Aquifer(pr.Grid.column(168.9), 1e-4, units=("ft", "min"), **top)
flow = pr.TransientFlow(aquifer, wells, data, quantity="drawdown")

with pm.Model():
    kr, kz = pm.LogNormal("Kr", np.log(0.1), 2), pm.LogNormal("Kz", np.log(0.03), 2)
    ss, sy = pm.LogNormal("Ss", np.log(1e-4), 2), pm.Uniform("Sy", 0, 0.5)
    # Summing the gaps keeps the three rate constants in order.
    rates = pm.LogNormal("gaps", np.log(top["drainage"]), 2).cumsum()
    ground = {"specific_storage": ss, "specific_yield": sy, "vertical_anisotropy": kz / kr}
    predicted = pm.Deterministic("predicted", flow(np.log(kr), drainage=rates, **ground))
    pm.Normal("drawdown", predicted, pm.HalfNormal("noise", 1), observed=data["drawdown"])
    idata = pm.sample(draws, tune=draws // 2, chains=2, cores=1, step=pr.auto_step(), random_seed=1)

print(az.summary(idata, "~predicted", round_to="none").to_string(float_format="%.5g"))
pr.plots.log_log(idata.posterior["predicted"], flow, "F505032").figure.savefig("cape_cod.png")
