"""Vectors and tensors that are used with a labelled tensor are matched to it by label."""

import functools

import jax
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from helpers import dense_matrix

import jaxeig
from jaxeig import Hypergraph, reproduction_number
from jaxeig._inputs.node_names import on_nodes

NAMES, SHUFFLED = ["young", "adult", "old"], ["old", "young", "adult"]
MATRIX = np.array([[1.0, 2, 0.5], [3, 0, 1], [0.25, 4, 2]])
FRAME, VALUES = pd.DataFrame(MATRIX, NAMES, NAMES), np.array([0.5, 1, 3])
SERIES = pd.Series(VALUES, NAMES)[SHUFFLED]
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def radius(matrix):
    return np.linalg.eigvals(matrix).real.max()


@pytest.mark.parametrize("kind", ["frame", "graph"])
def test_operations_match_a_series_by_label(kind):
    tensor = FRAME if kind == "frame" else nx.from_pandas_adjacency(FRAME.T, nx.DiGraph)
    np.testing.assert_allclose(jaxeig.contract(tensor, SERIES), MATRIX @ VALUES)
    adjusted = jaxeig.add_diagonal(jaxeig.scale_rows(tensor, SERIES), SERIES)
    np.testing.assert_allclose(dense_matrix(adjusted), VALUES[:, None] * MATRIX + np.diag(VALUES))


def test_the_initial_guess_is_matched_by_label():
    exact = np.abs(np.linalg.eig(MATRIX)[1][:, np.linalg.eigvals(MATRIX).real.argmax()])
    solver, guess = jaxeig.Homotopy(whole_steps=0), pd.Series(exact, NAMES)[SHUFFLED]
    assert jaxeig.dominant_eigenpair(FRAME, solver, initial=guess).stats["newton_steps"] == 0
    for function in (jaxeig.left_eigenvector, lambda a, **k: reproduction_number(a, -1.0, **k)):
        with pytest.warns(UserWarning, match="initial lacks the tensor's label 'young'"):
            function(FRAME, initial=pd.Series(exact, [*"abc"]))


def test_other_labels_are_matched_by_position():
    np.testing.assert_allclose(jaxeig.contract(FRAME, pd.Series(VALUES)), MATRIX @ VALUES)
    np.testing.assert_allclose(jaxeig.contract(MATRIX, SERIES), MATRIX @ SERIES.to_numpy())
    for index in (["young", "adult", "Old"], ["young", "adult", "adult"], [2, 1, 0]):
        with pytest.warns(UserWarning, match="x lacks the tensor's label .* by position"):
            found = jaxeig.contract(FRAME, pd.Series(VALUES, index))
        np.testing.assert_allclose(found, MATRIX @ VALUES)


@pytest.mark.slow
def test_costs_and_caps_are_matched_by_label():
    effects, links = ("recovery", "links"), pd.DataFrame(1 + MATRIX.T, NAMES, NAMES)
    cost = {"recovery": SERIES, "links": links.loc[SHUFFLED, SHUFFLED[::-1]]}
    found = jaxeig.allocate(FRAME, 1.0, cost=cost, cap={"recovery": SERIES / 4}, effect=effects)
    cost = {"recovery": VALUES, "links": 1 + MATRIX.T}
    truth = jaxeig.allocate(MATRIX, 1.0, cost=cost, cap={"recovery": VALUES / 4}, effect=effects)
    np.testing.assert_allclose(found.value, truth.value, rtol=1e-12)


def test_transitions_in_another_order():
    moves = np.array([[0, 0, 0], [0.3, 0, 0], [0, 0.2, 0]])
    truth = radius(MATRIX @ np.linalg.inv(np.diag(VALUES) - moves))
    frame = pd.DataFrame(moves, NAMES, NAMES).loc[SHUFFLED, SHUFFLED]
    for transitions in (frame, nx.from_pandas_adjacency(frame.T, nx.DiGraph)):
        found = reproduction_number(FRAME, jaxeig.add_diagonal(transitions, -SERIES))
        np.testing.assert_allclose(found.value, truth, rtol=1e-11)
    np.testing.assert_allclose(reproduction_number(FRAME, -SERIES).value, radius(MATRIX / VALUES))
    with pytest.raises(ValueError, match="The gain has the node 'old', but the transitions"):
        reproduction_number(FRAME, -frame.rename(index={"old": 1}, columns={"old": 1}))


@pytest.mark.slow
@pytest.mark.parametrize("extra", [[], [("old", "adult")]])
def test_traced_hypergraphs_in_another_order(extra):
    gain = Hypergraph.from_edges([NAMES, ["young"]], [1.0, 2.0])
    edges, weights = (
        [NAMES, *extra, *zip(NAMES, strict=True)],
        [0.1, *[0.2] * len(extra), -1, -2, -3],
    )
    same, other = (Hypergraph.from_edges(edges, weights, nodes=n) for n in (NAMES, SHUFFLED))
    number = jax.jit(lambda transitions: reproduction_number(gain, transitions).vector)
    np.testing.assert_allclose(number(other), number(same), rtol=1e-9)


@pytest.mark.parametrize("rows", [None, [1, 2], ["juvenile", "adult"]])
def test_discrete_time_with_numbered_columns(rows):
    births = pd.DataFrame([[0.5, 3], [0, 0]], rows, ["F1", "F2"])
    survival = pd.DataFrame([[0.2, 0], [0.4, 0.5]], rows, ["U1", "U2"])
    truth = radius(births.to_numpy() @ np.linalg.inv(np.eye(2) - survival.to_numpy()))
    np.testing.assert_allclose(reproduction_number(births, survival, discrete=True).value, truth)
    with pytest.raises(ValueError, match="discrete=True") as error:
        reproduction_number(births, survival)
    assert "-V" not in str(error.value)
    for wrong in (2.5 * survival, survival - np.eye(2)):
        with pytest.raises(ValueError, match="In discrete time the transitions must be"):
            reproduction_number(births, wrong, discrete=True)


@pytest.mark.slow
def test_discrete_time_has_derivatives():
    slope = jax.grad(lambda s: reproduction_number([[3.0]], s, discrete=True).value)(0.5)
    np.testing.assert_allclose(slope, 3 / 0.5**2)


def test_transitions_of_the_wrong_sign_get_advice():
    with pytest.raises(ValueError, match="-V and not V"):
        reproduction_number(np.ones((2, 2)), np.array([[1, 0], [-0.5, 1]]))


def test_matching_labels_never_changes_the_order():
    graph = jaxeig.Hypergraph.from_directed_edges([([0], [1]), ([1], [0]), ([0, 1, 2], [])])
    with pytest.raises(ValueError, match="an edge with no head"):
        on_nodes(graph, [3, 2, 1, 0])


@pytest.mark.slow
def test_the_costs_of_a_model_are_matched_by_label():
    """Cutting the dominant entry by u costs 4 u, so a budget of 2 leaves 3 - 1/2."""
    frame = pd.DataFrame(np.diag([3.0, 1]), NAMES[:2], NAMES[:2])
    cost, cap = pd.Series({"adult": 1.0, "young": 4.0}), pd.Series({"young": 9.0, "adult": 9.0})
    for tensor, options in [(frame, {}), (frame.to_numpy(), {"cap": cap})]:
        model = functools.partial(lambda tensor, u: jaxeig.add_diagonal(tensor, -u), tensor)
        plan = jaxeig.allocate(model, 2.0, cost=cost, convex=True, **options)
        np.testing.assert_allclose([plan.value, plan.amounts[0]], [2.5, 0.5], rtol=1e-6)
