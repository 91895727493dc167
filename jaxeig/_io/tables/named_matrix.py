"""Matrices whose names have several levels, or that have other columns beside the entries.

Such a matrix is recognised by its names: some rows above the entries must give the columns the same
names that some columns give the rows. Any other column without numbers is ignored. Further rows and
columns of numbers are *margins*, such as the wages and the exports of an input-output table.
"""

import difflib
import itertools
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..._tensors.dense.labelled import numbering_prefix
from ..options import Loaded, Options, add_warning
from .cells import is_number
from .columns import Columns, are_row_numbers
from .heuristics import HEURISTICS
from .matrix import build_matrix, could_be_square, is_total, name_key, parse_entries
from .names import METADATA, is_edge_header, is_incidence_header
from .table import Row, Table

Name = tuple[str, ...]  # one word for each level


class _Layout(NamedTuple):
    """One possible choice of the rows and columns that hold the names."""

    body: Table  # the rows that hold the entries
    header: Row  # the row that holds the innermost level of the columns' names
    columns: dict[int, Name]  # the name of each column of numbers, by its index
    names: list[Name]  # the name of every column
    rows: list[Name] | None  # the name of each row, if the rows have names
    row_name_columns: Sequence[int]  # the indices of the columns that hold the rows' names

    def count_matches(self) -> int:
        """Count the names of both a row and a column, if most rows or the first two have one."""
        keys = [*map(_key, self.rows or ())]
        shared = {*keys} & {*map(_key, self.columns.values())} - {""}
        leading = len({*keys[:2]} & shared) == 2
        return len(shared) if leading or len(shared) > max(1, len(keys) / 2) else 0


def read_named_matrix(table: Table, options: Options) -> Loaded | None:
    """Read the table as a matrix with names, or return `None` if no layout fits.

    The layout with the most matching names is taken, or else one with names only for the columns.
    """
    if options.header is False or not could_be_square(table):
        return None
    layouts = list(_layouts(table))
    best = max(layouts, key=lambda each: (each.count_matches(), -len(each.body)), default=None)
    if best is not None and best.count_matches():
        return _build_matrix(best, *_shared_block(best), options)
    for layout in layouts:
        if layout.rows is None and _is_matrix_without_row_names(layout, options):
            return _build_matrix(layout, dict(enumerate(layout.columns)), [], options)
    return None


def _layouts(table: Table) -> Iterator[_Layout]:
    """Yield a layout for each first row of entries, number of levels, and choice of row names."""
    max_header_rows, max_levels = HEURISTICS.max_header_rows, HEURISTICS.max_name_levels
    width = int(table.widths.max())
    cells = table.columns(range(width))
    numeric, filled = (mask.reshape(len(table), width) for mask in (cells.numeric, cells.filled))
    top = [row.fields + [""] * (width - len(row.fields)) for row in table.head(max_header_rows)]
    for start in range(1, min(max_header_rows, len(table) - 2) + 1):
        # A column counts as numeric if most of its filled cells below the header are numbers.
        body, is_numeric = table[start:], 2 * numeric[start:].sum(0) > filled[start:].sum(0)
        text_columns = np.flatnonzero(~is_numeric & filled[start:].any(axis=0)).tolist()
        too_many = len(text_columns) > HEURISTICS.max_text_columns
        if too_many or is_numeric.sum() < 2 or not numeric[start].any():
            continue
        # pandas puts a short row with the names of the levels between the header and the entries.
        is_shorter = start > 1 and filled[start - 1].sum() < filled[start - 2].sum()
        header_row = start - 1 - int(is_shorter and not filled[start - 1, max_levels:].any())
        # A numeric column may also hold the rows' names, if its own name is not a number.
        numeric_candidates = np.flatnonzero(is_numeric & ~numeric[header_row])[:max_levels].tolist()
        candidates = {
            k: body.columns([k]).tolist() for k in sorted(text_columns + numeric_candidates)
        }
        for levels in range(1, min(max_levels, header_row + 1) + 1):
            names = _combine_levels(top[header_row + 1 - levels : header_row + 1])
            for chosen in [(), *_consecutive_runs(list(candidates))]:
                columns = {k: names[k] for k in range(width) if is_numeric[k] and k not in chosen}
                rows = _combine_levels([candidates[k] for k in chosen]) if chosen else None
                yield _Layout(body, table.row(header_row), columns, names, rows, chosen)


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


def _shared_block(layout: _Layout) -> tuple[dict[int, int], list[str]]:
    """Return the column of each row of the matrix, and descriptions of the margins.

    The matrix ends at the first row and the first column that have no partner. A few later names
    may be shared too, as the gross output often is.
    """
    body, rows = layout.body, layout.rows or []
    # Names that differ only in case or punctuation, such as `A+` and `A-`, must match exactly.
    key = _key if len({*map(_key, rows)}) == len({*rows}) else " ".join
    row_counts = Counter(map(key, rows))
    # A column of text counts if it has a row's name, so that its entries get their own error.
    columns = {
        k: name
        for k, name in enumerate(layout.names)
        if (name[-1] and key(name) in row_counts and k not in layout.row_name_columns)
        or (k in layout.columns and not _is_identifier(layout, k))
    }
    column_of = {key(name): k for k, name in columns.items() if name[-1]}
    for name, count in Counter(key(name) for name in columns.values() if name[-1]).items():
        if count * row_counts[name] > 1:
            raise ValueError(f"the matrix has the name {name!r} twice")
    pairs = {k: column_of[key(name)] for k, name in enumerate(rows) if key(name) in column_of}

    # These rows and columns have no partner, and are not totals.
    lone_rows = [k for k, name in enumerate(rows) if k not in pairs and not is_total(name[-1])]
    lone = [
        k for k, name in columns.items() if not row_counts[key(name)] and not is_total(name[-1])
    ]
    ends = min(lone_rows, default=np.inf), min(lone, default=np.inf)
    block = {row: k for row, k in pairs.items() if row < ends[0] and k < ends[1]}
    misspelt = [r for r in lone_rows[:20] if any(_are_alike(rows[r], columns[k]) for k in lone)]
    if misspelt or len(block) < 2 or len(pairs) - len(block) > max(len(lone_rows), len(lone)):
        if (k := next(iter(misspelt or lone_rows), None)) is not None:
            raise ValueError(
                f"line {body.lines[k]}: the matrix has a row {' '.join(rows[k])!r}, but no column "
                "of numbers with that name"
            )
        raise ValueError(f"the matrix has a column {' '.join(columns[lone[0]])!r}, but no such row")
    below = [name for k, name in enumerate(rows) if k not in block]
    beside = [columns[k] for k in sorted(columns.keys() - block.values())]
    return block, _describe("rows", below) + _describe("columns", beside)


def _are_alike(first: Name, second: Name) -> bool:
    """Return whether the words that differ may be misspellings, unlike `imports` and `exports`."""
    a, b = _key(first).split("."), _key(second).split(".")
    a, b = ("".join(word for word in x if word not in y) for x, y in ((a, b), (b, a)))
    return difflib.SequenceMatcher(None, a, b).ratio() >= HEURISTICS.misspelling_ratio


def _is_identifier(layout: _Layout, column: int) -> bool:
    """Return whether a column of numbers holds row numbers, or has a name such as `id`."""
    name = layout.columns[column][-1].lower()
    if not name and column < layout.row_name_columns[0]:  # an outer level of the rows' names
        return True
    named = name and (METADATA.fullmatch(name) or name == "code")
    return bool(named) or are_row_numbers(layout.body.columns([column]))


def _describe(side: str, names: list[Name]) -> list[str]:
    listed = ", ".join(repr(" ".join(name).strip()) for name in names[:4])
    return [f"the {side} {listed}{' and others' * (len(names) > 4)}"] if names else []


def _is_matrix_without_row_names(layout: _Layout, options: Options) -> bool:
    """Return whether a layout without row names is a square matrix and not an edge list.

    The rows are then taken in the order of the columns. This warns if other columns could hold the
    rows' names, since the order may then be wrong.
    """
    names, n, header = list(layout.columns.values()), len(layout.body), layout.header
    has_words = all(word and not is_number(word) for name in names for word in name)
    if not has_words or not n == len(names) == len(set(names)):
        return False
    if is_edge_header(header) or is_incidence_header(header) or options.weight is not None:
        return False
    # Integers in all the columns but the last could be the nodes of weighted edges.
    nodes = layout.body.columns(list(layout.columns)[:-1])
    if len(names[0]) == 1 and options.format != "matrix" and nodes.integers() is not None:
        return False
    others = (k for k in range(len(layout.names)) if k not in layout.columns)
    candidates = [*filter(any, (layout.body.columns([k]).tolist() for k in others))]
    runs = _consecutive_runs(list(range(len(candidates))))
    may_have_row_names = any(
        len({*filter(all, _combine_levels([candidates[k] for k in run]))}) == n for run in runs
    )
    numbered = numbering_prefix([name[-1] for name in names]) is not None
    if may_have_row_names and options.format != "matrix" and not numbered:
        add_warning(
            "no column has the header's names, so the rows are taken in the order of the columns. "
            "Confirm that with --format matrix"
        )
    return True


def _build_matrix(
    layout: _Layout, block: dict[int, int], margins: list[str], options: Options
) -> Loaded:
    """Build the matrix from the rows that are the keys of `block`, and their columns."""
    body, columns = layout.body[np.array([*block])], [*block.values()]
    names = [layout.rows[k] if layout.rows else layout.columns[block[k]] for k in block]
    values = parse_entries(body.columns(columns), len(columns), options)
    others = sorted({*range(int(body.widths.max()))} - {*columns, *layout.row_name_columns})
    describe = Columns(header=layout.header).name_of
    unused = tuple(describe(k) for k in others if body.columns([k]).filled.any())
    matrix = build_matrix(values, names, margins, options)
    return Loaded(matrix, "matrix with names", 1, unused=unused)
