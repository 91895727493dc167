"""Other libraries' objects as tensors. None of those libraries is imported here."""

import sys
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from .arrays import real_array
from .base import AbstractTensor
from .dense import DenseTensor, check_shape
from .edges import Labels, of_pairs
from .hypergraph import Hypergraph
from .sparse import SparseTensor


def as_tensor(obj: Any) -> AbstractTensor:
    """Convert to an `AbstractTensor`. Every function that takes a tensor calls this first.

    It takes NumPy and JAX arrays, nested lists, SciPy sparse arrays, JAX `BCOO` and `BCSR`, pydata
    `sparse` arrays, pyttb tensors, NetworkX graphs and XGI hypergraphs. Networks keep their labels,
    and their edges' `"weight"` attribute, which is 1 where missing. A directed edge from u to v
    adds to row v, as in NetworkX's eigenvector centrality.
    """
    if isinstance(obj, AbstractTensor):
        return obj
    for module, name, convert in _CONVERTERS:
        if isinstance(obj, getattr(sys.modules.get(module), name, ())):
            return convert(obj)
    return DenseTensor(real_array(obj, "The tensor"))


def from_entries(indices: Any, values: Any, shape: tuple[int, ...]) -> SparseTensor:
    """A sparse tensor from entries on the host. Repeats are merged if any value is negative."""
    check_shape(tuple(shape))
    indices, values = np.asarray(indices).reshape(-1, len(shape)), np.asarray(values).ravel()
    if values.dtype.kind in "if" and (values < 0).any():
        indices, places = np.unique(indices, axis=0, return_inverse=True)
        values = np.bincount(places.ravel(), values).astype(np.result_type(values, np.float32))
    return SparseTensor(indices, values, int(shape[0]))


def _from_scipy(array: Any) -> SparseTensor:
    check_shape(array.shape)
    array = array.tocoo()
    return from_entries(np.stack(array.coords, axis=1), array.data, array.shape)


def _from_bcoo(array: Any) -> SparseTensor:
    check_shape(array.shape)
    if array.n_batch or array.n_dense:
        array = array.update_layout(n_batch=0, n_dense=0, on_inefficient=None)
    # BCOO marks padding with an index past the end.
    stored = (array.indices < array.shape[0]).all(axis=1)
    indices = jnp.where(stored[:, None], array.indices, 0)
    values = jnp.where(stored, array.data, jnp.zeros_like(array.data))
    return SparseTensor(indices, values, array.shape[0])


def _from_pydata(array: Any) -> SparseTensor:
    if array.fill_value != 0:
        raise ValueError(f"The sparse array's fill value must be 0, but is {array.fill_value}.")
    array = array.asformat("coo")
    return from_entries(array.coords.T, array.data, array.shape)


def _from_networkx(graph: Any) -> Hypergraph:
    number = {label: k for k, label in enumerate(graph)}
    ends, weights = [], []
    for u, v, weight in graph.edges(data="weight", default=1):
        ends += number[u], number[v]
        weights.append(weight)
    pairs = np.array(ends, np.int32).reshape(-1, 2)
    return Hypergraph._build(of_pairs(Labels(number), pairs, graph.is_directed()), weights)


def _xgi_weights(network: Any) -> list[float]:
    return network.edges.attrs("weight", missing=1).aslist()


def _from_xgi(network: Any) -> Hypergraph:
    return Hypergraph.from_edges(
        network.edges.members(), _xgi_weights(network), nodes=network.nodes
    )


def _from_directed_xgi(network: Any) -> Hypergraph:
    edges = network.edges.dimembers()
    return Hypergraph.from_directed_edges(edges, _xgi_weights(network), nodes=network.nodes)


_CONVERTERS: list[tuple[str, str, Callable[[Any], AbstractTensor]]] = [
    ("scipy.sparse", "sparray", _from_scipy),
    ("scipy.sparse", "spmatrix", _from_scipy),
    ("jax.experimental.sparse", "BCOO", _from_bcoo),
    ("jax.experimental.sparse", "BCSR", lambda array: _from_bcoo(array.to_bcoo())),
    ("sparse", "SparseArray", _from_pydata),
    ("pyttb", "sptensor", lambda tensor: from_entries(tensor.subs, tensor.vals, tensor.shape)),
    ("pyttb", "tensor", lambda tensor: as_tensor(tensor.data)),
    ("pyttb", "ktensor", lambda tensor: as_tensor(tensor.full())),
    ("pyttb", "ttensor", lambda tensor: as_tensor(tensor.full())),
    ("networkx", "Graph", _from_networkx),
    ("xgi", "DiHypergraph", _from_directed_xgi),
    ("xgi", "Hypergraph", _from_xgi),
]
