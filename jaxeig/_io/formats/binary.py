"""The readers of NumPy's `.npy` and `.npz` and MATLAB's `.mat`. Nothing is unpickled."""

import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from ..._inputs.convert import as_tensor
from ..._tensors.base import AbstractTensor
from ..._tensors.sparse.tensor import from_entries
from ..limits import ARRAY_LIMIT, check_archive, check_dim
from ..options import Loaded, Options, add_warning
from .matlab import Struct, read_variables


def read(path: Path, options: Options) -> Loaded:
    if options.format == "mat":
        variable = _choose_variable(read_variables(path), options.key)
        return Loaded(_convert(variable, path.stat().st_size), "MATLAB variable", 1)
    return Loaded(_npy(path) if options.format == "npy" else _npz(path, options.key), "NumPy array")


def _npy(path: Path) -> AbstractTensor:
    with path.open("rb") as file:
        if file.read(6) != np.lib.format.MAGIC_PREFIX:
            raise ValueError("it is not a NumPy .npy file")
    ARRAY_LIMIT.check(path.stat().st_size, path.stat().st_size)
    # Mapping the file checks its header against its length before anything is allocated.
    return as_tensor(np.array(np.load(path, mmap_mode="r", allow_pickle=False)))


def _npz(path: Path, key: str | None) -> AbstractTensor:
    """Read a sparse array if the archive has the members of one, and otherwise a dense array."""
    file_size = path.stat().st_size
    with zipfile.ZipFile(path) as archive:
        check_archive(archive, file_size, ARRAY_LIMIT)
    with np.load(path, allow_pickle=False) as arrays:
        # A `key` selects a single array, so no sparse format is looked for.
        names = set(arrays) if key is None else set()
        if "fill_value" in names and arrays["fill_value"] != 0:
            raise ValueError("the sparse array's fill value must be 0")
        if {"coords", "data", "shape"} <= names:  # pydata sparse, and SciPy's coo_array
            return _sparse(arrays["coords"].T, arrays["data"], arrays["shape"])
        if {"compressed_axes", "indptr", "indices", "data", "shape"} <= names:
            return _gcxs(arrays)
        if {"format", "data", "shape"} <= names:
            return _convert(scipy.sparse.load_npz(path), file_size)
        if {"indices", "values"} <= names and names & {"dim", "shape"}:
            values, shape = arrays["values"], arrays.get("shape")
            indices = _indices_as_rows(arrays["indices"], values.size)
            if shape is None:
                shape = [arrays["dim"].item()] * indices.shape[-1]
            return _sparse(indices, values, shape)
        return _convert(_choose_variable(arrays, key), file_size)


def _indices_as_rows(indices: np.ndarray, count: int) -> np.ndarray:
    """Return the indices with one row for each of the `count` entries.

    PyTorch and pydata sparse store one column for each entry, so theirs are transposed.
    """
    if indices.ndim != 2 or count not in indices.shape:
        raise ValueError(
            f"its indices have shape {indices.shape}, which does not match {count} values"
        )
    if indices.shape == (count, count) and (indices != indices.T).any():
        add_warning(
            "its indices are square, and are read as one entry a row. If each column is an entry, "
            "save them as `coords`, beside `data` and `shape`"
        )
    return indices if len(indices) == count else indices.T


def _gcxs(arrays: Mapping[str, np.ndarray]) -> AbstractTensor:
    """Read the GCXS format of pydata sparse.

    This is a CSR matrix. Its row index is the flattened index of the compressed axes, and its
    column index is that of the other axes.
    """
    shape, row_axes = arrays["shape"].tolist(), arrays["compressed_axes"].ravel().tolist()
    column_axes = [axis for axis in range(len(shape)) if axis not in row_axes]
    row_lengths = np.diff(arrays["indptr"])
    if (row_lengths < 0).any() or row_lengths.sum() != arrays["data"].size:
        raise ValueError("its `indptr` does not match its `data`")
    index_by_axis = {}
    for axes, flat in (
        (row_axes, np.repeat(np.arange(len(row_lengths)), row_lengths)),
        (column_axes, arrays["indices"]),
    ):
        index_by_axis |= zip(
            axes, np.unravel_index(flat, [shape[axis] for axis in axes]), strict=True
        )
    return _sparse(
        np.stack([index_by_axis[axis] for axis in sorted(index_by_axis)], 1), arrays["data"], shape
    )


def _choose_variable(variables: Mapping[str, Any], key: str | None) -> Any:
    """Return the variable that `key` names, or else the only one that could be a tensor."""
    if key is not None:
        if key not in variables:
            raise ValueError(f"it has no array {key!r}, only {sorted(variables)}")
        return variables[key]

    def plausible(value: Any) -> bool:
        shape = getattr(value, "shape", ())
        return isinstance(value, Struct) or (
            len(shape) > 1 and len(set(shape)) == 1 and shape[0] > 1
        )

    names = (
        list(variables)
        if len(variables) == 1
        else [n for n in variables if plausible(variables[n])]
    )
    if len(names) != 1:
        raise ValueError(
            f"it holds the arrays {sorted(variables)}. Choose one with the `key` option, --key NAME"
        )
    return variables[names[0]]


def _convert(value: Any, file_size: int) -> AbstractTensor:
    """Convert an array, a sparse array or a MATLAB struct to a tensor, within the size limits."""
    if isinstance(value, Struct):
        return _from_struct(value, file_size)
    if value is None:
        raise ValueError("its variable is neither an array of numbers nor a struct that holds one")
    if scipy.sparse.issparse(value):
        check_dim(max(value.shape), value.nnz)
        if hasattr(value, "check_format"):
            value.check_format(full_check=True)
    else:
        # Count 8 bytes for each entry, because smaller types are converted to floats.
        ARRAY_LIMIT.check(8 * value.size, file_size)
    return as_tensor(value)


def _from_struct(struct: Struct, file_size: int) -> AbstractTensor:
    if struct.length != 1:
        raise ValueError(
            f"it holds an array of {struct.length} structs, of which only one can be the tensor. "
            "Save that one as a variable of its own"
        )
    fields = struct.fields
    if {"subs", "vals", "size"} <= set(fields):  # Tensor Toolbox's sptensor
        if (fields["subs"] % 1).any():
            raise ValueError("its subscripts are not whole numbers")
        return _sparse(fields["subs"].astype(np.int64) - 1, fields["vals"], fields["size"])
    if {"data", "A"} <= set(fields):
        raise ValueError("its struct has both `A` and `data`. Save one as a variable of its own")
    for name in ("data", "A"):  # Tensor Toolbox's tensor, and the SuiteSparse collection's Problem
        if name in fields:
            return _convert(fields[name], file_size)
    raise ValueError("its struct has no field `A` or `data`, nor `subs`, `vals` and `size`")


def _sparse(indices: np.ndarray, values: np.ndarray, shape: Any) -> AbstractTensor:
    shape = tuple(int(size) for size in np.ravel(shape))
    check_dim(max(shape, default=0), values.size)
    return from_entries(indices, values, shape)
