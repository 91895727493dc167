"""The reader of PRISM's Markov chains (`.tra`).

The first line gives the numbers of states and transitions. Each other line is `from to rate`.
"""

from pathlib import Path

import numpy as np

from ..._tensors.sparse.tensor import from_entries
from ..limits import check_dim
from ..options import Loaded, Options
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
    if len(rows) != count:
        raise ValueError(
            f"{file.line_prefix(-1)}{len(rows):,} transitions, but {count:,} were declared"
        )
    check_dim(n, count, file.line_prefix(0))
    # A transition may end in the name of its action.
    actions = (rows.widths == 4) & ~rows.columns([3]).numeric
    if (wrong := (rows.widths != 3) & ~actions).any():
        raise ValueError(f"line {rows.lines[wrong][0]}: expected two states and a rate")
    table = rows.columns(range(3)).numbers(options.decimal).reshape(-1, 3)
    indices, base = file.zero_based_indices(table[:, :2], 1, n, options.index_base or 0)
    # In continuous time a loop has no effect, but it would be mistaken for a gain of probability. A
    # chain's loops are therefore dropped if a comment says `CTMC`, or if some rate exceeds 1.
    declares_ctmc = any("CTMC" in " ".join(comment.fields) for comment in file.rows.comments)
    kept = indices[:, 0] != indices[:, 1]
    kept |= not (options.chain and (declares_ctmc or (table[:, 2] > 1).any()))
    tensor = from_entries(indices[kept].astype(np.int32), table[kept, 2], (n, n))
    return Loaded(tensor, "PRISM transitions", base, unused=("actions",) * bool(actions.any()))
