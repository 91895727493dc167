"""Reading a square table of numbers as a matrix, with or without names for rows and columns.

This module handles at most one row and one column of names. `named_matrix.py` handles the rest.
"""

import re
from collections.abc import Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._tensors.dense.labelled import labelled, match_names, numbering_prefix
from ..._tensors.dense.tensor import DenseTensor
from ..limits import is_mostly_blank
from ..options import Loaded, Options, add_warning
from .cells import Cells, is_number, string_array
from .columns import are_row_numbers
from .heuristics import HEURISTICS
from .table import Row, Table

# A name that means a total and nothing else, such as `Sum` or `Grand total`.
_TOTAL = re.compile(r"((grand|row|column|col)\W*)?(total|sum)s?\W*|all", re.IGNORECASE)
# A name that starts or ends with `total` or `subtotal`, such as `Total exports`, or is `Output`.
_MENTIONS_TOTAL = re.compile(r"(?i)(sub\W?)?totals?\b.*|.*\b(sub\W?)?totals?|(gross )?output")

Names = Sequence[Sequence[str]]  # for each node, one word for each level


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
        """Return whether all entries are numbers, and no name repeats as at an outer level."""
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
            return _repeats_names(self.header, self.rows)
        return set(map(name_key, rows)) == set(map(name_key, columns))


def could_be_square(table: Table) -> bool:
    """Return whether the table is wide enough to hold a square matrix below a title.

    A table with a few very long rows does not count if padding the others would exceed the limits.
    """
    n, width = len(table), int(table.widths.max(initial=0))
    max_rows = 2 * width + HEURISTICS.max_header_rows  # with rows of margins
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
        if above and len(above.fields) not in (n, n + extra_columns):
            above = None
        is_header = above and (header or _could_be_header(above) or _repeats_names(above, rows))
        only_titles_above = all(row.is_mostly_text() for row in top[: start - bool(is_header)])
        if extra_columns in (0, 1) and only_titles_above and (is_header or not header):
            square = SquareLayout(above if is_header else None, rows, bool(extra_columns))
            # Without a header, a first column is taken as names only if it has no numbers.
            fits = not extra_columns or is_header or not rows.columns([0]).numeric.any()
            if fits and not _has_margins(table, top[:start], square):
                yield square


def _has_margins(table: Table, above: list[Row], square: SquareLayout) -> bool:
    """Return whether a row above the square has some of the first column's names, but not all."""
    names = {*map(name_key, table.columns([0]).tolist())} - {""} if square.has_row_names else set()
    shared = any(len(names & {*map(name_key, row.fields[1:])}) > 1 for row in above)
    return shared and not square.names_agree()


def _repeats_names(header: Row, rows: Table) -> bool:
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
    equally_spaced = len(fields) > 2 and len(steps) == 1 and min(steps) > 0
    return equally_spaced or (steps <= {1} and values[0] <= 1)


def is_total(name: str) -> bool:
    return bool(_TOTAL.fullmatch(name))


def ends_in_sums(values: np.ndarray) -> bool:
    """Return whether the last row is approximately the sum of the two or more rows above it."""
    sums, rtol = values[:-1].sum(axis=0), HEURISTICS.total_rtol
    return len(values) > 2 and sums.any() and np.allclose(values[-1], sums, rtol, 0)


def find_totals(names: Names, values: np.ndarray, options: Options) -> list[int]:
    """Return the rows and columns of a square matrix that are totals, and warn if in doubt.

    A name such as `Total` may also be genuine. So it counts only if the numbers are the sums of the
    others, or if it is first or last and plainly means a total. The last name may be any, if both
    its row and its column are sums.
    """
    totals: list[int] = []
    doubtful: list[int] = []
    for k, name in enumerate(names):
        if words := [word for word in name if is_total(word) or _MENTIONS_TOTAL.fullmatch(word)]:
            # Move this row or column to the end, where `ends_in_sums` looks for the totals.
            order = [*range(k), *range(k + 1, len(names)), k]
            is_plain = is_total(words[0]) and words[0].lower() != "all"
            at_an_end = is_plain and k in (0, len(names) - 1)
            is_sum = at_an_end or ends_in_sums(values[order]) or ends_in_sums(values.T[order])
            (totals if is_sum else doubtful).append(k)
    if options.format == "matrix":
        return totals
    if not totals and ends_in_sums(values) and ends_in_sums(values.T):
        if names:
            return [len(names) - 1]
        add_warning(
            "its last row and column are the sums of the others, but are read as entries. Remove "
            "them if they are totals, or else pass --format matrix"
        )
    if doubtful:
        add_warning(
            f"{' '.join(names[doubtful[0]])!r} is read as a node. Remove it if it holds totals, or "
            "else pass --format matrix"
        )
    return totals


def build_matrix(values: Any, names: Names, margins: list[str], options: Options) -> DenseTensor:
    """Build the matrix without any totals, and warn of those and of the `margins` beside it."""
    totals = find_totals(names, values, options)
    kept = [k for k in range(len(values)) if k not in totals]
    if left_out := [f"the totals {' '.join(names[k])!r}" for k in totals] + margins:
        add_warning(
            f"the matrix is the block of {len(kept):,} rows and columns that share their names. "
            f"This leaves out {' and '.join(left_out)}"
        )
    levels = [as_labels([level[k] for k in kept]) for level in zip(*names, strict=True)]
    labels = levels[0] if len(levels) == 1 else list(zip(*levels, strict=True))
    return labelled(values[np.ix_(kept, kept)] if totals else values, labels or None)


def parse_entries(cells: Cells, n: int, options: Options) -> np.ndarray:
    """Parse the entries of an n × n matrix from its cells, which are given row by row."""
    if not cells.filled.all():
        k = cells.filled.argmin()
        raise ValueError(
            f"line {cells.lines[k]}: entry {k % n + 1} of this row of the matrix is blank. "
            "Write 0 where that is meant"
        )
    return cells.numbers(options.decimal).reshape(n, n)


def read_matrix(square: SquareLayout, options: Options) -> Loaded:
    """Build the matrix of a layout, with its columns reordered to match the names of its rows."""
    rows, columns = square.names()
    values = parse_entries(square.values(), len(square.rows), options)
    if not rows and not columns and options.format != "matrix" and _has_numbered_border(values):
        add_warning(
            "its first row and column are read as entries, but may number the others. If they do, "
            "leave the top left cell empty. Otherwise pass --format matrix"
        )
    is_guess = columns and not rows and options.header is None and _is_integer_sequence(columns)
    if is_guess and columns and columns[:2] not in (["0", "1"], ["1", "2"]):
        add_warning("the row of equally spaced numbers is read as the names. Confirm with --header")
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
        columns = [row_by_key.get(name_key(name), name) for name in columns]
        try:
            values = values[:, match_names(rows, columns)]
        except ValueError as error:
            hint = ". Only if both are the same nodes in the same order, pass --format matrix"
            raise ValueError(f"{str(error).rstrip('.')}{hint}") from error
    names = [[name] for name in rows or columns or ()]
    kind = "matrix with names" if names else "matrix"
    first_index = 1 if options.index_base is None else options.index_base
    return Loaded(build_matrix(values, names, [], options), kind, first_index)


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
    labels, indices = Cells(string_array(names), np.zeros(len(names), int)).labels()
    return [labels[k] for k in indices]
