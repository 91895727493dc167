"""Public networks with published or independently computed answers. They need `JAXEIG_DATA`."""

import csv
import gzip

import numpy as np
import pytest
from support import problems

import jaxeig
from jaxeig._cli.main import main


@pytest.mark.parametrize(
    ("name", "value", "top", "share"),
    [
        ("lesmis.hif.json", 62.3632106851, "JV", 0.0327662767),
        ("diseasome.hif.json", 15.6902330871, "114", 0.0431366138),
        ("email-enron.hif.json", 752.99794287, "55", 0.00944463),
    ],
)
@pytest.mark.slow
def test_hif_networks(data, name, value, top, share):
    graph = jaxeig.load(data / name)
    pair = jaxeig.dominant_eigenpair(graph)
    np.testing.assert_allclose(pair.value, value, rtol=1e-11)
    assert graph.labels[pair.vector.argmax()] == top
    np.testing.assert_allclose(pair.vector.max() / pair.vector.sum(), share, atol=5e-9)


@pytest.mark.slow
def test_triples_on_which_the_printed_method_fails(data):
    tensor = jaxeig.load(data / "lesmis-triples.tns")
    np.testing.assert_allclose(
        jaxeig.dominant_eigenvalue(tensor), 107.817548968, atol=5e-10, rtol=0
    )
    classic = jaxeig.dominant_eigenpair(tensor, jaxeig.ClassicHomotopy(), throw=False)
    assert classic.result != jaxeig.RESULTS.successful


@pytest.mark.slow
def test_a_directed_metabolic_network(data):
    graph = jaxeig.load(data / "e-coli.hif.json")
    pair = jaxeig.dominant_eigenpair(graph)
    assert pair.upper - pair.lower < 1e-11 * pair.value
    np.testing.assert_allclose(
        jaxeig.contract(graph, pair.vector),
        pair.value * pair.vector ** (graph.order - 1),
        rtol=1e-11,
    )


@pytest.mark.slow
def test_bensons_published_centralities(data):
    folder = data / "tags-ask-ubuntu"
    with gzip.open(folder / "tags-ask-ubuntu-node-labels.txt.gz", "rt") as lines:
        names = dict(line.split() for line in lines)
    with open(folder / "published-centrality-order3.csv") as file:
        published = {row["tag"]: float(row["centrality"]) for row in csv.DictReader(file)}
    graph = jaxeig.Hypergraph.from_edges(problems.tag_edges(3))
    scores = {names[str(label)]: score for label, score in jaxeig.centrality(graph).items()}
    assert scores == pytest.approx(published, rel=1e-5)
    np.testing.assert_allclose(jaxeig.dominant_eigenvalue(graph), 1957.66023821, rtol=1e-11)


@pytest.mark.slow
def test_the_european_grid(data, capsys):
    assert main(["solve", str(data / "pegase-grid.txt.gz")]) == 0
    assert "28.7381274521" in capsys.readouterr().out


def test_hif_conformance(data):
    valid, invalid = (
        sorted((data / "hif-conformance" / kind).glob("*.json"))
        for kind in ("compliant", "non-compliant")
    )
    assert valid and invalid
    for path in valid:
        graph = jaxeig.load(path)
        if graph.labels:
            assert jaxeig.dominant_eigenvalue(graph) in (0, 1)
        else:
            with pytest.raises(ValueError, match="no nodes"):
                jaxeig.dominant_eigenvalue(graph)
    for path in invalid:
        with pytest.raises(ValueError, match=r"HIF|must be"):
            jaxeig.load(path)
