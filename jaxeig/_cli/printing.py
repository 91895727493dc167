"""`Report`, which holds a command's result, and the printing of it."""

import sys
from collections.abc import Sequence
from typing import Any, NamedTuple

from .._inputs.link_names import LinkNames
from .._io.write import Listing

_COLUMN_WIDTH = 18  # Every column but the last is padded to this many characters.


class Report(NamedTuple):
    data: dict[str, Any]  # the fields of the JSON output
    summary: dict[str, str]  # the named lines that are printed first
    listings: list[Listing]  # the tables that are printed, plotted or written as CSV
    headline: str = ""  # the second line of a plot's title


def solution_data(solution: Any, names: Sequence[str]) -> dict[str, Any]:
    """Return the named fields and the statistics of a successful solution, for the JSON output."""
    data = {name: getattr(solution, name).tolist() for name in names}
    return {**data, "result": "successful", "stats": {k: int(v) for k, v in solution.stats.items()}}


def link_data(links: LinkNames | None) -> dict[str, Any]:
    """Return the fields of the JSON output that identify the links, if there are any."""
    return {} if links is None else {"link_columns": links.heading, "links": links.rows}


def print_report(report: Report, top: int) -> None:
    """Print the summary, and the `top` highest-ranked rows of each listing, or all rows for 0."""
    for name, text in report.summary.items():
        _print_row(printable(name), printable(text))
    for listing in report.listings:
        ranked = listing.ranked()
        print()
        names = list(map(printable, listing.columns))
        names[0] = listing.effect if len(report.listings) > 1 else names[0]
        _print_row(listing.caption(), *names)
        for k in ranked[: top or None]:
            numbers = (f"{column[k]:.10g}" for column in listing.columns.values())
            _print_row(listing.name(k, printable), *numbers)
        if 0 < top < len(ranked):
            print(f"({len(ranked) - top:,} more: pass --top 0)")


def _print_row(*cells: str) -> None:
    print(*(cell.ljust(_COLUMN_WIDTH) for cell in cells[:-1]), cells[-1])


def printable(label: Any) -> str:
    """Return the label as text that is safe to print.

    Control characters are escaped, so that a terminal does not act on them. So are characters that
    the encoding of standard output lacks.
    """
    text = str(label) if str(label).isprintable() else repr(label)
    encoding = sys.stdout.encoding or "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)
