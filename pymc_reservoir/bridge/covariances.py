"""Other libraries' covariance models, as matrices on a grid."""

from typing import Any

import numpy as np
import pymc as pm
from pytensor.compile.mode import Mode

from pymc_reservoir.errors import SetupError
from pymc_reservoir.geostat.covariance import Covariance
from pymc_reservoir.geostat.roots import checked_matrix
from pymc_reservoir.grid import Grid


def covariance_matrix(cov: Any, grid: Grid) -> np.ndarray:
    """Evaluate one of our models, a ``pm.gp.cov`` or GSTools model, or a matrix, on a grid."""
    points = grid.centers
    if isinstance(cov, Covariance):
        matrix = cov.matrix(points)
    elif isinstance(cov, pm.gp.cov.BaseCovariance):
        points = _leading_axes(points, getattr(cov, "input_dim", 2), grid)
        matrix = cov(points).eval(mode=Mode("py", None))
    elif hasattr(cov, "cov_spatial"):
        points = _leading_axes(points, cov.dim, grid)
        offsets = (points[:, None] - points).reshape(-1, cov.dim)
        matrix = cov.cov_spatial(offsets.T).reshape(grid.n_cells, -1)
        matrix += cov.nugget * np.eye(grid.n_cells)
    elif isinstance(cov, np.ndarray):
        matrix = cov
    else:
        raise SetupError(
            "cov must be a covariance model of this library, of pm.gp.cov or of GSTools, "
            f"or a matrix; got {cov!r}"
        )
    return checked_matrix(np.asarray(matrix, dtype=float), grid.n_cells)


def _leading_axes(points: np.ndarray, dimension: int, grid: Grid) -> np.ndarray:
    if dimension != 2 and not (dimension == 1 and grid.ny == 1):
        raise SetupError(f"the covariance model has {dimension} dimensions, but the grid has 2")
    return points[:, :dimension]
