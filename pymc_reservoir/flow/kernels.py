"""The forward run of a network and its exact adjoint.

For each shift s and source b the kernels solve ``(A + sM) u = b``. A prediction is the real part
of a weighted sum of the u at one node. The matrices are symmetric, so the adjoint solves use the
forward run's factors, which it hands over in `state`.
"""

import numpy as np
from numba import njit

from pymc_reservoir.flow.lanes import (
    add,
    constant,
    is_zero,
    load,
    minus_product,
    multiply,
    real_dot,
    store,
    subtract,
)
from pymc_reservoir.flow.ldl import factorise, inner_kernel, solve
from pymc_reservoir.flow.network import Network

# Beyond this the squared modulus of a pivot overflows.
LOG_K_LIMIT = 200.0

kernel = njit(cache=True, nogil=True, error_model="numpy", no_cfunc_wrapper=True)


def state_size(network: Network) -> int:
    """Return the length of the state that `forward` returns."""
    n_sources, n_fixed = network.sources.fixed.shape
    block = network.pattern.panel_start[-1] + n_sources * (len(network.nodes.cells) + n_fixed)
    return int(block * network.shifts.size)


@kernel
def forward(network: Network, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the predictions and the state: for each block of shifts, the factor, then each u.

    Impossible parameters give NaN for every prediction.
    """
    pattern, nodes, links, shifts, sources, readings, properties = network
    n_sources, n_fixed = sources.fixed.shape
    n_free, n_blocks, n_entries = len(nodes.cells), len(shifts), pattern.panel_start[-1]
    n_nodes = n_free + n_fixed
    block_size = n_entries + n_sources * n_nodes
    state = _zeros(shifts, n_blocks * block_size)
    value = np.empty(len(readings.baseline))

    inverse_k, transmissibility, possible = _transmissibilities(network, parameters)
    storage = _property(properties.storage, properties.storage_at, parameters)
    skin = _property(properties.skin, properties.skin_at, parameters)
    for cell in nodes.cells:
        possible &= 0.0 < storage[cell] < 1e30

    for row in range(len(value)):
        value[row] = readings.baseline[row]
        if readings.drop[row] != 0.0:
            well = readings.wells[row]
            loss = (readings.log_ratio[well] + skin[well]) * inverse_k[readings.well_cells[well]]
            value[row] -= readings.drop[row] * loss

    row_sums, work = _zeros(shifts, n_free), _zeros(shifts, pattern.largest_panel)
    for block in range(n_blocks if possible else 0):
        factor = state[block * block_size :]
        shift = load(shifts, block)
        for node in range(n_free):
            store(
                row_sums, node, multiply(nodes.capacity[node] * storage[nodes.cells[node]], shift)
            )
        for link in range(len(links.slots)):
            entry, slot = constant(shifts, transmissibility[link]), links.slots[link]
            if slot >= 0:
                store(factor, slot, subtract(load(factor, slot), entry))
            else:
                node = links.nodes[link, 0]
                store(row_sums, node, add(load(row_sums, node), entry))
        factorise(pattern, factor, row_sums, work)

        for source in range(n_sources):
            u = factor[n_entries + source * n_nodes :]
            _fill_right_hand_side(network, transmissibility, source, u)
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
    return value, state.reshape(state.size)


@kernel
def pullback(
    network: Network, parameters: np.ndarray, flat_state: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Return ``weights @ Jacobian``, for weights of shape (n_products, n_data).

    It takes one solve for each product and source, or by reciprocity one for each gauge,
    whichever is fewer.
    """
    pattern, nodes, _, shifts, sources, readings, properties = network
    n_sources, n_fixed = sources.fixed.shape
    n_blocks, n_entries = len(shifts), pattern.panel_start[-1]
    n_nodes, n_gauges, n_products = len(nodes.cells) + n_fixed, len(readings.nodes), len(weights)
    block_size = n_entries + n_sources * n_nodes
    state = flat_state.reshape((n_blocks * block_size,) + shifts.shape[1:])  # noqa: RUF005
    result = np.zeros((n_products, len(parameters)))

    inverse_k, transmissibility, possible = _transmissibilities(network, parameters)
    # The factor's last entry is a reciprocal pivot, so it is zero only after a refused run.
    if not possible or is_zero(load(state, n_entries - 1)):
        result.fill(np.nan)
        return result

    # The skin comes last and does not enter the matrix.
    n_used = properties.skin_at if properties.skin_at >= 0 else len(parameters)
    adjoint, sensitivity = _zeros(shifts, n_nodes), _zeros(shifts, n_used)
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
            _sensitivity(network, inverse_k, transmissibility, block, adjoint, u, sensitivity)
            for product in range(outer, outer + 1) if direct else range(n_products):
                total = one
                if not direct:
                    total = _gauge_weight(network, weights, product, outer, source, block)
                if not is_zero(total):
                    for i in range(n_used):
                        result[product, i] += real_dot(total, load(sensitivity, i))

    skin = _property(properties.skin, properties.skin_at, parameters)
    for row in range(len(readings.drop)):
        if readings.drop[row] != 0.0:
            well = readings.wells[row]
            cell = readings.well_cells[well]
            for product in range(n_products):
                loss = weights[product, row] * readings.drop[row] * inverse_k[cell]
                result[product, cell] += loss * (readings.log_ratio[well] + skin[well])
                if properties.skin_at >= 0:
                    result[product, properties.skin_at + well] -= loss
    return result


@inner_kernel
def _zeros(like: np.ndarray, count: int) -> np.ndarray:
    """Return `count` zero elements of the kind in `like`, aligned to a cache line."""
    size = count * (like.size // len(like))
    buffer = np.zeros(size + 8)
    skip = (8 - np.int64(buffer.ctypes.data) // 8 % 8) % 8
    return buffer[skip : skip + size].reshape((count,) + like.shape[1:])  # noqa: RUF005


@inner_kernel
def _clear(elements: np.ndarray) -> None:
    for i in range(len(elements)):
        store(elements, i, constant(elements, 0.0))


@inner_kernel
def _property(default: np.ndarray, position: int, parameters: np.ndarray) -> np.ndarray:
    return default if position < 0 else parameters[position : position + len(default)]


@inner_kernel
def _transmissibilities(
    network: Network, parameters: np.ndarray
) -> tuple[np.ndarray, np.ndarray, bool]:
    """Return 1/k of each cell, each link's transmissibility, and whether ln k is in range."""
    cells, resistance = network.links.cells, network.links.resistance
    inverse_k = np.empty(len(network.properties.storage))
    possible = True
    for cell in network.properties.active_cells:
        possible &= abs(parameters[cell]) < LOG_K_LIMIT
        inverse_k[cell] = np.exp(-parameters[cell])
    transmissibility = np.empty(len(cells))
    for link in range(len(cells)):
        transmissibility[link] = 1.0 / (
            resistance[link, 0] * inverse_k[cells[link, 0]]
            + resistance[link, 1] * inverse_k[cells[link, 1]]
        )
    return inverse_k, transmissibility, possible


@inner_kernel
def _fill_right_hand_side(
    network: Network, transmissibility: np.ndarray, source: int, u: np.ndarray
) -> None:
    """Put a source's inflows in the free nodes of `u`, and its pressures in the fixed ones."""
    start, nodes, inflow, fixed = network.sources
    ends, n_free = network.links.nodes, len(network.nodes.cells)
    for i in range(start[source], start[source + 1]):
        store(u, nodes[i], add(load(u, nodes[i]), constant(u, inflow[i])))
    for link in range(len(ends) if fixed.shape[1] else 0):
        inner, outer = ends[link, 0], ends[link, 1]
        if outer >= n_free:
            imposed = constant(u, fixed[source, outer - n_free])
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
            at = (row * len(network.sources.fixed) + source) * len(network.shifts) + block
            total = minus_product(total, -weights[product, row], load(network.readings.weights, at))
    return total


@inner_kernel
def _sensitivity(
    network: Network,
    inverse_k: np.ndarray,
    transmissibility: np.ndarray,
    block: int,
    adjoint: np.ndarray,
    u: np.ndarray,
    out: np.ndarray,
) -> None:
    """Set ``out[i] = -adjointᵀ ∂(A + sM)/∂parameter_i u``."""
    ends, cells, resistance, _ = network.links
    _clear(out)
    for link in range(len(ends)):
        a, b = ends[link, 0], ends[link, 1]
        product = multiply(
            subtract(load(adjoint, a), load(adjoint, b)), subtract(load(u, a), load(u, b))
        )
        squared = transmissibility[link] * transmissibility[link]
        for side in range(2):
            cell = cells[link, side]
            slope = squared * resistance[link, side] * inverse_k[cell]
            store(out, cell, minus_product(load(out, cell), slope, product))

    storage_at = network.properties.storage_at
    node_cells, capacity = network.nodes
    shift = load(network.shifts, block)
    for node in range(len(node_cells) if storage_at >= 0 else 0):
        product = multiply(multiply(load(adjoint, node), load(u, node)), shift)
        store(out, storage_at + node_cells[node], multiply(-capacity[node], product))
