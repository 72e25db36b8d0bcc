"""Checks on users' tables that name the offending rows."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_reservoir.errors import SetupError


def checked_table(data: Any, required: Sequence[str], name: str = "data") -> pd.DataFrame:
    """Return a copy of `data` that has rows and the required columns."""
    try:
        table = pd.DataFrame(data).copy()
    except (TypeError, ValueError):
        raise SetupError(f"{name} must be a DataFrame, got {type(data).__name__}") from None
    for column in required:
        if column not in table:
            raise SetupError(f"{name} has no column {column!r}; it has {list(table.columns)}")
    if table.empty:
        raise SetupError(f"{name} has no rows")
    return table


def finite_column(table: pd.DataFrame, column: str, name: str = "data") -> np.ndarray:
    """Return a column as finite floats."""
    values = pd.to_numeric(table[column], errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    reason = "is missing (NaN) or not a finite number"
    refuse_rows(table, column, ~np.isfinite(values), reason, name)
    return values


def refuse_rows(
    table: pd.DataFrame, column: str, bad: np.ndarray, reason: str, name: str = "data"
) -> None:
    """Raise if any row is marked `bad`, naming the first by its index label."""
    rows = np.flatnonzero(bad)
    if not len(rows):
        return
    value = table[column].iloc[rows[:1]].tolist()[0]
    others = f" (likewise {len(rows) - 1} more rows)" if len(rows) > 1 else ""
    raise SetupError(f"row {table.index[rows[0]]} of {name}: {column} {value!r} {reason}{others}")


def coordinates(table: pd.DataFrame, n_axes: int, name: str = "data") -> np.ndarray:
    """Return the columns x and y, and z too for three axes, as points."""
    if n_axes == 3 and "z" not in table:
        raise SetupError(f"{name} needs a column 'z', the depth below the top of the layered grid")
    return np.column_stack([finite_column(table, axis, name) for axis in "xyz"[:n_axes]])
