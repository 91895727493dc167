import csv
import ctypes
import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from helpers import slow
from support import problems

from jaxeig._cli import commands
from jaxeig._cli.main import main
from jaxeig._io.write import Listing, write_report


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("example.npy", problems.example_1())
    (tmp_path / "path.csv").write_text("=1+1,b\nb,007\n")

    def run(command):
        status = main(command.split())
        return status, *capsys.readouterr()

    return run


@pytest.mark.parametrize("solver", ["homotopy", "path", "classic", "power"])
def test_solve(run, solver):
    status, out, err = run(f"solve example.npy --solver {solver}")
    assert (status, err) == (0, "") and "36.2757190182" in out and "bracket" in out
    report = json.loads(run(f"solve example.npy --solver {solver} --json")[1])
    assert report["lower"] <= 36.27571901815836 <= report["upper"]
    assert (
        report["result"] == "successful"
        and len(report["vector"]) == 3
        and "steps" in report["stats"]
    )


def test_centrality_writes_labels_as_text_and_overwrites_nothing(run, tmp_path):
    assert run("centrality path.csv -o out.csv")[0] == 0
    with open("out.csv") as file:
        scores = {row["label"]: float(row["score"]) for row in csv.DictReader(file)}
    end = 1 / (2 + 2**0.5)
    assert scores == pytest.approx({"'=1+1": end, "b": 1 - 2 * end, "'007": end})
    (tmp_path / "out.csv").write_text("mine")
    assert "--force" in run("centrality path.csv -o out.csv")[2]
    assert (tmp_path / "out.csv").read_text() == "mine"
    assert "is the input file" in run("centrality path.csv -o path.csv --force")[2]
    assert run("centrality path.csv -o out.csv --force")[0] == 0


@pytest.mark.slow
def test_allocate_shows_progress_on_a_terminal(run, tmp_path, monkeypatch):
    """On a path of three nodes, a small budget all goes to the middle one."""
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    status, out, err = run("allocate path.csv --budget 1 -o out.json")
    assert status == 0 and "eigenvalue before  1.41421356237" in out and "step 3: " in err
    report = json.loads((tmp_path / "out.json").read_text())
    assert report["labels"] == ["=1+1", "b", "007"]
    np.testing.assert_allclose(report["value"], 1, atol=1e-7)
    np.testing.assert_allclose(report["amounts"], [0, 1, 0], atol=1e-3)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("solve missing.npy", "No such file"),
        ("solve negative.npy", "entry (0, 0, 1) is -9.02"),
        ("solve example.npy --rtol 2", "rtol must be"),
        ("allocate path.csv --budget -1", "budget must be"),
    ],
)
def test_a_failure_is_one_line(run, command, message):
    np.save("negative.npy", -problems.example_1())
    status, out, err = run(command)
    assert (status, out, err.count("\n")) == (1, "", 1) and message in err


def test_it_says_how_it_read_the_file(run, tmp_path):
    (tmp_path / "t.csv").write_text("time,to,from,weight\n1,a,b,2\n2,b,a,3\n3,b,c,4\n")
    assert (
        "edge list; directed; 3 nodes; 3 edges; weights from column 'weight'; unused: column 'time'"
        in run("solve t.csv --directed")[1]
    )
    _, out, err = run("solve t.csv --json --columns from,to --no-weight")
    assert json.loads(out)["reading"] == {
        "kind": "edge list",
        "directed": False,
        "nodes": 3,
        "edges": 3,
        "weights": None,
        "unused": ["column 'time'", "column 'weight'"],
    }
    assert err.count("\n") == 1 and "--directed" in err


def test_as_a_module():
    done = subprocess.run([sys.executable, "-m", "jaxeig", "solve"], capture_output=True, text=True)
    assert (done.returncode, done.stderr.count("\n")) == (2, 1)


@pytest.mark.slow
def test_links_and_recovery_share_a_budget_with_tables_of_costs(run, tmp_path):
    """Only the edge to 007 can be reduced, and recovery is too expensive."""
    (tmp_path / "nodes.csv").write_text("Prices\nlabel;cost;cap\n'=1+1;50;9\nb;50,5;\n007;50;9\n")
    (tmp_path / "links.csv").write_text("source,target,cap\nb,=1+1,0\n007,b,inf\n")
    status, out, err = run(
        "allocate path.csv --budget 1 --effect recovery,links --cost nodes.csv --cost links=2 "
        "--cap links.csv -o out.csv"
    )
    assert (status, err) == (0, "")
    with open("out.csv") as file:
        rows = list(csv.reader(file))
    assert rows[0] == ["effect", "node1", "node2", "amount"] and rows[5][:3] == [
        "links",
        "b",
        "'007",
    ]
    np.testing.assert_allclose([float(row[3]) for row in rows[1:]], [0, 0, 0, 0, 0.5], atol=1e-7)
    worth = float(out.split("marginal worth")[1].split()[0])
    assert worth == pytest.approx(-np.exp(-1) / 2 / (1 + np.exp(-1)) ** 0.5, rel=1e-5)
    assert (
        "is the input file"
        in run("allocate path.csv --budget 1 --cap links.csv -o links.csv --force")[2]
    )


@pytest.mark.slow
def test_a_table_that_omits_nodes_warns(run, tmp_path):
    (tmp_path / "caps.csv").write_text("b,0\n")
    _, out, err = run("allocate path.csv --target 1 --cap caps.csv --json")
    assert "no cap of recovery for 2 of 3, such as '=1+1'" in err
    report = json.loads(out)  # with 2 / (1 + u) = λ at both ends
    np.testing.assert_allclose(report["amounts"], [1, 0, 1], atol=1e-4)
    assert report["marginal_cost"] == pytest.approx(-6, rel=1e-6)


def test_elasticities_of_a_periodic_leslie_matrix(run, tmp_path):
    """The matrix is a single cycle of three entries, so each has an elasticity of one third."""
    (tmp_path / "m.csv").write_text(",egg,$x_$,adult\negg,0,0,16\n$x_$,0.25,0,0\nadult,0,0.5,0\n")
    report = json.loads(run("sensitivity m.csv --json")[1])
    assert report["links"] == [["egg", "adult"], ["$x_$", "egg"], ["adult", "$x_$"]]
    np.testing.assert_allclose(report["elasticity"], [1 / 3] * 3)
    np.testing.assert_allclose(report["sensitivity"], 2 ** (1 / 3) / 3 / np.array([16, 0.25, 0.5]))
    status, out, _ = run("sensitivity m.csv --by sensitivity --top 1 --plot p.svg")
    assert status == 0 and "$x_$, egg" in out and "2 more" in out
    assert ">$x_$, egg</text>" in (tmp_path / "p.svg").read_text()
    assert "--force" in run("solve m.csv --plot p.svg")[2]
    assert run("solve m.csv --plot p.svg --force")[0] == 0


@pytest.mark.slow
def test_a_generator_has_a_left_vector_and_no_elasticities(run, tmp_path):
    (tmp_path / "q.csv").write_text(",on,off\non,-1,1\noff,3,-3\n")
    np.testing.assert_allclose(
        json.loads(run("solve q.csv --left --json")[1])["left"], [0.75, 0.25]
    )
    _, out, err = run("sensitivity q.csv --json")
    assert json.loads(out)["elasticity"] is None and "no elasticities" in err


@pytest.mark.slow
def test_r0_matches_its_files_by_label(run, tmp_path):
    (tmp_path / "f.csv").write_text("source,target,weight\nI,E,0.6\n")
    (tmp_path / "t.csv").write_text(",E,I\nE,-0.5,0\nI,0.25,-0.1\n")
    report = json.loads(run("r0 f.csv t.csv --directed --json")[1])
    assert report["lower"] <= 3 <= report["upper"] and report["labels"] == ["I", "E"]
    assert report["reading"]["transitions"]["kind"] == "matrix with names"
    assert "no label in common" in run("r0 path.csv t.csv")[2]
    assert "negative entry" in run("r0 t.csv t.csv")[2]


def test_without_matplotlib_the_message_has_the_install_command(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert "pip install matplotlib" in run("centrality path.csv --plot p.png")[2]


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("moves.csv", "from,to,rate\ndry,wet,1\nwet,dry,3\n"),
        (
            "moves.csv",
            "to,count,Probability,from\nwet,7,0.1,dry\ndry,7,0.3,wet\ndry,7,0.9,dry\nwet,7,.7,wet\n",
        ),
        ("moves.txt", "dry wet 0.1\nwet dry 0.3\n"),
        ("moves.csv", ",dry,wet\ndry,0.9,0.1\nwet,0.3,0.7\n"),
        (
            "moves.gml",
            'graph [ directed 1 node [ id 0 label "dry" ] node [ id 1 label "wet" ] '
            "edge [ source 0 target 1 rate 1.0 ] edge [ source 1 target 0 rate 3.0 ] ]",
        ),
    ],
)
def test_stationary(run, tmp_path, name, text):
    (tmp_path / name).write_text(text)
    status, out, err = run(f"stationary {name} --json")
    report = json.loads(out)
    found = dict(zip(report["labels"], report["distribution"], strict=True))
    assert (status, err) == (0, "") and found == pytest.approx({"dry": 0.75, "wet": 0.25})


def test_stationary_writes_plots_and_rejects_invalid_chains(run, tmp_path):
    np.save("chain.npy", [[0.9, 0.1], [0.3, 0.7]])
    status, out, _ = run("stationary chain.npy -o out.csv --plot out.svg")
    assert status == 0 and "probability" in out and "0.75" in out
    assert (tmp_path / "out.csv").read_text().startswith('"label","probability"')
    assert "stationary distribution" in (tmp_path / "out.svg").read_text()
    np.save("chain.npy", [[0.9, 0.3], [0.1, 0.7]])
    assert "looks transposed" in run("stationary chain.npy")[2]
    (tmp_path / "split.csv").write_text("from,to,rate\na,b,1\na,c,1\n")
    assert "'b' and 'c' lie in different ones" in run("stationary split.csv")[2]


def test_absorption(run, tmp_path):
    (tmp_path / "c.csv").write_text('from,to,rate\na,=won,1\na,b,3\nb,"x,y",1\nb,lost,1\n')
    status, out, err = run("absorption c.csv --json")
    report = json.loads(out)
    assert (status, err, report["targets"]) == (0, "", ["=won", "x,y", "lost"])
    first = report["labels"].index("a")
    assert report["probabilities"][first] == pytest.approx([1 / 4, 3 / 8, 3 / 8])
    assert report["time"][first] == pytest.approx(1 / 4 + 3 / 8)

    status, out, _ = run("absorption c.csv --targets x,y ends==won,lost -o out.csv --plot out.svg")
    table = pd.read_csv("out.csv", index_col=0)
    assert status == 0 and "to ends" in out and "to ends" in (tmp_path / "out.svg").read_text()
    assert table.loc["a"].to_dict() == pytest.approx(
        {"time": 5 / 8, "to x,y": 3 / 8, "to ends": 5 / 8}
    )
    assert "'z' is not a state" in run("absorption c.csv --targets z")[2]


def test_absorption_writes_an_infinite_time_as_valid_json(run, tmp_path):
    (tmp_path / "c.csv").write_text("from,to,rate\na,b,1\na,c,3\n")
    status, out, _ = run("absorption c.csv --targets b --json -o out.json --plot out.svg")
    assert status == 0 and json.loads(out, parse_constant=pytest.fail)["time"] == [None, 0, None]
    json.loads((tmp_path / "out.json").read_text(), parse_constant=pytest.fail)


@pytest.mark.parametrize("rows", [None, ["1", "2"], ["young", "old"]])
def test_r0_in_discrete_time(run, tmp_path, rows):
    for name, matrix in {"F": [[0, 1.5], [0, 0]], "U": [[0, 0], [0.5, 0.5]]}.items():
        frame = pd.DataFrame(matrix, rows, [f"{name}1", f"{name}2"])
        frame.to_csv(f"{name}.csv", index=rows is not None)
    assert json.loads(run("r0 F.csv U.csv --discrete --json")[1])["value"] == pytest.approx(1.5)
    assert "--discrete" in run("r0 F.csv U.csv")[2]


@pytest.mark.parametrize("command", ["solve", slow("sensitivity"), slow("r0 --discrete")])
def test_a_non_unique_or_ill_conditioned_vector_warns(run, command):
    pair, decay = np.array([[0, 1.0], [1, 0]]), "decay.npy" * command.startswith("r0")
    np.save("decay.npy", np.eye(4) / 2)
    for link, warning in ((0, "may not be unique"), (1e-15, "leading digits"), (0.1, "")):
        np.save("twins.npy", np.kron(np.eye(2), pair) + link * np.kron(pair, np.diag([1, 0])))
        status, _, err = run(f"{command} twins.npy {decay}")
        assert status == 0 and warning in err and bool(err) == bool(warning)


@pytest.mark.slow
def test_vaccination_against_the_worse_of_two_scenarios(run, tmp_path):
    """One group determines each scenario's eigenvalue, and the optimum makes the two equal."""
    (tmp_path / "a.csv").write_text(",young,old\nyoung,2,0\nold,0,0\n")
    (tmp_path / "b.csv").write_text(",old,young\nold,3,0\nyoung,0,0\n")
    (tmp_path / "groups.csv").write_text("group,population,efficacy\nold,100,0.5\nyoung,200,1\n")
    command = "allocate a.csv b.csv --effect vaccination --budget 140 --cost groups.csv"
    status, out, err = run(f"{command} --efficacy groups.csv -o plan.json")
    assert (status, err) == (0, "") and "share" in out and "doses" in out and "local" in out
    report = json.loads((tmp_path / "plan.json").read_text())
    assert report["gap"] is None and report["optimum"] == "local"
    np.testing.assert_allclose(list(report["scenarios"].values()), 1.56, rtol=1e-6)
    np.testing.assert_allclose(report["doses"], [44, 96], rtol=1e-6)
    assert "is a share" in run(f"{command} --cap 50")[2]
    assert "Give their sizes" in run(command.removesuffix(" --cost groups.csv"))[2]
    (tmp_path / "groups.csv").write_text("group,population\nold,100\n")
    assert "no size for the group 'young'" in run(command)[2]
    (tmp_path / "b.csv").write_text(",Old,young\nOld,3,0\nyoung,0,0\n")
    assert "a.csv lacks the label 'Old'" in run(command)[2]


def test_csv_escapes_labels_that_a_spreadsheet_would_change(tmp_path):
    changed = ["007", "SEPT2", "MARCH1", "1-Mar", "Jan 5, 2020", "50%", "$5", "5 €", "(5)", "1e5"]
    changed += ["1/2", "1 1/2", "10:30 pm", "9 a", "2020-01-31T10:00", ".5", "5.", "TRUE", "#N/A"]
    changed += ["-5", "+1", "@x", "123456789012"]
    kept = ["5", -5, "65+", "3B", "A1", "TP53", "May", "Mary2", "Ward 1", "$", "#jax", "é"]
    listing = Listing.of_nodes(changed + kept, score=[0.0] * len(changed + kept))
    write_report(tmp_path / "t.csv", {}, [listing], False)
    written = pd.read_csv(tmp_path / "t.csv", dtype=str, keep_default_na=False)["label"].tolist()
    assert written == [f"'{label}" for label in changed] + [str(label) for label in kept]


def test_a_failure_comes_after_the_warnings_that_explain_it(run, tmp_path):
    (tmp_path / "t.csv").write_text("from,to\na,b\nb,NA\n")
    status, _, err = run("allocate t.csv --budget -1")
    warning, failure = err.splitlines()
    assert status == 1 and "missing value" in warning and "budget must be" in failure


def test_no_control_character_reaches_the_terminal(run):
    assert run("solve no\x1b[2Jfile.csv")[2].rstrip("\n").isprintable()


def test_what_a_compiled_library_prints_does_not_spoil_json(capfd, tmp_path, monkeypatch):
    def noisy(*arguments):
        ctypes.CDLL(None).printf(b"Not enough memory to perform factorization.")
        return commands.Report({}, {}, [])

    monkeypatch.setitem(commands.COMMANDS, "solve", noisy)
    np.save(tmp_path / "t.npy", np.ones((2, 2)))
    assert main(["solve", str(tmp_path / "t.npy"), "--json"]) == 0
    ctypes.CDLL(None).fflush(None)
    assert json.loads(capfd.readouterr().out)["labels"] == [0, 1]


@pytest.mark.parametrize(
    "moves",
    ["2 3\n0 1 1\n1 0 .25\n1 1 .75\n", "2 2\n0 1 8 a\n1 0 2 b\n", "2 3\n0 1 8\n1 0 2\n1 1 5\n"],
)
def test_stationary_reads_prisms_chains(run, tmp_path, moves):
    (tmp_path / "t.tra").write_text(moves)
    status, out, err = run("stationary t.tra --json")
    assert (status, err) == (0, "") and json.loads(out)["distribution"] == pytest.approx([0.2, 0.8])


def test_names_in_two_levels_are_joined(run, tmp_path):
    (tmp_path / "t.csv").write_text(",,N,S\n,,a,a\nN,a,1,2\nS,a,3,4\n")
    assert json.loads(run("solve t.csv --json")[1])["labels"] == ["N / a", "S / a"]
