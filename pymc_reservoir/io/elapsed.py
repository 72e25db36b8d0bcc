"""The time axis of a table: timestamps, or time elapsed since a start."""

import datetime
import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pymc_reservoir.errors import SetupError
from pymc_reservoir.io import conversion, dates
from pymc_reservoir.io.numerals import is_number
from pymc_reservoir.io.sheet import Sheet
from pymc_reservoir.io.source import Position

Moment = str | datetime.date | np.datetime64
Start = Moment | Mapping[str, Moment]
TIME_ROLES = ("time", "elapsed", "date")


@dataclass(frozen=True)
class Calendar:
    """The columns that hold a table's dates, times of day and milliseconds, where it has them."""

    date: int | None
    clock: int | None
    milliseconds: int | None

    @classmethod
    def find(cls, sheet: Sheet) -> "Calendar":
        """Find the columns by the first row's content, and by their labels where that is open."""
        first = [str(cell).strip() for cell in sheet.cells.iloc[0]]

        def pick(role: str, found: list[int]) -> int | None:
            if len(found) > 1:
                found = [column for column in found if sheet.roles[column] in TIME_ROLES] or found
            if len(found) > 1:
                found = [column for column in found if sheet.roles[column] == role] or found
            if len(found) > 1:
                raise sheet.error(
                    None,
                    f"the {role} could be any of {sheet.listing(found)}; "
                    f"choose with columns={{{role!r}: ...}}",
                )
            return found[0] if found else None

        free = [column for column, role in enumerate(sheet.roles) if role not in ("well", "test")]
        date = pick("date", [column for column in free if dates.is_date(first[column])])
        if date is None or "date" in sheet.options.get("columns", {}):
            date = sheet.find("date")
        if date is None and "date_format" in sheet.options:
            date = sheet.find("time")
        clocks = [column for column in free if dates.is_clock(first[column])]
        if date is not None:
            clocks = [column for column in clocks if sheet.roles[column] != "elapsed"]
            if re.search(r"[1-9]\d?:\d\d|:0[1-9]|:[1-5]\d", first[date]):
                clocks = []
            elif not clocks and ":" not in first[date] and "date_format" not in sheet.options:
                # A bad first cell must be refused, not make the whole column go unread.
                time = sheet.find("time")
                clocks = [] if time in (None, date) or is_number(first[time or 0]) else [time or 0]
        return cls(date, pick("time", clocks), sheet.find("milliseconds"))

    @property
    def columns(self) -> set[int]:
        """The columns that are used."""
        return {c for c in (self.date, self.clock, self.milliseconds) if c is not None}

    def timestamps(self, sheet: Sheet) -> pd.DatetimeIndex:
        """Return the moment of every row."""
        if self.date is None:
            raise sheet.error(
                None,
                f"there are no dates under {sheet.listing()}; name their column with "
                "columns={'date': ...}, and perhaps their date_format=",
            )
        unread = [c for c, role in enumerate(sheet.roles) if role == "time" and c != self.date]
        alone = self.columns == {self.date} and not unread and "date_format" not in sheet.options
        if alone and (quick := dates.iso_timestamps(sheet.cells[self.date])) is not None:
            return quick
        days = sheet.words(self.date)
        if (
            unread
            and self.clock is None
            and not days.str.contains(r"[1-9]:|:\d?[1-9]|[12]0:").any()
        ):
            raise sheet.error(
                0,
                f"{sheet.listing(unread)} is not a time of day, spelled h:mm or h:mm:ss. "
                "If it is elapsed time, use read_observations without start=",
            )
        if sheet.cells[self.date].dtype.kind == "f":
            days = days.str.removesuffix(".0")
        stamps = dates.to_timestamps(
            days,
            None if self.clock is None else sheet.words(self.clock),
            sheet.error,
            sheet.options.get("dayfirst"),
            sheet.options.get("date_format"),
        )
        if self.milliseconds is not None:
            stamps += np.round(1000 * sheet.numbers(self.milliseconds)).astype("m8[us]")
        return stamps


def elapsed_time(
    sheet: Sheet, start: Start | None, time_unit: str | None, tests: pd.Index | None
) -> tuple[np.ndarray, str | None, set[int]]:
    """Return the time of every row, its unit, and the columns that it came from."""
    calendar = Calendar.find(sheet)
    counted = [
        column
        for column, role in enumerate(sheet.roles)
        if role in ("time", "elapsed") and column not in calendar.columns
    ]
    for role in {"time", "elapsed"} & set(sheet.options.get("columns", {})):
        counted = [column for column in counted if sheet.roles[column] == role]
    if calendar.date is None and calendar.clock is None:
        counted = counted or [sheet.require("time")]
        if start is not None:
            raise sheet.error(None, "the times are numbers, not dates, so leave out start=")
    if counted and start is None:
        if len(counted) > 1:
            raise sheet.error(
                None,
                f"the time could be any of {sheet.listing(counted)}; "
                "choose with columns={'time': ...}",
            )
        times = sheet.numbers(counted[0])
        scale, unit = sheet.scale(counted[0], "time", time_unit, "time_unit")
        return times * scale, unit, set(counted)

    stamps = None if calendar.date is None else calendar.timestamps(sheet)
    if start is None or time_unit is None:
        example = "0:00:00" if stamps is None else stamps.min().isoformat(" ")
        raise sheet.error(
            0,
            "dates and times of day need a stated zero and a unit, "
            f"as in start={example!r}, time_unit='s'",
        )
    if isinstance(start, Mapping):
        if tests is None or not set(tests.unique()) <= set(start):
            raise sheet.error(None, "a dict as start= needs a test column, and a key for each test")
        seconds = np.empty(len(tests))
        for test in tests.unique():
            rows = np.asarray(tests == test)
            seconds[rows] = _seconds_since(sheet, calendar, stamps, start[test])[rows]
    else:
        seconds = _seconds_since(sheet, calendar, stamps, start)
    try:
        return seconds / conversion.factor(time_unit, "s"), time_unit, calendar.columns
    except ValueError as reason:
        raise SetupError(f"cannot convert seconds to time_unit={time_unit!r}: {reason}") from None


def _seconds_since(
    sheet: Sheet, calendar: Calendar, stamps: pd.DatetimeIndex | None, start: Moment
) -> np.ndarray:
    def refuse(_: Position, message: str) -> SetupError:
        return SetupError(f"{sheet.source.name}: start={start!r} is not usable: {message}")

    text = pd.Series([str(start).strip()])
    if stamps is None:
        column = calendar.clock or 0
        if re.fullmatch(r"(?i)m+(in)?:s+(ec)?", sheet.labels[column].unit or ""):
            raise sheet.error(None, "times in minutes and seconds must be spelled h:mm:ss")
        return dates.to_seconds(sheet.words(column), sheet.error) - dates.to_seconds(text, refuse)
    zero = dates.to_timestamps(text, None, refuse, sheet.options.get("dayfirst"))[0]
    if (zero.tz is None) != (stamps.tz is None):
        raise refuse(0, "it must state an offset from UTC if, and only if, the file's times do")
    return ((stamps - zero) / pd.Timedelta(seconds=1)).to_numpy()
