"""The built-in effects with linear costs, for which the programme is convex."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import slow
from support import convex, networks, plans

import jaxeig
from jaxeig import RESULTS, allocate, dominant_eigenpair, minimum_budget

CONVEX_EFFECTS = plans.NAMES


def small_matrix(seed=0):
    rng = np.random.default_rng(seed)
    return rng.random((6, 6)) * (rng.random((6, 6)) < 0.7) - np.eye(6)


def assert_optimal(network, budget, effect, tensor=None, **options):
    tensor = jaxeig.SparseTensor(*network) if tensor is None else tensor
    found, terms = allocate(tensor, budget, effect=effect), convex.Terms.of_entries(*network)
    assert plans.verdict(terms, found, {"effect": effect}, budget=budget, **options) == "right"
    return found


@pytest.mark.parametrize(
    ("kind", "order", "effect", "targets"),
    [
        ("sparse", 2, "recovery", True),
        slow("sparse", 2, "links", False),
        slow("dense", 3, "protection", True),
        slow("dense", 4, CONVEX_EFFECTS, True),
        slow("uniform", 3, ("links", "recovery"), False),
        slow("mixed", 3, ("protection", "links"), False),
        slow("directed", 2, CONVEX_EFFECTS, False),
    ],
)
def test_allocations_match_cvxpy(kind, order, effect, targets):
    # Hypergraphs get fewer cases, because each one may need its own compilation.
    for seed in range(8 if kind in ("sparse", "dense") else 2):
        case = plans.case(np.random.default_rng(seed), kind, order, effect, most_decades=1)
        assert plans.solve_and_judge(case, by_budget=not targets or seed < 4)[0] == "right", seed


@pytest.mark.slow
def test_thinning_an_edge_that_leads_back_to_its_tail_keeps_the_diagonal():
    """The matrix is [[2, 1], [2, 0]], and the budget divides the product of its links by 8."""
    graph = jaxeig.Hypergraph.from_directed_edges([([0], [0, 1]), ([1], [0])], [2.0, 1.0])
    found = allocate(graph, np.log(8), effect="links")
    assert found.value == pytest.approx(1 + np.sqrt(1 + 2 / 8), rel=1e-7)


def test_the_comparison_with_cvxpy_detects_a_false_gap():
    matrix = small_matrix()
    terms, options = convex.Terms.of_array(matrix), {"effect": "recovery"}
    found = allocate(matrix, 1.0)
    assert plans.verdict(terms, found, options, budget=1.0) == "right"
    assert "CVXPY attains" in plans.verdict(terms, found, options, budget=1.001)


def test_the_gap_bounds_the_distance_when_stopped_early():
    distances = []
    for seed in range(6):
        found = allocate(small_matrix(seed), 2.0, max_steps=3, throw=False)
        best = convex.programme(convex.Terms.of_array(small_matrix(seed)), budget=2.0).solve()
        distances.append(found.value - best)
        assert found.result == RESULTS.max_steps_reached and distances[-1] <= found.gap < 1
    assert max(distances) > 1e-6


@pytest.mark.slow
def test_extreme_budgets_and_targets():
    tensor = small_matrix()
    value = dominant_eigenpair(tensor).value
    assert not allocate(tensor, 0.0).amounts.any()
    np.testing.assert_allclose(allocate(tensor, 100.0, cap=0.5).value, value - 0.5)
    assert allocate(tensor, 1e12).value == pytest.approx(-1e12 / 6, rel=1e-8)
    assert minimum_budget(tensor, value + 1).spent == 0
    with pytest.raises(ValueError, match="unreachable"):
        minimum_budget(tensor, value - 1, cap=0.5)
    found = minimum_budget(tensor, -5.0, cap=np.r_[0, np.full(5, np.inf)], throw=False)
    assert found.result == RESULTS.target_unreachable
    np.testing.assert_allclose(found.value, tensor[0, 0])
    levelled = allocate(np.diag([3.0, 2, 1, 0, 0, 0]), 2.0)
    np.testing.assert_allclose(levelled.amounts, [1.5, 0.5, 0, 0, 0, 0], atol=1e-7)
    assert allocate(np.eye(6), 6.0).value == pytest.approx(0, abs=1e-13)


@pytest.mark.parametrize("scale", [1e-150, 1e150])
def test_the_result_does_not_depend_on_the_units(scale):
    plain = allocate(small_matrix(), 2.0)
    scaled = allocate(scale * small_matrix(), 2.0, cost=1 / scale)
    np.testing.assert_allclose(scaled.value, scale * plain.value, rtol=1e-8)
    np.testing.assert_allclose(scaled.amounts, scale * plain.amounts, atol=1e-5 * scale)


def test_a_diagonal_similarity_across_sixty_decades_keeps_the_value():
    sizes = 10.0 ** np.linspace(-15, 15, 6)
    found = allocate(small_matrix() * sizes / sizes[:, None], 2.0)
    np.testing.assert_allclose(found.value, allocate(small_matrix(), 2.0).value, rtol=1e-8)


@pytest.mark.slow
def test_spending_on_a_cycle_goes_to_its_cheapest_links():
    """A cycle's eigenvalue is the geometric mean of its weights. Entry (3, 0) is on no cycle."""
    ring = jaxeig.SparseTensor([[0, 1], [1, 2], [2, 0], [3, 0], [1, 1]], [1.0, 2, 4, 9, 0], 4)
    found = allocate(ring, 3.0, effect="links", cost=[2, 1, 3, 0.1, 0], cap=[9, 1, 9, 9, 9])
    np.testing.assert_allclose(found.amounts, [1, 1, 0, 0, 0], atol=1e-7)
    np.testing.assert_allclose(found.value, 2 * np.exp(-2 / 3), rtol=1e-8)
    assert allocate(ring, 300.0, effect="links").value == pytest.approx(2 * np.exp(-100), rel=1e-7)
    with pytest.raises(ValueError, match="unreachable"):
        minimum_budget(ring, 0.0, effect="links")


@pytest.mark.path
def test_a_budget_curve():
    """The budget first equalises the eigenvalues of two hyperedges, and is then shared."""
    graph = jaxeig.Hypergraph.from_edges([(0, 1, 2), (3, 4, 5)], [1, 2])
    budgets = jnp.array([1.5, 3, 9, -1, 8.9, 8.8])
    found = jax.jit(jax.vmap(lambda budget: allocate(graph, budget, throw=False)))(budgets)
    np.testing.assert_allclose(found.value, [1.5, 1, 0, np.nan, 1 / 60, 2 / 60], atol=1e-7)
    invalid = jax.vmap(lambda r: r == RESULTS.invalid_allocation)(found.result)
    assert list(invalid) == [0, 0, 0, 1, 0, 0]


@pytest.mark.slow
def test_recovery_on_a_regular_graph_equalises_the_diagonal():
    """Once the diagonal is constant, the rest of the budget is best spread uniformly."""
    nodes, diagonal = np.arange(300), np.random.default_rng(0).random(300)
    edges = np.concatenate([np.stack([nodes, (nodes + k) % 300], 1) for k in (1, 17, 40)])
    tensor = jaxeig.add_diagonal(jaxeig.Hypergraph.from_edges(edges), diagonal)
    found = allocate(tensor, diagonal.sum() + 30)
    assert -1e-12 <= found.value - 5.9 <= found.gap + 1e-12 < 1e-7


@pytest.mark.parametrize("kind", [networks.roads, networks.drift, networks.scale_free])
@pytest.mark.slow
def test_large_networks_take_few_steps_and_spend_on_few_nodes(kind):
    network = kind(400, np.random.default_rng(0))
    found = assert_optimal(network, 20.0, ("recovery", "links"))
    assert found.stats["newton_steps"] < 30
    assert kind is networks.drift or (found.amounts["links"] == 0).mean() > 0.4


@pytest.mark.slow
def test_weights_across_twenty_decades():
    """The eigenvector is hundreds of decades from the start, so early steps make no progress."""
    rng = np.random.default_rng(1)
    indices, values, n = networks.roads(400, rng)
    tensor = jaxeig.SparseTensor(indices, 10 ** rng.uniform(-10, 10, len(values)), n)
    found = allocate(tensor, 15.0, effect=("recovery", "links"))
    amounts = plans.by_effect(found, plans.NAMES)
    after = convex.Terms.of_entries(indices, tensor.values, n).after(amounts)
    np.testing.assert_allclose(found.value, dominant_eigenpair(jaxeig.SparseTensor(*after)).value)
    assert found.gap <= 1e-8 * found.value


class Stored(jaxeig.AbstractTensor):
    matrix: jax.Array
    order = 2

    @property
    def dim(self):
        return len(self.matrix)

    def diagonal(self):
        return jnp.zeros(self.dim)

    def coupling(self, x):
        return self.matrix @ x


@pytest.mark.slow
def test_a_users_own_tensor():
    network = networks.path(60, np.random.default_rng(0))
    tensor = Stored(jnp.zeros((60, 60)).at[tuple(network.indices.T)].add(network.values))
    assert_optimal(network, 3.0, ("recovery", "protection"), tensor)
    with pytest.raises(ValueError, match="a Stored lists no entries"):
        allocate(tensor, 1.0, effect="links")


@pytest.mark.slow
def test_float32():
    for seed in range(10):
        case = plans.case(np.random.default_rng(seed), "dense", 2, CONVEX_EFFECTS, most_decades=3)
        found = allocate(case.tensor.astype(np.float32), np.float32(case.budget), **case.options)
        assert found.value.dtype == np.float32
        verdict = plans.verdict(case.terms, found, case.options, budget=case.budget, rounding=2e-6)
        assert verdict == "right"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"budget": -1}, "budget must be finite and not negative"),
        ({"budget": [1, 2]}, "budget must be a scalar"),
        ({"cost": [1, 0, 1]}, r"cost must be finite and positive, but cost\[1\] is 0"),
        ({"cost": [1, 1]}, "cost must be a scalar or have length 3"),
        ({"cap": np.nan}, "cap must be zero or more"),
        ({"effect": "magic"}, "effect must be .* but it is 'magic'"),
        ({"effect": ("links", 3)}, r"effect\[1\] is 3"),
        ({"effect": ("links", "links")}, "'links' twice"),
        ({"effect": ()}, "it is empty"),
        ({"cost": {"links": 1}}, "cost has the key 'links', which is not among the effects"),
        ({"effect": "links", "cap": np.ones(3)}, r"cap must be a scalar or have shape \(3, 3\)"),
        ({"effect": CONVEX_EFFECTS, "cost": {"links": np.eye(3)}}, r'cost\["links"\]\[0, 1\] is 0'),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        allocate(np.ones((3, 3)), **{"budget": 1, **options})
