"""Distinguishing a table's comments from labels such as `#jax`, `% of sales` and `Ward # 1`.

The decision is made once for each file and each comment marker. A row has the shape of the data if
it has as many fields as the other rows. Such a row is never dropped or truncated without a warning,
unless the `comments` option says so.
"""

import dataclasses
from typing import Any

import numpy as np
import pyarrow as pa

from ..options import Options, add_warning
from ..strays import SHEET_ERRORS
from .cells import Cells, matches, may_contain, pc, string_array, to_numpy
from .heuristics import HEURISTICS
from .names import is_edge_header, is_incidence_header
from .table import Table

COMMENT_MARKERS = ("#", "%", "//")
COMMENTS_ADVICE = "Say whether the file has comments with --comments or --no-comments"


def without_comment_rows(
    table: Table, marked: np.ndarray, space_separated: bool, options: Options
) -> Table:
    """Move the rows that are comments to the table's `comments`, which keeps a limited number.

    `marked` is a mask of the rows that start with a comment marker. `space_separated` says whether
    white space separates the fields.
    """
    if options.comments is False or not marked.any():
        return table
    # A tab before the marker may follow the blank corner of a matrix, and not be indentation. A row
    # of three or more fields is therefore no comment if its first field is empty.
    marked, wide = marked.copy(), marked & (table.widths > 2)
    marked[wide] = table[wide].columns([0]).filled
    dropped = marked.copy()
    if options.comments is None and marked.any():
        dropped[marked] = ~_are_data(table[marked], table[~marked], space_separated)
    comments = table[dropped].head(HEURISTICS.max_comment_rows)
    return dataclasses.replace(table[~dropped], comments=comments).trimmed()


def _are_data(rows: Table, data: Table, space_separated: bool) -> np.ndarray:
    """Return a mask of the `rows` that are data, and warn about those that are uncertain.

    Each of `rows` starts with a comment marker. `data` holds the other rows of the table.
    """
    first_fields = rows.columns([0]).text
    # If white space separates the fields, a marker that stands alone always starts a comment.
    bare = matches(first_fields, r"^[#%/]+$") & space_separated
    same_shape, titles = _compare_shapes(rows, data, ~bare)
    # The marker is attached if text follows it directly, as in `#jax`.
    attached = ~(bare | matches(first_fields, r"^[#%/]+\s"))
    candidates = same_shape | attached
    if not candidates.any():
        return candidates

    # A first field is certainly a label if it also occurs after the first field of some row, or if
    # it is a spreadsheet's error value such as `#REF!`.
    later_fields = [part.without_fields(first=1).fields().text for part in (data, rows[same_shape])]
    is_label = candidates & _is_in(
        first_fields, pa.concat_arrays([*later_fields, string_array(SHEET_ERRORS)])
    )
    # A row has probably been commented out if it starts with a node once the marker is removed.
    unmarked = Cells(pc.utf8_ltrim(first_fields, "#%/ "), rows.lines)
    commented_out = _is_in(unmarked.text, data.fields().text)
    commented_out |= unmarked.numeric & _is_numeric_column(data, 0)

    # A row of another length may still be data, since edges differ in size and a last field may be
    # optional. Such a row is dropped, but perhaps with a warning.
    other_length = attached & ~same_shape & ~is_label & ~titles & (rows.widths > 1)
    below_first_row = rows.lines > data.lines[0] if len(data) else np.zeros_like(same_shape)
    kept = is_label.copy()
    uncertain = (same_shape & ~is_label) | (other_length & below_first_row & (not space_separated))
    # For each marker, the rows with the shape of the data are kept if the marker is known to start
    # labels, or is not known to start comments. They need no warning if both of these hold.
    for marker in COMMENT_MARKERS:
        has_marker = to_numpy(pc.starts_with(first_fields, marker))
        starts_labels = (has_marker & is_label).any()
        uncertain |= has_marker & other_length & starts_labels
        starts_comments = (has_marker & ~is_label & (~same_shape | titles | commented_out)).any()
        kept |= has_marker & same_shape & (starts_labels or not starts_comments)
        uncertain &= ~has_marker | other_length | (starts_comments or not starts_labels)
    for group, reading in ((uncertain & kept, "data"), (uncertain & ~kept, "a comment")):
        if group.any():
            row, count = rows.row(int(group.argmax())), int(group.sum())
            more = f", as are {count - 1:,} more like it" * (count > 1)
            add_warning(
                f"line {row.number}: {row.fields[:4]} is read as {reading}{more}. {COMMENTS_ADVICE}"
            )
    return kept


def _compare_shapes(
    rows: Table, data: Table, candidates: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return masks of the `rows` that have the shape of the data, and of possible titles.

    Only the rows in the mask `candidates` are considered. If the rows of `data` differ in length,
    any row of two or more fields has their shape.
    """
    widths = data.widths[data.widths > 1]
    uniform = len(widths) > 0 and widths.min() == widths.max()
    same_shape = candidates & (rows.widths == widths[0] if uniform else rows.widths > 1)

    # Above the data, the right length is not enough. A row there is not data if it is a header or
    # stands above one. It may be a title if its other fields occur nowhere in the data, unless both
    # it and the data end in numbers. A title above a column of numbers is not data either.
    titles, ends_in_numbers = np.zeros_like(same_shape), _is_numeric_column(data, -1)
    above = rows.lines < data.lines[0] if len(data) else np.zeros_like(same_shape)
    for k in np.flatnonzero(same_shape & above)[: HEURISTICS.max_comment_rows].tolist():
        if any(
            is_edge_header(row) or is_incidence_header(row) for row in (rows.row(k), data.row(0))
        ):
            same_shape[k] = False
            continue
        rest = rows[k : k + 1].without_fields(first=1).fields()
        if (
            not (rest.numeric[-1] and ends_in_numbers)
            and not _is_in(rest.text, data.fields().text).any()
        ):
            same_shape[k], titles[k] = not ends_in_numbers, True
    return same_shape, titles


def _is_numeric_column(data: Table, column: int) -> bool:
    """Return whether a column's last rows hold numbers, ignoring a possible header."""
    count = HEURISTICS.numeric_sample_rows
    return len(data) > 1 and bool(data[1:][-count:].columns([column]).numeric.all())


def _is_in(fields: Any, among: Any) -> np.ndarray:
    """Return a mask of the `fields` that occur in `among`.

    `among` is filtered first, so that Arrow never builds a hash table of this larger array.
    """
    return to_numpy(pc.is_in(fields, pc.unique(among.filter(pc.is_in(among, fields)))))


def warn_about_trailing_comments(nodes: Cells, sizes: np.ndarray) -> None:
    """Warn if some nodes start with a comment marker, but never the first two of an edge.

    Such a node may be a comment at the end of a row. `sizes` counts the nodes of each edge.
    """
    if not may_contain(nodes.text, "".join(COMMENT_MARKERS)):
        return
    marked = np.flatnonzero(matches(nodes.text, f"^({'|'.join(COMMENT_MARKERS)})"))
    starts = sizes.cumsum() - sizes
    positions = marked - starts[np.searchsorted(starts, marked, side="right") - 1]
    if len(marked) and positions.min() >= 2:
        add_warning(
            f"line {nodes.lines[marked[0]]}: {nodes[marked[0]]!r} is read as a node. "
            f"{COMMENTS_ADVICE}"
        )


def has_trailing_comments(table: Table, changed: np.ndarray, truncated: Table) -> bool:
    """Return whether ` # ` starts a comment in this table, and warn if that is uncertain.

    `changed` is a mask of the rows that contain ` # `, and `truncated` holds the part of those rows
    that precedes it.
    """
    others = table[~changed]
    widths = others.widths[others.widths > 1]
    if (
        len(truncated) < changed.sum()
        or (truncated.widths < (widths.min() if len(widths) else 2)).any()
    ):
        return False  # Truncation would remove fields that a row needs.
    # It is a comment if it always follows a number, or makes its row longer than all the others.
    last_fields, wider = truncated.columns([-1]), table.widths[changed] > widths.max(initial=0)
    if (last_fields.numeric | (wider & (len(widths) > 0))).all():
        return True
    # Otherwise it is a comment if the file has `#` comments, or if it always follows a known label.
    known = _is_in(
        last_fields.text, pa.concat_arrays([others.fields().text, truncated.columns([0]).text])
    )
    has_comments = any(row.fields[0].startswith("#") for row in table.comments) or known.all()
    if has_comments or known.any():
        reading = "a comment" if has_comments else "part of a label"
        add_warning(
            f"line {truncated.lines[0]}: what follows ' # ' is read as {reading}. {COMMENTS_ADVICE}"
        )
    return bool(has_comments)
