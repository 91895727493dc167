"""How `Homotopy` solves a large tensor that it can only apply: by sweeps, or else in passes.

A Newton step would cost as much as hundreds of sweeps, so the sweeps are left to finish. If they do
not, and the tensor is small enough, the homotopy solves it, as a dense matrix if it has order 2.
"""

from ..._reporting.results import RESULTS
from ..._runtime.batches import unless
from ..._runtime.stages import stage
from ..._tensors.functions.formed import MAX_FORMED, Formed
from ..._tensors.solvable import Inspection
from ..answer import Answer
from ..applied import sweep_in_rounds
from ..base import Problem
from ..blocks import partition
from .criteria import Settings
from .parameters import PARAMETERS
from .passes import solve_in_passes


def sweep_limit(dim: int, max_steps: int) -> int:
    """The sweeps get longer if nothing can take over from them."""
    return min(max_steps * (2 if dim <= MAX_FORMED else PARAMETERS.long_sweeps_per_step), 2**30)


def solve_applied(problem: Problem, settings: Settings) -> Answer:
    n, stopping = problem.tensor.dim, settings.stopping
    if settings.goal.every_block or settings.linear_solver != "auto" or not settings.whole_steps:
        return _in_passes(problem, settings)
    answer = sweep_in_rounds(
        problem, stopping._replace(max_steps=sweep_limit(n, stopping.max_steps))
    )
    if n > MAX_FORMED:
        return answer
    done = (answer.result == RESULTS.successful) | ~problem.valid
    return unless(done, answer, _in_passes, problem, settings)


def _in_passes(problem: Problem, settings: Settings) -> Answer:
    tensor = problem.tensor
    formed = tensor.order == 2 and tensor.dim <= MAX_FORMED and settings.linear_solver != "krylov"
    problem, inspection = _prepared(problem, formed)
    blocks = partition(problem.tensor, inspection)
    answer = solve_in_passes(problem._replace(blocks=blocks), settings)
    answer = answer.unless_invalid(
        RESULTS.where(inspection.nonnegative, RESULTS.successful, RESULTS.negative_entry)
    )
    return answer._replace(blocks=blocks) if settings.goal.every_block else answer


@stage
def _prepared(problem: Problem, formed: bool) -> tuple[Problem, Inspection]:
    """Forming the matrix may show a negative entry that the probes have missed."""
    tensor = Formed.of(problem.tensor) if formed else problem.tensor
    inspection = tensor.inspect()
    valid, rounding = problem.valid & inspection.nonnegative, tensor.rounding().typical()
    problem = problem._replace(tensor=tensor, valid=valid, rounding=rounding)
    return problem, inspection._replace(may_split=valid)
