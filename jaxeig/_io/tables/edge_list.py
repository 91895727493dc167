"""Edge lists, in which each row holds the nodes of one edge and perhaps its weight."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from ..._tensors.hypergraph.edges import Incidences, incidences_from_arrays
from ..._tensors.labels import Labels
from ..network import build_hypergraph
from ..options import Loaded, Options, add_warning
from .cells import Cells, pc
from .columns import Columns
from .comments import warn_about_trailing_comments
from .declarations import Declaration
from .evidence import check_hyperedges
from .names import is_edge_header, normalised_names
from .table import Table


def read_edge_list(
    rows: Table, columns: Columns, declaration: Declaration, options: Options
) -> Loaded:
    """Build a network from the rows of an edge list whose columns have been chosen."""
    fields, widths = _node_fields(rows, columns)
    cells, sizes = _filled_cells(fields, widths, rows, columns)
    labels, nodes = _bipartite_labels(rows, columns) if declaration.bipartite else cells.labels()
    if options.format == "table" and options.columns is None:
        _check_plausible_shape(rows, columns, sizes, options)
    if options.comments is None and columns.nodes is None:
        warn_about_trailing_comments(cells, sizes)
    # The option takes precedence over a declaration, and that over a `Type` column. If none of them
    # decides, `directed` stays `None`, which means undirected except for a Markov chain.
    directed = declaration.directed if options.directed is None else options.directed
    directed = _gephi_direction(rows, columns) if directed is None else directed
    directed = True if directed is None and options.chain else directed
    # The last node of each row is the head of a directed edge.
    heads = None
    if directed:
        heads = np.zeros(len(nodes), bool)
        heads[sizes.cumsum() - 1] = True
    edges, kind = incidences_from_arrays(Labels(labels), sizes, nodes, heads), "edge list"
    named = options.columns is not None or (columns.header and is_edge_header(columns.header))
    if sizes.max() > 2 and len(rows) > 1 and options.inferred and not named:
        check_hyperedges(fields, widths, nodes, edges.sizes, columns)
    del fields, cells
    weights = None if columns.weight is None else _weights(rows, columns.weight, edges, options)
    if not directed and edges.order == 2:
        keep = _without_reverse_copies(edges, weights, directed)
        if not keep.all():
            edges, kind = edges.only(keep), "edge list with each edge given both ways"
            weights = None if weights is None else weights[keep]
    weight_source = None if columns.weight is None else columns.name_of(columns.weight)
    kind = f"bipartite {kind}" if declaration.bipartite else kind
    graph = build_hypergraph(edges, weights, options)
    return Loaded(graph, kind, 0, weight_source, columns.unused(rows))


def _node_fields(rows: Table, columns: Columns) -> tuple[Cells, np.ndarray]:
    """Return the cells of nodes, row by row, and the number of them in each row."""
    if columns.nodes is None:
        part = rows.without_fields(last=int(columns.weight is not None))
        return part.fields(), part.widths
    if columns.header and (too_wide := rows.widths > len(columns.header.fields)).any():
        raise ValueError(
            f"line {rows.lines[too_wide][0]}: this row has {rows.widths[too_wide][0]} fields "
            f"under a header of {len(columns.header.fields)}"
        )
    return rows.columns(columns.nodes), np.full(len(rows), len(columns.nodes))


def _filled_cells(cells: Cells, sizes: Any, rows: Table, columns: Columns) -> tuple[Cells, Any]:
    if not cells.filled.all():
        cell_rows = np.repeat(np.arange(len(rows)), sizes)
        sizes = np.bincount(cell_rows[cells.filled], minlength=len(rows))
        cells = cells.where(cells.filled)
    ends_in_total = sizes[-1] == 1 and cells[len(cells) - 1].lower() in ("total", "sum")
    if ends_in_total and columns.weight is not None:
        raise ValueError(f"line {rows.lines[-1]}: this is a row of totals. Remove it")
    # With exactly two columns of nodes, both are required. Otherwise an edge needs only one node.
    if (missing := sizes < (2 if len(columns.nodes or ()) == 2 else 1)).any():
        raise ValueError(f"line {rows.lines[missing][0]}: a node is missing")
    return cells, sizes


def _bipartite_labels(rows: Table, columns: Columns) -> tuple[list[Hashable], np.ndarray]:
    """Like `Cells.labels`, but the two columns of a bipartite network get separate nodes."""
    (left, first), (right, second) = (rows.columns([k]).labels() for k in columns.nodes or ())
    labels: list[Hashable] = [f"left {label}" for label in left]
    labels += [f"right {label}" for label in right]
    return labels, np.stack([first, second + len(left)], axis=1).ravel()


def _check_plausible_shape(
    rows: Table, columns: Columns, sizes: np.ndarray, options: Options
) -> None:
    """Warn or raise an error if the table has a single row, or only one node in each row."""
    single_row = len(sizes) == 1 and columns.header is None and options.header is None
    if single_row and not rows.fields().numeric.any():
        raise ValueError(
            f"line {rows.lines[0]}: its only row looks like a header, with no rows under it. If it "
            "is an edge, pass --no-header or --format edges"
        )
    if sizes.max() == 1:
        add_warning(
            "every row is read as one node. Give --delimiter, or confirm with --format edges"
        )
    elif single_row:
        add_warning("its only row is read as an edge. Confirm that with --format edges")


def _weights(rows: Table, column: int, edges: Incidences, options: Options) -> np.ndarray:
    """Parse the weights, which must be finite and, except on loops, nonnegative."""
    cells = rows.columns([column])
    if not cells.filled.all():
        raise ValueError(f"line {cells.lines[cells.filled.argmin()]}: the weight is missing")
    weights = cells.numbers(options.decimal)
    bad = ~np.isfinite(weights) | (weights < 0)
    if bad.any():
        # A loop is a diagonal entry, which may be negative in an essentially nonnegative tensor.
        loops = edges.split_loops()[0][1]
        bad[loops] = ~np.isfinite(weights[loops])
    if bad.any():
        raise ValueError(f"line {cells.lines[bad.argmax()]}: the weight is negative or not finite")
    return weights


def _gephi_direction(rows: Table, columns: Columns) -> bool | None:
    """Return whether Gephi's `Type` column says that edges are directed, or `None` if unknown."""
    if columns.header is None or "type" not in (names := normalised_names(columns.header)):
        return None
    kinds = set(pc.unique(pc.utf8_lower(rows.columns([names.index("type")]).text)).to_pylist())
    if "directed" in kinds and len(kinds) > 1:
        raise ValueError("only some edges are directed. Choose with --directed or --no-directed")
    return kinds == {"directed"} if kinds <= {"directed", "undirected"} else None


def _without_reverse_copies(
    edges: Incidences, weights: np.ndarray | None, directed: bool | None
) -> np.ndarray:
    """Return a mask of the edges to keep in an undirected graph.

    If every edge is listed in both directions with equal weights, the list holds the entries of a
    symmetric matrix, and one direction is dropped. Otherwise all the edges are kept.
    """
    ends, n = edges.sizes.cumsum(), len(edges.labels)
    u, v = (edges.nodes[slots].astype(np.int64) for slots in (ends - edges.sizes, ends - 1))
    # An edge and its reverse have the same key. A loop is neither forward nor backward.
    keys, forward, backward = np.minimum(u, v) * n + np.maximum(u, v), u < v, u > v
    forward_keys, backward_keys = np.sort(keys[forward]), np.sort(keys[backward])
    if not len(forward_keys) or not len(backward_keys):
        return np.ones(len(u), bool)
    symmetric = np.array_equal(forward_keys, backward_keys)
    if symmetric and weights is not None:
        sides = [
            weights[side][np.lexsort((weights[side], keys[side]))] for side in (forward, backward)
        ]
        symmetric = np.array_equal(sides[0], sides[1])
    if symmetric:
        return ~backward
    # Count the backward edges whose key is also that of a forward edge.
    nearest = np.searchsorted(forward_keys, backward_keys).clip(max=len(forward_keys) - 1)
    reciprocal = (forward_keys[nearest] == backward_keys).sum()
    if reciprocal and directed is None:
        add_warning(
            f"{reciprocal:,} of its edges also come the other way, and the two are added up. Say "
            "whether edges are directed with --directed or --no-directed"
        )
    return np.ones(len(u), bool)
