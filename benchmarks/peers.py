"""Power iterations, written to be as fast as plain NumPy or Numba allows."""

import numba
import numpy as np

RTOL = 1e-12


def power_iteration(contract, shape, order, shift, max_sweeps=20_000):
    """Sweep to a relative bracket of `RTOL`, along the last axis. Return λ and the sweeps."""
    x = np.ones(shape)
    for sweeps in range(1, max_sweeps + 1):  # noqa: B007
        power = x ** (order - 1)
        growth = contract(x) / power
        low, high = growth.min(axis=-1), growth.max(axis=-1)
        if np.all(high - low <= RTOL * np.abs(high)):
            break
        x = (power * (growth + shift)) ** (1 / (order - 1))
        x /= x.max(axis=-1, keepdims=True)
    return (low + high) / 2, sweeps


def dense(tensor, order):
    """One tensor or a batch. The shift is the least that makes the diagonal nonnegative."""
    n, batch = tensor.shape[-1], tensor.shape[:-order]
    shift = -tensor[(..., *[np.arange(n)] * order)].min(axis=-1, keepdims=True)

    def contract(x):
        product = tensor
        for _ in range(order - 1):
            product = product.reshape(*batch, -1, n) @ (x[..., None] if batch else x)
        return product.reshape(x.shape)

    return power_iteration(contract, (*batch, n), order, shift)


def uniform_hypergraph(columns, n):
    """`columns` has one contiguous row for each position in the edges."""

    def contract(x):
        product = x[columns[0]]
        for column in columns[1:]:
            product *= x[column]
        return sum(np.bincount(column, product, n) for column in columns) / x

    return power_iteration(contract, n, len(columns), 0.0)


@numba.njit
def triples(edges, n):
    """A 3-uniform hypergraph, with one edge a row."""
    x = np.ones(n)
    while True:
        y = np.zeros(n)
        for edge in range(len(edges)):
            i, j, k = edges[edge, 0], edges[edge, 1], edges[edge, 2]
            a, b, c = x[i], x[j], x[k]
            y[i] += b * c
            y[j] += a * c
            y[k] += a * b
        ratios = y / x**2
        if ratios.max() - ratios.min() <= RTOL * ratios.max():
            return ratios.max()
        x = np.sqrt(y / y.max())


@numba.njit(parallel=True, fastmath=True)
def batch_of_order_three(tensors):
    """Each member on its own, on every core. The shift makes its diagonal nonnegative."""
    n, values = tensors.shape[1], np.empty(len(tensors))
    for member in numba.prange(len(tensors)):
        tensor, x, ratios, shift = tensors[member], np.ones(n), np.empty(n), 0.0
        for i in range(n):
            shift = max(shift, -tensor[i, i, i])
        while True:
            for i in range(n):
                row = 0.0
                for j in range(n):
                    inner = 0.0
                    for k in range(n):
                        inner += tensor[i, j, k] * x[k]
                    row += inner * x[j]
                ratios[i] = row / x[i] ** 2
            low, high = ratios.min(), ratios.max()
            if high - low <= RTOL * abs(high):
                break
            for i in range(n):
                x[i] *= np.sqrt((ratios[i] + shift) / (high + shift))
        values[member] = (low + high) / 2
    return values
