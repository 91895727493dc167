"""The reader of Austin Benson's pairs of files.

The `nverts` file gives the size of each edge, and the `simplices` file lists their nodes in turn.
"""

from pathlib import Path

import numpy as np

from ..._numerics.distinct import distinct_integers
from ..._tensors.hypergraph.edges import incidences_from_arrays
from ..._tensors.labels import Labels
from ..network import build_hypergraph
from ..options import Loaded, Options
from ..text import read_text
from .number_file import NumberFile, to_zero_based


def read(path: Path, options: Options) -> Loaded:
    given_part = "nverts" if "nverts" in path.name else "simplices"
    paths = [
        path.with_name(part.join(path.name.rsplit(given_part, 1)))
        for part in ("nverts", "simplices")
    ]
    if paths[0] == paths[1]:
        raise ValueError(
            "its name has neither `nverts` nor `simplices`, so the other file of the pair cannot "
            "be found"
        )
    sizes, members = (_read_integers(_existing_path(part), options) for part in paths)
    if sizes.sum() != len(members):
        raise ValueError(
            f"the sizes add up to {sizes.sum():,}, but there are {len(members):,} nodes"
        )
    labels, nodes = distinct_integers(members)
    edges = incidences_from_arrays(Labels(labels.tolist()), sizes, nodes, None)
    return Loaded(build_hypergraph(edges, None, options), "list of simplices")


def _existing_path(path: Path) -> Path:
    """Return the path with or without `.gz`, since only one file of the pair may be gzipped."""
    plain = path.with_name(path.name.removesuffix(".gz"))
    for candidate in (path, plain, plain.with_name(f"{plain.name}.gz")):
        if candidate.exists():
            return candidate
    raise ValueError(f"it needs {path.name} beside it")


def _read_integers(path: Path, options: Options) -> np.ndarray:
    """Read a file with one nonnegative integer on each line."""
    try:
        file = NumberFile.parse(read_text(path, options.encoding, errors="replace"), options)
        numbers = to_zero_based(0, file.array(0, 1)[:, 0], file.rows.lines, 2**53)
    except ValueError as error:
        raise ValueError(f"in {path.name}, {error}") from error
    if not len(numbers):
        raise ValueError(f"{path.name} has no numbers")
    return numbers.astype(np.int64)
