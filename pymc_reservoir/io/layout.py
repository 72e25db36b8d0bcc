"""Finding a table in a text: its delimiter, its header, and where its rows begin."""

import csv
import re
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice

from pymc_reservoir.io.conversion import kind_of
from pymc_reservoir.io.dates import is_clock, is_date
from pymc_reservoir.io.labels import ROLES, Label
from pymc_reservoir.io.numerals import is_number
from pymc_reservoir.io.source import Source

MAX_PREAMBLE = 500
MAX_COLUMNS = 2000
# Given a header and the first row, says whether this is the kind of table that is wanted.
Recogniser = Callable[[Sequence[Label], Sequence[str]], bool]
_TIME_WORD = re.compile(
    r"(?i)(?<![^\W_])(?:{})(?![^\W_])".format(
        "|".join(name for name, role in ROLES.items() if role in ("time", "elapsed", "date"))
    )
)
Row = tuple[int, list[str]]


@dataclass(frozen=True)
class Layout:
    """Where a table lies. Lines count from 1, and a space as delimiter stands for any blanks."""

    delimiter: str
    labels: tuple[Label, ...]
    header_line: int
    first_line: int
    preamble: tuple[str, ...]
    recognised: bool


def lines_of(text: str) -> Iterator[str]:
    """Yield the lines of a text without copying it whole."""
    return (match[0] for match in re.finditer(r"[^\n]*\n|[^\n]+", text))


def records(source: Source, layout: Layout) -> Iterator[Row]:
    """Yield every record of the table, blank ones too, with the line that it begins on."""
    lines: Iterator[str] = islice(lines_of(source.text), layout.first_line - 1, None)
    if layout.delimiter == " ":
        lines = (" ".join(line.split()) for line in lines)
    reader = csv.reader(lines, delimiter=layout.delimiter, skipinitialspace=True)
    line = layout.first_line
    try:
        for cells in reader:
            yield line, cells
            line = layout.first_line + reader.line_num
    except csv.Error:
        raise source.error(line, "a cell is too long; is a quotation mark left open?") from None


def find_layout(
    source: Source,
    recognise: Recogniser,
    named: Collection[str] = (),
    delimiter: str | None = None,
    header_line: int | None = None,
) -> Layout:
    """Return the layout whose header has the most known names, and numbers beneath it."""
    lines = list(islice(lines_of(source.text), (header_line or MAX_PREAMBLE) + 20))
    found: list[tuple[tuple[bool, int, int, int], Layout]] = []
    for mark in [delimiter] if delimiter else ",;\t| ":
        if mark == " " and any(layout.recognised for _, layout in found):
            break
        if mark != " " and not any(mark in line for line in lines):
            continue
        rows = [(number, _cells(line, mark)) for number, line in enumerate(lines, 1)]
        rows = [row for row in rows if any(row[1])]
        for index, (number, cells) in enumerate(rows):
            if number != header_line and (header_line or not _may_be_header(cells)):
                continue
            if not (start := _start(rows[index], rows[index + 1 : index + 20])):
                continue
            labels, first_line, first_row = start
            known = sum(bool(one.role) or any(map(one.answers_to, named)) for one in labels)
            wanted = recognise(labels, first_row)
            layout = Layout(mark, labels, number, first_line, (), wanted)
            found.append(((wanted, known, len(labels), -number), layout))
    if not found:
        raise source.error(
            header_line,
            f"found no header with rows of numbers under it in the first {MAX_PREAMBLE} lines. "
            "If there is one, give its header_line= and delimiter=",
        )
    best = max(found, key=lambda entry: entry[0])[1]
    for (wanted, known, *_), other in found:
        if wanted and known > 1 and other.first_line < best.header_line - 1:
            raise source.error(
                other.header_line,
                f"a table begins here and another on line {best.header_line}; choose one with "
                "header_line=, or put each in its own file",
            )
    if len(best.labels) > MAX_COLUMNS:
        raise source.error(best.header_line, f"the limit is {MAX_COLUMNS} columns")
    return replace(best, preamble=tuple(line.strip() for line in lines[: best.header_line - 1]))


def _cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+(?: [(\[]\S*[)\]])?', line)]
    try:
        cells = next(csv.reader([line.rstrip("\n")], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return []
    return [cell.strip() for cell in cells]


def _is_datum(cell: str) -> bool:
    return is_number(cell) or is_clock(cell) or is_date(cell)


def _may_be_header(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell]
    if len(filled) < 2:
        return False
    # Most lines are rows of data, and this turns them away cheaply.
    if not _TIME_WORD.search(f"{filled[0]} {filled[1]}") and any(map(is_number, filled)):
        return False
    if _is_datum(filled[0]):
        return False
    # Wells may be named by numbers, in a table with a column for each.
    if Label.parse(filled[0]).role in ("time", "elapsed", "date"):
        return not any(is_date(cell) or is_clock(cell) for cell in filled)
    return Label.parse(filled[1]).role == "time" or not any(map(_is_datum, filled))


def _start(header: Row, below: list[Row]) -> tuple[tuple[Label, ...], int, list[str]] | None:
    """Return the labels, the line after the header and the first row, if rows follow."""
    last, cells = header
    cells = cells[1:] if cells[0] == "#" and below and len(below[0][1]) < len(cells) else cells
    labels = [Label.parse(cell) for cell in [cells[0].lstrip("# "), *cells[1:]]]
    while labels and not labels[-1].text:
        labels.pop()
    if below and not any(map(_is_datum, below[0][1])):
        units = [cell.strip("()[]") for cell in below[0][1]]
        is_rule = not any(unit.strip("-=_") for unit in units)
        if is_rule or any(map(kind_of, units)) or all(c[:1] in "([" for c in below[0][1]):
            for column, unit in enumerate(units[: len(labels)]):
                if unit.strip("-=_") and not labels[column].unit:
                    labels[column] = replace(labels[column], unit=unit)
            last, below = below[0][0], below[1:]
    below = [row for row in below if not re.match(r"#(\s|$)", row[1][0])]
    # The first row may lack its readings, but then it has a date and later rows have them.
    for _, row in below:
        if any(map(is_number, row)):
            return tuple(labels), last + 1, row
        if not any(map(_is_datum, row)):
            break
    return None
