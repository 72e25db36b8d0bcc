"""The times of `diagnose` and `rank_piezometers` at Lauswiesen, against that of its sampling.

Arguments: the site's folder, and optionally the draws of each chain.
"""

import runpy
import time
from pathlib import Path

import pymc as pm

import pymc_reservoir as pr

study = runpy.run_path(str(Path(__file__).parents[1] / "lauswiesen.py"))
flow, draws = study["flow"], study["draws"]
places = flow.grid.centers[:: flow.grid.n_cells // 100][:100]
with study["model"](flow):
    marks = [time.perf_counter()]
    idata = pm.sample(draws, tune=draws // 2, chains=2, cores=1, step=pr.auto_step(), random_seed=1)
    marks.append(time.perf_counter())
    print(pr.diagnose(idata, flow))
    marks.append(time.perf_counter())
    print(pr.rank_piezometers(idata, flow, places).head())
    marks.append(time.perf_counter())
sampling, diagnosis, ranking = (marks[i + 1] - marks[i] for i in range(3))
print(f"Sampling: {sampling:.0f} s. diagnose: {diagnosis / sampling:.2f} of that.")
print(f"Ranking {len(places)} places: {ranking / sampling:.2f} of it.")
