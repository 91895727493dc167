"""Reading a sheet of an Excel workbook as a table."""

import re
import zipfile
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..limits import WORKBOOK_LIMIT, check_archive, is_mostly_blank
from ..options import Options, add_warning
from .cells import is_number, matches, string_array, take
from .comments import without_comment_rows
from .table import Table

if TYPE_CHECKING:
    from .workbook import Cell


def is_workbook(path: Path, options: Options) -> bool:
    """Return whether the file is a zip archive, as an `.xlsx` workbook is, whatever its name."""
    with path.open("rb") as file:
        zipped = file.read(4) == b"PK\x03\x04"
    if not zipped and path.suffix.lower() in (".xlsx", ".xlsm") and options.format == "table":
        raise ValueError("it is not an Excel workbook. If it is text, say what kind with --format")
    return zipped


def read_sheet(path: Path, options: Options) -> tuple[Table, Options]:
    """Read the sheet that `key` names, or else the only one with a table. See `open_table`."""
    # This import is deferred because openpyxl is slow to import.
    from .workbook import Workbook

    file_size, key = path.stat().st_size, options.key
    with zipfile.ZipFile(path) as archive:
        check_archive(archive, file_size, WORKBOOK_LIMIT)
        if not any(member.startswith("xl/") for member in archive.namelist()):
            raise ValueError("it is a zip archive, but not an Excel workbook. Unpack it first")
        book = Workbook(archive)
        if key is not None and key not in book.sheets:
            raise ValueError(f"it has no sheet {key!r}, only {list(book.sheets)}")
        # Keying by part ensures that XML to which several sheets refer is read only once.
        titles = {part: title for title, part in book.sheets.items() if key in (None, title)}
        sheets = {title: cells for part, title in titles.items() if (cells := [*book.cells(part)])}
    sheets = {title: cells for title, cells in sheets.items() if not _is_notes(cells)} or sheets
    if not sheets:
        raise ValueError("it has no edges or entries")
    if len(sheets) > 1:
        raise ValueError(
            f"it has the sheets {list(sheets)}. Choose one with the `key` option, --key NAME"
        )
    (cells,) = sheets.values()
    _check_formulas([cell for cell in cells if cell.is_formula], book.awaits_calculation)
    # A workbook stores a string once however many cells use it, so check the expanded size too.
    WORKBOOK_LIMIT.check(sum(len(cell.text or "") for cell in cells), file_size)
    # A decimal mark applies only to numbers that were typed as text. If it may be a comma, the
    # stored numbers are written with no mark at all, as 1125e-3.
    typed = [cell.text for cell in cells if cell.text and not cell.is_number]
    marks = {",", "."} if options.decimal == "," else {","}
    if any(marks.intersection(text) and is_number(text) for text in typed):
        cells = [
            cell._replace(text=_unmarked(cell.text)) if cell.is_number else cell for cell in cells
        ]
    else:
        options = options._replace(decimal=None)
    table = _to_table([cell for cell in cells if cell.text])
    marked = matches(table.columns([0]).text, "^(#|%|//)")
    return without_comment_rows(table, marked, False, options), options


def _unmarked(number: str | None) -> str | None:
    parts = re.fullmatch(r"(-?\d+)\.(\d+)(?:e([-+]\d+))?", number or "")
    return f"{parts[1]}{parts[2]}e{int(parts[3] or 0) - len(parts[2])}" if parts else number


def _is_notes(cells: Sequence["Cell"]) -> bool:
    """Return whether no row has two cells, in which case the sheet holds notes and not a table."""
    return max(Counter(cell.row for cell in cells).values()) < 2


def _check_formulas(formulas: Sequence["Cell"], awaits_calculation: bool) -> None:
    """Raise an error or warn if the formulas may never have been calculated.

    A program that writes a formula without calculating it stores either no value or 0.
    """
    advice = "Open the workbook in a spreadsheet program, recalculate it and save it"
    for cell in formulas:
        if cell.text is None or (awaits_calculation and cell.text in ("", "0")):
            raise ValueError(f"line {cell.row}: a formula has no value yet. {advice}")
    if formulas and all(cell.text == "0" for cell in formulas):
        add_warning(
            f"every formula has the value 0, so they may never have been calculated. {advice}"
        )


def _to_table(cells: Sequence["Cell"]) -> Table:
    """Arrange the cells as a table, with blanks between them.

    Each cell keeps its column if possible. If that needs too many blanks, the empty columns are
    removed.
    """
    row_numbers, columns = np.array([cell[:2] for cell in cells], np.int64).reshape(-1, 2).T
    lines, rows = np.unique(row_numbers, return_inverse=True)
    for offsets in (columns - 1, np.unique(columns, return_inverse=True)[1]):
        widths = np.zeros(len(lines), int)
        np.maximum.at(widths, rows, offsets + 1)
        if not is_mostly_blank(int(widths.sum()), len(cells)):
            starts = widths.cumsum() - widths
            # Every position refers to the final empty string, unless a cell fills it.
            index = np.full(widths.sum() + 1, len(cells))
            index[starts[rows] + offsets] = np.arange(len(cells))
            text = string_array([*(cell.text or "" for cell in cells), ""])
            return Table(take(text, index), starts, widths, lines).trimmed()
    raise ValueError(f"its {len(cells):,} cells are too scattered to be a table")
