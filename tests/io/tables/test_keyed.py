"""Tables of costs that are keyed by the labels of nodes or links."""

import numpy as np
import pytest

import jaxeig
from jaxeig._inputs.link_names import link_names
from jaxeig._inputs.node_names import labels_of
from jaxeig._io.options import Options
from jaxeig._io.tables.keyed import read_keyed

MIXED = jaxeig.Hypergraph.from_edges([["a", "b", "c"], ["c", "b"], ["a"], ["b", "c"]])
DIRECTED = jaxeig.Hypergraph.from_directed_edges([(["a"], ["b"]), (["b"], ["a", "b"])])
MATRIX = jaxeig.as_tensor([[1, 2], [0, 3]])
NAN = np.nan


@pytest.fixture
def read(tmp_path):
    def read(text, tensor=MIXED, kind="cost", effects=("recovery", "protection", "links")):
        (tmp_path / "t.csv").write_text(text)
        labels = labels_of(tensor)
        return read_keyed(
            tmp_path / "t.csv", Options(), kind, effects, labels, link_names(tensor, labels)
        )

    return read


def test_links_are_named_in_the_order_of_their_weights():
    rows = [("a", "b", "c"), ("b", "c", None), ("a", None, None), ("b", "c", None)]
    assert link_names(MIXED, MIXED.labels).rows == rows
    assert link_names(DIRECTED, "ab")[:2] == (
        ["source", "target1", "target2"],
        [("a", "b", None), ("b", "a", "b")],
    )
    uniform = jaxeig.Hypergraph.from_edges([[k, k + 1] for k in range(9)] + [[4]])
    assert link_names(uniform, range(10)).rows == [(k, k + 1) for k in range(9)] + [(4, None)]
    assert link_names(MATRIX, "xy").rows == [("x", "x"), ("x", "y"), ("y", "y")]


@pytest.mark.parametrize(
    ("text", "tensor", "expected"),
    [
        ("c 3\na 1\n", MIXED, {"recovery": [1, NAN, 3], "protection": [1, NAN, 3]}),
        (
            ",name,region,cap,cost\n1,b,north,7,2\n",
            MIXED,
            {"recovery": [NAN, 2, NAN], "protection": [NAN, 2, NAN]},
        ),
        (
            "node,Recovery cost,protection\na,1,2\n",
            MIXED,
            {"recovery": [1, NAN, NAN], "protection": [2, NAN, NAN]},
        ),
        ("c,b,5\nb,c,a,6\n", MIXED, {"links": [6, 5, NAN, 5]}),
        (
            "effect,node1,node2,cost\nrecovery,a,,2\nlinks,b,c,3\n",
            MIXED,
            {"recovery": [2, NAN, NAN], "links": [NAN, 3, NAN, 3]},
        ),
        ("target,source,cost\nb,a,4\n", DIRECTED, {"links": [4, NAN]}),
        ("source,target,price\n1.0,0.0,4\n", MATRIX, {"links": [NAN, 4, NAN]}),
        ("cost,target,source\n4,b,a\n", DIRECTED, {"links": [4, NAN]}),
        ("0,1,4\n", MATRIX, {"links": [NAN, 4, NAN]}),
    ],
)
def test_tables(read, text, tensor, expected):
    np.testing.assert_equal(read(text, tensor), {k: np.array(v) for k, v in expected.items()})


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,1\nz,2\n", "line 2: 'z' is not the label of exactly one node"),
        ("a,x\nb,2\n", "line 1: 'x' is not a number"),
        ("a,1\nb,0\n", "line 2: the cost must be finite and positive, but is 0"),
        ("a,1\na,2\n", "line 2: a has the cost 2 here, but 1 above"),
        ("a,b,1\n", r"line 1: there is no link \('a', 'b'\)"),
        ("source,target,cost\nb,,1\n", r"line 2: there is no link \('b',\)"),
        ("label,cap\na,1\n", "line 1: no column is called 'cost'"),
        ("label,low,high\na,1,2\n", "line 1: no column is called 'cost'"),
        ("effect,label,cost\nmagic,a,1\n", "line 2: 'magic' is not an effect"),
    ],
)
def test_invalid_tables(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)
