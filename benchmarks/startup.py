"""The sections of `compare.py` on first calls: whole commands, many networks, and `jit`."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import networkx as nx
import numpy as np
import problems
from ratios import report
from timing import seconds

import jaxeig

_FLOOR = [sys.executable, "-c", "import jax; jax.jit(lambda a: a + 1)(1.0).block_until_ready()"]
_RUNS = 3
GRAPHS = {
    "scale-free": lambda n, seed: nx.barabasi_albert_graph(n, 3, seed),
    "small-world": lambda n, seed: nx.connected_watts_strogatz_graph(n, 6, 0.1, seed=seed),
    "random": lambda n, seed: nx.gnm_random_graph(n, 8 * n, seed),
    "tree": lambda n, seed: nx.random_labeled_tree(n, seed=seed),
}


def commands():
    """Each command as a process of its own, with an empty cache and then with its own."""
    cases = [(["solve", Path(__file__).parents[1] / "examples" / "example1.tns"], 2, None)]
    if problems.data_folder():
        lesmis = problems.data_folder() / "lesmis.hif.json"
        cases += [(["centrality", lesmis], 4, 2.5), (["allocate", lesmis, "--budget", "10"], 10, 4)]

    def timed(command, **environment):
        start = time.perf_counter()
        subprocess.run(command, check=True, capture_output=True, env=os.environ | environment)
        return time.perf_counter() - start

    for arguments, *targets in cases:
        command, runs = [sys.executable, "-m", "jaxeig", *arguments], []
        for _ in range(_RUNS):
            with tempfile.TemporaryDirectory() as cache:
                runs.append([timed(_FLOOR), *(timed(command, JAXEIG_CACHE=cache) for _ in "12")])
        floor, *times = np.median(runs, axis=0)
        for ours, target, again in zip(times, targets, ("", ", again"), strict=True):
            if target:
                work = f"`jaxeig {arguments[0]}` on {arguments[1].name}{again}"
                note = f"{ours / floor:.1f} times the time"
                report(work, "the floor", ours, floor, None, 1 / target, note)


def many_networks():
    """Two hundred graphs of all the kinds in turn. The second hundred is timed."""
    rng, kinds = np.random.default_rng(0), list(GRAPHS)
    times = {kind: np.zeros(2) for kind in [*kinds, "first"]}
    for k in range(200):
        kind = kinds[k % len(kinds)]
        graph = GRAPHS[kind](int(rng.integers(50, 501)), k)
        graph = graph.subgraph(max(nx.connected_components(graph), key=len)).copy()
        with warnings.catch_warnings(action="error"):
            ours, scores = seconds(lambda: list(jaxeig.centrality(graph).values()))
        theirs, truth = seconds(lambda: list(nx.eigenvector_centrality_numpy(graph).values()))
        np.testing.assert_allclose(scores, np.array(truth) / sum(truth), atol=1e-9)
        times[kind if k >= 100 else "first"] += ours, theirs
    first = times.pop("first")
    ratios = sorted((ours / theirs, kind) for kind, (ours, theirs) in times.items())
    ours, theirs = sum(times.values())
    note = f"{ours / theirs:.1f} times the time: " + " to ".join(
        f"{ratio:.1f} ({kind})" for ratio, kind in (ratios[0], ratios[-1])
    )
    work, peer = "`centrality` on graphs of 50 to 500 nodes", "NetworkX"
    report(f"{work}, the first hundred", peer, *first, None, None, "compiling included")
    report(f"{work}, the second hundred", peer, ours, theirs, None, 1 / 3, note)


def first_call():
    def fresh(which):
        command = [sys.executable, Path(__file__).with_name("first_call.py"), which]
        runs = [subprocess.check_output(command, text=True).split() for _ in range(_RUNS)]
        return statistics.median(float(run[0]) for run in runs), float(runs[0][1])

    theirs, expected = fresh("optimistix")
    for which in ("solve", "value_and_grad"):
        ours, value = fresh(which)
        np.testing.assert_allclose(value, expected, rtol=1e-10)
        report(
            f"first jitted call on (3, 5), {which}",
            "Optimistix Newton with its gradient",
            ours,
            theirs,
            None,
            1 / 3,
            f"{ours / theirs:.1f} times the time",
        )
