"""The reader of Matrix Market text.

It accepts some departures from the standard that are found in collections of networks, such as a
size line in a comment, or a symmetric matrix with both of its triangles.
"""

import re
from pathlib import Path

import numpy as np

from ..._inputs.convert import as_tensor
from ..._tensors.base import AbstractTensor
from ..._tensors.dense.tensor import check_shape
from ..._tensors.sparse.tensor import from_entries
from ..limits import check_dim
from ..options import Loaded, Options
from ..text import read_text
from .number_file import NumberFile

_BANNER = re.compile(
    r"%+\s*MatrixMarket\W+matrix\W+(coordinate|array)\W+([\w-]+)\W+([\w-]+)", re.IGNORECASE
)
_FIELDS = ("real", "double", "integer", "unsigned-integer", "pattern")
# The sign s in A[j, i] = s A[i, j] for each kind of symmetry, or 0 if there is none.
_SYMMETRY_SIGNS = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}


def read(path: Path, options: Options) -> Loaded:
    text = read_text(path, options.encoding, errors="replace")
    if not (banner := _BANNER.search(text)):
        raise ValueError(
            "line 1: expected a banner such as '%%MatrixMarket matrix coordinate real general'"
        )
    layout, field, symmetry = (word.lower() for word in banner.groups())
    if field not in _FIELDS or symmetry not in _SYMMETRY_SIGNS:
        raise ValueError(
            f"the matrix is {field} {symmetry}, but must be real, and general or symmetric"
        )
    file, kind = NumberFile.parse(text, options), f"Matrix Market, {symmetry}"
    del text, banner
    if layout == "array":
        return Loaded(_dense(file, _SYMMETRY_SIGNS[symmetry]), kind, 1)

    start, sizes = _sizes(file)
    table = file.array(start, 2 if field == "pattern" else 3)
    indices, base = file.zero_based_indices(table[:, :2], start, sizes[0], options.index_base)
    file.check_count(len(table), sizes[2])
    check_dim(sizes[0], sizes[2], file.line_prefix(0))
    values = np.ones(len(table)) if field == "pattern" else table[:, 2]
    entries = indices.astype(np.int64), values
    if _SYMMETRY_SIGNS[symmetry]:
        entries = _with_transposed_entries(
            file.rows.lines[start:], *entries, _SYMMETRY_SIGNS[symmetry]
        )
    return Loaded(from_entries(*entries, tuple(sizes[:2])), kind, base)


def _sizes(file: NumberFile) -> tuple[int, list[int]]:
    """Return the row at which the entries start, and the numbers of rows, columns and entries.

    A comment is taken as the size line if it describes a square matrix with as many entries as the
    file has rows.
    """
    for comment in file.rows.comments:
        words = " ".join(comment.fields).lstrip("% ").split()
        is_size_line = len(words) == 3 and all(re.fullmatch(r"[0-9]{1,18}", word) for word in words)
        if is_size_line and int(words[2]) == len(file.rows) and words[0] == words[1]:
            return 0, [int(word) for word in words]
    sizes = file.size_line(0)
    if len(sizes) != 3:
        raise ValueError(f"{file.line_prefix(0)}expected the matrix's sizes")
    check_shape(tuple(sizes[:2]))
    return 1, sizes


def _with_transposed_entries(
    lines: np.ndarray, indices: np.ndarray, values: np.ndarray, sign: int
) -> tuple[np.ndarray, np.ndarray]:
    """Add the transposed entry of each off-diagonal entry, unless the file also gives it.

    Where the file gives both, they must agree after duplicate entries have been summed.
    """
    rows, columns = indices.T
    missing = rows != columns
    if (rows < columns).any() and (rows > columns).any():
        n = int(indices.max()) + 1
        keys, key_indices = np.unique(rows * n + columns, return_inverse=True)
        mirror = np.searchsorted(keys, columns * n + rows).clip(max=len(keys) - 1)
        has_mirror = missing & (keys[mirror] == columns * n + rows)
        totals = np.bincount(key_indices, values)
        if (conflicting := has_mirror & (totals[mirror] != sign * totals[key_indices])).any():
            raise ValueError(
                f"line {lines[conflicting.argmax()]}: this entry differs from its mirror image, "
                "though the banner says that the matrix is symmetric"
            )
        missing &= ~has_mirror
    return np.r_[indices, indices[missing, ::-1]], np.r_[values, sign * values[missing]]


def _dense(file: NumberFile, sign: int) -> AbstractTensor:
    """Read the `array` layout, which lists the values column by column.

    With a symmetry it lists only the lower triangle, and omits the diagonal if it is skew.
    """
    sizes = file.size_line(0)
    if len(sizes) != 2:
        raise ValueError(f"{file.line_prefix(0)}expected the matrix's sizes")
    check_shape(tuple(sizes))
    n, values = sizes[0], file.array(1, 1).ravel()
    file.check_count(len(values), n * (n + sign) // 2 if sign else n * n)
    if not sign:
        return as_tensor(values.reshape(n, n).T)
    upper = np.zeros((n, n))
    upper[np.triu_indices(n, int(sign < 0))] = values
    return as_tensor(upper.T + sign * np.triu(upper, 1))
