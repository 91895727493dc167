"""`reproduction_number`: check, search, and attach derivatives."""

import functools
from collections.abc import Hashable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._eigen import (
    AcceleratedPower,
    Eigenpair,
    Homotopy,
    LinearOptions,
    VectorCheck,
    as_pair,
    rayleigh_quotient,
)
from .._inputs.convert import as_tensor
from .._inputs.node_names import by_label, has_labels, in_same_order, labels_of
from .._inputs.prepare import checked_guess, prepare, promoted
from .._numerics.types import Scalar, Vector
from .._reporting.errors import raise_on_failure
from .._reporting.results import RESULTS
from .._runtime.control import hidden
from .._runtime.programs import jit
from .._runtime.stages import if_known, if_traced, run_stages, stage
from .._runtime.tangents import constant, constant_if, inner_product, split_by_tangent
from .._tensors.arrays import per_node
from .._tensors.base import AbstractTensor
from .._tensors.functions.operator import structure_of
from .._tensors.solvable import Solvable
from .search import Root, find_root
from .splitting import Rates


def reproduction_number(
    gain: Any,
    transitions: Any,
    solver: Homotopy | AcceleratedPower = Homotopy(),
    *,
    initial: Any = None,
    throw: bool = True,
    discrete: bool = False,
) -> Eigenpair:
    """Find the r at which `gain / r + transitions` has dominant eigenvalue 0.

    For matrices it is R0, the spectral radius of F V⁻¹ with F the gain and V minus the transitions.
    The value and the vector have implicit derivatives in both tensors.

    Args:
        gain: New infections or births: any nonnegative tensor.
        transitions: Every other change of state: a tensor of the same order and nodes, essentially
            nonnegative, with a negative eigenvalue. A scalar or a vector stands for a diagonal.
        solver: The `Homotopy` or `AcceleratedPower` for each of the few solves.
        initial: A nonnegative guess at the vector.
        throw: Whether a failure raises, under `jit` too. If not, it shows in `result`.
        discrete: The transitions are the nonnegative survival matrix U of a model in discrete time,
            and stand for U - I. R0 is then the spectral radius of F (I - U)⁻¹.

    Returns:
        An `Eigenpair` with r, its bracket, and the eigenvector of that sum. If no gain ever comes
        back to its source, r is 0 and the vector means nothing.
    """
    return find_number(gain, transitions, solver, initial, throw, discrete)


def find_number(
    gain: Any,
    transitions: Any,
    solver: Homotopy | AcceleratedPower,
    initial: Any,
    throw: bool,
    discrete: bool,
    vector_check: VectorCheck | None = None,
) -> Eigenpair:
    """`reproduction_number`, with an optional check of the vector's accuracy.

    `vector_check` warns as `left_eigenvector` does, and needs concrete values.
    """
    if not isinstance(solver, Homotopy | AcceleratedPower):
        raise TypeError(f"solver must be jaxeig.Homotopy() or AcceleratedPower(), not {solver!r}.")
    rates, initial, sources = _as_rates(gain, transitions, initial)
    labels = labels_of(max(sources, key=has_labels))
    given = constant(rates)  # error messages describe these, and not U - I
    rates = rates._replace(outflow=hidden(rates.outflow) + 1) if discrete else rates
    root = run_stages(find_root, rates, solver, initial)
    root = _as_survival(root, given.outflow) if discrete else root
    if throw:
        _explain_instability(given, root.result, labels, discrete)
        describe = functools.partial(_describe_fault, discrete=discrete)
        root = raise_on_failure(root, root.result, given, describe)
    if vector_check is not None and root.value > 0:
        vector_check.check(rates.at(root.value), root.answer, rates.gain.dim)
    return _as_pair(if_traced(rates), root, LinearOptions(solver, throw))._shaped_like(*sources)


def _as_rates(
    gain: Any, transitions: Any, initial: Any
) -> tuple[Rates, Vector | None, list[AbstractTensor]]:
    """Convert the arguments to tensors with one dtype and order of nodes, and check the guess.

    The last result is the tensors with their labels and structure.
    """
    structure = structure_of(gain := as_tensor(gain))
    if (
        np.isscalar(transitions)
        or _ndim(transitions) < 2
        or (structure and structure.fits(transitions))
    ):
        given = [promoted(gain, transitions)]
        gain, diagonal = prepare(given[0]), by_label(transitions, given[0], "transitions")
        rates = Rates(gain, None, -per_node(diagonal, gain.dim, "transitions", gain.dtype))
    else:
        given = in_same_order({"gain": gain, "transitions": as_tensor(transitions)})
        gain, transitions = prepare(promoted(*given)), prepare(promoted(*given[::-1]))
        rates = Rates(gain, transitions, _outflow(transitions))
    described = max(
        given, key=lambda tensor: (structure_of(tensor) is not None, has_labels(tensor))
    )
    return rates, checked_guess(initial, described), given


def _ndim(thing: Any) -> int:
    """The number of axes. An object without `ndim`, such as a graph, counts as a matrix."""
    if isinstance(thing, list | tuple) and thing:
        return 1 if np.isscalar(thing[0]) else 1 + _ndim(thing[0])
    return getattr(thing, "ndim", 2)


@stage
def _outflow(transitions: Solvable) -> Vector:
    return -transitions.diagonal()


@stage
def _as_survival(root: Root, outflow: Vector) -> Root:
    """Report `invalid_survival` if U is unstable or has a negative diagonal entry.

    `outflow` is minus the diagonal of the survival matrix U.
    """
    invalid = (root.result == RESULTS.unstable_transitions) | (outflow > 0).any()
    return root._replace(result=RESULTS.where(invalid, RESULTS.invalid_survival, root.result))


@if_known
def _explain_instability(
    rates: Rates, result: RESULTS, labels: Sequence[Hashable], discrete: bool
) -> None:
    """Raise a more specific error for two common causes of transitions that do not die out."""
    if result != (RESULTS.invalid_survival if discrete else RESULTS.unstable_transitions):
        return
    outflow = np.asarray(rates.outflow) + discrete
    coupled = rates.transitions is not None and rates.transitions.inspect().row_sums.any()
    if not discrete and coupled and outflow.max() <= 0:
        raise ValueError(
            "The transitions do not die out on their own, since they have no negative entry. If "
            "they are the survival matrix U of a model in discrete time, pass discrete=True "
            "(--discrete)."
        )
    if outflow.min() == 0 < outflow.max():
        state = int(outflow.argmin())
        raise ValueError(
            f"The transitions do not die out on their own: state {labels[state]!r} is never "
            f"left, since diagonal entry {state} is {float(discrete)}. If it infects nobody, as "
            "with the recovered or the dead, leave it out of both the gain and the transitions."
        )


def _describe_fault(rates: Rates, discrete: bool) -> str | None:
    """The detail that ends an error message, which names an invalid entry if there is one."""
    diagonal, outflow = np.asarray(rates.gain.diagonal()), np.asarray(rates.outflow)
    if fault := rates.gain.describe_fault():
        return f"in the gain, {fault}"
    if (diagonal < 0).any():
        return f"in the gain, diagonal entry {diagonal.argmin()} is {diagonal.min()}"
    if fault := rates.transitions and rates.transitions.describe_fault():
        wrong_sign = not discrete and bool((outflow < 0).all())
        advice = ". Pass the rates of change, -V and not V" if wrong_sign else ""
        return f"in the transitions, {fault}{advice}"
    valid = (outflow > -1) & (outflow <= 0) if discrete else (outflow > 0) & (outflow < np.inf)
    if (bad := ~valid).any():
        # Subtracting from 0, unlike negating, never prints -0.0.
        return f"in the transitions, diagonal entry {bad.argmax()} is {0 - outflow[bad.argmax()]}"
    return None


@eqx.filter_custom_jvp
def _relative_root(rates: Rates, root: Root, *, options: LinearOptions) -> Scalar:
    """r as a function of the tensors, divided by the constant `root.value`.

    Its value is 1, and its derivative is that of log r.
    """
    return jnp.ones_like(root.value)


@_relative_root.def_jvp
@jax.default_matmul_precision("highest")
def _relative_root_jvp(
    primals: tuple, tangents: tuple, *, options: LinearOptions
) -> tuple[Scalar, Scalar]:
    """Differentiate ρ = 1 implicitly: the changes of ρ through the tensors and r must cancel."""
    (rates, root), factor = primals, _relative_root(*primals, options=options)
    radius = rayleigh_quotient(rates.at(root.value, factor), root.answer, options)
    varied, fixed = split_by_tangent((rates, factor), (tangents[0], factor))

    def quotient(varied: tuple) -> Scalar:
        rates, factor = eqx.combine(varied, fixed)
        return radius(rates.at(root.value, factor))

    by_tensors, by_factor = jax.grad(quotient)(varied)
    # The derivative is zero if r is 0, or if the search failed and so the core was emptied.
    regular = root.answer.core.any() & (root.value > 0)
    scale = 1 / jnp.where(regular, -by_factor, 1)
    gradient = jax.tree.map(lambda slope: jnp.where(regular, slope * scale, 0), by_tensors)
    return factor, inner_product(gradient, tangents[0], factor.dtype)


@jit
def _as_pair(rates: Rates | None, root: Root, options: LinearOptions) -> Eigenpair:
    """The public result. Given `rates`, its value and vector are differentiable in them."""
    successful = root.result == RESULTS.successful
    root = root._replace(answer=root.answer._replace(core=root.answer.core & successful))
    value, tensor = root.value, None
    if rates is not None:
        rates = constant_if(~successful | (value == 0), rates)
        factor = _relative_root(rates, root, options=options)
        value, tensor = value * factor, rates.at(value, factor)
    pair = as_pair(tensor, root.answer, options)
    value = jnp.where(successful, value, jnp.nan)
    return Eigenpair(value, pair.vector, root.lower, root.upper, root.result, pair.stats)
