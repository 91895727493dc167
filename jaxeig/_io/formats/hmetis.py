"""The reader of hMETIS hypergraphs.

The first line gives the numbers of edges and nodes, and perhaps a format code. Each edge then has a
line of nodes, which may start with its weight. Any node weights follow, and are ignored.
"""

from pathlib import Path

import numpy as np

from ..._tensors.hypergraph.edges import incidences_from_arrays
from ..._tensors.labels import Labels
from ..limits import check_dim
from ..network import build_hypergraph
from ..options import Loaded, Options
from ..text import read_text
from .number_file import NumberFile, to_zero_based

# For each format code, whether the file has edge weights and whether it has node weights.
_FORMAT_CODES = {0: (False, False), 1: (True, False), 10: (False, True), 11: (True, True)}


def read(path: Path, options: Options) -> Loaded:
    file = NumberFile.parse(read_text(path, options.encoding, errors="replace"), options)
    edge_count, n, code = [*file.size_line(0), 0, 0][:3]
    if file.rows.widths[0] not in (2, 3) or code not in _FORMAT_CODES or not n:
        raise ValueError(
            f"{file.line_prefix(0)}expected the counts of edges and nodes, and optionally the "
            "format code 1, 10 or 11"
        )
    has_edge_weights, has_node_weights = _FORMAT_CODES[code]
    file.check_count(len(file.rows) - 1, edge_count + n * has_node_weights, "rows")
    check_dim(n, edge_count, file.line_prefix(0))

    rows = file.rows[1 : edge_count + 1]
    members = rows.without_fields(first=int(has_edge_weights))
    if not members.widths.all():
        raise ValueError(f"line {rows.lines[members.widths.argmin()]}: a node is missing")
    cells, base = members.fields(), 1 if options.index_base is None else options.index_base
    nodes = to_zero_based(base, cells.numbers("."), cells.lines, n).astype(np.int32)
    edges = incidences_from_arrays(Labels(range(base, n + base)), members.widths, nodes, None)
    weighted = has_edge_weights and options.weight is not False
    weights = rows.columns([0]).numbers(options.decimal) if weighted else None
    source = "each line's first number" if weighted else None
    unused = ("node weights",) * has_node_weights
    return Loaded(build_hypergraph(edges, weights, options), "hMETIS", 0, source, unused)
