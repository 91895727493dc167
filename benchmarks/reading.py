"""Reading two million rows, beside pandas. Each read is a process of its own.

Each time is the least of three, since a virtual machine is slow to hand out memory it has not used.

python benchmarks/reading.py
"""

import json
import resource
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from timing import header, print_setting, row, seconds, show

ROWS, NODES = 2_000_000, 200_000
# Each file's columns, what goes above them, and the options that `load` needs.
FILES = {
    "pairs.csv": ("ij", "source,target\n", {}),
    "directed.csv": ("ij", "source,target\n", {"directed": True}),
    "weighted.csv": ("ijw", "source,target,weight\n", {}),
    "names.csv": ("uvw", "source,target,weight\n", {}),
    "entries.tns": ("ijkw", "", {}),
    "matrix.mtx": (
        "ijw",
        f"%%MatrixMarket matrix coordinate real general\n{NODES} {NODES} {ROWS}\n",
        {},
    ),
}


def write(folder):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.integers(1, NODES + 1, (ROWS, 3)), columns=list("ijk"))
    frame["w"] = rng.random(ROWS).round(6)
    frame["u"], frame["v"] = ("user" + frame[k].astype(str) for k in "ij")
    for name, (columns, top, _) in FILES.items():
        with open(folder / name, "w") as file:
            file.write(top)
            frame[list(columns)].to_csv(file, sep=_delimiter(name), header=False, index=False)


def _delimiter(name):
    return "," if name.endswith(".csv") else " "


def by_pandas(path):
    skipped = FILES[path.name][1].count("\n")
    return seconds(
        lambda: pd.read_csv(path, sep=_delimiter(path.name), header=None, skiprows=skipped)
    )


def least(*arguments):
    runs = [subprocess.check_output([sys.executable, __file__, *arguments]) for _ in range(3)]
    return min(map(json.loads, runs))


def measure(path):
    import jax

    import jaxeig

    jax.config.update("jax_enable_x64", True)
    jax.numpy.ones(1).block_until_ready()
    options = FILES[path.name][2]
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    with warnings.catch_warnings(action="ignore"):
        ours, tensor = seconds(lambda: jaxeig.load(path, **options))
    memory = (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 2**20
    frame = by_pandas(path)[1]
    values = tensor.weights if hasattr(tensor, "weights") else tensor.values
    np.testing.assert_allclose(values, frame.iloc[:, -1] if frame.shape[1] > 2 else np.ones(ROWS))
    return ours, memory


if __name__ == "__main__":
    if sys.argv[1:] == []:
        print_setting()
        header("file", "jaxeig", "pandas", "times its time", "further memory")
        with tempfile.TemporaryDirectory() as folder:
            subprocess.run([sys.executable, __file__, folder], check=True)
            for name in FILES:
                ours, memory = least(Path(folder, name))
                theirs = least(Path(folder, name), "pandas")
                row(
                    f"`{name}`",
                    show(ours),
                    show(theirs),
                    f"{ours / theirs:.1f}",
                    f"{memory:.2f} GB",
                )
    elif Path(sys.argv[1]).is_dir():
        write(Path(sys.argv[1]))
    elif sys.argv[2:]:
        print(by_pandas(Path(sys.argv[1]))[0])
    else:
        print(json.dumps(measure(Path(sys.argv[1]))))
