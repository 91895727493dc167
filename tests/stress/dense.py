"""Hard dense tensors, for each solver. Gradients are checked too, except for the paper's."""

import sys
from collections import Counter

import jax
import numpy as np
from support import generators, gradients, reference

import jaxeig

COUNT = 102_000  # for the default solver
SHAPES = [(2, 6), (2, 30), (3, 4), (3, 10), (4, 6), (5, 4), (6, 3)]
PRECISIONS = {"float64": (np.float64, 2 / 3), "float32": (np.float32, 1 / 3)}
# Each solver, the share of the tensors that it gets, and the width it promises in float64.
SOLVERS = {
    "Homotopy": (jaxeig.Homotopy(), 1, 1e-11),
    "Homotopy(whole_steps=0)": (jaxeig.Homotopy(whole_steps=0), 0.2, 1e-11),
    "AcceleratedPower": (jaxeig.AcceleratedPower(), 0.2, 1e-11),
    "ClassicHomotopy": (jaxeig.ClassicHomotopy(max_steps=1000), 0.03, 1e-4),
    "PowerIteration": (jaxeig.PowerIteration(), 0.03, 1e-11),
}


def verdict_on(tensor, pair, gradient, description, rtol=1e-11, certain=False, stored=True):
    """Check a pair, and any gradient. A solver that is `certain` should never fail."""
    rtol, successful = rtol if tensor.dtype == np.float64 else 1e-3, not jaxeig.RESULTS[pair.result]
    numbers = float(pair.value), pair.vector, float(pair.lower), float(pair.upper)
    with np.errstate(all="ignore"):
        verdict = reference.check(tensor, *numbers, successful, rtol)
        if gradient is not None and successful:
            if verdict == "right" and not certain and np.isnan(gradient).any():
                verdict = "failed"  # the left vector did not converge
            elif fault := gradients.fault(tensor, *numbers[:2], gradient, rtol, stored):
                verdict = f"wrong: {fault}"
    if verdict.startswith("wrong") or (certain and verdict != "right"):
        print(f"{description}, {tensor.dtype}, {tensor.shape}: {verdict}", file=sys.stderr)
    return verdict.split(":")[0]


def run(name, precision, order, n, total, seed):
    (solver, share, rtol), (dtype, part) = SOLVERS[name], PRECISIONS[precision]

    def value(tensor):
        pair = jaxeig.dominant_eigenpair(tensor, solver, throw=False)
        return pair.value, pair

    certain = isinstance(solver, jaxeig.Homotopy)
    with_gradient = certain or isinstance(solver, jaxeig.AcceleratedPower)
    solve = jax.jit(jax.grad(value, has_aux=True) if with_gradient else value)
    rng, counts = np.random.default_rng([seed, order, n]), Counter()
    for _ in range(int(np.ceil(total * share * part / len(SHAPES)))):
        tensor, kind = generators.random_tensor(rng, order, n, dtype)
        gradient, pair = jax.device_get(solve(tensor))
        gradient = gradient if with_gradient else None
        counts[verdict_on(tensor, pair, gradient, f"{name}, {kind}", rtol, certain)] += 1
        counts["tracked"] += int(pair.stats["newton_steps"] > 0)
    return {(f"`{name}`", precision): counts}


def jobs(share, seed):
    return [
        (run, name, precision, *shape, share * COUNT, seed)
        for name in SOLVERS
        for precision in PRECISIONS
        for shape in SHAPES
    ]
