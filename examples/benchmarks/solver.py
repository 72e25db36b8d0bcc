"""The solver against backward Euler, and the cost of its derivatives, on the five-well problem."""

import numpy as np
from baseline import backward_euler
from threadpoolctl import threadpool_limits
from timing import best_times

import pymc_reservoir as pr

if __name__ == "__main__":
    case = pr.cases.FiveWell(0.25)
    flow, log_k, weights = case.flow, case.true_log_k, np.ones(len(case.data))
    tasks = {
        "backward Euler": lambda: backward_euler(flow, log_k),
        "simulate": lambda: flow.simulate(log_k),
        "value and gradient": lambda: flow.value_and_vjp(log_k, weights),
        "Jacobian": lambda: flow.jacobian(log_k),
    }
    with threadpool_limits(1):
        seconds = best_times(tasks)
    for name, time in seconds.items():
        print(f"{name:20} {time * 1e6:9.0f} µs {time / seconds['simulate']:8.2f} forward runs")
    for name in ("backward Euler", "simulate"):
        print(f"{name:20} largest error {np.abs(tasks[name]() - case.true_pressure).max():.2g} psi")
