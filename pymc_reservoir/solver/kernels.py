"""The forward run of a network.

For each shift s and source b it solves ``(A + sM) u = b``. A prediction is the real part of a
weighted sum, over the shifts, of what one gauge reads of the u.
"""

import numpy as np

from pymc_reservoir.solver.lanes import (
    accumulate,
    add,
    constant,
    load,
    minus_product,
    multiply,
    real_dot,
    reciprocal,
    store,
)
from pymc_reservoir.solver.ldl import factorise, gather, inner_kernel, solve
from pymc_reservoir.solver.network import DRIVEN, N_EXTRA, STILL, Network
from pymc_reservoir.solver.ports import read_probe, superpose
from pymc_reservoir.solver.state import evaluate, kernel, layout, zeros

WHOLE, ASSEMBLE, FINISH = -1, -2, -3


@kernel
def forward(
    network: Network, parameters: np.ndarray, flat_state: np.ndarray, phase: int
) -> np.ndarray:
    """Return the predictions, which are all NaN for impossible parameters.

    `flat_state` must be zero, and receives each block's factor and solutions. Phase `WHOLE` does
    everything. For threads, do `ASSEMBLE`, then each of the pattern's parts, then `FINISH`.
    """
    pattern, nodes, links, shifts, sources, probes, ports, readings, _ = network
    n_free, n_gauges = len(nodes.capacity), len(readings.lag)
    n_nodes = n_free + len(nodes.level) + N_EXTRA
    first_solution, first_sum, first_answer, first_system, block_size = layout(network)
    state = flat_state.reshape((len(shifts) * block_size,) + shifts.shape[1:])  # noqa: RUF005
    value, work = np.empty(len(readings.rows)), zeros(shifts, pattern.largest_panel)
    values, _, inverse_k, conductance, possible = evaluate(network, parameters)
    initial, terms, entries = values[network.values.initial], readings.terms, readings.entries
    for row in range(len(value)):
        value[row] = terms[row, 0] + terms[row, 1] * initial + values[entries[row, 0]]
        value[row] -= terms[row, 2] * values[entries[row, 1]] * inverse_k[entries[row, 2]]

    for block in range(len(shifts) if possible else 0):
        factor = state[block * block_size :]
        row_sums, shift = factor[first_sum:], load(shifts, block)
        if phase in (WHOLE, ASSEMBLE):
            for node in range(n_free):
                stored = nodes.capacity[node] * values[np.uint64(nodes.storage[node])]
                store(row_sums, node, multiply(stored, shift))
            for link in range(len(conductance)):
                if links.slots[link] >= 0:
                    accumulate(factor, links.slots[link], constant(shifts, -conductance[link]))
                else:
                    accumulate(row_sums, links.nodes[link, 0], constant(shifts, conductance[link]))
        for part in range(pattern.n_parts):
            if phase in (WHOLE, part):
                factorise(pattern, part, factor, row_sums, work)
        if phase not in (WHOLE, FINISH):
            continue
        gather(pattern, factor, row_sums)
        factorise(pattern, np.int64(-1), factor, row_sums, work)

        answers = factor[first_answer:]
        for source in range(len(sources.driven)):
            u = factor[first_solution + source * n_nodes :]
            _fill_right_hand_side(network, conductance, initial, source, u)
            solve(pattern, factor, u)
            store(u, n_nodes - 2, constant(u, 1.0))
            store(u, n_nodes - 1, shift)
            for gauge in range(0 if len(ports.solution) else n_gauges):
                store(answers, source * n_gauges + gauge, read_probe(probes, values, gauge, u))
        if len(ports.solution):
            superpose(network, values, factor[first_solution:], factor[first_system:], answers)
        _add_answers(network, values, block, answers, value)

    for row in range(len(value)):
        possible &= np.isfinite(value[row])
    if not possible:
        value.fill(np.nan)
    return value


@kernel
def conductances(network: Network, parameters: np.ndarray) -> np.ndarray:
    """Return the conductance of every link."""
    return evaluate(network, parameters)[3]


@inner_kernel
def _fill_right_hand_side(
    network: Network, conductance: np.ndarray, initial: float, source: int, u: np.ndarray
) -> None:
    """Put a source's inflows in the free nodes of `u`, and its pressures in the fixed ones."""
    start, nodes, inflow, driven = network.sources
    _, capacity, level, holds = network.nodes
    ends, n_free = network.links.nodes, len(capacity)
    for i in range(start[source], start[source + 1]):
        accumulate(u, nodes[i], constant(u, inflow[i]))
    for i in range(len(level) if driven[source] == DRIVEN else 0):
        store(u, n_free + i, constant(u, level[i] - holds[i] * initial))
    for link in range(0 if driven[source] == STILL else len(ends)):
        inner, outer = ends[link, 0], ends[link, 1]
        if outer >= n_free:
            store(u, inner, minus_product(load(u, inner), -conductance[link], load(u, outer)))


@inner_kernel
def _add_answers(
    network: Network, values: np.ndarray, block: int, answers: np.ndarray, value: np.ndarray
) -> None:
    """Add one block's share of every prediction to `value`."""
    shifts, readings = network.shifts, network.readings
    n_gauges, n_histories, n_blocks = len(readings.lag), len(readings.scale), len(shifts)
    for history in range(n_histories):
        scale = values[readings.scale[history]]
        for gauge in range(n_gauges):
            local = multiply(scale, load(answers, history * n_gauges + gauge))
            lag = values[readings.lag[gauge]]
            if lag != 0.0:
                delay = add(constant(shifts, 1.0), multiply(lag, load(shifts, block)))
                local = multiply(local, reciprocal(delay))
            for i in range(readings.start[gauge], readings.start[gauge + 1]):
                row = readings.rows[i]
                weight = load(readings.weights, (row * n_histories + history) * n_blocks + block)
                value[row] += real_dot(weight, local)
