"""Steady single-phase flow."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse import csgraph

from pymc_reservoir.domain.boundaries import Boundary, FixedFlux
from pymc_reservoir.domain.media import Medium
from pymc_reservoir.domain.observations import Sites, checked_data, locate
from pymc_reservoir.domain.wells import Well
from pymc_reservoir.errors import SetupError
from pymc_reservoir.flow.simulator import Simulator
from pymc_reservoir.mesh.cartesian import Source
from pymc_reservoir.solver.network import Network


class SteadySimulator(Simulator):
    """Pressures or heads from ``A(k) p = -q``: the late-time limit of transient flow.

    Each well flows at its last rate. Storage and the initial pressure have no effect. Its other
    methods are those of :class:`TransientFlow`.

    Parameters
    ----------
    medium : Reservoir or Aquifer
    wells : iterable of Well
        It may be empty.
    data : DataFrame
        One row for each prediction, with a column ``well``, or ``x`` and ``y`` to read the cell
        that contains the point.
    boundaries : iterable of FixedPressure and FixedFlux
        Every connected part of the grid needs a fixed pressure, or leakage. The rest of the
        boundary is closed.
    quantity : {"pressure" or "head", "drawdown"}, optional
        What to predict. Drawdown is the initial pressure less the pressure.
    """

    def __init__(
        self,
        medium: Medium,
        wells: Well | Iterable[Well],
        data: pd.DataFrame,
        *,
        boundaries: Boundary | Iterable[Boundary] = (),
        quantity: str | None = None,
    ) -> None:
        super().__init__(medium, wells, boundaries, quantity)
        self._require_fixed_pressure()
        self.data = checked_data(data, ())
        late = np.full(len(self.data), np.inf)
        self._network = self._network_for(locate(self.data, self.grid, self.wells, late))

    def simulate_field(self, log_k: ArrayLike, test: Any = None, **properties: Any) -> np.ndarray:
        """Return the prediction in every cell, as a field. Inactive cells are NaN."""
        return self._field((np.inf,), test, log_k, properties)[0]

    def boundary_rates(self, log_k: ArrayLike, test: Any = None, **properties: Any) -> np.ndarray:
        """Return the rate at which fluid leaves the free cells through each of `boundaries`."""
        mesh, links, parameters = self._mesh, self._mesh.links, self._parameters
        values = parameters.vector.copy()
        for name, block in self._blocks(log_k, properties).items():
            values[parameters.start[name] :][: len(block)] = block
        pressure = self._node_pressures(test, log_k, properties)

        outward = np.flatnonzero(links.slots < 0)
        outward = outward[mesh.holder[links.nodes[outward, 1] - mesh.n_free] >= 0]
        inner, outer = links.nodes[outward].T - [[0], [mesh.n_free]]
        sides = (
            links.resistance[outward]
            * values[links.factor[outward]]
            / np.exp(values[links.log_k[outward]])
        )
        flows = (pressure[inner] - mesh.nodes.level[outer]) / sides.sum(axis=1)
        rates = np.bincount(mesh.holder[outer], flows, len(self.boundaries))
        rates = rates / self.medium.formation_volume_factor
        for number, boundary in enumerate(self.boundaries):
            if isinstance(boundary, FixedFlux):
                patch = boundary.patch(self.grid)
                rates[number] = patch.values @ (mesh.node_of_cell[patch.cells] < mesh.n_free)
        return rates

    def _node_pressures(self, test: Any, log_k: ArrayLike, properties: Any) -> np.ndarray:
        """Return the pressure of every free node, wellbores included."""
        blocks = self._blocks(log_k, properties)
        self.simulate_field(log_k, test, **properties)
        solver, parameters = self._field_solver[1], self._parameters
        initial = blocks.get(
            self.medium.initial_name, parameters.defaults[self.medium.initial_name]
        )
        state = solver.forward(np.concatenate(list(blocks.values())))[1]
        return initial + state[solver.network.pattern.n_entries :][: self._mesh.n_free]

    def _network_for(self, sites: Sites) -> Network:
        sources: list[Source] = []
        weights = np.zeros((len(sites.cells), len(sites.tests), 1))
        for test, rows in sites.tests.items():
            rates: dict[int, float] = defaultdict(float)
            for well, node in zip(self.wells, self._mesh.node_of_well, strict=True):
                if rate := well.history(test)[-1, 1]:
                    rates[node] += rate
            weights[rows, len(sources)] = 1.0
            sources.append((rates, True))
        return self._assemble(np.zeros(1), sources, weights, sites)

    def _require_fixed_pressure(self) -> None:
        mesh = self._mesh
        # All fixed nodes count as one, which every free node must reach.
        ends = np.minimum(mesh.links.nodes, mesh.n_free)
        graph = sparse.coo_array((np.ones(len(ends)), tuple(ends.T)), (mesh.n_free + 1,) * 2)
        parts = csgraph.connected_components(graph, directed=False)[1]
        for cell in np.flatnonzero(np.isin(mesh.node_of_cell, np.flatnonzero(parts != parts[-1]))):
            where = (
                f", and none reaches the cell {self.grid.index_of(cell)}"
                if len(mesh.holder)
                else ""
            )
            raise SetupError(
                f"steady flow needs a fixed pressure{where}. Add a FixedPressure to boundaries"
            )
