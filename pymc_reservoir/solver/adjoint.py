"""The exact adjoint of a network's forward run.

The matrices are symmetric, so the adjoint solves use the forward run's factors, which it hands
over in its state.
"""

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
    real_dot,
    reciprocal,
    store,
    subtract,
)
from pymc_reservoir.solver.ldl import inner_kernel, solve
from pymc_reservoir.solver.network import DRIVEN, N_EXTRA, Network
from pymc_reservoir.solver.ports import seed_equations
from pymc_reservoir.solver.state import evaluate, kernel, layout, zeros
from pymc_reservoir.solver.tape import to_parameters


@kernel
def pullback(
    network: Network, parameters: np.ndarray, flat_state: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Return ``weights @ Jacobian``, for weights of shape (n_products, n_data).

    It takes one solve for each product and history, or by reciprocity one for each gauge,
    whichever is fewer.
    """
    pattern, nodes, _, shifts, sources, _, ports, readings, plan = network
    n_gauges, n_histories, n_products = len(readings.lag), len(readings.scale), len(weights)
    n_nodes, width = len(nodes.capacity) + len(nodes.level) + N_EXTRA, len(ports.solution)
    n_unknowns = max(width - 1, 0)
    first_solution, _, first_answer, first_system, block_size = layout(network)
    state = flat_state.reshape((len(shifts) * block_size,) + shifts.shape[1:])  # noqa: RUF005

    values, slopes, inverse_k, conductance, possible = evaluate(network, parameters)
    if not possible:
        return np.full((n_products, len(parameters)), np.nan)

    result = np.zeros((n_products, len(plan.varying)))
    adjoint, sensitivity = zeros(shifts, n_nodes), zeros(shifts, len(plan.varying))
    seeds, one = zeros(shifts, n_unknowns + n_gauges), constant(shifts, 1.0)
    direct = n_products * (1 if width else n_histories) <= n_gauges
    for block in range(len(shifts)):
        factor = state[block * block_size :]
        answers, system = factor[first_answer:], factor[first_system:]
        for task in range((n_products if direct else n_gauges) * n_histories):
            outer, history = task // n_histories, task % n_histories
            first, last = (0, n_gauges) if direct else (outer, outer + 1)
            # Without ports a gauge's adjoint solution serves every history.
            fresh = direct or width > 0 or history == 0
            _clear(sensitivity)
            for gauge in range(n_gauges if width else 0):
                store(seeds, n_unknowns + gauge, constant(seeds, 0.0))
            for gauge in range(first, last):
                seed = one
                if direct:
                    seed = _gauge_weight(network, weights, outer, gauge, history, block)
                store(seeds, n_unknowns + gauge, seed)
            by_scale = _undo_lags(
                network, values, block, history, first, last, answers, seeds, sensitivity
            )
            if width:
                seed_equations(n_unknowns, n_gauges, system, seeds)

            for source in range(len(sources.driven)) if width else range(history, history + 1):
                u = factor[first_solution + source * n_nodes :]
                if fresh:
                    _clear(adjoint)
                for k in range(max(width, 1)):
                    if width and ports.solution[k] != source:
                        continue
                    y = (
                        load(system, (n_unknowns + n_gauges + history) * width + k)
                        if width
                        else one
                    )
                    for i in range(n_unknowns + n_gauges) if width else range(first, last):
                        probe, seed = i * max(width, 1) + k, multiply(load(seeds, i), y)
                        _undo_probe(
                            network, values, source, probe, fresh, seed, u, adjoint, sensitivity
                        )
                if fresh:
                    solve(pattern, factor, adjoint)
                _add_link_sensitivity(
                    network, values, inverse_k, conductance, adjoint, u, sensitivity
                )
                _add_node_sensitivity(network, conductance, block, source, adjoint, u, sensitivity)

            scale = readings.scale[history]
            for product in range(outer, outer + 1) if direct else range(n_products):
                total = one
                if not direct:
                    total = _gauge_weight(network, weights, product, outer, history, block)
                if not is_zero(total):
                    if plan.position[scale] >= 0:
                        result[product, plan.position[scale]] += real_dot(total, by_scale)
                    total = multiply(values[scale], total)
                    for i in range(len(plan.varying)):
                        result[product, i] += real_dot(total, load(sensitivity, i))

    _add_direct_terms(network, values, inverse_k, weights, result)
    return to_parameters(plan, values, slopes, result)


@inner_kernel
def _clear(elements: np.ndarray) -> None:
    for i in range(len(elements)):
        store(elements, i, constant(elements, 0.0))


@njit(inline="always")
def _gauge_weight(
    network: Network, weights: np.ndarray, product: int, gauge: int, history: int, block: int
) -> object:
    """Return the element by which one product depends on one gauge's answer to one history."""
    total = constant(network.shifts, 0.0)
    for i in range(network.readings.start[gauge], network.readings.start[gauge + 1]):
        row = network.readings.rows[i]
        if weights[product, row] != 0.0:
            at = (row * len(network.readings.scale) + history) * len(network.shifts) + block
            total = minus_product(total, -weights[product, row], load(network.readings.weights, at))
    return total


@inner_kernel
def _undo_lags(
    network: Network,
    values: np.ndarray,
    block: int,
    history: int,
    first: int,
    last: int,
    answers: np.ndarray,
    seeds: np.ndarray,
    out: np.ndarray,
) -> object:
    """Take the gauges' seeds back through their lags, and return the seeded sum of the answers."""
    readings, position = network.readings, network.values.position
    shift, total = load(network.shifts, block), constant(seeds, 0.0)
    skip = max(len(network.ports.solution) - 1, 0)
    for gauge in range(first, last):
        seed, lag = load(seeds, skip + gauge), readings.lag[gauge]
        answer = load(answers, history * len(readings.lag) + gauge)
        if values[lag] != 0.0 or position[lag] >= 0:
            gain = reciprocal(add(constant(seeds, 1.0), multiply(values[lag], shift)))
            seed = multiply(seed, gain)
            store(seeds, skip + gauge, seed)
            if position[lag] >= 0:
                slope = multiply(multiply(seed, answer), multiply(gain, shift))
                accumulate(out, position[lag], multiply(-1.0, slope))
        total = add(total, multiply(seed, answer))
    return total


@inner_kernel
def _undo_probe(
    network: Network,
    values: np.ndarray,
    source: int,
    probe: int,
    fresh: bool,
    seed: object,
    u: np.ndarray,
    adjoint: np.ndarray,
    out: np.ndarray,
) -> None:
    """Spread a seed over a probe's weights, and over its nodes if they are `fresh`."""
    start, nodes, weights = network.probes
    position = network.values.position
    n_free, holds = len(network.nodes.capacity), network.nodes.holds
    initial = position[network.values.initial] if network.sources.driven[source] == DRIVEN else -1
    for i in range(start[probe], start[probe] if is_zero(seed) else start[probe + 1]):
        node, weight = nodes[i], weights[i]
        if position[weight] >= 0:
            accumulate(out, position[weight], multiply(seed, load(u, node)))
        if node < n_free:
            if fresh:
                accumulate(adjoint, node, multiply(values[weight], seed))
        elif initial >= 0 and node - n_free < len(holds):
            accumulate(out, initial, multiply(-values[weight] * holds[node - n_free], seed))


@inner_kernel
def _add_link_sensitivity(
    network: Network,
    values: np.ndarray,
    inverse_k: np.ndarray,
    conductance: np.ndarray,
    adjoint: np.ndarray,
    u: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add ``-adjointᵀ ∂A/∂value u`` for each varying value."""
    ends, _, given, log_k, factor, resistance = network.links
    position = network.values.position
    for link in range(len(ends)):
        a, b = ends[link, 0], ends[link, 1]
        product = multiply(
            subtract(load(adjoint, a), load(adjoint, b)), subtract(load(u, a), load(u, b))
        )
        if len(given):
            i = position[np.uint64(given[link])]
            if i >= 0:
                store(out, i, subtract(load(out, i), product))
            continue
        squared = conductance[link] * conductance[link]
        for side in range(2):
            k_entry, factor_entry = np.uint64(log_k[link, side]), np.uint64(factor[link, side])
            slope = squared * resistance[link, side] * inverse_k[k_entry]
            i = position[k_entry]
            if i >= 0:
                store(out, i, minus_product(load(out, i), slope * values[factor_entry], product))
            i = position[factor_entry]
            if i >= 0:
                store(out, i, minus_product(load(out, i), -slope, product))


@inner_kernel
def _add_node_sensitivity(
    network: Network,
    conductance: np.ndarray,
    block: int,
    source: int,
    adjoint: np.ndarray,
    u: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add ``-s adjointᵀ ∂M u``, and the initial pressure's effect through the fixed nodes."""
    storage, capacity, _, holds = network.nodes
    position, shift = network.values.position, load(network.shifts, block)
    for node in range(len(storage)):
        i = position[np.uint64(storage[node])]
        if i >= 0:
            product = multiply(multiply(load(adjoint, node), load(u, node)), shift)
            store(out, i, minus_product(load(out, i), capacity[node], product))

    ends, initial = network.links.nodes, position[network.values.initial]
    for link in range(
        len(ends) if initial >= 0 and network.sources.driven[source] == DRIVEN else 0
    ):
        fixed = ends[link, 1] - len(storage)
        if fixed >= 0:
            slope = conductance[link] * holds[fixed]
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
    position, initial = network.values.position, np.int32(network.values.initial)
    for row in range(len(terms)):
        offset, factor, log_k = entries[row, 0], entries[row, 1], entries[row, 2]
        loss = terms[row, 2] * inverse_k[log_k]
        for entry, slope in (
            (initial, terms[row, 1]),
            (offset, 1.0),
            (factor, -loss),
            (log_k, loss * values[factor]),
        ):
            for product in range(len(weights) if position[entry] >= 0 and slope != 0.0 else 0):
                out[product, position[entry]] += weights[product, row] * slope
