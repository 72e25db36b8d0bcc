"""Boundaries on a grid's sides and cells, at a fixed pressure or with a fixed flux."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pymc_reservoir.domain.lines import Edge, Fault, River, check_lines
from pymc_reservoir.errors import SetupError, require_choice
from pymc_reservoir.grid import Grid

# Each side's axis, counted from the last, and its end of that axis.
SIDES = {
    "west": (-1, 0),
    "east": (-1, -1),
    "south": (-2, 0),
    "north": (-2, -1),
    "top": (-3, 0),
    "bottom": (-3, -1),
}


def side_cells(grid: Grid, side: str) -> np.ndarray:
    """Return the flat indices of the cells on one side."""
    present = [name for name, (axis, _) in SIDES.items() if -axis <= len(grid.shape)]
    axis, end = SIDES[require_choice("where", side, present)]
    return np.arange(grid.n_cells).reshape(grid.shape).take(end, axis).ravel()


class Patch(NamedTuple):
    """A boundary's active cells, each with its value and, on a side, its outer face."""

    cells: np.ndarray
    values: np.ndarray
    half_length: np.ndarray | None  # from the cell's centre to the face


@dataclass(frozen=True, eq=False)
class Boundary:
    """A place and its values.

    Parameters
    ----------
    where : {"west", "east", "south", "north"}, boolean field, or list of (row, column)
        The outer faces on one side of the grid, or whole cells. A layered grid also has
        "top" and "bottom", and its cells are (layer, row, column).
    """

    where: Any

    def _patch(self, grid: Grid, values: Any) -> Patch:
        label, half_length = f"{type(self).__name__}({self._name})", None
        if isinstance(self.where, str):
            cells, widths = side_cells(grid, self.where), grid.widths[SIDES[self.where][0]]
            half_length = np.broadcast_to(widths / 2, grid.shape).ravel()[cells]
        else:
            cells = self._cells(grid, label)
        values = np.asarray(values, dtype=float)
        if values.shape not in ((), cells.shape) or not np.isfinite(values).all():
            raise SetupError(
                f"{label} needs one finite value, or one for each of {len(cells)} cells"
            )
        active = grid.active.ravel()[cells]
        if not active.any():
            raise SetupError(f"{label} touches no active cell")
        values = np.broadcast_to(values, cells.shape)[active]
        return Patch(cells[active], values, None if half_length is None else half_length[active])

    @property
    def _name(self) -> str:
        return repr(self.where) if isinstance(self.where, str) else "cells"

    def _cells(self, grid: Grid, label: str) -> np.ndarray:
        where = np.asarray(self.where)
        if where.dtype == bool:
            return np.flatnonzero(grid.field(f"the mask of {label}", where))
        if where.ndim != 2 or where.shape[1] != len(grid.shape) or where.dtype.kind not in "iu":
            raise SetupError(f"{label} needs a side, a boolean field or a list of (row, column)")
        for cell in where[((where < 0) | (where >= grid.shape)).any(axis=1)]:
            raise SetupError(f"{label}: the cell {tuple(cell.tolist())} is outside {grid.shape}")
        return np.ravel_multi_index(tuple(where.T), grid.shape)


@dataclass(frozen=True, eq=False)
class FixedPressure(Boundary):
    """Hold a side's outer faces, or whole cells, at a pressure or head.

    Parameters
    ----------
    where : {"west", "east", "south", "north"}, boolean field, or list of (row, column)
    value : float, or one for each face or cell
    """

    value: Any

    def patch(self, grid: Grid) -> Patch:
        """Return the cells and their pressures."""
        return self._patch(grid, self.value)


@dataclass(frozen=True, eq=False)
class FixedFlux(Boundary):
    """Take fluid out through a side, or from cells, at a fixed rate. A negative rate flows in.

    Parameters
    ----------
    where : {"west", "east", "south", "north"}, boolean field, or list of (row, column)
    rate : float, or one for each face or cell
        In the unit of a well's rate. One number is the total, shared among faces by their area
        and among cells by their volume.
    """

    rate: Any

    def patch(self, grid: Grid) -> Patch:
        """Return the cells and the rate of each."""
        patch = self._patch(grid, self.rate)
        if np.ndim(self.rate):
            return patch
        share = grid.volumes.ravel()[patch.cells] / (
            1 if patch.half_length is None else patch.half_length
        )
        return patch._replace(values=patch.values * share / share.sum())


def checked_boundaries(boundaries: Any) -> tuple[Any, ...]:
    """Return the boundaries as a tuple, refusing two on one side."""
    boundaries = tuple(boundaries) if isinstance(boundaries, Iterable) else (boundaries,)
    sides = []
    for boundary in boundaries:
        if isinstance(boundary, Edge | Fault | River):
            continue
        if not isinstance(boundary, FixedPressure | FixedFlux):
            raise SetupError(
                f"boundaries must be FixedPressure or FixedFlux, or Edge, Fault or River; "
                f"got {boundary!r}"
            )
        if isinstance(boundary.where, str):
            if boundary.where in sides:
                raise SetupError(f"the side {boundary.where!r} has two boundary conditions")
            sides.append(boundary.where)
    check_lines(boundaries)
    return boundaries
