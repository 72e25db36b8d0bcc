"""The table that says where and when pressure was read."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_reservoir.errors import SetupError
from pymc_reservoir.flow.wells import Well
from pymc_reservoir.grid import Grid
from pymc_reservoir.tables import checked_table, finite_column, refuse_rows

MEASURED_COLUMNS = ("pressure", "head", "drawdown")


class Sites(NamedTuple):
    """For each prediction: its cell, the position of its well or -1, and its time."""

    cells: np.ndarray
    wells: np.ndarray
    times: np.ndarray


def checked_data(data: Any, required: Sequence[str]) -> pd.DataFrame:
    """Return a copy of `data` that has rows, the required columns and no missing measurement."""
    table = checked_table(data, required)
    for column in MEASURED_COLUMNS:
        if column in table:
            finite_column(table, column)
    return table


def locate(table: pd.DataFrame, grid: Grid, wells: Sequence[Well], times: np.ndarray) -> Sites:
    """Find each row's well, or else the cell at its x and y."""
    has_points = "x" in table and "y" in table
    if "well" not in table and not has_points:
        raise SetupError(
            f"data needs a column 'well', or 'x' and 'y'; it has {list(table.columns)}"
        )
    indices, at_point = np.full(len(table), -1), np.ones(len(table), dtype=bool)
    if "well" in table:
        names = [well.name for well in wells]
        indices = pd.Index(names, dtype=object).get_indexer(table["well"].astype(object))
        at_point = table["well"].isna().to_numpy() & has_points
        refuse_rows(table, "well", (indices < 0) & ~at_point, f"is unknown; the wells are {names}")

    cells = np.array([*(well.cell(grid) for well in wells), -1])[indices]
    if at_point.any():
        rows = table[at_point]
        points = np.column_stack([finite_column(rows, "x"), finite_column(rows, "y")])
        cells[at_point] = grid.cell_indices(
            points, [f"row {label} of data" for label in rows.index]
        )
        refuse_rows(table, "x", ~grid.active.ravel()[cells], "is in an inactive cell")
    return Sites(cells, indices, times)


def elapsed_times(table: pd.DataFrame) -> np.ndarray:
    """Return the time of each row."""
    if table["time"].dtype.kind in "mM":
        raise SetupError(
            "the column 'time' holds dates or durations; give the elapsed time as a number, "
            "in the model's unit"
        )
    times = finite_column(table, "time")
    refuse_rows(table, "time", times < 0, "is negative")
    return times
