"""Networks that need a sparse factorisation or an iteration, against independent references."""

import dataclasses
from types import SimpleNamespace

import equinox as eqx
import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_holds, central_difference
from stress.sparse import padded, solve, verdict
from support import audit, networks

import jaxeig
from jaxeig import Homotopy, Hypergraph, SparseTensor, dominant_eigenpair, dominant_eigenvalue
from jaxeig._linear.dense import DenseLU
from jaxeig._linear.host import core, factors, fill, solves, system
from jaxeig._linear.host.solves import solve_pinned
from jaxeig._linear.host.system import Extent, FactorPlan
from jaxeig._linear.host.tuning import TUNING
from jaxeig._linear.krylov import Krylov
from jaxeig._linear.operators import Entries
from jaxeig._linear.sparse import SparseLU
from jaxeig._numerics.links import Links
from jaxeig._runtime.internals import enable_x64

N = 1600  # with `padded`, the matrices of this size share one compiled solver


def seeded(kind, n=N, **options):
    return kind(n, np.random.default_rng(0), **options)


@pytest.mark.path
def test_a_current_on_a_lattice_matches_its_closed_form():
    pair = solve(padded(seeded(networks.drift)))[1]
    assert_holds(pair, 4 * np.sqrt(np.longdouble(0.75)) * np.cos(np.longdouble(np.pi) / 41) - 4)
    steps = np.arange(1, 41)
    line = np.sin(steps * np.pi / 41) / 3 ** (steps / 2)
    np.testing.assert_allclose(pair.vector, np.outer(line, line).ravel() / (line @ line), rtol=1e-9)


@pytest.mark.slow
def test_a_stationary_distribution_is_accurate_in_its_tiny_components():
    vector = solve(padded(seeded(networks.birth_death)))[1].vector
    np.testing.assert_allclose(vector / vector[0], 0.95 ** np.arange(N), rtol=1e-8)


@pytest.mark.parametrize("kind", [networks.roads, networks.weighted_lattice, networks.tree])
def test_a_localised_vector_takes_few_factorisations(kind):
    network = seeded(kind).plus_diagonal(0.0)
    assert verdict(network, 1e-11) == "right"
    assert solve(padded(network))[1].stats["newton_steps"] <= 4


@pytest.mark.parametrize("seed", range(3))
def test_a_tail_beyond_the_range_of_one_factorisation_takes_few_steps(seed):
    weights = 10 ** np.random.default_rng(seed).uniform(-1, 1, N)
    ring = networks.undirected((np.arange(N)[:, None] + [0, 1]) % N, N, weights).plus_diagonal(0.0)
    assert verdict(ring, 1e-11) == "right"
    assert solve(padded(ring))[1].stats["newton_steps"] <= 8


@pytest.mark.parametrize(
    ("order", "dtype", "rtol", "count"),
    [(2, np.float64, 1e-11, 100), (3, np.float64, 1e-11, 30), (2, np.float32, 1e-3, 30)],
)
@pytest.mark.slow
def test_hard_networks_and_their_gradients(order, dtype, rtol, count):
    for k in range(count):
        network, kind = networks.hard_network(np.random.default_rng([1, order, k]), order, N, dtype)
        assert verdict(network, rtol) == "right", kind


@pytest.mark.parametrize("kind", [networks.path, networks.scale_free, networks.well_mixed])
@pytest.mark.slow
def test_a_metastable_chain(kind):
    """With rates across 20 decades, some rates of escape are below the rounding of their rows."""
    indices, values, n = seeded(kind, degree=5) if kind is networks.well_mixed else seeded(kind)
    rates = values * 10 ** np.random.default_rng(1).uniform(-10, 10, len(values))
    chain = networks.directed(indices, n, rates).plus_diagonal(
        -np.bincount(indices[:, 1], rates, n)
    )
    assert verdict(chain, 1e-11) == "right"
    assert solve(padded(chain))[1].stats["newton_steps"] < 40


def test_the_audit_notices_faults():
    network = seeded(networks.roads).plus_diagonal(0.0)
    gradient, pair = jax.device_get(solve(padded(network)))
    gradient, tail = gradient[: len(network.values)], pair.vector == pair.vector.min()

    def audited(gradient, **changes):
        found = SimpleNamespace(**vars(pair) | changes, successful=True)
        return audit.check(network, found, gradient, [np.frexp(pair.vector)], 1e-11)

    assert audited(gradient) == "right"
    assert "outside" in audited(gradient, lower=pair.lower - 1e-9, upper=pair.upper - 1e-9)
    assert "row" in audited(gradient, vector=pair.vector * (1 + 1e-6 * tail))
    assert "balance" in audited(gradient * (1 + 1e-6 * tail[network.indices[:, 0]]))


def test_nodes_upstream_of_a_tail_beyond_the_range_leave_the_gradient_finite():
    """The vector falls 20 decades a step along a path, whose end depends on a ring where x = 0."""
    line, ring = np.arange(N - 10), np.arange(N - 10, N)
    pairs = np.r_[np.c_[line[1:], line[:-1]], np.c_[line[:-1], line[1:]]]
    pairs = np.r_[pairs, np.c_[ring, np.roll(ring, 1)], np.c_[line[-10:], ring]]
    network = networks.directed(pairs, N, 1e-10).plus_diagonal(1e10 * (np.arange(N) == 0))
    assert verdict(network, 1e-11) == "right"


@pytest.mark.parametrize("kind", [networks.weighted_lattice, networks.scale_free, networks.cube])
def test_the_estimate_of_fill_is_an_upper_bound(kind):
    matrix = _dominant(seeded(kind))
    cost = fill.estimate(fill.undirected(matrix))
    actual = factors.Factors(matrix, factors.sparsity_of(matrix).ordering(np.inf))._lu.nnz
    assert actual <= cost.entries <= 10 * actual


def _dominant(network):
    """A strongly diagonally dominant M-matrix with the network's links."""
    indices, values, n = network.plus_diagonal(-2 * network.values.sum())
    return fill.csr_array((-values, tuple(indices.T.astype(np.int32))), (n, n))


@pytest.fixture
def fills(monkeypatch):
    """Records the number of entries in the factors of each sparse factorisation."""
    found, splu = [], factors.splu

    def recorded(*arguments, **options):
        found.append((lu := splu(*arguments, **options)).nnz)
        return lu

    monkeypatch.setattr(factors, "splu", recorded)
    return found


@pytest.mark.parametrize("decades", [0, 6])
@pytest.mark.parametrize("kind", [networks.tendrils, networks.queues, networks.communities])
def test_no_factorisation_exceeds_the_memory(kind, decades, fills, monkeypatch):
    monkeypatch.setattr(fill, "max_entries", lambda: 10 * N)
    network = seeded(kind, degree=8) if kind is networks.communities else seeded(kind)
    sizes = 10 ** (decades * np.random.default_rng(0).random(len(network.values)))
    network = network._replace(values=network.values * sizes).plus_diagonal(0.0)
    assert verdict(network, 1e-11) == "right"
    assert max(fills, default=0) <= 10 * N


@pytest.mark.parametrize("leak", [1e-6, 1e-8, 1e-10])
def test_iteration_alone_solves_a_nearly_singular_system(leak, monkeypatch):
    """If every state leaks at the same rate, the total mass is the inflow divided by that rate."""
    monkeypatch.setattr(fill, "max_entries", lambda: 10 * N)
    indices, _, n = seeded(networks.tendrils)
    rates = 10 ** np.random.default_rng(0).random(len(indices))
    links = Links(indices[:, 0].astype(np.int32), indices[:, 1:].T.astype(np.int32))
    matrix = Entries(links, rates[None], np.bincount(indices[:, 0], rates) + leak)
    plan = FactorPlan(np.arange(n), Extent.STRONG)
    solution, converged = solve_pinned(matrix, np.ones(n, bool), plan, np.ones(n), True, False)
    assert converged
    np.testing.assert_allclose(solution.sum(), n / leak, rtol=1e-13 / leak)


@pytest.mark.parametrize("size", [0, 1e300, np.nan, np.inf])
def test_the_host_takes_any_right_hand_side(size, fills):
    """A zero, huge or non-finite cotangent causes neither an error nor a factorisation."""
    indices, values, n = seeded(networks.well_mixed)
    links = Links(indices[:, 0].astype(np.int32), indices[:, 1:].T.astype(np.int32))
    matrix = Entries(links, values[None], 2 * np.bincount(indices[:, 0], values))
    plan, rhs = FactorPlan(np.arange(n), Extent.UNDECIDED), size * matrix.diagonal / 32
    with np.errstate(all="ignore"):
        solution, converged = solve_pinned(matrix, np.ones(n, bool), plan, rhs, False, False)
    np.testing.assert_allclose(solution, size / 16 if size < np.inf else np.nan, rtol=1e-11)
    assert converged and not fills


@pytest.mark.parametrize("transpose", [False, True])
def test_factors_around_a_dense_core(transpose):
    indices, values, n = seeded(networks.tendrils, 600)
    network = networks.directed(indices, n, np.random.default_rng(0).random(len(values)))
    matrix = _dominant(network)  # so dominant that a solution falls by four decades a link
    reduction, sides = core.Reduction(matrix), np.eye(n)[:, :2]
    solution = core.CoreFactors(reduction).solve(sides, transpose)
    assert reduction.size < n / 2 and 0 < solution.min() < 1e-100
    matrix = matrix.T if transpose else matrix
    assert (abs(matrix @ solution - sides) <= 1e-14 * (abs(matrix) @ solution)).all()


def test_a_stalled_iteration_falls_back_on_a_dense_core(monkeypatch):
    cores, build = [], core.CoreFactors
    monkeypatch.setattr(factors, "CoreFactors", lambda part: cores.append(part) or build(part))
    # With no passes, no iteration converges.
    tuning = dataclasses.replace(
        TUNING, slow_flops=0, max_passes=0, work_per_product=1, work_per_level=0
    )
    for module in (factors, solves, system):
        monkeypatch.setattr(module, "TUNING", tuning)
    indices, values, n = seeded(networks.well_mixed, degree=5)
    rates = values * 10 ** np.random.default_rng(1).uniform(-10, 10, len(values))
    leaving = np.bincount(indices[:, 1], rates, n)
    assert verdict(networks.directed(indices, n, rates).plus_diagonal(-leaving), 1e-11) == "right"
    assert len(cores) > 1


def test_an_acyclic_graph_does_not_fill_in(fills):
    network = seeded(networks.acyclic)
    assert verdict(network, 1e-11) == "right"
    assert fills and max(fills) <= len(network.values) + N


def test_a_hub_is_eliminated_last(fills):
    network = seeded(networks.path)
    hub = networks.undirected(np.c_[np.zeros(N - 2, int), np.arange(2, N)], N, 1e-6)
    both = networks.directed(
        np.r_[network.indices, hub.indices], N, np.r_[network.values, hub.values]
    )
    assert verdict(both.plus_diagonal(0.0), 1e-11) == "right"
    assert fills and max(fills) <= 7 * N


@pytest.mark.parametrize("cut", ["none", "one way", "both ways"])
@pytest.mark.parametrize("shuffled", [False, True])
@pytest.mark.slow
def test_a_well_mixed_matrix_is_split_into_its_true_blocks(cut, shuffled):
    """Two halves with equal row sums have a positive eigenvector, however they are joined."""
    rng, half = np.random.default_rng(0), N // 2
    rows = np.repeat(np.arange(N), 12)
    columns = rng.integers(0, half, len(rows)) + half * (rows >= half)
    crossing = {"none": rows >= 0, "one way": rows >= half, "both ways": rows < 0}[cut]
    columns = np.where(crossing & (rng.random(len(rows)) < 0.5), (columns + half) % N, columns)
    pairs = np.c_[rows, columns][rng.permutation(len(rows)) if shuffled else slice(None)]
    gradient, pair = solve(padded(networks.directed(pairs, N).plus_diagonal(0.0)))
    assert_holds(pair, 12)
    assert (pair.vector > 0).sum() == (half if cut == "both ways" else N)
    eager = dominant_eigenpair(SparseTensor(*networks.directed(pairs, N).plus_diagonal(0.0)))
    np.testing.assert_allclose(eager.vector, pair.vector, rtol=1e-9)
    assert (gradient[len(rows) :][:N] > 0).sum() == (N if cut == "none" else half)


def test_a_traced_index_out_of_range_is_reported_from_a_large_tensor():
    tensor = padded(seeded(networks.roads))
    for place, index in [((5, 0), N), ((5, 0), -1), ((7, 1), N + 5), ((7, 1), -3)]:
        broken = eqx.tree_at(lambda t: t.indices, tensor, tensor.indices.at[place].set(index))
        gradient, pair = solve(broken)
        assert pair.result == jaxeig.RESULTS.index_out_of_range and not gradient.any()


def small_lattice(seed=0):
    """One fast-decaying node slows the power sweeps, so that Newton's method is needed."""
    network = networks.weighted_lattice(144, np.random.default_rng(seed))
    network = network._replace(values=network.values * np.linspace(1, 2, len(network.values)))
    return network.plus_diagonal(-200 * np.eye(144)[0])


def as_matrix(network):
    matrix = np.zeros((network.dim,) * 2)
    np.add.at(matrix, tuple(network.indices.T), network.values)
    return matrix


def by_lapack(network):
    """The eigenvalue and its gradient in the values."""
    values, right = np.linalg.eig(as_matrix(network))
    k, (rows, columns) = values.real.argmax(), network.indices.T
    return values[k].real, (np.linalg.inv(right)[k, rows] * right[columns, k]).real


def value_and_gradient(indices, values, solver=Homotopy(), dim=144):
    def value(values):
        return dominant_eigenvalue(SparseTensor(indices, values, dim), solver, throw=False)

    return jax.value_and_grad(value)(values)


@pytest.fixture
def solves_run(monkeypatch):
    """The linear solves that really ran, as (solver, whether it was for a derivative)."""
    found = set()

    def record(name, solver, method):
        original = getattr(solver, method)

        def recorded(self, matrix, rhs, *arguments, **options):
            jax.debug.callback(lambda _: found.add((name, method == "solve")), rhs)
            return original(self, matrix, rhs, *arguments, **options)

        monkeypatch.setattr(solver, method, recorded)

    for name, solver in {"dense": DenseLU, "sparse": SparseLU, "krylov": Krylov}.items():
        record(name, solver, "solve_bordered")
        record(name, solver, "solve")
    record("sparse", SparseLU, "perron")
    return found


@pytest.mark.parametrize("method", ["dense", "sparse", "krylov"])
@pytest.mark.slow
def test_a_forced_linear_solver_is_the_one_that_runs(method, solves_run, fills):
    # No other test has this limit on steps, so the solver is traced afresh.
    network, solver = small_lattice(), Homotopy(max_steps=987, linear_solver=method)
    found = jax.jit(lambda i, v: value_and_gradient(i, v, solver))(*network[:2])
    for ours, truth in zip(found, by_lapack(network), strict=True):
        np.testing.assert_allclose(ours, truth, rtol=1e-9, atol=1e-13)
    jax.effects_barrier()
    # One call to the host gives both vectors of a sparse matrix, so it takes no further solve.
    assert solves_run == (set() if method == "sparse" else {(method, False), (method, True)})
    assert bool(fills) == (method == "sparse")


def test_an_unsuitable_linear_solver_is_refused():
    with pytest.raises(ValueError, match='"auto", "dense", "sparse", "krylov", not \'lu\''):
        Homotopy(linear_solver="lu")
    with pytest.raises(ValueError, match="needs a SparseTensor or a Hypergraph"):
        dominant_eigenpair(np.ones((2, 2)), Homotopy(linear_solver="sparse"))
    with pytest.raises(ValueError, match="up to 20,000 nodes, not 30,000"):
        dominant_eigenpair(SparseTensor([[0, 1]], [1.0], 30_000), Homotopy(linear_solver="dense"))


@pytest.mark.slow
def test_nested_vmap_over_values_and_traced_indices():
    names = [np.random.default_rng(k).permutation(144) for k in range(2)]
    indices = np.stack([name[small_lattice().indices] for name in names])
    values = np.stack([small_lattice(seed).values for seed in range(3)])
    values[2, ::3] = 0  # reducible
    batched = jax.vmap(jax.vmap(value_and_gradient, (None, 0)), (0, None))
    found, gradients = jax.jit(batched)(indices, values)
    for i, k in np.ndindex(2, 3):
        truth, gradient = by_lapack(networks.Network(indices[i], values[k], 144))
        np.testing.assert_allclose(found[i, k], truth, rtol=1e-12)
        np.testing.assert_allclose(gradients[i, k], gradient, atol=1e-9)


@pytest.mark.slow
def test_a_hessian_shares_its_factorisations(fills):
    network = small_lattice()

    def value(shift):
        return dominant_eigenvalue(jaxeig.add_diagonal(SparseTensor(*network), shift))

    def gradient(shift):
        return by_lapack(network.plus_diagonal(shift))[1][-144:]

    hessian, direction = jax.jit(jax.hessian(value))(np.zeros(144)), np.cos(np.arange(144))
    expected = central_difference(gradient, np.zeros(144), direction)
    np.testing.assert_allclose(hessian @ direction, expected, atol=1e-7)
    assert 0 < len(fills) < 12


@pytest.mark.parametrize(("n", "seed"), [(300, 0), (1100, 0), (1100, 1)])
@pytest.mark.slow
def test_an_exported_program_needs_no_host(n, seed):
    network = networks.roads(n, np.random.default_rng(seed))
    function = jax.jit(lambda indices, values: value_and_gradient(indices, values, dim=n))
    exported = jax.export.export(function)(*network[:2])
    value, gradient = exported.call(*network[:2])
    values, vectors = np.linalg.eigh(as_matrix(network))
    np.testing.assert_allclose(value, values[-1], rtol=1e-12)
    np.testing.assert_allclose(gradient, vectors[network.indices, -1].prod(axis=1), atol=1e-10)


class Diffusion(jaxeig.AbstractTensor):
    """A user's own tensor: a path, with a bias."""

    rate: jax.Array
    dim: int = eqx.field(static=True)
    order = 2

    def diagonal(self):
        return jnp.zeros(self.dim)

    def coupling(self, x):
        return self.rate * jnp.append(x[1:], 0) + jnp.append(0, x[:-1])


@pytest.mark.parametrize("n", [300, 1100])
@pytest.mark.slow
def test_a_users_own_tensor_needs_no_host(n):
    def value(rate):
        return dominant_eigenvalue(Diffusion(rate, n), throw=False)

    lowered = jax.jit(jax.value_and_grad(value)).lower(jnp.array(1.1))
    truth = 2 * np.sqrt(1.1) * np.cos(np.pi / (n + 1))
    np.testing.assert_allclose(lowered.compile()(jnp.array(1.1)), [truth, truth / 2.2], rtol=1e-9)
    assert "callback" not in lowered.as_text()


def _hypergraph(kind, weights=None):
    """Two triangulated surfaces. If the edges are directed, one depends on the other."""
    triangles = np.unique(np.sort(seeded(networks.mesh, 100).indices), axis=0)
    triangles = np.r_[triangles, 100 + triangles[::2]].tolist()
    if kind == "directed":
        turns = [(t[:k] + t[k + 1 : 2 + k % 2], [t[k]]) for t in triangles for k in range(3)]
        return Hypergraph.from_directed_edges([*turns, ([0, 1], [100, 101])], weights)
    edges = [t[: 2 + k % 2] for k, t in enumerate(triangles)] if kind == "mixed" else triangles
    return Hypergraph.from_edges(edges, weights)


@pytest.mark.parametrize("kind", ["uniform", "mixed", "directed"])
@pytest.mark.slow
def test_adjusted_hypergraphs_satisfy_every_equation(kind):
    graph, rng = _hypergraph(kind), np.random.default_rng(0)
    n, weights = graph.dim, rng.uniform(0.5, 2, len(graph.weights))
    scale, shift = rng.uniform(0.5, 2, n) * (np.arange(n) != 7), -rng.random(n)

    def adjusted(weights):
        weighted = eqx.tree_at(lambda g: g.weights, graph, weights)
        return jaxeig.add_diagonal(jaxeig.scale_rows(weighted, scale), shift)

    def value(weights):
        pair = dominant_eigenpair(adjusted(weights))
        return pair.value, pair

    both, direction = (
        jax.jit(jax.value_and_grad(value, has_aux=True)),
        rng.normal(size=len(weights)),
    )
    (_, pair), gradient = both(weights)
    assert pair.stats["newton_steps"] > 0 and (pair.vector == 0).any()
    rows = jaxeig.contract(adjusted(weights), pair.vector)
    np.testing.assert_allclose(rows, pair.value * pair.vector**2, rtol=1e-11)
    expected = central_difference(lambda w: both(w)[0][0], weights, direction)
    np.testing.assert_allclose(gradient @ direction, expected, atol=1e-7)


def test_float64_that_is_enabled_only_by_a_context():
    """The host is called on another thread, which does not see the context."""
    jax.config.update("jax_enable_x64", False)
    try:
        with enable_x64(True):
            pair = jax.device_get(solve(padded(seeded(networks.drift))))[1]
    finally:
        jax.config.update("jax_enable_x64", True)
    assert pair.upper - pair.lower < 1e-12


@pytest.mark.slow
def test_a_gradient_whose_first_factorisation_overflows():
    """Rows whose components are hundreds of decades below the peak depend on nodes where x = 0."""
    network, _ = networks.hard_network(np.random.default_rng([0, 2, 3000, 217]), 2, 3000)
    assert verdict(network, 1e-11) == "right"
