"""What the comments at the top of an edge list declare, as SNAP and KONECT write them."""

import re
from typing import NamedTuple

from .table import Table

_KONECT = re.compile(r"%\W*(sym|asym|bip)\W+(\w*(?:weighted|positive|signed)|dynamic)\b")
_SNAP = re.compile(r"[#%]\W*(un)?directed\b", re.IGNORECASE)


class Declared(NamedTuple):
    directed: bool | None = None
    konect: bool = False  # the columns are then two nodes, a weight and a time stamp
    bipartite: bool = False  # each of the two columns then numbers its own nodes


def declared_in(table: Table) -> Declared:
    for comment in table.comments:
        text = " ".join(comment.fields)
        if comment.number > table.lines[0]:
            break
        if konect := _KONECT.match(text):
            if konect[2] == "dynamic":
                raise ValueError(
                    f"line {comment.number}: a dynamic network adds and removes edges over time. "
                    "Keep the rows of one moment, and take this line out"
                )
            return Declared(konect[1] == "asym", True, konect[1] == "bip")
        if snap := _SNAP.match(text):
            return Declared(not snap[1])
    return Declared()
