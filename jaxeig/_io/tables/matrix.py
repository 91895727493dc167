"""Reading a square table of numbers as a matrix, with or without names for rows and columns.

This module handles at most one row and one column of names. `named_matrix.py` handles the rest.
"""

import re
from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..._tensors.dense.labelled import labelled, match_names, numbering_prefix
from ..limits import is_mostly_blank
from ..options import Loaded, Options, add_warning
from .cells import Cells, is_number, string_array
from .columns import are_row_numbers
from .heuristics import HEURISTICS
from .labels import encode_labels
from .table import Row, Table

# A name that means a total and nothing else, such as `Sum` or `Grand total`.
_TOTAL = re.compile(r"((grand|row|column|col)\W*)?(total|sum)s?\W*|all", re.IGNORECASE)
# A name that starts or ends with `total` or `subtotal`, such as `Total exports`.
_MENTIONS_TOTAL = re.compile(r"(sub\W?)?totals?\b.*|.*\b(sub\W?)?totals?", re.IGNORECASE)


class SquareLayout(NamedTuple):
    """One possible layout of a table as a square matrix."""

    header: Row | None
    rows: Table
    has_row_names: bool  # whether the first column holds the rows' names

    def values(self) -> Cells:
        """Return the cells of the entries, row by row."""
        return self.rows.columns(range(self.has_row_names, self.has_row_names + len(self.rows)))

    def names(self) -> tuple[list[str] | None, list[str] | None]:
        """Return the names of the rows and those of the columns. Either may be `None`."""
        columns = self.header.fields[-len(self.rows) :] if self.header else None
        return self.rows.columns([0]).tolist() if self.has_row_names else None, columns

    def is_plain(self) -> bool:
        """Return whether all the entries are numbers, and the names are distinct.

        Repeated names suggest that the names have several levels.
        """
        distinct = all(len(set(names)) == len(names) for names in self.names() if names)
        return distinct and bool(self.values().numeric.all())

    def names_agree(self) -> bool:
        """Return whether the rows and the columns have the same set of names.

        This is strong evidence of a matrix, since an edge list would not have that property.
        """
        rows, columns = self.names()
        if not (self.header and rows and columns) or len(rows) < 2:
            return False
        if is_number(self.header.fields[0]):
            return _repeats_row_names(self.header, self.rows)
        return set(map(name_key, rows)) == set(map(name_key, columns))


def could_be_square(table: Table) -> bool:
    """Return whether the table is wide enough to hold a square matrix below a title.

    A table with a few very long rows does not count if padding the others would exceed the limits.
    """
    n, width = len(table), int(table.widths.max(initial=0))
    max_rows = width + HEURISTICS.max_header_rows
    return 0 < n <= max_rows and not is_mostly_blank(n * width, int(table.widths.sum()))


def square_layouts(table: Table, header: bool | None) -> Iterator[SquareLayout]:
    """Yield each layout that the table's shape allows: a title, perhaps a header, and n rows.

    `header` is the option of `load`, which may require or forbid a header.
    """
    if not could_be_square(table):
        return
    top = table.head(HEURISTICS.max_header_rows + 1)
    for start in range(min(len(table), HEURISTICS.max_header_rows + 1)):
        rows = table[start:]
        # The rows have one field more than a square needs if they start with their names.
        n, extra_columns = len(rows), int(rows.widths.max()) - len(rows)
        above = top[start - 1] if start and header is not False else None
        if above and len(above.fields) == n + 1 and extra_columns < 0:
            # The header shows that there are row names, and that every row ends in a blank.
            extra_columns = 1
        is_header = above and len(above.fields) in (n, n + extra_columns)
        is_header = (
            is_header
            and above
            and (header or _could_be_header(above) or _repeats_row_names(above, rows))
        )
        only_titles_above = all(row.is_mostly_text() for row in top[: start - bool(is_header)])
        if extra_columns in (0, 1) and only_titles_above and (is_header or not header):
            square = SquareLayout(above if is_header else None, rows, bool(extra_columns))
            # Without a header, a first column is taken as names only if it has no numbers.
            if not extra_columns or is_header or not rows.columns([0]).numeric.any():
                yield square


def _repeats_row_names(header: Row, rows: Table) -> bool:
    """Return whether the header repeats the first column exactly, with no corner cell.

    R's `write.table` writes such a header, and its names may be numbers.
    """
    n = len(rows)
    return n > 2 and (rows.widths == n + 1).all() and header.fields == rows.columns([0]).tolist()


def _could_be_header(row: Row) -> bool:
    """Return whether the row could hold the names of a matrix's columns."""
    corner, *names = row.fields
    has_corner = not corner or (not is_number(corner) and all(map(str.isdigit, names)))
    return row.is_mostly_text() or has_corner or _is_integer_sequence(row.fields)


def _is_integer_sequence(fields: list[str]) -> bool:
    """Return whether the fields count from 0 or 1, or are three or more equally spaced integers.

    The second case covers names that are increasing ages or years.
    """
    values = Cells(string_array(fields), np.zeros(len(fields), int)).integers()
    if values is None or not all(map(str.isdigit, fields)):
        return False
    steps = set(np.diff(values).tolist())
    return (steps <= {1} and values[0] <= 1) or (
        len(fields) > 2 and len(steps) == 1 and min(steps) > 0
    )


def is_total(name: str) -> bool:
    return bool(_TOTAL.fullmatch(name))


def totals_error(line: int, what: str = "this is a row") -> ValueError:
    return ValueError(f"line {line}: {what} of totals. Remove it, and any other totals")


def ends_in_sums(values: np.ndarray) -> bool:
    """Return whether the last row is approximately the sum of the two or more rows above it."""
    sums = values[:-1].sum(axis=0)
    return (
        len(values) > 2 and sums.any() and np.allclose(values[-1], sums, HEURISTICS.total_rtol, 0)
    )


def check_total_names(
    names: Sequence[Sequence[str]], values: np.ndarray, lines: np.ndarray, options: Options
) -> None:
    """Raise an error or warn if a node of a square matrix has a name such as `Total`.

    A row and a column of totals leave the table square, but are not a node. Such a name may also be
    genuine, so it is an error only if the numbers are the sums of the others, or if it is first or
    last and plainly means a total. Each of `names` has one word for each level.
    """
    for k, name in enumerate(names):
        words = [word for word in name if is_total(word) or _MENTIONS_TOTAL.fullmatch(word)]
        if not words:
            continue
        # Move this row or column to the end, where `ends_in_sums` looks for the totals.
        order = [*range(k), *range(k + 1, len(names)), k]
        at_an_end = k in (0, len(names) - 1) and is_total(words[0]) and words[0].lower() != "all"
        if at_an_end or ends_in_sums(values[order]) or ends_in_sums(values.T[order]):
            raise totals_error(lines[k])
        if options.format != "matrix":
            add_warning(
                f"line {lines[k]}: {' '.join(name)!r} is read as a node. Remove it if it holds "
                "totals, or else pass --format matrix"
            )
            return


def refuse_totals(table: Table, options: Options) -> None:
    """Raise an error if the table is a square matrix with one extra row or column of totals.

    Such a table is not square, so it would otherwise be read as an edge list.
    """
    if not could_be_square(table[:-1]):
        return
    for part, is_row in ((table[:-1], True), (table.without_fields(last=1), False)):
        for square in square_layouts(part[part.widths > 0], options.header):
            n = len(square.rows)
            if n < 2 or not square.values().numeric.all():
                continue
            rows = table[-n - is_row :]
            cells = rows.columns(
                range(square.has_row_names, square.has_row_names + n + (not is_row))
            )
            # Totals are recognised by the row's name or by their values. The values are not enough
            # beside a 2 × 2 matrix of whole numbers.
            has_totals = is_row and is_total(table.row(-1).fields[0])
            if not has_totals and cells.numeric.all() and (n > 2 or not cells.digits.all()):
                values = cells.numbers(options.decimal).reshape(len(rows), -1)
                has_totals = ends_in_sums(values if is_row else values.T)
            if has_totals and is_row:
                raise totals_error(table.lines[-1])
            if has_totals:
                raise totals_error(rows.lines[0], "the last column is a column")


def parse_entries(cells: Cells, n: int, options: Options) -> np.ndarray:
    """Parse the entries of an n × n matrix from its cells, which are given row by row."""
    if not cells.filled.all():
        k = cells.filled.argmin()
        raise ValueError(
            f"line {cells.lines[k]}: entry {k % n + 1} of this row of the matrix is blank. "
            "Write 0 where that is meant"
        )
    values = cells.numbers(options.decimal).reshape(n, n)
    if options.format != "matrix" and ends_in_sums(values) and ends_in_sums(values.T):
        add_warning(
            "its last row and column are the sums of the others, but are read as entries. Remove "
            "them if they are totals, or else pass --format matrix"
        )
    return values


def read_matrix(square: SquareLayout, options: Options) -> Loaded:
    """Build the matrix of a layout, with its columns reordered to match the names of its rows."""
    (rows, columns), lines = square.names(), square.rows.lines
    values = parse_entries(square.values(), len(lines), options)
    check_total_names([[name] for name in rows or columns or []], values, lines, options)
    if not rows and not columns and options.format != "matrix" and _has_numbered_border(values):
        add_warning(
            "its first row and column are read as entries, but may number the others. If they do, "
            "leave the top left cell empty. Otherwise pass --format matrix"
        )
    numeric_header = (
        columns and not rows and options.header is None and _is_integer_sequence(columns)
    )
    if numeric_header and columns and columns[:2] not in (["0", "1"], ["1", "2"]):
        add_warning(
            "the row of equally spaced numbers is read as the names. Confirm that with --header"
        )
    # If the two sets of names differ, discard one that only numbers the columns or the rows, such
    # as R's `V1`, `V2`. With `format="matrix"`, also discard column names that match no row.
    if rows and columns and not square.names_agree():
        if all(re.fullmatch(r"[VX]?\d+|(Var|Column) ?\d+", name) for name in columns):
            columns = None
        elif are_row_numbers(square.rows.columns([0])):
            rows = None
        elif set(map(name_key, rows)).isdisjoint(map(name_key, columns)):
            by_position = options.format == "matrix" or numbering_prefix(columns) is not None
            columns = None if by_position else columns
    if rows and columns:
        # Respell the columns' names as those of the rows, unless they already match exactly.
        row_by_key = {name_key(name): name for name in rows} if set(rows) != set(columns) else {}
        try:
            values = values[
                :, match_names(rows, [row_by_key.get(name_key(name), name) for name in columns])
            ]
        except ValueError as error:
            hint = ". If no name is shared, --format matrix takes the columns in order"
            raise ValueError(f"{str(error).rstrip('.')}{hint}") from error
    names = rows or columns
    kind = "matrix with names" if names else "matrix"
    first_index = 1 if options.index_base is None else options.index_base
    return Loaded(labelled(values, as_labels(names) if names else None), kind, first_index)


def _has_numbered_border(values: np.ndarray) -> bool:
    """Return whether the first row and column both count from 1 in an unsymmetric matrix.

    A symmetric matrix, such as one of distances, may have these values as genuine entries.
    """
    count = np.arange(1, len(values))
    counted = len(values) > 2 and (values[0, 1:] == count).all() and (values[1:, 0] == count).all()
    return counted and not np.array_equal(values, values.T)


def name_key(name: str) -> str:
    """Return a key for comparing names that ignores case and R's respelling.

    R turns a column's name into an identifier, so that `0-4` becomes `X0.4`.
    """
    return re.sub(r"^X(?=[\d.])", "", re.sub(r"[^\w.]", ".", name)).casefold()


def as_labels(names: list[str]) -> list[Hashable]:
    """Convert the names to integers if all of them are integers, and otherwise keep the text."""
    labels, indices = encode_labels(Cells(string_array(names), np.zeros(len(names), int)))
    return [labels[k] for k in indices]
