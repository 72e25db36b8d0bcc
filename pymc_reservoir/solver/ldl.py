"""Sparse supernodal LDLᵀ without pivoting, over the elements of :mod:`.lanes`."""

import numpy as np
from numba import njit

from pymc_reservoir.solver.lanes import (
    accumulate,
    add,
    constant,
    is_zero,
    load,
    minus_product,
    multiply,
    prefetch,
    reciprocal,
    store,
    subtract,
)
from pymc_reservoir.solver.pattern import Pattern

# Called only from other kernels, so no Python wrapper is compiled.
_INNER = {"error_model": "numpy", "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
allocating_kernel = njit(**_INNER, _nrt=True)
# One that makes no array need not count references to the network's, which is slow to compile.
inner_kernel = njit(**_INNER, _nrt=False)


@inner_kernel
def factorise(
    pattern: Pattern, part: int, factor: np.ndarray, row_sums: np.ndarray, work: np.ndarray
) -> None:
    """Overwrite the off-diagonal entries of one part with L, and put 1/D on the diagonal.

    The matrix is given by its off-diagonal entries and its `row_sums`, which are destroyed. Each
    pivot is rebuilt from them (Grassmann, Taksar and Heyman, 1985), so that a small storage term
    is never lost by subtracting large transmissibilities.
    """
    first_column, row_start, rows, panel_start, target_start, targets, parts = pattern[:7]
    own = max(part, 0) * first_column[-1]
    for node in range(len(parts)):
        if parts[node] != part:
            continue
        first, top, base = first_column[node], row_start[node], panel_start[node]
        width, height = first_column[node + 1] - first, row_start[node + 1] - top

        # `work` receives the panel times D.
        for k in range(width):
            row_sum = load(row_sums, own + first + k)
            if own:
                row_sum = add(row_sum, load(row_sums, first + k))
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
                row = own + rows[np.uint64(top + i)]
                store(row_sums, row, minus_product(load(row_sums, row), entry, row_sum))

        # Subtract L D Lᵀ from later panels, in blocks of two by two where that saves loads.
        target, done = np.int64(target_start[node]), width + 1
        while width > 2 and done + 1 < height:
            upper, lower, second = (
                base + done * width,
                base + (done + 1) * width,
                target + done - width,
            )
            for j in range(width, done + 1, 2):
                at = j - width
                if width > 8:
                    # The same columns of the next two rows, whose targets lie far away in memory.
                    ahead = np.uint64(min(second + done + 1 - width + at, len(targets) - 2))
                    further = np.uint64(min(second + 2 * (done - width) + 3 + at, len(targets) - 2))
                    for step in (np.uint64(0), np.uint64(1)):
                        prefetch(factor, targets[ahead + step])
                        prefetch(factor, targets[further + step])
                a = b = c = d = constant(factor, 0.0)
                for k in range(width):
                    x, y = load(factor, upper + k), load(factor, lower + k)
                    u, v = load(work, j * width + k), load(work, (j + 1) * width + k)
                    a, b = minus_product(a, x, u), minus_product(b, x, v)
                    c, d = minus_product(c, y, u), minus_product(d, y, v)
                accumulate(factor, targets[np.uint64(target + at)], a)
                if j + 1 < done:
                    accumulate(factor, targets[np.uint64(target + at + 1)], b)
                accumulate(factor, targets[np.uint64(second + at)], c)
                accumulate(factor, targets[np.uint64(second + at + 1)], d)
            target, done = second + done + 1 - width, done + 2
        for i in range(done, height):
            left = base + i * width
            for j in range(width, i):
                slot = targets[np.uint64(target)]
                entry = load(factor, slot)
                for k in range(width):
                    entry = minus_product(entry, load(factor, left + k), load(work, j * width + k))
                store(factor, slot, entry)
                target += 1


@inner_kernel
def gather(pattern: Pattern, factor: np.ndarray, row_sums: np.ndarray) -> None:
    """Add the parts' private updates to the shared entries, and to the first copy of `row_sums`."""
    shared, n_columns = pattern.shared, pattern.first_column[-1]
    for part in range(1, pattern.n_parts):
        private = pattern.panel_start[-1] + (part - 1) * len(shared)
        for i in range(len(shared)):
            accumulate(factor, shared[i], load(factor, private + i))
        for i in range(n_columns):
            accumulate(row_sums, i, load(row_sums, part * n_columns + i))


@inner_kernel
def solve(pattern: Pattern, factor: np.ndarray, x: np.ndarray) -> None:
    """Overwrite the right-hand side `x` with the solution."""
    first_column, row_start, rows, panel_start = pattern[:4]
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
