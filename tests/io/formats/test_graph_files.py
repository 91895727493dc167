"""Edge cases of GraphML, GEXF, GML, Pajek, PRISM and hypergraphx, from their specifications."""

import json

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from helpers import dense_matrix, edges_of

import jaxeig

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

NODES = '<node id="a"/><node id="b"/>'
EDGE = '<edge source="a" target="b"/>'
KEY = '<key id="w" {} attr.name="weight" attr.type="double"><default>2</default></key>'
GML = "graph [ node [ id 1 ] node [ id 2 ] edge [ source 1 target 2 {} ] ]"
PAJEK = "*Vertices 2\n1 a\n2 b\n"
PROJECT = f"*Network one\n{PAJEK}*Arcs\n1 2 3\n\n*Partition p\n*Vertices 2\n1\n2\n"
WEIGHTS = '<attributes class="edge"><attribute id="0" title="Weight" type="float"/></attributes>'


def graphml(body, keys="", default="undirected"):
    return f'<graphml>{keys}<graph edgedefault="{default}">{body}</graph></graphml>'


def gexf(edges, top=""):
    nodes = f'<nodes><node id="a"/><node id="b"/></nodes><edges>{edges}</edges>'
    return f'<gexf xmlns="http://www.gexf.net/1.2draft"><graph>{top}{nodes}</graph></gexf>'


def gexf_values(*values):
    inner = "".join(f'<attvalue for="0" value="{value}"/>' for value in values)
    return gexf(f'<edge source="a" target="b"><attvalues>{inner}</attvalues></edge>', WEIGHTS)


def symmetric(weight):
    return [[0, weight], [weight, 0]]


@pytest.mark.parametrize(
    ("name", "text", "matrix"),
    [
        ("t.graphml", graphml(NODES + EDGE, KEY.format('for="all"')), symmetric(2)),
        ("t.graphml", graphml(NODES + EDGE, KEY.format("")), symmetric(2)),
        ("t.graphml", graphml(NODES + EDGE, KEY.format('for="node"')), symmetric(1)),
        (
            "t.graphml",
            graphml(f'<node id="a"><graph edgedefault="directed">{EDGE}</graph></node>{EDGE}'),
            [[0, 1], [2, 0]],
        ),
        ("t.graphml", graphml('<edge source="a" target="b" directed="true"/>'), [[0, 0], [1, 0]]),
        ("t.graphml", graphml('<edge source="a" target="b" weight="5"/>'), symmetric(5)),
        ("t.gexf", gexf('<edge source="a" target="b" weight="2.5"/>'), symmetric(2.5)),
        ("t.gexf", gexf('<edge source="a" target="b" type="directed"/>'), [[0, 0], [1, 0]]),
        ("t.gexf", gexf('<edge source="a" target="b" type="friend"/>'), symmetric(1)),
        ("t.gexf", gexf_values(4), symmetric(4)),
        ("t.graphml", graphml('<edge source="a" target="b" weight="0x1.8p1"/>'), symmetric(3)),
        ("t.gml", GML.format("directed 1"), [[0, 0], [1, 0]]),
        ("t.gml", GML.format("] directed 1 edge [ source 1 target 2 directed 0"), [[0, 1], [2, 0]]),
        ("t.gml", GML.format("kind road").replace("1", "1a:x"), symmetric(1)),
        ("t.tra", "2 3\n0 0 1/4 inf\n0 1 3/4 nan\n1 0 1\n", [[0.25, 0.75], [1, 0]]),
        ("t.gml", GML.format("weight 3e-07"), symmetric(3e-7)),
        ("t.gml", GML.format("weight 1E+20 # a note [\n graphics [ width 2 ]"), symmetric(1e20)),
        ("t.net", PAJEK + "*Edges\n1 2 c Blue\n", symmetric(1)),
        ("t.net", "*Vertices 2 1\n*Matrix\n4\n", symmetric(4)),
        ("t.paj", PROJECT + "*Vector v\n*Vertices 2\n0.5\n0.25\n", [[0, 0], [3, 0]]),
        ("t.tra", "# Transitions (CTMC)\n2 3\n0 1 2 go\n1 0 .5\n0 1 1 hop\n", [[0, 3], [0.5, 0]]),
    ],
)
def test_valid_files(load, name, text, matrix):
    np.testing.assert_array_equal(dense_matrix(load(name, text)), matrix)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("t.graphml", graphml("<hyperedge/>"), "<hyperedge>"),
        ("t.graphml", graphml(NODES + EDGE, default="sideways"), "edgedefault='sideways'"),
        ("t.graphml", '<!DOCTYPE g [<!ENTITY e "x">]>' + graphml(NODES), "XML entities"),
        ("t.gexf", gexf_values(4, 5), "more than once"),
        ("t.gexf", gexf('<edge source="a" target="z"/>'), "'z' has an unknown node"),
        ("t.gml", GML.format("weight NaN"), "weight of the edge from 1 to 2 is nan"),
        ("t.gml", GML.format("weight 3,5"), "line 1: GML needs a value for `weight`"),
        ("t.gml", GML.format("weight 3")[:-2], "cut short"),
        *[
            ("t.net", f"{PAJEK}*Edges\n1 2 {weight}\n", f"line 5: .*'{weight}'")
            for weight in ("NaN", "Inf", "inf", "NA")
        ],
        ("t.net", "*Vertices 3\n*Matrix\n0 1 0\n1 0 1\n", "needs 3 rows, but has 2"),
        ("t.net", PAJEK + "2 c\n*Edges\n1 2\n", "line 4: vertex 2 is listed twice"),
        ("t.net", PAJEK + "*Edgs\n1 2\n", r"line 4: '\*Edgs' is not a section"),
        ("t.tra", "2 2 2\n0 0 1 1\n1 0 0 1\n", "decision process"),
        ("t.tra", "2 3\n0 1 1\n1 0 1\n", "2 transitions, but 3 were declared"),
        ("t.tra", "2 1\n0 1 1/x\n", "line 2: '1/x' is not a number"),
        ("t.tra", "2 1\n1 2 1\n", "line 2: index 2"),
        ("t.json", '[{"type": "edge", "interaction": 3}]', "record 0 is neither"),
    ],
)
def test_invalid_files(load, name, text, message):
    with pytest.raises(ValueError, match=message):
        load(name, text)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("t.graphml", f'<graphml><graph>{NODES}</graph><graph id="two">{EDGE}</graph></graphml>'),
        ("t.gml", GML.format("weight 5") + GML.format("").replace("[", '[ name "two"', 1)),
        ("t.paj", f"{PROJECT}*Network two\n{PAJEK}*Edges\n1 2\n"),
    ],
)
def test_one_graph_of_several_is_chosen_by_name_or_position(load, name, text):
    with pytest.raises(ValueError, match=r"2 graphs.*--key"):
        load(name, text)
    for key in ("two", "2"):
        np.testing.assert_array_equal(dense_matrix(load(name, text, key=key)), symmetric(1))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (PAJEK, "may be cut short"),
        ("*Vertices 2\n1 New York\n2 b box\n*Edges\n1 2\n", "line 2: the label is read as 'New'"),
        (PAJEK + '*Arcs :1 "likes"\n1 2\n*Arcs :2 "fears"\n2 1\n', "2 relations are added up"),
    ],
)
def test_suspicious_pajek_files_warn(load, text, message):
    with pytest.warns(UserWarning, match=message):
        load("t.net", text)


def test_gml_entities_are_decoded_once(load):
    text = 'graph [ node [ id 1 label "&amp;amp;" ] node [ id 2 label "&#38;#65; &eacute;&copy" ] ]'
    assert load("t.gml", text).labels == ("&amp;", "&#65; é&copy")


def test_hypergraphx(load):
    def text(kind, members):
        whole = {"hypergraph_type": kind, "hypergraph_metadata": {"weighted": True}}
        edge = {"type": "edge", "interaction": members, "metadata": {"weight": 2.5}}
        return json.dumps([whole, {"type": "node", "idx": "z", "metadata": {}}, edge])

    graph = load("t.json", text("Hypergraph", ["a", "b", "c"]))
    assert (graph.labels, edges_of(graph)) == (tuple("zabc"), [tuple("abc")])
    graph = load("t.json", text("DirectedHypergraph", [["a"], ["z"]]))
    np.testing.assert_array_equal(dense_matrix(graph), [[0, 2.5], [0, 0]])
    with pytest.warns(UserWarning, match="all times or layers are added up"):
        load("t.json", text("TemporalHypergraph", ["a", "b"]))


@pytest.mark.parametrize("rates", [(5, 1, 3), (0.5, 0.1, 0.3)])
def test_a_loop_in_continuous_time_is_kept_but_has_no_effect(load, rates):
    chain = load("t.tra", "2 3\n0 0 {}\n0 1 {}\n1 0 {}\n".format(*rates))
    assert dense_matrix(chain)[0, 0] == rates[0]
    np.testing.assert_allclose(jaxeig.stationary_distribution(chain), [0.75, 0.25])


def test_matlabs_stored_false_and_ambiguous_struct(tmp_path):
    logical = scipy.sparse.csc_array(([True, False, True], [1, 0, 0], [0, 2, 3]), (2, 2))
    scipy.io.savemat(tmp_path / "t.mat", {"A": logical})
    np.testing.assert_array_equal(dense_matrix(jaxeig.load(tmp_path / "t.mat")), symmetric(1))
    scipy.io.savemat(tmp_path / "t.mat", {"s": {"A": np.eye(2), "data": np.ones((2, 2))}})
    with pytest.raises(ValueError, match="both `A` and `data`"):
        jaxeig.load(tmp_path / "t.mat")
