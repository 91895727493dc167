"""Deciding whether a table is a matrix, an edge list or an incidence list.

The decision rests on an option, a declaration in the file, the names of the columns, or values that
fit only one interpretation. If two interpretations are plausible, an error or a warning names the
option that chooses between them.
"""

import re
import unicodedata
from pathlib import Path
from typing import Any

import numpy as np

from ..options import Loaded, Options, add_warning
from ..text import read_text
from .cells import matches, pc, take
from .columns import Columns, find_columns
from .declarations import Declaration, find_declaration
from .edge_list import read_edge_list
from .header import find_header, without_units
from .incidences import read_incidence_list
from .matrix import SquareLayout, read_matrix, square_layouts
from .named_matrix import read_named_matrix
from .names import is_edge_header, is_incidence_header
from .splitting import replace_in_lines, split_lines, tabulate
from .spreadsheet import is_workbook, read_sheet
from .table import Table

# The dictionary of attributes with which NetworkX ends each line of an edge list.
_DICTIONARY = r"\{('.*)?\}\s*$"
# A cell that was probably meant as an entry of a matrix, even if it is not a valid number. This
# includes a blank, `50%`, `1/2` and `TRUE`.
_ENTRY = r"(?i)^(|\W*\d.*|true|false|yes|no|x|-|nan?|inf)$"
_FORMAT_ADVICE = "--format edges or --format matrix"


def read(path: Path, options: Options) -> Loaded:
    table, options = open_table(path, options)
    if not len(table):
        raise ValueError("it has no edges or entries")
    table = without_units(table)
    if options.format == "matrix":
        if found := _try_matrix(table, _likeliest_square(table, options), options):
            return found
        width = int(np.median(table.widths))
        raise ValueError(f"{len(table):,} rows of {width:,} fields are not a square matrix")
    declaration = find_declaration(table)
    infer_layout = (
        options.format == "table" and declaration == Declaration() and options.columns is None
    )
    if infer_layout and (found := _try_matrix(table, _evident_square(table, options), options)):
        return found

    header, rows = (None, table) if declaration.konect else find_header(table, options)
    if not len(rows):
        raise ValueError("it has a header, but no rows under it")
    if options.format == "incidences" or (infer_layout and header and is_incidence_header(header)):
        return read_incidence_list(header, rows, options)
    if declaration.konect and options.columns is None:
        weighted = rows.widths.max() > 2 and options.weight is not False
        return read_edge_list(rows, Columns([0, 1], 2 if weighted else None), declaration, options)
    return read_edge_list(rows, find_columns(header, rows, options), declaration, options)


def open_table(path: Path, options: Options) -> tuple[Table, Options]:
    """Read a workbook or a text file as a table, and return it with the options to use for it.

    The options change for NetworkX's edge lists, whose layout is known, and for a sheet's numbers.
    """
    if is_workbook(path, options):
        return read_sheet(path, options)
    text = unicodedata.normalize("NFC", read_text(path, options.encoding))
    has_braces, lines = "}" in text, split_lines(text)
    del text
    if has_braces:
        data = take(lines, np.flatnonzero(matches(lines, r"^\s*[^#\s]")))
        if len(data) and matches(data, _DICTIONARY).all():
            return _networkx_table(lines, data[0].as_py(), options)
    return tabulate(lines, options), options


def _networkx_table(lines: Any, first_line: str, options: Options) -> tuple[Table, Options]:
    """Read NetworkX's lines `u v {'weight': w}`, with any delimiter, as the rows `u v w`.

    An edge without a weight gets 1. `first_line` is the first line of data, in which the delimiter
    precedes the dictionary.
    """
    name = options.weight if isinstance(options.weight, str) else "weight"
    weight_pattern = rf"\{{(?:'.*, )?'{re.escape(name)}': (?:np\.\w+\()?'?([^,}})']+).*\}}\s*$"
    if options.weight and not matches(lines, weight_pattern).any():
        raise ValueError(f"no edge has the attribute {name!r}")
    if options.weight is not False:
        lines = pc.replace_substring_regex(lines, weight_pattern, r"\1")
    preceding = re.split(r"\{['}]", first_line)[0].rstrip(" ")[-1:]
    delimiter = options.delimiter or (preceding if preceding in tuple("\t,;|") else " ")
    table = tabulate(
        replace_in_lines(lines, "{", _DICTIONARY, "1"), options._replace(delimiter=delimiter)
    )
    return table, options._replace(format="edges", weight=True, header=False)


def _try_matrix(table: Table, square: SquareLayout | None, options: Options) -> Loaded | None:
    """Read the table as a matrix, or return `None` if it is not one.

    `square` is used at once if it is all numbers with distinct names. Otherwise the layouts of
    `named_matrix.py` are tried first.
    """
    if (square is None or not square.is_plain()) and (named := read_named_matrix(table, options)):
        return named
    return square and read_matrix(square, options)


def _likeliest_square(table: Table, options: Options) -> SquareLayout | None:
    """Return the best layout for a table that the user has declared to be a matrix.

    Matching names come first, and then the fewest entries that are not numbers, so that an error
    message points at a cell that is really wrong.
    """
    return min(
        square_layouts(table, options.header),
        key=lambda square: (not square.names_agree(), (~square.values().numeric).sum()),
        default=None,
    )


def _evident_square(table: Table, options: Options) -> SquareLayout | None:
    """Return a layout only if the table's contents show that it is a matrix.

    The evidence is either matching names with mostly plausible entries, or a square of numbers that
    `_is_matrix` accepts.
    """
    layouts = list(square_layouts(table, options.header))
    for square in layouts:
        if square.names_agree() and 2 * matches(square.values().text, _ENTRY).mean() > 1:
            return square
    for square in layouts if options.weight is None else ():
        is_list = square.header and (
            is_edge_header(square.header) or is_incidence_header(square.header)
        )
        if len(square.rows) > 1 and not is_list and square.values().numeric.all():
            return square if _is_matrix(square, options) else None
    return None


def _is_matrix(square: SquareLayout, options: Options) -> bool:
    """Return whether a square of numbers is a matrix and not a list of weighted edges.

    In an edge list, all the columns but the last would hold nodes. Where the values and the options
    do not make one interpretation clearly more likely, this raises an error or warns.
    """
    cells, n = square.values(), len(square.rows)
    values = cells.numbers(options.decimal).reshape(n, n)
    numeric_header = square.header is not None and square.header.fields[0].lstrip("0").isdigit()
    nodes, digits = np.sort(values[:, :-1], axis=1), cells.digits.reshape(n, n)
    # Nodes are not fractional or negative, and an edge of three or more does not repeat a node.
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
    # A node is rarely written with a decimal point, so such a number suggests a matrix.
    is_matrix = not digits[:, :-1].all() or (n == 2 and (values % 1 != 0).any())
    if numeric_header and not is_matrix:  # The supposed header is then an ordinary edge.
        return False
    reading = "a matrix" if is_matrix else "an edge list"
    add_warning(f"this square table is read as {reading}. Say which it is with {_FORMAT_ADVICE}")
    return is_matrix
