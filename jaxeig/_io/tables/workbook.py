"""The cells of an Excel workbook, read directly from its XML.

A workbook is a zip archive of XML files, which are called parts. openpyxl's own reader is not used,
because it pads each row out to its furthest cell, gives either a cell's formula or its value but
not both, and issues warnings that cannot be silenced for one thread.
"""

import functools
import io
import posixpath
import re
import zipfile
from collections.abc import Iterator
from typing import NamedTuple
from xml.etree.ElementTree import Element, iterparse

from openpyxl.styles.numbers import BUILTIN_FORMATS, is_date_format
from openpyxl.utils.cell import column_index_from_string
from openpyxl.utils.datetime import MAC_EPOCH, WINDOWS_EPOCH, from_excel

from ..network import normalise_label
from ..xml_text import check_declarations, parse_xml, required_attribute

# Excel writes a control character as `_xHHHH_`, with its code in hexadecimal.
_ESCAPE = re.compile(r"_x([0-9A-Fa-f]{4})_")


class Cell(NamedTuple):
    """A cell of a sheet. Its row and column count from 1."""

    row: int
    column: int
    text: str | None  # None for a formula with no stored value
    is_formula: bool
    is_number: bool  # whether it is stored as a number, and not as text


class Workbook:
    """An open workbook. `sheets` maps the title of each sheet to the part that holds its cells."""

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive = archive
        name = next(iter(self._related_parts("", "officeDocument").values()), "xl/workbook.xml")
        book, parts = parse_xml(archive.read(name)), self._related_parts(name, "worksheet")
        self.sheets = {
            required_attribute(sheet, "name"): parts[value]
            for sheet in book.findall("sheets/sheet")
            for key, value in sheet.items()
            if key.endswith("}id") and value in parts
        }
        self._epoch = MAC_EPOCH if _is_set(book.find("workbookPr"), "date1904") else WINDOWS_EPOCH
        # Programs that write formulas without calculating them set this flag, and Excel clears it.
        self.awaits_calculation = _is_set(book.find("calcPr"), "fullCalcOnLoad")
        self._strings = [
            _string(item, "")
            for part in self._related_parts(name, "sharedStrings").values()
            for item in parse_xml(archive.read(part)).findall("si")
        ]
        styles = [
            parse_xml(archive.read(part)) for part in self._related_parts(name, "styles").values()
        ]
        self._date_styles = _date_styles(styles[0]) if styles else set()

    def _related_parts(self, name: str, kind: str) -> dict[str, str]:
        """Return the paths of the parts of this kind that part `name` refers to, by identifier."""
        folder, base = posixpath.split(name)
        relationships = posixpath.join(folder, "_rels", f"{base}.rels")
        if relationships not in self._archive.namelist():
            return {}
        parts = {
            required_attribute(link, "Id"): posixpath.join(
                folder, required_attribute(link, "Target")
            ).lstrip("/")
            for link in parse_xml(self._archive.read(relationships))
            if link.get("Type", "").endswith(f"/{kind}")
        }
        # Inverting the mapping removes duplicates, so that each part is read only once.
        return {
            key: posixpath.normpath(part) for part, key in {v: k for k, v in parts.items()}.items()
        }

    def cells(self, part: str) -> Iterator[Cell]:
        """Yield the cells of a sheet that hold a value or a formula.

        Each row's XML is discarded once it has been read, to save memory.
        """
        check_declarations(data := self._archive.read(part))
        row_number = 0
        for _, row in iterparse(io.BytesIO(data)):
            namespace, _, tag = row.tag.rpartition("}")
            if tag != "row":
                continue
            prefix = namespace and f"{namespace}}}"
            # A row or a cell without the reference `r` directly follows the previous one.
            row_number, column = int(row.get("r", row_number + 1)), 0
            for cell in row:
                letters = cell.get("r", "").rstrip("0123456789")
                column = column_index_from_string(letters) if letters else column + 1
                text, is_formula = self._text(cell, prefix), cell.find(f"{prefix}f") is not None
                if text or is_formula:
                    yield Cell(row_number, column, text, is_formula, cell.get("t", "n") == "n")
            row.clear()

    def _text(self, cell: Element, prefix: str) -> str | None:
        """Return the cell's stored value as text, or `None` if it has none.

        The attribute `t` gives its type: "n" for a number, "s" for an index into the shared
        strings, and "str" for the text that a formula returns. `prefix` is the namespace of the
        tags.
        """
        kind, value = cell.get("t", "n"), cell.findtext(f"{prefix}v")
        if kind == "inlineStr" and (inline := cell.find(f"{prefix}is")) is not None:
            return _string(inline, prefix)
        if value is None or (not value and kind != "str"):
            return None
        if kind == "s":
            # `range.index` rejects an index that is out of range, including a negative one.
            return self._strings[range(len(self._strings)).index(int(value))]
        if kind != "n":
            return (
                str(value in ("1", "true")).upper() if kind == "b" else str(normalise_label(value))
            )
        if cell.get("s") in self._date_styles:
            try:
                return str(from_excel(float(value), self._epoch))
            except (OverflowError, ValueError):
                return "#VALUE!"
        return value if value.isdigit() else str(normalise_label(float(value)))


def _is_set(element: Element | None, name: str) -> bool:
    return element is not None and element.get(name) in ("1", "true")


def _string(item: Element, prefix: str) -> str:
    """Return the text of a plain or rich string, without any phonetic annotation."""
    parts = [item, *item.findall(f"{prefix}r")]
    text = "".join(part.findtext(f"{prefix}t") or "" for part in parts)
    return str(normalise_label(_ESCAPE.sub(lambda code: chr(int(code[1], 16)), text)))


def _date_styles(styles: Element) -> set[str]:
    """Return the indices, as text, of the styles that show a number as a date or a time."""
    formats = {str(number): code for number, code in BUILTIN_FORMATS.items()}
    for custom in styles.findall("numFmts/numFmt"):
        # Excel itself limits a format to 255 characters.
        formats[required_attribute(custom, "numFmtId")] = custom.get("formatCode", "")[:255]
    is_date = functools.cache(is_date_format)
    codes = [formats.get(style.get("numFmtId", "0")) for style in styles.findall("cellXfs/xf")]
    return {str(k) for k, code in enumerate(codes) if is_date(code)}
