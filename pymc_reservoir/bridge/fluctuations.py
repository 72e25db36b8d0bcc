"""A field's departure from its mean, as a function of standard-normal coefficients."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_reservoir.bridge.covariances import GridCovariance
from pymc_reservoir.bridge.random_roots import JITTER, Varying, condition, in_cells, in_span
from pymc_reservoir.bridge.root_op import RootTimes, matrix_times
from pymc_reservoir.errors import SetupError, require_choice
from pymc_reservoir.geostat.cells import CellCovariance
from pymc_reservoir.geostat.circulant import CirculantRoot
from pymc_reservoir.geostat.conditioning import Projection, conditioned_root, kriging_gain
from pymc_reservoir.geostat.covariance import is_symbolic
from pymc_reservoir.geostat.hard_data import HardData
from pymc_reservoir.geostat.kle import expand
from pymc_reservoir.geostat.operators import RootOperator
from pymc_reservoir.geostat.roots import cholesky_root, symmetric_root
from pymc_reservoir.geostat.vecchia import VecchiaRoot

DENSE, IMPLICIT = ("cholesky", "sqrt", "kle"), ("fft", "vecchia")
# Up to this many cells the default is a dense factor. Above it is the FFT, unless that needs over
# this many coefficients for each cell.
LARGEST_DENSE, LARGEST_EMBEDDING = 2500, 10


@dataclass(frozen=True)
class Method:
    """The choice of square root; a name of None leaves it to the grid."""

    name: str | None
    n_terms: int | None = None
    energy: float | None = None

    def __post_init__(self) -> None:
        if self.name is not None:
            require_choice("method", self.name, DENSE + IMPLICIT)
        if self.name != "kle" and (self.n_terms, self.energy) != (None, None):
            raise SetupError(f"n_terms and energy are for method='kle', not {self.name!r}")

    def root(self, cov: CellCovariance) -> Any:
        """Return the square root: a matrix of shape (n_cells, n_terms), or an operator."""
        grid, model = cov.grid, cov.model
        if self.name == "kle":
            return expand(cov, self.n_terms, self.energy).root
        if self.name == "sqrt":
            return symmetric_root(cov.matrix)
        if model is None and self.name in IMPLICIT:
            raise SetupError(f"method={self.name!r} needs a covariance model of ours or of GSTools")
        if (
            model is None
            or self.name == "cholesky"
            or (not self.name and grid.n_cells <= LARGEST_DENSE)
        ):
            return cholesky_root(cov.matrix)
        if self.name == "fft":
            return CirculantRoot(model, grid)
        if self.name is None:
            with suppress(SetupError):
                return CirculantRoot(model, grid, LARGEST_EMBEDDING * grid.n_cells)
        return VecchiaRoot(model, grid)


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
    if isinstance(root, RootOperator):
        return _implicit(root, scale, fixed, data)
    if data is None:
        return Fluctuation(root.shape[1], _times(root, scale))
    root, (gain, data_root) = conditioned_root(root, data), kriging_gain(fixed, data)
    return Fluctuation(root.shape[1], _times(root, scale), _times(gain, 1.0), scale * data_root)


def _implicit(
    root: RootOperator, scale: Any, cov: CellCovariance, data: HardData | None
) -> Fluctuation:
    if data is None:
        return Fluctuation(root.n_terms, lambda z: scale * RootTimes(root)(z))
    projection, (gain, data_root) = (
        Projection(root.rows(data.cells), data.sd),
        kriging_gain(cov, data),
    )
    unknown = ~np.isin(np.arange(root.n_cells), data.cells[data.exact])

    def spread(z: Any) -> Any:
        padded = pt.set_subtensor(pt.zeros(root.n_terms)[projection.n_exact :], z)
        coefficients = padded + matrix_times(projection.left, matrix_times(projection.right, z))
        return scale * (unknown * RootTimes(root)(coefficients))

    return Fluctuation(
        root.n_terms - projection.n_exact, spread, _times(gain, 1.0), scale * data_root
    )


def _times(matrix: np.ndarray, scale: Any) -> Callable[[Any], Any]:
    if is_symbolic(scale):
        return lambda vector: scale * matrix_times(matrix, vector)
    return lambda vector: matrix_times(scale * matrix, vector)


def _factorised_in_graph(
    cov: GridCovariance, method: Method, data: HardData | None, model: Any
) -> Fluctuation:
    grid = cov.fixed.grid
    if method.name in IMPLICIT:
        raise SetupError(
            f"method={method.name!r} allows a random mean, and a random variance if no hard datum "
            "has an sd, but no other random parameter; use method='cholesky' or 'kle'"
        )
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
