"""A user's function as a PyTree, whose leaves are the values that it closes over.

All code of a user's passes through here: a tensor's `coupling`, a model, a cost, and the step of an
optimizer. It is traced anew at every call, because it may have been edited, or may read a global
that has changed. Only the trace goes into a compiled program, and never the function itself.
"""

import threading
import weakref
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .fingerprints import Fingerprint
from .internals import (
    eval_jaxpr,
    forget_all_conversions,
    forget_conversion,
    with_constants_as_inputs,
)
from .sharding import as_traced, like_varying


class _Trace:
    """A jaxpr without constants, and the structure of its output.

    It is a static field, and is compared by identity. So a compiled program is reused exactly if
    `shared` has found an earlier trace of the same computation.
    """

    def __init__(self, jaxpr: Any, outputs: Any, static: Any) -> None:
        self.jaxpr, self.fingerprint = jaxpr, Fingerprint.of(jaxpr)
        self.outputs = outputs  # the shapes of the arrays in the output
        self.static = static  # its other leaves

    def shared(self) -> "_Trace":
        """An earlier trace that is certainly the same as this one, or else this one."""
        with _lock:
            earlier = next(filter(self._is_same, list(_in_use)), self)
            _in_use.add(earlier)
        return earlier

    def _is_same(self, other: "_Trace") -> bool:
        try:
            same_output = eqx.tree_equal(self.static, other.static, typematch=True)
            return bool(same_output) and self.fingerprint.matches(other.fingerprint)
        except Exception:  # something cannot be compared, or a derivative rule cannot be traced
            return False


_in_use: weakref.WeakSet[_Trace] = weakref.WeakSet()
_lock = threading.RLock()


class Closure(eqx.Module):
    """A function of arrays. It can be passed to `jit`, and differentiated in its constants."""

    constants: list[Any]
    # The scalars that it uses, such as Python floats, in one vector for each dtype. A new value of
    # one then needs no new program.
    scalars: list[Any]
    trace: _Trace = eqx.field(static=True)

    @staticmethod
    def of(function: Callable[..., Any], *like: Any) -> "Closure":
        """Trace the function, for arguments with the shapes and dtypes of `like`."""
        # A GPU multiplies float32 matrices in lower precision by default, and the bracket's bound
        # on rounding would then be false.
        with jax.default_matmul_precision("highest"):
            like = jax.tree.map(_unsharded_type, like)
            closure, was_cached = _traced(function, like)
            # A second trace is needed if the first may have used JAX's cached copy of a NumPy array
            # that has been edited. Inside `shard_map` it is needed if a constant varies between the
            # devices, since the arguments will then vary too.
            if (varying := like_varying(like, closure.constants)) or was_cached:
                closure, _ = _traced(function, varying or like)
            trace = closure.trace.shared()
            # JAX traces a derivative rule only when it needs it, so the rule's NumPy arrays are not
            # among the constants above. Code with such a rule never matches an earlier trace, and
            # before a compilation there is time to search for all the cached copies.
            if trace is closure.trace and forget_all_conversions():
                closure, _ = _traced(function, varying or like)
                trace = closure.trace.shared()
            return Closure(closure.constants, closure.scalars, trace)

    @staticmethod
    def of_method(method: Callable[..., Any], module: Any, *like: Any) -> "Closure":
        """Like `of` for `method(module, ...)`, which does not see how the module is sharded."""
        arrays, rest = eqx.partition(module, lambda leaf: isinstance(leaf, jax.Array))
        closure = Closure.of(lambda a, *more: method(eqx.combine(a, rest), *more), arrays, *like)
        constants = [*closure.constants, *jax.tree.leaves(arrays)]
        return Closure(constants, closure.scalars, closure.trace)

    def shapes(self) -> Any:
        """The output, with the shape and dtype of each array in its place."""
        return eqx.combine(self.trace.outputs, self.trace.static)

    def __call__(self, *arguments: Any) -> Any:
        jaxpr = self.trace.jaxpr
        scalars = [scalar for vector in self.scalars for scalar in vector]
        inputs = [*self.constants, *jax.tree.leaves(arguments), *scalars]
        types = [variable.aval for variable in jaxpr.invars]
        arrays = as_traced(lambda inputs: eval_jaxpr(jaxpr, [], *inputs), inputs, types)
        tree = jax.tree.structure(self.trace.outputs)
        return eqx.combine(tree.unflatten(map(jnp.asarray, arrays)), self.trace.static)


def _unsharded_type(array: Any) -> jax.ShapeDtypeStruct:
    weak_type = getattr(array, "weak_type", False)
    return jax.ShapeDtypeStruct(array.shape, array.dtype, weak_type=weak_type)


def _traced(function: Callable[..., Any], like: tuple) -> tuple[Closure, bool]:
    """Return a new closure, and whether any of its constants was in JAX's cache of conversions."""
    static = []

    # JAX caches traces by the function, so this one is defined anew each time.
    def on_arrays(*arguments: Any) -> Any:
        arrays, rest = eqx.partition(function(*arguments), eqx.is_array)
        static.append(rest)
        return arrays

    closed, outputs = jax.make_jaxpr(on_arrays, return_shape=True)(*like)
    jaxpr, constants, scalars = with_constants_as_inputs(closed)
    trace = _Trace(jaxpr, outputs, static[0])
    was_cached = sum(map(forget_conversion, [*constants, *trace.fingerprint.constants])) > 0
    # A NumPy array is copied, since the user may edit it while the program is still running.
    constants = [c if isinstance(c, jax.Array) else np.array(c) for c in constants]
    return Closure(constants, scalars, trace), was_cached
