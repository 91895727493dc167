"""Incidence lists, in which each row holds an edge and one of its nodes."""

import numpy as np

from ..._tensors.hypergraph.edges import incidences_from_arrays
from ..._tensors.hypergraph.weight_names import WEIGHT
from ..._tensors.labels import Labels
from ..network import build_hypergraph
from ..options import Loaded, Options
from .cells import Cells, matches
from .columns import Columns, align_header, column_index
from .names import EDGE, MEMBER, matching_columns, normalised_names
from .table import Row, Table


def read_incidence_list(header: Row | None, rows: Table, options: Options) -> Loaded:
    """Build a hypergraph from the rows of an incidence list."""
    header = align_header(header, rows)
    names = normalised_names(header) if header else []
    edge_and_node = _edge_and_node_columns(header, rows, options)
    (edges, edge_indices), (labels, nodes) = (
        _required_column(rows, k).labels() for k in edge_and_node
    )
    weight = next((k for k in matching_columns(WEIGHT, names) if k not in edge_and_node), None)
    if isinstance(options.weight, str):
        weight = column_index(options.weight, header, rows)
    elif options.weight is False:
        weight = None
    elif options.weight and weight is None:
        weight = int(rows.widths.max()) - 1
    if weight in edge_and_node:
        raise ValueError("it has no column of weights besides those of edges and nodes")

    used, heads = list(edge_and_node), None
    if "direction" in names and options.directed is not False:
        used.append(names.index("direction"))
        heads = _heads(_required_column(rows, used[-1]))
    elif options.directed:
        raise ValueError("a directed incidence list needs a column `direction` of head and tail")
    # Group the rows by edge.
    order = np.argsort(edge_indices, kind="stable")
    heads = None if heads is None else heads[order]
    incidences = incidences_from_arrays(
        Labels(labels), np.bincount(edge_indices), nodes[order], heads
    )
    columns, weights, weight_source = Columns(used, weight, header), None, None
    if weight is not None:
        weights = _weights(_required_column(rows, weight), edge_indices, len(edges), options)
        weight_source = columns.name_of(weight)
    graph = build_hypergraph(incidences, weights, options)
    return Loaded(graph, "incidence list", 0, weight_source, columns.unused(rows))


def _edge_and_node_columns(header: Row | None, rows: Table, options: Options) -> list[int]:
    """Return the indices of the column of edges and the column of nodes, in that order."""
    if options.columns is not None:
        if len(options.columns) != 2:
            raise ValueError(
                "`columns` must name two columns for an incidence list: the edge, then the node"
            )
        return [column_index(column, header, rows) for column in options.columns]
    names = normalised_names(header) if header else []
    edge, node = matching_columns(EDGE, names), matching_columns(MEMBER, names)
    if edge and node:
        return [edge[0], node[0]]
    # Otherwise there must be just two columns, apart from weights and an unnamed first column of
    # row numbers. The edge comes first, unless the name of either column says otherwise.
    first, width = int(names[:1] == [""]), rows.widths.max()
    if width - first - bool(options.weight or matching_columns(WEIGHT, names)) != 2:
        raise ValueError(f"it has {width} columns. Pick the edge's and the node's with --columns")
    return [first + 1, first] if first in node or first + 1 in edge else [first, first + 1]


def _required_column(rows: Table, column: int) -> Cells:
    """Return the cells of a column, none of which may be empty."""
    cells = rows.columns([column])
    if not cells.filled.all():
        raise ValueError(
            f"line {cells.lines[cells.filled.argmin()]}: field {column + 1} is missing"
        )
    return cells


def _heads(cells: Cells) -> np.ndarray:
    """Parse the `direction` column as a mask of the rows whose node is a head."""
    heads, tails = (matches(cells.text, f"(?i)^{side}$") for side in ("head", "tail"))
    if (other := ~heads & ~tails).any():
        k = other.argmax()
        raise ValueError(
            f"line {cells.lines[k]}: the direction {cells[k]!r} is neither head nor tail. To "
            "ignore it, pass --no-directed"
        )
    return heads


def _weights(
    cells: Cells, edge_indices: np.ndarray, edge_count: int, options: Options
) -> np.ndarray:
    """Return the weight of each edge, on which all of the edge's rows must agree."""
    values, weights = cells.numbers(options.decimal), np.zeros(edge_count)
    # The last assignment to an index wins, so this gives each edge the weight in its first row.
    weights[edge_indices[::-1]] = values[::-1]
    if (conflicting := weights[edge_indices] != values).any():
        raise ValueError(
            f"line {cells.lines[conflicting.argmax()]}: this edge has another weight above. An "
            "edge can have only one weight, so correct it, or pass --no-weight to ignore the column"
        )
    return weights
