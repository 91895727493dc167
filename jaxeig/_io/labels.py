"""Numbering the labels in a table's cells, and doubting the odd ones."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from .._tensors.edges import distinct_integers
from .cells import SHEET_ERRORS, Cells, pc, to_numpy
from .options import doubt

_MISSING = {"NA", "N/A", "n/a", "NaN", "nan", "NULL", "None", *SHEET_ERRORS}


def numbered(cells: Cells) -> tuple[list[Hashable], np.ndarray]:
    """The labels and each cell's number: integers in order if all are, else text as it comes."""
    if (integers := cells.integers()) is not None:
        found, places = distinct_integers(integers)
        return found.tolist(), places
    encoded = pc.dictionary_encode(cells.text)
    return encoded.dictionary.to_pylist(), to_numpy(encoded.indices)


def question_strays(labels: list[Any], format: str) -> None:
    """A mark for a missing value, or a word among numbers, is seldom meant as a node."""
    if not labels or not isinstance(labels[0], str):
        return
    words = [label for label in labels if not (label.isdigit() and label.isascii())]
    if missing := _MISSING.intersection(words):
        stray, why = min(missing), "may mark a missing value"
    elif 0 < len(words) < len(labels) / 3:
        stray = words[0]
        why = f"{len(labels) - len(words):,} of the {len(labels):,} labels are whole numbers"
    else:
        return
    doubt(f"{stray[:40]!r} is read as a node, but {why}. Confirm that with --format {format}")
