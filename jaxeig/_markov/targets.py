"""From the `targets` that a user names to a group number for each state."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from .._runtime.stages import require_known
from .chain import Labels, never_left
from .moves import Moves

NO_TARGETS = (
    "The chain has no absorbing state, which is one that is never left. Pass `targets` (--targets)."
)
_MASK_ADVICE = "For a mask, pass numpy.flatnonzero(mask)."


class Targets(NamedTuple):
    names: tuple[Hashable, ...]
    groups: Any  # for each state, the index of its target's name, or -1

    @staticmethod
    def of(targets: Any, labels: Labels) -> "Targets":
        """Read a list of states, or a mapping from names to such lists."""
        require_known(
            list(targets.values()) if isinstance(targets, Mapping) else targets,
            "targets must be known when the call is traced, so pass a Python list.",
        )
        numbers = {label: k for k, label in enumerate(labels)}
        if isinstance(targets, Mapping):
            named = [(name, _states(states, numbers)) for name, states in targets.items()]
        else:
            named = [(labels[state], [state]) for state in _states(targets, numbers)]
            if len(dict(named)) < len(named):
                raise ValueError(f"targets has a state twice. {_MASK_ADVICE}")
        if not named or not all(states for _, states in named):
            raise ValueError("targets is empty, or has a group with no state.")
        groups = np.full(len(labels), -1, np.int32)
        for k, (name, states) in enumerate(named):
            if taken := [state for state in states if groups[state] >= 0]:
                raise ValueError(
                    f"The state {labels[taken[0]]!r} is in two groups of targets, "
                    f"{named[groups[taken[0]]][0]!r} and {name!r}."
                )
            groups[states] = k
        return Targets(tuple(name for name, _ in named), groups)

    @staticmethod
    def absorbing(moves: Moves, labels: Labels) -> "Targets":
        """The default: each state that is never left."""
        require_known(
            moves,
            "Under jit or vmap, pass `targets`. Their number sets the shape of the result, so "
            "they cannot be found from the rates.",
        )
        if not (states := np.flatnonzero(never_left(moves, len(labels))).tolist()):
            raise ValueError(NO_TARGETS)
        return Targets.of([labels[state] for state in states], labels)


def _states(given: Any, numbers: Mapping[Hashable, int]) -> list[int]:
    """The numbers of the states in a list. A single state may stand for a list."""
    given = _in_python(given)
    is_one = isinstance(given, str) or not isinstance(given, Iterable) or _is_in(given, numbers)
    states = [_in_python(state) for state in ([given] if is_one else given)]
    for state in states:
        # Python takes True for 1, so a mask would otherwise pass as the states 0 and 1.
        if isinstance(state, bool) and not any(label is state for label in numbers):
            raise TypeError(f"targets must list states. {_MASK_ADVICE}")
        if not _is_in(state, numbers):
            hint = " To group states, pass a dict of lists." * isinstance(state, list | tuple | set)
            raise ValueError(
                f"The target {state!r} is not a state. The chain's {len(numbers):,} states begin "
                f"with {', '.join(map(repr, list(numbers)[:3]))}.{hint}"
            )
    return [numbers[state] for state in states]


def _in_python(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else value


def _is_in(state: Any, numbers: Mapping[Hashable, int]) -> bool:
    try:
        return state in numbers
    except TypeError:  # it cannot be hashed
        return False
