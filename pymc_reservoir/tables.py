"""Checks on users' tables that name the offending rows."""

import numpy as np
import pandas as pd

from pymc_reservoir.errors import SetupError


def finite_column(table: pd.DataFrame, column: str, name: str = "data") -> np.ndarray:
    """Return a column as finite floats."""
    values = pd.to_numeric(table[column], errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    refuse_rows(
        table, column, ~np.isfinite(values), "is missing (NaN) or not a finite number", name
    )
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
