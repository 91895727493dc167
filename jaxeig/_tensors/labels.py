"""The labels of a tensor's nodes."""

import functools
from collections.abc import Hashable, Iterable


class Labels:
    """The node labels, in a hashable form that can be a static field of a tensor.

    `jit` hashes static fields at every call, so the hash is cached.
    """

    def __init__(self, values: Iterable[Hashable]) -> None:
        self.values = values if isinstance(values, range) else tuple(values)

    @functools.cached_property
    def _hash(self) -> int:
        return hash(self.values)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Labels) and self.values == other.values)

    def __len__(self) -> int:
        return len(self.values)

    def __repr__(self) -> str:
        return f"<{len(self)} labels>"

    def __reduce__(self) -> tuple:
        # The cached hash is not pickled, because a string's hash differs between processes.
        return Labels, (self.values,)
