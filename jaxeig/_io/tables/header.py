"""Separating the title and the header of an edge list or an incidence list from its data.

The main evidence is that labels tend to recur, whereas the words of a title or a header do not. A
word here is a field that is neither empty nor a number.
"""

import re
from collections import Counter

from ..._tensors.hypergraph.weight_names import TIME, WEIGHT
from ..options import Options, add_warning
from .cells import is_number, matches, pc, string_array, to_numpy
from .heuristics import HEURISTICS
from .names import (
    NODE,
    find_series,
    is_edge_header,
    is_incidence_header,
    matching_columns,
    normalised_names,
)
from .table import Row, Table


def find_header(table: Table, options: Options) -> tuple[Row | None, Table]:
    """Return the header, or `None`, and the rows of data. Rows above the header are a title.

    The rules are tried in order, and the first that applies decides.
    """
    has_header, top = options.header, table.head(HEURISTICS.max_header_rows + 2)
    if has_header is False:
        return None, table
    # A row that has all the names in the `columns` option is the header.
    requested = [
        name for name in options.columns or () if isinstance(name, str) and not name.isdigit()
    ]
    for k, row in enumerate(top if requested else ()):
        if {name.casefold() for name in requested} <= {field.casefold() for field in row.fields}:
            return row, table[k + 1 :]

    # So is a row of recognised names. Unless `header=True`, the search stops at the first row that
    # has no words, or has a word that recurs.
    unique = _have_unique_words(table, top)
    for k, row in enumerate(top[: HEURISTICS.max_header_rows]):
        if not unique[k] and not has_header:
            break
        # `node1,node2` may be an edge, and is taken as one if the next rows have such labels too.
        named = is_edge_header(row) or is_incidence_header(row)
        alike = any(is_edge_header(other, allow_letters=False) for other in top[k + 1 : k + 3])
        if (named or _is_series_header(row, table[k + 1 :])) and not alike:
            return row, table[k + 1 :]

    # Skip the lines of a title, each of which is a single field that contains a space.
    while len(top) > 1 and unique[0] and len(top[0].fields) == 1 and " " in top[0].fields[0]:
        table, top, unique = table[1:], top[1:], unique[1:]
    if has_header:
        return top[0], table[1:]

    # Rows of words above a last column of numbers are a title and a header. A row that ends in a
    # number is data, unless it has unique words and the table's last row starts with a number.
    numeric_labels = is_number(table.row(-1).fields[0])
    is_data = [
        is_number(row.fields[-1]) and not (unique[k] and numeric_labels)
        for k, row in enumerate(top)
    ]
    start = is_data.index(True) if any(is_data[: HEURISTICS.max_header_rows]) else 0
    if start and all(unique[:start]) and table[start:].columns([-1]).numeric.all():
        _warn_about_titles(top[:start], top[start])
        return top[start - 1], table[start:]
    # A first row with a blank corner is a header if the rest of the first column is filled.
    if len(top) > 1 and not top[0].fields[0] and table[1:].columns([0]).filled.all():
        return top[0], table[1:]
    if commented := _commented_header(table):
        return commented, table
    # A first row of unique, unrecognised words is a header if it names a column of times. Otherwise
    # it is ambiguous, unless the other rows share no words either.
    if len(table) > 2 and unique[0] and not any(map(is_number, top[0].fields)):
        if matching_columns(TIME, normalised_names(top[0])):
            return top[0], table[1:]
        if not _all_words_are_unique(table[1:]):
            raise ValueError(
                f"line {top[0].number}: {top[0].fields[:8]} shares no label with another row, so "
                "it may be a header or an edge. Say which with the `header` option, --header or "
                "--no-header"
            )
    return None, table


def without_units(table: Table) -> Table:
    """Warn about a row of unique words between a header and the first row that has a number.

    It is removed from a matrix. In an edge list it could be an edge, so it stays.
    """
    top = table.head(HEURISTICS.max_header_rows)
    k = next((k for k, row in enumerate(top) if any(map(is_number, row.fields))), 0)
    if k < 2 or len(top[k - 1].fields) < 3:
        return table
    header, firsts = top[k - 2], table[k:][: len(top[k].fields)].columns([0]).tolist()
    shared = {*header.fields} & {*firsts} - {""}
    is_matrix = len(shared) > 1 and all(map(is_number, top[k].fields[-2:]))
    if not (is_matrix or is_edge_header(header)) or not _have_unique_words(table, [top[k - 1]])[0]:
        return table
    action = "It is left out" if is_matrix else "If it is, remove it"
    add_warning(f"line {top[k - 1].number} looks like a row of units. {action}")
    return table[table.lines != top[k - 1].number] if is_matrix else table


def _warn_about_titles(titles: list[Row], first: Row) -> None:
    """Warn about a title that starts with the same pattern of numbers and words as the data.

    It may be a row of data with a comment at its end.
    """
    pattern = [*map(is_number, first.fields)]
    for number, fields in titles:
        if [*map(is_number, fields[: len(pattern)])] == pattern:
            add_warning(
                f"line {number}: {fields[:8]} starts like the data, but is read as a title. Pass "
                "--comments if it ends in a comment, or else --header or --no-header"
            )


def _have_unique_words(table: Table, rows: list[Row]) -> list[bool]:
    """For each row, return whether it has words and none of them occurs in another row."""
    words = [{field for field in row.fields if field and not is_number(field)} for row in rows]
    if not any(words):
        return [False] * len(rows)
    # `table.text` needs no copy, but it still holds the words of any comments that were removed.
    text = table.fields().text if table.comments else table.text
    counted = pc.value_counts(text.filter(pc.is_in(text, string_array(set().union(*words)))))
    total_counts = dict(zip(*(part.to_pylist() for part in counted.flatten()), strict=True))
    row_counts = [Counter(row.fields) for row in rows]
    return [
        bool(w) and all(total_counts[word] <= row_counts[k][word] for word in w)
        for k, w in enumerate(words)
    ]


def _all_words_are_unique(table: Table) -> bool:
    """Return whether every row has a word, and no word occurs twice."""
    cells = table.fields()
    words = cells.where(cells.filled & ~cells.numeric)
    return len(pc.unique(words.text)) == len(words) and len(set(words.lines.tolist())) == len(table)


def _is_series_header(row: Row, below: Table) -> bool:
    """Return whether the row has names such as `gene1` and `gene2`, unlike any label below it."""
    stem, indices = find_series(normalised_names(row))
    if not indices or not len(below) or any(map(is_number, row.fields)):
        return False
    cells = below.fields()
    text = cells.where(to_numpy(pc.starts_with(cells.text, stem[0], ignore_case=True))).text
    return not matches(text, rf"(?i)^{re.escape(stem)}[\W_]*(\d+|[a-z])$").any()


def _commented_header(table: Table) -> Row | None:
    """Return a comment above the data that names the columns, such as `# FromNodeId ToNodeId`."""
    for number, fields in table.comments:
        row = Row(number, [field.strip("#%/ ") for field in fields if field.strip("#%/ ")])
        known = all(
            any(pattern.fullmatch(name) for pattern in (NODE, WEIGHT, TIME))
            for name in normalised_names(row)
        )
        fits = number < table.lines[0] and len(row.fields) == table.widths[0]
        if fits and ((known and is_edge_header(row)) or is_incidence_header(row)):
            return row
    return None
