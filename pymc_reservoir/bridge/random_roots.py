"""Square roots of a covariance whose shape is random, factorised inside the graph.

Eigenvectors are not smooth in the covariance's parameters, so the field stays in a fixed space:
every cell that is not known exactly, or the expansion's span at the initial point. Its covariance
within that space has a Cholesky factor, which is smooth.

Reverse-mode derivatives would cost a factorisation for each row of a Jacobian. The parameters are
few, so their derivatives are written out in forward mode instead; see `Varying`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors
from scipy import linalg

from pymc_reservoir.bridge.compat import pushforward
from pymc_reservoir.bridge.evaluation import at_point
from pymc_reservoir.bridge.lowering import lowered
from pymc_reservoir.geostat.hard_data import HardData

# Added to a matrix, as a fraction of the variance, so that it always factorises.
JITTER = 1e-10


@dataclass(frozen=True, eq=False)
class Varying:
    """A matrix as ``value + Σ change · slope``, where no gradient passes through value or slopes.

    Each change is a parameter less itself: zero, but with a derivative of 1.
    """

    value: Any
    changes: list[Any]
    slopes: list[Any]

    @classmethod
    def of(cls, matrix: Any, model: Any) -> "Varying":
        """Differentiate a matrix by each entry of the continuous variables behind it."""
        behind = set(ancestors([matrix], blockers=model.basic_RVs))
        variables = [rv for rv in model.basic_RVs if rv in behind]
        # Stand-ins keep the derivative from passing through one variable to its own prior.
        (plain,), back = lowered([matrix], variables)
        changes, slopes = [], []
        for variable, (stand_in, rv) in zip(variables, back.items(), strict=True):
            if variable in model.observed_RVs or not rv.dtype.startswith("float"):
                continue
            shape = tuple(at_point(rv.shape, model))
            for i, unit in enumerate(np.eye(np.prod(shape, dtype=int))):
                changes.append((rv - disconnected_grad(rv)).ravel()[i])
                slope = pushforward(plain, stand_in, pt.as_tensor(unit.reshape(shape)))
                slopes.append(graph_replace(slope, back, strict=False))
        return cls(matrix, changes, slopes)

    def linear(self, function: Callable[[Any], Any], offset: Any = 0) -> "Varying":
        """Return ``function(self) + offset``, for a linear function."""
        return Varying(function(self.value) + offset, self.changes, [*map(function, self.slopes)])

    def cholesky(self, size: int, floor: Any) -> "Varying":
        """Return L, with the slopes ``L Φ(L⁻¹ dC L⁻ᵀ)``; Φ is the lower half of a matrix."""
        root = pt.linalg.cholesky(pt.specify_shape(self.value, (size, size)) + floor * np.eye(size))
        half = np.tri(size) - np.eye(size) / 2
        slopes = [root @ (half * _solve(root, _solve(root, slope).T)) for slope in self.slopes]
        return Varying(root, self.changes, slopes)

    def times(self, vector: Any) -> Any:
        """Return the matrix times a vector, with the right derivatives by both."""
        pairs = zip(self.changes, self.slopes, strict=True)
        return sum(
            (change * disconnected_grad(pt.dot(slope, vector)) for change, slope in pairs),
            start=pt.dot(disconnected_grad(self.value), vector),
        )

    def whole(self) -> Any:
        """Return the matrix as one differentiable variable."""
        pairs = zip(self.changes, self.slopes, strict=True)
        terms = (change * disconnected_grad(slope) for change, slope in pairs)
        return sum(terms, start=disconnected_grad(self.value))


def condition(cov: Varying, data: HardData) -> tuple[Varying, Varying, Varying]:
    """Return the conditional covariance, the kriging gain, and the data's Cholesky factor."""
    cells, count = data.cells, len(data.cells)
    root = cov.linear(lambda c: c[cells][:, cells], np.diag(data.sd**2))
    root = root.cholesky(count, JITTER * cov.value[0, 0])
    inverse = _solve(root.value, pt.as_tensor(np.eye(count)))
    precision = inverse.T @ inverse
    # The rows of exact data are known, however ill-conditioned their covariance is.
    known = np.zeros((cov.value.type.shape[0], count))
    known[cells[data.exact], np.flatnonzero(data.exact)] = 1.0
    unknown = 1 - known.sum(axis=1, keepdims=True)
    gain = known + unknown * (cov.value[:, cells] @ precision)

    left = [slope - gain @ slope[cells] for slope in cov.slopes]
    remaining = [rows - rows[:, cells] @ gain.T for rows in left]
    return (
        Varying(cov.value - gain @ cov.value[cells], cov.changes, remaining),
        Varying(gain, cov.changes, [rows[:, cells] @ precision for rows in left]),
        root,
    )


def in_cells(cov: Varying, free: np.ndarray, floor: Any, n_cells: int) -> Callable[[Any], Any]:
    """Return the map from coefficients to a field that is zero outside the cells `free`."""
    if len(free) == n_cells:
        return cov.cholesky(n_cells, floor).times
    root = cov.linear(lambda c: c[free][:, free]).cholesky(len(free), floor)
    return lambda z: pt.dot(np.eye(n_cells)[:, free], root.times(z))


def in_span(
    cov: Varying, free: np.ndarray, floor: Any, span: np.ndarray, volumes: np.ndarray
) -> Callable[[Any], Any]:
    """Return the map from coefficients to the field's volume-weighted projection on `span`."""
    weights, basis = np.sqrt(volumes / volumes.sum())[:, None], np.zeros(span.shape)
    basis[free] = linalg.qr((weights * span)[free], mode="economic")[0]
    root = cov.linear(lambda c: (weights * basis).T @ c @ (weights * basis))
    root = root.cholesky(span.shape[1], floor)
    return lambda z: pt.dot(basis / weights, root.times(z))


def _solve(root: Any, matrix: Any) -> Any:
    return pt.linalg.solve_triangular(root, matrix, lower=True)
