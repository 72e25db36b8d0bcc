"""A field's departure from its mean, as a function of standard-normal coefficients."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from scipy import linalg

from pymc_reservoir.bridge.covariances import GridCovariance
from pymc_reservoir.errors import SetupError, require_choice
from pymc_reservoir.geostat.cells import CellCovariance
from pymc_reservoir.geostat.conditioning import conditioned_root, kriging_gain
from pymc_reservoir.geostat.covariance import is_symbolic
from pymc_reservoir.geostat.hard_data import HardData
from pymc_reservoir.geostat.kle import expand
from pymc_reservoir.geostat.roots import cholesky_root, symmetric_root

METHODS = ("cholesky", "sqrt", "kle")
# Added to a symbolic covariance, as a fraction of its variance, so that it always factorises.
JITTER = 1e-10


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


def fluctuation(cov: GridCovariance, method: Method, data: HardData | None) -> Fluctuation:
    """Factorise a covariance, conditioned on the hard data if there are any."""
    noisy = data is not None and not data.exact.all()
    if cov.random is not None or (noisy and is_symbolic(cov.scale)):
        return _factorised_in_graph(cov, method, data)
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


def _factorised_in_graph(cov: GridCovariance, method: Method, data: HardData | None) -> Fluctuation:
    """Factorise anew for each value of the covariance's parameters.

    Eigenvectors are not smooth in those, so the field stays in a fixed space: every cell that is
    not known exactly, or the expansion's span at the initial point. Its covariance within that
    space has a Cholesky factor, which is smooth.
    """
    matrix, n_cells = pt.as_tensor(cov.matrix), cov.fixed.grid.n_cells
    floor = JITTER * matrix[0, 0]
    free = np.arange(n_cells)
    krige = data_root = None
    if data is not None:
        exact = np.flatnonzero(data.exact)
        free = np.setdiff1d(free, data.cells[exact])
        cross = matrix[data.cells]
        data_root = _cholesky(cross[:, data.cells] + np.diag(data.sd**2), floor, len(data.cells))
        whitened = pt.linalg.solve_triangular(data_root, cross, lower=True)
        matrix = matrix - whitened.T @ whitened

        def krige(gap: Any) -> Any:
            update = pt.linalg.solve_triangular(data_root, gap, lower=True) @ whitened
            return pt.set_subtensor(update[data.cells[exact]], gap[exact])

    if method.name != "kle":
        root = _cholesky(matrix[free][:, free] if len(free) < n_cells else matrix, floor, len(free))
        return Fluctuation(
            len(free),
            lambda z: pt.set_subtensor(pt.zeros(n_cells)[free], root @ z),
            krige,
            data_root,
        )

    volumes = cov.fixed.grid.volumes.ravel()
    weights = np.sqrt(volumes / volumes.sum())[:, None]
    initial = method.root(cov.fixed)
    initial = initial if data is None else conditioned_root(initial, data)
    basis = np.zeros(initial.shape)
    basis[free] = linalg.qr((weights * initial)[free], mode="economic")[0]
    root = _cholesky((weights * basis).T @ matrix @ (weights * basis), floor, basis.shape[1])
    return Fluctuation(
        basis.shape[1], lambda z: pt.dot(basis / weights, root @ z), krige, data_root
    )


def _cholesky(matrix: Any, floor: Any, size: int) -> Any:
    return pt.linalg.cholesky(pt.specify_shape(matrix, (size, size)) + floor * np.eye(size))
