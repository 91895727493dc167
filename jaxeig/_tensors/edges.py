"""Numbering a hypergraph's labels and edges, on the host."""

import functools
import itertools
from collections.abc import Hashable, Iterable, Sequence
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components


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

    def is_uniform(self) -> bool:
        return not len(self.sizes) or (not self.directed and (self.sizes == self.order).all())

    def components(self) -> np.ndarray:
        """A label for each node's connected component, whatever the edges' directions."""
        n = len(self.labels)
        first = np.repeat(self.nodes[np.cumsum(self.sizes) - self.sizes], self.sizes)
        links = scipy.sparse.coo_array((np.ones(len(first), bool), (first, self.nodes)), (n, n))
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
        labels, numbers = _number(list(itertools.chain.from_iterable(members)), nodes)
    return Incidences(labels, False, int(sizes.max(initial=2)), sizes, None, numbers, None)


def number_directed(edges: Any, nodes: Iterable[Hashable] | None) -> Incidences:
    sides = []
    for k, edge in enumerate(edges):
        if not isinstance(edge, Sequence) or len(edge) != 2:
            raise TypeError(f"Directed edge {k} must be a (tail, head) pair, not {edge!r}.")
        sides += [
            _members(edge[0], f"The tail of edge {k}"),
            _members(edge[1], f"The head of edge {k}"),
        ]
    counts = np.array([len(side) for side in sides], int).reshape(-1, 2)
    labels, numbers = _number(list(itertools.chain.from_iterable(sides)), nodes)
    targets = np.repeat(np.tile([False, True], len(counts)), counts.ravel())
    order = int(counts[:, 0].max(initial=1)) + 1
    return Incidences(labels, True, order, counts.sum(axis=1), None, numbers, targets)


def of_pairs(labels: Labels, pairs: np.ndarray, directed: bool) -> Incidences:
    """A graph whose nodes are numbered already, with one (tail, head) a row."""
    slots = np.ones(pairs.shape, bool)
    slots[:, 1] = directed | (pairs[:, 0] != pairs[:, 1])
    targets = np.tile([False, True], len(pairs)) if directed else None
    return Incidences(labels, directed, 2, slots.sum(axis=1), None, pairs[slots], targets)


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
        raise TypeError(f"{name} has a label that is not hashable: {edge!r}.") from error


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
    members = table[distinct]
    if members.size and members.min() >= 0 and members.max() < 4 * members.size:
        present = np.zeros(int(members.max()) + 1, bool)
        present[members] = True
        found, places = np.flatnonzero(present), (np.cumsum(present, dtype=np.int32) - 1)[members]
    else:
        found, places = np.unique(members, return_inverse=True)
    labels, numbers = _number(found.tolist(), nodes)
    return distinct.sum(axis=1), labels, numbers[places]
