"""A command's result, and its form on the screen."""

import sys
from typing import Any, NamedTuple

from .._io.write import Listing

_WIDTH = 18


class Report(NamedTuple):
    data: dict[str, Any]  # for JSON
    summary: dict[str, str]
    listings: list[Listing]
    headline: str = ""  # for a plot


def print_report(report: Report, top: int) -> None:
    """The summary, and then the `top` rows of each listing, or all of them for 0."""
    for name, text in report.summary.items():
        _print_row(name, printable(text))
    for listing in report.listings:
        ranked = listing.ranked()
        print()
        _print_row(
            listing.caption(), *([listing.effect] if len(report.listings) > 1 else listing.columns)
        )
        for k in ranked[: top or None]:
            numbers = (f"{column[k]:.10g}" for column in listing.columns.values())
            _print_row(listing.name(k, printable), *numbers)
        if 0 < top < len(ranked):
            print(f"({len(ranked) - top:,} more: pass --top 0)")


def _print_row(*cells: str) -> None:
    print(*(cell.ljust(_WIDTH) for cell in cells[:-1]), cells[-1])


def printable(label: Any) -> str:
    """As text that a terminal shows, and does not obey."""
    text = str(label) if str(label).isprintable() else repr(label)
    encoding = sys.stdout.encoding or "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)
