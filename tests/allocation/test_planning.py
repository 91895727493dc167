"""Vaccination, models given as functions, scenarios and cost functions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import slow
from support import networks, planning

from jaxeig import RESULTS, SparseTensor, allocate, dominant_eigenvalue, minimum_budget

ONES = np.ones((3, 3))


@pytest.mark.parametrize(
    ("name", "by_budget"),
    [
        ("vaccination", True),
        slow("vaccination, order 3", False),
        slow("vaccination, scenarios", True),
        slow("rows and columns", True),
        slow("convex costs", False),
        slow("log-linear model", True),
    ],
)
def test_plans_are_as_good_as_those_of_reference_solvers(name, by_budget):
    for seed in range(4):
        verdict, _ = planning.solve_and_judge(name, np.random.default_rng(seed), by_budget)
        assert verdict.startswith(("right", "bettered")), (seed, verdict)


@pytest.mark.slow
def test_vaccination_leaves_a_symmetric_saddle():
    """λ is the geometric mean of the two susceptible shares, so equal doses are the worst plan."""
    plan = allocate(np.array([[0, 1.0], [1, 0]]), 1.0, effect="vaccination", efficacy=0.75)
    np.testing.assert_allclose(np.sort(plan.amounts), [0, 1], atol=1e-7)
    assert plan.value == pytest.approx(0.5) and plan.gap == np.inf


@pytest.mark.slow
def test_a_perfect_vaccine_converges_at_its_cap():
    """With the second group immune, λ is entry (0, 0, 0) times the first's susceptible share."""
    part = np.array([[2.0, 1], [1, 3]])
    plan = allocate(np.stack([part, 2 * part]), 1.01, effect="vaccination")
    np.testing.assert_allclose(plan.amounts, [0.01, 1], atol=1e-6)
    assert plan.value == pytest.approx(0.99 * 2)


@pytest.mark.slow
def test_vaccination_of_a_road_network_converges():
    tensor = SparseTensor(*networks.roads(2000, np.random.default_rng(0)))
    plan = allocate(tensor, 200.0, effect="vaccination")
    assert plan.spent == pytest.approx(200) and plan.value < 0.9 * dominant_eigenvalue(tensor)


@pytest.mark.slow
def test_vaccination_has_derivatives():
    """Two separate groups both end at the eigenvalue (2 - efficacy * budget) / (1/2 + 1/3)."""

    def outputs(budget, efficacy):
        plan = allocate(np.diag([2.0, 3]), budget, effect="vaccination", efficacy=efficacy)
        return jnp.append(plan.amounts, plan.value)

    def closed_form(budget, efficacy):
        level = (2 - efficacy * budget) / (1 / 2 + 1 / 3)
        return jnp.append((1 - level / jnp.array([2, 3])) / efficacy, level)

    found, truth = (jax.jit(jax.jacrev(f, (0, 1)))(1.0, 0.8) for f in (outputs, closed_form))
    np.testing.assert_allclose(found, truth, rtol=1e-5)


@pytest.mark.slow
def test_a_model_is_differentiated_in_what_it_closes_over():
    """At the optimum, the scenarios' eigenvalues 3a exp(-u[0]) and 4 exp(-u[1]) are equal."""

    def outputs(a, price):
        def build(u):
            return {"one": a * jnp.exp(-u[0]) * ONES, "two": jnp.exp(-u[1]) * jnp.ones((2, 2, 2))}

        plan = allocate(build, 2.0, cost=lambda u: price * u, cap=np.full(2, 9.0), convex=True)
        return jnp.append(plan.amounts, plan.value)

    def closed_form(a, price):
        level = jnp.sqrt(12 * a * jnp.exp(-2 / price))
        return jnp.append(jnp.log(jnp.array([3 * a, 4]) / level), level)

    def both(function):
        return jax.jit(jax.vmap(lambda *point: jax.jvp(function, point, (1.0, 0.3))))

    points = jnp.array([1.0, 2]), jnp.array([1.0, 0.5])
    np.testing.assert_allclose(both(outputs)(*points), both(closed_form)(*points), rtol=1e-5)


@pytest.mark.slow
def test_a_model_is_traced_afresh_at_each_call():
    sizes = [1.0]

    def build(u):
        return sizes[0] * jnp.exp(-u) * ONES

    for sizes[0] in (1.0, 2.0):
        plan = minimum_budget(build, 1.0, convex=True)
        assert plan.spent == pytest.approx(np.log(3 * sizes[0])) and plan.gap < 1e-7


@pytest.mark.parametrize(
    ("tensor", "options", "message"),
    [
        (ONES, {"effect": "vaccination", "efficacy": 90}, "between 0 and 1, but it is 90"),
        (-np.eye(3), {"effect": "vaccination"}, "needs a nonnegative tensor"),
        (ONES, {"efficacy": 0.5}, 'needs effect="vaccination"'),
        (ONES, {"cost": jnp.sum}, "must return the cost of each amount"),
        (lambda u: ONES, {"effect": "links"}, "Pass no `effect`"),
        ({"a": ONES, "b": np.eye(2)}, {}, "scenario 'a' and the scenario 'b' must have one"),
        slow(ONES, {"cost": lambda u: -u}, "it decreases"),
        slow(ONES, {"cost": lambda u: u + 0.1 * (u > 0)}, "jumps at zero"),
        slow(ONES, {"cost": jnp.cumsum}, "must be elementwise"),
        slow(ONES, {"cost": lambda u: 1 + u}, "below the cost of amounts of zero"),
        slow(ONES, {"cost": jnp.log1p, "convex": True}, "promise of convex=True is false"),
        slow(ONES, {"effect": "vaccination", "convex": True}, "promise of convex=True is false"),
        slow(lambda u: {"x": ONES * (u - 5)}, {"cap": np.ones(3)}, r"scenario 'x', entry \(0, 1\)"),
        slow(lambda u: ONES * (1 - 4 * u), {"cap": np.ones(3)}, "negative entry off its diagonal"),
    ],
)
def test_bad_problems(tensor, options, message):
    with pytest.raises(ValueError, match=message):
        allocate(tensor, 1.0, **options)


@pytest.mark.slow
def test_a_traced_efficacy_is_checked():
    def result(efficacy):
        return allocate(ONES, 3.0, effect="vaccination", efficacy=efficacy, throw=False)

    plans = jax.jit(jax.vmap(result))(jnp.array([0.5, 1, 1.5]))
    np.testing.assert_allclose(plans.value, [1.5, 0, np.nan], atol=1e-8)
    expected = RESULTS.successful, RESULTS.successful, RESULTS.invalid_vaccination
    assert [
        jax.tree.map(lambda a, k=k: a[k], plans.result) == r for k, r in enumerate(expected)
    ] == [True] * 3
