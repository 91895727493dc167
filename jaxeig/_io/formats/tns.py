"""The reader of `.tns` text: FROSTT's lists of entries, and Tensor Toolbox's exported tensors."""

import math
import re
from pathlib import Path

import numpy as np

from ..._inputs.convert import as_tensor
from ..._tensors.dense.tensor import check_shape
from ..._tensors.sparse.tensor import from_entries
from ..limits import check_dim
from ..options import Loaded, Options, add_warning
from ..text import read_text
from .number_file import NumberFile

# MATLAB's `export_data` ends each size line with a space, but no line of values.
_MATLAB_SIZES = re.compile(r"matrix\r?\n2 \r?\n\d+ \d+ \r?\n\S+\r?\n")


def read(path: Path, options: Options) -> Loaded:
    text = read_text(path, options.encoding, errors="replace")
    file, from_matlab = NumberFile.parse(text, options), bool(_MATLAB_SIZES.search(text[:1000]))
    del text
    if not len(file.rows):
        raise ValueError("it has no entries")
    # Tensor Toolbox starts the file with the name of the class.
    kind = " ".join(file.preamble[-1].fields).lower() if file.preamble else ""
    if kind == "tensor":
        return _dense(file, options.by_columns is not False)
    if kind == "matrix":
        return _matrix(
            file, True if from_matlab and options.by_columns is None else options.by_columns
        )
    if kind == "ktensor":
        raise ValueError("it holds a ktensor. Read it with pyttb and pass that to `as_tensor`")

    order = len(file.size_line(1)) if kind == "sptensor" else file.usual_width() - 1
    if order < 2:
        raise ValueError(f"{file.line_prefix(-1)}an entry needs 2 or more indices and a value")
    start, shape, count = _size_lines(file, order)
    table = file.array(start, order + 1)
    file.check_count(len(table), count)
    indices, base = file.zero_based_indices(
        table[:, :-1], start, shape[0] if shape else None, options.index_base
    )
    # If the dimension is too large, the message cites the row from which it was taken.
    if shape is None:
        dim, row = indices.max() + 1, start + int(indices.max(axis=1).argmax())
    else:
        dim, row = shape[0], 0
    check_dim(dim, len(table), file.line_prefix(row))
    tensor = from_entries(indices.astype(np.int32), table[:, -1], (int(dim),) * order)
    return Loaded(tensor, "list of entries", base)


def _size_lines(file: NumberFile, order: int) -> tuple[int, tuple[int, ...] | None, int | None]:
    """Return the row at which the entries start, and the declared shape and number of entries.

    Either of the last two is `None` if it is not declared. Size lines are recognised by having
    fewer fields than an entry. With `/` between lines, the accepted forms are `shape`,
    `order / shape`, `order count / shape` and `order / shape / count`.
    """
    start = 0
    while start < min(3, len(file.rows)) and file.rows.widths[start] <= order:
        start += 1
    if start == 0:
        return 0, None, None
    lines = [file.size_line(k) for k in range(start)]
    shape, others = lines.pop(min(start - 1, 1)), [n for line in lines for n in line]
    if (
        len(shape) != order
        or others[:1] not in ([], [order])
        or len(others) > 2
        or (start == 1 and len(set(shape)) > 1)
    ):
        raise ValueError(
            f"{file.line_prefix(start - 1)}this is neither an entry of {order + 1} numbers "
            f"nor the size of a tensor with {order} equal axes"
        )
    check_shape(tuple(shape))
    return start, tuple(shape), others[1] if others[1:] else None


def _dense_values(file: NumberFile) -> np.ndarray:
    """Read the values of a dense tensor in row-major order, with the last index varying fastest."""
    shape = tuple(file.size_line(1))
    check_shape(shape)
    values = file.array(2, file.rows.widths[2] if len(file.rows) > 2 else 1)
    if values.size != math.prod(shape):
        raise ValueError(f"{file.line_prefix(-1)}{values.size:,} values do not fill shape {shape}")
    return values.reshape(shape)


def _dense(file: NumberFile, by_columns: bool) -> Loaded:
    values = _dense_values(file)
    kind = f"Tensor Toolbox text, by {'columns' if by_columns else 'rows'}"
    return Loaded(as_tensor(values.T if by_columns else values), kind, 1)


def _matrix(file: NumberFile, by_columns: bool | None) -> Loaded:
    """Read a dense matrix, and warn if it could be in either row-major or column-major order."""
    values = _dense_values(file)
    if by_columns is None and file.rows.widths[-1] == 1 and (values != values.T).any():
        add_warning(
            "the matrix is read by rows, as pyttb writes it, but MATLAB writes by columns. Say "
            "which with the `by_columns` option, --by-columns or --no-by-columns"
        )
    return _dense(file, bool(by_columns))
