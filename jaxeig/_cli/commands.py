"""What each command computes."""

from argparse import Namespace
from collections.abc import Callable, Sequence
from typing import Any

from .._networks.allocation import allocate, minimum_budget
from .._networks.centrality import centrality
from .._solve import dominant_eigenpair
from .._tensors.base import AbstractTensor
from .arguments import SOLVERS
from .printing import Report
from .status import say


def _limits(arguments: Namespace) -> dict[str, Any]:
    given = {"rtol": arguments.rtol, "max_steps": arguments.max_steps}
    return {name: value for name, value in given.items() if value is not None}


def _as_data(solution: Any, names: Sequence[str]) -> dict[str, Any]:
    data = {name: getattr(solution, name).tolist() for name in names}
    return {**data, "result": "successful", "stats": {k: int(v) for k, v in solution.stats.items()}}


def _solve(tensor: AbstractTensor, arguments: Namespace) -> Report:
    pair = dominant_eigenpair(tensor, SOLVERS[arguments.solver](**_limits(arguments)))
    data = _as_data(pair, ["value", "vector", "lower", "upper"])
    summary = {
        "eigenvalue": f"{data['value']:.12g}",
        "bracket": f"[{data['lower']!r}, {data['upper']!r}]",
        "steps": "{steps} (Newton steps: {newton_steps}, power sweeps: {sweeps})".format(
            **data["stats"]
        ),
    }
    return Report(data, summary, "vector", "component")


def _centrality(tensor: AbstractTensor, arguments: Namespace) -> Report:
    scores = centrality(tensor, per_component=arguments.per_component)
    return Report({"scores": list(scores.values())}, {}, "scores", "score")


def _allocate(tensor: AbstractTensor, arguments: Namespace) -> Report:
    def show(step: int, value: float, gap: float) -> None:
        say(f"step {step}: eigenvalue {value:.9g}, gap {gap:.1e}")

    options = {name: getattr(arguments, name) for name in ("cost", "cap", "effect")}
    function, goal = allocate, arguments.budget
    if arguments.target is not None:
        function, goal = minimum_budget, arguments.target
    allocation = function(tensor, goal, progress=show, **options, **_limits(arguments))
    say("solving for the eigenvalue before")
    before = float(dominant_eigenpair(tensor).value)
    data = {"before": before, **_as_data(allocation, ["value", "spent", "gap", "amounts"])}
    summary = {
        "eigenvalue before": f"{before:.12g}",
        "eigenvalue after": f"{data['value']:.12g}",
        "spent": f"{data['spent']:.10g}",
        "gap to optimum": f"at most {data['gap']:.1e}",
    }
    return Report(data, summary, "amounts", "amount")


COMMANDS: dict[str, Callable[[AbstractTensor, Namespace], Report]] = {
    "solve": _solve,
    "centrality": _centrality,
    "allocate": _allocate,
}
