"""Sparse supernodal LDLᵀ without pivoting, over the elements of :mod:`.lanes`."""

import numpy as np
from numba import njit

from pymc_reservoir.flow.lanes import (
    is_zero,
    load,
    minus_product,
    multiply,
    reciprocal,
    store,
    subtract,
)
from pymc_reservoir.flow.pattern import Pattern

# Called only from other kernels, so no Python wrapper is compiled.
inner_kernel = njit(error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)


@inner_kernel
def factorise(pattern: Pattern, factor: np.ndarray, row_sums: np.ndarray, work: np.ndarray) -> None:
    """Overwrite the off-diagonal entries in `factor` with L, and put 1/D on the diagonal.

    The matrix is given by its off-diagonal entries and its `row_sums`, which are destroyed. Each
    pivot is rebuilt from them (Grassmann, Taksar and Heyman, 1985), so that a small storage term
    is never lost by subtracting large transmissibilities.
    """
    first_column, row_start, rows, panel_start, targets, _ = pattern
    target = 0
    for node in range(len(first_column) - 1):
        first, top, base = first_column[node], row_start[node], panel_start[node]
        width, height = first_column[node + 1] - first, row_start[node + 1] - top

        # `work` receives the panel times D.
        for k in range(width):
            row_sum = load(row_sums, first + k)
            pivot = row_sum
            for i in range(k + 1, height):
                entry = load(factor, base + i * width + k)
                for m in range(k):
                    entry = minus_product(
                        entry, load(factor, base + i * width + m), load(work, k * width + m)
                    )
                store(work, i * width + k, entry)
                pivot = subtract(pivot, entry)
            inverse = reciprocal(pivot)
            store(factor, base + k * width + k, inverse)
            for i in range(k + 1, height):
                entry = multiply(load(work, i * width + k), inverse)
                store(factor, base + i * width + k, entry)
                row = rows[np.uint64(top + i)]
                store(row_sums, row, minus_product(load(row_sums, row), entry, row_sum))

        for i in range(width + 1, height):
            left = base + i * width
            for j in range(width, i):
                slot = targets[np.uint64(target)]
                entry = load(factor, slot)
                for k in range(width):
                    entry = minus_product(entry, load(factor, left + k), load(work, j * width + k))
                store(factor, slot, entry)
                target += 1


@inner_kernel
def solve(pattern: Pattern, factor: np.ndarray, x: np.ndarray) -> None:
    """Overwrite the right-hand side `x` with the solution."""
    first_column, row_start, rows, panel_start, _, _ = pattern
    n_supernodes = len(first_column) - 1
    for node in range(n_supernodes):
        first, top, base = first_column[node], row_start[node], panel_start[node]
        width, height = first_column[node + 1] - first, row_start[node + 1] - top
        for k in range(width):
            value = load(x, first + k)
            # A well's right-hand side reaches only its own path up the elimination tree.
            if is_zero(value):
                continue
            for i in range(k + 1, height):
                row = rows[np.uint64(top + i)]
                entry = load(factor, base + i * width + k)
                store(x, row, minus_product(load(x, row), entry, value))
            store(x, first + k, multiply(value, load(factor, base + k * width + k)))

    for node in range(n_supernodes - 1, -1, -1):
        first, top, base = first_column[node], row_start[node], panel_start[node]
        width, height = first_column[node + 1] - first, row_start[node + 1] - top
        for i in range(height - 1, 0, -1):
            value = load(x, rows[np.uint64(top + i)])
            for k in range(min(i, width)):
                entry = load(factor, base + i * width + k)
                store(x, first + k, minus_product(load(x, first + k), entry, value))
