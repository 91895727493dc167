"""Pajek text in the one form that NetworkX reads rightly.

NetworkX merges nodes of one label, takes all that follows `*Edges` or `*Arcs` for more of the same,
and passes over lists of neighbours and weights that it cannot read.
"""

import re
from collections.abc import Hashable

import numpy as np

from .cells import Cells, is_number, strings
from .options import Options, check_dim
from .text import Line, split_fields

Link = tuple[str, str, str, int]  # two nodes, a weight and a line's number


def canonical(text: str, options: Options) -> tuple[list[str], list[Hashable]]:
    """Lines with the nodes named by number and one section of links, and the nodes' labels."""
    labels: list[Hashable] = []
    links: dict[str, list[Link]] = {"*edges": [], "*arcs": []}
    section, row = "", 0
    for number, line in enumerate(text.replace("\xa0", " ").splitlines(), 1):
        if not line.strip() or line.lstrip().startswith(("%", "#")):
            continue
        fields = split_fields(Line(number, line), None)
        if fields[0].startswith("*"):
            section, row = fields[0].lower(), 0
            if section == "*vertices":
                labels = _numbers(fields, number, len(text), labels)
        elif section == "*vertices":
            labels[_node(fields[0], labels, number) - 1] = (
                fields[1] if fields[1:] else int(fields[0])
            )
        elif section in links and len(fields) > 1:
            weight = fields[2] if fields[2:] and not fields[2].isalpha() else "1"
            links[section].append((fields[0], fields[1], weight, number))
        elif section.removesuffix("list") in links.keys() - {section}:
            links[section[:-4]] += [(fields[0], other, "1", number) for other in fields[1:]]
        elif section == "*matrix" and len(fields) == len(labels):
            row += 1
            entries = enumerate(fields, 1)
            links["*arcs"] += [(str(row), str(k), w, number) for k, w in entries if w.strip("0.")]
        elif section in (*links, "*matrix") or (not section and is_number(fields[0])):
            raise ValueError(f"line {number}: this is not a line of a Pajek network")
    if not labels:
        raise ValueError("it is not Pajek text: it has no line `*Vertices`")

    edges, arcs = links.values()
    found = edges + arcs + [(v, u, w, line) for u, v, w, line in edges if arcs and u != v]
    cells = Cells(strings(link[2] for link in found), np.array([link[3] for link in found], int))
    lines = [f"*Vertices {len(labels)}", *(f"{k} {k}" for k in range(1, len(labels) + 1))]
    lines.append("*Arcs" if arcs else "*Edges")
    weighted = any(link[2] != "1" for link in found)
    for (u, v, _, number), weight in zip(found, cells.numbers(options.decimal), strict=True):
        ends = f"{_node(u, labels, number)} {_node(v, labels, number)}"
        lines.append(f"{ends} {weight}" if weighted else ends)
    return lines, labels


def _numbers(fields: list[str], number: int, size: int, earlier: list[Hashable]) -> list[Hashable]:
    if earlier or not re.fullmatch(r"[0-9]{1,18}", "".join(fields[1:2])):
        raise ValueError(f"line {number}: expected one network, and the number of its vertices")
    check_dim(int(fields[1]), size // 4, f"line {number}: ")
    return list(range(1, int(fields[1]) + 1))


def _node(field: str, labels: list[Hashable], number: int) -> int:
    if not re.fullmatch(r"[0-9]{1,18}", field) or not 1 <= int(field) <= len(labels):
        raise ValueError(f"line {number}: {field!r} is not a vertex from 1 to {len(labels)}")
    return int(field)
