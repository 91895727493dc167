"""Spending a budget to minimise the dominant eigenvalue, by a primal-dual interior-point method.

The modules are listed in a good order for reading.

- `programme` states the nonlinear programme and its notation, and `lagrangian` its KKT conditions.
- `search` is the main loop, and `point` defines its iterate.
- `newton` computes the search direction from the derivatives in `curvature`, and `move` is the line
  search.
- `bounds` bounds the optimum from both sides.
- `convexity` regularises a nonconvex programme, and `second_order` tests its solution.
  `strategies` joins those two to the search.
- `saddle` solves the Newton system, with SuperLU in `saddle_host`.
- `tuning` holds the method's constants.
- `interface` has the public functions. `arguments` converts their arguments to the types in
  `request`, `models` and `layout`.
- `solve` runs the presolve in `frame`, the search and the final eigenvalue solve.
- `derivatives` differentiates the solution, with the multipliers that `crossover` finds.
"""

from .interface import Allocation, allocate, minimum_budget

__all__ = ["Allocation", "allocate", "minimum_budget"]
