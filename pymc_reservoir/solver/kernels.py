"""The forward run of a network and its exact adjoint.

For each shift s and source b the kernels solve ``(A + sM) u = b``. A prediction is the real part
of a weighted sum of the u at one node. The matrices are symmetric, so the adjoint solves use the
forward run's factors, which it hands over in `state`.
"""

import hashlib
from pathlib import Path
from typing import Any

import numpy as np
from numba import njit

from pymc_reservoir.solver.lanes import (
    accumulate,
    aligned_zeros,
    constant,
    is_zero,
    load,
    minus_product,
    multiply,
    real_dot,
    store,
    subtract,
)
from pymc_reservoir.solver.ldl import allocating_kernel, factorise, gather, inner_kernel, solve
from pymc_reservoir.solver.network import Network

# Beyond this the squared modulus of a pivot overflows.
LOG_K_LIMIT = 200.0
WHOLE, ASSEMBLE, FINISH = -1, -2, -3


def kernel(function: Any) -> Any:
    """Compile and cache under a name that changes with any of the kernels' sources.

    Numba itself watches only this file, and fails on a cache whose argument types have changed.
    """
    names = ("kernels", "lanes", "ldl", "network", "pattern")
    sources = b"".join(Path(__file__).with_name(f"{name}.py").read_bytes() for name in names)
    function.__qualname__ += f"_{hashlib.sha256(sources).hexdigest()[:8]}"
    return njit(cache=True, nogil=True, error_model="numpy", no_cfunc_wrapper=True)(function)


def state_size(network: Network) -> int:
    """Return the length of the state that `forward` fills."""
    return int(_layout.py_func(network)[2]) * network.shifts.size


@inner_kernel
def _layout(network: Network) -> tuple[int, int, int]:
    """Return where a block's solutions and row sums begin, after its factor, and its length."""
    pattern, n_free = network.pattern, len(network.nodes.capacity)
    sums = pattern.n_entries + len(network.sources.driven) * (n_free + len(network.nodes.level))
    return pattern.n_entries, sums, sums + max(pattern.n_parts, 1) * n_free


@kernel
def forward(
    network: Network, parameters: np.ndarray, flat_state: np.ndarray, phase: int
) -> np.ndarray:
    """Return the predictions, which are all NaN for impossible parameters.

    `flat_state` must be zero, and receives each block's factor and solutions. Phase `WHOLE` does
    everything. For threads, do `ASSEMBLE`, then each of the pattern's parts, then `FINISH`.
    """
    pattern, nodes, links, shifts, sources, readings, _ = network
    n_free, n_blocks, n_sources = len(nodes.capacity), len(shifts), len(sources.driven)
    first_solution, first_sum, block_size = _layout(network)
    state = flat_state.reshape((n_blocks * block_size,) + shifts.shape[1:])  # noqa: RUF005
    value, work = np.empty(len(readings.rows)), _zeros(shifts, pattern.largest_panel)
    values, inverse_k, transmissibility, possible = _evaluate(network, parameters)
    initial, terms, entries = values[network.values.initial], readings.terms, readings.entries
    for row in range(len(value)):
        value[row] = terms[row, 0] + terms[row, 1] * initial + values[entries[row, 0]]
        value[row] -= terms[row, 2] * values[entries[row, 1]] * inverse_k[entries[row, 2]]

    for block in range(n_blocks if possible else 0):
        factor = state[block * block_size :]
        row_sums, shift = factor[first_sum:], load(shifts, block)
        if phase in (WHOLE, ASSEMBLE):
            for node in range(n_free):
                stored = nodes.capacity[node] * values[np.uint64(nodes.storage[node])]
                store(row_sums, node, multiply(stored, shift))
            for link in range(len(transmissibility)):
                if links.slots[link] >= 0:
                    accumulate(factor, links.slots[link], constant(shifts, -transmissibility[link]))
                else:
                    accumulate(
                        row_sums, links.nodes[link, 0], constant(shifts, transmissibility[link])
                    )
        for part in range(pattern.n_parts):
            if phase in (WHOLE, part):
                factorise(pattern, part, factor, row_sums, work)
        if phase not in (WHOLE, FINISH):
            continue
        gather(pattern, factor, row_sums)
        factorise(pattern, np.int64(-1), factor, row_sums, work)

        for source in range(n_sources):
            u = factor[first_solution + source * (n_free + len(nodes.level)) :]
            _fill_right_hand_side(network, transmissibility, initial, source, u)
            solve(pattern, factor, u)
            for gauge in range(len(readings.nodes)):
                local = load(u, readings.nodes[gauge])
                for i in range(readings.start[gauge], readings.start[gauge + 1]):
                    row = readings.rows[i]
                    weight = load(readings.weights, (row * n_sources + source) * n_blocks + block)
                    value[row] += real_dot(weight, local)

    for row in range(len(value)):
        possible &= np.isfinite(value[row])
    if not possible:
        value.fill(np.nan)
    return value


@kernel
def pullback(
    network: Network, parameters: np.ndarray, flat_state: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Return ``weights @ Jacobian``, for weights of shape (n_products, n_data).

    It takes one solve for each product and source, or by reciprocity one for each gauge,
    whichever is fewer.
    """
    pattern, nodes, _, shifts, sources, readings, _ = network
    n_sources, n_blocks = len(sources.driven), len(shifts)
    n_nodes = len(nodes.capacity) + len(nodes.level)
    n_gauges, n_products = len(readings.nodes), len(weights)
    n_entries, _, block_size = _layout(network)
    state = flat_state.reshape((n_blocks * block_size,) + shifts.shape[1:])  # noqa: RUF005
    result = np.zeros((n_products, len(parameters)))

    values, inverse_k, transmissibility, possible = _evaluate(network, parameters)
    if not possible:
        result.fill(np.nan)
        return result

    adjoint, sensitivity = _zeros(shifts, n_nodes), _zeros(shifts, len(parameters))
    one = constant(shifts, 1.0)
    direct = n_products * n_sources <= n_gauges
    for block in range(n_blocks):
        factor = state[block * block_size :]
        for task in range(n_products * n_sources if direct else n_gauges * n_sources):
            outer, source = task // n_sources, task % n_sources
            if direct or source == 0:
                _clear(adjoint)
                if direct:
                    for gauge in range(n_gauges):
                        total = _gauge_weight(network, weights, outer, gauge, source, block)
                        store(adjoint, readings.nodes[gauge], total)
                else:
                    store(adjoint, readings.nodes[outer], one)
                solve(pattern, factor, adjoint)

            u = factor[n_entries + source * n_nodes :]
            _link_sensitivity(network, values, inverse_k, transmissibility, adjoint, u, sensitivity)
            _add_node_sensitivity(network, transmissibility, block, source, adjoint, u, sensitivity)
            for product in range(outer, outer + 1) if direct else range(n_products):
                total = one
                if not direct:
                    total = _gauge_weight(network, weights, product, outer, source, block)
                if not is_zero(total):
                    for i in range(len(parameters)):
                        result[product, i] += real_dot(total, load(sensitivity, i))

    _add_direct_terms(network, values, inverse_k, weights, result)
    return result


@allocating_kernel
def _zeros(like: np.ndarray, count: int) -> np.ndarray:
    """Return `count` zero elements of the kind in `like`."""
    flat = aligned_zeros(count * (like.size // len(like)))
    return flat.reshape((count,) + like.shape[1:])  # noqa: RUF005


@inner_kernel
def _clear(elements: np.ndarray) -> None:
    for i in range(len(elements)):
        store(elements, i, constant(elements, 0.0))


@allocating_kernel
def _evaluate(
    network: Network, parameters: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, bool]:
    """Return the values, 1/k, each link's transmissibility, and whether all are possible."""
    defaults, free, _, log_k_entries, positive, _ = network.values
    values, possible = defaults.copy(), True
    for i in range(len(free)):
        values[np.uint64(free[i])] = parameters[i]
    inverse_k = np.empty(log_k_entries[-1] + 1)
    for entry in log_k_entries:
        possible &= abs(values[entry]) < LOG_K_LIMIT
        inverse_k[entry] = np.exp(-values[entry])
    for entry in positive:
        possible &= (values[np.uint64(entry)] > 0.0) & (values[np.uint64(entry)] < 1e30)

    _, log_k, factor, resistance, _ = network.links
    transmissibility = np.empty(len(log_k))
    for link in range(len(log_k)):
        total = 0.0
        for side in range(2):
            scale = values[np.uint64(factor[link, side])] * inverse_k[np.uint64(log_k[link, side])]
            total += resistance[link, side] * scale
        transmissibility[link] = 1.0 / total
    return values, inverse_k, transmissibility, possible


@inner_kernel
def _fill_right_hand_side(
    network: Network, transmissibility: np.ndarray, initial: float, source: int, u: np.ndarray
) -> None:
    """Put a source's inflows in the free nodes of `u`, and its pressures in the fixed ones."""
    start, nodes, inflow, driven = network.sources
    _, capacity, level, holds = network.nodes
    ends, n_free = network.links.nodes, len(capacity)
    for i in range(start[source], start[source + 1]):
        accumulate(u, nodes[i], constant(u, inflow[i]))
    for link in range(len(ends) if driven[source] else 0):
        inner, outer = ends[link, 0], ends[link, 1]
        if outer >= n_free:
            imposed = constant(u, level[outer - n_free] - holds[outer - n_free] * initial)
            store(u, outer, imposed)
            store(u, inner, minus_product(load(u, inner), -transmissibility[link], imposed))


@njit(inline="always")
def _gauge_weight(
    network: Network, weights: np.ndarray, product: int, gauge: int, source: int, block: int
) -> object:
    """Return the element by which one product depends on one u at one gauge."""
    total = constant(network.shifts, 0.0)
    for i in range(network.readings.start[gauge], network.readings.start[gauge + 1]):
        row = network.readings.rows[i]
        if weights[product, row] != 0.0:
            at = (row * len(network.sources.driven) + source) * len(network.shifts) + block
            total = minus_product(total, -weights[product, row], load(network.readings.weights, at))
    return total


@inner_kernel
def _link_sensitivity(
    network: Network,
    values: np.ndarray,
    inverse_k: np.ndarray,
    transmissibility: np.ndarray,
    adjoint: np.ndarray,
    u: np.ndarray,
    out: np.ndarray,
) -> None:
    """Set ``out[i] = -adjointᵀ ∂A/∂parameter_i u``."""
    ends, log_k, factor, resistance, _ = network.links
    parameter = network.values.parameter
    _clear(out)
    for link in range(len(ends)):
        a, b = ends[link, 0], ends[link, 1]
        product = multiply(
            subtract(load(adjoint, a), load(adjoint, b)), subtract(load(u, a), load(u, b))
        )
        squared = transmissibility[link] * transmissibility[link]
        for side in range(2):
            k_entry, factor_entry = np.uint64(log_k[link, side]), np.uint64(factor[link, side])
            slope = squared * resistance[link, side] * inverse_k[k_entry]
            i = parameter[k_entry]
            if i >= 0:
                store(out, i, minus_product(load(out, i), slope * values[factor_entry], product))
            i = parameter[factor_entry]
            if i >= 0:
                store(out, i, minus_product(load(out, i), -slope, product))


@inner_kernel
def _add_node_sensitivity(
    network: Network,
    transmissibility: np.ndarray,
    block: int,
    source: int,
    adjoint: np.ndarray,
    u: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add ``-s adjointᵀ ∂M u``, and the initial pressure's effect through the fixed nodes."""
    storage, capacity, _, holds = network.nodes
    parameter, shift = network.values.parameter, load(network.shifts, block)
    for node in range(len(storage)):
        i = parameter[np.uint64(storage[node])]
        if i >= 0:
            product = multiply(multiply(load(adjoint, node), load(u, node)), shift)
            store(out, i, minus_product(load(out, i), capacity[node], product))

    ends, initial = network.links.nodes, parameter[network.values.initial]
    for link in range(len(ends) if initial >= 0 and network.sources.driven[source] else 0):
        fixed = ends[link, 1] - len(storage)
        if fixed >= 0:
            slope = transmissibility[link] * holds[fixed]
            store(
                out, initial, minus_product(load(out, initial), slope, load(adjoint, ends[link, 0]))
            )


@inner_kernel
def _add_direct_terms(
    network: Network,
    values: np.ndarray,
    inverse_k: np.ndarray,
    weights: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add the derivatives of the part of each prediction that needs no solve."""
    terms, entries = network.readings.terms, network.readings.entries
    parameter, initial = network.values.parameter, np.int32(network.values.initial)
    for row in range(len(terms)):
        offset, factor, log_k = entries[row, 0], entries[row, 1], entries[row, 2]
        loss = terms[row, 2] * inverse_k[log_k]
        for entry, slope in (
            (initial, terms[row, 1]),
            (offset, 1.0),
            (factor, -loss),
            (log_k, loss * values[factor]),
        ):
            for product in range(len(weights) if parameter[entry] >= 0 and slope != 0.0 else 0):
                out[product, parameter[entry]] += weights[product, row] * slope
