"""Keeping the analyses of the last few sparsity patterns, since a loop meets the same ones again.

An analysis is reused only for arguments that are equal in every entry, so it is never stale.
"""

import functools
import threading
from collections.abc import Callable
from typing import Any, NamedTuple, ParamSpec, TypeVar

import numpy as np

P = ParamSpec("P")
T = TypeVar("T")

# The limits on what is kept. An analysis takes some tens of bytes for each entry of its arguments.
_MAX_ANALYSES, _MAX_ENTRIES = 16, 2**24


class _Analysis(NamedTuple):
    function: Callable
    arguments: list[np.ndarray]
    result: Any


_kept: list[_Analysis] = []  # the most recently used comes first
_lock = threading.Lock()


def remembered(function: Callable[P, T]) -> Callable[P, T]:
    """Reuse the results of a pure function of arrays and numbers. Callers must not edit them."""

    @functools.wraps(function)
    def call(*arguments: Any) -> T:
        with _lock:
            for k, (other, key, result) in enumerate(_kept):
                if other is function and all(map(np.array_equal, key, arguments)):
                    _kept.insert(0, _kept.pop(k))
                    return result
        # The arrays may be XLA's buffers, which it overwrites later.
        copies = [np.array(a) if isinstance(a, np.ndarray) else a for a in arguments]
        result = function(*copies)  # pyright: ignore[reportCallIssue]
        _keep(_Analysis(function, copies, result))
        return result

    return call  # pyright: ignore[reportReturnType]


def _keep(analysis: _Analysis) -> None:
    with _lock:
        _kept.insert(0, analysis)
        sizes = np.cumsum([sum(map(np.size, kept.arguments)) for kept in _kept])
        del _kept[min(np.searchsorted(sizes, _MAX_ENTRIES, "right"), _MAX_ANALYSES) :]
