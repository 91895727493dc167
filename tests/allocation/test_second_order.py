"""A search that is not known to be convex must end at a local minimum, not at a saddle point."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import planning

import jaxeig

pytestmark = pytest.mark.slow

COUNT = 8  # of amounts
SWAP = np.array([[0, 1.0], [1, 0]])


def quadratic_model(hessian):
    """λ = 1 + Σ |H| / 8 + d · H d / 2 for d = u - 1/2. The search starts where d is zero."""

    def tensor(u):
        value = 1 + jnp.abs(hessian).sum() / 8 + (u - 0.5) @ hessian @ (u - 0.5) / 2
        return jnp.full((2, 2), value / 2)

    return tensor


@jax.jit
@jax.vmap
def minimise_quadratics(hessian):
    return jaxeig.allocate(quadratic_model(hessian), 100.0, cap=jnp.ones(COUNT, hessian.dtype))


def random_hessians(least_eigenvalues, dtype):
    """Randomly rotated matrices, whose other eigenvalues lie between 0.1 and 10."""
    rng, hessians = np.random.default_rng(0), []
    for least in least_eigenvalues:
        rotation = np.linalg.qr(rng.normal(size=(COUNT, COUNT)))[0]
        eigenvalues = np.append(least, 10 ** rng.uniform(-1, 1, COUNT - 1))
        hessians.append(rotation * eigenvalues @ rotation.T)
    return np.array(hessians, dtype)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_one_direction_of_negative_curvature_is_found_among_positive_ones(dtype):
    hessians = random_hessians(np.repeat([-0.1, -1, -10, -100], 5), dtype)
    found = minimise_quadratics(hessians)
    for hessian, amounts in zip(hessians, np.asarray(found.amounts), strict=True):
        interior = np.abs(amounts - 0.5) < 0.49
        assert (np.linalg.eigvalsh(hessian[np.ix_(interior, interior)]) > 0).all()
        assert (amounts - 0.5) @ hessian @ (amounts - 0.5) < 0


def test_an_interior_minimum_is_kept_even_if_it_is_flat_in_one_direction():
    hessians = random_hessians(np.repeat([0, 1e-6, 0.01, 100], 5), np.float64)
    found = minimise_quadratics(hessians)
    np.testing.assert_allclose(found.value, 1 + np.abs(hessians).sum(axis=(1, 2)) / 8, rtol=1e-8)


def test_a_stationary_point_is_no_success_until_it_has_been_tested():
    """By symmetry the search first converges to equal doses, which are the worst plan."""
    vaccinate = functools.partial(jaxeig.allocate, SWAP, 1.0, effect="vaccination", efficacy=0.75)
    reports = []
    best = vaccinate(progress=lambda *report: reports.append(report))
    assert best.value == pytest.approx(0.5)
    last_at_saddle = max(int(step) for step, value, _ in reports if abs(value - 0.625) < 1e-9)
    stopped = vaccinate(max_steps=last_at_saddle, throw=False)
    assert stopped.result == jaxeig.RESULTS.max_steps_reached


@pytest.mark.parametrize(
    ("name", "seed", "by_budget"),
    [("vaccination", (0, 21, 73), True), ("vaccination, scenarios", (0, 23, 69), False)],
)
def test_slsqp_finds_no_better_plan_nearby_on_problems_with_saddle_points(name, seed, by_budget):
    verdict, _ = planning.solve_and_judge(name, np.random.default_rng(seed), by_budget)
    assert verdict.startswith(("right", "bettered"))


@pytest.mark.parametrize("target", [1e-4, 1e-3, 1e-2, 0.1])
def test_a_low_target_is_met_by_vaccinating_one_of_two_groups(target):
    """λ = 2 √((1 - u₀) (1 - u₁)), so equal shares are a saddle point with very strong curvature."""
    plan = jaxeig.minimum_budget(2 * SWAP, target, effect="vaccination", throw=False)
    susceptible = target**2 / 4
    np.testing.assert_allclose(np.sort(plan.amounts), [0, 1 - susceptible], atol=1e-7)
    # A share below the default `rtol` cannot be told from zero, so the plan is not confirmed.
    assert (plan.result == jaxeig.RESULTS.successful) == (susceptible > 1e-8)


def test_a_target_of_zero_is_a_success_only_if_every_immune_group_is_needed():
    needless = jaxeig.minimum_budget(SWAP, 0.0, effect="vaccination", throw=False)
    assert needless.result == jaxeig.RESULTS.precision_exhausted
    needed = jaxeig.minimum_budget(SWAP + np.eye(2), 0.0, effect="vaccination")
    np.testing.assert_array_equal(needed.amounts, [1, 1])
