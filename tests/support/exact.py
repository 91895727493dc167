"""Markov chains, linear systems and dominant eigenvectors of small problems, in mpmath."""

import math

import mpmath
import numpy as np

from support.reference import irreducible_blocks, restrict

_TIE = mpmath.mpf(10) ** -150  # relative: blocks whose eigenvalues are closer than this are tied


class Undecided(Exception):
    """Newton's method did not converge."""


def reachable(rates):
    """Whether a walk can lead from each row's state to each column's."""
    reach = (rates > 0) | np.eye(len(rates), dtype=bool)
    for _ in range(len(rates)):
        reach = reach @ reach
    return reach


def stationary(rates):
    """By one linear solve with 800 digits, or `None` if there are several closed classes."""
    n, reach = len(rates), reachable(rates)
    recurrent = np.flatnonzero(reach.all(axis=0))
    if not len(recurrent):
        return None
    with mpmath.workdps(800):
        generator = mpmath.matrix(rates[np.ix_(recurrent, recurrent)].tolist())
        for i in range(len(recurrent)):
            generator[i, i] = 0
            generator[i, i] = -sum(generator[i, :])
        generator[:, 0] = 1
        weights = mpmath.lu_solve(generator.T, [1] + [0] * (len(recurrent) - 1))
    distribution = [mpmath.mpf(0)] * n
    for state, weight in zip(recurrent, weights, strict=True):
        distribution[state] = weight
    return distribution


def _outflow_matrix(rates, states):
    """Minus the generator on these states, with the diagonal summed exactly."""
    matrix = -mpmath.matrix(rates[np.ix_(states, states)].tolist())
    for k, i in enumerate(states):
        matrix[k, k] = mpmath.fsum(np.delete(rates[i], i).tolist())
    return matrix


def absorption(rates, groups):
    """The probabilities and the times, for a list of lists of targets, with 800 digits."""
    n, is_target = len(rates), np.isin(range(len(rates)), np.concatenate(groups))
    reach = reachable(np.where(is_target[:, None], 0, rates))
    trapped = ~reach[:, is_target].any(axis=1)
    chances, times = np.zeros((n, len(groups)), object), np.zeros(n, object)
    for k, group in enumerate(groups):
        chances[group, k] = 1
    if len(living := np.flatnonzero(~is_target & ~trapped)):
        with mpmath.workdps(800):
            inverse = (
                np.array((_outflow_matrix(rates, living) ** -1).tolist())
                * reach[np.ix_(living, living)]
            )
            exits = np.vectorize(mpmath.mpf)(rates[living].astype(object)) @ chances
            chances[living], times[living] = inverse @ exits, inverse.sum(axis=1)
    times[reach[:, trapped].any(axis=1)] = mpmath.inf
    return chances, times


def quasi_stationary(rates, targets):
    """The distribution and the rate, by squaring the matrix of expected times 80 times.

    The distribution is `None` if the rows of that power disagree, so that it is not unique. Both
    are `None` if some state cannot reach a target.
    """
    n, is_target = len(rates), np.isin(range(len(rates)), targets)
    reach, living = reachable(np.where(is_target[:, None], 0, rates)), np.flatnonzero(~is_target)
    if not reach[:, is_target].any(axis=1).all():
        return None, None
    with mpmath.workdps(800):
        times = np.array((_outflow_matrix(rates, living) ** -1).tolist())
    with mpmath.workdps(60):
        power = times = times * reach[np.ix_(living, living)]
        for _ in range(80):
            power = power @ power
            power /= power.max()
        distribution = np.zeros(n, object)
        distribution[living] = power.sum(axis=0) / power.sum()
        rate = 1 / (distribution[living] @ times).sum()
        rank_one = np.outer(power.sum(axis=1), distribution[living])
        return distribution if abs(power - rank_one).max() < 1e-20 else None, rate


def resolvent(matrix, b, shift):
    """The solution, or `None` unless the shift is above the dominant eigenvalue."""
    with mpmath.workdps(800):
        system = mpmath.mpf(float(shift)) * mpmath.eye(len(b)) - mpmath.matrix(matrix.tolist())
        try:
            inverse = np.array((system**-1).tolist()) * reachable(matrix)
        except ZeroDivisionError:
            return None
        return inverse @ b.astype(object) if (inverse >= 0).all() else None


def _linearised(indices, values, x):
    """F(x), and its derivative in log x."""
    coupling, slopes = [0] * len(x), mpmath.zeros(len(x))
    for (row, *others), value in zip(indices.tolist(), values.tolist(), strict=True):
        term = value * math.prod(x[k] for k in others)
        coupling[row] += term
        for k in others:
            slopes[row, k] += term
    return coupling, slopes


def _newton(indices, values, x, free, excess):
    """Solve `F(x) = excess * x^(m-1)` in logarithms, in the `free` rows, for those components."""
    degree = indices.shape[1] - 1
    for _ in range(200):
        coupling, slopes = _linearised(indices, values, x)
        residual = [mpmath.log(coupling[i] / excess[i] / x[i] ** degree) for i in free]
        if max(map(abs, residual), default=0) < _TIE**1.2:
            return x
        matrix = [[degree * (i == j) - slopes[i, j] / coupling[i] for j in free] for i in free]
        for i, change in zip(free, mpmath.lu_solve(matrix, residual), strict=True):
            x[i] *= mpmath.exp(change)
    raise Undecided


def _block_pair(indices, values, diagonal, guess):
    """The eigenvalue and the vector of an irreducible block, by Newton's method in logarithms."""
    n, degree, top = len(diagonal), indices.shape[1] - 1, max(diagonal)
    if n == 1:
        return top, [mpmath.mpf(1)]
    x, height, gaps = [mpmath.mpf(float(v)) for v in guess], None, [top - d for d in diagonal]
    for _ in range(400):
        coupling, slopes = _linearised(indices, values, x)
        ratios = [coupling[i] / x[i] ** degree for i in range(n)]
        height = height or ratios[gaps.index(0)]
        residual = [mpmath.log(ratios[i] / (height + gaps[i])) for i in range(n)]
        if max(map(abs, residual)) < _TIE**1.2:
            return top + height, x
        # x[0] is fixed, and its column goes to the relative change of the height.
        matrix = mpmath.matrix(
            [[degree * (i == j) - slopes[i, j] / coupling[i] for j in range(n)] for i in range(n)]
        )
        matrix[:, 0] = mpmath.matrix([height / (height + gap) for gap in gaps])
        change = mpmath.lu_solve(matrix, residual)
        step = min(1, 30 / max(map(abs, change[1:]))) if any(change[1:]) else 1
        height *= max(1 + step * change[0], 1e-3)
        x = [x[0], *(x[i] * mpmath.exp(step * change[i]) for i in range(1, n))]
    raise Undecided


def eigenvectors(tensor, guess_for):
    """The right vector of unit 2-norm, and the left one of the dominant block, which sums to 1.

    They are `None` at a tie. `guess_for(block)` gives a positive start for an irreducible block.
    """
    n, indices = len(tensor), np.argwhere(tensor)
    indices = indices[(indices != indices[:, :1]).any(axis=1)]
    values, degree = tensor[tuple(indices.T)].astype(float), tensor.ndim - 1
    with mpmath.workdps(400):
        diagonal, pairs = [mpmath.mpf(float(tensor[(i,) * tensor.ndim])) for i in range(n)], []
        for nodes in irreducible_blocks(indices, values, n):
            guess = guess_for(nodes) if len(nodes) > 1 else None
            own = [diagonal[i] for i in nodes]
            pairs.append((*_block_pair(*restrict(indices, values, nodes, n), own, guess), nodes))
        (value, inner, core), *others = sorted(pairs, key=lambda pair: -pair[0])
        if others and value - others[0][0] <= _TIE * (abs(value) + float(np.abs(tensor).max())):
            return None, None

        x, support = [mpmath.mpf(0)] * n, np.isin(np.arange(n), core)
        excess = [value - d for d in diagonal]
        for node, component in zip(core, inner, strict=True):
            x[node] = component
        slopes = _linearised(indices, values, x)[1]
        for _ in range(n):  # each pass starts the nodes that the support feeds
            coupling = _linearised(indices, values, x)[0]
            for i in np.flatnonzero(~support):
                x[i], support[i] = mpmath.root(coupling[i] / excess[i], degree), coupling[i] > 0
        x = _newton(indices, values, x, np.setdiff1d(np.flatnonzero(support), core), excess)

        jacobian = mpmath.matrix([[slopes[i, j] for j in core] for i in core])
        for k, i in enumerate(core):
            jacobian[k, k] -= degree * excess[i] * x[i] ** degree
        columns = [jacobian[:, k] / (mpmath.norm(jacobian[:, k]) or 1) for k in range(len(core))]
        equations = [[1] * len(core), *map(list, columns[1:])]
        left = [mpmath.mpf(0)] * n
        for i, w in zip(core, mpmath.lu_solve(equations, [1] + [0] * (len(core) - 1)), strict=True):
            left[i] = w
        return [component / mpmath.norm(x) for component in x], left
