"""A second call sees the user's code and data as they are then, and shares a program if it can."""

import gc
import inspect
import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import compilations, slow
from jax.sharding import AxisType, PartitionSpec

import jaxeig
from jaxeig._runtime import programs
from jaxeig._runtime.closures import Closure
from jaxeig._runtime.internals import enable_x64

SETTINGS = {"power": 1, "rates": np.ones(2)}


class Exchange(jaxeig.AbstractTensor):
    """The matrix [[0, a], [b, 0]]. It reads a and b from a global, and may square them."""

    notes: list = eqx.field(static=True, default_factory=list)  # a list cannot be hashed
    order, dim = 2, 2

    def diagonal(self):
        return jnp.zeros(2)

    def coupling(self, x):
        return jnp.asarray(SETTINGS["rates"]) ** SETTINGS["power"] * x[::-1]


def matrix():
    a, b = SETTINGS["rates"] ** SETTINGS["power"]
    return np.array([[0, a], [b, 0]])


def from_a_file(path):
    np.save(path / "matrix.npy", matrix())
    return jaxeig.contract(jaxeig.load(path / "matrix.npy"), [0, 1])[0]


def model(amounts):
    return jaxeig.scale_rows(Exchange(), jnp.exp(-amounts[0]))


def descend(_):
    def build(p):
        return jaxeig.scale_rows(Exchange(), 1 + p**2)

    return jaxeig.minimize_eigenvalue(build, 0.0, optax.sgd(0.1), steps=1).value


def root(a, b):
    return np.sqrt(a * b)


def share(a, b):
    return np.sqrt(a) / (np.sqrt(a) + np.sqrt(b))


# For each public function, a call and its value in terms of a and b.
CALLS = {
    "absorption": (lambda _: jaxeig.absorption(Exchange(), [1]).time[0], lambda a, b: 1 / a),
    "add_diagonal": (
        lambda _: jaxeig.dominant_eigenvalue(jaxeig.add_diagonal(Exchange(), 1.0)),
        lambda a, b: root(a, b) + 1,
    ),
    "allocate": (
        lambda _: jaxeig.allocate(model, 1.0, cap=np.full(1, 9.0), convex=True).value,
        lambda a, b: root(a, b) / np.e,
    ),
    "as_tensor": (lambda _: jaxeig.as_tensor(matrix()).entries[0, 1], lambda a, b: a),
    "centrality": (lambda _: jaxeig.centrality(Exchange())[0], share),
    "contract": (lambda _: jaxeig.contract(Exchange(), [0, 1])[0], lambda a, b: a),
    "dominant_eigenpair": (lambda _: jaxeig.dominant_eigenpair(Exchange()).upper, root),
    "dominant_eigenvalue": (lambda _: jaxeig.dominant_eigenvalue(Exchange()), root),
    "left_eigenvector": (lambda _: jaxeig.left_eigenvector(Exchange())[1], share),
    "load": (from_a_file, lambda a, b: a),
    "minimize_eigenvalue": (descend, root),
    "minimum_budget": (
        lambda _: jaxeig.minimum_budget(Exchange(), 0.0, cost=lambda u: matrix().sum() * u).spent,
        lambda a, b: 2 * root(a, b) * (a + b),
    ),
    "quasi_stationary": (lambda _: jaxeig.quasi_stationary(Exchange(), [0]).rate, lambda a, b: b),
    "resolvent": (
        lambda _: jaxeig.resolvent(Exchange(), [1, 0], 100.0)[1],
        lambda a, b: b / (100**2 - a * b),
    ),
    "reproduction_number": (lambda _: jaxeig.reproduction_number(Exchange(), -1.0).value, root),
    "scale_rows": (
        lambda _: jaxeig.dominant_eigenvalue(jaxeig.scale_rows(Exchange(), 3.0)),
        lambda a, b: 3 * root(a, b),
    ),
    "stationary_distribution": (
        lambda _: jaxeig.stationary_distribution(Exchange())[1],
        lambda a, b: a / (a + b),
    ),
    "vector_bounds": (
        lambda _: jaxeig.vector_bounds(Exchange())[1][0],
        lambda a, b: np.sqrt(a / (a + b)),
    ),
}
_SLOW = "allocate", "minimize_eigenvalue", "minimum_budget", "reproduction_number", "vector_bounds"


def test_every_public_function_is_listed():
    assert set(CALLS) == {n for n in jaxeig.__all__ if inspect.isfunction(getattr(jaxeig, n))}


@pytest.mark.parametrize("name", [slow(name) if name in _SLOW else name for name in CALLS])
def test_a_second_call_sees_changed_code_and_data(name, tmp_path):
    call, truth = CALLS[name]
    SETTINGS["rates"][:], SETTINGS["power"] = (2, 3), 1
    np.testing.assert_allclose(call(tmp_path), truth(2, 3), rtol=1e-6)
    SETTINGS["rates"][:], SETTINGS["power"] = (5, 2), 2
    np.testing.assert_allclose(call(tmp_path), truth(25, 4), rtol=1e-6)


def times(factor):
    """A tensor whose coupling is `factor(x)` with its two components exchanged."""

    class Tensor(Exchange):
        def coupling(self, x):
            return factor(x)[::-1]

    return Tensor()


def test_new_values_need_no_new_program():
    def value(rate):
        weights = np.full(2, rate)
        return jaxeig.dominant_eigenvalue(times(lambda x: rate * jax.nn.relu(weights * x)))

    value(1.0)
    with compilations() as names:
        np.testing.assert_allclose([value(2.0), value(3.0)], [4, 9])
    assert not names


@pytest.mark.slow
def test_transformations_reach_what_a_tensor_closes_over():
    def value(rate):
        # The loop has no reverse mode, and the constant that it starts from needs none.
        two = jnp.array(0.5)
        factor = lambda x: rate * jax.lax.while_loop(lambda c: c < 2, lambda c: 2 * c, two) * x  # noqa: E731
        return jaxeig.dominant_eigenvalue(times(factor))

    values, slopes = jax.vmap(jax.value_and_grad(value))(jnp.array([1.0, 3]))
    np.testing.assert_allclose([values, slopes], [[2, 6], [2, 2]])


@pytest.mark.slow
def test_a_tensor_may_close_over_a_value_that_varies_in_shard_map():
    def each(shared, own, shift):
        tensor = jaxeig.add_diagonal(times(lambda x: shared * own * x), shift)
        return jaxeig.dominant_eigenpair(tensor).value.reshape(1, 1)

    mesh = jax.make_mesh((2, 2), ("a", "b"), (AxisType.Auto,) * 2)
    specs = PartitionSpec(), PartitionSpec("a"), PartitionSpec("b")
    mapped = jax.shard_map(
        lambda shared, own, shift: each(shared, own[0], shift[0]),
        mesh=mesh,
        in_specs=specs,
        out_specs=PartitionSpec("a", "b"),
    )
    total = jax.jit(jax.value_and_grad(lambda *a: mapped(*a).sum(), (0, 1, 2)))
    value, slopes = total(3.0, jnp.array([1.0, 4]), jnp.array([10.0, 20]))
    np.testing.assert_allclose([value, slopes[0], *slopes[1], *slopes[2]], [90, 10, 6, 6, 2, 2])


def with_slope(slope):
    function = jax.custom_jvp(lambda x: x)
    function.defjvps(lambda tangent, _, x: slope(x) * tangent)
    return function


def with_pullback(factor):
    function = jax.custom_vjp(lambda x: x)
    function.defvjp(lambda x: (x, None), lambda _, cotangent: (factor * cotangent,))
    return function


def with_matrix(make):
    def function(k):
        array = make((9, 9), float(k))
        return jax.jit(lambda x: (array * x).sum())

    return function


@pytest.mark.parametrize(
    ("family", "shared"),
    [
        (lambda k: lambda x: x**k, True),
        (lambda k: lambda x: jax.lax.cond(x > 0, lambda: k * x, lambda: x), True),
        (lambda k: lambda x: jax.nn.relu(x) if k == 2 else jnp.maximum(x, 0), True),
        (lambda k: lambda x: x if k == 2 else jax.lax.stop_gradient(x), True),
        (lambda k: with_slope(lambda x: k * x), True),
        (lambda k: with_slope(with_slope(lambda x: k * x)), True),
        (with_matrix(np.full), True),
        (with_matrix(jnp.full), True),
        (with_pullback, False),
        (lambda k: lambda x: jax.pure_callback(lambda x: k * x, x, x), False),
    ],
)
def test_only_the_same_computation_shares_a_trace(family, shared):
    first, again, other = (Closure.of(family(k), np.float64(0)) for k in (2, 2, 3))
    assert first.trace is not other.trace
    assert (first.trace is again.trace) == shared


def test_an_array_that_is_edited_inside_a_jitted_function_is_noticed():
    array = np.ones(9)
    first = Closure.of(lambda x: jax.jit(lambda x: array @ x)(x), array)
    array *= 2
    second = Closure.of(lambda x: jax.jit(lambda x: array @ x)(x), array)
    assert first.trace is not second.trace and second(np.ones(9)) == 18


def with_a_rule(array):
    function = jax.custom_jvp(lambda x: array @ x)
    function.defjvp(lambda x, change: (array @ x[0], array @ change[0]))
    return function


@pytest.mark.parametrize("wrap", [with_a_rule, lambda array: jax.jit(lambda x: array @ x)])
def test_jaxs_float32_copy_of_an_edited_array_is_not_used(wrap):
    array = np.ones((2, 2))
    with enable_x64(False):
        other = jax.jit(lambda x: array @ x)  # while this lives, JAX keeps its copy of the array
        other(jnp.ones(2))
        for truth in (2, 4, 8):
            closure = Closure.of(wrap(array), jnp.ones(2))
            value, change = jax.jvp(closure, (jnp.ones(2),), (jnp.ones(2),))
            assert value[0] == change[0] == truth
            array *= 2


@pytest.mark.parametrize("mode", ["jvp", "vjp"])
def test_an_edited_array_that_only_a_derivative_rule_uses_is_noticed(mode):
    array = np.ones(2)
    if mode == "jvp":
        function = jax.custom_jvp(lambda x: x)
        function.defjvp(lambda x, change: (x[0], array * change[0]))
    else:
        function = jax.custom_vjp(lambda x: x)
        function.defvjp(lambda x: (x, None), lambda _, cotangent: (array * cotangent,))
    gradient = jax.jit(jax.grad(lambda x, closure: closure(x).sum()))
    with enable_x64(False):
        for truth in (1, 2, 4):
            assert gradient(jnp.ones(2), Closure.of(function, jnp.ones(2)))[0] == truth
            array *= 2


@pytest.mark.slow
def test_an_optimizer_written_inline_adds_no_program():
    def descend(rate):
        build = lambda p: jnp.ones((2, 2)) * (1 + p**2)  # noqa: E731
        return jaxeig.minimize_eigenvalue(build, 1.0, optax.sgd(rate), steps=1).params

    descend(0.5)
    gc.collect()
    count = len(programs._programs)
    with compilations() as names:
        np.testing.assert_allclose([descend(0.1), descend(0.2)], [0.6, 0.2])
    assert not names and len(programs._programs) == count


@pytest.mark.parametrize("transform", [jax.vmap, lambda f: jax.vmap(jax.grad(f))])
@pytest.mark.parametrize(
    "solve",
    [
        lambda a: jaxeig.dominant_eigenvalue(times(lambda x: a @ x)),
        slow(
            lambda a: jaxeig.allocate(lambda u: a @ a * jnp.exp(-u[0]), 1.0, cap=np.ones(1)).value
        ),
        slow(
            lambda a: (
                jaxeig.minimize_eigenvalue(lambda p: a @ a + p, 1.0, optax.sgd(0.1), steps=1).value
            )
        ),
    ],
)
def test_products_have_the_highest_precision_in_a_batch(solve, transform):
    text = jax.jit(transform(solve)).lower(np.ones((3, 2, 2))).as_text()
    products = [line for line in text.splitlines() if "dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)


def test_a_subclass_of_a_built_in_tensor_may_replace_its_methods():
    class Shifted(jaxeig.SparseTensor):
        def diagonal(self):
            return jnp.full(2, SETTINGS["power"], float)

    for SETTINGS["power"] in (1, 2):
        value = jaxeig.dominant_eigenvalue(Shifted([[0, 1], [1, 0]], [3.0, 3], 2))
        np.testing.assert_allclose(value, 3 + SETTINGS["power"])


def test_an_adjusted_tensor_of_the_users_can_still_be_pickled():
    tensor = pickle.loads(pickle.dumps(jaxeig.add_diagonal(Exchange(), 1.0)))
    np.testing.assert_allclose(jaxeig.contract(tensor, [1, 1]), matrix().sum(1) + 1)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_tensor_keeps_its_values_when_their_source_is_edited(dtype):
    """Whether JAX would share an array's memory depends on the array's alignment."""
    for offset in range(16):
        source = np.ones(400 + offset, dtype)[offset:]
        pairs = np.argwhere(np.ones((20, 20)))
        built = [
            jaxeig.as_tensor(source.reshape(20, 20)).entries,
            jaxeig.SparseTensor(pairs, source, 20).values,
            jaxeig.Hypergraph.from_edges(pairs, source).weights,
            jaxeig.add_diagonal(np.eye(400, dtype=dtype), source).shift,
            jaxeig.ClassicHomotopy(a=source).a,
        ]
        source *= 0.5
        assert all((np.asarray(values) == 1).all() for values in built)
