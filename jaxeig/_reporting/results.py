"""The codes with which a computation ends, and the printing of a result."""

import dataclasses
import functools
import operator
import textwrap
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from .._runtime.internals import members_of
from .._runtime.modes import is_concrete

_CLIPPING_ADVICE = (
    "If that is only rounding error in an array that should be nonnegative throughout, as `expm` "
    "or an ODE solver leaves, clip it with jnp.maximum(a, 0)."
)
_ABSORBING_ADVICE = "Leave out any states that are never left and infect nobody."


class RESULTS(eqx.Enumeration):
    """How a computation ended. `RESULTS[result]` is the message."""

    # A result is pickled as its index, so a new one goes at the end.

    successful = ""
    nonfinite_entry = "The tensor has an entry that is NaN or infinite."
    negative_entry = (
        "The tensor has a negative entry off its diagonal. If it is a function that subtracts a "
        f"multiple of x, pass that part as its `diagonal`. {_CLIPPING_ADVICE}"
    )
    index_out_of_range = "The sparse tensor has an index that is out of range."
    invalid_initial = "`initial` has an entry that is negative, NaN or infinite."
    max_steps_reached = (
        "The step limit was reached before the answer met its tolerance. "
        "Raise `max_steps`, or change from float32 to float64."
    )
    precision_exhausted = (
        "The precision or the range of the dtype ran out before the answer met its tolerance. "
        "Change from float32 to float64, rescale the tensor, or raise `rtol`."
    )
    linear_solve_stalled = (
        "An iterative linear solve stalled, and the matrix could not be factorised. "
        "Use float64, or pass a SparseTensor on one CPU device with more memory."
    )
    not_dominant = (
        "The method stopped on a pair that the bracket does not confirm as the dominant one. "
        "Use the default solver, `Homotopy()`."
    )
    path_diverged = "Newton's method diverged along the path. Use the default solver, `Homotopy()`."
    invalid_allocation = (
        "The budget must be finite and nonnegative, the target finite, "
        "each cost finite and positive, and each cap nonnegative."
    )
    target_unreachable = (
        "The target is unreachable: no amounts were found within the caps that reach it."
    )
    negative_gain = f"The gain has a negative entry. {_CLIPPING_ADVICE}"
    unstable_transitions = (
        "The transitions do not die out on their own: their dominant eigenvalue is not negative, "
        "or is zero within rounding. In continuous time, pass the rates of change, -V and not V. "
        "For the survival matrix U of a model in discrete time, pass discrete=True (--discrete). "
        f"{_ABSORBING_ADVICE}"
    )
    several_closed_classes = (
        "The chain has several closed classes, so its stationary distribution is not unique. To "
        "find where its walks end, use `absorption` (jaxeig absorption)."
    )
    rates_out_of_range = (
        "The chain's rates add up to more than the greatest float, or some set of its states is "
        "left so rarely that the rate of that underflows. Change from float32 to float64, rescale "
        "the rates, or solve each such set on its own."
    )
    invalid_survival = (
        "In discrete time the transitions must be nonnegative, and die out on their own: "
        f"their dominant eigenvalue must be below 1 by more than rounding. {_ABSORBING_ADVICE}"
    )
    invalid_vaccination = "Vaccination needs a nonnegative tensor, and an efficacy between 0 and 1."
    invalid_cost = (
        "The cost function must be elementwise, continuous and increasing, but it decreases, stays "
        "level, jumps at zero or depends on another amount."
    )
    budget_too_small = "The budget is below the cost of amounts of zero."
    not_convex = (
        "The promise of convex=True is false: a cost or a diagonal entry is not convex in the "
        "amounts, or another entry is not log-convex. Without it, the search finds a local optimum."
    )
    pattern_changed = (
        "The model has an entry that is zero for small amounts and positive for others. "
        "Add a tiny positive number to that entry."
    )
    not_converged = (
        "The power iteration did not converge to a simple dominant eigenvalue and its vectors. "
        "Use the default solver, `Homotopy()` (--solver homotopy)."
    )
    not_homogeneous = (
        "The function is not homogeneous of degree `order` - 1, or at order 2 it is not linear. "
        "Remove any constant term, set `order`, or linearise it with jax.linearize. If it has an "
        "adaptive ODE solver, tighten that solver's tolerances."
    )
    no_left_vector = (
        "The operator's left vector, which a derivative needs, did not converge or is beyond the "
        "range of the dtype. Raise `max_steps`, change from float32 to float64, or pass a matrix."
    )
    tied_blocks = (
        "Several blocks share the dominant eigenvalue, and power sweeps have mixed their vectors, "
        "so this derivative does not exist. Solve each block on its own."
    )
    invalid_targets = (
        "There must be a state that is not a target, and a target must be reachable from every "
        "state. Add any states that cannot reach one to `targets`."
    )
    close_rates = (
        "The quasi-stationary distribution did not converge, since several sets of states are left "
        "at nearly the same rate. Solve each such set on its own."
    )
    nonfinite_argument = "b or the shift is NaN or infinite."
    shift_too_low = (
        "The shift is not above the dominant eigenvalue, at least within the precision and the "
        "range of the dtype. Raise the shift, or scale the matrix down."
    )
    inaccurate_resolvent = (
        "The solution would be inaccurate or out of range, as it is if the shift is very near the "
        "dominant eigenvalue. Change from float32 to float64, or raise the shift."
    )
    derivative_out_of_range = (
        "This derivative depends on quasi-stationary probabilities that are too small for the "
        "dtype, or its solve did not converge. Change from float32 to float64. For the rate alone, "
        "take minus `dominant_eigenvalue` of the generator on the states that are not targets."
    )


# The results that are caused by invalid input. They raise `ValueError` rather than `RuntimeError`.
BAD_INPUT = (
    RESULTS.nonfinite_entry,
    RESULTS.negative_entry,
    RESULTS.index_out_of_range,
    RESULTS.invalid_initial,
    RESULTS.invalid_allocation,
    RESULTS.target_unreachable,
    RESULTS.negative_gain,
    RESULTS.unstable_transitions,
    RESULTS.several_closed_classes,
    RESULTS.invalid_survival,
    RESULTS.invalid_vaccination,
    RESULTS.invalid_cost,
    RESULTS.budget_too_small,
    RESULTS.not_convex,
    RESULTS.pattern_changed,
    RESULTS.not_homogeneous,
    RESULTS.invalid_targets,
    RESULTS.nonfinite_argument,
    RESULTS.shift_too_low,
)


def is_among(result: RESULTS, codes: tuple[RESULTS, ...]) -> Array:
    return functools.reduce(operator.or_, [result == code for code in codes])


def repr_with_values(outcome: Any) -> str:
    """A `repr` of a result that shows its values. Equinox's own shows only the arrays' shapes."""

    def text(value: Any) -> str:
        if isinstance(value, dict):
            return "{" + ", ".join(f"{key!r}: {text(item)}" for key, item in value.items()) + "}"
        if isinstance(value, tuple) and not any(map(eqx.is_array, jax.tree.leaves(value))):
            return repr(value)
        leaves = jax.tree.leaves(value)
        if len(leaves) != 1 or not eqx.is_array(leaves[0]) or not is_concrete(leaves):
            return eqx.tree_pformat(leaves[0] if len(leaves) == 1 else value)
        array = np.asarray(leaves[0])
        if isinstance(value, RESULTS):
            names = np.array([f"RESULTS.{name}" for name in members_of(RESULTS)])
            return np.array2string(names[array], separator=", ", formatter={"all": str})
        return str(array) if array.ndim == 0 else np.array2string(array, separator=", ")

    lines = [f"{f.name}={text(getattr(outcome, f.name))}," for f in dataclasses.fields(outcome)]
    body = textwrap.indent("\n".join(lines), "  ")
    return f"{type(outcome).__name__}(\n{body}\n)"
