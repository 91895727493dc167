"""The dominant eigenpair: checking the input, solving, and attaching derivatives.

The applications and the command line import from here alone. Most need only `solve`. One that has
stages of its own calls `find_answer`, or its two parts, `check_values` and `solve_problem`.
"""

from .._solvers.accelerated import AcceleratedPower
from .._solvers.answer import Answer, Counts
from .._solvers.base import AbstractSolver, Goal, Problem, Stopping
from .._solvers.blocks import partition
from .._solvers.bracket import Bracket
from .._solvers.classic import ClassicHomotopy
from .._solvers.homotopy import Homotopy
from .._solvers.power import PowerIteration
from .accuracy.bounds import vector_bounds
from .accuracy.conditioning import VectorCheck
from .checks import Checked, check_values
from .core import Solution, find_answer, solve, solve_problem
from .derivatives.implicit import implicit_value, rayleigh_quotient
from .derivatives.left import transposed_matrix
from .derivatives.solves import LinearOptions
from .interface import dominant_eigenpair, dominant_eigenvalue, left_eigenvector
from .outputs import Eigenpair, as_distribution, as_pair
