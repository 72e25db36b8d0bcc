"""Probes, and the dense system by which several solutions of a network act on each other.

With n unknowns and g gauges, the probes fill a matrix T of n + g rows and n + 1 columns. For each
history the unknowns y, whose last entry is given, solve ``T[:n] y = drive[:n]``, and the gauges
read ``T[n:] y``. There is no pivoting, so every leading block of T must be regular.
"""

import numpy as np
from numba import njit

from pymc_reservoir.solver.lanes import (
    constant,
    is_zero,
    load,
    minus_product,
    multiply,
    reciprocal,
    store,
)
from pymc_reservoir.solver.ldl import inner_kernel
from pymc_reservoir.solver.network import N_EXTRA, Network, Probes


@njit(inline="always")
def read_probe(probes: Probes, values: np.ndarray, probe: int, u: np.ndarray) -> object:
    """Return what a probe reads of the solution `u`."""
    total = constant(u, 0.0)
    for i in range(probes.start[probe], probes.start[probe + 1]):
        total = minus_product(total, -values[probes.weights[i]], load(u, probes.nodes[i]))
    return total


@inner_kernel
def superpose(
    network: Network,
    values: np.ndarray,
    solutions: np.ndarray,
    system: np.ndarray,
    answers: np.ndarray,
) -> None:
    """Fill `answers`, by history and gauge, and leave in `system` T, factorised, and every y."""
    solution, drive = network.ports
    n, n_gauges = len(solution) - 1, len(network.readings.lag)
    n_nodes, width = len(network.nodes.capacity) + len(network.nodes.level) + N_EXTRA, n + 1
    for k in range(width):
        u = solutions[solution[k] * n_nodes :]
        for i in range(n + n_gauges):
            store(system, i * width + k, read_probe(network.probes, values, i * width + k, u))

    for k in range(n):
        inverse = reciprocal(load(system, k * width + k))
        store(system, k * width + k, inverse)
        for i in range(k + 1, n):
            if not is_zero(load(system, i * width + k)):
                ratio = multiply(load(system, i * width + k), inverse)
                store(system, i * width + k, ratio)
                for j in range(k + 1, n):
                    entry, above = load(system, i * width + j), load(system, k * width + j)
                    store(system, i * width + j, minus_product(entry, ratio, above))

    for history in range(len(drive)):
        y = system[(n + n_gauges + history) * width :]
        store(y, n, constant(y, drive[history, n]))
        for i in range(n):
            total = constant(y, drive[history, i])
            total = minus_product(total, drive[history, n], load(system, i * width + n))
            for k in range(i):
                total = minus_product(total, load(system, i * width + k), load(y, k))
            store(y, i, total)
        for i in range(n - 1, -1, -1):
            total = load(y, i)
            for k in range(i + 1, n):
                total = minus_product(total, load(system, i * width + k), load(y, k))
            store(y, i, multiply(total, load(system, i * width + i)))
        for gauge in range(n_gauges):
            total = constant(y, 0.0)
            for k in range(width):
                total = minus_product(total, load(system, (n + gauge) * width + k), load(y, k))
            store(answers, history * n_gauges + gauge, multiply(-1.0, total))


@inner_kernel
def seed_equations(n: int, n_gauges: int, system: np.ndarray, seeds: np.ndarray) -> None:
    """Fill ``seeds[:n]`` from the gauges' ``seeds[n:]``.

    The gauges' weighted sum then changes by ``seeds[i] · y[k]`` for a unit of ``T[i, k]``.
    """
    width = n + 1
    for k in range(n):
        total = constant(seeds, 0.0)
        for i in range(n, n + n_gauges):
            total = minus_product(total, load(seeds, i), load(system, i * width + k))
        for i in range(k):
            total = minus_product(total, load(seeds, i), load(system, i * width + k))
        store(seeds, k, multiply(total, load(system, k * width + k)))
    for k in range(n - 1, -1, -1):
        total = load(seeds, k)
        for i in range(k + 1, n):
            total = minus_product(total, load(seeds, i), load(system, i * width + k))
        store(seeds, k, total)
