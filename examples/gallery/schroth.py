"""Two aquifers and an aquitard that stores water: Schroth and Narasimhan (1997).

Arguments: the folder with setup.json and readings.csv, and optionally the draws of each chain.
"""

import sys

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm

import pymc_reservoir as pr

folder, draws = sys.argv[1], int(sys.argv[2]) if sys.argv[2:] else 600
data = pd.read_csv(f"{folder}/readings.csv").query("well != 'obs3'")  # whose place is unknown
pump = pr.Well("EW712", 0, 0, 82.08, radius=0.05, storage=0.01, layers=[2])
aquifer = pr.Aquifer(pr.Grid.column(dz=[3, 3, 3]), [1.2e-4, 3e-5, 1e-5], units=("m", "day"))
wells = [pump, pr.Well("MW616", 46, 0, layers=[2])]
flow = pr.TransientFlow(aquifer, wells, data, quantity="drawdown")

with pm.Model():
    k, ss = pm.LogNormal("K", 0, 2), pm.LogNormal("Ss", np.log(1e-4), 2)
    resistance, casing = pm.LogNormal("c", np.log(100), 2), pm.LogNormal("rc", np.log(0.05), 0.5)
    # The upper aquifer and the aquitard's storage are fixed, as in the reference.
    log_k = np.log(pm.math.stack([17.28, 3 / resistance, k]))
    stored = {"specific_storage": pm.math.stack([1.2e-4, 3e-5, ss]), "storage": np.pi * casing**2}
    predicted = pm.Deterministic("predicted", flow(log_k, **stored))
    pm.Normal("drawdown", predicted, pm.HalfNormal("noise", 1), observed=data["drawdown"])
    idata = pm.sample(draws, tune=draws // 2, chains=2, cores=1, step=pr.auto_step(), random_seed=1)

print(az.summary(idata, "~predicted", round_to="none").to_string(float_format="%.5g"))
pr.plots.log_log(idata.posterior["predicted"], flow, "EW712").figure.savefig("schroth.png")
