"""Any accepted kind of covariance, on a grid, with or without random parameters."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from pymc_reservoir.bridge.data import Snapshot
from pymc_reservoir.bridge.evaluation import INTERPRETED, at_point
from pymc_reservoir.errors import SetupError
from pymc_reservoir.geostat.cells import CellCovariance, require_dense
from pymc_reservoir.geostat.covariance import Scaled, Structure, as_covariance, is_symbolic
from pymc_reservoir.geostat.kle import Expansion, expand
from pymc_reservoir.grid import Grid


@dataclass(frozen=True, eq=False)
class GridCovariance:
    """A covariance of ``scale²`` times `fixed`, or of ``scale²`` times `random` where that is set.

    `random` is a symbolic matrix, and `fixed` is then its value at the model's initial point.
    `read` has the shared variables from which a `fixed` without a `random` was computed.
    """

    fixed: CellCovariance
    scale: Any = 1.0
    random: Any = None
    read: Snapshot | None = None

    @property
    def is_random(self) -> bool:
        """Whether anything in it is symbolic."""
        return self.random is not None or is_symbolic(self.scale)

    @property
    def matrix(self) -> Any:
        """The whole matrix, symbolic or not."""
        return self.scale**2 * (self.fixed.matrix if self.random is None else self.random)

    @property
    def deviation(self) -> Any:
        """The standard deviation of the first cell."""
        variance = self.fixed.variances[0] if self.random is None else self.random[0, 0]
        return self.scale * variance**0.5

    def scaled(self, factor: Any) -> "GridCovariance":
        """Return the covariance of the field times `factor`."""
        return replace(self, scale=self.scale * factor)

    def scaled_fixed(self) -> CellCovariance:
        """Return `fixed` times a numerical ``scale²``."""
        fixed, factor = self.fixed, self.scale**2
        if fixed.model is not None:
            return CellCovariance.from_model(fixed.grid, Scaled(fixed.model, factor))
        return CellCovariance(fixed.grid, lambda cells: factor * fixed.columns(cells))


def on_grid(cov: Any, grid: Grid, model: Any = None) -> GridCovariance:
    """Accept one of our models, a ``pm.gp.cov`` or GSTools model, or a matrix."""
    if isinstance(cov, np.ndarray):
        return GridCovariance(CellCovariance.from_matrix(grid, cov))
    if isinstance(cov, pm.gp.cov.BaseCovariance):
        return _from_graph(_gp_matrix(cov, grid), grid, model)
    ours = as_covariance(cov)
    if ours is None:
        raise SetupError(
            "cov must be a covariance model of this library, of pm.gp.cov or of GSTools, "
            f"or a matrix; got {cov!r}"
        )
    if not ours.random_parameters:
        return GridCovariance(CellCovariance.from_model(grid, ours))
    if isinstance(ours, Structure) and ours.nugget == 0:
        unit = replace(ours, variance=1.0)
        if not unit.random_parameters:
            # A random variance alone only scales a fixed square root.
            return GridCovariance(CellCovariance.from_model(grid, unit), pt.sqrt(ours.variance))
    require_dense(grid)
    return _from_graph(ours.matrix(grid.centers, xp=pt), grid, model)


def karhunen_loeve(
    grid: Grid, cov: Any, n_terms: int | None = None, energy: float | None = None
) -> Expansion:
    """Return the expansion that ``GaussianField(method="kle")`` uses, to inspect its spectrum.

    Parameters
    ----------
    grid : Grid
    cov : covariance model
        With no random parameters.
    n_terms : int, optional
    energy : float, optional
        Keep the fewest terms that carry this fraction of the variance; by default 0.95.
    """
    covariance = on_grid(cov, grid)
    if covariance.is_random:
        raise SetupError("karhunen_loeve needs a covariance with no random parameters")
    return expand(covariance.fixed, n_terms, energy)


def _from_graph(matrix: Any, grid: Grid, model: Any) -> GridCovariance:
    model = model or pm.Model.get_context(error_if_none=False)
    # A nested model lists only its own variables.
    if model is None or set(model.root.basic_RVs).isdisjoint(ancestors([matrix])):
        for data in set(model.data_vars if model else ()) & set(ancestors([matrix])):
            raise SetupError(
                f"the covariance is factorised once, so it would not follow the pm.Data "
                f"{data.name!r}; give a number"
            )
        fixed = CellCovariance.from_matrix(grid, matrix.eval(mode=INTERPRETED))
        return GridCovariance(fixed, read=Snapshot([matrix]))
    initial = at_point(matrix, model.root)
    return GridCovariance(CellCovariance.from_matrix(grid, initial), random=matrix)


def _gp_matrix(cov: Any, grid: Grid) -> Any:
    require_dense(grid)
    needed = len(grid.shape)
    dimension = getattr(cov, "input_dim", needed)
    if dimension > needed or np.ptp(grid.centers[:, dimension:], axis=0).any():
        raise SetupError(f"the covariance model has {dimension} dimensions, but needs {needed}")
    points = grid.centers[:, :dimension]
    # PyMC finds distances from squared coordinates, which map coordinates would swamp.
    return pt.as_tensor(cov(points - points.mean(axis=0) if _is_stationary(cov) else points))


def _is_stationary(cov: Any) -> bool:
    kinds = pm.gp.cov
    if isinstance(cov, kinds.Add | kinds.Prod):
        return all(map(_is_stationary, cov._factor_list))
    plain = (kinds.Stationary, kinds.WhiteNoise, kinds.Constant)
    return isinstance(cov, plain) or not isinstance(cov, kinds.BaseCovariance)
