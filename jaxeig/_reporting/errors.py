"""Raising an error for a failure, at once or while a compiled program runs."""

from collections.abc import Callable
from typing import Any, NoReturn, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._runtime.control import batch_maximum
from .._runtime.host import not_exportable
from .._runtime.internals import members_of, raises_at_run_time
from .._runtime.modes import is_concrete
from .._runtime.programs import jit
from .._runtime.sharding import unchecked
from .results import BAD_INPUT, RESULTS

T = TypeVar("T")

_ADVICE = "To get NaN in place of this error, as a sampler needs, pass throw=False."
_EXPORT_ADVICE = (
    "jax.export cannot serialise the callback that raises an error when a solve fails. Pass "
    "throw=False, and check the `result`, or test the value for NaN."
)
_MESSAGES = [f"{RESULTS[item]} {_ADVICE}" for item in members_of(RESULTS).values()]


@eqx.filter_jit
def one_unless_failed(result: RESULTS) -> Array:
    """Return 1 if the result is a success, and otherwise raise an error at run time.

    With `EQX_ON_ERROR=nan`, a failure gives NaN instead. The host is called only on failure.
    """
    (code,) = jax.tree.leaves(result)  # the index of the result in `RESULTS`, or 0 for success
    worst = batch_maximum(code).clip(0)  # that of an empty batch is negative
    worst = not_exportable(worst, _EXPORT_ADVICE) if raises_at_run_time() else worst
    # This is 1, but computed from `worst` so that it has the same sharding, unlike a constant.
    one = jnp.minimum(worst, 0).astype(jnp.float32) + 1
    if jax.check_tracer_leaks.value:
        # Equinox reads the local variables of every frame on the stack. Before Python 3.13 that
        # keeps a copy of them, which JAX's leak checker would report.
        checked = lax.cond(worst > 0, lambda: jax.pure_callback(_raise, one, worst), lambda: one)
    else:
        checked = eqx.branched_error_if(one, worst > 0, worst, _MESSAGES)
    # Under `vmap`, `checked` belongs to no mesh. `ones_like` gives the output the mesh of `code`,
    # which a batch that is sharded along an explicit axis needs.
    return jnp.where(code > 0, checked, jnp.ones_like(code, jnp.float32))


def _raise(code: Array) -> NoReturn:
    raise RuntimeError(_MESSAGES[int(code)])


def raise_on_failure(
    output: T,
    result: RESULTS,
    source: Any,
    describe: Callable[[Any], str | None] = lambda tensor: tensor.describe_fault(),
) -> T:
    """Return the output, or raise an error if the result is a failure.

    A concrete result raises at once, and `describe(source)` can add the entry at fault to the
    message. For a traced result, the returned output depends on a check that raises at run time.
    """
    if not is_concrete(result):
        numbers, rest = eqx.partition(output, eqx.is_inexact_array)
        return eqx.combine(_depending_on(unchecked(one_unless_failed, result), numbers), rest)
    message = RESULTS[jax.device_get(result)]
    if not message:
        return output
    with jax.ensure_compile_time_eval():
        fault = describe(source) if source is not None and is_concrete(source) else None
    error = ValueError if message in (RESULTS[code] for code in BAD_INPUT) else RuntimeError
    cause, _, advice = message.removesuffix(".").partition(". ")
    raise error(f"{cause}: {fault}.{advice and f' {advice}.'}" if fault else message)


@jit
def _depending_on(check: Array, numbers: T) -> T:
    """Multiply the numbers by the check, so that XLA cannot remove it as unused.

    The check is 1, except that a failure makes it NaN under `EQX_ON_ERROR=nan`.
    """
    return jax.tree.map(lambda leaf: leaf * check.astype(leaf.dtype), numbers)


def unless_stalled(
    vector: Array,
    solved: Array | None,
    throw: bool,
    failure: RESULTS = RESULTS.linear_solve_stalled,
) -> Array:
    """Return the vector if its solve converged, or cannot fail. Otherwise raise, or give NaN."""
    if solved is None:
        return vector
    if throw:
        result = RESULTS.where(solved, RESULTS.successful, failure)
        return vector * unchecked(one_unless_failed, result).astype(vector.dtype)
    return jnp.where(solved, vector, jnp.nan)
