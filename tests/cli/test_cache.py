"""The command line's compiled programs. Each run is a process of its own, as a user's is."""

import json
import os
import subprocess
import sys
from typing import NamedTuple

import jax
import networkx as nx
import numpy as np
import pytest

import jaxeig
from jaxeig._cli import store


@pytest.fixture
def start(tmp_path):
    nx.write_weighted_edgelist(nx.karate_club_graph(), tmp_path / "club.txt")

    def start(*options, cache=tmp_path / "cache"):
        command = [sys.executable, "-m", "jaxeig", "solve", "club.txt", "--weight", "--json"]
        environment = os.environ | {"JAXEIG_CACHE": str(cache)}
        return subprocess.Popen(
            [*command, *options], cwd=tmp_path, env=environment, stdout=subprocess.PIPE
        )

    return start


def answer(process):
    output = process.communicate()[0]
    assert process.returncode == 0
    return json.loads(output)


@pytest.mark.slow
def test_the_cache_never_changes_an_answer(start, tmp_path):
    expected, folder = answer(start("--no-cache")), tmp_path / "cache"
    truth = np.linalg.eigvalsh(nx.to_numpy_array(nx.karate_club_graph()))[-1]
    assert expected["lower"] <= truth <= expected["upper"] and not folder.exists()
    assert [answer(process) for process in [start(), start()]] == [expected] * 2

    files = {path: path.stat().st_ino for path in folder.iterdir()}
    assert answer(start()) == expected
    assert len(files) >= 3 and files == {path: path.stat().st_ino for path in folder.iterdir()}

    first, second, third = sorted(files)[:3]
    second.write_bytes(third.read_bytes())
    third.write_bytes(third.read_bytes()[:-1000])
    first.write_bytes(first.read_bytes()[:5000] + b"flip" + first.read_bytes()[5004:])
    assert answer(start()) == expected
    assert all(path.stat().st_ino != files[path] for path in (first, second, third))

    assert answer(start("--rtol", "1e-3"))["stats"]["sweeps"] < expected["stats"]["sweeps"]
    assert answer(start(cache=tmp_path / "club.txt" / "not a folder")) == expected


def keep(folder, name):
    assert store.kept(folder, jax.jit(lambda a: a[0] + 1), [np.ones(1)], name)([np.ones(1)]) == 2


def test_the_oldest_programs_make_room(tmp_path, monkeypatch):
    (tmp_path / "mine.txt").write_text("not a program")
    keep(tmp_path, "first")
    (first,) = tmp_path.glob("*.program")
    os.utime(first, (0, 0))
    monkeypatch.setattr(store, "MOST_BYTES", 2.5 * first.stat().st_size)
    keep(tmp_path, "second")
    keep(tmp_path, "third")
    assert not first.exists() and len(list(tmp_path.iterdir())) == 3


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX permissions")
def test_a_folder_that_others_can_write_to_is_not_used(tmp_path):
    tmp_path.chmod(0o777)
    keep(tmp_path, "first")
    assert not list(tmp_path.iterdir())


def test_only_what_can_be_identified_is_stored(tmp_path):
    def structure(labels):
        return jax.tree.structure(jaxeig.Hypergraph.from_edges([labels]))

    for unknown in (lambda: 1, structure, keep, jax.tree.structure(Mine(1))):
        keep(tmp_path, ("first", unknown))
    assert not list(tmp_path.iterdir())
    for known in (structure([1, 2]), structure([1, 2]), structure([1, 3]), jaxeig.contract):
        keep(tmp_path, ("first", known))
    assert len(list(tmp_path.iterdir())) == 3


class Mine(NamedTuple):
    value: int
