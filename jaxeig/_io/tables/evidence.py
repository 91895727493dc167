"""Testing whether rows of three or more fields are hyperedges.

A hyperedge is a set of labels from one pool. So its row has no gaps or repeats, and a label that
comes in one position also comes in others. The columns of most other tables have their own values.
"""

from typing import Any

import numpy as np

from ..options import add_warning
from .cells import Cells
from .columns import COLUMNS_ADVICE, MATRIX_ADVICE, Columns, looks_like
from .heuristics import HEURISTICS


def check_hyperedges(
    fields: Cells, widths: np.ndarray, nodes: np.ndarray, sizes: np.ndarray, columns: Columns
) -> None:
    """Raise an error if the rows are a table of numbers, and warn if they may not be hyperedges.

    `fields` are the cells of nodes, row by row, and `widths` counts them in each row. `nodes`
    numbers the labels of the filled ones, and `sizes` counts each row's distinct labels.
    """
    positions = (np.arange(len(fields)) - (widths.cumsum() - widths).repeat(widths))[fields.filled]
    cells, used = fields.where(fields.filled), (np.bincount(positions) > 0).cumsum()
    starts = np.flatnonzero(np.diff(cells.lines, prepend=0))
    counts = np.diff(starts, append=len(cells))
    # A row has a gap if more columns are in use up to its last node than it has nodes.
    gaps, repeats = used[positions[starts + counts - 1]] > counts, (sizes < counts).mean()
    doubt = (
        (gaps.any() and f"line {cells.lines[starts[gaps][0]]} has a blank field among its nodes")
        or (repeats > HEURISTICS.repeating_share and f"{repeats:.0%} of the rows repeat a label")
        or _unlike_position(columns, cells, positions, nodes)
        or _one_row_each(nodes[starts], nodes.max() + 1)
    )
    if not doubt:
        return
    numbers = cells.where(cells.numeric)
    has_names = columns.header is not None or len(numbers) < len(cells)
    is_measured = 4 * (~numbers.digits).sum() > len(numbers) and numbers.integers() is None
    if 2 * len(numbers) > len(cells) and (is_measured or (repeats > 1 / 2 and has_names)):
        raise ValueError(f"it looks like a table of numbers, since {doubt}. {MATRIX_ADVICE}")
    add_warning(
        f"its rows are read as hyperedges, but {doubt}. {COLUMNS_ADVICE}. If every row is a set of "
        "nodes, confirm that with --format edges"
    )


def _unlike_position(columns: Columns, cells: Cells, positions: Any, nodes: Any) -> str | None:
    """Describe the first position in the rows whose labels do not come from the common pool."""
    # The positions that under a quarter of the rows reach are judged together, as the last one.
    rows = (counts := np.bincount(positions)).max()
    last = min(np.flatnonzero(4 * counts >= rows)[-1] + 1, HEURISTICS.max_positions)
    positions = np.minimum(positions, last)
    counts = np.bincount(positions)
    occurs = np.zeros((len(counts), nodes.max() + 1), bool)
    occurs[positions, nodes] = True
    distinct, shared = occurs.sum(axis=1), (occurs & (occurs.sum(axis=0) > 1)).sum(axis=1)
    # A position is unlike the others if it shares far fewer of its labels than they do, and has too
    # many cells for that to be chance. The 2 keeps their share below 1. Very few labels count too.
    usual = (shared.sum() - shared) / (distinct.sum() - distinct + 2)
    significant = (counts == rows) | ((1 - usual) ** counts < HEURISTICS.significance)
    unlike = significant & (HEURISTICS.unlike_factor * shared <= usual * distinct)
    unlike |= HEURISTICS.unlike_factor * distinct < np.minimum(counts, distinct.max())
    if not unlike.any():
        return None
    k = int(unlike.argmax())
    resemblance = looks_like(cells.where(positions == k))
    name = columns.name_of(columns.nodes[k] if columns.nodes else k) + " or later" * bool(k == last)
    return f"{name} " + (f"looks like {resemblance}" if resemblance else "has labels of its own")


def _one_row_each(firsts: np.ndarray, label_count: int) -> str | None:
    """Object if no two rows start with the same label, where that is unlikely to be chance."""
    if len(firsts) < 3 or np.bincount(firsts).max() > 1:
        return None
    chance = np.prod(1 - np.arange(len(firsts)) / label_count)
    unlikely = chance < HEURISTICS.significance or len(firsts) == label_count
    return (
        "it may be an adjacency list, which must first be turned into pairs" if unlikely else None
    )
