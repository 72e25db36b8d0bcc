"""Cartesian grids."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Protocol, Self

import numpy as np
from numpy.typing import ArrayLike

from pymc_reservoir.errors import SetupError, require_count, require_finite, require_positive


class Located(Protocol):
    """Anything with map coordinates, such as a well."""

    @property
    def x(self) -> float: ...

    @property
    def y(self) -> float: ...


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Grid:
    """A Cartesian grid. Fields on it are indexed ``[y, x]``, and y grows northward.

    Parameters
    ----------
    nx, ny : int
        Numbers of columns and rows. ``ny=1`` is a 1-D model.
    dx, dy : float or array_like
        Cell widths: one number, or one for each column or row.
    thickness : float
        Thickness of the layer, in the unit of the widths.
    origin : (float, float)
        Coordinates of the south-west corner.
    active : array_like of bool, shape (ny, nx), optional
        False where there is no flow.
    """

    nx: int
    ny: int
    dx: np.ndarray
    dy: np.ndarray
    thickness: float
    origin: tuple[float, float]
    active: np.ndarray

    def __init__(
        self,
        nx: int,
        ny: int,
        dx: ArrayLike,
        dy: ArrayLike,
        thickness: float,
        origin: tuple[float, float] = (0.0, 0.0),
        active: ArrayLike | None = None,
    ) -> None:
        nx, ny = require_count("nx", nx), require_count("ny", ny)
        if np.shape(origin) != (2,):
            raise SetupError(f"origin must be a pair (x, y), got {origin!r}")
        vars(self).update(
            nx=nx,
            ny=ny,
            dx=_widths("dx", dx, nx),
            dy=_widths("dy", dy, ny),
            thickness=require_positive("thickness", thickness),
            origin=tuple(require_finite("origin", value) for value in origin),
        )
        mask = self.field("active", 1.0 if active is None else active)
        if not np.isin(mask, (0, 1)).all():
            raise SetupError("active must hold only True and False")
        if not mask.any():
            raise SetupError("active leaves no cell in the grid")
        vars(self).update(active=read_only(mask == 1))

    @classmethod
    def around(
        cls,
        wells: Iterable[Located],
        spacing: float,
        extent: float,
        thickness: float,
        growth: float = 1.3,
    ) -> Self:
        """Build a graded grid with each well at the centre of a cell.

        Parameters
        ----------
        wells : iterable of Well
        spacing : float
            Approximate cell width among the wells. Cells are narrower where wells are closer.
        extent : float
            The grid reaches at least this far beyond the outermost wells.
        thickness : float
        growth : float
            Ratio of neighbouring widths outside the wells.
        """
        points = np.array([(well.x, well.y) for well in wells], dtype=float)
        if not len(points):
            raise SetupError("Grid.around needs at least one well")
        spacing, extent = require_positive("spacing", spacing), require_positive("extent", extent)
        if require_finite("growth", growth) < 1:
            raise SetupError(f"growth must be at least 1, got {growth}")
        (west, dx), (south, dy) = (_graded_axis(axis, spacing, extent, growth) for axis in points.T)
        return cls(len(dx), len(dy), dx, dy, thickness, origin=(west, south))

    def __repr__(self) -> str:
        return (
            f"Grid({self.nx} × {self.ny} cells, {self.dx.sum():g} × {self.dy.sum():g} × "
            f"{self.thickness:g}, origin={self.origin})"
        )

    @property
    def shape(self) -> tuple[int, ...]:
        """Shape of a field."""
        return (self.ny, self.nx)

    @property
    def n_cells(self) -> int:
        """Number of cells, inactive ones included."""
        return int(np.prod(self.shape))

    @property
    def is_even(self) -> bool:
        """Whether all cells have one shape."""
        return all(np.ptp(widths) <= 1e-12 * widths[0] for widths in (self.dx, self.dy))

    @property
    def x_edges(self) -> np.ndarray:
        """Coordinates of the columns' edges, shape (nx + 1,)."""
        return self.origin[0] + np.concatenate([[0.0], np.cumsum(self.dx)])

    @property
    def y_edges(self) -> np.ndarray:
        """Coordinates of the rows' edges, shape (ny + 1,)."""
        return self.origin[1] + np.concatenate([[0.0], np.cumsum(self.dy)])

    @property
    def x(self) -> np.ndarray:
        """Coordinates of the columns' centres, shape (nx,)."""
        return self.x_edges[:-1] + self.dx / 2

    @property
    def y(self) -> np.ndarray:
        """Coordinates of the rows' centres, shape (ny,)."""
        return self.y_edges[:-1] + self.dy / 2

    @property
    def centers(self) -> np.ndarray:
        """(x, y) of every cell in the order of ``field.ravel()``, shape (n_cells, 2)."""
        return np.column_stack([axis.ravel() for axis in np.meshgrid(self.x, self.y)])

    @property
    def volumes(self) -> np.ndarray:
        """Bulk volume of every cell, as a field."""
        return np.outer(self.dy, self.dx) * self.thickness

    def locate(self, x: float, y: float, label: str = "the point") -> tuple[int, int]:
        """Return (row, column) of the cell that contains a point.

        A point on a face belongs to the cell east or north of it. `label` names the point in the
        error raised when it lies outside.
        """
        xs, ys = self.x_edges, self.y_edges
        if not (xs[0] <= x <= xs[-1] and ys[0] <= y <= ys[-1]):
            raise SetupError(
                f"{label} at ({x:.10g}, {y:.10g}) is outside the grid, which spans "
                f"x from {xs[0]:.10g} to {xs[-1]:.10g} and y from {ys[0]:.10g} to {ys[-1]:.10g}"
            )
        row, column = np.searchsorted(ys[1:-1], y, "right"), np.searchsorted(xs[1:-1], x, "right")
        return int(row), int(column)

    def cell_index(self, x: float, y: float, label: str = "the point") -> int:
        """Return the position in ``field.ravel()`` of the cell that contains a point."""
        row, column = self.locate(x, y, label)
        return row * self.nx + column

    def cell_indices(self, points: np.ndarray, labels: Iterable[str]) -> np.ndarray:
        """Return `cell_index` of each (x, y) point."""
        pairs = zip(points.tolist(), labels, strict=True)
        return np.array([self.cell_index(x, y, label) for (x, y), label in pairs], dtype=int)

    def index_of(self, cell: int) -> tuple[int, ...]:
        """Return the index into a field of a position in ``field.ravel()``."""
        return tuple(map(int, np.unravel_index(cell, self.shape)))

    def field(self, name: str, values: Any) -> np.ndarray:
        """Return `values` as a float field; a scalar stands for a uniform one."""
        try:
            array = np.asarray(values, dtype=float)
        except (TypeError, ValueError):
            raise SetupError(f"{name} must be a number or an array of numbers") from None
        if array.shape == self.shape:
            return array
        self.check_shape(name, array.shape)
        return np.full(self.shape, array)

    def check_shape(self, name: str, shape: tuple[int | None, ...]) -> None:
        """Raise unless `shape` is a scalar's or a field's. None stands for an unknown length."""
        if not shape or _fits(shape, self.shape) or (self.ny == 1 and _fits(shape, (self.nx,))):
            return
        hint = "; it looks transposed" if shape == self.shape[::-1] else ""
        raise SetupError(
            f"{name} has shape {shape}, but fields on this grid are indexed [y, x] "
            f"and have shape {self.shape}{hint}"
        )


def read_only(values: ArrayLike, dtype: Any = None) -> np.ndarray:
    """Return a contiguous copy that cannot be changed."""
    array = np.array(values, dtype=dtype, order="C")
    array.setflags(write=False)
    return array


def _fits(shape: tuple[int | None, ...], expected: tuple[int, ...]) -> bool:
    return len(shape) == len(expected) and all(
        length in (None, wanted) for length, wanted in zip(shape, expected, strict=True)
    )


def _widths(name: str, values: Any, count: int) -> np.ndarray:
    if np.ndim(values) == 0:
        return read_only(np.full(count, require_positive(name, values)))
    if np.shape(values) != (count,):
        raise SetupError(f"{name} must be a number or {count} widths, got shape {np.shape(values)}")
    return read_only([require_positive(f"{name}[{i}]", width) for i, width in enumerate(values)])


def _graded_axis(
    positions: np.ndarray, spacing: float, extent: float, growth: float
) -> tuple[float, np.ndarray]:
    """Return the first edge and the widths of an axis with a cell centred on each position."""
    negligible = 1e-6 * spacing
    centers = np.sort(positions)
    centers = centers[np.diff(centers, prepend=-np.inf) > negligible]
    gaps = np.diff(centers)
    even = gaps / np.maximum(1, np.round(gaps / spacing))
    own = np.minimum(np.append(even, np.inf), np.append(np.inf, even))
    own[np.isinf(own)] = spacing

    widths = [own[0]]
    for gap, (left, right) in zip(gaps, pairwise(own), strict=True):
        between = gap - (left + right) / 2
        if between > negligible:
            count = max(1, round(between / spacing))
            widths += [between / count] * count
        widths.append(right)

    # Two plain cells come first, because Peaceman's radius assumes even cells around a well.
    outer, reach = [spacing, spacing], 2 * spacing
    while reach < extent:
        outer.append(outer[-1] * growth)
        reach += outer[-1]
    return centers[0] - own[0] / 2 - reach, np.array(outer[::-1] + widths + outer)
