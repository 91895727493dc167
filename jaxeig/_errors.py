"""Raising an error while a compiled program runs."""

from typing import NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ._runtime.control import batch_maximum
from ._runtime.host import not_exportable
from ._runtime.internals import members_of, raises_at_run_time
from ._solution import RESULTS

_ADVICE = "To get NaN in place of this error, as a sampler needs, pass throw=False."
_EXPORT_ADVICE = (
    "jax.export cannot serialise the callback that raises an error when a solve fails. Pass "
    "throw=False, and check the `result`, or test the value for NaN."
)
_MESSAGES = [f"{RESULTS[item]} {_ADVICE}" for item in members_of(RESULTS).values()]


@eqx.filter_jit
def one_unless_failed(result: RESULTS) -> Float[Array, ""]:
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
