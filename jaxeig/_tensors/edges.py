"""Numbering a hypergraph's labels and edges, on the host."""

import functools
import itertools
from collections.abc import Hashable, Iterable, Sequence, Sized
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

_WEIGHTS_APART = "Pass the weights on their own: Hypergraph.from_edges(edges, weights)."


class Labels:
    """Node labels as a static field. `jit` hashes it at every call, so the hash is kept."""

    def __init__(self, values: Iterable[Hashable]) -> None:
        self.values = values if isinstance(values, range) else tuple(values)

    @functools.cached_property
    def _hash(self) -> int:
        return hash(self.values)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Labels) and self.values == other.values)

    def __len__(self) -> int:
        return len(self.values)

    def __repr__(self) -> str:
        return f"<{len(self)} labels>"

    def __reduce__(self) -> tuple:
        return Labels, (self.values,)  # a string's hash differs between processes


class Incidences(NamedTuple):
    """Edges laid end to end, one slot for each node in each edge.

    A source's component multiplies the edge's terms, and a target's row receives one. In an
    undirected edge every slot is both.
    """

    labels: Labels
    directed: bool
    order: int
    sizes: np.ndarray  # slots in each edge
    ids: np.ndarray | None  # each edge's place among the weights, if some were dropped
    nodes: np.ndarray
    targets: np.ndarray | None  # for a directed edge; the other slots are sources

    def owners(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    def only(self, keep: np.ndarray) -> "Incidences":
        """These edges, on the same nodes."""
        slots = np.repeat(keep, self.sizes)
        targets = None if self.targets is None else self.targets[slots]
        return _incidences(self.labels, self.sizes[keep], self.nodes[slots], targets)

    def is_uniform(self) -> bool:
        return not len(self.sizes) or (not self.directed and (self.sizes == self.order).all())

    def components(self) -> np.ndarray:
        """A label for each node's connected component, whatever the edges' directions."""
        n = len(self.labels)
        ends = np.cumsum(self.sizes)
        inner = np.ones(len(self.nodes), bool)  # each of these slots is joined to the next
        inner[ends - 1] = False
        nodes, places = self.nodes.astype(np.int32, copy=False), np.flatnonzero(inner)
        pairs = nodes[places], nodes[places + 1]
        links: Any = scipy.sparse.coo_array((np.ones(len(places)), pairs), (n, n))
        links.has_canonical_format = True  # which spares a sort, and repeats do no harm
        return connected_components(links, directed=False)[1]

    def split_loops(self) -> tuple[np.ndarray, "Incidences"]:
        """The (node, edge) of each diagonal term, and the edges that still couple two nodes."""
        if self.targets is None and (self.sizes > 1).all():
            return np.zeros((2, 0), int), self
        owners, count = self.owners(), len(self.sizes)
        if self.targets is None:
            loops = (self.sizes == 1)[owners]
            keep = ~loops
        else:
            tails = np.bincount(owners[~self.targets], minlength=count)
            tail_sum = np.bincount(owners[~self.targets], self.nodes[~self.targets], count)
            loops = self.targets & (tails == 1)[owners] & (tail_sum[owners] == self.nodes)
            if not loops.any() and tails.all() and (tails < self.sizes).all():
                return np.zeros((2, 0), int), self
            heads = np.bincount(owners[self.targets & ~loops], minlength=count)
            keep = ~loops & ((tails > 0) & (heads > 0))[owners]
        sizes = np.bincount(owners[keep], minlength=count)
        ids = np.flatnonzero(sizes)
        targets = None if self.targets is None else self.targets[keep]
        rest = self._replace(sizes=sizes[ids], ids=ids, nodes=self.nodes[keep], targets=targets)
        return np.stack([self.nodes[loops], owners[loops]]), rest


def number_undirected(edges: Any, nodes: Iterable[Hashable] | None) -> Incidences:
    if hasattr(edges, "__array__") and (table := np.asarray(edges)).dtype.kind in "iu":
        if table.ndim != 2:
            raise ValueError(
                f"An array of edges needs one edge a row, but has shape {table.shape}."
            )
        sizes, labels, numbers = _number_table(table, nodes)
    else:
        members = [_members(edge, f"Edge {k}") for k, edge in enumerate(edges)]
        sizes = np.array([len(edge) for edge in members], int)
        nodes = nodes if nodes is None or isinstance(nodes, Sized) else list(nodes)
        _check_no_weights(members, nodes)
        labels, numbers = _number(list(itertools.chain.from_iterable(members)), nodes)
    return _incidences(labels, sizes, numbers, None)


def number_directed(edges: Any, nodes: Iterable[Hashable] | None) -> Incidences:
    sides = []
    for k, edge in enumerate(edges):
        if not isinstance(edge, Sequence) or len(edge) != 2:
            raise TypeError(
                f"Directed edge {k} must be a (tail, head) pair, not {edge!r}. "
                "Pass any weights as the second argument."
            )
        sides += [
            _members(edge[0], f"The tail of edge {k}"),
            _members(edge[1], f"The head of edge {k}"),
        ]
    counts = np.array([len(side) for side in sides], int).reshape(-1, 2)
    labels, numbers = _number(list(itertools.chain.from_iterable(sides)), nodes)
    targets = np.repeat(np.tile([False, True], len(counts)), counts.ravel())
    return _incidences(labels, counts.sum(axis=1), numbers, targets)


def of_slots(
    labels: Labels, sizes: np.ndarray, nodes: np.ndarray, targets: np.ndarray | None
) -> Incidences:
    """From edges whose nodes are numbered already. A node that an edge repeats counts once."""
    if (sizes == 2).all():  # the usual case needs no sort
        if targets is not None and (targets[::2] != targets[1::2]).all():
            return _incidences(labels, sizes, nodes, targets)
        if targets is None:
            first = np.ones(len(nodes), bool)
            first[1::2] = nodes[::2] != nodes[1::2]
            return _incidences(labels, 1 + first[1::2].astype(int), nodes[first], None)
    owners = np.repeat(np.arange(len(sizes)), sizes)
    keys = (2 * owners + (0 if targets is None else targets)) * len(labels) + nodes
    if not np.diff(np.sort(keys, kind="stable")).all():
        first = np.zeros(len(keys), bool)
        first[np.unique(keys, return_index=True)[1]] = True
        sizes, nodes = np.bincount(owners[first], minlength=len(sizes)), nodes[first]
        targets = None if targets is None else targets[first]
    return _incidences(labels, sizes, nodes, targets)


def _incidences(
    labels: Labels, sizes: np.ndarray, nodes: np.ndarray, targets: np.ndarray | None
) -> Incidences:
    spans = sizes
    if targets is not None:  # the tail, and one head at a time
        spans = np.bincount(np.repeat(np.arange(len(sizes)), sizes)[~targets]) + 1
    return Incidences(
        labels, targets is not None, int(spans.max(initial=2)), sizes, None, nodes, targets
    )


def distinct_integers(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`np.unique` with the inverse, and without a sort if the values are compact."""
    if not (values.size and values.min() >= 0 and values.max() < 4 * values.size):
        return np.unique(values, return_inverse=True)
    present = np.zeros(int(values.max()) + 1, bool)
    present[values] = True
    return np.flatnonzero(present), (np.cumsum(present, dtype=np.int32) - 1)[values]


def distinct_rows(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`np.unique` of the rows with the inverse, by one key a row where that fits."""
    base = int(table.max(initial=0)) + 1
    if table.dtype.kind not in "iu" or table.min(initial=0) < 0 or base ** table.shape[1] >= 2**63:
        rows, places = np.unique(table, axis=0, return_inverse=True)
        return rows, places.ravel()
    shape = (base,) * table.shape[1]
    keys, places = np.unique(
        np.ravel_multi_index(tuple(table.T.astype(np.int64)), shape), return_inverse=True
    )
    return np.stack(np.unravel_index(keys, shape), axis=1), places


def _check_no_weights(edges: list[list[Hashable]], nodes: Iterable[Hashable] | None) -> None:
    """Refuse `(u, v, 0.5)`, unless such labels are listed among the nodes or lead an edge."""
    floats = [k for k, edge in enumerate(edges) if len(edge) > 2 and isinstance(edge[-1], float)]
    if not floats:
        return
    others = [label for edge in edges for label in edge[:-1] if isinstance(label, float)]
    known = set(() if nodes is None else _plain(nodes)) | set(others)
    for k in floats if all(label.is_integer() for label in others) else ():
        last: Any = edges[k][-1]
        if last not in known and not (others and last.is_integer()):
            raise TypeError(f"Edge {k} ends in {last}, which is no node. {_WEIGHTS_APART}")


def _plain(labels: Any) -> Any:
    """An array's labels as Python objects."""
    return labels.tolist() if hasattr(labels, "tolist") else labels


def _members(edge: Any, name: str) -> list[Hashable]:
    """An edge's distinct labels. A set is sorted, so that the nodes' order is the same each run."""
    if isinstance(edge, str | bytes) or not isinstance(edge, Iterable):
        raise TypeError(f"{name} must be a collection of labels, not {edge!r}.")
    if isinstance(edge, set | frozenset):
        return sorted(edge, key=repr)
    try:
        return list(dict.fromkeys(_plain(edge)))
    except TypeError as error:
        raise TypeError(
            f"{name} has a label that is not hashable: {edge!r}. {_WEIGHTS_APART}"
        ) from error


def _number(
    members: Sequence[Hashable], nodes: Iterable[Hashable] | None
) -> tuple[Labels, np.ndarray]:
    found: Iterable[Any] = dict.fromkeys(members)
    if all(isinstance(label, Integral) for label in found):
        found = sorted(found)
    first = () if nodes is None else _plain(nodes)
    number: dict[Hashable, int] = {
        label: k for k, label in enumerate(dict.fromkeys(itertools.chain(first, found)))
    }
    return Labels(number), np.fromiter(map(number.__getitem__, members), np.int32, len(members))


def _number_table(
    table: np.ndarray, nodes: Iterable[Hashable] | None
) -> tuple[np.ndarray, Labels, np.ndarray]:
    """`_number` for an integer array, in vectorised steps."""
    table = np.sort(table, axis=1)
    distinct = np.ones(table.shape, bool)
    distinct[:, 1:] = table[:, 1:] != table[:, :-1]
    found, places = distinct_integers(table[distinct])
    labels, numbers = _number(found.tolist(), nodes)
    return distinct.sum(axis=1), labels, numbers[places]
