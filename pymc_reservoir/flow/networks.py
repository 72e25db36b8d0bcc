"""From a mesh, the sites that are read and a schedule to a solver."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pymc_reservoir.domain.observations import Sites
from pymc_reservoir.mesh.base import Mesh
from pymc_reservoir.mesh.circuit import Circuit, Drive, Numbered
from pymc_reservoir.mesh.parameters import Inputs
from pymc_reservoir.solver.formulas import ONE, ZERO
from pymc_reservoir.solver.lanes import pack
from pymc_reservoir.solver.network import Network, Readings
from pymc_reservoir.solver.shifts import rates_at
from pymc_reservoir.solver.solver import Solver


class Schedule(NamedTuple):
    """What drives the flow, and how the answers at the shifts add up to each prediction."""

    shifts: np.ndarray
    drives: Sequence[Drive]
    weights: np.ndarray  # (n_data, n_drives, n_shifts)


class Wired(NamedTuple):
    """A mesh's circuit for some free properties."""

    inputs: Inputs
    circuit: Circuit
    numbered: Numbered

    @classmethod
    def of(cls, mesh: Mesh, inputs: Inputs, sites: Sites) -> "Wired":
        """Wire a mesh and order its nodes."""
        circuit = Circuit(inputs, len(sites.gauges.wells))
        mesh.wire(circuit, sites.gauges)
        return cls(inputs, circuit, circuit.numbered(mesh.patterns))


def solver_for(
    mesh: Mesh, wired: Wired, sites: Sites, schedule: Schedule, drawdown: bool, correction: Any
) -> Solver:
    """Return the solver that predicts at `sites`, and adds the `correction` to each row."""
    (inputs, circuit, numbered), medium = wired, mesh.medium
    sources, ports = circuit.sources(
        schedule.drives, numbered.node_of, medium.formation_volume_factor
    )
    readings = _readings(mesh, circuit, sites, schedule, drawdown)
    readings.terms[:, 0] += correction
    initial = int(circuit.tape.entries(circuit.values[medium.initial_name]))
    values = circuit.tape.values(inputs.log_k, np.concatenate(circuit.positive), initial)
    pattern, nodes, links, probes = numbered[:4]
    shifts = pack(schedule.shifts)
    return Solver(Network(pattern, nodes, links, shifts, sources, probes, ports, readings, values))


def _readings(
    mesh: Mesh, circuit: Circuit, sites: Sites, schedule: Schedule, drawdown: bool
) -> Readings:
    wells, levels = sites.gauges.wells[sites.gauge], circuit.levels_read()[sites.gauge]
    terms = np.tile([0.0, 1.0, 0.0], (len(wells), 1))
    entries = np.tile([ZERO, ONE, ZERO], (len(wells), 1))
    entries[:, 0] = np.append(circuit.tape.entries(circuit.values["offset"]), ZERO)[wells]
    for number, well in enumerate(mesh.wells):
        if well.pressure is not None:
            levels[wells == number] = well.pressure
    for number, (*where, resistance) in circuit.losses.items():
        entries[wells == number, 1:] = where
        for test, rows in sites.tests.items():
            rows = rows[wells[rows] == number]
            rates = rates_at(mesh.wells[number].history(test), sites.times[rows])
            terms[rows, 2] = rates * mesh.medium.formation_volume_factor * resistance

    held, weights = ~np.isnan(levels), schedule.weights
    weights = np.where(held[:, None, None], 0, weights) if held.any() else weights
    held &= sites.times > 0
    terms[held, 0], terms[held, 1] = levels[held], 0.0
    if drawdown:
        weights, terms = -weights, [0.0, 1.0, 0.0] - terms
    start = np.append(0, np.cumsum(np.bincount(sites.gauge)))
    rows, scales = np.argsort(sites.gauge, kind="stable"), np.full(len(schedule.drives), ONE)
    return Readings(start, rows, circuit.lags, scales, pack(weights), terms, entries)
