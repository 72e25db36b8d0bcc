"""Measurements of a field at points."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from pymc_reservoir.errors import SetupError
from pymc_reservoir.grid import Grid
from pymc_reservoir.tables import checked_table, coordinates, finite_column, refuse_rows


@dataclass(frozen=True, eq=False)
class HardData:
    """Checked measurements, with repeats of an exact one dropped.

    Attributes
    ----------
    points : array of shape (n, 2)
    cells : int array of shape (n,)
        Flat indices; empty if there is no grid.
    values, sd : arrays of shape (n,)
        An `sd` of 0 is exact.
    """

    points: np.ndarray
    cells: np.ndarray
    values: np.ndarray
    sd: np.ndarray

    @classmethod
    def read(cls, hard_data: Any, grid: Grid | None = None, n_axes: int = 2) -> Self:
        """Check a table with x, y, value and perhaps sd, where a blank sd means exact.

        With a grid, each measurement moves to the centre of its cell.
        """
        table = checked_table(hard_data, ("x", "y", "value"), "hard_data")
        values = finite_column(table, "value", "hard_data")
        table["sd"] = (
            table["sd"].astype(object).where(table["sd"].notna(), 0.0) if "sd" in table else 0.0
        )
        sd = finite_column(table, "sd", "hard_data")
        refuse_rows(table, "sd", sd < 0, "is negative", "hard_data")

        points, cells = (
            coordinates(table, len(grid.shape) if grid else n_axes, "hard_data"),
            np.empty(0, dtype=int),
        )
        if grid is not None:
            cells = grid.cell_indices(
                points, [f"row {label} of hard_data" for label in table.index]
            )
            points = grid.centers[cells]
        keep = _without_repeats(table, points, values, sd, "place" if grid is None else "cell")
        return cls(points[keep], cells[keep] if len(cells) else cells, values[keep], sd[keep])

    @property
    def exact(self) -> np.ndarray:
        """Which measurements have no error."""
        return self.sd == 0


def _without_repeats(
    table: pd.DataFrame, points: np.ndarray, values: np.ndarray, sd: np.ndarray, place: str
) -> np.ndarray:
    keep, first_at = np.ones(len(values), dtype=bool), {}  # type: ignore[var-annotated]
    for row in np.flatnonzero(sd == 0):
        first = first_at.setdefault(tuple(points[row]), row)
        if not np.isclose(values[row], values[first], rtol=1e-12, atol=0):
            raise SetupError(
                f"rows {table.index[first]} and {table.index[row]} of hard_data give conflicting "
                f"exact values, {values[first]:.12g} and {values[row]:.12g}, in one {place}. "
                "Average them, or give them an sd"
            )
        keep[row] = first == row
    return keep
