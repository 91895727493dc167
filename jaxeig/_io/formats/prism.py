"""The reader of PRISM's Markov chains (`.tra`).

The first line gives the numbers of states and transitions. Each other line is `from to rate`.
"""

from pathlib import Path

import numpy as np

from ..._tensors.sparse.tensor import TransitionRates, from_entries
from ..limits import check_dim
from ..options import Loaded, Options
from ..tables.cells import Cells, matches, may_contain, pc
from ..text import read_text
from .number_file import NumberFile


def read(path: Path, options: Options) -> Loaded:
    file = NumberFile.parse(read_text(path, options.encoding, errors="replace"), options)
    if file.preamble:
        raise ValueError(
            f"line {file.preamble[0].number}: expected the counts of states and transitions, with "
            "which a PRISM file starts"
        )
    if len(sizes := file.size_line(0)) != 2:
        raise ValueError(
            f"{file.line_prefix(0)}a Markov chain has two counts here, of states and transitions. "
            "A decision process, which has three, is not read"
        )
    (n, count), rows = sizes, file.rows[1:]
    file.check_count(len(rows), count, "transitions")
    check_dim(n, count, file.line_prefix(0))
    # A transition may end in the name of its action.
    actions = (rows.widths == 4) & matches(rows.columns([3]).text, r"^[^\d.+-]")
    if (wrong := (rows.widths != 3) & ~actions).any():
        raise ValueError(f"line {rows.lines[wrong][0]}: expected two states and a rate")
    ends = rows.columns(range(2)).numbers(options.decimal).reshape(-1, 2)
    indices, base = file.zero_based_indices(ends, 1, n, options.index_base or 0)
    rates = _rates(rows.columns([2]), options.decimal)
    tensor = from_entries(indices.astype(np.int32), rates, (n, n))
    # The time is continuous if a comment says so, or if the numbers cannot be probabilities.
    declares_ctmc = any("CTMC" in " ".join(comment.fields) for comment in file.rows.comments)
    sums = np.bincount(indices[:, 0].astype(int), rates)
    if declares_ctmc or (rates > 1).any() or 2 * np.isclose(sums, 1, 0.01).sum() < (sums > 0).sum():
        tensor = TransitionRates(tensor.indices, tensor.values, n)
    return Loaded(tensor, "PRISM transitions", base, unused=("actions",) * bool(actions.any()))


def _rates(cells: Cells, decimal: str | None) -> np.ndarray:
    """Parse numbers, among which may be the fractions that PRISM's exact engine writes."""
    if not may_contain(cells.text, "/"):
        return cells.numbers(decimal)
    above, below = (
        Cells(pc.replace_substring_regex(cells.text, pattern, part), cells.lines).numbers(decimal)
        for pattern, part in ((r"/\d+$", ""), (r"^[^/]*$|^.*/(\d+)$", r"0\1"))
    )
    return above / np.where(matches(cells.text, "/"), below, 1)
