"""Tensors that are given as functions, against the same tensors as arrays."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import lineax
import numpy as np
import optax
import pytest
import scipy.sparse.linalg
from helpers import assert_holds, central_difference, slow
from support import operators

import jaxeig
from jaxeig import RESULTS, Operator

RNG = np.random.default_rng(0)
SIZES = [6, 150]  # the first is formed as a matrix, and the second is swept


def by_numpy(matrix):
    """The eigenvalue, and the right and the left vector with sums of 1."""
    (values, right), (others, left) = np.linalg.eig(matrix), np.linalg.eig(matrix.T)
    x, w = right[:, values.real.argmax()].real, left[:, others.real.argmax()].real
    return values.real.max(), x / x.sum(), w / w.sum()


def applying(matrix, **options):
    return Operator(lambda x: matrix @ x, matrix[0], **options)


@jax.jit
def with_gradient(matrix):
    def value(matrix):
        pair = jaxeig.dominant_eigenpair(applying(matrix), throw=False)
        return pair.value, pair

    return jax.grad(value, has_aux=True)(matrix)


def assert_solved(matrix, rtol=1e-8):
    (gradient, pair), (value, x, w) = with_gradient(matrix), by_numpy(matrix)
    assert pair.result == RESULTS.successful
    assert pair.lower - 1e-13 * abs(value) <= value <= pair.upper + 1e-13 * abs(value)
    np.testing.assert_allclose(pair.vector / pair.vector.sum(), x, rtol, 1e-12)
    np.testing.assert_allclose(gradient, np.outer(w, x) / (w @ x), rtol, 1e-12)
    return pair


@pytest.mark.path
def test_a_grid_has_the_product_of_its_axes_eigenvalues():
    first, second = RNG.random((20, 20)), RNG.random((30, 30))
    (a, x, w), (b, y, v) = by_numpy(first), by_numpy(second)
    operator = Operator(lambda x: first @ x @ second.T, np.ones((20, 30)))
    pair = jaxeig.dominant_eigenpair(operator)
    assert_holds(pair, a * b)
    np.testing.assert_allclose(pair.vector / pair.vector.sum(), np.outer(x, y), 1e-10)
    np.testing.assert_allclose(jaxeig.left_eigenvector(operator), np.outer(w, v), 1e-10)
    assert jaxeig.dominant_eigenpair(operator, initial=pair.vector).stats["sweeps"] <= 2


@pytest.mark.parametrize("n", [3, 100])
@pytest.mark.slow
def test_every_function_takes_and_returns_the_structure(n):
    a, b, d = RNG.random((n, n)), RNG.random((n, n)), -1 - RNG.random(2 * n)
    matrix = np.block([[0 * a, a], [b, 0 * b]])

    def tree(vector):
        return {"a": vector[:n], "b": vector[n:]}

    def same(found, expected, rtol=1e-8):
        assert jax.tree.structure(found) == jax.tree.structure(tree(expected))
        np.testing.assert_allclose(np.concatenate([found["a"], found["b"]]), expected, rtol, 1e-9)

    operator = Operator(lambda x: {"a": a @ x["b"], "b": b @ x["a"]}, tree(d))
    full, whole = jaxeig.add_diagonal(operator, tree(d)), matrix + np.diag(d)
    _, x, w = by_numpy(whole)
    same(jaxeig.dominant_eigenpair(full).vector, x / np.linalg.norm(x))
    same(jaxeig.left_eigenvector(full), w)
    same(jaxeig.contract(jaxeig.scale_rows(full, tree(-d)), tree(x)), -d * (whole @ x))
    for bound in jaxeig.vector_bounds(full):
        same(bound, x / np.linalg.norm(x))
    generator = matrix - np.diag(matrix.sum(1))
    same(jaxeig.stationary_distribution(operator), by_numpy(generator)[2])
    r0, (truth, x, _) = (
        jaxeig.reproduction_number(operator, tree(d)),
        by_numpy(matrix / -d[:, None]),
    )
    assert_holds(r0, truth, 1e-10)
    same(r0.vector, x / np.linalg.norm(x))
    scores = list(jaxeig.centrality(operator).values())
    np.testing.assert_allclose(scores, by_numpy(matrix)[1], 1e-8)
    plan = jaxeig.allocate(operator, 1.0, cost=tree(-d))
    same(plan.amounts, np.asarray(jaxeig.allocate(matrix, 1.0, cost=-d).amounts), 1e-4)


@pytest.mark.slow
def test_minimize_eigenvalue_takes_one():
    def build(share):
        return Operator(lambda x: x[::-1], (0.0, 0.0), diagonal=(-share, share - 1))

    found = jaxeig.minimize_eigenvalue(build, 0.1, optax.sgd(1.0), steps=50)
    np.testing.assert_allclose([found.params, found.history[-1]], 0.5, 1e-6)


@pytest.mark.parametrize("name", operators.HARD)
@pytest.mark.slow
def test_reducible_and_slowly_mixing_operators(name):
    assert_solved(operators.HARD[name](150, np.random.default_rng(0)), 1e-6)


@pytest.mark.slow
def test_the_work_does_not_grow_with_the_number_of_blocks():
    """Above the size at which a matrix could be formed, with 19,800 blocks of one node."""
    core, own = RNG.random((200, 200)), 50 * RNG.random(19_800)

    def value(core):
        def function(x):
            return core @ x[0] + x[1][:9900].mean(), own * x[1] + x[0].sum() * (own == own[-1])

        pair = jaxeig.dominant_eigenpair(Operator(function, (core[0], own)))
        return pair.value, pair

    (gradient, pair), (truth, x, w) = jax.grad(value, has_aux=True)(core), by_numpy(core)
    assert_holds(pair, truth)
    assert pair.stats["sweeps"] < 200 and not pair.vector[1][:-1].any()
    np.testing.assert_allclose(gradient, np.outer(w, x) / (w @ x), 1e-8)


@pytest.mark.slow
def test_a_large_operator_that_mixes_slowly_fails_within_its_limit():
    weights = np.exp(np.sin(np.arange(5000) / 5000 * 2 * np.pi))
    ring = Operator(lambda x: weights * jnp.roll(x, 1), weights)
    pair = jaxeig.dominant_eigenpair(ring, jaxeig.Homotopy(max_steps=10), throw=False)
    assert pair.result == RESULTS.max_steps_reached and pair.stats["sweeps"] == 200
    assert pair.lower <= 1 <= pair.upper


@pytest.mark.parametrize("dtype, n", [(np.float32, 20_000), (np.float64, 200_000)])
@pytest.mark.slow
def test_the_allowance_for_rounding_widens_the_bracket_but_does_not_decide_success(dtype, n):
    factors = (1 + RNG.random(n)).astype(dtype)

    def width(**options):
        pair = jaxeig.dominant_eigenpair(Operator(lambda x: factors * x.mean(), factors, **options))
        assert_holds(pair, factors.mean(dtype=np.longdouble), 100 * np.finfo(dtype).eps)
        return pair.upper - pair.lower

    assert width() > n * np.finfo(dtype).eps > 10 * width(roundings=100)


@pytest.mark.parametrize("order, n", [(2, 6), slow(2, 150), slow(3, 6), slow(3, 150)])
def test_derivatives_of_any_order_match_differences(order, n):
    point, direction = RNG.random((2, 2, n, 3))

    def pair(factors):
        function = lambda x: factors[0] @ (x @ factors[1]) ** (order - 1)  # noqa: E731
        return jaxeig.dominant_eigenpair(Operator(function, np.ones(n), order=order))

    @jax.jit
    def outputs(factors):
        return jnp.append(pair(factors).vector, jax.grad(lambda f: pair(f).value)(factors))

    expected = central_difference(outputs, point, direction)
    np.testing.assert_allclose(jax.jvp(outputs, (point,), (direction,))[1], expected, 1e-5, 1e-7)


@pytest.mark.parametrize("n", [6, 150])
@pytest.mark.parametrize("solver", [jaxeig.Homotopy(), jaxeig.AcceleratedPower()])
@pytest.mark.slow
def test_reverse_mode_is_enough(n, solver):
    @jax.custom_vjp
    def product(matrix, x):
        return matrix @ x

    product.defvjp(lambda a, x: (a @ x, (a, x)), lambda at, w: (jnp.outer(w, at[1]), w @ at[0]))

    def operator(matrix):
        return Operator(lambda x: product(matrix, x), matrix[0])

    _, x, w = by_numpy(matrix := RNG.random((n, n)))
    for value in (
        lambda a: jaxeig.dominant_eigenvalue(operator(a), solver),
        lambda a: jaxeig.dominant_eigenpair(operator(a), solver).value,
    ):
        np.testing.assert_allclose(jax.jit(jax.grad(value))(matrix), np.outer(w, x) / (w @ x), 1e-9)
    np.testing.assert_allclose(jaxeig.left_eigenvector(operator(matrix), solver), w, 1e-9)


@pytest.mark.slow
def test_the_flow_of_an_ode_with_the_default_adjoint():
    generator = np.array([[-1.0, 2], [1, -3]])

    def growth(speed):
        term = diffrax.ODETerm(lambda t, y, _: speed * generator @ y)
        flow = lambda y: diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 1, 0.02, y).ys[0]  # noqa: E731
        return jnp.log(jaxeig.dominant_eigenvalue(Operator(flow, np.ones(2))))

    np.testing.assert_allclose(jax.value_and_grad(growth)(1.0), np.sqrt(3) - 2, 1e-7)


@pytest.mark.parametrize("n", [6, 150])
@pytest.mark.slow
def test_a_batch_can_be_exported_with_its_gradient(n):
    batch = RNG.random((3, n, n))
    batch[1] = np.triu(batch[1])
    batch[1, 0, 0] = n
    batch[2, 0] *= -1
    solve = jax.value_and_grad(lambda a: jaxeig.dominant_eigenvalue(applying(a), throw=False))
    values, gradients = jax.export.export(jax.jit(jax.vmap(solve)))(batch).call(batch)
    np.testing.assert_allclose(values, [by_numpy(batch[0])[0], n, np.nan], 1e-11)
    np.testing.assert_allclose((gradients * batch).sum((1, 2)), np.nan_to_num(values), 1e-9)


def test_an_operator_is_a_pytree():
    layer = eqx.nn.Linear(3, 3, use_bias=False, key=jax.random.key(0))
    layer = jax.tree.map(jnp.abs, layer)
    gradient = jax.jit(jax.grad(jaxeig.dominant_eigenvalue))(Operator(layer, jnp.ones(3)))
    _, x, w = by_numpy(np.asarray(layer.weight))
    np.testing.assert_allclose(gradient.function.weight, np.outer(w, x) / (w @ x), 1e-9)


@pytest.mark.slow
def test_lineax_operators():
    a, b = RNG.random((2, 4, 4))
    product = lineax.MatrixLinearOperator(a) @ lineax.MatrixLinearOperator(b)
    np.testing.assert_allclose(jaxeig.dominant_eigenvalue(product), by_numpy(a @ b)[0], 1e-11)
    ones = jnp.ones(150)
    stencil = lineax.TridiagonalLinearOperator(-2 * ones, ones[1:], ones[1:])
    decay = lineax.IdentityLinearOperator(stencil.in_structure()) / 2
    x = RNG.random(150)
    whole = 3 * stencil - decay + lineax.DiagonalLinearOperator(-x)
    np.testing.assert_allclose(jaxeig.contract(whole, x), whole.mv(x), atol=1e-14)
    assert_holds(jaxeig.dominant_eigenpair(stencil - decay), 2 * np.cos(np.pi / 151) - 2.5, 1e-10)
    with pytest.raises(ValueError, match="structure of its argument"):
        jaxeig.dominant_eigenvalue(2 * lineax.MatrixLinearOperator(a[:2]))


@pytest.mark.parametrize("n", SIZES)
def test_a_stencil_that_subtracts_is_solved_or_refused(n):
    def stencil(x):
        return jnp.roll(x, 1) + jnp.roll(x, -1) - 1.5 * x

    if n > 128:
        with pytest.raises(ValueError, match="`diagonal`"):
            jaxeig.dominant_eigenvalue(Operator(stencil, np.ones(n)))
    else:
        assert_holds(jaxeig.dominant_eigenpair(Operator(stencil, np.ones(n))), 0.5)


@pytest.mark.parametrize("n", [6, slow(150)])
@pytest.mark.parametrize(
    "function, message",
    [
        (lambda x: x[::-1] + 1, "not homogeneous"),
        (lambda x: x * x.sum(), "not homogeneous"),
        (lambda x: jnp.maximum(x, x[::-1]), "not linear"),
        (lambda x: jnp.tanh(x[::-1]), "not homogeneous"),
        (lambda x: x[::-1] / 0, "NaN or infinite"),
        (lambda x: x[1:], "structure of its argument"),
        (lambda x: (x,), "structure of its argument"),
        (lambda x: x.astype(np.float32), "dtype of its argument"),
        (lambda x: 3 * x - x[::-1], "negative"),
    ],
)
def test_a_faulty_function_is_refused(n, function, message):
    operator = Operator(function, np.ones(n))
    for call in (
        jaxeig.dominant_eigenvalue,
        jaxeig.stationary_distribution,
        lambda matrix: jaxeig.resolvent(matrix, np.ones(n), 1e3),
        lambda gain: jaxeig.reproduction_number(gain, -1.0),
    ):
        with pytest.raises(ValueError, match=message):
            call(operator)


def test_errors_show_how_to_write_one():
    for thing in (jnp.flip, scipy.sparse.linalg.aslinearoperator(np.eye(2))):
        with pytest.raises(TypeError, match=r"jaxeig\.Operator\("):
            jaxeig.dominant_eigenvalue(thing)
    with pytest.raises(TypeError, match=r"jnp\.ones\(shape\)"):
        Operator(jnp.flip, (3, 3))
    with pytest.raises(ValueError, match="diagonal must have the structure"):
        Operator(jnp.flip, np.ones((2, 3)), diagonal=np.ones((3, 2)))


@pytest.mark.slow
def test_the_vector_has_no_derivative_where_sweeps_have_mixed_tied_blocks():
    block = RNG.random((80, 80))

    def pair(scale):
        function = lambda x: (scale * block @ x[0], block @ x[1])  # noqa: E731
        return jaxeig.dominant_eigenpair(Operator(function, (block[0], block[0])))

    assert 0 <= jax.grad(lambda s: pair(s).value)(1.0) <= by_numpy(block)[0]
    with pytest.raises(Exception, match="Several blocks share"):
        jax.grad(lambda s: pair(s).vector[0].sum())(1.0).block_until_ready()


@pytest.mark.parametrize("n", [64, slow(600)])
def test_a_convolution_by_fourier_transforms(n):
    steps = np.arange(n)
    kernel = np.exp(-((np.minimum(steps, n - steps) * 30 / n) ** 2))
    growth = 1 + np.cos(2 * np.pi * steps / n) / 2
    spread = Operator(
        lambda x: jnp.fft.irfft(np.fft.rfft(kernel) * jnp.fft.rfft(growth * x)), growth
    )
    truth = by_numpy(kernel[steps[:, None] - steps] * growth)[0]
    assert_holds(jaxeig.dominant_eigenpair(spread), truth)


@pytest.mark.parametrize("diagonal", [0.0, -1.0])
def test_a_large_function_that_is_zero(diagonal):
    operator = Operator(jnp.zeros_like, np.ones(5000), diagonal=diagonal)
    assert_holds(jaxeig.dominant_eigenpair(operator), diagonal)
