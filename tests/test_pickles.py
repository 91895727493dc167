"""Pickles name no module of the layout, and those of earlier releases still open."""

import io
import operator
import pickle
import pickletools
import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import pytest

import jaxeig

# Where each class was defined in some release.
OLD_PATHS = [
    ("AdjustedTensor", "_tensors.adjusted"),
    ("Allocation", "_networks.allocation"),
    ("Allocation", "_networks.allocation.interface"),
    ("ClassicHomotopy", "_solvers.classic"),
    ("DenseTensor", "_tensors.dense"),
    ("Eigenpair", "_solution"),
    ("Homotopy", "_solvers.homotopy"),
    ("Homotopy", "_solvers.homotopy.solver"),
    ("Hypergraph", "_tensors.hypergraph"),
    ("LabelledMatrix", "_tensors.labelled"),
    ("Labels", "_tensors.edges"),
    ("Minimum", "_networks.minimize"),
    ("MixedEdges", "_tensors.mixed"),
    ("PowerIteration", "_solvers.power"),
    ("RESULTS", "_solution"),
    ("SparseTensor", "_tensors.sparse"),
    ("StableTensor", "_networks.stable"),
    ("UniformEdges", "_tensors.uniform"),
]


def objects():
    one, success = np.ones(1), jaxeig.RESULTS.successful
    return [
        jaxeig.add_diagonal(np.ones((2, 2)), 1.0),
        jaxeig.as_tensor(pd.DataFrame(np.eye(2), ["a", "b"], ["a", "b"])),
        jaxeig.Hypergraph.from_edges([[1, 2], [2, 3]]),
        jaxeig.Hypergraph.from_edges([[1, 2], [2, 3, 4]]),
        jaxeig.SparseTensor([[0, 1]], [2.0], 2),
        jaxeig.StableTensor(2, 2, key=jax.random.key(0)),
        jaxeig.Homotopy(1e-6),
        jaxeig.ClassicHomotopy(),
        jaxeig.PowerIteration(),
        jaxeig.AcceleratedPower(1e-6),
        jaxeig.Eigenpair(one, one, one, one, success, {}),
        jaxeig.Allocation(one, one, one, one, success, {}),
        jaxeig.Minimum(one, one),
        jaxeig.Absorption(one, one, success, ("end",)),
        jaxeig.QuasiStationary(one, one, success),
        jaxeig.Operator(operator.pos, one, diagonal=2.0),
    ]


def test_a_pickle_names_only_lasting_modules():
    texts = {text for _, text, _ in pickletools.genops(pickle.dumps(objects()))}
    modules = {text for text in texts if isinstance(text, str) and text.startswith("jaxeig")}
    assert modules == {"jaxeig", "jaxeig._pickles"}


def test_results_keep_the_numbers_under_which_they_were_pickled():
    numbers = {"successful": 0, "path_diverged": 9, "pattern_changed": 21, "not_converged": 22}
    assert {name: jax.tree.leaves(getattr(jaxeig.RESULTS, name))[0] for name in numbers} == numbers


def test_objects_open_from_their_old_paths():
    data = pickle.dumps(objects(), protocol=2)  # which writes each class's path as a line of text
    for name, path in dict(OLD_PATHS).items():
        now = [f"c{module}\n{name}\n".encode() for module in ("jaxeig", "jaxeig._pickles")]
        (current,) = [text for text in now if text in data]
        data = data.replace(current, f"cjaxeig.{path}\n{name}\n".encode())
    for opened, original in zip(pickle.load(io.BytesIO(data)), objects(), strict=True):
        assert type(opened) is type(original)
        np.testing.assert_equal(*(jax.tree.leaves(jax.device_get(o)) for o in (opened, original)))


@pytest.mark.slow
def test_an_old_path_opens_before_the_package_is_imported():
    code = f"""
import pickle
for name, path in {OLD_PATHS[1:] + OLD_PATHS[:1]}:
    assert pickle.loads(f"cjaxeig.{{path}}\\n{{name}}\\n.".encode()).__name__ == name
"""
    subprocess.run([sys.executable, "-c", code], check=True)
