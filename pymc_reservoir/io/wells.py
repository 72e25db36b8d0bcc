"""Tables of wells and of their rates."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, Unpack

import numpy as np

from pymc_reservoir.domain.wells import Well
from pymc_reservoir.errors import SetupError
from pymc_reservoir.files import FilePath
from pymc_reservoir.io.elapsed import TIME_ROLES, Start, elapsed_time
from pymc_reservoir.io.labels import plain
from pymc_reservoir.io.observations import well_columns
from pymc_reservoir.io.sheet import Sheet, TableOptions, has_role

Rate = float | list[tuple[float, float]]
# Columns that describe the site or hold remarks, and say nothing that a Well could use.
_DESCRIPTIVE = {"thickness", "elevation", "comment", "comments", "note", "notes", "remarks"}


def read_wells(
    path: FilePath,
    *,
    rates: Mapping[str, Any] | None = None,
    length_unit: str | None = None,
    rate_unit: str | None = None,
    storage_unit: str | None = None,
    ignore: Sequence[str] = (),
    **options: Unpack[TableOptions],
) -> list[Well]:
    """Read a table with well, x and y, and perhaps radius, skin, storage and a constant rate.

    Parameters
    ----------
    path : path-like
    rates : dict, optional
        The rate of each pumped well, as `read_rates` returns it.
    length_unit, rate_unit, storage_unit : str, optional
        Units to convert the table's columns to. By default they stay as they are.
    ignore : sequence of str
        Columns to pass over without a warning.
    **options
        See `TableOptions`.

    Returns
    -------
    list of Well
        In the file's order. A blank cell leaves `Well`'s default.
    """
    sheet = Sheet.read(path, has_role(("x", "y"), options), options)
    columns = {role: sheet.require(role) for role in ("well", "x", "y")}
    for role in ("radius", "skin", "storage", "rate"):
        if (column := sheet.find(role)) is not None:
            columns[role] = column
    _warn_of_unused(sheet, columns.values(), ignore)
    names = sheet.names(columns.pop("well"))
    for row in np.flatnonzero(names.duplicated()).tolist():
        raise sheet.error(row, f"the well {names[row]!r} is listed twice")
    rates = rates or {}
    if unknown := [name for name in rates if name not in names]:
        raise sheet.error(None, f"rates= has the wells {unknown}, which are not in this table")

    lengths = {column: role for role, column in columns.items() if role in ("x", "y", "radius")}
    scales, _ = sheet.common_scales(lengths, length_unit, "length_unit")
    for role, target in (("rate", rate_unit), ("storage", storage_unit)):
        if role in columns:
            scales[columns[role]], _ = sheet.scale(columns[role], role, target, f"{role}_unit")
    values = {
        role: sheet.numbers(column, blanks=role not in ("x", "y")) * scales.get(column, 1.0)
        for role, column in columns.items()
    }
    wells = []
    for row, name in enumerate(names):
        given = {role: cells[row] for role, cells in values.items() if not np.isnan(cells[row])}
        if name in rates:
            if given.get("rate"):
                raise sheet.error(row, f"the well {name!r} has a rate here and another in rates=")
            given["rate"] = rates[name]
        try:
            wells.append(Well(name, **given))
        except SetupError as error:
            raise sheet.error(row, str(error)) from None
    return wells


def read_rates(
    path: FilePath,
    *,
    rate_unit: str | None = None,
    time_unit: str | None = None,
    start: Start | None = None,
    well: str | None = None,
    wells: Sequence[str] | None = None,
    ignore: Sequence[str] = (),
    **options: Unpack[TableOptions],
) -> dict[str, Rate | dict[str, Rate]]:
    """Read rates from a table with well, rate and perhaps time and test, or one column a well.

    Each rate holds from its time until the well's next one. Signs are kept, and a positive rate
    produces.

    Parameters
    ----------
    path : path-like
    rate_unit, time_unit : str, optional
        Units to convert to. By default the numbers stay as they are.
    start, well, wells
        As for `read_observations`.
    ignore : sequence of str
        Columns to pass over without a warning.
    **options
        See `TableOptions`.

    Returns
    -------
    dict
        For each well, its ``(start_time, rate)`` pairs in order of time, or one number if the
        table has no times. With a test column, each well has a dict of those by test.
    """
    sheet = Sheet.read(path, has_role(("rate", *TIME_ROLES), options), options)
    test_column, well_column = sheet.find("test"), sheet.find("well")
    tests = None if test_column is None else sheet.names(test_column)
    if well_column is not None and (well or wells):
        raise sheet.error(None, "the file has a well column, so leave out well= and wells=")
    is_long = wells is None and (well_column is not None or well or "rate" in sheet.roles)
    times, used = None, {test_column, well_column}
    if not is_long or start is not None or any(role in TIME_ROLES for role in sheet.roles):
        times, _, time_columns = elapsed_time(sheet, start, time_unit, tests)
        used |= time_columns
        for row in np.flatnonzero(times < 0).tolist():
            raise sheet.error(row, "this rate begins before time 0; check it, or move start=")

    entries: list[tuple[str, int, float]] = []
    if is_long:
        column = sheet.require("rate")
        values = sheet.numbers(column) * sheet.scale(column, "rate", rate_unit, "rate_unit")[0]
        names = [well] * len(values) if well else sheet.names(sheet.require("well")).tolist()
        entries += zip(names, range(len(values)), values.tolist(), strict=True)
        _warn_of_unused(sheet, {*used, column}, ignore)
    else:
        used |= {sheet.named(name, "ignore") for name in ignore}
        columns = well_columns(sheet, used, wells, ["rate"])
        roles = dict.fromkeys(columns.values(), "rate")
        scales, _ = sheet.common_scales(roles, rate_unit, "rate_unit")
        for name, column in columns.items():
            # A blank could mean shut in or unchanged, so it is refused.
            values = sheet.numbers(column) * scales[column]
            entries += [(name, row, value) for row, value in enumerate(values.tolist())]

    histories: dict[tuple[str, Any], dict[float, float]] = {}
    for name, row, value in entries:
        history = histories.setdefault((name, None if tests is None else tests[row]), {})
        time = 0.0 if times is None else float(times[row])
        if time in history:
            advice = "; name the times with columns={'time': ...}" if times is None else ""
            raise sheet.error(row, f"the well {name!r} has a second rate for time {time:g}{advice}")
        history[time] = value
    rates: dict[str, Any] = {}
    for (name, test), history in histories.items():
        rate = history[0.0] if times is None else sorted(history.items())
        rates[name] = rate if test is None else rates.get(name, {}) | {test: rate}
    return rates


def _warn_of_unused(sheet: Sheet, used: Collection[int | None], ignore: Sequence[str]) -> None:
    unused = [
        column
        for column in sheet.filled()
        if column not in used
        and not any(map(sheet.labels[column].answers_to, ignore))
        and not _DESCRIPTIVE & set(plain(sheet.labels[column].name).split())
    ]
    if unused:
        sheet.source.warn(
            sheet.layout.header_line,
            f"did not use {sheet.listing(unused)}; give a role in columns=, or list it in ignore=",
        )
