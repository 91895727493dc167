"""`as_tensor` and `centrality`, tested on objects from the real third-party libraries."""

import subprocess
import sys
import warnings

import igraph
import jax
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import pyttb
import scipy.sparse
import sparse
import xgi
from helpers import contraction, dense_of, hypergraph_tensor
from jax.experimental import sparse as jax_sparse

import jaxeig

TENSOR = dense_of({(0, 1, 2): 0.5, (1, 0, 0): 7, (2, 2, 2): -3}, 3, 3)
MATRIX = np.array([[-1, 0.5, 0], [4, 0, 2], [0, 2, 0]])
FACTORS = [np.arange(6.0).reshape(3, 2) + k for k in range(3)]


def assert_converts(obj, expected):
    """Check that `obj` has the same contraction as the dense array `expected`."""
    x = np.linspace(0.3, 2, len(expected))
    np.testing.assert_allclose(jaxeig.contract(obj, x), contraction(expected, x), rtol=1e-13)


@pytest.mark.parametrize(
    ("convert", "expected"),
    [
        (np.ndarray.tolist, TENSOR),
        (scipy.sparse.csr_matrix, MATRIX),
        (scipy.sparse.dia_array, MATRIX),
        (scipy.sparse.coo_array, TENSOR),
        (lambda a: jax_sparse.BCOO.fromdense(a, nse=6), TENSOR),
        (lambda a: jax_sparse.BCOO.fromdense(a, n_batch=1, n_dense=1), TENSOR),
        (jax_sparse.BCSR.fromdense, MATRIX),
        (lambda a: jax_sparse.CSR.fromdense(a, nse=7), MATRIX),
        (jax_sparse.CSC.fromdense, MATRIX),
        (lambda a: jax_sparse.COO.fromdense(a, nse=7), MATRIX),
        (sparse.COO, TENSOR),
        (sparse.DOK, TENSOR),
        (pyttb.tensor, TENSOR),
        (lambda a: pyttb.tensor(a).to_sptensor(), TENSOR),
        (lambda a: pyttb.sptensor(shape=a.shape), 0 * TENSOR),
        (lambda _: pyttb.ktensor(FACTORS), np.einsum("ir,jr,kr->ijk", *FACTORS)),
    ],
)
def test_arrays(convert, expected):
    assert_converts(convert(expected), expected)


@pytest.mark.parametrize("kind", [nx.Graph, nx.DiGraph, nx.MultiGraph, nx.MultiDiGraph])
def test_networkx(kind):
    graph = kind([("b", "a", {"weight": 2}), ("a", "c"), ("c", "c", {"weight": 5}), ("a", "c")])
    graph.add_node("alone")
    assert jaxeig.as_tensor(graph).labels == tuple(graph)
    assert_converts(graph, nx.to_numpy_array(graph).T)


def test_xgi():
    edges = [(0, 1, 2), (2, 3)]
    network = xgi.Hypergraph(edges)
    network.set_edge_attributes({1: 4}, name="weight")
    assert_converts(network, hypergraph_tensor(edges, [1, 4], 4))
    arrows = [([0, 1], [2]), ([2], [3])]
    assert_converts(xgi.DiHypergraph(arrows), hypergraph_tensor(arrows, [1, 1], 4, directed=True))


def test_no_other_library_is_imported():
    others = {"networkx", "xgi", "pyttb", "sparse", "pandas", "pyarrow", "optax"}
    code = f"import sys, jaxeig._cli; assert not {others} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_centrality_matches_networkx_and_xgi():
    graph = nx.les_miserables_graph()
    expected = nx.eigenvector_centrality_numpy(graph, weight="weight")
    total = sum(expected.values())
    assert jaxeig.centrality(graph) == pytest.approx({k: v / total for k, v in expected.items()})
    network = xgi.Hypergraph([(0, 1, 2, 3), (2, 3), (3, 4, 5), (5, 6)])
    expected = xgi.h_eigenvector_centrality(network, max_iter=1000, tol=1e-10)
    assert jaxeig.centrality(network) == pytest.approx(expected, rel=1e-8)


def test_centrality_of_a_disconnected_network():
    graph = jaxeig.Hypergraph.from_edges([["a", "b"], ["b", "c"], ["x", "y"]], nodes=["alone"])
    end = 1 / (2 + 2**0.5)
    path = {"a": end, "b": 1 - 2 * end, "c": end}
    with pytest.warns(UserWarning, match="3 of 6 nodes .* score zero"):
        assert jaxeig.centrality(graph) == pytest.approx({**path, "x": 0, "y": 0, "alone": 0})
    assert jaxeig.centrality(graph, per_component=True) == pytest.approx(
        {**path, "x": 0.5, "y": 0.5, "alone": 1}
    )


@pytest.mark.parametrize(
    ("graph", "message"),
    [
        (nx.Graph([(0, 1), (2, 3)]), "tie for the greatest .* arbitrary: 2 of 4"),
        (nx.DiGraph([(0, 1), (1, 2)]), "acyclic.* arbitrary"),
    ],
)
def test_centrality_warns_when_its_choice_is_arbitrary(graph, message):
    with pytest.warns(UserWarning, match=message):
        assert sum(jaxeig.centrality(graph).values()) == pytest.approx(1)


def test_data_frames():
    frame = pd.DataFrame(MATRIX, list("abc"), list("abc"))
    for variant in (frame[list("cab")], frame.convert_dtypes(), frame.reset_index(drop=True)):
        assert jaxeig.as_tensor(variant).labels == tuple("abc")
        assert_converts(variant, MATRIX)
    assert list(jaxeig.centrality(frame)) == list("abc")
    with pytest.raises(ValueError, match="row 'c', but no column"):
        jaxeig.as_tensor(frame.rename(columns={"c": "d"}))
    with pytest.raises(ValueError, match="from_edges"):
        jaxeig.as_tensor(nx.to_pandas_edgelist(nx.path_graph(3)))


def test_igraph():
    graph = igraph.Graph([(0, 1), (1, 2), (2, 2), (0, 1)], directed=True)
    assert_converts(graph, np.array([[0, 0, 0], [2, 0, 0], [0, 1, 1]]))
    graph = graph.as_undirected("each")
    graph.vs["name"], graph.es["weight"] = list("xyz"), [1, 2, -3, 4]
    assert jaxeig.as_tensor(graph).labels == tuple("xyz")
    assert_converts(graph, np.array([[0, 5, 0], [5, 0, 2], [0, 2, -3]]))


@pytest.mark.parametrize(
    "call",
    [
        lambda: jaxeig.as_tensor([(0, 1), (1, 2), (2, 0)]),
        lambda: jaxeig.as_tensor([("a", "b"), ("b", "c")]),
        lambda: jaxeig.as_tensor([(0, 1, 2), (2, 3)]),
        lambda: jaxeig.as_tensor(nx.path_graph(4).edges),
        lambda: jaxeig.Hypergraph.from_edges([(0, 1, 0.5), (1, 2, 2.0)]),
        lambda: jaxeig.Hypergraph.from_edges([(0, 1, 2.0), (1, 2, 1.0)]),
        lambda: jaxeig.Hypergraph.from_edges(np.array([[0, 1, 0.5], [1, 2, 2]])),
        lambda: jaxeig.Hypergraph.from_edges(nx.path_graph(3).edges(data=True)),
    ],
)
def test_misplaced_edges_or_weights_raise_an_error_that_names_from_edges(call):
    with pytest.raises((TypeError, ValueError), match=r"from_edges\(edges, weights\)"):
        call()


def test_a_square_list_of_edges_draws_a_warning():
    with pytest.warns(UserWarning, match="from_edges"):
        assert_converts([(0, 1), (1, 2)], np.array([[0, 1], [1, 2]]))


@pytest.mark.slow
def test_repeated_entries_and_layouts_keep_their_meaning_in_the_source_library():
    part = jax_sparse.BCOO.fromdense(np.abs(MATRIX))
    truth = np.linalg.eigvals(2 * np.abs(MATRIX)).real.max()
    for solve in (jaxeig.dominant_eigenvalue, jax.jit(jaxeig.dominant_eigenvalue)):
        np.testing.assert_allclose(solve(3 * part - part), truth, rtol=1e-12)
    pairs = np.array([[0, 1], [0, 1], [1, 0]])
    assert_converts(scipy.sparse.coo_array((np.ones(3, bool), pairs.T)), np.eye(2)[::-1])
    assert_converts(jax_sparse.BCOO((np.ones(3, bool), pairs), shape=(2, 2)), np.eye(2)[::-1])
    shared = jax_sparse.BCOO((part.data[None], part.indices[None]), shape=(3, 3, 3))
    assert_converts(shared, np.stack([np.abs(MATRIX)] * 3))
    ring = np.roll(np.eye(128), 1, 1)
    narrow = jax_sparse.BCOO((np.ones(128), np.argwhere(ring).astype("int8")), shape=ring.shape)
    assert_converts(narrow, ring)


@pytest.mark.parametrize("directed", [False, True])
def test_only_a_loop_may_have_a_negative_weight(directed):
    graph = nx.from_numpy_array(
        MATRIX + MATRIX.T, create_using=nx.DiGraph if directed else nx.Graph
    )
    truth = np.linalg.eigvalsh(MATRIX + MATRIX.T)[-1]
    np.testing.assert_allclose(jaxeig.dominant_eigenvalue(graph), truth, rtol=1e-12)
    graph.add_edge(0, 2, weight=-1)
    with pytest.raises(ValueError, match="has weight -1"):
        jaxeig.dominant_eigenvalue(graph)


@pytest.mark.parametrize(
    ("attributes", "option", "weight", "warning"),
    [
        ({"Weight": 3.0}, None, 3, ""),
        ({"count": 3, "year": 2020}, None, 3, ""),
        ({"weight": 3, "value": 5}, None, 3, ""),
        ({"value": "high"}, None, 1, ""),
        ({"km": 3}, None, 1, "'km' is unused"),
        ({"km": 3, "weight": 5}, "km", 3, ""),
        ({"weight": 5}, False, 1, ""),
    ],
)
def test_graph_objects_and_files_choose_one_weight(tmp_path, attributes, option, weight, warning):
    graph, network = nx.Graph([(0, 1, attributes)]), xgi.Hypergraph()
    network.add_edge([0, 1], **attributes)
    nx.write_graphml(graph, tmp_path / "t.graphml")
    with warnings.catch_warnings(record=True, action="always", category=UserWarning) as notes:
        objects = graph, igraph.Graph.from_networkx(graph), network
        found = [jaxeig.as_tensor(each, weight=option) for each in objects]
        found.append(jaxeig.load(tmp_path / "t.graphml", weight=option))
    assert [each.weights.tolist() for each in found] == [[weight]] * 4
    assert [warning in str(note.message) for note in notes] == [True] * 4 * bool(warning)


def test_the_weight_option():
    graph = nx.DiGraph([(0, 1, {"km": 1}), (1, 0, {"km": 9})])
    assert jaxeig.centrality(graph, weight="km") == pytest.approx({0: 0.75, 1: 0.25})
    with pytest.raises(ValueError, match="No edge has the attribute 'miles'"):
        jaxeig.as_tensor(graph, weight="miles")
    with pytest.raises(TypeError, match="applies only to the networks"):
        jaxeig.as_tensor(np.eye(2), weight="km")


def test_conventions_that_may_surprise_draw_a_warning():
    with pytest.warns(UserWarning, match="igraph counts it twice"):
        jaxeig.as_tensor(igraph.Graph([(0, 0), (0, 1)]))
    with pytest.warns(UserWarning, match="matched by position"):
        jaxeig.as_tensor(pd.DataFrame(np.eye(3), columns=[0, 1, 3]))


def test_edges_in_a_dataframe():
    frame = pd.DataFrame({"u": [*"ab"], "v": [*"bc"], "third": ["d", None]})
    assert jaxeig.Hypergraph.from_edges(frame).edges == [("a", "b", "d"), ("b", "c")]
    numbers = pd.DataFrame([[1, 2, 3], [2, 4]])
    assert jaxeig.Hypergraph.from_edges(numbers).edges == [(1, 2, 3), (2, 4)]
    assert jaxeig.Hypergraph.from_edges(frame.fillna("")).edges[1] == ("b", "c")
    for name in ("Weight", "year"):
        with pytest.raises(TypeError, match=f"'{name}' does not hold nodes"):
            jaxeig.Hypergraph.from_edges(numbers[[0, 1]].assign(**{name: [1, 2]}))
    with pytest.warns(UserWarning, match="'third' is read as nodes, but shares no label"):
        jaxeig.Hypergraph.from_edges(frame.assign(third=[1, 2]))


@pytest.mark.parametrize("dtype", [np.int8, np.int16])
def test_small_integers_become_the_default_float(dtype):
    matrix = scipy.sparse.csr_array(np.array([[-3, 1], [1, -2]], dtype))
    assert jaxeig.as_tensor(matrix).dtype == np.float64
