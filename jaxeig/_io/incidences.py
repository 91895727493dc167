"""Incidence lists: one (edge, node) pair a row."""

import numpy as np

from .._tensors.edges import Labels, of_slots
from .cells import Cells, matches
from .columns import Columns, place_of, with_row_names
from .labels import numbered
from .names import EDGE, MEMBER, WEIGHT, names_in, places_of
from .network import hypergraph
from .options import Loaded, Options
from .table import Row, Table


def incidence_list(header: Row | None, rows: Table, options: Options) -> Loaded:
    header = with_row_names(header, rows)
    names = names_in(header) if header else []
    places = _edge_and_node(header, rows, options)
    (edges, owners), (labels, nodes) = (numbered(_filled(rows, k)) for k in places)
    weight = next((k for k in places_of(WEIGHT, names) if k not in places), None)
    if isinstance(options.weight, str):
        weight = place_of(options.weight, header, rows)
    elif options.weight is not None:
        weight = (weight or int(rows.widths.max()) - 1) if options.weight else None
    if weight in places:
        raise ValueError("it has no column of weights besides those of edges and nodes")

    used, heads = list(places), None
    if "direction" in names and options.directed is not False:
        used.append(names.index("direction"))
        heads = _heads(_filled(rows, used[-1]))
    elif options.directed:
        raise ValueError("a directed incidence list needs a column `direction` of head and tail")
    order = np.argsort(owners, kind="stable")
    heads = None if heads is None else heads[order]
    incidences = of_slots(Labels(labels), np.bincount(owners), nodes[order], heads)
    columns, weights, source = Columns(used, weight, header), None, None
    if weight is not None:
        weights = _weights(_filled(rows, weight), owners, len(edges), options)
        source = columns.name_of(weight)
    graph = hypergraph(incidences, weights, options)
    return Loaded(graph, "incidence list", 0, source, columns.unused(rows))


def _edge_and_node(header: Row | None, rows: Table, options: Options) -> list[int]:
    if options.columns is not None:
        if len(options.columns) != 2:
            raise ValueError(
                "`columns` must name two for an incidence list: the edge, then the node"
            )
        return [place_of(column, header, rows) for column in options.columns]
    names = names_in(header) if header else []
    edge, node = places_of(EDGE, names), places_of(MEMBER, names)
    if edge and node:
        return [edge[0], node[0]]
    first, width = int(names[:1] == [""]), rows.widths.max()
    if width - first - bool(options.weight or places_of(WEIGHT, names)) != 2:
        raise ValueError(f"it has {width} columns. Pick the edge's and the node's with --columns")
    return [first + 1, first] if first in node or first + 1 in edge else [first, first + 1]


def _filled(rows: Table, place: int) -> Cells:
    cells = rows.columns([place])
    if not cells.filled.all():
        raise ValueError(f"line {cells.lines[cells.filled.argmin()]}: field {place + 1} is missing")
    return cells


def _heads(cells: Cells) -> np.ndarray:
    heads, tails = (matches(cells.text, f"(?i)^{side}$") for side in ("head", "tail"))
    if (other := ~heads & ~tails).any():
        k = other.argmax()
        raise ValueError(
            f"line {cells.lines[k]}: the direction {cells[k]!r} is neither head nor tail. To "
            "ignore it, pass --no-directed"
        )
    return heads


def _weights(cells: Cells, owners: np.ndarray, count: int, options: Options) -> np.ndarray:
    values, weights = cells.numbers(options.decimal), np.zeros(count)
    weights[owners[::-1]] = values[::-1]
    if (unlike := weights[owners] != values).any():
        raise ValueError(
            f"line {cells.lines[unlike.argmax()]}: this edge has another weight above. An edge has "
            "one weight, so pass --no-weight to leave the column unused"
        )
    return weights
