"""Writing tables into the manual, and drawing its chart.

A page marks the place of a table with `<!-- table: NAME -->` and `<!-- end -->`. The chart is drawn
from the tables on the page, so it stays right when only some topics are run again.
"""

import re

from . import ROOT

DOCS = ROOT / "docs"
_CHARTED = {
    "small": "small matrices, with gradient",
    "tensors": "tensors and hypergraphs",
    "networks": "large networks",
    "descent": "gradient descent on networks",
    "operators": "operators, with gradient",
    "reproduction": "reproduction numbers",
    "markov": "Markov chains",
    "allocation": "convex allocation",
    "planning": "vaccination and models",
}


def as_markdown(rows):
    """Each row is a dict by the columns' headings."""
    headings = list(rows[0])
    lines = [headings, ["---"] * len(headings), *([row[h] for h in headings] for row in rows)]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def _find(name):
    """The page with this table, and the match whose first group is the table's text."""
    pattern = re.compile(rf"<!-- table: {name} -->(.*?)<!-- end -->", re.DOTALL)
    for page in DOCS.glob("*.md"):
        if match := pattern.search(page.read_text("utf-8")):
            return page, match
    raise LookupError(f"No page has a place for the table {name!r}.")


def _informative_columns(rows):
    """Leave out a count that is 0 in every row, and a single peer, which the page names."""
    cells = {heading: {row[heading] for row in rows} for heading in rows[0]}
    dropped = {heading for heading, seen in cells.items() if seen == {"0"}}
    if len(cells.get("peer", ())) == 1:
        dropped.add("peer")
    return [{h: cell for h, cell in row.items() if h not in dropped} for row in rows]


def write_table(name, rows):
    page, match = _find(name)
    table = as_markdown(_informative_columns(rows))
    before, after = match.string[: match.start(1)], match.string[match.end(1) :]
    page.write_text(f"{before}\n\n{table}\n\n{after}", "utf-8")


def _ratios(name, heading):
    _, match = _find(name)
    lines = [line.strip("| ").split(" | ") for line in match.group(1).strip().splitlines()]
    cells = [line[lines[0].index(heading)] for line in lines[2:]]
    return [float(cell.replace(",", "")) for cell in cells if cell != "none"]


def draw_chart():
    """One point for each ratio in the charted tables."""
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(figsize=(8, 3.8), layout="constrained")
    for call, label, offset, style in (
        ("first", "first call, with compiling", -0.14, {"color": "#bc4b51", "marker": "x"}),
        ("later", "later calls", 0.14, {"color": "#2a6f97", "marker": "o"}),
    ):
        points = [
            (ratio, place + offset)
            for place, name in enumerate(_CHARTED)
            for ratio in _ratios(name, f"{call}: ratio")
        ]
        axes.scatter(*zip(*points, strict=True), s=24, alpha=0.7, label=label, **style)
    axes.axvline(1, color="black", linewidth=0.8)
    axes.set_yticks(range(len(_CHARTED)), _CHARTED.values())
    axes.set(xscale="log", xlabel="peer's time / jaxeig's time (above 1, jaxeig is faster)")
    axes.invert_yaxis()
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper right", ncols=2, frameon=False)
    figure.savefig(DOCS / "speed.png", dpi=130)
