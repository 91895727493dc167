"""Conversion of other libraries' objects to tensors.

None of the optional libraries is imported here. If a user passes one's object, that library is
already in `sys.modules`, and its classes are looked up there.
"""

import sys
import warnings
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from .._reporting.warnings import warn
from .._runtime.modes import is_concrete
from .._tensors.arrays import real_array
from .._tensors.base import AbstractTensor
from .._tensors.dense.labelled import labelled, match_names, numbering_prefix
from .._tensors.dense.tensor import DenseTensor, check_shape
from .._tensors.sparse.tensor import SparseTensor, TransitionRates, from_entries
from . import graphs
from .lineax_operators import from_lineax

_EDGE_LIST_HINT = "For a list of edges, use jaxeig.Hypergraph.from_edges(edges, weights)."
_BLOCKS_HINT = (
    "If they are the blocks of a matrix, as jax.jacfwd returns for a tuple, join them with "
    "jnp.block([list(row) for row in blocks])."
)
_FUNCTION = (
    "A function is not a tensor until its argument's shape is known. Pass "
    "jaxeig.Operator(function, like), where `like` is an array such as jnp.ones(n)."
)
_SCIPY_OPERATOR = (
    "JAX cannot trace a SciPy LinearOperator. Write its product with jax.numpy, and pass "
    "jaxeig.Operator(lambda x: ..., jnp.ones(n))."
)
_TRANSITION_LIST_HINT = (
    "An absorbing state needs a row too, which may be all zeros. For a list of moves, pass a "
    "directed graph, such as a NetworkX DiGraph."
)


def as_tensor(obj: Any, *, weight: bool | str | None = None) -> AbstractTensor:
    """Convert to an `AbstractTensor`. Every function that takes a tensor calls this first.

    It takes NumPy and JAX arrays, nested lists, square DataFrames, the sparse arrays of SciPy, JAX
    and pydata, pyttb tensors, Lineax operators, and the networks of NetworkX, igraph and XGI. A
    DataFrame's columns are matched to its rows by name. Networks keep their labels. A directed
    edge from u to v adds to row v, as in NetworkX's eigenvector centrality.

    Args:
        obj: The object to convert.
        weight: For a network, the name of the edges' attribute that holds the weights, or False for
            none. The default is one called `weight`, `value`, `count` or the like. An edge that
            lacks it has the weight 1.
    """
    if (network := _as_network(obj, weight, False)) is not None:
        return network
    if weight is not None:
        raise TypeError("weight applies only to the networks of NetworkX, igraph and XGI.")
    if isinstance(obj, AbstractTensor):
        return obj
    for module, name, convert in _CONVERTERS:
        if _is_instance(obj, module, name):
            return convert(obj)
    if callable(obj) and not hasattr(obj, "__iter__"):  # NetworkX has lists that are callable
        raise TypeError(_SCIPY_OPERATOR if hasattr(obj, "matvec") else _FUNCTION)
    try:
        tensor = DenseTensor(real_array(obj, "The tensor", check_range=True))
    except (TypeError, ValueError) as error:
        if not _may_be_edges(obj):
            raise
        hint = _BLOCKS_HINT if _may_be_blocks(obj) else _EDGE_LIST_HINT
        raise type(error)(f"{error} {hint}") from error
    if _may_be_blocks(obj):
        warn(
            f"These nested arrays are stacked into a tensor of order {tensor.order}. "
            f"{_BLOCKS_HINT} To confirm the stacking, pass jnp.array(blocks)."
        )
    # Two pairs (u, v) or three triples (u, v, weight) also have the shape of a square matrix.
    if isinstance(obj, list) and tensor.order == 2 and tensor.dim < 4 and all(map(_is_edge, obj)):
        warnings.warn(
            f"This square list of tuples is read as a matrix. {_EDGE_LIST_HINT}", stacklevel=2
        )
    return tensor


def as_chain(obj: Any) -> AbstractTensor:
    """Convert a Markov chain as `as_tensor` does.

    A graph's weights may also be called `rate`, `prob` or `probability`, and the advice in error
    messages is adapted to chains.
    """
    if (network := _as_network(obj, None, True)) is not None:
        return network
    if isinstance(obj, TransitionRates):
        return obj.without_loops()
    try:
        return as_tensor(obj)
    except (TypeError, ValueError) as error:
        if _EDGE_LIST_HINT not in str(error):
            raise
        raise type(error)(str(error).replace(_EDGE_LIST_HINT, _TRANSITION_LIST_HINT)) from error


def _as_network(obj: Any, weight: bool | str | None, chain: bool) -> AbstractTensor | None:
    converters = (f for module, name, f in _NETWORKS if _is_instance(obj, module, name))
    return next((convert(obj, weight, chain) for convert in converters), None)


def _is_instance(obj: Any, module: str, name: str) -> bool:
    """Whether `obj` is an instance of `module.name`, without importing the module."""
    return isinstance(obj, getattr(sys.modules.get(module), name, ()))


def _may_be_edges(obj: Any) -> bool:
    """Whether an object that is not a valid tensor may have been meant as a list of edges."""
    if hasattr(obj, "shape"):
        return len(obj.shape) == 2 and obj.shape[0] != obj.shape[1]
    return not isinstance(obj, str | bytes) and hasattr(obj, "__iter__")


def _may_be_blocks(obj: Any) -> bool:
    """Whether the object is a table of matrices, as `jax.jacfwd` returns for a tuple of vectors."""
    rows = filter(_is_nested, obj) if _is_nested(obj) else ()
    return any(getattr(block, "ndim", 0) >= 2 for row in rows for block in row[:1])


def _is_nested(obj: Any) -> bool:
    return isinstance(obj, list | tuple)


def _is_edge(row: Any) -> bool:
    return isinstance(row, tuple) and len(row) > 1 and all(type(node) is int for node in row[:2])


def _from_frame(frame: Any) -> DenseTensor:
    """Convert a square DataFrame, matching its columns to its rows by name where possible."""
    rows, columns = frame.index.tolist(), frame.columns.tolist()
    numeric = all(dtype.kind in "biuf" for dtype in frame.infer_objects().dtypes)
    extra_columns = {str(name).lower() for name in columns} - set(map(str, rows))
    is_edge_list = {"source", "target"} <= extra_columns
    if len(rows) != len(columns) or not numeric or is_edge_list:
        raise ValueError(
            f"A DataFrame must be a square table of numbers, with any names in its index, but this "
            f"one has {len(rows):,} rows and {len(columns):,} columns, which begin {columns[:5]}. "
            f"{_EDGE_LIST_HINT}"
        )
    is_float32 = all(dtype == np.float32 for dtype in frame.dtypes)
    values = frame.to_numpy(np.float32 if is_float32 else np.float64, na_value=np.nan)
    default_index = list(range(len(rows)))
    # The names agree only as strings, such as the row 1 and the column "1".
    if set(rows) != set(columns) and set(map(str, rows)) == set(map(str, columns)):
        return labelled(values[:, match_names([*map(str, rows)], [*map(str, columns)])], rows)
    # One axis has pandas' default index, so the other one supplies the labels.
    if set(rows) != set(columns) and default_index in (rows, columns):
        if not set(rows).isdisjoint(columns):
            warn(
                f"The DataFrame's rows begin {rows[:4]} and its columns {columns[:4]}, so they are "
                "matched by position. If these are names, reindex both axes with all of them."
            )
        return labelled(values, columns if rows == default_index else rows)
    # Names such as 1, 2 or F1, F2 only number the rows or columns, so they are matched by position.
    if set(rows).isdisjoint(columns) and (
        numbering_prefix(rows) == "" or numbering_prefix(columns) is not None
    ):
        return labelled(values, columns if numbering_prefix(rows) == "" else rows)
    return labelled(values[:, match_names(rows, columns)], rows)


def _from_scipy(array: Any) -> SparseTensor:
    check_shape(array.shape)
    array = array.tocoo(copy=array.dtype == bool)
    # Repeated boolean entries combine by logical or, so they must count as 1 and not add up.
    if array.dtype == bool:
        array.sum_duplicates()
    return from_entries(np.stack(array.coords, axis=1), array.data, array.shape)


def _from_bcoo(array: Any) -> SparseTensor:
    """Convert JAX's `BCOO`, whose data and indices may be traced."""
    check_shape(array.shape)
    n, bcoo_type, batch = array.shape[0], type(array), array.shape[: array.n_batch]
    # A batch axis may be stored with length 1, so it is broadcast to its full length.
    data = jnp.broadcast_to(array.data, batch + array.data.shape[len(batch) :])
    indices = jnp.broadcast_to(array.indices, batch + array.indices.shape[len(batch) :])
    # The indices become int32, because a narrower type may not hold the batch indices. Clipping
    # keeps a 64-bit index from wrapping into range.
    indices = jnp.minimum(indices, n) if indices.dtype.itemsize > 4 else indices
    boolean, data = data.dtype == bool, data.astype(jnp.int32) if data.dtype == bool else data
    flat = bcoo_type((data, indices.astype(jnp.int32)), shape=array.shape)
    if flat.n_batch or flat.n_dense:
        flat = flat.update_layout(n_batch=0, n_dense=0, on_inefficient=None)
    # Repeated entries must be summed first if they may cancel, or if they are booleans, whose sum
    # is then clipped to 1.
    may_keep_repeats = is_concrete(data) and not boolean and not (np.asarray(data) < 0).any()
    if not (array.unique_indices or may_keep_repeats):
        flat = flat.sum_duplicates(nse=flat.nse)
    stored = (flat.indices < n).all(axis=1)  # BCOO pads with indices that are out of range
    values = jnp.where(stored, flat.data.clip(max=1) if boolean else flat.data, 0)
    return SparseTensor(jnp.where(stored[:, None], flat.indices, 0), values, n)


def _from_compressed(array: Any, by_rows: bool) -> SparseTensor:
    """Convert JAX's `CSR` or `CSC`.

    Entries beyond the last pointer get an index that is out of range, which marks them as padding.
    """
    positions = jnp.arange(len(array.data), dtype=array.indptr.dtype)
    major = jnp.searchsorted(array.indptr, positions, side="right") - 1
    pair = (major, array.indices) if by_rows else (array.indices, major)
    return _from_coordinates(array, *pair)


def _from_coordinates(array: Any, rows: Any, columns: Any) -> SparseTensor:
    indices = jnp.stack([rows.astype(jnp.int32), columns.astype(jnp.int32)], axis=1)
    return _from_bcoo(sys.modules[_JAX_SPARSE].BCOO((array.data, indices), shape=array.shape))


def _from_pydata(array: Any) -> SparseTensor:
    if array.fill_value != 0:
        raise ValueError(f"The sparse array's fill value must be 0, but is {array.fill_value}.")
    array = array.asformat("coo")
    return from_entries(array.coords.T, array.data, array.shape)


_JAX_SPARSE = "jax.experimental.sparse"
# Each item is (module, class name, converter). The first class that matches is used.
_CONVERTERS: list[tuple[str, str, Callable[[Any], AbstractTensor]]] = [
    ("scipy.sparse", "sparray", _from_scipy),
    ("scipy.sparse", "spmatrix", _from_scipy),
    (_JAX_SPARSE, "BCOO", _from_bcoo),
    (_JAX_SPARSE, "BCSR", lambda array: _from_bcoo(array.to_bcoo())),
    (_JAX_SPARSE, "CSR", lambda array: _from_compressed(array, by_rows=True)),
    (_JAX_SPARSE, "CSC", lambda array: _from_compressed(array, by_rows=False)),
    (_JAX_SPARSE, "COO", lambda array: _from_coordinates(array, array.row, array.col)),
    ("sparse", "SparseArray", _from_pydata),
    ("lineax", "AbstractLinearOperator", from_lineax),
    ("pandas", "DataFrame", _from_frame),
    ("pyttb", "sptensor", lambda tensor: from_entries(tensor.subs, tensor.vals, tensor.shape)),
    ("pyttb", "tensor", lambda tensor: as_tensor(tensor.data)),
    ("pyttb", "ktensor", lambda tensor: as_tensor(tensor.full())),
    ("pyttb", "ttensor", lambda tensor: as_tensor(tensor.full())),
]
_NETWORKS = [
    ("networkx", "Graph", graphs.from_networkx),
    ("igraph", "Graph", graphs.from_igraph),
    ("xgi", "DiHypergraph", graphs.from_directed_xgi),
    ("xgi", "Hypergraph", graphs.from_xgi),
]
