"""A sheet of an Excel workbook, as a table."""

import warnings
import zipfile
from pathlib import Path
from typing import Any

from .network import tidy_label
from .options import Options, check_bytes
from .table import Row, Table


def is_workbook(path: Path, options: Options) -> bool:
    with path.open("rb") as file:
        zipped = file.read(4) == b"PK\x03\x04"
    if not zipped and path.suffix.lower() in (".xlsx", ".xlsm") and options.format == "table":
        raise ValueError("it is not an Excel workbook. If it is text, say what kind with --format")
    return zipped


def read_sheet(path: Path, name: str | None) -> Table:
    """The sheet of this name, or the only one that holds a table."""
    with zipfile.ZipFile(path) as archive:
        check_bytes(sum(member.file_size for member in archive.infolist()))
        if not any(member.startswith("xl/") for member in archive.namelist()):
            raise ValueError("it is a zip archive, but not an Excel workbook. Unpack it first")
    sheets = _sheets(path, name, computed=False)
    sheets = {title: rows for title, rows in sheets.items() if not _is_notes(rows)} or sheets
    if len(sheets) != 1:
        if not sheets:
            raise ValueError("it has no edges or entries")
        raise ValueError(
            f"it has the sheets {list(sheets)}. Choose one with the `key` option, --key NAME"
        )
    ((name, rows),) = sheets.items()
    formulas = [
        (number, k)
        for number, row in rows.items()
        for k, value in enumerate(row)
        if not isinstance(value, int | float | None) and not _text(value)[:1].isalnum()
    ]
    if formulas:  # or text that might be one: the values that Excel last stored settle it
        rows = _sheets(path, name, computed=True).get(name, {})
    for number, k in formulas:
        if number not in rows or rows[number][k] is None:
            raise ValueError(
                f"line {number}: a formula has no value yet. Open and save the workbook"
            )
    table = [Row(number, [_text(value) for value in row]) for number, row in rows.items()]
    return Table.of_rows([row for row in table if not row.fields[0].startswith(("# ", "% "))])


def _sheets(path: Path, name: str | None, computed: bool) -> dict[str, dict[int, tuple]]:
    """The rows that hold anything, by number, of each sheet that has some."""
    import openpyxl

    with path.open("rb") as file, warnings.catch_warnings(action="ignore"):  # those are on styles
        book = openpyxl.load_workbook(file, read_only=True, data_only=computed)
        if name is not None and name not in book.sheetnames:
            raise ValueError(f"it has no sheet {name!r}, only {book.sheetnames}")
        sheets, worksheets = {}, [sheet for sheet in book.worksheets if name in (None, sheet.title)]
        for sheet in worksheets:
            any_sheet: Any = sheet
            any_sheet.reset_dimensions()  # some writers declare too few rows
            rows = enumerate(sheet.iter_rows(values_only=True), 1)
            sheets[sheet.title] = {k: row for k, row in rows if any(v is not None for v in row)}
    return {title: rows for title, rows in sheets.items() if rows}


def _is_notes(rows: dict[int, tuple]) -> bool:
    return all(sum(value is not None for value in row) < 2 for row in rows.values())


def _text(value: Any) -> str:
    return (
        "" if value is None else str(tidy_label(int(value) if isinstance(value, bool) else value))
    )
