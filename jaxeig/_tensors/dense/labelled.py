"""Dense matrices whose nodes have labels."""

from collections import Counter
from collections.abc import Hashable, Sequence
from typing import Any

import equinox as eqx

from ..arrays import real_array
from ..labels import Labels
from .tensor import DenseTensor


class LabelledMatrix(DenseTensor):
    """A dense matrix from a table or a DataFrame.

    Attributes:
        entries: Row i and column j belong to `labels[i]` and `labels[j]`.
        labels: The nodes, in the order of the eigenvector.
    """

    _labels: Labels = eqx.field(static=True)

    @property
    def labels(self) -> tuple[Hashable, ...]:
        return tuple(self._labels.values)


def labelled(entries: Any, labels: Sequence[Hashable] | None) -> DenseTensor:
    """Build a `LabelledMatrix`, or a plain `DenseTensor` if `labels` is `None`."""
    entries = real_array(entries, "The matrix", check_range=True)
    if labels is None:
        return DenseTensor(entries)
    _check_distinct(labels)
    return LabelledMatrix(entries, Labels(labels))


def match_names(rows: Sequence[Hashable], columns: Sequence[Hashable]) -> list[int]:
    """Return, for each name in `rows`, the index of the same name in `columns`."""
    _check_distinct(rows)
    _check_distinct(columns)
    index_of = {name: k for k, name in enumerate(columns)}
    if missing := [name for name in rows if name not in index_of]:
        raise ValueError(f"The matrix has a row {missing[0]!r}, but no column of that name.")
    return [index_of[name] for name in rows]


def numbering_prefix(names: Sequence[Hashable]) -> str | None:
    """Return the common prefix if the names are consecutive numbers from 0 or 1 after a prefix.

    The result is "F" for F1, F2, F3, the empty string for 0, 1, 2, and `None` for names that are
    not numbered in this way.
    """
    for first in (0, 1) if names else ():
        prefix = str(names[0]).removesuffix(str(first))
        if all(str(name) == f"{prefix}{k}" for k, name in enumerate(names, first)):
            return prefix
    return None


def _check_distinct(names: Sequence[Hashable]) -> None:
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(f"The matrix has the name {repeated[0]!r} twice.")
