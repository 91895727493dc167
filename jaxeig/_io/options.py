"""The options and the result of a reader, and the collection of its warnings."""

import contextlib
from collections.abc import Iterator, Sequence
from contextvars import ContextVar
from typing import NamedTuple

from .._tensors.base import AbstractTensor

_pending_warnings: ContextVar[list[str]] = ContextVar("pending_warnings")


class Options(NamedTuple):
    """The keyword arguments of `load`. An option that is `None` is inferred from the file."""

    format: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: bool | None = None
    weight: bool | str | None = None
    directed: bool | None = None
    index_base: int | None = None
    key: str | None = None
    columns: Sequence[str | int] | None = None
    max_size: int | None = None
    by_columns: bool | None = None
    comments: bool | None = None
    # Whether the file holds a Markov chain. Edges are then directed unless the file says otherwise,
    # and a column or attribute with a name such as `rate` holds the weights.
    chain: bool = False
    # Whether the user left the layout open. A format such as `edges` confirms a doubtful reading.
    inferred: bool = True


class Loaded(NamedTuple):
    """A tensor, with a description of how its file was read."""

    tensor: AbstractTensor
    # The format or layout in words, such as "edge list".
    kind: str
    # The number that the file gives to the first node, if the nodes have no labels.
    first_index: int = 0
    # The source of a network's weights in words, or `None` if it is unweighted.
    weights: str | None = None
    # Descriptions of the columns or attributes that were ignored.
    unused: tuple[str, ...] = ()


def add_warning(message: str) -> None:
    """Record a warning, which is issued with the file's name when reading has finished.

    If an option would resolve the ambiguity, the message should name it.
    """
    _pending_warnings.get().append(message)


@contextlib.contextmanager
def collect_warnings() -> Iterator[list[str]]:
    """Yield the list to which `add_warning` appends within this context.

    The list is held in a context variable, so that threads can read files at the same time.
    """
    token = _pending_warnings.set([])
    try:
        yield _pending_warnings.get()
    finally:
        _pending_warnings.reset(token)
