"""A table's layout is inferred correctly, or a message names the option that resolves it."""

import datetime
import warnings

import networkx as nx
import numpy as np
import openpyxl
import pandas as pd
import pytest
from helpers import dense_matrix

import jaxeig

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

STAGES = np.array([[0, 0.25, 4], [0.75, -0.5, 0], [0, 0.125, 0]])
NAMES = ("egg", "larva", "adult")
LEVELS = (("N", "a"), ("N", "b"), ("S", "a"))
PATH = np.array([[0, 1, 0], [1, 0, 1], [0, 1, 0]])
WEIGHTED = np.array([[0, 3, 0], [3, 0, 7], [0, 7, 0]])
ARROWS = np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0]])


def assert_is(tensor, matrix, labels=None):
    np.testing.assert_array_equal(dense_matrix(tensor), matrix)
    assert getattr(tensor, "labels", None) == labels


@pytest.mark.parametrize(
    ("text", "labels"),
    [
        ("0,.25,4\n.75,-.5,0\n0,.125,0\n", None),
        ("Projection for 2020\n\n0;0,25;4\n0,75;-0,5;0\n0;0,125;0\n", None),
        ("stage,adult,egg,larva\negg,4,0,.25\nlarva,0,.75,-.5\nadult,0,0,.125\n", NAMES),
        ('"egg" "larva" "adult"\n"egg" 0 .25 4\n"larva" .75 -.5 0\n"adult" 0 .125 0\n', NAMES),
        ("egg\tlarva\tadult\n0\t.25\t4\n.75\t-.5\t0\n0\t.125\t0\n", NAMES),
        (",EGG,Larva,adult\negg,0,.25,4\nlarva,.75,-.5,0\nadult,0,.125,0\n", NAMES),
        ("egg,0,.25,4\nlarva,.75,-.5,0\nadult,0,.125,0\n", NAMES),
        (",,egg,larva,adult\n,egg,0,.25,4\n,larva,.75,-.5,0\n,adult,0,.125,0\n", NAMES),
        ('"","V1","V2","V3"\n"egg",0,.25,4\n"larva",.75,-.5,0\n"adult",0,.125,0\n', NAMES),
        ('"","egg","larva","adult"\n"1",0,.25,4\n"2",.75,-.5,0\n"3",0,.125,0\n', NAMES),
        (",X65.,X0.4,X5.64\n0-4,4,0,.25\n5-64,0,.75,-.5\n65+,0,0,.125\n", ("0-4", "5-64", "65+")),
        (",30,10,20\n10,4,0,.25\n20,0,.75,-.5\n30,0,0,.125\n", (10, 20, 30)),
        ('"1","2","3"\n0,.25,4\n.75,-.5,0\n0,.125,0\n', (1, 2, 3)),
        (",egg,,larva,adult\negg,0,,.25,4\nlarva,.75,,-.5,0\nadult,0,,.125,0\n", NAMES),
        (",adult,egg,note,larva\negg,4,0,x,.25\nlarva,0,.75,,-.5\nadult,0,0,y z,.125\n", NAMES),
        ("egg,larva,adult,stage\n0,.25,4,egg\n.75,-.5,0,larva\n0,.125,0,adult\n", NAMES),
        (",x,egg,larva,adult\n0,egg,0,.25,4\n1,larva,.75,-.5,0\n2,adult,0,.125,0\n", NAMES),
        ("egg,larva,adult,notes\n0,.25,4,seen\n.75,-.5,0\n0,.125,0,seen\n", NAMES),
        ("5,7,9,age\n0,.25,4,5\n.75,-.5,0,7\n0,.125,0,9\n", (5, 7, 9)),
        (",,N,,S\n,,a,b,a\nN,a,0,.25,4\n,b,.75,-.5,0\nS,a,0,.125,0\n", LEVELS),
        (",,7,7,9\n,,egg,larva,adult\n7,egg,0,.25,4\n7,larva,.75,-.5,0\n9,adult,0,.125,0\n", NAMES),
        ("N,N,S\na,b,a\n0,.25,4\n.75,-.5,0\n0,.125,0\n", LEVELS),
        (",S,N,N\n,a,a,b\nN_a,4,0,.25\nN_b,0,.75,-.5\nS_a,0,0,.125\n", ("N_a", "N_b", "S_a")),
        ("7 30 12\n7 0 .25 4\n30 .75 -.5 0\n12 0 .125 0\n", (7, 30, 12)),
        (",A-,A+,B,note\nA+,.25,0,4,x\nA-,-.5,.75,0,y\nB,.125,0,0,z\n", ("A+", "A-", "B")),
        ("0,1,2\n0,.25,4\n.75,-.5,0\n0,.125,0\n", (0, 1, 2)),
    ],
)
def test_matrices(load, text, labels):
    assert_is(load("t.csv", text), STAGES, labels)
    assert_is(load("t.csv", text, format="matrix"), STAGES, labels)


def test_matrices_of_whole_numbers(load):
    assert_is(load("t.txt", "0 1 0\n1 0 1\n0 1 0\n"), PATH)
    assert_is(load("t.txt", "0 0 2 1\n" * 4), [[0, 0, 2, 1]] * 4)
    assert_is(load("t.txt", "0 3 0\n3 0 7\n0 7 0\n", format="matrix"), WEIGHTED)


@pytest.mark.parametrize(
    ("text", "options", "matrix", "labels"),
    [
        (
            "# Directed graph: x\n# Nodes: 3\n# FromNodeId\tToNodeId\n4\t5\n5\t6\n",
            {},
            ARROWS,
            (4, 5, 6),
        ),
        ("# Undirected graph: x\n4\t5\n5\t6\n5\t4\n6\t5\n", {}, PATH, (4, 5, 6)),
        ("% sym positive\n% 2 3 3\n1 2 3 1262304000\n2 3 7 1262304060\n", {}, WEIGHTED, (1, 2, 3)),
        ("% asym unweighted\n1 2\n2 3\n", {}, ARROWS, (1, 2, 3)),
        ("% asym unweighted\n1 2\n2 3\n", {"directed": False}, PATH, (1, 2, 3)),
        ("a,b,3\nb,c,7\nc,b,7\nb,a,3\n", {}, WEIGHTED, "abc"),
        ("t,u,v\n20,a,b\n40,b,c\n", {}, PATH, "abc"),
        ("gene1,gene2,Year\na,b,1999\nb,c,2001\n", {}, PATH, "abc"),
        ("who,whom,date\na,b,2020-01-31\nb,c,2020-02-01\n", {}, PATH, "abc"),
        ("protein_a,protein_b,score\na,b,3\nb,c,7\n", {}, WEIGHTED, "abc"),
        ("source,target,start,end\na,b,1,5\nb,c,2,9\n", {}, PATH, "abc"),
        (",who,whom\n0,a,b\n1,b,c\n", {}, PATH, "abc"),
        ('"","V1","V2","V3"\n"1","a","b",3\n"2","b","c",7\n', {}, WEIGHTED, "abc"),
        ('"from" "to"\n"1" "a" "b"\n"2" "b" "c"\n', {}, PATH, "abc"),
        ("source,target\n1,2.0\n2,3.0\n", {}, PATH, (1, 2, 3)),
        ("20 a b 3 x\n40 b c 7 y\n", {"columns": [2, 3], "weight": "4"}, WEIGHTED, "abc"),
        ("p,q,r\nb,1,a\nc,2,b\n", {"columns": ["r", "p"], "directed": True}, ARROWS, "abc"),
        ("p,q,r\nb,x,a\nc,y,b\n", {"columns": ["r", "p"], "directed": True}, ARROWS, "abc"),
        ("a,b,{'day': 1, 'weight': 3}\nb,c,{'weight': 7, 'x': 2}\n", {}, WEIGHTED, "abc"),
        ("a b\tb\t{}\nb\tc\t{'day': 4}\n", {}, PATH, ("a b", "b", "c")),
        ("a b {'km': 3}\nb c {'km': 7}\n", {"weight": "km"}, WEIGHTED, "abc"),
        ("a,a,-2.5\na,b,1\n", {}, [[-2.5, 1], [1, 0]], "ab"),
        ("node,hyperedge\na,x\nb,y\nb,x\nc,y\n", {}, PATH, "abc"),
        ("edge,node,weight\nx,a,3\nx,b,3\ny,b,7\ny,c,7\n", {}, WEIGHTED, "abc"),
        ("edge,node,direction\n1,a,tail\n1,b,head\n2,c,head\n2,b,tail\n", {}, ARROWS, "abc"),
        ("weight,edge,node,year\n3,x,a,9\n3,x,b,9\n", {"weight": True}, [[0, 3], [3, 0]], "ab"),
        ("# links from one page to another\nfrom to\na b\nb c\n", {}, PATH, "abc"),
        ("from,to,remark\na,b,\nb,c,\n", {}, PATH, "abc"),
        ("from,,to,weight,kind\na,,b,3,\nb,,c,7,\n", {}, WEIGHTED, "abc"),
        ("from,to,weight\na,b,\nb,c,\n", {}, PATH, "abc"),
        ("1,,2\n2,,3\n3,,2\n2,,1\n", {}, PATH, (1, 2, 3)),
        ("a,b,,3\nb,c,,7\n", {}, WEIGHTED, "abc"),
        ("7 a\n7 b\n9 b\n9 c\n", {"format": "incidences"}, PATH, "abc"),
    ],
)
def test_lists(load, text, options, matrix, labels):
    assert_is(load("t.txt", text, **options), matrix, tuple(labels))


def test_a_node_that_r_spells_with_an_exponent_is_the_same_node(load):
    assert_is(
        load("t.csv", "from,to\n1e+05,7\n7,100000\n", directed=True), [[0, 1], [1, 0]], (7, 100_000)
    )


def test_konects_bipartite_sets_get_separate_nodes(load):
    graph = load("out.shops", "% bip posweighted\n1 1 3\n2 1 7\n")
    assert_is(graph, [[0, 0, 3], [0, 0, 7], [3, 7, 0]], ("left 1", "left 2", "right 1"))


@pytest.mark.parametrize(
    ("text", "message", "options"),
    [
        ("0 1 .5\n1 2 2\n2 0 1\n", "read as an edge list.*--format", {"format": "edges"}),
        ("0.0 2.0\n3.0 0.0\n", "read as a matrix.*--format", {"format": "matrix"}),
        ("0.5,0.25\n0.1,0.7\n0.3,0.9\n", "read as labels.*--format", {"format": "edges"}),
        ("a,b,1999\nb,c,2004\n", "like years.*--weight", {"weight": True}),
        ("a b 1262304000\nb c 1262304020\n", "like time stamps", {"columns": [1, 2]}),
        ("a,b,1\nb,c,2\nc,d,3\nd,a,4\n", "like row numbers", {"columns": [1, 2]}),
        ("1,a,b\n2,b,c\n", "column 1 has labels of its own.*--columns", {"columns": [2, 3]}),
        ("a,b,2020-01-31\nb,c,2020-01-31\n", "like dates", {"columns": [1, 2]}),
        ("500 1 2 x\n520 2 3 y\n540 1 3 z\n", "column 1 has labels", {"columns": [2, 3]}),
        ("a b 1\nb a 2\n", "the other way.*--directed", {"directed": True}),
        ("a b\nb a\nb c\n", "the other way.*--directed", {"directed": False}),
        ("source,target\na,b\nb,NA\n", "'NA' .* missing value", {"format": "edges"}),
        ("source,target\n#REF!,b\nb,c\n", "'#REF!' .* missing value", {"format": "edges"}),
        ("source,target\n-,-\n1,2\n2,3\n3,1\n", "'-' .* 3 of the 4 labels", {"format": "edges"}),
        ("edge,node\ne,a\ne,NaN\n", "'NaN' .* missing value", {"format": "incidences"}),
        ("1,2\n", "only row", {"format": "edges"}),
        (".5,2,2.5\n3,1,4\n3.5,3,6.5\n", "sums of the others", {"format": "matrix"}),
        ("a,b,c\nb,,d,a\nc,d,a\n", "line 2 has a blank field", {"format": "edges"}),
        ("1 2 2 3\n3 1 1\n2 3\n", "67% of the rows repeat a label", {"format": "edges"}),
        ("a b c\nb c\nc d a\nd b\n", "adjacency list", {"format": "edges"}),
        ("ann,bo\nbo,cy\ncy,Ann\n", "'ann' and 'Ann' are read as diff", {"format": "edges"}),
        ("A Co,B\nB,C\nC,A Co.\n", "'A Co' and 'A Co.'", {"format": "edges"}),
        ("NTT,B\nB,C\nC,\uff2e\uff34\uff34\n", "different nodes", {"format": "edges"}),
        (",ann,Ann\nann,1,2\nAnn,3,4\n", "different nodes", {"format": "matrix"}),
        ("0,5,10\n0,.25,4\n.75,.5,0\n0,.1,0\n", "read as the names", {"header": True}),
        (",a,b,ALL\na,1,2,9\nb,3,1,.5\nALL,1,1,1\n", "'ALL' is read as a", {"format": "matrix"}),
        (",a,Subtotal,b\na,1,1,9\nSubtotal,1,1,9\nb,2,2,3\n", "totals", {"format": "matrix"}),
        ("0,1,2\n1,.5,3\n2,.25,0\n", "may number the others", {"format": "matrix"}),
        (",,N,N,S\n,,a,b,a\nE,p,0,.5,4\nE,q,1,.5,0\nW,p,0,1,0\n", "order", {"format": "matrix"}),
        ("a:b\nb:c\n", "--delimiter", {"delimiter": ":"}),
    ],
)
def test_a_warning_names_the_option_that_resolves_it(load, text, message, options):
    with pytest.warns(UserWarning, match=f"t.csv: .*{message}"):
        load("t.csv", text)
    load("t.csv", text, **options)


@pytest.mark.parametrize(
    ("name", "options"), [("t.edges", {}), ("out.t", {}), ("t.csv", {"columns": [1, 2]})]
)
def test_a_suspicious_label_warns_however_the_list_is_recognised(load, name, options):
    with pytest.warns(UserWarning, match="'NA' .* missing value.*--format edges"):
        load(name, "a b\nb NA\nc a\n", **options)
    assert "NA" in load(name, "a b\nb NA\nc a\n", format="edges", **options).labels


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("0 3 1\n3 0 7\n2 7 0\n", {}, "--format matrix"),
        ("20 1 2\n40 2 3\n", {}, "--columns"),
        (",a,b\na,0,\nb,1,0\n", {}, "line 2: entry 2 .* is blank"),
        (",a,b\na,0,x\nb,1,0\n", {}, "line 2: 'x' is not a number"),
        (",a,c\na,.5,1\nb,1,0\n", {}, "row 'b', but no column"),
        (",a,a\na,.5,1\na,1,0\n", {}, "name 'a' twice"),
        (",a,b,c\n", {}, "only row looks like a header.*--no-header"),
        ("Person;Friend\n;\n", {}, "only row looks like a header"),
        ("source,target\n", {}, "a header, but no rows"),
        (",a,b,mills\na,1,2,3\nb,4,5,6\nmils,1,1,1\nwages,1,1,1\n", {}, "row 'mils', but no"),
        (",a,b,x,c,d\na,1,2,3,4,5\nb,1,2,3,4,5\nc,1,2,3,4,5\nd,1,2,3,4,5\n", {}, "column 'x'"),
        (",a,b,c,x\na,1,2,-,1\nb,4,5,-,1\nc,1,1,-,1\n", {}, "line 2: '-' is not a number"),
        ("a,1,2,0\nb,4,5,1\nc,1,1,1\nd,0,0,0\nTotal,6,8,2\n", {}, "looks like a table of numbers"),
        ("site,p,q,r\na,1.5,2.5,3.5\nb,4,5.5,6.1\n", {"weight": False}, "table of numbers"),
        ("from,to,flow\n,,kg\na,b,2\nb,c,4\n", {}, "line 2 looks like a row of units"),
        ("from,to,weight\nid,id,kg\n1,2,2\n2,3,4\n", {}, "line 2 looks like a row of units"),
        (",a,b\na,50%,10%\nb,5%,20%\n", {}, "line 2: '50%' is not a number"),
        ("to,a,b\na,FALSE,TRUE\nb,TRUE,FALSE\n", {}, "line 2: 'FALSE' is not a number"),
        ("1,2,3\n4,5,6\n", {"format": "matrix"}, "not a square matrix"),
        ("% asym dynamic\n1 2 +1 5\n1 2 -1 6\n", {}, "line 1: a dynamic network"),
        ("edge,node,weight\nx,a,3\nx,b,4\n", {}, "line 3: .*--no-weight"),
        ("a,b\nb,c\n", {"columns": [1, 3]}, "no column 3"),
        ("a,b\nb,c\n", {"columns": [0, 1]}, "no column 0"),
        ("a,b\nb,c\n", {"columns": [1, 1]}, "twice"),
        ("a,b\nb,c\n", {"columns": "ab"}, "columns must list"),
        ("from,to\nb,c\n", {"columns": ["from", "too"]}, "'too'"),
        ("a,b\nb,c\n", {"max_size": 0}, "max_size must be"),
    ],
)
def test_invalid_tables(load, text, options, message):
    with pytest.raises(ValueError, match=message):
        load("t.csv", text, **options)


@pytest.mark.parametrize(
    ("text", "left_out"),
    [
        (",a,b,c\na,1,2,3\nb,4,5,6\n", "the columns 'c'"),
        (",a,b\na,1,2\nb,4,5\nc,1,1\n", "the rows 'c'"),
        (",a,b\nTotal,5,7\na,1,2\nb,4,5\n", "the rows 'Total'"),
        (",a,b,Summe\na,1,2,3\nb,4,5,9\nSumme,5,7,12\n", "the totals 'Summe'"),
        (",All,a,b\nAll,12,5,7\na,3,1,2\nb,9,4,5\n", "the totals 'All'"),
        (",a,Sum,b,x\na,1,3,2,p\nSum,5,12,7,q\nb,4,9,5,r\n", "the totals 'Sum'"),
        (
            ",b,a,Exports of goods\na,2,1,3\nb,5,4,9\nImports of goods,1,1,0\n",
            "the rows 'Imports of goods' and the columns 'Exports of goods'",
        ),
        (
            "Flows in 2020\nV1,a,b,HFCE,GFCF,OUT\na,1,2,3,-1,5\nb,4,5,1,1,11\n"
            "TLS,1,1,1,1,4\nVA,-1,3\nOUT,5,11\n",
            "the rows 'TLS', 'VA', 'OUT' and the columns 'HFCE', 'GFCF', 'OUT'",
        ),
    ],
)
def test_margins_are_left_out_with_a_warning(load, text, left_out):
    with pytest.warns(UserWarning, match=f"leaves out {left_out}[.]$"):
        assert_is(load("t.csv", text), [[1, 2], [4, 5]], ("a", "b"))


def test_a_matrix_is_read_without_its_row_of_units(load):
    with pytest.warns(UserWarning, match="line 2 looks like a row of units"):
        assert_is(load("t.csv", ",a,b\n,kg,t\na,1,2\nb,4,5\n"), [[1, 2], [4, 5]], ("a", "b"))


@pytest.mark.parametrize("seed", range(30))
def test_random_hyperedges_load_quietly_until_a_column_of_facts_is_added(load, seed):
    rng = np.random.default_rng(seed)
    n, least = rng.choice([12, 40, 150]), rng.choice([2, 4])
    edges = [rng.choice(n, size, replace=False) for size in rng.integers(least, 5, 80)]
    rows = [[f"n{k}" for k in (sorted(edge) if seed % 2 else edge)] for edge in edges]
    assert len(load("t.csv", "\n".join(map(",".join, rows))).weights) == 80
    place, facts = rng.integers(3), [["red", "blue"], ["Y", ""], [*"abcdefghij"]][seed % 3]
    records = [[*row[:place], rng.choice(facts), *row[place:2]] for row in rows]
    with pytest.warns(UserWarning, match="read as hyperedges, but"):
        load("t.csv", "\n".join(map(",".join, records)), header=False)


@pytest.mark.parametrize(
    ("typed", "options", "value"),
    [("0,5", {}, 0.5), (0.5, {"decimal": ","}, 0.5), ("1.250", {"decimal": ","}, 1250)],
)
def test_a_decimal_mark_applies_only_to_a_workbooks_text(tmp_path, typed, options, value):
    frame = pd.DataFrame([[1.125, typed], [2.5e-7, 3]], [*"ab"], [*"ab"])
    frame.to_excel(tmp_path / "t.xlsx")
    found = jaxeig.load(tmp_path / "t.xlsx", **options)
    assert_is(found, [[1.125, value], [2.5e-7, 3]], ("a", "b"))


@pytest.mark.parametrize(("cell", "message"), [(True, "'TRUE' is not"), ("1,250", "--decimal")])
def test_a_workbooks_doubtful_cell_is_an_error(tmp_path, cell, message):
    pd.DataFrame([[1.125, cell], [2, 3]], [*"ab"], [*"ab"]).to_excel(tmp_path / "t.xlsx")
    with pytest.raises(ValueError, match=message):
        jaxeig.load(tmp_path / "t.xlsx")


def test_max_size(load):
    text = "a b\nb c\n" + " ".join(["a", *(f"n{k}" for k in range(500))])
    with pytest.raises(ValueError, match=r"Order 501 .*--max-size"):
        jaxeig.dominant_eigenvalue(load("t.txt", text, format="edges"))
    with pytest.warns(UserWarning, match="dropped 1 of 3 edges"):
        graph = load("t.txt", text, format="edges", max_size=25)
    assert (graph.order, graph.dim, len(graph.weights)) == (2, 503, 2)


def test_workbooks(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "t.xlsx"
    book.active.append(["Stages, as counted"])
    for row in [[None, None, *NAMES], *([None, n, *r] for n, r in zip(NAMES, STAGES, strict=True))]:
        book.active.append(row)
    book.create_sheet("empty")
    book.save(path)
    assert_is(jaxeig.load(path), STAGES, NAMES)

    day = datetime.date(2020, 1, 31)
    edges = book.create_sheet("edges")
    for row in [["From", "To", "Date", "Weight"], [1, 2.0, day, 3], [2, 3, day, 7]]:
        edges.append(row)
    book.save(path)
    with pytest.raises(ValueError, match="--key"):
        jaxeig.load(path)
    assert_is(jaxeig.load(path, key="edges"), WEIGHTED, (1, 2, 3))
    edges["A3"] = "=B2"
    book.save(path)
    with pytest.raises(ValueError, match="line 3: a formula has no value"):
        jaxeig.load(path, key="edges")


def load_with_options_if_needed(path, **options):
    """Load the file without options, or with them if a message says that an option is needed."""
    try:
        return jaxeig.load(path)
    except (ValueError, UserWarning) as error:
        assert "--" in str(error)
    return jaxeig.load(path, **options)


@pytest.mark.parametrize("seed", range(60))
def test_round_trip_of_matrices_from_numpy_and_pandas(seed, tmp_path):
    rng = np.random.default_rng(seed)
    n, mark = rng.integers(2, 7), rng.choice(list(",;\t "))
    matrix = rng.integers(0, rng.choice([2, 50]), (n, n)) / rng.choice([1, 1, 7]) ** (seed % 2)
    matrix = matrix if seed % 2 else matrix.astype(int)
    np.savetxt(tmp_path / "n.txt", matrix, "%.18e" if seed % 4 else "%s", mark)
    assert_is(load_with_options_if_needed(tmp_path / "n.txt", format="matrix"), matrix)

    names = [f"age {k}" for k in rng.permutation(n)] if seed % 3 else list(range(n))
    frame, order = pd.DataFrame(matrix, names, names), rng.permutation(n)
    decimal = "," if mark == ";" else "."
    frame.iloc[:, order].to_csv(
        tmp_path / "p.csv", sep=mark if mark != " " else ",", decimal=decimal
    )
    frame.to_csv(tmp_path / "q.csv", index=False)
    assert_is(jaxeig.load(tmp_path / "p.csv"), matrix, tuple(names))
    assert_is(
        load_with_options_if_needed(tmp_path / "q.csv", format="matrix"), matrix, tuple(names)
    )
    if seed % 5 == 0:
        frame.iloc[:, order].to_excel(tmp_path / "p.xlsx")
        found = jaxeig.load(tmp_path / "p.xlsx")
        np.testing.assert_allclose(found.entries, matrix, rtol=1e-15)
        assert found.labels == tuple(names)


@pytest.mark.parametrize("seed", range(40))
def test_round_trip_of_networks_from_networkx_and_pandas(seed, tmp_path):
    rng, directed = np.random.default_rng(seed), seed % 2 == 1
    graph = nx.gnm_random_graph(rng.integers(3, 9), rng.integers(2, 12), seed, directed)
    graph.remove_nodes_from(list(nx.isolates(graph)))
    graph = nx.relabel_nodes(graph, lambda k: f"é{k}") if seed % 3 else graph
    for *_, data in graph.edges(data=True):
        data["weight"] = int(rng.integers(1, 9)) if seed % 4 < 2 else rng.random()
    mark, frame = rng.choice(list(",;\t ")), nx.to_pandas_edgelist(graph)
    writers = {
        "dict.txt": lambda path: nx.write_edgelist(graph, path, delimiter=mark),
        "plain.txt": lambda path: nx.write_weighted_edgelist(graph, path, delimiter=mark),
        "frame.csv": lambda path: frame.to_csv(path, index=seed % 5 < 3),
        "g.graphml": lambda path: nx.write_graphml(graph, path),
        "g.gml": lambda path: nx.write_gml(graph, path),
        "g.net": lambda path: nx.write_pajek(graph, path),
    }
    for name, write in writers.items():
        with warnings.catch_warnings(action="ignore"):
            write(tmp_path / name)
        if name.startswith("g."):
            found = jaxeig.load(tmp_path / name)
        elif directed:
            found = jaxeig.load(tmp_path / name, directed=True, weight=True)
        else:
            found = load_with_options_if_needed(tmp_path / name, format="edges", weight=True)
        nodes = {str(node): node for node in graph}
        expected = nx.to_numpy_array(graph, [nodes[str(label)] for label in found.labels]).T
        np.testing.assert_array_equal(dense_matrix(found), expected, name)
