"""The properties of a network that SNAP and KONECT declare in comments above an edge list."""

import re
from typing import NamedTuple

from .table import Table

# KONECT writes a line such as `% asym unweighted`, and SNAP one such as `# Directed graph`.
_KONECT = re.compile(r"%\W*(sym|asym|bip)\W+(\w*(?:weighted|positive|signed)|dynamic)\b")
_SNAP = re.compile(r"[#%]\W*(un)?directed\b", re.IGNORECASE)


class Declaration(NamedTuple):
    """What a file declares. The defaults stand for a file that declares nothing."""

    directed: bool | None = None
    # In KONECT's format, the columns are two nodes and then perhaps a weight and a time stamp.
    konect: bool = False
    # In a bipartite network, the two columns of nodes are numbered independently.
    bipartite: bool = False


def find_declaration(table: Table) -> Declaration:
    """Return the first declaration among the comments above the table's first row."""
    for comment in table.comments:
        text = " ".join(comment.fields)
        if comment.number > table.lines[0]:
            break
        if konect := _KONECT.match(text):
            if konect[2] == "dynamic":
                raise ValueError(
                    f"line {comment.number}: a dynamic network adds and removes edges over time. "
                    "Keep the rows of one moment, and remove this line"
                )
            return Declaration(konect[1] == "asym", True, konect[1] == "bip")
        if snap := _SNAP.match(text):
            return Declaration(not snap[1])
    return Declaration()
