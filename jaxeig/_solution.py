"""What a solve returns."""

from typing import NamedTuple

import equinox as eqx
from jaxtyping import Array, Bool, Float, Int

from ._numerics.wide import Wide


class RESULTS(eqx.Enumeration):
    """How a computation ended. `RESULTS[result]` is the message."""

    successful = ""
    nonfinite_entry = "The tensor has an entry that is NaN or infinite."
    negative_entry = "The tensor has a negative entry off its diagonal."
    index_out_of_range = "The sparse tensor has an index that is out of range."
    invalid_initial = "`initial` has an entry that is negative, NaN or infinite."
    max_steps_reached = (
        "The step limit was reached before the answer was proved. "
        "Raise `max_steps`, or use float64."
    )
    precision_exhausted = (
        "The precision or the range of the dtype ran out before the bracket was tight. "
        "Use float64, rescale the tensor, or raise `rtol`."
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
        "The target is unreachable: no amounts within the caps bring the eigenvalue to it."
    )
    negative_gain = "The gain has a negative entry."
    unstable_transitions = (
        "The transitions do not die out on their own: their dominant eigenvalue is not negative, "
        "or is zero within rounding. Pass the rates of change, -V and not V."
    )


BAD_INPUT = (
    RESULTS.nonfinite_entry,
    RESULTS.negative_entry,
    RESULTS.index_out_of_range,
    RESULTS.invalid_initial,
    RESULTS.invalid_allocation,
    RESULTS.target_unreachable,
    RESULTS.negative_gain,
    RESULTS.unstable_transitions,
)


class Eigenpair(eqx.Module):
    """The dominant eigenpair, with its certificate.

    Attributes:
        value: The eigenvalue, of any sign. NaN if the input was invalid.
        vector: A nonnegative eigenvector of unit 2-norm.
        lower, upper: Bounds on the true eigenvalue, rounding errors included. They hold whether or
            not the solve succeeded, and they carry no derivative.
        result: `RESULTS.successful`, or why not.
        stats: Counts of path `"steps"`, `"newton_steps"` and power `"sweeps"`.
    """

    value: Float[Array, ""]
    vector: Float[Array, " n"]
    lower: Float[Array, ""]
    upper: Float[Array, ""]
    result: RESULTS
    stats: dict[str, Int[Array, ""]]


class Counts(NamedTuple):
    steps: Int[Array, ""]
    newton_steps: Int[Array, ""]
    sweeps: Int[Array, ""]


class Answer(NamedTuple):
    """What a solver hands back: the pair in full range, and the structure its derivative needs."""

    value: Float[Array, ""]
    x: Wide  # with a zero mantissa off its support
    excess: Float[Array, " n"]  # the eigenvalue minus the diagonal, free of cancellation
    core: Bool[Array, " n"]  # the block that the eigenvalue belongs to
    tied: Bool[Array, ""]  # whether another block has the same eigenvalue
    lower: Float[Array, ""]
    upper: Float[Array, ""]
    result: RESULTS
    counts: Counts
