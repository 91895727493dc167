"""Tables of costs, caps or efficacies, keyed by the labels of nodes or of links.

The `kind` of a table is "cost", "cap" or "efficacy". An effect is a way to spend the budget, such
as "recovery". The effect "links" has a value for each link, and the others for each node.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..._allocation.layout import EFFECTS
from ..._allocation.request import ARGUMENT_RULES
from ..._inputs.link_names import LinkNames
from ..options import Options
from .cells import is_number
from .heuristics import HEURISTICS
from .layout import open_table
from .names import HEAD, NODE, normalised_names
from .table import Row, Table

# Patterns for the name of a column that holds each kind of value.
_VALUE_NAMES = {
    "cost": r"(unit)?(cost|price)s?|population|people|(group)?size",
    "cap": r"(cap|limit|max|maximum)s?",
    "efficacy": r"(vaccine)?(efficacy|effectiveness)",
}
# The name of a column of labels.
_KEY_NAME = re.compile(rf"{NODE.pattern}|label|name|id|row|(column|index)\d*|[ijkuv]")


class _Columns(NamedTuple):
    keys: list[int]  # the columns of labels, or empty for every field but the last
    heads: list[int] | None  # those of `keys` that hold a link's heads, if the header names them
    effect: int | None  # the column that names each row's effect
    values: dict[str | None, int]  # each effect's column of values; the key `None` means any effect


def read_keyed(
    path: Path,
    options: Options,
    kind: str,
    effects: Sequence[str],
    labels: Sequence[Hashable],
    links: LinkNames | None,
) -> Mapping[str, np.ndarray]:
    """Return an array of values for each of the `effects` that the table covers.

    An array follows the order of `labels`, or that of `links.rows` for the effect on links. It has
    NaN wherever the table gives no value.
    """
    find_node = _node_finder(labels)
    table, options = open_table(path, options)
    header, rows = _split_header(table, find_node)
    columns, row_list = _find_columns(header, kind), rows.head(len(rows))
    link_indices = _index_links(links, labels) if links else {}
    by_effect: dict[str, np.ndarray] = {}
    for effect, row, value in _parse_values(rows, row_list, columns, kind, options.decimal):
        keys = columns.keys or range(len(row.fields) - 1)
        fields = {k: row.fields[k] for k in keys if k < len(row.fields) and row.fields[k]}
        nodes = {k: find_node(text) for k, text in fields.items()}
        if unknown := [fields[k] for k in nodes if nodes[k] is None]:
            raise ValueError(
                f"line {row.number}: {unknown[0]!r} is not the label of exactly one node. The "
                f"labels begin {list(labels[:3])}. If a matrix has no names, --index-base says "
                "whether its nodes count from 0 or 1"
            )
        if not nodes or (effect not in (None, "links") and len(nodes) > 1):
            raise ValueError(f"line {row.number}: this row needs one label, but has {len(nodes)}")
        # A row that names no effect is about a link if it has several labels or a column of heads.
        on_link = effect == "links" or len(nodes) > 1 or (effect is None and bool(columns.heads))
        for name in [e for e in effects if effect in (None, e) and (e == "links") == on_link]:
            # These are the indices to set: one node, or all the parallel links between the nodes.
            indices = [node for node in nodes.values() if node is not None]
            if on_link and links is not None:
                indices = link_indices.get(_link_key(nodes, columns.heads, links), [])
            if not indices:
                raise ValueError(f"line {row.number}: there is no link {tuple(fields.values())}")
            size = len(links.rows) if on_link and links is not None else len(labels)
            if name not in by_effect:
                by_effect[name] = np.full(size, np.nan)
            values = by_effect[name]
            if not np.isnan(earlier := values[indices[0]]) and earlier != value:
                raise ValueError(
                    f"line {row.number}: {', '.join(fields.values())} has the {kind} {value:g} "
                    f"here, but {earlier:g} above"
                )
            values[indices] = value
    if not by_effect:
        raise ValueError(f"it gives no {kind} for {' or '.join(effects)}")
    return by_effect


def _node_finder(labels: Sequence[Hashable]) -> Callable[[str], int | None]:
    """Return a function from a field to its node's index, or to `None` if there is no single one.

    It allows for the apostrophe with which `write.py` protects a label, and for an integer that
    pandas has written as `3.0`.
    """
    indices: dict[str, int | None] = {}
    for k, text in enumerate(map(str, labels)):
        indices[text] = None if text in indices else k

    def find(text: str) -> int | None:
        spellings = text, text.removeprefix("'"), re.sub(r"^(-?\d+)\.0+$", r"\1", text)
        return next((indices[spelling] for spelling in spellings if spelling in indices), None)

    return find


def _split_header(table: Table, find_node: Callable[[str], int | None]) -> tuple[Row | None, Table]:
    """Return the header, or `None`, and the rows of data.

    The data start below a row with a name such as `cost`, or else at the first row of several
    fields that starts with a label or ends in a number.
    """
    top = table.head(HEURISTICS.max_header_rows + 1)
    for k, row in enumerate(top):
        named = any(
            _is_value_column(name, kind) for name in normalised_names(row) for kind in _VALUE_NAMES
        )
        if named and len(row.fields) > 1 and not any(map(is_number, row.fields)):
            return row, table[k + 1 :]
        if len(row.fields) > 1 and (
            is_number(row.fields[-1]) or find_node(row.fields[0]) is not None
        ):
            return top[k - 1] if k and len(top[k - 1].fields) > 1 else None, table[k:]
    raise ValueError("it has no row of a label and a number")


def _is_value_column(name: str, kind: str, effect: str = f"({'|'.join(EFFECTS)})?") -> bool:
    """Return whether a column with this name holds this kind of value for an effect.

    `effect` is a regular expression, which by default matches any effect or none. The name may have
    the effect before or after the kind. A name that is only an effect matches every kind.
    """
    pattern = f"{effect}({_VALUE_NAMES[kind]})?|({_VALUE_NAMES[kind]}){effect}"
    return bool(name and re.fullmatch(pattern.replace("links", "links?"), name))


def _find_columns(header: Row | None, kind: str) -> _Columns:
    """Find the columns of labels and of values. Without a header, the values come last."""
    if header is None:
        return _Columns([], None, None, {None: -1})
    names = normalised_names(header)
    values: dict[str | None, int] = {}
    for effect in (None, *EFFECTS):
        matching = [k for k, name in enumerate(names) if _is_value_column(name, kind, effect or "")]
        if len(matching) > 1:
            raise ValueError(f"line {header.number}: several columns could hold the {kind}")
        values |= {effect: matching[0]} if matching else {}
    value_columns = [
        k
        for k, name in enumerate(names)
        if any(_is_value_column(name, any_kind) for any_kind in _VALUE_NAMES)
    ]
    others = [k for k, name in enumerate(names) if k not in value_columns and name != "effect"]
    keys = [k for k in others if _KEY_NAME.fullmatch(names[k])]
    # If no column is named for any kind of value, take the last of two columns, or the last after
    # columns that are all named as labels.
    if not values:
        if value_columns or len(others) < 2 or (len(others) > 2 and keys != others[:-1]):
            raise ValueError(f"line {header.number}: no column is called {kind!r}")
        values[None] = others.pop()
    # Without recognised names, the labels are in the other columns, preferably the named ones.
    keys = [k for k in keys if k in others]
    keys = keys or [k for k in others if names[k] not in ("", "unnamed0")] or others
    heads = [k for k in keys if HEAD.fullmatch(names[k]) or names[k] == "row"]
    return _Columns(
        keys, heads or None, names.index("effect") if "effect" in names else None, values
    )


def _parse_values(
    rows: Table, row_list: list[Row], columns: _Columns, kind: str, decimal: str | None
) -> Iterator[tuple[str | None, Row, float]]:
    """Yield the effect (or `None`), the row and the value of each filled cell of values.

    `row_list` holds the same rows as `rows`. A value is skipped if its column and its row name
    different effects.
    """
    requirement, is_valid = ARGUMENT_RULES[kind]
    row_effects = (
        [None] * len(row_list)
        if columns.effect is None
        else rows.columns([columns.effect]).tolist()
    )
    for effect, column in columns.values.items():
        cells = rows.columns([column])
        numbers = cells.where(cells.filled).numbers(decimal)
        for k, value in zip(np.flatnonzero(cells.filled), numbers.tolist(), strict=True):
            row, row_effect = row_list[k], (row_effects[k] or "").lower() or None
            if row_effect not in (None, *EFFECTS):
                raise ValueError(f"line {row.number}: {row_effects[k]!r} is not an effect")
            if not is_valid(value):
                raise ValueError(
                    f"line {row.number}: the {kind} must be {requirement}, but is {value:g}"
                )
            if effect is None or row_effect in (None, effect):
                yield effect or row_effect, row, value


def _link_key(nodes: Mapping[int, int | None], heads: list[int] | None, links: LinkNames) -> tuple:
    """Return a key that identifies a link: the set of its heads, and its other nodes.

    `nodes` maps columns to nodes, and `heads` lists the columns of heads. By default, the head is
    the first node of a tensor's entry and the last node of a directed edge. The order of the other
    nodes matters only for an entry.
    """
    is_entry = links.heads == [0]
    if not links.heads:
        heads = []
    elif heads is None:
        heads = [min(nodes) if is_entry else max(nodes)]
    others = [node for k, node in nodes.items() if k not in heads]
    head_nodes = frozenset(nodes.get(k) for k in heads) - {None}
    return head_nodes, tuple(others) if is_entry else frozenset(others)


def _index_links(links: LinkNames, labels: Sequence[Hashable]) -> dict[tuple, list[int]]:
    """Map the key of each link to its indices in `links.rows`. Parallel links share a key."""
    indices, node_index = defaultdict(list), {label: k for k, label in enumerate(labels)}
    for index, row in enumerate(links.rows):
        nodes = {k: node_index[label] for k, label in enumerate(row) if label is not None}
        indices[_link_key(nodes, links.heads, links)].append(index)
    return indices
