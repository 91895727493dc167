"""Implicit derivatives of allocations, against finite differences and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import networks, plans

import jaxeig
from jaxeig import allocate, minimum_budget


def moved(point, direction, step):
    return jax.tree.map(lambda a, b: a + step * b, point, direction)


def assert_matches_differences(function, point, seed=0):
    """Compare each output's reverse derivative with a central difference in a random direction."""
    rng = np.random.default_rng(seed)
    direction = jax.tree.map(lambda a: a * rng.normal(size=np.shape(a)), point)
    after, before = (function(moved(point, direction, step)) for step in (1e-5, -1e-5))
    pullback = jax.jit(lambda point, weights: jax.vjp(function, point)[1](weights)[0])
    for name in after:
        weights = {k: rng.normal(size=a.shape) * (k == name) for k, a in after.items()}
        pairs = zip(*map(jax.tree.leaves, (pullback(point, weights), direction)), strict=True)
        truth = np.vdot(weights[name], after[name] - before[name]) / 2e-5
        np.testing.assert_allclose(
            sum(np.vdot(*pair) for pair in pairs), truth, 1e-4, 2e-5, err_msg=name
        )


@pytest.mark.parametrize(("function", "goal"), [(allocate, 2.0), (minimum_budget, 0.6)])
@pytest.mark.slow
def test_derivatives_of_every_output_in_every_input(function, goal):
    rng = np.random.default_rng(0)
    tensor = rng.random((5, 5, 5)) * (rng.random((5, 5, 5)) < 0.5) / 5
    shapes = {"recovery": 5, "protection": 5, "links": tensor.shape}
    cost = {e: rng.uniform(0.5, 2, s) * (0.08 if e == "links" else 1) for e, s in shapes.items()}
    cap = {e: rng.choice([0.1, 0.3, 5], shape) for e, shape in shapes.items()}

    def outputs(point):
        found = function(*point[:2], cost=point[2], cap=point[3], effect=plans.NAMES, rtol=1e-10)
        return {"value": found.value, "spent": found.spent, **found.amounts}

    assert_matches_differences(outputs, (tensor, goal, cost, cap))


@pytest.mark.slow
def test_derivatives_on_a_sparse_road_network():
    network = networks.roads(300, np.random.default_rng(0))

    def outputs(point):
        found = allocate(jaxeig.SparseTensor(network.indices, point[0], 300), point[1], rtol=1e-10)
        return {"value": found.value, "amounts": found.amounts}

    assert_matches_differences(outputs, (network.values, 15.0))


@pytest.mark.slow
def test_marginal_worth_at_zero_at_ties_and_past_the_caps():
    """A growing budget lowers the higher of two separate nodes, then both, until a cap binds."""

    def value(budget, cap):
        found = allocate(np.diag([2.0, 1.0]), budget, cap=cap, throw=False)
        return found.value, found.amounts

    budgets, caps = jnp.array([0, 0.5, 1, 2, 9, 1, -1]), np.tile([3.0, 2.5], (7, 1))
    caps[5, 0] = 0
    (worth, by_cap), (shares, _) = jax.vmap(jax.jacfwd(value, (0, 1)))(budgets, caps)
    np.testing.assert_allclose(np.delete(worth, 2), [-1, -1, -0.5, 0, 0, 0], atol=1e-6)
    assert -1 <= worth[2] <= -0.5 and np.isfinite(shares).all()
    np.testing.assert_allclose(np.array(shares)[[1, 3]], [[1, 0], [0.5, 0.5]], atol=1e-6)
    np.testing.assert_allclose(by_cap[3:], [[0, 0], [-1, 0], [-1, 0], [0, 0]], atol=1e-6)


@pytest.mark.slow
def test_second_derivatives():
    """With protection, a matrix of ones has the optimal eigenvalue 1 + 2 exp(-budget / 3)."""
    second = jax.hessian(lambda b: allocate(np.ones((3, 3)), b, effect="protection").value)(1.5)
    np.testing.assert_allclose(second, 2 / 9 * np.exp(-0.5), rtol=1e-6)


@pytest.mark.slow
def test_the_value_has_the_eigenvalues_derivative_if_the_target_is_already_met():
    def outputs(scale, target):
        found = minimum_budget(scale * jnp.ones((3, 3)), target)
        return jnp.stack([found.value, found.spent])

    slopes = jax.vmap(jax.jacfwd(outputs, (0, 1)), (None, 0))(1.0, jnp.array([5.0, 2.0]))
    np.testing.assert_allclose(slopes, [[[3, 0], [0, 9]], [[0, 0], [1, -3]]], atol=1e-6)


CONTACTS = np.array([[3.0, 1, 1], [1, 2, 0.5], [1, 0.5, 1]])


def with_a_budget(efficacy, cap):
    plan = allocate(
        CONTACTS.astype(cap.dtype), 2.2, effect="vaccination", efficacy=efficacy, cap=cap
    )
    return jnp.append(plan.amounts, plan.value)


def with_a_target(efficacy, cap):
    matrix = CONTACTS.astype(cap.dtype)
    plan = minimum_budget(matrix, 0.6, effect="vaccination", efficacy=efficacy, cap=cap)
    return jnp.append(plan.amounts, plan.spent)


def with_a_latent_stage(efficacy, cap):
    """A model in which the rows of two stages vanish together."""

    def model(amounts):
        infections = (1 - efficacy * amounts)[:, None] * CONTACTS
        return jnp.block([[0 * CONTACTS, infections], [jnp.eye(3), 0 * CONTACTS]])

    plan = allocate(model, 2.2, cap=jnp.full(3, cap))
    return jnp.append(plan.amounts, plan.value)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("plan", "dtype", "atol"),
    [
        (with_a_budget, np.float64, 1e-3),
        (with_a_target, np.float32, 2e-2),
        (with_a_latent_stage, np.float64, 1e-3),
    ],
)
def test_slopes_where_a_perfect_vaccine_covers_a_group(plan, dtype, atol):
    def function(point):
        return plan(*point)

    at = function(jnp.ones(2))
    assert at[0] == pytest.approx(1, abs=1e-6)
    # One-sided differences of second order, from below.
    near, far = (np.stack([function(1 - h * unit) for unit in jnp.eye(2)]) for h in (2e-3, 4e-3))
    expected = (3 * at - 4 * near + far).T / 4e-3
    np.testing.assert_allclose(jax.jacfwd(function)(jnp.ones(2, dtype)), expected, atol=atol)


@pytest.mark.slow
@pytest.mark.parametrize("by_budget", [True, False])
def test_the_slope_beside_a_kink_in_float32(by_budget):
    """The eigenvalue is 3 - 0.9 Σ u, and the groups are filled in the order of their costs."""
    ones = jnp.ones((3, 3), "float32")
    options = {"effect": "vaccination", "efficacy": 0.9, "cost": np.float32([1, 2, 4])}

    @jax.jit
    @jax.grad
    def slope(goal):
        if by_budget:
            return allocate(ones, goal, **options).value
        return minimum_budget(ones, goal, **options).spent

    for budget, filled, cost in [(2.998, 1.999, 2), (3.004, 2.001, 4), (6.996, 2.999, 4)]:
        found = slope(np.float32(budget if by_budget else 3 - 0.9 * filled))
        np.testing.assert_allclose(found, -0.9 / cost if by_budget else -cost / 0.9, rtol=0.02)
