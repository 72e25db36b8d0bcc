"""Vecchia's approximation: sequential Gaussian simulation along one fixed path.

Each cell is its kriging estimate from a few earlier cells, plus a fresh deviate. The cost grows
only in proportion to the number of cells, whatever their shapes.
"""

import numpy as np
from numba import njit
from scipy.spatial import KDTree

from pymc_reservoir.geostat.covariance import Covariance
from pymc_reservoir.geostat.operators import RootOperator
from pymc_reservoir.geostat.roots import ROUNDING, require_semidefinite
from pymc_reservoir.grid import Grid

NEIGHBOURS, BATCH = 30, 2000


class VecchiaRoot(RootOperator):
    """The map from one deviate for each cell to the field."""

    def __init__(self, model: Covariance, grid: Grid) -> None:
        self.n_cells = self.n_terms = grid.n_cells
        points = grid.centers - grid.centers[0]
        stretched = model.isotropic_points(points)
        self.path = _coarse_to_fine(stretched)
        points, self.neighbours = points[self.path], _earlier_neighbours(stretched[self.path])
        self.weights, self.deviations = np.empty(self.neighbours.shape), np.empty(grid.n_cells)
        variance, unit = model.matrix(points[:1])[0, 0], np.eye(self.neighbours.shape[1] + 1)
        for start in range(0, grid.n_cells, BATCH):
            rows = np.arange(start, min(start + BATCH, grid.n_cells))
            members = np.column_stack([self.neighbours[rows], rows])
            offsets = points[members][:, :, None] - points[members][:, None]
            used = (members[:, :, None] >= 0) & (members[:, None] >= 0)
            matrices = np.where(used, model.at_lag(*np.moveaxis(offsets, -1, 0)), variance * unit)
            matrices += ROUNDING * variance * unit
            weights = np.linalg.solve(matrices[:, :-1, :-1], matrices[:, :-1, -1:])[..., 0]
            left = matrices[:, -1, -1] - (weights * matrices[:, :-1, -1]).sum(axis=1)
            require_semidefinite(left.min(), variance)
            self.weights[rows], self.deviations[rows] = weights, np.sqrt(np.maximum(left, 0))
        self.neighbours = np.maximum(self.neighbours, 0).astype(np.uint32)

    def apply(self, coefficients: np.ndarray) -> np.ndarray:
        values = np.ascontiguousarray(coefficients * self.deviations)
        _simulate(self.neighbours, self.weights, values)
        fields = np.empty_like(values)
        fields[:, self.path] = values
        return fields

    def transposed(self, fields: np.ndarray) -> np.ndarray:
        values = np.ascontiguousarray(fields[:, self.path], dtype=float)
        _simulate_backwards(self.neighbours, self.weights, values)
        return values * self.deviations


def _coarse_to_fine(points: np.ndarray) -> np.ndarray:
    """Return a path that covers the space at one resolution after another (Guinness, 2018)."""
    waiting = np.random.default_rng(0).permutation(len(points))
    path, box = waiting[:0], np.ptp(points, axis=0).max() or 1.0
    while len(waiting):
        order = np.append(path, waiting)
        boxes = np.floor(points[order] / box).astype(np.int64)
        firsts = np.sort(
            np.unique(boxes @ (1, 1 << 21, 1 << 42)[: points.shape[1]], return_index=True)[1]
        )
        new = firsts[firsts >= len(path)] - len(path)
        path, waiting, box = np.append(path, waiting[new]), np.delete(waiting, new), box / 2
    return path


def _earlier_neighbours(points: np.ndarray) -> np.ndarray:
    """Return each point's nearest predecessors, padded with -1."""
    found = np.full((len(points), NEIGHBOURS), -1)
    start = 1
    while start < len(points):
        stop = min(start + start // 4 + 1, len(points))
        tree, rows, count = KDTree(points[:stop]), np.arange(start, stop), 2 * NEIGHBOURS
        while len(rows):
            near = tree.query(points[rows], min(count, stop))[1]
            earlier = near < rows[:, None]
            place = np.cumsum(earlier, axis=1) - 1
            i, j = np.nonzero(earlier & (place < NEIGHBOURS))
            found[rows[i], place[i, j]] = near[i, j]
            rows, count = rows[place[:, -1] + 1 < np.minimum(rows, NEIGHBOURS)], 2 * count
        start = stop
    return found


@njit(cache=True, nogil=True, fastmath={"reassoc", "contract"})
def _simulate(neighbours: np.ndarray, weights: np.ndarray, batch: np.ndarray) -> None:
    for values in batch:
        for i in range(len(values)):
            total = values[i]
            for j in range(neighbours.shape[1]):
                total += weights[i, j] * values[neighbours[i, j]]
            values[i] = total


@njit(cache=True, nogil=True)
def _simulate_backwards(neighbours: np.ndarray, weights: np.ndarray, batch: np.ndarray) -> None:
    for values in batch:
        for i in range(len(values) - 1, -1, -1):
            value = values[i]
            for j in range(neighbours.shape[1]):
                values[neighbours[i, j]] += weights[i, j] * value
