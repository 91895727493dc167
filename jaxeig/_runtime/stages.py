"""One body of code for a call that runs at once and for one that is traced.

A solver is written as Python that calls *stages*. On concrete values each stage is a program of its
own, and Python takes the branches and the loops between them, so only the stages that an input
reaches are compiled. When the call is traced, the same code becomes one program.
"""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar, cast

import jax
from jax import lax
from jaxtyping import Array

from .batches import in_chunks
from .control import hidden, loop
from .host import interruptible
from .internals import outside_transformations
from .modes import is_concrete, is_eager
from .programs import jit
from .sharding import unchecked
from .tangents import constant

P = ParamSpec("P")
T = TypeVar("T")


def run_stages(function: Callable[..., T], *arguments: Any, chunks: bool = True) -> T:
    """`function(*arguments)` without a derivative: stage by stage, or else as one program.

    With `chunks`, a `vmap` batch is taken one chunk at a time.
    """
    arguments = constant(arguments)
    if is_eager(arguments):
        return function(*arguments)
    return _one_program(function, arguments, chunks)


@jit
def _one_program(function: Callable[..., T], arguments: tuple, chunks: bool) -> T:
    return unchecked(
        functools.partial(in_chunks, function) if chunks else function, *hidden(arguments)
    )


def stage(function: Callable[P, T], long_running: bool = False) -> Callable[P, T]:
    """Make a function one stage of a solve.

    On concrete values a stage is a program of its own, so an eager solve compiles only the stages
    that it reaches. On traced values it is part of the program being traced.
    """
    jitted = jit(function, long_running)

    @functools.wraps(function)
    def call(*arguments: Any) -> T:
        if not is_concrete(arguments):
            return cast(Callable[..., T], function)(*arguments)
        # A stage may return NaN or infinity as a placeholder, which a later stage replaces.
        with jax.debug_nans(False), jax.debug_infs(False):
            return cast(Callable[..., T], jitted)(*arguments)

    return cast(Callable[P, T], call)


def while_running(step: Callable[..., T], state: T, *fixed: Any) -> T:
    """Like `control.loop`. On concrete values the loop is Python's, so `step` may have stages."""
    if not is_concrete((state, fixed)):
        return loop(step, state, *fixed)
    while cast(Any, state).running:
        state = step(state, *fixed)
    return state


def branch(condition: Array, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    """Like `lax.cond`. On a concrete condition the branch is Python's, so it may have stages."""
    if is_concrete(condition):
        return if_true() if condition else if_false()
    return lax.cond(condition, if_true, if_false)


def if_known(check: Callable[P, None]) -> Callable[P, None]:
    """Skip a check that reads its arguments' values, whenever any of those is traced."""

    @functools.wraps(check)
    def call(*arguments: P.args, **options: P.kwargs) -> None:
        if is_concrete((arguments, options)):
            with outside_transformations():
                check(*arguments, **options)

    return call


def require_known(tree: Any, message: str) -> None:
    """Raise TypeError if any value is traced."""
    if not is_concrete(tree):
        raise TypeError(message)


def if_traced(tree: T) -> T | None:
    """The tree, or `None` if it is concrete and so cannot be being differentiated.

    A program that attaches derivatives then need not take the tree, or be compiled for its shapes.
    """
    return None if is_concrete(tree) else tree


def notify(callback: Callable[..., None], *arrays: Array) -> None:
    """Call a Python function with the values of these arrays, now or when the program runs."""
    if is_concrete(arrays):
        callback(*jax.device_get(arrays))
    else:
        jax.debug.callback(interruptible(callback), *arrays)
