"""What each command computes."""

from argparse import Namespace
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np

from .._io.options import Options
from .._io.write import Listing
from .._networks.allocation.interface import plan
from .._networks.allocation.request import Layout, check_effects
from .._networks.centrality import centrality
from .._solve import dominant_eigenpair
from .._tensors.base import AbstractTensor
from .._tensors.naming import LinkNames, link_names
from .arguments import SOLVERS
from .prices import prices_of
from .printing import Report
from .status import say

Labels = Sequence[Hashable]


def _limits(arguments: Namespace) -> dict[str, Any]:
    given = {"rtol": arguments.rtol, "max_steps": arguments.max_steps}
    return {name: value for name, value in given.items() if value is not None}


def _as_data(solution: Any, names: Sequence[str]) -> dict[str, Any]:
    data = {name: getattr(solution, name).tolist() for name in names}
    return {**data, "result": "successful", "stats": {k: int(v) for k, v in solution.stats.items()}}


def _solve(tensor: AbstractTensor, labels: Labels, arguments: Namespace) -> Report:
    pair = dominant_eigenpair(tensor, SOLVERS[arguments.solver](**_limits(arguments)))
    data = _as_data(pair, ["value", "vector", "lower", "upper"])
    summary = {
        "eigenvalue": f"{data['value']:.12g}",
        "bracket": f"[{data['lower']!r}, {data['upper']!r}]",
        "steps": "{steps} (Newton steps: {newton_steps}, power sweeps: {sweeps})".format(
            **data["stats"]
        ),
    }
    return Report(data, summary, [Listing.of_nodes(labels, component=data["vector"])])


def _centrality(tensor: AbstractTensor, labels: Labels, arguments: Namespace) -> Report:
    scores = list(centrality(tensor, per_component=arguments.per_component).values())
    return Report({"scores": scores}, {}, [Listing.of_nodes(labels, score=scores)])


def _allocate(tensor: AbstractTensor, labels: Labels, arguments: Namespace) -> Report:
    def show(step: int, value: float, gap: float) -> None:
        say(f"step {step}: eigenvalue {value:.9g}, gap {gap:.1e}")

    effects = check_effects(arguments.effect or ["recovery"])
    name = "budget" if arguments.target is None else "target"
    layout = Layout.of(name, effects, tensor)
    links = link_names(tensor, labels) if "links" in effects else None
    reading = Options(encoding=arguments.encoding, decimal=arguments.decimal)
    cost, cap = (
        prices_of(kind, getattr(arguments, kind), layout, labels, links, reading)
        for kind in ("cost", "cap")
    )
    if len(effects) == 1:  # a message then has no effect to name
        cost, cap = cost[effects[0]], cap[effects[0]]
    goal, limits = getattr(arguments, name), _limits(arguments)
    allocation, marginal = plan(tensor, name, goal, cost, cap, effects, progress=show, **limits)
    say("solving for the eigenvalue before")
    before, slope = float(dominant_eigenpair(tensor).value), float(marginal()) + 0

    listings = [_amounts(e, allocation.amounts[e], labels, links) for e in effects]
    amounts = {listing.effect: listing.columns["amount"] for listing in listings}
    data = {"before": before, **_as_data(allocation, ["value", "spent", "gap"]), **_about(links)}
    data["amounts"] = amounts if len(effects) > 1 else amounts[effects[0]]
    summary = {
        "eigenvalue before": f"{before:.12g}",
        "eigenvalue after": f"{data['value']:.12g}",
        "spent": f"{data['spent']:.10g}",
        "gap to optimum": f"at most {data['gap']:.1e}",
    }
    if name == "budget":
        data["marginal_worth"] = slope
        summary["marginal worth"] = f"{slope:.6g} in the eigenvalue for one more unit of budget"
    else:
        data["marginal_cost"] = slope
        summary["marginal cost"] = f"{slope:.6g} in spending for one more unit of target"
    return Report(data, summary, listings)


def _amounts(effect: str, amounts: Any, labels: Labels, links: LinkNames | None) -> Listing:
    if effect != "links" or links is None:
        return Listing.of_nodes(labels, amount=amounts.tolist())._replace(effect=effect)
    columns = {"amount": np.ravel(np.asarray(amounts))[links.places].tolist()}
    return Listing(links.heading, links.rows, columns, effect)


def _about(links: LinkNames | None) -> dict[str, Any]:
    return {} if links is None else {"link_columns": links.heading, "links": links.rows}


COMMANDS: dict[str, Callable[[AbstractTensor, Labels, Namespace], Report]] = {
    "solve": _solve,
    "centrality": _centrality,
    "allocate": _allocate,
}
