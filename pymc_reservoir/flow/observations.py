"""Checks on the table that says where and when pressure was read."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_reservoir.errors import SetupError
from pymc_reservoir.flow.wells import Well
from pymc_reservoir.tables import finite_column, refuse_rows

MEASURED_COLUMNS = ("pressure", "head", "drawdown")


def checked_table(data: Any, required: Sequence[str]) -> pd.DataFrame:
    """Return a copy of `data` that has rows, the required columns and no missing measurement."""
    try:
        table = pd.DataFrame(data).copy()
    except (TypeError, ValueError):
        raise SetupError(f"data must be a DataFrame, got {type(data).__name__}") from None
    for column in required:
        if column not in table:
            raise SetupError(f"data has no column {column!r}; it has {list(table.columns)}")
    if table.empty:
        raise SetupError("data has no rows")
    for column in MEASURED_COLUMNS:
        if column in table:
            finite_column(table, column)
    return table


def well_indices(table: pd.DataFrame, wells: Sequence[Well]) -> np.ndarray:
    """Return the position in `wells` of each row's well."""
    names = [well.name for well in wells]
    indices = pd.Index(names, dtype=object).get_indexer(table["well"].astype(object))
    refuse_rows(table, "well", indices < 0, f"is unknown; the wells are {names}")
    return indices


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
