"""Numbering the labels in a table's cells."""

from collections.abc import Hashable

import numpy as np

from .._tensors.edges import distinct_integers
from .cells import Cells, pc, to_numpy


def numbered(cells: Cells) -> tuple[list[Hashable], np.ndarray]:
    """The labels and each cell's number: integers in order if all are, else text as it comes."""
    if (integers := cells.integers()) is not None:
        found, places = distinct_integers(integers)
        return found.tolist(), places
    encoded = pc.dictionary_encode(cells.text)
    return encoded.dictionary.to_pylist(), to_numpy(encoded.indices)
