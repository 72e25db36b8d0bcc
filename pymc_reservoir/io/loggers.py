"""Exports of pressure and water-level loggers."""

from collections.abc import Sequence
from typing import Unpack

import numpy as np
import pandas as pd

from pymc_reservoir.domain.observations import QUANTITIES
from pymc_reservoir.files import FilePath
from pymc_reservoir.io.conversion import kind_of
from pymc_reservoir.io.dates import is_date
from pymc_reservoir.io.elapsed import Calendar
from pymc_reservoir.io.labels import ROLES, Label, plain
from pymc_reservoir.io.sheet import Sheet, TableOptions, has_role

_WATER_WORDS = {name for name, role in ROLES.items() if role in QUANTITIES} | {"depth", "lvl"}
_OTHER_WORDS = {"baro", "barometric", "barometer", "atmospheric", "air", "battery", "oxygen"}


def read_logger(
    path: FilePath,
    column: str | None = None,
    *,
    unit: str | None = None,
    **options: Unpack[TableOptions],
) -> pd.Series:
    """Read the pressure or level channel of a logger's export.

    The header, the dates and the channel are found from the content, whoever made the logger.

    Parameters
    ----------
    path : path-like
    column : str, optional
        The label of the channel, with or without its unit. Any channel may be named.
    unit : str, optional
        A unit to convert to. By default the readings stay in the file's.
    **options
        See `TableOptions`.

    Returns
    -------
    Series
        Indexed by timestamp in the file's order, with NaN where a reading is missing.
        ``attrs["unit"]`` is the unit, or None if the file states none.
    """
    has_dates = has_role(("date",), options)

    def recognise(labels: Sequence[Label], row: Sequence[str]) -> bool:
        return any(map(is_date, row)) or has_dates(labels, row)

    sheet = Sheet.read(path, recognise, options)
    calendar = Calendar.find(sheet)
    channel = _channel(sheet) if column is None else sheet.named(column, "column")
    stamps = calendar.timestamps(sheet).rename("timestamp")
    earlier, later = stamps.asi8[:-1], stamps.asi8[1:]
    for row in np.flatnonzero(later <= earlier if (later > earlier).any() else later == earlier)[
        :1
    ]:
        sheet.source.warn(
            sheet.line(row + 1), "the clock stands still or goes back; the file's order is kept"
        )
    scale, unit = sheet.scale(channel, sheet.roles[channel] or "pressure", unit, "unit", False)
    values = sheet.numbers(channel, blanks=True) * scale
    if np.isnan(values).all():
        raise sheet.error(None, f"{sheet.listing([channel])} is empty; name another column=")
    series = pd.Series(values, index=stamps, name=sheet.labels[channel].name, copy=False)
    series.attrs["unit"] = unit
    return series


def _channel(sheet: Sheet) -> int:
    """Return the one column whose name, or else whose unit, is that of a pressure or a level."""
    if named := [role for role in sheet.options.get("columns", {}) if role in QUANTITIES]:
        return sheet.require(named[0])
    by_name, by_unit = [], []
    for column, label in enumerate(sheet.labels):
        words, kind = set(plain(label.text).split()), kind_of(label.unit or "")
        if words & _OTHER_WORDS or sheet.cells[column].isna().all():
            continue
        if words & _WATER_WORDS and label.unit not in ("%", "V"):
            by_name.append(column)
        elif kind == "pressure":
            by_unit.append(column)
    found = by_name + by_unit
    if len(found) > 1:
        raise sheet.error(
            None, f"the channel could be any of {sheet.listing(found)}; choose with column="
        )
    if not found:
        raise sheet.error(
            None,
            f"there is no pressure or level channel among {sheet.listing()}; "
            "to read one of these, name it with column=",
        )
    return found[0]
