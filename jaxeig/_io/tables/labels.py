"""Assigning an index to each distinct label in a table's cells."""

from collections.abc import Hashable

import numpy as np

from ..._numerics.distinct import distinct_integers
from .cells import Cells, pc, to_numpy


def encode_labels(cells: Cells) -> tuple[list[Hashable], np.ndarray]:
    """Return the distinct labels, and for each cell the index of its label.

    If all the cells hold integers, the labels are integers in increasing order. Otherwise they are
    text, in order of first appearance.
    """
    if (integers := cells.integers()) is not None:
        labels, indices = distinct_integers(integers)
        return labels.tolist(), indices
    encoded = pc.dictionary_encode(cells.text)
    return encoded.dictionary.to_pylist(), to_numpy(encoded.indices)
