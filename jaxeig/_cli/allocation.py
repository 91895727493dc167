"""The `allocate` command."""

import math
from argparse import Namespace
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from .._allocation.arguments import Arguments, check_effects
from .._allocation.interface import plan
from .._allocation.request import amounts_shape
from .._eigen import dominant_eigenpair
from .._inputs.link_names import LinkNames, link_names
from .._inputs.prepare import prepare
from .._io.options import Options
from .._io.write import Listing
from .._reporting.warnings import warn
from .._tensors.adjusted import AdjustedTensor
from .._tensors.base import AbstractTensor
from .arguments import stopping_options
from .prices import resolve_prices
from .printing import Report, link_data, solution_data
from .status import show_status

Labels = Sequence[Hashable]

_LOCAL_OPTIMUM = "local: the problem is not convex, so a better plan may exist"


def allocate(files: Mapping[str, AbstractTensor], labels: Labels, arguments: Namespace) -> Report:
    """Spend a budget, or find the least budget that reaches a target.

    `files` maps each file's name to its tensor. Several files are scenarios, of which the largest
    eigenvalue is lowered.
    """

    def show_progress(step: int, value: float, gap: float) -> None:
        show_status(
            f"step {step}: eigenvalue {value:.9g}" + f", gap {gap:.1e}" * math.isfinite(gap)
        )

    effects, tensors = check_effects(arguments.effect or ["recovery"]), list(files.values())
    links = link_names(tensors[0], labels, tensors[1:]) if "links" in effects else None
    cost, cap, efficacy = _read_parameters(arguments, effects, tensors[0], labels, links)
    by_budget, scenarios = arguments.target is None, files if len(files) > 1 else tensors[0]
    goal = arguments.budget if by_budget else arguments.target
    # With a single effect, pass plain values and not mappings, so that error messages do not name
    # the effect.
    prices = (cost, cap) if len(effects) > 1 else (cost[effects[0]], cap[effects[0]])
    problem = Arguments(scenarios, by_budget, goal, *prices, effects, efficacy, convex=False)
    allocation, marginal, values = plan(
        problem, progress=show_progress, **stopping_options(arguments)
    )
    show_status("solving for the eigenvalue before spending")
    before = max(map(_eigenvalue_before, tensors))

    amounts = {effect: np.asarray(part) for effect, part in allocation.amounts.items()}
    listings = [_listing(effect, amounts, cost, labels, links) for effect in effects]
    listed_amounts = {listing.effect: next(iter(listing.columns.values())) for listing in listings}
    data = {
        "before": before,
        **solution_data(allocation, ["value", "spent", "gap"]),
        **link_data(links),
    }
    data["amounts"] = listed_amounts if len(effects) > 1 else listed_amounts[effects[0]]
    data["optimum"] = "global" if math.isfinite(data["gap"]) else "local"
    summary = {"eigenvalue before": f"{before:.12g}", "eigenvalue after": f"{data['value']:.12g}"}
    if len(files) > 1:
        data["scenarios"] = dict(zip(files, map(float, values), strict=True))
        summary["by scenario"] = ", ".join(f"{v:.6g} ({k})" for k, v in data["scenarios"].items())
    summary["spent"] = f"{data['spent']:.10g}"
    if "vaccination" in effects:
        data["doses"] = (cost["vaccination"] * amounts["vaccination"]).tolist()
        summary["optimum"] = _LOCAL_OPTIMUM
    else:
        summary["gap to optimum"] = f"at most {data['gap']:.1e}"
    # Adding 0 turns -0.0 into 0.0.
    slope = float(marginal()) + 0
    if by_budget:
        data["marginal_worth"] = slope
        summary["marginal worth"] = f"{slope:.6g} in the eigenvalue for one more unit of budget"
    else:
        data["marginal_cost"] = slope
        summary["marginal cost"] = f"{slope:.6g} in spending for one more unit of target"
    headline = (
        f"eigenvalue {before:.6g}, and {data['value']:.6g} after spending {data['spent']:.6g}"
    )
    return Report(data, summary, listings, headline + " (a local optimum)" * ("doses" in data))


def _eigenvalue_before(tensor: AbstractTensor) -> float:
    """Return the dominant eigenvalue before any spending.

    The tensor is given a unit scale and a zero shift, so that the solve can reuse the programs that
    were compiled for the eigenvalue after spending.
    """
    ones: Any = np.ones(tensor.dim)
    return float(
        dominant_eigenpair(AdjustedTensor(prepare(tensor), ones, 0 * ones), initial=ones).value
    )


def _read_parameters(
    arguments: Namespace,
    effects: Sequence[str],
    tensor: AbstractTensor,
    labels: Labels,
    links: LinkNames | None,
) -> tuple[dict[str, Any], dict[str, Any], Any]:
    """Return the costs and caps by effect, and the efficacy (`None` without vaccination)."""
    shapes = {effect: amounts_shape(effect, prepare(tensor)) for effect in effects}
    options = Options(
        encoding=arguments.encoding, decimal=arguments.decimal, comments=arguments.comments
    )
    cost, cap = (
        resolve_prices(kind, getattr(arguments, kind), shapes, labels, links, options)
        for kind in ("cost", "cap")
    )
    if "vaccination" not in effects:
        if arguments.efficacy:
            raise ValueError("--efficacy needs --effect vaccination.")
        return cost, cap, None
    if not arguments.cost and (arguments.budget or 0) >= tensor.dim:
        warn(
            "Each group is assumed to need one dose, so the budget covers all the groups. Give "
            "their sizes with --cost."
        )
    if np.any(np.isfinite(cap["vaccination"]) & (np.asarray(cap["vaccination"]) > 1)):
        warn("A cap on vaccination is a share of a group, so a cap above 1 has no effect.")
    shapes = {"vaccination": shapes["vaccination"]}
    efficacy = resolve_prices("efficacy", arguments.efficacy, shapes, labels, None, options)
    return cost, cap, efficacy["vaccination"]


def _listing(
    effect: str,
    amounts: Mapping[str, np.ndarray],
    cost: Mapping[str, Any],
    labels: Labels,
    links: LinkNames | None,
) -> Listing:
    """List the amount of one effect for each node or link.

    All the listings of an allocation have the same columns, so that they fit in one CSV table. If
    vaccination is among the effects, a second column gives what is spent on each row.
    """
    names = ["amount", "cost"] if "vaccination" in amounts else ["amount"]
    names = ["share", "doses"] if list(amounts) == ["vaccination"] else names
    numbers = amounts[effect].ravel(), (cost[effect] * amounts[effect]).ravel()
    if effect != "links" or links is None:
        columns = {name: column.tolist() for name, column in zip(names, numbers, strict=False)}
        return Listing.of_nodes(labels, **columns)._replace(effect=effect)
    columns = {name: c[links.places].tolist() for name, c in zip(names, numbers, strict=False)}
    return Listing(links.heading, links.rows, columns, effect)
