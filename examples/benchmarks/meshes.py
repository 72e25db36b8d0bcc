"""WellMesh: its nodes on two field sites, a run against timflow's, and the time to make one.

It needs timflow. The folder of field tests holds grand_island/ and horkheim/, each with a
setup.json and a readings.csv; without it the sites are left out.
"""

import argparse
import json
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from timflow import transient
from timing import best_times

import pymc_reservoir as pr

K, STORAGE, THICKNESS, RATE, RADIUS = 10.0, 1e-4, 5.0, 100.0, 0.1
# The cells' width and the margin, in each site's own unit of length.
SITES = {"grand_island": (50.0, 100.0), "horkheim": (2.0, 10.0)}


def site(folder: Path, spacing: float, margin: float) -> pr.TransientFlow:
    """Return the simulator of a field in one layer, with the real coordinates and radii."""
    setup, wells = json.loads((folder / "setup.json").read_text()), []
    for well in setup["wells"]:
        tests = [test for test in setup.get("tests", ()) if test["pumping_well"] == well["name"]]
        rate = {test["test"]: test["rate"] for test in tests} or well.get("rates", 0.0)
        wells.append(pr.Well(well["name"], well["x"], well["y"], rate, well["radius"]))
    aquifer = pr.Aquifer(pr.Grid.covering(wells, spacing, margin, setup["thickness"]), STORAGE)
    data = pd.read_csv(folder / "readings.csv", dtype={"well": str})
    return pr.TransientFlow(aquifer, wells, data, quantity="drawdown", mesh=pr.WellMesh())


def timflow_model(times: np.ndarray, terms: int) -> transient.ModelMaq:
    """Return a model whose span of time is no wider than the readings need."""
    model = transient.ModelMaq(
        kaq=K, z=[THICKNESS, 0], Saq=STORAGE, tmin=times[0], tmax=times[-1], M=terms
    )
    transient.Well(model, 0, 0, rw=RADIUS, tsandQ=[(0, RATE)])
    return model


def timflow_drawdown(model: transient.ModelMaq, times: np.ndarray) -> np.ndarray:
    """Solve and read a model, as a fit must for each new conductivity."""
    model.solve(silent=True)
    return -model.head(30.0, 0.0, times)[0]


def against_timflow(rounds: int) -> None:
    times, unit = np.geomspace(1e-4, 1.0, 70), RATE / (4 * np.pi * K * THICKNESS)
    wells = [pr.Well("pump", 0, 0, RATE, RADIUS), pr.Well("gauge", 30, 0)]
    aquifer, rows = pr.Aquifer(pr.Grid.column(THICKNESS), STORAGE), {"time": times}
    flow = pr.TransientFlow(
        aquifer, wells, pd.DataFrame(rows).assign(well="gauge"), quantity="drawdown"
    )
    exact = timflow_drawdown(timflow_model(times, 20), times)

    def error(drawdown: np.ndarray) -> float:
        return np.max(np.abs(drawdown - exact) / np.maximum(exact, unit))

    # timflow gets the fewest terms that meet the accuracy which our mesh promises.
    for terms in range(2, 21):
        theirs = partial(timflow_drawdown, timflow_model(times, terms), times)
        if error(theirs()) <= flow.mesh.accuracy:
            break
    tasks = {"simulate": partial(flow.simulate, np.log(K)), f"timflow, M={terms}": theirs}
    best = best_times(tasks, rounds)
    print(f"\n{'one well, 70 readings':<24}{'µs':>10}{'÷ simulate':>12}{'error':>9}")
    for name, task in tasks.items():
        ratio = best[name] / best["simulate"]
        print(f"{name:<24}{1e6 * best[name]:>10.1f}{ratio:>12.1f}{error(task()):>9.2%}")


def making(pumps: int, rounds: int) -> None:
    rng = np.random.default_rng(0)
    spots = rng.uniform(0, 200, (pumps, 2))
    wells = [pr.Well(f"W{i}", x, y, RATE, RADIUS) for i, (x, y) in enumerate(spots)]
    aquifer = pr.Aquifer(pr.Grid.covering(wells, 5.0, 20.0, THICKNESS), STORAGE)
    rows = [(well.name, time) for well in wells for time in np.geomspace(1e-4, 1.0, 20)]
    data = pd.DataFrame(rows, columns=["well", "time"])
    make = partial(pr.TransientFlow, aquifer, wells, data, mesh=pr.WellMesh())
    flow, log_k = make(), np.log(K) + rng.standard_normal(aquifer.grid.shape)
    best = best_times({"make": make, "run": partial(flow.simulate, log_k)}, rounds)
    print(
        f"\n{pumps} pumped wells, {flow.n_nodes:,} nodes: making the simulator takes "
        f"{best['make']:.2f} s, the time of {best['make'] / best['run']:.0f} runs"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("field", type=Path, nargs="?", help="the folder of field tests")
    parser.add_argument("--pumps", type=int, default=20)
    parser.add_argument("--rounds", type=int, default=5)
    arguments = parser.parse_args()
    if arguments.field:
        print(f"{'site':<14}{'wells':>7}{'cells':>8}{'nodes':>8}")
        for name, cells in SITES.items():
            flow = site(arguments.field / name, *cells)
            print(f"{name:<14}{len(flow.wells):>7}{flow.grid.n_cells:>8,}{flow.n_nodes:>8,}")
    against_timflow(arguments.rounds)
    making(arguments.pumps, arguments.rounds)


if __name__ == "__main__":
    main()
