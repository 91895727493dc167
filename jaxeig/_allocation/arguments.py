"""Convert the user's arguments to a `Request`, and make all the checks that need no solve."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._inputs.convert import as_tensor
from .._inputs.node_names import (
    by_label,
    has_labels,
    in_order_of,
    in_same_order,
    index_of,
    labels_of,
)
from .._inputs.prepare import prepare, promoted
from .._reporting.warnings import warn
from .._runtime.closures import Closure
from .._runtime.modes import array_library, is_eager
from .._runtime.stages import if_known, stage
from .._tensors.adjusted import base_of
from .._tensors.arrays import per_node, real_array
from .._tensors.base import AbstractTensor
from .._tensors.functions.operator import Structure, structure_of
from .._tensors.solvable import Solvable
from .layout import EFFECTS, MODEL, Layout
from .models import EffectsModel, FunctionModel, Model
from .request import ARGUMENT_RULES, Request, amounts_shape, link_mask
from .weights import has_link_weights, have_same_links

DEFAULTS = {"cost": 1.0, "cap": math.inf, "efficacy": 1.0}
# In a dense layout, each amount adds a dense row and column to the Newton system.
_MAX_DENSE_AMOUNTS = 2000


class Arguments(NamedTuple):
    """The arguments of `allocate` and `minimum_budget` that define the problem, unchecked."""

    tensor: Any
    by_budget: bool
    goal: Any  # the budget if `by_budget`, and otherwise the target
    cost: Any
    cap: Any
    effect: Any
    efficacy: Any
    convex: bool


class _ParsedModel(NamedTuple):
    """The model, with what is needed to convert the costs and the caps."""

    model: Model
    layout: Layout
    dtype: Any
    labels: Sequence[Hashable] | None  # the labels by which a Series is matched


def _is_function(thing: Any) -> bool:
    return (
        callable(thing) and not isinstance(thing, AbstractTensor) and not hasattr(thing, "matvec")
    )


def flattened(given: Arguments) -> tuple[Arguments, Structure | None]:
    """If the tensors are operators, take their costs and caps from their structure to vectors."""
    if _is_function(given.tensor):
        return given, None
    scenarios = _named_scenarios(given.tensor)
    given = given._replace(tensor=scenarios.get("", given.tensor))
    if (structure := structure_of(*scenarios.values())) is None:
        return given, None

    def flat(name: str, value: Any) -> Any:
        if callable(value):
            return lambda amounts: structure.flatten(value(structure.unflatten(amounts)), name)
        if isinstance(value, Mapping) and not structure.fits(value):
            return {effect: flat(name, part) for effect, part in value.items()}
        return structure.flatten(value, name)

    return given._replace(cost=flat("cost", given.cost), cap=flat("cap", given.cap)), structure


def check_effects(effect: Any) -> Sequence[str]:
    """Check the `effect` argument, and return it as a tuple of names."""
    effects = tuple(effect) if isinstance(effect, tuple | list) else (effect,)
    names = ", ".join(f'"{name}"' for name in EFFECTS)
    requirement = f"effect must be one of {names}, or a tuple of those"
    for k, name in enumerate(effects):
        if not isinstance(name, str) or name not in EFFECTS:
            where = "it" if name is effect else f"effect[{k}]"
            raise ValueError(f"{requirement}, but {where} is {name!r}.")
        if name in effects[:k]:
            raise ValueError(f"effect has {name!r} twice.")
    if not effects:
        raise ValueError(f"{requirement}, but it is empty.")
    return effects


def make_request(given: Arguments) -> Request:
    """Check and convert the arguments. Traced values are left to `Request.validity`."""
    effects, name = check_effects(given.effect), "budget" if given.by_budget else "target"
    if given.efficacy is not None and "vaccination" not in effects:
        raise ValueError(
            'efficacy needs effect="vaccination". If the model is a function, apply the efficacy '
            "inside that function."
        )
    if not isinstance(given.convex, bool):
        raise TypeError(f"convex must be True or False, not {given.convex!r}.")
    parsed = (
        _parse_function(given) if _is_function(given.tensor) else _parse_effects(given, effects)
    )
    if parsed.layout.dense and parsed.layout.size > _MAX_DENSE_AMOUNTS:
        raise ValueError(
            f"A model given as a function, or one with scenarios, may have up to "
            f"{_MAX_DENSE_AMOUNTS:,} amounts, but this one has {parsed.layout.size:,}."
        )
    if (shape := real_array(given.goal, name).shape) != ():
        raise ValueError(
            f"{name} must be a scalar, but has shape {shape}. For several, use jax.vmap."
        )
    _check_values(name, name, given.goal)
    costs, caps = (
        _by_effect(kind, getattr(given, kind), parsed.layout) for kind in ("cost", "cap")
    )
    cost_functions = {
        effect: _trace_cost_function(
            cost, name, jax.ShapeDtypeStruct(parsed.layout.amounts_shape(effect), parsed.dtype)
        )
        for effect, (name, cost) in costs.items()
        if callable(cost)
    }
    goal = real_array(given.goal, name).astype(parsed.dtype)
    prices, cap = _per_amount("cost", costs, parsed), _per_amount("cap", caps, parsed)
    return Request(parsed.model, goal, prices, cost_functions, cap, parsed.layout, given.convex)


def _named_scenarios(tensors: Any) -> dict[str, AbstractTensor]:
    """The scenarios' tensors, keyed by their names in messages. A lone tensor has the key ''."""
    if not isinstance(tensors, Mapping):
        if isinstance(tensors, list | tuple) and tensors and getattr(tensors[0], "ndim", 0) > 1:
            warn("A list of tensors is stacked into one of higher order. Pass scenarios as a dict.")
        return {"": as_tensor(tensors)}
    if not tensors:
        raise ValueError("The dict of scenarios is empty.")
    return {f"scenario {name!r}": as_tensor(tensor) for name, tensor in tensors.items()}


def _parse_effects(given: Arguments, effects: Sequence[str]) -> _ParsedModel:
    """Build the model for built-in effects, with the scenarios' nodes matched by label."""
    scenarios = _named_scenarios(given.tensor)
    if "links" in effects:
        _check_links(list(scenarios.values()))
    matched = in_same_order(scenarios)
    tensors = [prepare(promoted(tensor, matched)) for tensor in matched]
    labelled, dtype = max(matched, key=has_labels), tensors[0].dtype
    effects, efficacy = tuple(effect for effect in EFFECTS if effect in effects), None
    if "vaccination" in effects:
        efficacy = DEFAULTS["efficacy"] if given.efficacy is None else given.efficacy
        efficacy = by_label(efficacy, labelled, "efficacy")
        checked = per_node(efficacy, labelled.dim, "efficacy", dtype)
        _check_values("efficacy", "efficacy", efficacy)
        efficacy = checked
        for name, tensor in zip(scenarios, tensors, strict=True):
            _check_diagonal(name, tensor, labels_of(labelled))
    model = EffectsModel(tuple(tensors), efficacy, tuple(scenarios))
    shapes = tuple(amounts_shape(effect, model.tensors[0]) for effect in effects)
    layout = Layout(given.by_budget, effects, shapes, dense=len(tensors) > 1)
    labels = labels_of(labelled) if has_labels(labelled) else None
    return _ParsedModel(model, layout, dtype, labels)


def _check_links(tensors: list[AbstractTensor]) -> None:
    for tensor in tensors:
        if not has_link_weights(tensor):
            raise ValueError(
                'effect="links" needs an array, a SparseTensor or a Hypergraph, but a '
                f"{type(base_of(tensor)).__name__} lists no entries to spend on."
            )
        if not have_same_links(tensors[0], tensor):
            raise ValueError(
                'With effect="links", every scenario must list the same entries or edges in the '
                "same order. Pass the scenarios as arrays."
            )


@if_known
def _check_diagonal(name: str, tensor: Solvable, labels: Sequence[Hashable]) -> None:
    if (diagonal := np.asarray(_diagonal(tensor))).min() < 0:
        raise ValueError(
            f'effect="vaccination" needs a nonnegative tensor, such as a next-generation matrix, '
            f"but the diagonal entry of node {labels[int(diagonal.argmin())]!r} is "
            f"{diagonal.min()}{name and f' in {name}'}."
        )


@stage
def _diagonal(tensor: Solvable) -> Array:
    return tensor.diagonal()


def _parse_function(given: Arguments) -> _ParsedModel:
    """Trace a model function, at amounts with the shape of `cap`, or else that of `cost`."""
    if given.effect != "recovery":
        raise ValueError("Pass no `effect` with a model: the function says what the amounts do.")
    if isinstance(given.cap, Mapping) or isinstance(given.cost, Mapping):
        raise TypeError("For a model given as a function, cost and cap cannot be dicts.")
    cap, names, labels = real_array(given.cap, "cap"), [], []
    shape = cap.shape or (() if callable(given.cost) else real_array(given.cost, "cost").shape)

    def build(amounts: Array) -> list[Solvable]:
        try:
            tensors = given.tensor(amounts)
        except (TypeError, ValueError, IndexError) as error:
            error.add_note(f"The model was given amounts of shape {shape}, from `cap` or `cost`.")
            raise
        scenarios = _named_scenarios(tensors)
        matched = list(scenarios.values())
        # The scenarios' names and labels become known only during tracing.
        names[:], labels[:] = scenarios, map(labels_of, filter(has_labels, matched))
        return [prepare(promoted(tensor, matched, amounts)) for tensor in matched]

    # The amounts take the widest dtype among the caps and the tensors that they lead to.
    closure = Closure.of(build, jax.ShapeDtypeStruct(shape, cap.dtype))
    dtype = jax.eval_shape(lambda u: closure(u)[0].diagonal(), jnp.zeros(shape, cap.dtype)).dtype
    if dtype != cap.dtype:
        closure = Closure.of(build, jax.ShapeDtypeStruct(shape, dtype))
    layout = Layout(given.by_budget, (MODEL,), (shape,), dense=True)
    model = FunctionModel(closure, tuple(names))
    return _ParsedModel(model, layout, dtype, _labels_of_amounts(given, labels))


def _labels_of_amounts(given: Arguments, of_nodes: list) -> Sequence[Hashable] | None:
    """The labels of a model's amounts, given those of the nodes in each scenario that has some.

    If a Series of costs or caps has the labels of the nodes, the amounts are in the nodes' order.
    Otherwise they are in the order of the caps.
    """
    of_caps, of_costs = index_of(given.cap) or [], index_of(given.cost) or []
    for labels in of_nodes:
        if set(labels) in (set(of_caps), set(of_costs)):
            return labels
    same_labels = of_caps and set(of_caps) == set(of_costs) and len(given.cap.shape) == 1
    return of_caps if same_labels and of_caps != of_costs else None


def _by_effect(kind: str, given: Any, layout: Layout) -> dict[str, tuple[str, Any]]:
    """Map each effect to the name of its cost or cap in messages, and to the value given."""
    if not isinstance(given, Mapping):
        return dict.fromkeys(layout.effects, (kind, given))
    if unknown := [key for key in given if key not in layout.effects]:
        raise ValueError(
            f"{kind} has the key {unknown[0]!r}, which is not among the effects {layout.effects}."
        )
    return {e: (f'{kind}["{e}"]', given.get(e, DEFAULTS[kind])) for e in layout.effects}


def _trace_cost_function(cost: Callable, name: str, like: jax.ShapeDtypeStruct) -> Closure:
    closure = Closure.of(lambda amounts: real_array(cost(amounts), name).astype(like.dtype), like)
    if (shape := closure.shapes().shape) != like.shape:
        raise ValueError(
            f"{name} must return the cost of each amount, in shape {like.shape}, but returns "
            f"shape {shape}."
        )
    return closure


def _per_amount(kind: str, given: dict[str, tuple[str, Any]], parsed: _ParsedModel) -> Array:
    """Check the prices or the caps, and return one for every amount in a single vector."""
    parts = []
    for effect, (name, value) in given.items():
        shape = parsed.layout.amounts_shape(effect)
        if kind == "cost" and callable(value):
            parts.append((np.zeros(()), shape))
            continue
        if parsed.labels is not None and (effect != "links" or len(shape) == 2):
            # Of the amounts on links, only those of a matrix are indexed by the nodes' labels.
            value = in_order_of(parsed.labels, value, name)
        array = real_array(value, name)
        if array.shape not in ((), shape):
            size = f"length {shape[0]}" if len(shape) == 1 else f"shape {shape}"
            unit = {"links": "entry or edge", MODEL: "amount"}.get(effect, "node")
            raise ValueError(
                f"{name} must be a scalar or have {size}, one for each {unit}, but has shape "
                f"{array.shape}."
            )
        # A cost may be zero where there is no link, so that it can be proportional to the weights.
        may_be_zero = kind == "cost" and effect == "links" and array.ndim > 0
        if may_be_zero and is_eager(parsed.model):
            may_be_zero = ~np.asarray(stage(link_mask)(getattr(parsed.model, "tensors", ())))
        _check_values(kind, name, value, may_be_zero)
        if kind == "cap" and effect == "vaccination":
            array = array_library(array).where(array > 1, 1, array)
        parts.append((array, shape))
    library = array_library([array for array, _ in parts])
    flat = [library.broadcast_to(library.asarray(a, parsed.dtype), s).ravel() for a, s in parts]
    return library.concatenate(flat)


@if_known
def _check_values(kind: str, name: str, value: Any, may_be_zero: Any = False) -> None:
    """Raise an error that names the first concrete value to break `ARGUMENT_RULES[kind]`."""
    (requirement, holds), values = ARGUMENT_RULES[kind], np.asarray(value, float)
    if (bad := ~holds(values) & ~(may_be_zero & (values == 0))).any():
        index = np.unravel_index(bad.argmax(), bad.shape)
        where = f"{name}[{', '.join(map(str, index))}]" if index else "it"
        raise ValueError(f"{name} must be {requirement}, but {where} is {values[index]}.")
