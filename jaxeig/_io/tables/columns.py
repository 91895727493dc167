"""Deciding which columns of an edge list hold the nodes, and which holds the weights.

Columns are indexed from 0 here, but counted from 1 in options and messages.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._tensors.hypergraph.weight_names import RATE, TIME, WEIGHT
from ..limits import LIMITS
from ..options import Options, add_warning
from .cells import Cells, matches
from .heuristics import HEURISTICS
from .names import (
    HEAD,
    METADATA,
    NODE,
    find_series,
    is_edge_header,
    matching_columns,
    normalised_names,
)
from .table import Row, Table

# The start of a date such as 2020-01-31, or of a time such as 9:30.
_DATE = r"^\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}|^\d{1,2}:\d\d"
COLUMNS_ADVICE = "Pick the nodes' columns with the `columns` option, --columns"
MATRIX_ADVICE = "Give its rows and columns the same names, or pick the nodes with --columns"


class Columns(NamedTuple):
    """The indices of the columns that are used, and the header that names them."""

    nodes: list[int] | None = None  # `None` means that every field but the weight is a node.
    weight: int | None = None  # -1 means each row's last field, and `None` means no weights.
    header: Row | None = None

    def name_of(self, k: int) -> str:
        """Describe column `k` for a message, by its name if it has one."""
        if k < 0:
            return "the last column"
        name = self.header.fields[k : k + 1] if self.header else []
        return f"column {name[0]!r}" if any(name) else f"column {k + 1}"

    def unused(self, rows: Table) -> tuple[str, ...]:
        """Describe the columns that hold neither nodes nor weights."""
        width = max(int(rows.widths.max()), len(self.header.fields) if self.header else 0)
        used = range(width) if self.nodes is None else {*self.nodes, self.weight}
        return tuple(self.name_of(k) for k in range(width) if k not in used)


def align_header(header: Row | None, rows: Table) -> Row | None:
    """Prepend an empty name to the header if it omits a first column of row numbers.

    R's `write.table` writes such a header.
    """
    lacks_one_name = header is not None and (rows.widths == len(header.fields) + 1).all()
    if header is not None and lacks_one_name and are_row_numbers(rows.columns([0])):
        return Row(header.number, ["", *header.fields])
    return header


def are_row_numbers(cells: Cells) -> bool:
    """Return whether the cells are 0, 1, 2, ... or 1, 2, 3, ..."""
    if not len(cells) or cells[0] not in ("0", "1") or (values := cells.integers()) is None:
        return False
    return bool((np.diff(values) == 1).all())


def column_index(column: str | int, header: Row | None, rows: Table) -> int:
    """Return the index of a column that is given by name, or by its position from 1.

    A name is matched exactly if possible, and otherwise without regard to case.
    """
    fields = [] if header is None else header.fields
    for normalise in (str.strip, str.casefold):
        indices = [
            k for k, field in enumerate(fields) if normalise(field) == normalise(str(column))
        ]
        if len(indices) == 1 and isinstance(column, str):
            return indices[0]
    if not str(column).isdigit():
        if header is None:
            raise ValueError(f"it has no header in which to find the column {column!r}")
        raise ValueError(f"line {header.number}: no single column is called {column!r}")
    if not 1 <= int(column) <= rows.widths.max():
        raise ValueError(f"it has columns 1 to {rows.widths.max()}, and no column {column}")
    return int(column) - 1


def find_columns(header: Row | None, rows: Table, options: Options) -> Columns:
    """Choose the columns from the options, or else from the header, or else from the values."""
    if header is not None and len(header.fields) > LIMITS.max_header_columns:
        raise ValueError(
            f"line {header.number}: a list's header may name up to "
            f"{LIMITS.max_header_columns:,} columns, but this one has {len(header.fields):,}"
        )
    header = align_header(header, rows)
    if options.chain and header is not None and options.weight in (None, True):
        rates = [header.fields[k] for k in matching_columns(RATE, normalised_names(header))]
        if len(rates) > 1:
            raise ValueError(f"the columns {rates} may be rates. Name one with --weight NAME")
        options = options._replace(weight=rates[0] if rates else options.weight)
    if options.columns is not None:
        return _columns_from_options(header, rows, options.columns, options.weight)
    if header is not None and (_is_informative(header) or isinstance(options.weight, str)):
        return _columns_from_header(header, rows, options.weight)
    if isinstance(options.weight, str):
        weight = column_index(options.weight, None, rows)
        return Columns([k for k in range(rows.widths.max()) if k != weight], weight)
    weighted = _ends_in_weights(rows) if options.weight is None else options.weight
    if weighted and options.weight is None:
        _warn_about_weights(rows.columns([-1]))
    return Columns(None, -1 if weighted else None, header)


def _columns_from_options(
    header: Row | None, rows: Table, requested: Sequence[str | int], weight: bool | str | None
) -> Columns:
    """Resolve the `columns` and `weight` options, when the user has given the columns of nodes."""
    nodes, weight_column = [column_index(column, header, rows) for column in requested], None
    names = normalised_names(header) if header else []
    weight_candidates = [k for k in matching_columns(WEIGHT, names) if k not in nodes]
    if isinstance(weight, str):
        weight_column = column_index(weight, header, rows)
    elif weight:
        weight_column = weight_candidates[0] if weight_candidates else int(rows.widths.max()) - 1
    elif weight is None and weight_candidates:
        name = Columns(header=header).name_of(weight_candidates[0])
        add_warning(f"{name} is unused. Pass --weight or --no-weight")
    # The set has one element more than `nodes`, even with no weights, unless a column is repeated.
    if len({*nodes, weight_column}) <= len(nodes):
        raise ValueError("`columns` and `weight` name one column twice")
    return Columns(nodes, weight_column, header)


def _is_informative(header: Row) -> bool:
    """Return whether the header's names help to choose the columns.

    They do if they identify the nodes, or if there are more than two and they identify a column to
    ignore: one of times, or a first one of row numbers or identifiers.
    """
    names = normalised_names(header)
    has_ignorable = (
        not names[0] or matching_columns(TIME, names) or matching_columns(METADATA, names[:1])
    )
    return is_edge_header(header) or bool(
        find_series(names)[1] or (has_ignorable and len(names) > 2)
    )


def _columns_from_header(header: Row, rows: Table, weight: bool | str | None) -> Columns:
    """Choose the columns of nodes and of weights by their names in the header."""
    names, empty = normalised_names(header), rows.empty_columns(len(header.fields))
    weights = [k for k in matching_columns(WEIGHT, names) if k not in empty]
    if isinstance(weight, str):
        weights = [column_index(weight, header, rows)]
    elif weight is True:
        weights = weights or [len(names) - 1]
    # A column called `weight` is preferred to others such as `count` or `value`.
    weights = [k for k in weights if names[k] == "weight"] or weights
    if len(weights) > 1 and weight is not False:
        raise ValueError(
            f"line {header.number}: several columns may be weights. Name one with --weight NAME"
        )

    # The nodes are the columns with recognised names, or else a series such as `gene1` and `gene2`,
    # or else all the columns that are not known to hold something else.
    skipped = {*weights, *matching_columns(TIME, names), *matching_columns(METADATA, names)}
    candidates = [k for k in range(len(names)) if k not in skipped and k not in empty]
    nodes = [k for k in candidates if NODE.fullmatch(names[k])]
    # `start` and `end` are ignored beside two other columns of nodes, since they may be times.
    if len(endpoints := [k for k in nodes if names[k] not in ("start", "end")]) >= 2:
        nodes, candidates = endpoints, [k for k in candidates if k in endpoints or k not in nodes]
    if len(nodes) < 2:
        nodes = [k for k in find_series(names)[1] if k in candidates]
    if len(nodes) < 2:
        nodes = [k for k in candidates if not WEIGHT.fullmatch(names[k])]
    if len(nodes) < 2:
        raise ValueError(
            f"line {header.number}: the header names no two columns of nodes. {COLUMNS_ADVICE}"
        )

    # Names such as V1, V2 and V3 do not say whether the last column holds nodes.
    unnamed = weight is None and not weights and not is_edge_header(header)
    trailing = len(nodes) > 2 and nodes == [*range(nodes[0], len(names))]
    if unnamed and trailing and _ends_in_weights(rows.without_fields(first=nodes[0])):
        nodes, weights = nodes[:-1], nodes[-1:]
        _warn_about_weights(rows.columns(weights))

    # A remaining column of numbers may hold weights. It is taken as such only if it is the only one
    # and comes last, and the header is not that of a standard edge list.
    top = rows[: HEURISTICS.numeric_sample_rows]
    others = {k: top.columns([k]) for k in candidates if k not in nodes}
    unknown = [k for k, cells in others.items() if 2 * cells.numeric.sum() >= cells.filled.sum()]
    if unknown and not weights and weight is None:
        if is_edge_header(header) or unknown != [len(names) - 1]:
            raise ValueError(
                f"line {header.number}: the column {header.fields[unknown[0]]!r} may hold weights. "
                "Say so with the `weight` option, --weight NAME, or pass --no-weight"
            )
        weights = unknown
        _warn_about_weights(rows.columns(weights))
    # The head of a directed edge must come last.
    nodes.sort(key=lambda k: bool(HEAD.fullmatch(names[k])))
    return Columns(nodes, weights[0] if weights and weight is not False else None, header)


def _ends_in_weights(rows: Table) -> bool:
    """Return whether the last field of each row is a weight, or raise an error if ambiguous."""
    widths = rows.widths
    if widths.max() - len(rows.empty_columns(int(widths[0]))) < 3:
        return False
    last = rows[widths > 1].columns([-1])
    if not last.numeric.any():
        return False
    others = rows.without_fields(last=1).fields()
    others = others.where(others.filled)
    # A number with a point, sign or exponent is a weight if the other fields look like labels.
    if (last.numeric & ~last.digits).any() and (
        (others.digits | ~others.numeric).all() or others.integers() is not None
    ):
        if others.digits.all() and (widths == 2).sum() == 1 and len(rows) > 3:
            raise ValueError(f"line {rows.lines[widths == 2][0]}: the weight or a node is missing")
        return True
    # Beside labels that are all text, a column that is mostly numbers holds weights.
    if not others.numeric.any():
        return 2 * last.numeric.sum() > len(last)
    # Text in the last field, or rows of different lengths, suggest a hypergraph without weights.
    if not last.numeric.all() or widths.min() < widths.max():
        return False
    # Names or fractions among many numbers are seldom nodes, whatever the last field is.
    advice = "Say which with --weight or --no-weight, or pick the nodes with --columns"
    if len(others) > 2 * len(rows) and not others.digits.all():
        advice = f"It looks like a table of numbers. {MATRIX_ADVICE}"
    raise ValueError(
        f"line {rows.lines[0]}: the last field of {rows.row(0).fields[:8]} may be a weight or a "
        f"node. {advice}"
    )


def looks_like(cells: Cells) -> str | None:
    """Return what the column looks like, such as years, or `None` if it may be nodes or weights."""
    if (values := cells.plain_floats) is None:
        sample = cells.text[: HEURISTICS.date_sample_rows]
        return "dates or times" if matches(sample, _DATE).all() else None
    whole, steps = (values % 1 == 0).all(), np.diff(values)
    first_year, last_year = HEURISTICS.year_range
    if whole and first_year <= values.min() and values.max() <= last_year:
        return "years"
    if len(values) >= HEURISTICS.min_consecutive_rows and are_row_numbers(cells):
        return "row numbers"
    in_order = len(values) >= HEURISTICS.min_sorted_rows and (steps >= 0).all() and steps.any()
    return "time stamps" if in_order or values.min() >= HEURISTICS.min_timestamp else None


def _warn_about_weights(cells: Cells) -> None:
    """Warn if a column that was inferred to hold weights looks like something else."""
    if resemblance := looks_like(cells):
        add_warning(
            f"the last column is read as weights, but looks like {resemblance}. Confirm that with "
            "--weight, or pick the nodes' columns with --columns"
        )
