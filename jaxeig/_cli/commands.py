"""The computation behind each command.

A command takes its tensors, the labels of their nodes and the parsed arguments. It returns a
`Report`, which `main.py` prints or writes.
"""

import warnings
from argparse import Namespace
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._allocation.weights import link_weights
from .._eigen import Eigenpair, Homotopy, VectorCheck, as_pair, left_eigenvector, solve
from .._inputs.convert import as_chain
from .._inputs.link_names import link_names
from .._inputs.prepare import prepare
from .._io.write import Listing
from .._markov.absorption import find_absorption
from .._markov.stationary import find_distribution
from .._models.centrality import centrality
from .._reporting.warnings import warn
from .._reproduction.interface import find_number
from .._tensors.base import AbstractTensor
from .allocation import allocate
from .arguments import SOLVERS, stopping_options
from .printing import Report, link_data, solution_data
from .status import show_status

Labels = Sequence[Hashable]


def _eigenpair(tensor: AbstractTensor, solver: Any, name: str) -> Eigenpair:
    """`dominant_eigenpair`, with warnings about its vector under this name."""
    solution = solve(prepare(tensor), solver, throw=True).checked()
    return solution.warned(VectorCheck(name)).output(as_pair)


def _eigenpair_report(pair: Eigenpair, name: str, labels: Labels) -> Report:
    """Report an eigenpair. `name` is what the command calls the eigenvalue."""
    data = solution_data(pair, ["value", "vector", "lower", "upper"])
    summary = {
        name: f"{data['value']:.12g}",
        "bracket": f"[{data['lower']!r}, {data['upper']!r}]",
        "steps": "{steps} (Newton steps: {newton_steps}, power sweeps: {sweeps})".format(
            **data["stats"]
        ),
    }
    listing = Listing.of_nodes(labels, component=data["vector"])
    return Report(data, summary, [listing], f"{name} {data['value']:.6g}")


def _solve(tensor: AbstractTensor, labels: Labels, arguments: Namespace) -> Report:
    solver = SOLVERS[arguments.solver](**stopping_options(arguments))
    report = _eigenpair_report(_eigenpair(tensor, solver, "vector"), "eigenvalue", labels)
    if not arguments.left:
        return report
    show_status("solving for the left vector")
    left = left_eigenvector(tensor, solver).tolist()
    listing = Listing.of_nodes(labels, left=left, component=report.data["vector"])
    return report._replace(data={**report.data, "left": left}, listings=[listing])


def _r0(gain: AbstractTensor, transitions: Any, labels: Labels, arguments: Namespace) -> Report:
    # Diagonal transitions are passed as a vector, which fits a gain of any order.
    if transitions.dim == gain.dim and not np.asarray(link_weights(transitions)).any():
        transitions = transitions.diagonal()
    elif transitions.symmetric and transitions.order == 2 and arguments.directed is None:
        warn("The transitions are read as undirected. Pass --directed or --no-directed.")
    solver, vector_check = Homotopy(**stopping_options(arguments)), VectorCheck("vector")
    pair = find_number(gain, transitions, solver, None, True, arguments.discrete, vector_check)
    return _eigenpair_report(pair, "R0", labels)


def _stationary(chain: AbstractTensor, labels: Labels, arguments: Namespace) -> Report:
    distribution = find_distribution(prepare(as_chain(chain)), labels, True).tolist()
    listing = Listing.of_nodes(labels, probability=distribution)
    return Report({"distribution": distribution}, {}, [listing], "stationary distribution")


def _absorption(chain: AbstractTensor, labels: Labels, arguments: Namespace) -> Report:
    targets = arguments.targets and _parse_targets(arguments.targets, labels)
    found = find_absorption(prepare(as_chain(chain)), labels, targets, True)
    data = {
        "targets": found.targets,
        "probabilities": found.probabilities.tolist(),
        "time": found.time.tolist(),
    }
    # The prefix keeps a target's name from being run as a formula, or taken for another column.
    columns = zip(found.targets, np.asarray(found.probabilities).T.tolist(), strict=True)
    chances = {f"to {name}": column for name, column in columns}
    listing = Listing.of_nodes(labels, time=data["time"], **chances)
    return Report(data, {}, [listing], "absorption")


def _parse_targets(texts: list[str], labels: Labels) -> dict[Hashable, list[Hashable]]:
    """Read `STATE` or `NAME=STATE,STATE`. Text that is a state's label always means that state."""
    by_text, targets = {str(label): label for label in labels}, {}
    for text in texts:
        name, is_group, members = (text, "", "") if text in by_text else text.partition("=")
        states = [members] if members in by_text else members.split(",")
        name = name if is_group else by_text.get(name, name)
        if not is_group and text not in by_text and "," in text:
            raise ValueError(f"{text!r} is not a state. Put spaces between the targets.")
        if name in targets:
            raise ValueError(f"--targets has {name!r} twice.")
        targets[name] = [by_text.get(state, state) for state in states] if is_group else [name]
    return targets


def _sensitivity(tensor: AbstractTensor, labels: Labels, arguments: Namespace) -> Report:
    """Report the sensitivity dλ/dw and the elasticity (w/λ) dλ/dw of each entry or weight w."""

    def value(tensor: AbstractTensor) -> tuple[Any, Eigenpair]:
        pair = _eigenpair(tensor, Homotopy(**stopping_options(arguments)), "sensitivities")
        return pair.value, pair

    gradient, pair = eqx.filter_grad(value, has_aux=True)(tensor)
    links, data = link_names(tensor, labels), solution_data(pair, ["value", "lower", "upper"])
    weights, derivatives = (_stored_values(tree)[links.places] for tree in (tensor, gradient))
    columns = {"sensitivity": derivatives.tolist()}
    if data["lower"] <= 0 <= data["upper"]:
        warnings.warn("The eigenvalue is zero, so there are no elasticities.", stacklevel=2)
    else:
        # Adding 0 turns -0.0 into 0.0.
        columns["elasticity"] = (derivatives * weights / data["value"] + 0).tolist()
    # Rows are ranked by the first column, so put the one that `--by` names first.
    columns = dict(sorted(columns.items(), key=lambda column: column[0] != arguments.by))
    data |= {"elasticity": None, **columns, "weights": weights.tolist(), **link_data(links)}
    summary = {"eigenvalue": f"{data['value']:.12g}"}
    listing = Listing(links.heading, links.rows, columns)
    return Report(data, summary, [listing], f"eigenvalue {data['value']:.6g}")


def _stored_values(tensor: Any) -> np.ndarray:
    """Return the flattened entries or weights, which are the first floating-point leaf."""
    return np.ravel(np.asarray(jax.tree.leaves(eqx.filter(tensor, eqx.is_inexact_array))[0]))


def _centrality(tensor: AbstractTensor, labels: Labels, arguments: Namespace) -> Report:
    scores = list(centrality(tensor, per_component=arguments.per_component).values())
    return Report({"scores": scores}, {}, [Listing.of_nodes(labels, score=scores)])


COMMANDS: dict[str, Callable[..., Report]] = {
    "solve": _solve,
    "sensitivity": _sensitivity,
    "r0": _r0,
    "stationary": _stationary,
    "absorption": _absorption,
    "centrality": _centrality,
    "allocate": allocate,
}
