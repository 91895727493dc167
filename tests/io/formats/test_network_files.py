"""Hypergraph and graph formats, and edge cases of the binary and tensor formats."""

import gzip
import json
import sys

import numpy as np
import pytest
import pyttb
import scipy.io
import scipy.sparse
import sparse
import xgi
from helpers import contraction, dense_matrix, hypergraph_tensor

import jaxeig
from jaxeig._io.load import READERS

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def assert_is(tensor, expected):
    x = np.linspace(0.3, 2, len(expected))
    np.testing.assert_allclose(jaxeig.contract(tensor, x), contraction(expected, x), rtol=1e-13)


def assert_has_edges(graph, edges, weights=None):
    number = {str(label): k for k, label in enumerate(graph.labels)}
    edges = [[number[str(node)] for node in edge] for edge in edges]
    assert_is(graph, hypergraph_tensor(edges, weights or [1] * len(edges), graph.dim))


@pytest.mark.parametrize("seed", range(6))
def test_round_trip_from_xgi(seed, tmp_path):
    rng = np.random.default_rng(seed)
    edges = [rng.choice(5, size, replace=False).tolist() for size in (3, 2, 2, 3, 1)]
    edges = [[f"n{k}" for k in edge] for edge in edges] if seed % 2 else edges
    network, weights = xgi.Hypergraph(edges), rng.random(5).tolist()
    xgi.write_edgelist(network, tmp_path / "edges.txt")
    # XGI writes an edge in the order of a set, which for names differs between processes. In a few
    # orders a column of so small a file has labels of its own, which rightly draws a warning.
    options = {"format": "edges"} if seed % 2 else {}
    assert_has_edges(jaxeig.load(tmp_path / "edges.txt", **options), edges)
    xgi.write_bipartite_edgelist(network, tmp_path / "pairs.txt")
    assert_has_edges(
        jaxeig.load(tmp_path / "pairs.txt", format="incidences", columns=[2, 1]), edges
    )
    xgi.to_bipartite_pandas_dataframe(network).to_csv(tmp_path / "pairs.csv")
    assert_has_edges(jaxeig.load(tmp_path / "pairs.csv"), edges)
    network.set_edge_attributes(dict(enumerate(weights)), name="weight")
    xgi.write_hif(network, tmp_path / "hif.json")
    (tmp_path / "own.json").write_text(json.dumps(xgi.to_hypergraph_dict(network)))
    for name in ("hif.json", "own.json"):
        assert_has_edges(jaxeig.load(tmp_path / name), edges, weights)


def hif(edges, kind="undirected"):
    pairs = [{"edge": k, "node": node} for k, edge in enumerate(edges) for node in edge]
    return json.dumps({"network-type": kind, "incidences": pairs})


def test_a_simplicial_complex_gets_its_faces(load):
    simplices = [[0, 1, 2, 3], [2, 3], [3, 4]]
    faces = xgi.SimplicialComplex(simplices).edges.members()
    assert_has_edges(load("t.json", hif(simplices, "asc")), faces)
    with pytest.warns(UserWarning, match="dropped 1 of"):
        graph = load("t.json", hif(simplices, "asc"), max_size=2)
    assert_has_edges(graph, [face for face in faces if len(face) == 2])
    with pytest.raises(ValueError, match="--max-size"):
        load("t.json", hif([range(60)], "asc"))


def test_hif_labels_are_normalised(load):
    graph = load("t.json", hif([["e\u0301", "a\xa0b"], ["\xe9 ", 2.0], [2, "a b"]]))
    assert graph.labels == ("\xe9", "a b", 2) and type(graph.labels[2]) is int


@pytest.mark.parametrize(
    ("text", "weights"),
    [
        ("% note\n2 5\n1 2 3\n3 4\n", None),
        ("2 5 1\n6 1 2 3\n9 3 4\n", [6, 9]),
        ("2 5 10\n1 2 3\n3 4\n" + "7\n" * 5, None),
        ("2 5 11\n6 1 2 3\n9 3 4\n" + "7\n" * 5, [6, 9]),
    ],
)
def test_hmetis(load, text, weights):
    graph = load("t.hgr", text)
    assert graph.labels == (1, 2, 3, 4, 5)
    assert_has_edges(graph, [[1, 2, 3], [3, 4]], weights)


def test_bensons_nverts_and_simplices_files(load):
    with pytest.raises(ValueError, match=r"needs x-simplices\.txt"):
        load("x-nverts.txt", "3\n2\n2\n")
    graph = load("x-simplices.txt.gz", gzip.compress(b"5\n6\n8\n8\n9\n8\n9\n"))
    assert_has_edges(graph, [[5, 6, 8], [8, 9]], [1, 2])
    with pytest.raises(ValueError, match="add up to 5"):
        load("x-nverts.txt", "3\n2\n")


VERTICES = '*Vertices 3\n1 "a b" 0.1 0.2\n2 c\n3 d\n'
GML = "graph [ node [ id 1 ] node [ id 2 ] node [ id 3 ] {} ]"


@pytest.mark.parametrize(
    ("name", "text", "matrix"),
    [
        ("t.net", VERTICES + "*Arcs\n*Edges\n1 2 3\n", [[0, 3, 0], [3, 0, 0], [0, 0, 0]]),
        ("t.net", VERTICES + "*Edges\n1 2\n*Arcs\n2 3 0,5\n", [[0, 1, 0], [1, 0, 0], [0, 0.5, 0]]),
        ("t.net", "*Vertices 3\n*Arcslist\n1 2 3\n", [[0, 0, 0], [1, 0, 0], [1, 0, 0]]),
        ("t.net", "*Vertices 2\n1 x\n2 x\n*Matrix\n0 2.5\n0.0 1\n", [[0, 0], [2.5, 1]]),
        (
            "t.gml",
            GML.format("edge [ source 1 target 2 value 4 ] " * 2),
            [[0, 8, 0], [8, 0, 0], [0] * 3],
        ),
        (
            "t.graphml",
            '<graphml><key id="w" for="edge" attr.name="weight" attr.type="double"><default>2'
            '</default></key><graph edgedefault="directed"><node id="a"/><node id="b"/>'
            '<edge source="a" target="b"/></graph></graphml>'.replace(
                "<graphml>", '<graphml xmlns="http://graphml.graphdrawing.org/xmlns">'
            ),
            [[0, 0], [2, 0]],
        ),
    ],
)
def test_graph_formats(load, name, text, matrix):
    np.testing.assert_array_equal(dense_matrix(load(name, text)), matrix)


def test_graph_formats_need_no_networkx(load, monkeypatch):
    monkeypatch.setitem(sys.modules, "networkx", None)
    assert load("t.gml", GML.format("edge [ source 1 target 2 ]")).labels == (1, 2, 3)


@pytest.mark.parametrize("format", READERS)
def test_a_file_in_the_wrong_format_gets_a_one_line_error(load, format, tmp_path):
    np.savez(tmp_path / "t.npz", np.ones(3))
    contents = [b"", b"\x89PNG\r\n\x1a\n\0\0\xff" * 30, (tmp_path / "t.npz").read_bytes()]
    if READERS[format] != "tables.layout":
        contents += [b"from,to\n" + b"ann,bo\n" * 40, b"<a>\n<b/>\n</a>", b'{"a": [1]}', b"[1, 2]"]
    for content in contents:
        with pytest.raises(ValueError, match=r"^.*t\.bin: .{10,}\.$"):
            load("t.bin", content, format=format)


MARKET = "%%MatrixMarket matrix coordinate "


@pytest.mark.parametrize(
    ("text", "matrix"),
    [
        (MARKET + "integer symmetric\n2 2 3\n1 2 5\n1 1 1\n2 1 5\n", [[1, 5], [5, 0]]),
        (MARKET + "real symmetric\n3 3 2\n1 2 5\n3 1 4\n", [[0, 5, 4], [5, 0, 0], [4, 0, 0]]),
        (MARKET + "real general\n% 2 2 2\n2 2 1\n1 2 4\n", [[0, 4], [0, 1]]),
        (MARKET + "real general\n% 2 2 1\n2 2 1\n1 2 4\n", [[0, 4], [0, 0]]),
    ],
)
def test_matrix_market_as_collections_write_it(load, text, matrix):
    np.testing.assert_array_equal(dense_matrix(load("t.mtx", text)), matrix)


def test_a_symmetric_banner_over_an_unsymmetric_matrix(load):
    with pytest.raises(ValueError, match="line 3: this entry differs from its mirror"):
        load("t.mtx", MARKET + "real symmetric\n2 2 2\n1 2 5\n2 1 4\n")


@pytest.mark.parametrize("seed", range(8))
def test_round_trip_from_scipy(seed, tmp_path):
    rng = np.random.default_rng(seed)
    matrix = rng.integers(0, 3, (5, 5)) * (rng.random((5, 5)) if seed % 2 else 1)
    matrix = matrix + matrix.T if seed % 4 < 2 else matrix
    stored = scipy.sparse.csr_array(matrix) if seed < 4 else matrix
    scipy.io.mmwrite(tmp_path / "t.mtx", stored)
    scipy.io.savemat(tmp_path / "t.mat", {"A": stored})
    for name in ("t.mtx", "t.mat"):
        np.testing.assert_array_equal(dense_matrix(jaxeig.load(tmp_path / name)), matrix)


def test_tensor_toolbox_matrices_by_rows_and_by_columns(load, tmp_path):
    matrix = np.array([[1.0, 2], [3, 4]])
    assert_is(load("t.tns", "matrix\n2 \n2 2 \n1\n3\n2\n4\n"), matrix)
    pyttb.export_data(matrix, str(tmp_path / "t.tns"))
    with pytest.warns(UserWarning, match="--by-columns"):
        assert_is(jaxeig.load(tmp_path / "t.tns"), matrix)
    assert_is(jaxeig.load(tmp_path / "t.tns", by_columns=False), matrix)
    assert_is(jaxeig.load(tmp_path / "t.tns", by_columns=True), matrix.T)


def test_binary_layouts(tmp_path):
    tensor, path = np.random.default_rng(0).integers(0, 3, (3, 3, 3)), tmp_path / "t.npz"
    indices = np.argwhere(tensor)
    for size in ({"dim": 3}, {"shape": tensor.shape}):
        np.savez(path, indices=indices.T, values=tensor[tensor > 0], **size)
        assert_is(jaxeig.load(path), tensor)
    for axes in [(0,), (1,), (0, 2)]:
        sparse.save_npz(path, sparse.GCXS.from_numpy(tensor, compressed_axes=axes))
        assert_is(jaxeig.load(path), tensor)
    structs = np.array([(np.eye(2),), (np.ones((2, 2)),)], [("A", object)])
    scipy.io.savemat(tmp_path / "t.mat", {"problems": structs})
    with pytest.raises(ValueError, match="array of 2 structs"):
        jaxeig.load(tmp_path / "t.mat")
