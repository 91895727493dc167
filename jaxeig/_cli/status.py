"""One line on a terminal that says what the command is doing."""

import contextlib
import shutil
import sys
from collections.abc import Iterator

from .printing import printable


def say(doing: str) -> None:
    """Replace the line. Nothing is written to a file or a pipe."""
    if sys.stderr.isatty():
        text = printable(doing)[: shutil.get_terminal_size().columns - 1]
        print(f"\r\x1b[K{text}", end="", file=sys.stderr, flush=True)


@contextlib.contextmanager
def status() -> Iterator[None]:
    """Clear the line afterwards."""
    try:
        yield
    finally:
        say("")
