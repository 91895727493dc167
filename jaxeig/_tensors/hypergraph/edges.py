"""Conversion of a hypergraph's edges from labels to arrays of node numbers, in NumPy."""

import itertools
from collections.abc import Hashable, Iterable, Sequence, Sized
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from ..._numerics import searches
from ..._numerics.distinct import distinct_integers
from ..._numerics.links import Links
from ..._reporting.warnings import warn
from ..labels import Labels
from .weight_names import RATE, TIME, WEIGHT

_WEIGHTS_HINT = "Pass the weights on their own: Hypergraph.from_edges(edges, weights)."
_COLUMNS_HINT = "Select the columns of nodes, and pass any weights as the second argument."


class Incidences(NamedTuple):
    """A hypergraph's edges, concatenated into flat arrays with a slot for each node of each edge.

    A slot is a source if its component of x is a factor in the edge's terms, and a target if its
    row receives a term. In an undirected edge every slot is both. In a directed edge the tail's
    slots are the sources and the head's are the targets.

    Attributes:
        labels: The label of each node.
        directed: Whether the edges are directed.
        order: The order m of the tensor.
        sizes: The number of slots in each edge.
        ids: The index of each edge's weight, or `None` if edge k has weight k.
        nodes: The node in each slot.
        targets: Whether each slot belongs to a head, or `None` if the edges are undirected.
    """

    labels: Labels
    directed: bool
    order: int
    sizes: np.ndarray
    ids: np.ndarray | None
    nodes: np.ndarray
    targets: np.ndarray | None

    def owners(self) -> np.ndarray:
        """Return the edge to which each slot belongs."""
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    def only(self, keep: np.ndarray) -> "Incidences":
        """Return the edges where the mask `keep` is true, renumbered, on the same set of nodes."""
        slots = np.repeat(keep, self.sizes)
        targets = None if self.targets is None else self.targets[slots]
        return _make_incidences(self.labels, self.sizes[keep], self.nodes[slots], targets)

    def is_uniform(self) -> bool:
        """Whether the edges are undirected and all have m nodes, or there are no edges."""
        return not len(self.sizes) or (not self.directed and (self.sizes == self.order).all())

    def components(self) -> np.ndarray:
        """Return a label for each node's connected component, ignoring the edges' directions."""
        n = len(self.labels)
        ends = np.cumsum(self.sizes)
        # Joining each slot to the next one in its edge is enough to connect the edge's nodes.
        has_next = np.ones(len(self.nodes), bool)
        has_next[ends - 1] = False
        nodes, slots = self.nodes.astype(np.int32, copy=False), np.flatnonzero(has_next)
        links: Any = nodes[slots], nodes[None, slots + 1]
        return searches.components(Links(*links), n, directed=False)

    def split_loops(self) -> tuple[np.ndarray, "Incidences"]:
        """Separate the terms on the diagonal from the edges that couple different nodes.

        A loop is an undirected edge of one node, or a head that equals its edge's only tail node.
        Edges that contribute nothing, such as those with an empty tail, are dropped.

        Returns:
            An array of shape `(2, loops)` with each loop's node and edge, and the remaining edges.
        """
        if self.targets is None and (self.sizes > 1).all():
            return np.zeros((2, 0), int), self
        owners, count = self.owners(), len(self.sizes)
        if self.targets is None:
            loops = (self.sizes == 1)[owners]
            keep = ~loops
        else:
            tail_sizes = np.bincount(owners[~self.targets], minlength=count)
            # If a tail has just one node, this sum is that node.
            tail_sum = np.bincount(owners[~self.targets], self.nodes[~self.targets], count)
            loops = self.targets & (tail_sizes == 1)[owners] & (tail_sum[owners] == self.nodes)
            if not loops.any() and tail_sizes.all() and (tail_sizes < self.sizes).all():
                return np.zeros((2, 0), int), self
            head_sizes = np.bincount(owners[self.targets & ~loops], minlength=count)
            keep = ~loops & ((tail_sizes > 0) & (head_sizes > 0))[owners]
        sizes = np.bincount(owners[keep], minlength=count)
        ids = np.flatnonzero(sizes)
        targets = None if self.targets is None else self.targets[keep]
        rest = self._replace(sizes=sizes[ids], ids=ids, nodes=self.nodes[keep], targets=targets)
        return np.stack([self.nodes[loops], owners[loops]]), rest


def number_undirected(edges: Any, nodes: Iterable[Hashable] | None) -> Incidences:
    """Number the nodes of undirected edges. The arguments are those of `Hypergraph.from_edges`."""
    if hasattr(edges, "columns") and hasattr(edges, "notna"):
        edges = _rows_of_frame(edges)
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
        labels, numbers = _number_labels(list(itertools.chain.from_iterable(members)), nodes)
    return _make_incidences(labels, sizes, numbers, None)


def _rows_of_frame(frame: Any) -> Any:
    """The edges in a pandas DataFrame's rows. Missing values may pad the edges of a hypergraph."""
    for k, name in enumerate(frame.columns if frame.shape[1] > 2 else ()):
        column, others = frame.iloc[:, k], frame.iloc[:, np.arange(frame.shape[1]) != k]
        if any(pattern.fullmatch(str(name).lower()) for pattern in (WEIGHT, RATE, TIME)):
            raise TypeError(f"The column {name!r} does not hold nodes. {_COLUMNS_HINT}")
        if column.count() == len(frame) and not column.isin(others.to_numpy().ravel()).any():
            warn(f"The column {name!r} is read as nodes, but shares no label. {_COLUMNS_HINT}")
    frame = frame.mask(frame.isin([""]))
    if (filled := frame.notna().to_numpy()).all():
        is_integer = all(dtype.kind in "iu" for dtype in frame.dtypes)
        return frame.to_numpy(np.int64) if is_integer else frame.to_numpy(object).tolist()
    if frame.shape[1] == 2:
        raise ValueError(f"Edge {filled.all(axis=1).argmin()} has a missing node.")
    # pandas has turned the integers of a column with missing values into floats.
    rows = frame.convert_dtypes().to_numpy(object)
    return [row[keep].tolist() for row, keep in zip(rows, filled, strict=True)]


def number_directed(edges: Any, nodes: Iterable[Hashable] | None) -> Incidences:
    """Number the nodes of (tail, head) pairs, as given to `Hypergraph.from_directed_edges`."""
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
    labels, numbers = _number_labels(list(itertools.chain.from_iterable(sides)), nodes)
    targets = np.repeat(np.tile([False, True], len(counts)), counts.ravel())
    return _make_incidences(labels, counts.sum(axis=1), numbers, targets)


def incidences_from_arrays(
    labels: Labels, sizes: np.ndarray, nodes: np.ndarray, targets: np.ndarray | None
) -> Incidences:
    """Build `Incidences` from edges whose nodes are already numbered.

    A node that is repeated within an undirected edge, a tail or a head counts once.
    """
    # An ordinary graph is the usual case, and its repeats can be found without a sort.
    if (sizes == 2).all():
        if targets is not None and (targets[::2] != targets[1::2]).all():
            return _make_incidences(labels, sizes, nodes, targets)
        if targets is None:
            first = np.ones(len(nodes), bool)
            first[1::2] = nodes[::2] != nodes[1::2]
            return _make_incidences(labels, 1 + first[1::2].astype(int), nodes[first], None)
    owners = np.repeat(np.arange(len(sizes)), sizes)
    # Two slots have the same key if they agree in edge, side (tail or head) and node.
    keys = (2 * owners + (0 if targets is None else targets)) * len(labels) + nodes
    if not np.diff(np.sort(keys, kind="stable")).all():
        first = np.zeros(len(keys), bool)
        first[np.unique(keys, return_index=True)[1]] = True
        sizes, nodes = np.bincount(owners[first], minlength=len(sizes)), nodes[first]
        targets = None if targets is None else targets[first]
    return _make_incidences(labels, sizes, nodes, targets)


def _make_incidences(
    labels: Labels, sizes: np.ndarray, nodes: np.ndarray, targets: np.ndarray | None
) -> Incidences:
    """Build `Incidences` with the least order, at least 2, that can represent every edge."""
    orders = sizes
    # A term of a directed edge has an index for each tail node, and one for its row.
    if targets is not None:
        orders = np.bincount(np.repeat(np.arange(len(sizes)), sizes)[~targets]) + 1
    return Incidences(
        labels, targets is not None, int(orders.max(initial=2)), sizes, None, nodes, targets
    )


def _check_no_weights(edges: list[list[Hashable]], nodes: Iterable[Hashable] | None) -> None:
    """Raise a `TypeError` for an edge such as `(u, v, 0.5)`, whose last item looks like a weight.

    A float at the end of an edge of three or more items is accepted as a label in these cases: it
    is listed in `nodes`, some edge has a fractional float before its last item, or it is a whole
    number and some edge has a float before its last item.
    """
    ending_in_float = [
        k for k, edge in enumerate(edges) if len(edge) > 2 and isinstance(edge[-1], float)
    ]
    if not ending_in_float:
        return
    float_labels = [label for edge in edges for label in edge[:-1] if isinstance(label, float)]
    known = set(() if nodes is None else _as_python(nodes)) | set(float_labels)
    for k in ending_in_float if all(label.is_integer() for label in float_labels) else ():
        last: Any = edges[k][-1]
        if last not in known and not (float_labels and last.is_integer()):
            raise TypeError(
                f"Edge {k} ends in {last}, which looks like a weight and not a node. "
                f"{_WEIGHTS_HINT}"
            )


def _as_python(labels: Any) -> Any:
    """Convert an array of labels to a list of Python objects. Anything else is unchanged."""
    return labels.tolist() if hasattr(labels, "tolist") else labels


def _members(edge: Any, name: str) -> list[Hashable]:
    """Return an edge's distinct labels. Error messages call the edge `name`.

    A set is sorted, so that the order of the nodes is the same in every run.
    """
    if isinstance(edge, str | bytes) or not isinstance(edge, Iterable):
        raise TypeError(f"{name} must be a collection of labels, not {edge!r}.")
    if isinstance(edge, set | frozenset):
        return sorted(edge, key=repr)
    try:
        return list(dict.fromkeys(_as_python(edge)))
    except TypeError as error:
        raise TypeError(
            f"{name} has a label that is not hashable: {edge!r}. {_WEIGHTS_HINT}"
        ) from error


def _number_labels(
    members: Sequence[Hashable], nodes: Iterable[Hashable] | None
) -> tuple[Labels, np.ndarray]:
    """Return the distinct labels, and the index of each of `members` among them.

    The labels in `nodes` come first. The others follow in order of appearance, or in increasing
    order if all of `members` are integers.
    """
    found: Iterable[Any] = dict.fromkeys(members)
    if all(isinstance(label, Integral) for label in found):
        found = sorted(found)
    first = () if nodes is None else _as_python(nodes)
    number: dict[Hashable, int] = {
        label: k for k, label in enumerate(dict.fromkeys(itertools.chain(first, found)))
    }
    return Labels(number), np.fromiter(map(number.__getitem__, members), np.int32, len(members))


def _number_table(
    table: np.ndarray, nodes: Iterable[Hashable] | None
) -> tuple[np.ndarray, Labels, np.ndarray]:
    """Number an integer array with one edge in each row, without a Python loop over the edges.

    It returns the number of distinct nodes in each edge, followed by the results of
    `_number_labels`.
    """
    table = np.sort(table, axis=1)
    distinct = np.ones(table.shape, bool)
    distinct[:, 1:] = table[:, 1:] != table[:, :-1]
    found, inverse = distinct_integers(table[distinct])
    labels, numbers = _number_labels(found.tolist(), nodes)
    return distinct.sum(axis=1), labels, numbers[inverse]
