"""Deciding whether two traces of a user's code are certainly the same computation.

The lowered code cannot decide that, since it leaves out derivative rules and callbacks. So the
jaxprs are compared, operation by operation. Anything that cannot be looked into, such as a callback
or a `custom_vjp`, matches only if it is the very same object. So in case of doubt, the code is
compiled again.
"""

import hashlib
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .internals import Literal, Tracer, is_jaxpr, jvp_rule, opened

# Derivative rules that are nested more deeply than this are taken to differ.
_MAX_RULE_DEPTH = 8


class Fingerprint(NamedTuple):
    """A jaxpr's operations, constants and types, and the rules of its `custom_jvp` functions.

    A rule often calls its own function, so each is traced only when it has to be compared.
    """

    code: tuple
    rules: tuple[tuple[Any, Callable[[], Any]], ...]  # each rule, and a function that traces it
    constants: tuple  # the arrays that it holds, at any depth

    @staticmethod
    def of(jaxpr: Any) -> "Fingerprint":
        # JAX reuses the jaxpr of a jitted function, which may be as large as an ODE solver.
        if jaxpr not in _known:
            _known[jaxpr] = _fingerprint(*opened(jaxpr))
        return _known[jaxpr]

    def matches(self, other: "Fingerprint", enclosing: tuple[tuple, ...] = ()) -> bool:
        """Whether the two compute the same values and the same derivatives of every order.

        `enclosing` has the code of the rules whose comparison led to this one. A rule that comes up
        again has been called by itself, and needs no second comparison.
        """
        if self.code != other.code or len(enclosing) > _MAX_RULE_DEPTH:
            return False
        return self.code in enclosing or all(
            mine is theirs
            or _of_rule(trace()).matches(_of_rule(trace_theirs()), (*enclosing, self.code))
            for (mine, trace), (theirs, trace_theirs) in zip(self.rules, other.rules, strict=True)
        )


_known: weakref.WeakKeyDictionary[Any, Fingerprint] = weakref.WeakKeyDictionary()


def _fingerprint(jaxpr: Any, constants: list[Any]) -> Fingerprint:
    numbers: dict[Any, int] = {}  # the variables, in the order of their definition
    rules, held = [], list(constants)

    def defined(variables: list[Any]) -> tuple:
        for variable in variables:
            numbers[variable] = len(numbers)
        return tuple(variable.aval for variable in variables)

    def used(atoms: list[Any]) -> tuple:
        return tuple(_contents(a.val) if isinstance(a, Literal) else numbers[a] for a in atoms)

    def described(parameter: Any) -> Any:
        if is_jaxpr(parameter):
            inner = Fingerprint.of(parameter)
            rules.extend(inner.rules)
            held.extend(inner.constants)
            return inner.code
        if isinstance(parameter, tuple | list):
            return type(parameter), *map(described, parameter)
        if isinstance(parameter, float | np.generic | np.ndarray | jax.Array):
            return _contents(parameter)
        return type(parameter), parameter

    def operation(equation: Any) -> tuple:
        parameters = dict(equation.params)
        if rule := jvp_rule(equation):
            name, trace = rule
            rules.append((parameters.pop(name), trace))
        settings = {name: described(value) for name, value in parameters.items()}
        return equation.primitive, settings, used(equation.invars), defined(equation.outvars)

    inputs = defined([*jaxpr.constvars, *jaxpr.invars]), tuple(map(_contents, constants))
    code = inputs, tuple(map(operation, jaxpr.eqns)), used(jaxpr.outvars)
    return Fingerprint(code, tuple(rules), tuple(held))


def _of_rule(traced: tuple[Any, list[Any], Any]) -> Fingerprint:
    """The fingerprint of a derivative rule.

    It includes the rule's place in the source, so that `matches` does not take two rules that only
    look alike for one that calls itself.
    """
    jaxpr, constants, zero_outputs = traced
    found = _fingerprint(jaxpr, constants)
    # The older of two rules may have been compiled before a NumPy array that it holds was edited.
    editable = any(not isinstance(constant, jax.Array) for constant in found.constants)
    place = object() if editable else jaxpr.debug_info.func_src_info
    return found._replace(code=(place, zero_outputs, found.code))


def _contents(array: Any) -> Any:
    """An array's type with a digest of its bytes, or a new object if those cannot be read."""
    if isinstance(array, Tracer) or not getattr(array, "is_fully_addressable", True):
        return object()
    kind = jax.typeof(array)
    if jnp.issubdtype(kind.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    return kind, hashlib.sha256(np.asarray(array).tobytes()).digest()
