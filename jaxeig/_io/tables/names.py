"""Inferring what a column holds from its name.

The patterns are meant for whole names in the form that `normalised_names` returns.
"""

import re

from ..._tensors.hypergraph.weight_names import TIME, WEIGHT
from .table import Row

# A column of nodes in an edge list, such as `source`, `tonodeid` or `node2`.
NODE = re.compile(
    r"(source|target|from|to|src|dst|dest|destination|tail|head|start|end|origin|sender|receiver"
    r"|node|vertex|member)(node|vertex)?(id|name|label)?(\d*|[a-e])"
)
# A column of nodes that holds the heads of directed edges.
HEAD = re.compile(r"(target|to|dst|dest|head|end|receiver).*")
# A column of identifiers, row numbers or notes. The empty name also matches.
METADATA = re.compile(
    r"(edge)?(id|label|name)|edge|type|key|index|row(id|number)?|unnamed0|notes?|comments?|"
)
# The column of edges and the column of nodes in an incidence list.
EDGE = re.compile(r"(hyper)?edge(s|id|name|label)?|simplex(id)?|net(id)?")
MEMBER = re.compile(r"(nodes?|vertex|vertices|members?)(id|name|label)?")
# Single letters that conventionally name the columns of nodes.
_NODE_LETTERS = (["u", "v"], ["i", "j"], ["i", "j", "k"])


def normalised_names(row: Row) -> list[str]:
    """Return the row's fields in lower case, with only their letters and digits."""
    return [re.sub(r"[\W_]", "", field.lower()) for field in row.fields]


def matching_columns(pattern: re.Pattern, names: list[str]) -> list[int]:
    """Return the indices of the names that match the pattern in full."""
    return [k for k, name in enumerate(names) if pattern.fullmatch(name)]


def is_edge_header(row: Row, allow_letters: bool = True) -> bool:
    """Return whether the row's names are those of an edge list's header.

    With `allow_letters`, names such as `u` and `v` count too, although they could be labels.
    """
    names = normalised_names(row)
    node_columns = len(matching_columns(NODE, names))
    rest = [
        n for n in names if not any(pattern.fullmatch(n) for pattern in (WEIGHT, TIME, METADATA))
    ]
    return (
        node_columns >= 2
        or (node_columns == 1 and "weight" in names)
        or (allow_letters and rest in _NODE_LETTERS)
    )


def is_incidence_header(row: Row) -> bool:
    """Return whether the row names exactly one column of edges and one column of nodes."""
    names = normalised_names(row)
    counts = [len(matching_columns(pattern, names)) for pattern in (EDGE, MEMBER, NODE)]
    return counts[:2] == [1, 1] and counts[2] <= 1


def find_series(names: list[str]) -> tuple[str, list[int]]:
    """Find a series of names such as `person1`, `person2` or `proteina`, `proteinb`.

    Returns their common stem and their indices, which are both empty if there is no series.
    """
    present = set(names)
    for name in names:
        stem, suffixes = name[:-1], "12345678" if name.endswith("1") else "abcdefgh"
        if stem[:1].isalpha() and name == stem + suffixes[0] and stem + suffixes[1] in present:
            return stem, [
                k for k, other in enumerate(names) if other in {stem + s for s in suffixes}
            ]
    return "", []
