"""The solver against backward Euler, and the cost of its derivatives on three problems."""

import numpy as np
import pandas as pd
from baseline import backward_euler
from threadpoolctl import threadpool_limits
from timing import best_times

import pymc_reservoir as pr


def tomography(n: int, mesh: pr.WellMesh | None = None) -> pr.TransientFlow:
    """Return eight tests in nine wells, with 180 drawdowns."""
    spots = [(x, y) for x in (25.1, 49.1, 73.1) for y in (25.1, 49.1, 73.1)]
    wells = [pr.Well(f"W{i}", *spots[i], {f"T{i}": 100.0}, 0.1) for i in range(8)]
    times = np.geomspace(2e-3, 0.1, 5)
    rows = [(f"T{i}", f"W{j}", t) for i in range(8) for j in range(i + 1, 9) for t in times]
    sides = () if mesh else ("west", "east", "north", "south")
    return pr.TransientFlow(
        pr.Aquifer(pr.Grid(n, n, 96 / n, 96 / n, 10.0), 1e-4),
        [*wells, pr.Well("W8", *spots[8])],
        pd.DataFrame(rows, columns=["test", "well", "time"]),
        quantity="drawdown",
        boundaries=[pr.FixedPressure(side, 0.0) for side in sides],
        mesh=mesh,
    )


def regional(n: int) -> pr.SteadyFlow:
    """Return steady flow over 5 km, with four wells and 41 heads."""
    pumps = [(510, 2360, 120.0), (3510, 2360, 70.0), (2010, 3560, 90.0), (2010, 1060, 90.0)]
    return pr.SteadyFlow(
        pr.Aquifer(pr.Grid(n, n, 5000 / n, 5000 / n, 50.0), 1e-4),
        [pr.Well(f"P{i}", *pump) for i, pump in enumerate(pumps)],
        pd.DataFrame(np.random.default_rng(1).uniform(200, 4800, (41, 2)), columns=["x", "y"]),
        boundaries=[pr.FixedPressure("west", 20.0), pr.FixedPressure("east", 0.0)],
    )


def derivatives(name: str, flow: pr.TransientFlow | pr.SteadyFlow) -> None:
    """Print what the derivatives cost, each with its own forward run."""
    rng = np.random.default_rng(0)
    log_k, weights = rng.normal(size=flow.grid.shape), rng.normal(size=flow.n_data)
    tasks = {
        "simulate": lambda: flow.simulate(log_k),
        "value and gradient": lambda: flow.value_and_vjp(log_k, weights),
        "Jacobian": lambda: flow.jacobian(log_k),
    }
    forward, gradient, jacobian = best_times(tasks, rounds=5).values()
    print(
        f"{name:24} {forward * 1e6:6.0f} µs; in forward runs, value and gradient "
        f"{gradient / forward:.2f}, and {flow.n_data} rows of the Jacobian {jacobian / forward:.1f}"
    )


def five_wells() -> None:
    case = pr.cases.FiveWell(0.25)
    flow, log_k, weights = case.flow, case.true_log_k, np.ones(len(case.data))
    tasks = {
        "backward Euler": lambda: backward_euler(flow, log_k),
        "simulate": lambda: flow.simulate(log_k),
        "value and gradient": lambda: flow.value_and_vjp(log_k, weights),
        "Jacobian": lambda: flow.jacobian(log_k),
    }
    seconds = best_times(tasks)
    for name, time in seconds.items():
        print(f"{name:20} {time * 1e6:9.0f} µs {time / seconds['simulate']:8.2f} forward runs")
    for name in ("backward Euler", "simulate"):
        print(f"{name:20} largest error {np.abs(tasks[name]() - case.true_pressure).max():.2g} psi")


if __name__ == "__main__":
    with threadpool_limits(1):
        five_wells()
        derivatives("tomography, 32 × 32", tomography(32))
        derivatives("tomography, WellMesh", tomography(16, pr.WellMesh(0.03)))
        for size in (30, 100):
            derivatives(f"regional, {size} × {size}", regional(size))
