"""Gaussian random fields as PyMC variables."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_reservoir.bridge.covariances import covariance_matrix
from pymc_reservoir.bridge.flows import symbolic_field
from pymc_reservoir.errors import SetupError, require_choice
from pymc_reservoir.geostat.roots import cholesky_root, symmetric_root
from pymc_reservoir.grid import Grid

ROOTS = {"cholesky": cholesky_root, "sqrt": symmetric_root}


def GaussianField(
    name: str,
    grid: Grid,
    mean: Any,
    cov: Any,
    method: str | None = None,
    *,
    correlated_with: Any = None,
    correlation: Any = None,
    model: Any = None,
) -> Any:
    """Add a Gaussian field, ``mean + R @ coefficients`` with ``R Rᵀ`` the covariance.

    The standard-normal coefficients are the free variable ``<name>_coefficients``.

    Parameters
    ----------
    name : str
    grid : Grid
    mean : scalar or field
        Numbers or a PyMC variable.
    cov : covariance model or array of shape (n_cells, n_cells)
        A model of this library, of ``pm.gp.cov`` or of GSTools.
    method : {"cholesky", "sqrt"}, optional
        The square root R: triangular (the default) or symmetric.
    model : pymc.Model, optional

    Returns
    -------
    TensorVariable
        A deterministic of shape ``grid.shape``, with dims ``("y", "x")``.
    """
    model = pm.modelcontext(model)
    method = require_choice("method", "cholesky" if method is None else method, ROOTS)
    if not isinstance(mean, Variable) and not np.isfinite(grid.field("mean", mean)).all():
        raise SetupError(f"the mean of {name!r} has values that are not finite")
    mean = symbolic_field(grid, "mean", mean)
    root = np.ascontiguousarray(ROOTS[method](covariance_matrix(cov, grid)))
    with model:
        coefficients = pm.Normal(f"{name}_coefficients", shape=root.shape[1])
        if correlated_with is not None:
            coefficients = (
                correlation * correlated_with.tag.white + (1 - correlation**2) ** 0.5 * coefficients
            )
        field = mean + pt.dot(root, coefficients).reshape(grid.shape)
        field = pm.Deterministic(name, field, dims=_grid_dims(model, name, grid))
        field.tag.white = coefficients
        return field


def _grid_dims(model: Any, name: str, grid: Grid) -> tuple[str, ...]:
    """Register the grid's coordinates, under the field's name if "y" or "x" is taken."""
    dims = []
    for axis, values in (("y", grid.y), ("x", grid.x)):
        taken = axis in model.named_vars or not np.array_equal(
            model.coords.get(axis, values), values
        )
        dims.append(f"{name}_{axis}" if taken else axis)
        if dims[-1] not in model.coords:
            model.add_coord(dims[-1], values)
    return tuple(dims)
