"""A field's departure from its mean, as a function of standard-normal coefficients."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_reservoir.bridge.covariances import GridCovariance
from pymc_reservoir.bridge.random_roots import JITTER, Varying, condition, in_cells, in_span
from pymc_reservoir.errors import SetupError, require_choice
from pymc_reservoir.geostat.cells import CellCovariance
from pymc_reservoir.geostat.conditioning import conditioned_root, kriging_gain
from pymc_reservoir.geostat.covariance import is_symbolic
from pymc_reservoir.geostat.hard_data import HardData
from pymc_reservoir.geostat.kle import expand
from pymc_reservoir.geostat.roots import cholesky_root, symmetric_root

METHODS = ("cholesky", "sqrt", "kle")


@dataclass(frozen=True)
class Method:
    """The choice of square root."""

    name: str
    n_terms: int | None = None
    energy: float | None = None

    def __post_init__(self) -> None:
        require_choice("method", self.name, METHODS)
        if self.name != "kle" and (self.n_terms, self.energy) != (None, None):
            raise SetupError(f"n_terms and energy are for method='kle', not {self.name!r}")

    def root(self, cov: CellCovariance) -> np.ndarray:
        """Return the square root, shape (n_cells, n_terms)."""
        if self.name == "kle":
            return expand(cov, self.n_terms, self.energy).root
        return (cholesky_root if self.name == "cholesky" else symmetric_root)(cov.matrix)


@dataclass(frozen=True, eq=False)
class Fluctuation:
    """The flat field is ``mean + krige(values - mean[cells]) + spread(coefficients)``.

    `data_root` is the Cholesky factor of the hard data's covariance about the mean.
    """

    n_terms: int
    spread: Callable[[Any], Any]
    krige: Any = None
    data_root: Any = None


def fluctuation(
    cov: GridCovariance, method: Method, data: HardData | None, model: Any
) -> Fluctuation:
    """Factorise a covariance, conditioned on the hard data if there are any."""
    noisy = data is not None and not data.exact.all()
    if cov.random is not None or (noisy and is_symbolic(cov.scale)):
        return _factorised_in_graph(cov, method, data, model)
    # A scale commutes with conditioning on exact data, but not on data with errors.
    fixed, scale = (cov.scaled_fixed(), 1.0) if noisy and cov.scale != 1 else (cov.fixed, cov.scale)
    root = method.root(fixed)
    if data is None:
        return Fluctuation(root.shape[1], _times(root, scale))
    root, (gain, data_root) = conditioned_root(root, data), kriging_gain(fixed, data)
    return Fluctuation(root.shape[1], _times(root, scale), _times(gain, 1.0), scale * data_root)


def _times(matrix: np.ndarray, scale: Any) -> Callable[[Any], Any]:
    if is_symbolic(scale):
        return lambda vector: scale * pt.dot(np.ascontiguousarray(matrix), vector)
    return lambda vector: pt.dot(np.ascontiguousarray(scale * matrix), vector)


def _factorised_in_graph(
    cov: GridCovariance, method: Method, data: HardData | None, model: Any
) -> Fluctuation:
    grid = cov.fixed.grid
    matrix = pt.specify_shape(cov.matrix, (grid.n_cells, grid.n_cells))
    varying, floor, free = Varying.of(matrix, model), JITTER * matrix[0, 0], np.arange(grid.n_cells)
    krige = data_root = None
    if data is not None:
        free = np.setdiff1d(free, data.cells[data.exact])
        varying, gain, root = condition(varying, data)
        krige, data_root = gain.times, root.whole()
    if method.name != "kle":
        return Fluctuation(
            len(free), in_cells(varying, free, floor, grid.n_cells), krige, data_root
        )
    span = method.root(cov.fixed)
    span = span if data is None else conditioned_root(span, data)
    spread = in_span(varying, free, floor, span, grid.volumes.ravel())
    return Fluctuation(span.shape[1], spread, krige, data_root)
