"""Hard tensors that are passed as functions, and checked as the dense ones are."""

from collections import Counter

import jax
import jax.numpy as jnp
import numpy as np
from support import generators

import jaxeig

from .dense import PRECISIONS, verdict_on

COUNT = 3000
SHAPES = [(2, 6), (3, 4), (4, 6), (2, 140)]  # only the last is large enough to be swept whole
SOLVERS = {"Homotopy": jaxeig.Homotopy(), "AcceleratedPower": jaxeig.AcceleratedPower()}


def as_operator(tensor):
    on_diagonal = (np.arange(len(tensor)),) * tensor.ndim
    coupling = tensor.at[on_diagonal].set(0)

    def function(x):
        contracted = coupling
        while contracted.ndim > 1:
            contracted = contracted @ x
        return contracted

    like = jnp.ones(len(tensor), tensor.dtype)
    return jaxeig.Operator(function, like, order=tensor.ndim, diagonal=tensor[on_diagonal])


def run(name, precision, order, n, total, seed):
    dtype, part = PRECISIONS[precision]

    def value(tensor):
        pair = jaxeig.dominant_eigenpair(as_operator(tensor), SOLVERS[name], throw=False)
        return pair.value, pair

    solve = jax.jit(jax.grad(value, has_aux=True))
    rng, counts = np.random.default_rng([seed, order, n, 1]), Counter()
    for _ in range(int(np.ceil(total * part / len(SHAPES)))):
        tensor, kind = generators.random_tensor(rng, order, n, dtype)
        gradient, pair = jax.device_get(solve(tensor))
        counts[verdict_on(tensor, pair, gradient, f"{name}, operator, {kind}", stored=False)] += 1
        counts["tracked"] += int(pair.stats["newton_steps"] > 0)
    return {(f"`{name}`, as an operator", precision): counts}


def jobs(share, seed):
    return [
        (run, name, precision, *shape, share * COUNT, seed)
        for name in SOLVERS
        for precision in PRECISIONS
        for shape in SHAPES
    ]
