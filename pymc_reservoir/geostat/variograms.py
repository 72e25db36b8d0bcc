"""Experimental variograms."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_reservoir.errors import SetupError, require_count, require_finite, require_positive
from pymc_reservoir.grid import Grid
from pymc_reservoir.tables import checked_table, finite_column


def pairs_at(array: Any, step: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the entries that have a partner `step` further on the last axes, and the partners."""
    sizes = list(zip(step, array.shape[-len(step) :], strict=True))
    tails = [slice(max(-s, 0), max(n - max(s, 0), 0)) for s, n in sizes]
    heads = [slice(max(s, 0), max(n + min(s, 0), 0)) for s, n in sizes]
    return array[(..., *tails)], array[(..., *heads)]


def checked_step(direction: Any, n_lags: int, shape: tuple[int, ...]) -> np.ndarray:
    """Turn a direction in cells, x first, into a step along the axes of an array of `shape`."""
    step = np.asarray(direction)
    if step.ndim != 1 or len(step) > max(len(shape), 2) or step.dtype.kind != "i" or not step.any():
        raise SetupError(
            f"a direction is whole numbers of cells (x, y[, z]), not all 0: {direction!r}"
        )
    step = np.pad(step, (0, len(shape) - len(step)))[::-1]
    if (n_lags * np.abs(step) >= shape).any():
        raise SetupError(
            f"{n_lags} lags along {tuple(direction)} are longer than the grid, of shape {shape}"
        )
    return step


def field_variogram(
    fields: Any, grid: Grid, direction: Sequence[int] = (1, 0), n_lags: int | None = None
) -> xr.DataArray:
    """Return half the mean squared difference of active cells, at each lag along a direction.

    Parameters
    ----------
    fields : array of shape ``(..., *grid.shape)``
        Each field gets its own, local, variogram.
    grid : Grid
        On uneven cells the coordinate ``lag`` is the mean distance of the pairs.
    direction : (int, int)
        One lag, in cells along x and y.
    n_lags : int, optional
        By default half the grid.
    """
    values, ndim = np.asarray(fields, dtype=float), len(grid.shape)
    if values.shape[-ndim:] != grid.shape:
        grid.check_shape("each field", values.shape[-ndim:] or (1,))
        values = values[None]
    step = checked_step(
        direction, 1 if n_lags is None else require_count("n_lags", n_lags), grid.shape
    )
    n_lags = n_lags or max(
        1, min(n // abs(s) for n, s in zip(grid.shape, step, strict=True) if s) // 2
    )
    centers = grid.centers.T.reshape(-1, *grid.shape)
    distances, halves = [], []
    for lag in range(1, n_lags + 1):
        both = np.logical_and(*pairs_at(grid.active, lag * step))
        distances.append(np.linalg.norm(np.subtract(*pairs_at(centers, lag * step)), axis=0).mean())
        squares = np.subtract(*pairs_at(values, lag * step))[..., both] ** 2
        halves.append(squares.mean(axis=-1) / 2 if both.any() else squares.sum(axis=-1) * np.nan)
    leading = getattr(fields, "dims", [f"dim_{i}" for i in range(values.ndim)])[
        : values.ndim - ndim
    ]
    return xr.DataArray(
        np.stack(halves, -1), {"lag": distances}, [*leading, "lag"], name="variogram"
    )


def variogram_envelope(
    fields: Any, grid: Grid, direction: Sequence[int] = (1, 0), n_lags: int | None = None
) -> pd.DataFrame:
    """Return the spread of an ensemble's local variograms (Cunha, figures 3.1a-b).

    The columns are ``min``, ``p10``, ``mean``, ``p90`` and ``max``, by lag. See
    :func:`.field_variogram` for the parameters.
    """
    local = field_variogram(fields, grid, direction, n_lags)
    values = local.to_numpy().reshape(-1, local.sizes["lag"])
    low, p10, p90, high = np.percentile(values, [0, 10, 90, 100], axis=0)
    columns = {"min": low, "p10": p10, "mean": values.mean(axis=0), "p90": p90, "max": high}
    return pd.DataFrame(columns, local.indexes["lag"])


def scattered_variogram(
    hard_data: Any, edges: Any, angle: float | None = None, tolerance: float = 22.5
) -> pd.DataFrame:
    """Return the columns ``lag`` (mean distance), ``variogram`` and ``pairs`` for each bin.

    Parameters
    ----------
    hard_data : DataFrame
        Columns ``x``, ``y`` and ``value``.
    edges : increasing array
        A bin holds the distances from one edge up to, but not including, the next.
    angle : float, optional
        Degrees anticlockwise from +x. By default pairs in every direction count.
    tolerance : float
        Degrees either side of `angle`.
    """
    columns, edges = ("x", "y", "value"), np.asarray(edges, dtype=float)
    table = checked_table(hard_data, columns, "hard_data")
    x, y, values = (finite_column(table, column, "hard_data") for column in columns)
    if edges.ndim != 1 or len(edges) < 2 or not (np.diff(edges) > 0).all():
        raise SetupError("edges must be at least two increasing distances")
    tolerance = require_positive("tolerance", tolerance)
    sums = np.zeros((3, len(edges) + 1))
    for i in range(1, len(values)):
        dx, dy = x[:i] - x[i], y[:i] - y[i]
        distance = np.hypot(dx, dy)
        bins = np.searchsorted(edges, distance, "right")
        if angle is not None:
            turn = (np.degrees(np.arctan2(dy, dx)) - require_finite("angle", angle) + 90) % 180 - 90
            bins[(np.abs(turn) > tolerance) & (distance > 0)] = 0
        for row, weights in enumerate((distance, (values[:i] - values[i]) ** 2 / 2, None)):
            sums[row] += np.bincount(bins, weights, len(edges) + 1)
    lag, variogram, pairs = sums[:, 1:-1]
    count = np.where(pairs > 0, pairs, np.nan)
    return pd.DataFrame(
        {"lag": lag / count, "variogram": variogram / count, "pairs": pairs.astype(int)}
    )
