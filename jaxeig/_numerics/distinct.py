"""Finding the distinct integers or rows of a NumPy array, faster than `np.unique`."""

import numpy as np


def distinct_integers(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return `np.unique(values, return_inverse=True)`.

    If the values are nonnegative and small relative to their number, a lookup table replaces the
    sort.
    """
    if not (values.size and values.min() >= 0 and values.max() < 4 * values.size):
        return np.unique(values, return_inverse=True)
    present = np.zeros(int(values.max()) + 1, bool)
    present[values] = True
    return np.flatnonzero(present), (np.cumsum(present, dtype=np.int32) - 1)[values]


def distinct_rows(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the sorted distinct rows of a table, and the index of each row among them.

    Where possible, each row is encoded as one 64-bit integer, so that only scalars are sorted.
    """
    base = int(table.max(initial=0)) + 1
    if table.dtype.kind not in "iu" or table.min(initial=0) < 0 or base ** table.shape[1] >= 2**63:
        rows, inverse = np.unique(table, axis=0, return_inverse=True)
        return rows, inverse.ravel()
    shape = (base,) * table.shape[1]
    keys, inverse = np.unique(
        np.ravel_multi_index(tuple(table.T.astype(np.int64)), shape), return_inverse=True
    )
    return np.stack(np.unravel_index(keys, shape), axis=1), inverse
