"""Solve 1,000 different networks and 200 dense shapes in one process, and watch what it holds.

    python benchmarks/endurance.py

It needs Linux, and exits with 1 if the memory mappings come near the system's limit.
"""

import sys
import warnings
from pathlib import Path

import jax
import networkx as nx
import numpy as np
import problems
from startup import GRAPHS
from timing import header, print_setting, row

import jaxeig

jax.config.update("jax_enable_x64", True)


def holdings():
    status = dict(line.split(":") for line in Path("/proc/self/status").read_text().splitlines())
    return int(status["VmRSS"].split()[0]) / 2**20, Path("/proc/self/maps").read_text().count("\n")


def network(k, rng):
    """Of 20 to 5,000 nodes. Now and then, a budget is allocated on a small one."""
    graph = list(GRAPHS.values())[k % len(GRAPHS)](int(20 * 250 ** rng.random() ** 2), k)
    graph = nx.relabel_nodes(graph, lambda node: f"{k}:{node}")
    with warnings.catch_warnings(action="ignore"):
        scores = np.array(list(jaxeig.centrality(graph).values()))
    image = nx.to_scipy_sparse_array(graph) @ scores
    np.testing.assert_allclose(image, jaxeig.dominant_eigenvalue(graph) * scores, atol=1e-10)
    if k % 25 == 0 and len(graph) < 100:
        assert jaxeig.allocate(graph, 1.0).value < image.sum()


def dense(k, rng):
    """Every tenth is also differentiated."""
    order = 2 + k % 2
    tensor = problems.uniform(order, 17 + k // 2, seed=k)
    value = jaxeig.dominant_eigenvalue(tensor)
    if k % 10 == 0:
        np.testing.assert_allclose(
            np.vdot(jax.grad(jaxeig.dominant_eigenvalue)(tensor), tensor), value
        )


if __name__ == "__main__":
    print_setting()
    header("after", "resident memory", "memory mappings")
    rng, most = np.random.default_rng(0), 0
    for solve, count, name in ((network, 1000, "networks"), (dense, 200, "dense shapes")):
        for k in range(count):
            solve(k, rng)
            if (k + 1) % (count // 4) == 0:
                memory, mappings = holdings()
                most = max(most, mappings)
                row(f"{k + 1:,} {name}", f"{memory:.2f} GB", f"{mappings:,}")
    sys.exit(most > int(Path("/proc/sys/vm/max_map_count").read_text()) // 2)
