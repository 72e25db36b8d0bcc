"""Steady single-phase flow."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse import csgraph

from pymc_reservoir.errors import SetupError
from pymc_reservoir.flow.boundaries import Boundary, FixedFlux
from pymc_reservoir.flow.media import Medium
from pymc_reservoir.flow.network import Network
from pymc_reservoir.flow.observations import Sites, checked_data, locate
from pymc_reservoir.flow.simulator import Simulator
from pymc_reservoir.flow.wells import Well


class SteadySimulator(Simulator):
    """Pressures or heads from ``A(k) p = -q``: the late-time limit of transient flow.

    Each well flows at its last rate. Storage and the initial pressure have no effect.

    Parameters
    ----------
    medium : Reservoir or Aquifer
    wells : iterable of Well
        It may be empty.
    data : DataFrame
        One row for each prediction, with a column ``well``, or ``x`` and ``y`` to read the cell
        that contains the point.
    boundaries : iterable of FixedPressure and FixedFlux
        Every connected part of the grid needs a fixed pressure. The rest of the boundary is closed.
    """

    def __init__(
        self,
        medium: Medium,
        wells: Well | Iterable[Well],
        data: pd.DataFrame,
        *,
        boundaries: Boundary | Iterable[Boundary] = (),
    ) -> None:
        super().__init__(medium, wells, boundaries)
        self._require_fixed_pressure()
        self.data = checked_data(data, ())
        late = np.full(len(self.data), np.inf)
        self._network = self._network_for(locate(self.data, self.grid, self.wells, late))

    def simulate_field(self, log_k: ArrayLike, **properties: Any) -> np.ndarray:
        """Return the pressure of every cell, as a field. Inactive cells are NaN."""
        return self._field((np.inf,), log_k, properties)[0]

    def boundary_rates(self, log_k: ArrayLike, **properties: Any) -> np.ndarray:
        """Return the rate at which fluid leaves the free cells through each of `boundaries`."""
        mesh, links = self._mesh, self._mesh.links
        pressure = self.simulate_field(log_k, **properties).ravel()[mesh.nodes.cells]
        outward = links.slots < 0
        inner, outer = links.nodes[outward].T - [[0], [mesh.n_free]]
        cell_log_k = self.grid.field("log_k", log_k).ravel()[links.cells[outward]]
        resistance = (links.resistance[outward] * np.exp(-cell_log_k)).sum(axis=1)
        drop = pressure[inner] - self.medium.initial_value - mesh.imposed[outer]
        rates = np.bincount(mesh.boundary_of[outer], drop / resistance, len(self.boundaries))
        for number, boundary in enumerate(self.boundaries):
            if isinstance(boundary, FixedFlux):
                patch = boundary.patch(self.grid)
                rates[number] = patch.values @ (mesh.node_of_cell[patch.cells] < mesh.n_free)
        return rates

    def _network_for(self, sites: Sites) -> Network:
        rates: dict[int, float] = defaultdict(float)
        for well, cell in zip(self.wells, self._well_cells, strict=True):
            if well.history[-1, 1]:
                rates[cell] += well.history[-1, 1]
        sources = self._mesh.stack([self._mesh.source(rates, boundaries=True)])
        return self._assemble(np.zeros(1), sources, np.ones((len(sites.cells), 1, 1)), sites)

    def _require_fixed_pressure(self) -> None:
        mesh = self._mesh
        # All fixed nodes count as one, which every free node must reach.
        ends = np.minimum(mesh.links.nodes, mesh.n_free)
        graph = sparse.coo_array((np.ones(len(ends)), tuple(ends.T)), (mesh.n_free + 1,) * 2)
        parts = csgraph.connected_components(graph, directed=False)[1]
        for cell in mesh.nodes.cells[parts[:-1] != parts[-1]]:
            where = (
                f", and none reaches the cell {self.grid.index_of(cell)}"
                if len(mesh.imposed)
                else ""
            )
            raise SetupError(
                f"steady flow needs a fixed pressure{where}. Add a FixedPressure to boundaries"
            )
