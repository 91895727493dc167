"""The one place that decides what a table is: a matrix, an edge list or an incidence list.

A reading is taken on evidence: an option, a declaration, the names of the columns, or values that
no other reading explains. Where two are plausible, it raises or warns and names the option.
"""

import re
import unicodedata
from pathlib import Path
from typing import Any

import numpy as np

from .cells import matches, pc, taken
from .columns import Columns, find_columns
from .declarations import Declared, declared_in
from .edge_list import edge_list
from .header import find_header
from .incidences import incidence_list
from .matrix import Square, matrix, misplaced_names, squares
from .names import names_edges, names_incidences
from .options import Loaded, Options, doubt
from .spreadsheet import is_workbook, read_sheet
from .table import Row, Table, edited, split_lines, tabulate
from .text import read_text

_DICTIONARY = r"\{('.*)?\}\s*$"
_EITHER = "--format edges or --format matrix"


def read(path: Path, options: Options) -> Loaded:
    table, options = open_table(path, options)
    if not len(table):
        raise ValueError("it has no edges or entries")
    if options.format == "matrix":
        return matrix(_forced_square(table, options), options)
    declared = declared_in(table)
    undecided = options.format == "table" and declared == Declared() and options.columns is None
    if undecided and (square := _evident_square(table, options)):
        return matrix(square, options)

    header, rows = (None, table) if declared.konect else find_header(table, options)
    if not len(rows):
        raise ValueError("it has no edges")
    if options.format == "incidences" or (undecided and header and names_incidences(header)):
        return incidence_list(header, rows, options)
    if declared.konect and options.columns is None:
        weighted = rows.widths.max() > 2 and options.weight is not False
        return edge_list(rows, Columns([0, 1], 2 if weighted else None), declared, options)
    return edge_list(rows, find_columns(header, rows, options), declared, options)


def open_table(path: Path, options: Options) -> tuple[Table, Options]:
    if is_workbook(path, options):
        return read_sheet(path, options.key), options
    text = unicodedata.normalize("NFC", read_text(path, options.encoding))
    has_braces, lines = "}" in text, split_lines(text)
    del text
    if has_braces:
        data = taken(lines, np.flatnonzero(matches(lines, r"^\s*[^#\s]")))
        if len(data) and matches(data, _DICTIONARY).all():
            return _networkx_table(lines, data[0].as_py(), options)
    return tabulate(lines, options.delimiter), options


def _networkx_table(lines: Any, first: str, options: Options) -> tuple[Table, Options]:
    """NetworkX writes `u v {'weight': w}` with any delimiter. That is read as `u v w`."""
    name = options.weight if isinstance(options.weight, str) else "weight"
    weighted = rf"\{{(?:'.*, )?'{re.escape(name)}': (?:np\.\w+\()?'?([^,}})']+).*\}}\s*$"
    if options.weight and not matches(lines, weighted).any():
        raise ValueError(f"no edge has the attribute {name!r}")
    if options.weight is not False:
        lines = pc.replace_substring_regex(lines, weighted, r"\1")
    mark = re.split(r"\{['}]", first)[0].rstrip(" ")[-1:]
    delimiter = options.delimiter or (mark if mark in tuple("\t,;|") else " ")
    table = tabulate(edited(lines, "{", _DICTIONARY, "1"), delimiter)
    return table, options._replace(format="edges", weight=True, header=False)


def _forced_square(table: Table, options: Options) -> Square:
    """The layout with the fewest entries that are not numbers, so that a message names those."""
    layouts = list(squares(table, options.header))
    if not layouts:
        width = int(np.median(table.widths))
        raise ValueError(f"{len(table):,} rows of {width:,} fields are not a square matrix")
    return min(
        layouts, key=lambda square: (not square.names_agree(), (~square.values().numeric).sum())
    )


def _evident_square(table: Table, options: Options) -> Square | None:
    layouts = list(squares(table, options.header))
    for square in layouts:
        cells = square.values()
        if square.names_agree() and 2 * (cells.numeric | ~cells.filled).sum() > len(cells):
            return square
    for square in layouts if options.weight is None else ():
        if (
            len(square.rows) > 1
            and not _names_a_list(square.header)
            and square.values().numeric.all()
        ):
            return square if _is_matrix(square, options) else None
    if line := misplaced_names(table):
        raise ValueError(
            f"line {line} names the rows of a matrix, but the table is not a square of numbers "
            "with those names first. Remove any other columns, or pass --format edges"
        )
    return None


def _names_a_list(header: Row | None) -> bool:
    return header is not None and (names_edges(header) or names_incidences(header))


def _is_matrix(square: Square, options: Options) -> bool:
    """Judge a square of numbers by whether all but its last column could be nodes."""
    cells, n = square.values(), len(square.rows)
    values = cells.numbers(options.decimal).reshape(n, n)
    nodes, digits = np.sort(values[:, :-1], axis=1), cells.digits.reshape(n, n)
    if (nodes % 1 != 0).any() or (nodes < 0).any() or (n > 3 and not np.diff(nodes).all()):
        return True
    if options.directed is not None:
        return False
    if n > 2 and np.isin(values, (0, 1)).all():
        return True
    if n > 2 and digits.all():
        raise ValueError(
            "this square table may be a matrix or an edge list. Pass --format matrix, or for edges "
            "--weight or --no-weight"
        )
    # Nobody writes a node's number with a decimal point, unless a program does it for them.
    is_matrix = not digits[:, :-1].all() or (n == 2 and (values % 1 != 0).any())
    reading = "a matrix" if is_matrix else "an edge list"
    doubt(f"this square table is read as {reading}. Say which it is with {_EITHER}")
    return is_matrix
