"""Transient single-phase flow, exact in time."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pymc_reservoir.errors import require_fraction
from pymc_reservoir.flow.lanes import LANES
from pymc_reservoir.flow.media import Medium
from pymc_reservoir.flow.network import Network, Sources
from pymc_reservoir.flow.observations import checked_table, elapsed_times, well_indices
from pymc_reservoir.flow.shifts import fit_shifts, rates_at
from pymc_reservoir.flow.simulator import Simulator
from pymc_reservoir.flow.wells import Well


class TransientSimulator(Simulator):
    """Pressures or heads at wells over time, from ``M p' + A(k) p = -q(t)``.

    Parameters
    ----------
    medium : Reservoir or Aquifer
    wells : iterable of Well
    data : DataFrame
        One row for each prediction, with columns ``well`` and ``time``, in any order.
    tolerance : float
        Bound on the error in time of every mode of the grid, as a fraction of the drawdown that
        the well's largest rate would have caused in it.
    """

    def __init__(
        self,
        medium: Medium,
        wells: Well | Iterable[Well],
        data: pd.DataFrame,
        tolerance: float = 2e-5,
    ) -> None:
        super().__init__(medium, wells)
        self.tolerance = require_fraction("tolerance", tolerance)
        self.data = checked_table(data, ("well", "time"))
        read_in, times = well_indices(self.data, self.wells), elapsed_times(self.data)
        rates = np.zeros(len(times))
        for i, well in enumerate(self.wells):
            rates[read_in == i] = rates_at(well.history, times[read_in == i])
        self._network = self._network_for(times, self._well_cells[read_in], read_in, rates)

    @property
    def n_shifts(self) -> int:
        """Number of matrices factorised in a run."""
        return LANES * len(self._network.shifts)

    def simulate_field(self, log_k: ArrayLike, times: ArrayLike, **properties: Any) -> np.ndarray:
        """Return the pressure of every cell, shape (*times.shape, *grid.shape).

        Inactive cells are NaN.
        """
        flat_times = elapsed_times(checked_table({"time": np.ravel(times)}, ()))
        active = np.flatnonzero(self.grid.active)
        cells = np.tile(active, len(flat_times))
        no_well = np.zeros(len(cells), dtype=int)
        network = self._network_for(np.repeat(flat_times, len(active)), cells, no_well, no_well)
        names, parameters = self._parameters(log_k, properties)
        values = self._bind(network, names).forward(parameters)[0]
        fields = np.full((len(flat_times), self.grid.n_cells), np.nan)
        fields[:, active] = values.reshape(len(flat_times), -1)
        return fields.reshape(np.shape(times) + self.grid.shape)

    def _network_for(
        self, times: np.ndarray, cells: np.ndarray, wells: np.ndarray, rates: np.ndarray
    ) -> Network:
        flowing = [i for i, well in enumerate(self.wells) if well.history[:, 1].any()]
        histories = [self.wells[i].history for i in flowing]
        shifts, weights = fit_shifts(histories, times, self.tolerance)
        sources = Sources(
            start=np.arange(len(flowing) + 1),
            nodes=self._mesh.node_of_cell[self._well_cells[flowing]],
            inflow=-np.ones(len(flowing)),
            fixed=np.zeros((len(flowing), 0)),
        )
        return self._assemble(shifts, sources, weights, cells, wells, rates)
