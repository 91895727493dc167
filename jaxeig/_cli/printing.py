"""A command's result, and its form on the screen."""

import sys
from typing import Any, NamedTuple


class Report(NamedTuple):
    data: dict[str, Any]
    summary: dict[str, str]
    values: str  # the key in `data` of the number for each node
    column: str  # what one such number is called


def print_report(report: Report, top: int) -> None:
    """The summary, and then the `top` nodes, or all of them for 0."""
    for name, text in report.summary.items():
        print(f"{name:<18} {printable(text)}")
    rows = zip(report.data["labels"], report.data[report.values], strict=True)
    ranked = sorted(rows, key=lambda row: -row[1])
    shown = ranked[: top or None]
    print(f"\n{'node':<18} {report.column}")
    for label, value in shown:
        print(f"{printable(label):<18} {value:.10g}")
    if len(shown) < len(ranked):
        print(f"({len(ranked) - len(shown):,} more: pass --top 0)")


def printable(label: Any) -> str:
    """As text that a terminal shows, and does not obey."""
    text = str(label) if str(label).isprintable() else repr(label)
    encoding = sys.stdout.encoding or "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)
