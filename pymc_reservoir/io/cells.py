"""Parsing the rows of a table whose layout is known."""

import io
import warnings
from collections.abc import Collection, Iterable
from itertools import islice

import numpy as np
import pandas as pd

from pymc_reservoir.io import numerals
from pymc_reservoir.io.layout import MAX_COLUMNS, Layout, lines_of, records
from pymc_reservoir.io.source import Position, Source, shown

MAX_CELLS = 200_000_000
# It reads files on several threads, and rounds exactly. Older versions do neither, and can drop the
# surplus cells of a row that begins a chunk, without a word.
PANDAS_3_1 = tuple(map(int, pd.__version__.split(".")[:2])) >= (3, 1)


def load_cells(
    source: Source, layout: Layout, names: Collection[int], decimal: str
) -> pd.DataFrame:
    """Return the rows, indexed by the record's number. The columns in `names` stay text."""
    return _without_asides(source, layout, _parse(source, layout, names, decimal))


def decimal_mark(source: Source, layout: Layout, names: Collection[int]) -> str:
    """Return the decimal mark of a table, without regard to the columns in `names`."""
    if layout.delimiter != ";" and ('"' if layout.delimiter == "," else ",") not in source.text:
        return "."
    cells = (
        (line, cell.strip())
        for line, row in records(source, layout)
        for column, cell in enumerate(row)
        if column not in names
    )
    return numerals.find_decimal(source, cells, layout.delimiter)


def line_of(source: Source, layout: Layout, record: Position) -> int:
    """Return the line that a record begins on. This reads the text again, so it is for messages."""
    return next(islice(records(source, layout), int(record), None))[0]


class _Stream(io.TextIOBase):
    """A first line and then the rest of a text, which unlike StringIO is not copied whole."""

    def __init__(self, first: str, text: str, start: int) -> None:
        self.first, self.text, self.position = first, text, start

    def read(self, size: int | None = -1) -> str:
        start, first, self.first = self.position, self.first, ""
        self.position += len(self.text) if size is None or size < 0 else size
        return first + self.text[start : self.position]


def _parse(source: Source, layout: Layout, names: Collection[int], decimal: str) -> pd.DataFrame:
    """Parse the rows with pandas, which keeps as text any column that is not all numbers."""
    start = sum(map(len, islice(lines_of(source.text), layout.first_line - 1)))

    def parse(rows: Iterable[tuple[int, list[str]]]) -> pd.DataFrame:
        line, widest = max(rows, key=lambda row: len(row[1]))
        width = max(len(widest), len(layout.labels))
        most_rows = MAX_CELLS // width
        if width > MAX_COLUMNS or (
            len(source.text) > most_rows and source.text.count("\n") > most_rows
        ):
            raise source.error(line, f"the limits are {MAX_COLUMNS} columns, {MAX_CELLS:,} cells")

        def read(in_chunks: bool) -> pd.DataFrame:
            # A first record of full width keeps pandas from inferring the width, or an index.
            direct = (
                in_chunks and source.path and line == layout.first_line and len(widest) == width
            )
            ruler = layout.delimiter.join(['""'] * width) + "\n"
            cells = pd.read_csv(
                source.path if direct else _Stream(ruler, source.text, start),
                skiprows=layout.first_line - 1 if direct else 0,
                compression=None,
                sep=r"\s+" if layout.delimiter == " " else layout.delimiter,
                header=None,
                names=range(width),
                dtype=dict.fromkeys(names, "category"),
                decimal=decimal,
                skipinitialspace=True,
                skip_blank_lines=False,
                keep_default_na=False,
                na_values=[""],
                low_memory=in_chunks,
            )
            return cells if direct else cells.iloc[1:]

        # Chunks are quicker, but of no use where they disagree about a column's type.
        try:
            with warnings.catch_warnings(action="error", category=pd.errors.DtypeWarning):
                cells = read(in_chunks=PANDAS_3_1)
        except (pd.errors.DtypeWarning, TypeError):
            cells = read(in_chunks=False)
        cells.index = pd.RangeIndex(len(cells))
        return cells

    try:
        return parse(islice(records(source, layout), 50))
    except pd.errors.ParserError:
        pass
    try:
        return parse(records(source, layout))
    except pd.errors.ParserError:
        line = max(line for line, _ in records(source, layout))
        raise source.error(line, "a quotation mark is never closed") from None


def _without_asides(source: Source, layout: Layout, cells: pd.DataFrame) -> pd.DataFrame:
    """Remove blank rows, comments, repeats of the header and closing remarks."""
    width, first = len(layout.labels), cells[0]
    # No aside has a number, so one column that is all numbers shows that there is none.
    numeric = [column for column in cells if cells[column].dtype.kind in "iuf"]
    if len(cells) and cells.shape[1] == width and any(not cells[c].hasnans for c in numeric):
        return cells
    filled = cells.notna().to_numpy()
    keep = filled.any(axis=1)
    if first.dtype.kind not in "iuf":
        # Looking only at rows without a number keeps clean files quick.
        rows = np.flatnonzero(keep & ~filled[:, numeric].any(axis=1))
        starts = first.iloc[rows].astype(object).fillna("").astype(str).str.strip()
        alone = ~filled[rows, 1:].any(axis=1)
        aside = (starts == "").to_numpy() & alone
        aside |= starts.str.match(r"#(\s|$)").to_numpy(dtype=bool)
        aside |= starts.str.startswith("#").to_numpy(dtype=bool) & alone
        keep[rows[aside]] = False
        for row in rows[(starts == layout.labels[0].text).to_numpy(dtype=bool)]:
            texts = [" ".join(str(cell).split()) for cell in cells.iloc[row, :width]]
            keep[row] = texts != [label.text for label in layout.labels]
        for row in np.flatnonzero(keep)[:-21:-1]:
            text = str(first.iloc[row]).strip()
            if filled[row, 1:].any() or text[:1].isdigit() or numerals.is_number(text):
                break
            keep[row] = False
            source.warn(line_of(source, layout, row), f"left out the closing remark {shown(text)}")
    for row in np.flatnonzero(keep & filled[:, width:].any(axis=1)):
        raise source.error(
            line_of(source, layout, row),
            f"there are more cells than the {width} labels on line {layout.header_line}; "
            "check the delimiter=, and quote numbers that hold it",
        )
    if not keep.any():
        raise source.error(layout.header_line, "the table has no rows")
    return cells.iloc[:, :width] if keep.all() else cells.iloc[keep, :width]
