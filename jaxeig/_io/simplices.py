"""Austin Benson's pair of files: `nverts` has each edge's size, and `simplices` their nodes."""

from pathlib import Path

import numpy as np

from .._tensors.edges import Labels, distinct_integers, of_slots
from .network import hypergraph
from .number_file import NumberFile, counted_from
from .options import Loaded, Options
from .text import read_text


def read(path: Path, options: Options) -> Loaded:
    own = "nverts" if "nverts" in path.name else "simplices"
    paths = [
        path.with_name(part.join(path.name.rsplit(own, 1))) for part in ("nverts", "simplices")
    ]
    if paths[0] == paths[1]:
        raise ValueError("its name has neither `nverts` nor `simplices`, so its partner is unknown")
    sizes, members = (_column(_as_stored(part), options) for part in paths)
    if sizes.sum() != len(members):
        raise ValueError(
            f"the sizes add up to {sizes.sum():,}, but there are {len(members):,} nodes"
        )
    labels, nodes = distinct_integers(members)
    edges = of_slots(Labels(labels.tolist()), sizes, nodes, None)
    return Loaded(hypergraph(edges, None, options), "list of simplices")


def _as_stored(path: Path) -> Path:
    """One of the pair may be gzipped without the other."""
    plain = path.with_name(path.name.removesuffix(".gz"))
    for candidate in (path, plain, plain.with_name(f"{plain.name}.gz")):
        if candidate.exists():
            return candidate
    raise ValueError(f"it needs {path.name} beside it")


def _column(path: Path, options: Options) -> np.ndarray:
    try:
        file = NumberFile.of(read_text(path, options.encoding, errors="replace"), options)
        numbers = counted_from(0, file.table(0, 1)[:, 0], file.rows.lines, 2**53)
    except ValueError as error:
        raise ValueError(f"in {path.name}, {error}") from error
    if not len(numbers):
        raise ValueError(f"{path.name} has no numbers")
    return numbers.astype(np.int64)
