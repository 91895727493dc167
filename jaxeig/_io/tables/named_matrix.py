"""Matrices whose names have several levels, or that have other columns beside the entries.

Such a matrix is recognised by its names: some rows above the entries must give the columns the same
names that some columns give the rows. Any other column without numbers is ignored.
"""

import itertools
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..._tensors.dense.labelled import labelled, numbering_prefix
from ..options import Loaded, Options, add_warning
from .cells import is_number
from .columns import Columns, are_row_numbers
from .heuristics import HEURISTICS
from .matrix import (
    as_labels,
    check_total_names,
    could_be_square,
    ends_in_sums,
    is_total,
    name_key,
    parse_entries,
    totals_error,
)
from .names import METADATA, is_edge_header, is_incidence_header
from .table import Row, Table

Name = tuple[str, ...]  # one word for each level


class _Layout(NamedTuple):
    """One possible choice of the rows and columns that hold the names."""

    body: Table  # the rows that hold the entries
    header: Row  # the row that holds the innermost level of the columns' names
    columns: dict[int, Name]  # the name of each column of numbers, by its index
    rows: list[Name] | None  # the name of each row, if the rows have names
    row_name_columns: Sequence[int]  # the indices of the columns that hold the rows' names

    def count_matches(self) -> int:
        """Count the names that belong to both a row and a column."""
        return len({*map(_key, self.rows or ())} & {*map(_key, self.columns.values())})


def read_named_matrix(table: Table, options: Options) -> Loaded | None:
    """Read the table as a matrix with names, or return `None` if no layout fits.

    The layout with the most matching names is taken, provided that at least two names and more than
    half of the rows match. Failing that, a layout with names only for the columns may be taken.
    """
    if options.header is False or not could_be_square(table):
        return None
    layouts = list(_layouts(table))
    best = max(
        layouts,
        key=lambda candidate: (candidate.count_matches(), -len(candidate.body)),
        default=None,
    )
    if best is not None and best.count_matches() > max(1, len(best.body) / 2):
        return _build_matrix(best, _match_columns(best, options), options)
    for layout in layouts:
        if layout.rows is None and _is_matrix_without_row_names(layout, options):
            return _build_matrix(layout, list(layout.columns), options)
    return None


def _layouts(table: Table) -> Iterator[_Layout]:
    """Yield a layout for each first row of entries, number of levels, and choice of row names."""
    max_header_rows, max_levels = HEURISTICS.max_header_rows, HEURISTICS.max_name_levels
    width = int(table.widths.max())
    cells = table.columns(range(width))
    numeric, filled = (mask.reshape(len(table), width) for mask in (cells.numeric, cells.filled))
    top = [row.fields + [""] * (width - len(row.fields)) for row in table.head(max_header_rows)]
    for start in range(1, min(max_header_rows, len(table) - 2) + 1):
        # A column counts as numeric if more than half of its cells below the header are numbers.
        body, is_numeric = table[start:], 2 * numeric[start:].sum(axis=0) > len(table) - start
        text_columns = np.flatnonzero(~is_numeric & filled[start:].any(axis=0)).tolist()
        if (
            is_numeric.sum() < 2
            or len(text_columns) > HEURISTICS.max_text_columns
            or not numeric[start].any()
        ):
            continue
        # pandas puts a short row with the names of the levels between the header and the entries.
        is_shorter = start > 1 and filled[start - 1].sum() < filled[start - 2].sum()
        header_row = (
            start - 2 if is_shorter and not filled[start - 1, max_levels:].any() else start - 1
        )
        # A numeric column may also hold the rows' names, if its own name is not a number.
        numeric_candidates = np.flatnonzero(is_numeric & ~numeric[header_row])[:max_levels].tolist()
        candidates = {
            k: body.columns([k]).tolist() for k in sorted(text_columns + numeric_candidates)
        }
        for levels in range(1, min(max_levels, header_row + 1) + 1):
            names = _combine_levels(top[header_row + 1 - levels : header_row + 1])
            for chosen in [(), *_consecutive_runs(list(candidates))]:
                columns = {
                    k: names[k] for k in np.flatnonzero(is_numeric).tolist() if k not in chosen
                }
                rows = _combine_levels([candidates[k] for k in chosen]) if chosen else None
                yield _Layout(body, table.row(header_row), columns, rows, chosen)


def _consecutive_runs(items: list[int]) -> list[Sequence[int]]:
    """Return each run of consecutive items that is short enough to be the levels of a name."""
    lengths = range(1, HEURISTICS.max_name_levels + 1)
    return [items[k : k + n] for n in lengths for k in range(len(items) - n + 1)]


def _combine_levels(levels: list[list[str]]) -> list[Name]:
    """Combine a list of words for each level into a name for each row or column.

    A blank in an outer level repeats the word before it, which is how merged cells are stored.
    """
    outer = [itertools.accumulate(level, lambda last, word: word or last) for level in levels[:-1]]
    return list(zip(*outer, levels[-1], strict=True))


def _key(name: Name) -> str:
    """Return a key for comparing names, which is equal for `(north, food)` and `north_food`."""
    return re.sub(r"[._]+", ".", ".".join(map(name_key, name)))


def _match_columns(layout: _Layout, options: Options) -> list[int]:
    """Return, for each row, the index of the column with the same name.

    An unmatched row is an error. So is an unmatched column of numbers, unless it holds row numbers
    or has a name such as `id` or `code`.
    """
    body, rows, line = layout.body, layout.rows or [], layout.header.number
    # Names that differ only in case or punctuation, such as `A+` and `A-`, must match exactly.
    key = _key if len({*map(_key, rows)}) == len({*rows}) else " ".join
    if len({*rows}) < len(rows):
        k = next(k for k, name in enumerate(rows) if name in rows[:k])
        raise ValueError(f"line {body.lines[k]}: the matrix has the name {key(rows[k])!r} twice")
    column_by_key: dict[str, int] = {}
    for column, name in layout.columns.items():
        if name[-1] and column_by_key.setdefault(key(name), column) != column:
            raise ValueError(f"line {line}: the matrix has the name {' '.join(name)!r} twice")
    for k, name in enumerate(rows):
        if key(name) not in column_by_key:
            if any(map(is_total, name)):
                raise totals_error(body.lines[k])
            cells = body[: k + 1].columns(list(layout.columns))
            if cells.numeric.all() and ends_in_sums(
                cells.numbers(options.decimal).reshape(k + 1, -1)
            ):
                raise totals_error(body.lines[k])
            raise ValueError(
                f"line {body.lines[k]}: the matrix has a row {' '.join(name)!r}, but no column of "
                "numbers with that name"
            )
    matched = [column_by_key[key(name)] for name in rows]
    for column in layout.columns.keys() - set(matched):
        name = layout.columns[column]
        if any(map(is_total, name)):
            raise totals_error(line, f"{' '.join(name).strip()!r} is a column")
        is_identifier = name[-1] and (
            METADATA.fullmatch(name[-1].lower()) or name[-1].lower() == "code"
        )
        if not is_identifier and not are_row_numbers(body.columns([column])):
            raise ValueError(
                f"line {line}: column {column + 1}, {' '.join(name).strip()!r}, holds numbers, but "
                "the matrix has no row of that name. Remove the column, or add the row"
            )
    return matched


def _is_matrix_without_row_names(layout: _Layout, options: Options) -> bool:
    """Return whether a layout without row names is a square matrix and not an edge list.

    The rows are then taken in the order of the columns. This warns if other columns could hold the
    rows' names, since the order may then be wrong.
    """
    names, n, header = list(layout.columns.values()), len(layout.body), layout.header
    if len(names) != n or len(set(names)) < n or not all(map(all, names)):
        return False
    if any(is_number(word) for name in names for word in name):
        return False
    if is_edge_header(header) or is_incidence_header(header) or options.weight is not None:
        return False
    # Integers in all the columns but the last could be the nodes of weighted edges.
    nodes = layout.body.columns(list(layout.columns)[:-1])
    if len(names[0]) == 1 and options.format != "matrix" and nodes.integers() is not None:
        return False
    others = set(range(int(layout.body.widths.max()))) - layout.columns.keys()
    others = {k for k in others if layout.body.columns([k]).filled.any()}
    candidates = [layout.body.columns([k]).tolist() for k in sorted(others)]
    runs = _consecutive_runs(list(range(len(candidates))))
    may_have_row_names = any(
        len({*filter(all, _combine_levels([candidates[k] for k in run]))}) == n for run in runs
    )
    if (
        may_have_row_names
        and options.format != "matrix"
        and numbering_prefix([name[-1] for name in names]) is None
    ):
        add_warning(
            "no column has the header's names, so the rows are taken in the order of the columns. "
            "Confirm that with --format matrix"
        )
    return True


def _build_matrix(layout: _Layout, columns: list[int], options: Options) -> Loaded:
    """Build the matrix from the given columns, which are in the order of the rows."""
    names = layout.rows or [layout.columns[column] for column in columns]
    values = parse_entries(layout.body.columns(columns), len(columns), options)
    check_total_names(names, values, layout.body.lines, options)
    levels = [as_labels(list(level)) for level in zip(*names, strict=True)]
    labels = levels[0] if len(levels) == 1 else list(zip(*levels, strict=True))
    others = sorted(
        set(range(int(layout.body.widths.max()))) - {*columns, *layout.row_name_columns}
    )
    describe = Columns(header=layout.header).name_of
    unused = tuple(describe(k) for k in others if layout.body.columns([k]).filled.any())
    return Loaded(labelled(values, labels), "matrix with names", 1, unused=unused)
