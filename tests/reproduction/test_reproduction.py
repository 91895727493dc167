"""Reproduction numbers, against closed forms and mpmath."""

import functools

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pandas as pd
import pytest
from helpers import (
    assert_holds,
    central_difference,
    contraction,
    dense_of,
    diagonal_of,
    exact_eigenvalue,
    hypergraph_tensor,
)
from support import networks

import jaxeig
from jaxeig import RESULTS, reproduction_number


def seir(beta, sigma, gamma, mu):
    gain = jnp.array([[0, beta], [0, 0]])
    return gain, jnp.array([[-sigma - mu, 0], [sigma, -gamma - mu]])


def exact(gain, transitions):
    with mpmath.workdps(60):
        product = mpmath.matrix(gain.tolist()) * mpmath.matrix((-transitions).tolist()) ** -1
    return exact_eigenvalue(product)


def has_gain_on_a_cycle(gain, moves):
    """Without gain on a cycle r is exactly 0, and mpmath returns only its rounding error."""
    reach = np.linalg.matrix_power((gain + moves + np.eye(len(gain)) > 0).astype(int), len(gain))
    return (gain * reach.T).any()


def test_seir_with_its_derivatives_under_vmap():
    def closed_form(rates):
        beta, sigma, gamma, mu = rates
        return beta * sigma / ((sigma + mu) * (gamma + mu))

    def solve(rates):
        pair = reproduction_number(*seir(*rates), throw=False)
        return pair.value, pair

    rates = np.array(
        [[0.6, 0.2, 0.1, 0.01], [1e-9, 3, 5, 2], [4e8, 1e-3, 1e4, 1e-6], [1, 1, -2, 1]]
    )
    gradients, pairs = jax.jit(jax.vmap(jax.grad(solve, has_aux=True)))(rates)
    truth, slopes = jax.vmap(jax.value_and_grad(closed_form))(rates[:3])
    np.testing.assert_allclose(pairs.value[:3], truth, rtol=1e-12)
    np.testing.assert_allclose(gradients[:3], slopes, rtol=1e-9)
    assert ((pairs.lower[:3] <= truth) & (truth <= pairs.upper[:3])).all()
    assert np.isnan(pairs.value[3]) and not gradients[3].any()


@pytest.mark.path
def test_a_leslie_matrix_follows_euler_and_lotka():
    """Net reproduction is Σ l m, and the growth rate solves Σ l m / λ^age = 1."""
    fertility, survival = np.array([0, 0, 1.5, 0, 2.5, 0]), np.array([0.5, 0.8, 0.9, 0.7, 0.2])
    gain, ageing = np.outer(np.eye(6)[0], fertility), np.diag(survival, -1)
    births = fertility * np.cumprod([1, *survival])
    assert_holds(reproduction_number(gain, ageing - np.eye(6)), births.sum())
    growth = jaxeig.dominant_eigenvalue(gain + ageing)
    np.testing.assert_allclose((births / growth ** np.arange(1, 7)).sum(), 1, rtol=1e-12)


def test_random_matrices_match_mpmath():
    for seed in range(60):
        rng = np.random.default_rng(seed)
        gain, moves = 10 ** rng.uniform(-3, 3, (2, 6, 6)) * (
            rng.random((2, 6, 6)) < rng.uniform(0.1, 0.7)
        )
        transitions = moves - np.diag(moves.sum(axis=0) + 10 ** rng.uniform(-1, 1, 6))
        pair, truth = reproduction_number(gain, transitions), exact(gain, transitions)
        assert_holds(pair, truth if has_gain_on_a_cycle(gain, moves) else 0, rtol=1e-9)
        assert pair.upper - pair.lower <= 1e-7 * pair.value


def test_sweeps_alone_solve_a_well_mixed_pair():
    for seed in range(20):
        rng = np.random.default_rng(seed)
        gain, moves = rng.uniform(1, 2, (2, 6, 6)) * 10 ** rng.uniform(-100, 100, (6, 1))
        transitions = moves - np.diag(moves.sum(axis=1) * rng.uniform(1.5, 2, 6))
        pair = reproduction_number(gain, transitions)
        rows = 2.0 ** -np.frexp(moves[:, :1])[1]  # exact, and it lets mpmath invert
        assert_holds(pair, exact(rows * gain, rows * transitions))
        assert pair.stats["sweeps"] < 25 and pair.upper - pair.lower < 1e-11 * pair.value
        balance = rows * (gain / pair.value + transitions) @ pair.vector
        np.testing.assert_allclose(balance, 0, atol=1e-11)


@pytest.mark.parametrize("order", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_sweeps_alone_solve_rows_without_gain(order):
    """The outflow is chosen so that r = 3, with a given positive vector as the eigenvector."""
    rng, n = np.random.default_rng(0), 6 if order == 2 else 60
    for gaining in (n - 1, 2 * n // 3):
        gain, transitions = rng.uniform(1, 2, (2, *[n] * order))
        gain[gaining:], transitions[diagonal_of(gain)], x = 0, 0, rng.uniform(1, 2, n)
        transitions[diagonal_of(gain)] = -contraction(gain / 3 + transitions, x) / x ** (order - 1)
        pair = reproduction_number(gain, transitions)
        assert_holds(pair, 3)
        np.testing.assert_allclose(pair.vector / pair.vector[0], x / x[0], rtol=1e-11)
        assert pair.stats["sweeps"] < (35 if order == 2 else 16) and pair.stats["newton_steps"] == 0


def test_sweeps_alone_solve_transitions_that_barely_die_out():
    rng = np.random.default_rng(0)
    gain, moves = rng.uniform(1, 2, (2, 6, 6))
    gain[4:], moves[np.diag_indices(6)] = 0, 0
    transitions = moves - np.diag(1.001 * moves.sum(axis=1))
    pair = reproduction_number(gain, transitions)
    assert_holds(pair, exact(gain, transitions), rtol=1e-10)
    assert pair.stats["sweeps"] < 30 and pair.upper - pair.lower < 1e-9 * pair.value


def beside_a_cycle(cycle_r0, leaving=0.0):
    """Four well-mixed states with R0 = 3, and downstream of them a 2-cycle with its own R0."""
    rng = np.random.default_rng(0)
    gain, transitions, x = *np.zeros((2, 6, 6)), rng.uniform(1, 2, 4)
    gain[:4, :4], transitions[:4, :4] = rng.uniform(1, 2, (2, 4, 4))
    transitions[:4, :4] -= np.diag((gain / 3 + transitions)[:4, :4] @ x / x)
    gain[4, 5], transitions[4, 0] = cycle_r0, 1
    transitions[4:, 4:] = [[-4, leaving], [4, -1]]
    return gain, transitions


@pytest.mark.parametrize("cycle_r0", [0, 2.9, 3 - 1e-6, 3 + 1e-6, 100])
def test_the_greater_root_is_found_whichever_block_is_larger(cycle_r0):
    gain, transitions = beside_a_cycle(cycle_r0)
    pair = reproduction_number(gain, transitions)
    assert_holds(pair, max(cycle_r0, 3))
    assert (pair.vector[4:] > 0).all() and (pair.vector[:4] > 0).tolist() == [cycle_r0 < 3] * 4
    flows = np.abs(transitions) @ pair.vector
    assert (np.abs((gain / pair.value + transitions) @ pair.vector) <= 1e-11 * flows).all()
    if cycle_r0 < 3:  # a single solve, whose two stages take a step each at most
        assert pair.stats["steps"] <= 2


def test_a_small_block_that_grows_is_refused():
    pair = reproduction_number(*beside_a_cycle(0, leaving=1 + 1e-6), throw=False)
    assert pair.result == RESULTS.unstable_transitions and np.isnan(pair.value)


def test_well_mixed_transitions_that_grow_are_refused():
    rng = np.random.default_rng(0)
    gain, moves = rng.uniform(1, 2, (2, 6, 6))
    moves[np.diag_indices(6)] = 0
    pair = reproduction_number(gain, moves - np.diag(0.9 * moves.sum(axis=1)), throw=False)
    assert pair.result == RESULTS.unstable_transitions and np.isnan(pair.value)


def test_the_vector_of_weakly_coupled_identical_nodes():
    """Every positive vector gives a tight bracket here, and only one is right."""
    gain = np.eye(6) + 1e-20 * np.roll(np.diag([64.0, 1, 1, 1, 1, 1]), 1, axis=1)
    vector = reproduction_number(gain, -np.eye(6)).vector
    np.testing.assert_allclose(vector / vector[1], [32, 1, 2, 4, 8, 16], rtol=1e-10)


@pytest.mark.slow
def test_tensors_of_different_kinds():
    edges, rng = [[0, 1, 2], [1, 3], [2, 3, 4]], np.random.default_rng(0)
    graph, gain = jaxeig.Hypergraph.from_edges(edges), hypergraph_tensor(edges, [1] * 3, 5)
    indices = np.vstack([rng.integers(0, 5, (12, 3)), np.tile(np.arange(5)[:, None], 3)])
    values = np.append(rng.random(12), np.full(5, -4.0))
    transitions = np.zeros((5, 5, 5))
    np.add.at(transitions, tuple(indices.T), values)
    pair = reproduction_number(graph, jaxeig.SparseTensor(indices, values, 5))
    assert pair.vector.min() > 0
    np.testing.assert_allclose(
        contraction(gain / pair.value + transitions, np.asarray(pair.vector)), 0, atol=1e-11
    )
    assert_holds(reproduction_number(graph, -4.0), float(jaxeig.dominant_eigenvalue(gain)) / 4)


@pytest.mark.slow
def test_an_epidemic_that_diffuses_on_roads():
    roads, rng = networks.roads(300, np.random.default_rng(0)), np.random.default_rng(1)
    moves = roads.plus_diagonal(-np.bincount(roads.indices[:, 1]) - 0.2)
    rates, dense = rng.random(300), np.zeros((300, 300))
    np.add.at(dense, tuple(moves.indices.T), moves.values)
    gain = jaxeig.SparseTensor(np.tile(np.arange(300)[:, None], 2), rates, 300)
    pair = reproduction_number(gain, jaxeig.SparseTensor(*moves))
    assert_holds(pair, np.linalg.eigvals(np.linalg.solve(-dense, np.diag(rates))).real.max(), 1e-10)


@pytest.mark.slow
def test_second_derivatives_and_the_vectors():
    def outputs(beta):
        pair = reproduction_number(jnp.array([[beta, 1], [0, 1]]), jnp.array([[-2.0, 0], [1, -3]]))
        return jnp.append(pair.vector, pair.value)

    first = jax.jit(lambda beta: jax.jvp(jax.jacfwd(outputs), (beta,), (1.0,)))
    np.testing.assert_allclose(first(0.7)[0], central_difference(outputs, 0.7, 1), rtol=1e-6)
    np.testing.assert_allclose(
        first(0.7)[1], central_difference(lambda b: first(b)[0], 0.7, 1), rtol=1e-5
    )


@pytest.mark.parametrize(
    ("gain", "transitions", "message"),
    [
        (
            [[1, -1], [0, 1]],
            [[-1, 0], [0, -1]],
            r"negative entry: in the gain, entry \(0, 1\) is -1",
        ),
        ([[-1, 1], [1, 1]], [[-1, 0], [0, -1]], "in the gain, diagonal entry 0 is -1"),
        ([[1, 1], [1, 1]], [[-1, -1], [0, -1]], r"in the transitions, entry \(0, 1\) is -1"),
        ([[1, 1], [1, 1]], [[-1, 0], [0, 2]], "do not die out.*diagonal entry 1 is 2"),
        ([[1, 1], [1, 1]], [[-1, 2], [2, -1]], "do not die out"),
        ([[1, 0], [0, 0]], [[-1, 1], [1, -1]], "do not die out"),
        ([[0, 0], [0, 0]], [[-1, 2], [2, -1]], "do not die out"),
        ([[1, 1], [1, 1]], -np.eye(3), "one has order 2 and 2 nodes, and the other order 2 and 3"),
        (
            pd.DataFrame(1, ["a", "b"], ["a", "b"]),
            pd.DataFrame(-np.eye(2), ["b", "c"], ["b", "c"]),
            "The gain has the node 'a', but the transitions",
        ),
    ],
)
def test_bad_input_names_its_cause(gain, transitions, message):
    with pytest.raises(ValueError, match=message):
        reproduction_number(gain, transitions)


@functools.partial(jax.jit, static_argnums=0)
@functools.partial(jax.grad, argnums=(1, 2), has_aux=True)
def gradients_and_pair(sparse, gain, transitions):
    if sparse:
        indices = np.argwhere(np.ones(gain.shape))
        gain, transitions = (
            jaxeig.SparseTensor(indices, array.ravel(), len(array)) for array in (gain, transitions)
        )
    pair = reproduction_number(gain, transitions, throw=False)
    return pair.value, pair


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize(
    ("gains", "passing", "outflow", "truth"),
    [
        ({(0, 1): 1, (1, 0): 1, (2, 3): 1e-307}, {(3, 2): 1}, [1, 1, 10, 1], 1),
        ({(0, 0): 1e-200, (1, 2): 1e100}, {(0, 1): 0.5}, [1, 1e-200, 1, 1], 1e-200),
        ({(0, 1): 1e100}, {(1, 0): 1e-100}, [1, 1e200, 1, 1], 1e-200),
        ({(0, 1): 1e-200, (1, 0): 1e200}, {}, [1e200, 1, 1, 1], 1e-100),
        ({(0, 1): 1e200}, {(1, 0): 1}, [1, 1, 1e200, 1e-200], 1e200),  # 1 / r² and 1 / D² overflow
        ({(0, 0): 1, (1, 0): 1e200, (2, 1): 1e200}, {}, [1, 1, 1, 1], 1),  # and here x does
    ],
)
@pytest.mark.slow
def test_rates_at_the_ends_of_the_range(sparse, gains, passing, outflow, truth):
    gain, transitions = dense_of(gains, 2, 4), dense_of(passing, 2, 4) - np.diag(outflow)
    gradients, pair = gradients_and_pair(sparse, gain, transitions)
    assert_holds(pair, truth)
    assert not np.isnan(gradients).any()
    # r is of degree 1 in the gain. The transitions' elasticities may be out of range here.
    assert sum(value * gradients[0][index] for index, value in gains.items()) == pytest.approx(
        truth, rel=1e-9, abs=0
    )


@pytest.mark.slow
@pytest.mark.parametrize("sparse", [False, True])
def test_a_root_in_range_whose_derivative_is_not(sparse):
    gain = dense_of({(0, 1): 1e200}, 2, 4)
    transitions = dense_of({(1, 0): 1e-200}, 2, 4) - np.diag([1, 1e200, 1, 1])
    gradients, pair = gradients_and_pair(sparse, gain, transitions)
    assert_holds(pair, 1e-200)
    assert not np.isnan(gradients).any()


@pytest.mark.slow
def test_elasticities_over_a_hundred_decades():
    """r is of degree 1 in the gain, and -1 in the transitions."""
    rng, zeros = np.random.default_rng(0), 0
    for _ in range(200):
        gain, transitions = 10 ** rng.uniform(-50, 50, (2, 4, 4, 4)) * (
            rng.random((2, 4, 4, 4)) < 0.1
        )
        transitions[diagonal_of(gain)] = 0
        outflow = 1.5 * transitions.sum((1, 2)) + 10 ** rng.uniform(-50, 50, 4)
        transitions[diagonal_of(gain)] = -outflow
        gradients, pair = gradients_and_pair(False, gain, transitions)
        assert not np.isnan(gradients).any()
        if pair.result != RESULTS.successful:
            assert 0 < pair.upper < 1e-307  # r itself is out of range
            continue
        for array, gradient, sign in zip((gain, transitions), gradients, (1, -1), strict=True):
            total = array[array != 0] @ np.asarray(gradient)[array != 0]
            np.testing.assert_allclose(total, sign * pair.value, rtol=1e-9)
        zeros += pair.value == 0
    assert 0 < zeros < 100


def test_a_root_that_is_reached_from_where_the_gain_has_no_effect():
    """Far above the root, ρ is that of the transitions alone, and too flat to bound the slope."""
    rng, transitions = np.random.default_rng(0), -np.eye(6)
    transitions[2, 3] = transitions[3, 2] = 0.5
    for own in 10 ** rng.uniform(-30, -10, 20):
        gain = dense_of({(0, 0): own, (1, 4): 1, (4, 1): 1e-100}, 2, 6)
        assert_holds(reproduction_number(gain, transitions), own)


@pytest.mark.slow
def test_the_bracket_holds_from_a_start_that_is_far_too_high():
    """The search starts at the greatest gain of any row, whose cycle has a negligible weight."""
    rng, gain = np.random.default_rng(0), np.zeros((4, 4))
    for own in 10 ** rng.uniform(-100, -80, 20):
        gain[0, 0], gain[1, 2], gain[2, 1] = own, 1, 1e-210
        pair = reproduction_number(gain, -1.0)
        assert pair.lower <= own <= pair.upper


def test_unstable_transitions_that_the_gain_never_reaches():
    transitions = -np.eye(6) + 2 * (np.eye(6, k=1) + np.eye(6, k=-1)) * (np.arange(6) > 2)
    pair = reproduction_number(np.diag(np.eye(6)[0]), transitions, throw=False)
    assert pair.result == RESULTS.unstable_transitions and np.isnan(pair.value)


@pytest.mark.parametrize("discrete", [False, True])
def test_a_state_that_is_never_left_is_named(discrete):
    states = ["exposed", "infectious", "recovered"]
    gain = pd.DataFrame([[0, 0.75, 0], [0, 0, 0], [0, 0, 0]], states, states)
    moves = np.array([[-0.4, 0, 0], [0.4, -0.25, 0], [0, 0.25, 0]]) + discrete * np.eye(3)
    with pytest.raises(ValueError, match=r"'recovered' is never left.*leave it out"):
        reproduction_number(gain, moves, discrete=discrete)
