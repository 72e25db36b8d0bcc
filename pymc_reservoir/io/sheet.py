"""A table read from a file, whose cells can be traced to their lines."""

import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from itertools import islice
from typing import Any, Self, TypedDict

import numpy as np
import pandas as pd

from pymc_reservoir.errors import SetupError, require_choice, require_count
from pymc_reservoir.files import FilePath
from pymc_reservoir.io import conversion, numerals
from pymc_reservoir.io.cells import decimal_mark, line_of, load_cells
from pymc_reservoir.io.labels import ROLES, Label, stated_units
from pymc_reservoir.io.layout import Layout, Recogniser, find_layout
from pymc_reservoir.io.source import Position, Source, shown
from pymc_reservoir.io.workbook import is_workbook, read_sheets

_SUMMARIES = {"total", "totals", "grand total", "sum", "mean", "average"}


class TableOptions(TypedDict, total=False):
    """What every table reader accepts, to settle what the file leaves open.

    Attributes
    ----------
    columns : dict
        The label of the column for a role, as in ``{"time": "Dauer", "pressure": "Gauge 2"}``.
    file_units : dict
        The unit that the file's numbers are in, by role or label.
    missing : float or sequence of float
        Codes that stand for no value.
    decimal : {".", ","}
    delimiter : str
        One character. A space stands for any run of blanks.
    header_line : int
        Counted from 1.
    dayfirst : bool
        Whether 03/04/2024 is in April.
    date_format : str
        As for ``strptime``. Dates and times in two columns are joined by a space.
    encoding, sheet : str
    """

    columns: Mapping[str, str]
    file_units: Mapping[str, str]
    missing: float | Iterable[float]
    decimal: str
    delimiter: str
    header_line: int
    dayfirst: bool
    date_format: str
    encoding: str
    sheet: str


@dataclass(frozen=True, eq=False)
class Sheet:
    """A table. Columns are known by position, and `cells` is indexed by the record's number."""

    source: Source
    layout: Layout
    roles: tuple[str | None, ...]
    cells: pd.DataFrame
    decimal: str
    options: TableOptions

    @classmethod
    def read(cls, path: FilePath, recognise: Recogniser, options: TableOptions) -> Self:
        """Read the table that `recognise` accepts, from a text file or a workbook."""
        _check_options(options)
        source, layout = _locate(path, recognise, options)
        roles = _roles(source, layout, options.get("columns", {}))
        names = [column for column, role in enumerate(roles) if role in ("well", "test")]
        decimal = options.get("decimal") or decimal_mark(source, layout, names)
        return cls(
            source, layout, roles, load_cells(source, layout, names, decimal), decimal, options
        )

    @property
    def labels(self) -> tuple[Label, ...]:
        """The heads of the columns."""
        return self.layout.labels

    def line(self, row: Position) -> int:
        """Return the line of the file that a row begins on."""
        return line_of(self.source, self.layout, self.cells.index[row])

    def error(self, row: Position | None, message: str) -> SetupError:
        """Return an error about a row or, for None, about the header."""
        line = self.layout.header_line if row is None else self.line(row)
        return self.source.error(line, message)

    def listing(self, columns: Iterable[int] | None = None) -> str:
        """Return the labels of some columns, or all, for a message."""
        columns = range(len(self.labels)) if columns is None else columns
        return ", ".join(shown(self.labels[column].text) for column in islice(columns, 30))

    def find(self, role: str) -> int | None:
        """Return the column that has a role, if one has."""
        found = [column for column, its in enumerate(self.roles) if its == role]
        if len(found) > 1:
            raise self.error(
                None,
                f"the {role} could be any of {self.listing(found)}; "
                f"choose with columns={{{role!r}: ...}}",
            )
        return found[0] if found else None

    def require(self, role: str) -> int:
        """Return the column that has a role."""
        if (column := self.find(role)) is None:
            raise self.error(
                None,
                f"there is no {role} column among {self.listing()}; "
                f"name it with columns={{{role!r}: ...}}",
            )
        return column

    def named(self, name: str, keyword: str) -> int:
        """Return the column that the user named through `keyword`."""
        return _named(self.source, self.layout, name, keyword)

    def filled(self) -> list[int]:
        """Return the columns that have a label or a value."""
        return [c for c, one in enumerate(self.labels) if one.text or self.cells[c].notna().any()]

    def words(self, column: int) -> pd.Series:
        """Return a column as text, none of which may be blank."""
        cells = self.cells[column]
        for row in np.flatnonzero(cells.isna()):
            raise self.error(row, f"{self.listing([column])} is blank")
        return cells.astype(str).str.strip().reset_index(drop=True)

    def names(self, column: int) -> pd.Index:
        """Return a column of names, such as those of wells."""
        codes, distinct = pd.factorize(self.cells[column])
        names = [" ".join(str(name).split()) for name in distinct.tolist()]
        for row in np.flatnonzero(np.array([not name for name in names] + [True])[codes]):
            raise self.error(row, f"{self.listing([column])} is blank")
        spellings: dict[str, str] = {}
        for code, name in enumerate(names):
            self.source.check_spelling(name)
            if "\n" in str(distinct[code]).strip() or name.casefold().rstrip(":") in _SUMMARIES:
                raise self.error(
                    int(np.argmax(codes == code)),
                    f"{shown(name)} is a summary row, or has a stray quotation mark; remove it",
                )
            if (first := spellings.setdefault(name.casefold(), name)) != name:
                raise self.error(
                    int(np.argmax(codes == code)),
                    f"{name!r} and {first!r} differ only in letter case; spell them alike",
                )
        return pd.Index(names).take(codes)

    def numbers(self, column: int, blanks: bool = False, advice: str = "") -> np.ndarray:
        """Return a column as floats, perhaps with NaN for `blanks`. `advice` is for errors."""
        label = self.listing([column])
        values, bad = numerals.to_numbers(self.cells[column], self.decimal)
        for row in np.flatnonzero(bad):
            cell = str(self.cells[column].iloc[row]).strip()
            hint = f" with decimal={self.decimal!r}" if numerals.is_number(cell) else ""
            hint += advice
            raise self.error(row, f"{shown(cell)} under {label} is not a finite number{hint}")
        values = numerals.without_codes(values, self.options.get("missing"))
        if "missing" not in self.options and (odd := numerals.first_code(values)) is not None:
            code = f"{values[odd]:g}"
            self.source.warn(self.line(odd), f"if {code} means no value, pass missing={code}")
        for row in () if blanks else np.flatnonzero(np.isnan(values)):
            raise self.error(row, f"{label} has no value")
        return values

    def others(self, used: Collection[int | None], taken: Collection[str]) -> dict[str, Any]:
        """Return the columns not `used`, as numbers or else as text, under labels not `taken`."""
        kept: dict[str, Any] = {}
        for column in (column for column in self.filled() if column not in used):
            name, cells = self.labels[column].text or f"column_{column + 1}", self.cells[column]
            self.source.check_spelling(name)
            while name in kept or name in taken:
                name += "_"
            values, bad = numerals.to_numbers(cells, self.decimal)
            if bad.any():
                kept[name] = cells.astype(str).str.strip().where(cells.notna()).array
                for text in pd.unique(kept[name].dropna()) if self.source.assumed else ():
                    if not text.isascii():
                        self.source.warn(None, f"read {shown(text)} as if with encoding='cp1252'")
                        break
            else:
                kept[name] = numerals.without_codes(values, self.options.get("missing"))
        return kept

    def unit(self, column: int, role: str) -> str | None:
        """Return a column's unit: the user's word, or the header's, or the preamble's."""
        label, given = self.labels[column], self.options.get("file_units", {})
        for key, unit in given.items():
            if label.answers_to(key):
                return unit
        if unit := given.get(role, label.unit or ""):
            return unit
        units = sorted(stated_units(self.layout.preamble, label, role))
        if not all(conversion.same_unit(units[0], unit) for unit in units):
            raise self.error(
                None,
                f"the lines above give {self.listing([column])} the units {units}; "
                f"choose with file_units={{{role!r}: ...}}",
            )
        return units[0] if units else None

    def scale(
        self, column: int, role: str, target: str | None, keyword: str, strict: bool = True
    ) -> tuple[float, str | None]:
        """Return the factor that converts a column to `target`, and the unit that results.

        With no target the factor is 1, and only if `strict` must the file's unit be a known one.
        """
        unit, label = self.unit(column, role), self.listing([column])
        advice = f"state the file's unit with file_units={{{role!r}: ...}}"
        if target is None:
            if strict and unit is not None and not conversion.is_known(unit):
                raise self.error(None, f"the unit {unit!r} of {label} is not known; {advice}")
            return 1.0, unit
        if unit is None:
            raise self.error(
                None, f"{label} has no unit to convert to {keyword}={target!r}; {advice}"
            )
        try:
            return conversion.factor(unit, target), target
        except ValueError as reason:
            raise self.error(
                None,
                f"cannot convert {label} from {unit!r} to {keyword}={target!r}: {reason}. "
                f"Change {keyword}=, or {advice}",
            ) from None

    def common_scales(
        self, columns: Mapping[int, str], target: str | None, keyword: str
    ) -> tuple[dict[int, float], str | None]:
        """Return `scale` for columns, given with their roles, that must end in one unit."""
        scales = {c: self.scale(c, role, target, keyword) for c, role in columns.items()}
        units = [unit for _, unit in scales.values() if unit is not None]
        if not all(conversion.same_unit(units[0], unit) for unit in units):
            raise self.error(
                None, f"{self.listing(columns)} are in different units; choose one with {keyword}="
            )
        return {c: scale for c, (scale, _) in scales.items()}, units[0] if units else None


def has_role(roles: Collection[str], options: TableOptions) -> Recogniser:
    """Recognise a table by a column with one of `roles`, under its usual name or the user's."""
    names = [name for role, name in options.get("columns", {}).items() if role in roles]
    return lambda labels, _: any(
        label.role in roles or any(map(label.answers_to, names)) for label in labels
    )


def _check_options(options: TableOptions) -> None:
    for key in options:
        require_choice("an option's name", key, list(TableOptions.__annotations__))
    for role in options.get("columns", {}):
        require_choice("a key of columns", role, list(dict.fromkeys(ROLES.values())))
    require_choice("decimal", options.get("decimal") or ".", (".", ","))
    require_count("header_line", options.get("header_line", 1))
    if not re.fullmatch(r"[\t !#-~]", delimiter := options.get("delimiter") or ","):
        raise SetupError(f"delimiter must be one character, got {delimiter!r}")


def _locate(path: FilePath, recognise: Recogniser, options: TableOptions) -> tuple[Source, Layout]:
    def layout_of(source: Source, delimiter: str | None) -> Layout:
        names = options.get("columns", {}).values()
        return find_layout(source, recognise, names, delimiter, options.get("header_line"))

    if not is_workbook(path):
        source = Source.read(path, options.get("encoding"))
        return source, layout_of(source, options.get("delimiter"))
    sheets, tables = read_sheets(path, options.get("sheet")), {}
    for title, source in sheets.items():
        try:
            layout = layout_of(source, ",")
        except SetupError:
            if len(sheets) == 1:
                raise
            continue
        if layout.recognised or len(sheets) == 1:
            tables[title] = source, layout
    if len(tables) != 1:
        raise SetupError(f"{path}: choose among the sheets {list(tables or sheets)} with sheet=")
    return next(iter(tables.values()))


def _named(source: Source, layout: Layout, name: str, keyword: str) -> int:
    labels = layout.labels
    found = [column for column, label in enumerate(labels) if label.text == name]
    found = found or [column for column, label in enumerate(labels) if label.answers_to(name)]
    if len(found) != 1:
        raise source.error(
            layout.header_line,
            f"{name!r}, given in {keyword}=, fits {len(found) or 'none'} of the columns "
            f"{[label.text for label in labels]}",
        )
    return found[0]


def _roles(source: Source, layout: Layout, columns: Mapping[str, str]) -> tuple[str | None, ...]:
    roles = [None if label.role in columns else label.role for label in layout.labels]
    for role, name in columns.items():
        roles[_named(source, layout, name, "columns")] = role
    return tuple(roles)
