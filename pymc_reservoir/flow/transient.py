"""Transient single-phase flow, exact in time."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pymc_reservoir.errors import require_fraction
from pymc_reservoir.flow.boundaries import Boundary
from pymc_reservoir.flow.lanes import LANES
from pymc_reservoir.flow.media import Medium
from pymc_reservoir.flow.network import Network
from pymc_reservoir.flow.observations import Sites, checked_data, elapsed_times, locate
from pymc_reservoir.flow.shifts import fit_shifts
from pymc_reservoir.flow.simulator import Simulator
from pymc_reservoir.flow.wells import Well


class TransientSimulator(Simulator):
    """Pressures or heads at wells over time, from ``M p' + A(k) p = -q(t)``.

    Parameters
    ----------
    medium : Reservoir or Aquifer
    wells : iterable of Well
    data : DataFrame
        One row for each prediction, with columns ``well`` and ``time``, in any order. A row
        with no well reads the cell that contains its ``x`` and ``y``.
    tolerance : float
        Bound on the error in time of every mode of the grid, as a fraction of the drawdown that
        the well's largest rate would have caused in it.
    boundaries : iterable of FixedPressure and FixedFlux
        They act from time 0. The rest of the boundary is closed.
    """

    def __init__(
        self,
        medium: Medium,
        wells: Well | Iterable[Well],
        data: pd.DataFrame,
        tolerance: float = 2e-5,
        *,
        boundaries: Boundary | Iterable[Boundary] = (),
    ) -> None:
        super().__init__(medium, wells, boundaries)
        self.tolerance = self._options["tolerance"] = require_fraction("tolerance", tolerance)
        self.data = checked_data(data, ("time",))
        self._network = self._network_for(
            locate(self.data, self.grid, self.wells, elapsed_times(self.data))
        )

    @property
    def n_shifts(self) -> int:
        """Number of matrices factorised in a run."""
        return LANES * len(self._network.shifts)

    def simulate_field(self, log_k: ArrayLike, times: ArrayLike, **properties: Any) -> np.ndarray:
        """Return the pressure of every cell, shape (*times.shape, *grid.shape).

        Inactive cells are NaN.
        """
        flat_times = elapsed_times(checked_data({"time": np.ravel(times)}, ()))
        return self._field(tuple(flat_times), log_k, properties).reshape(
            np.shape(times) + self.grid.shape
        )

    def _network_for(self, sites: Sites) -> Network:
        mesh, histories, sources = self._mesh, [], []
        for well, cell in zip(self.wells, self._well_cells, strict=True):
            if well.history[:, 1].any():
                histories.append(well.history)
                sources.append(mesh.source({cell: 1.0}, boundaries=False))
        if mesh.inflow.any() or mesh.imposed.any():
            histories.append(np.array([[0.0, 1.0]]))
            sources.append(mesh.source({}, boundaries=True))
        shifts, weights = fit_shifts(histories, sites.times, self.tolerance)
        return self._assemble(shifts, mesh.stack(sources), weights, sites)
