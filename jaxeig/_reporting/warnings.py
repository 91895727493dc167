"""Warnings that point at the user's own line, and messages that are safe on a terminal."""

import contextlib
import os
import sys
import warnings
from pathlib import Path

# Stack frames from these paths are skipped. `contextlib` is on the stack when one of this package's
# context managers warns.
_INTERNAL_PATHS = f"{Path(__file__).parents[1]}{os.sep}", contextlib.__file__


def warn(message: str) -> None:
    """Issue a warning that is attributed to the first caller outside this package."""
    level, frame = 1, sys._getframe()
    while frame.f_back and frame.f_code.co_filename.startswith(_INTERNAL_PATHS):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, stacklevel=level)


def escaped(text: str) -> str:
    """Replace each unprintable character, such as a terminal control code, by its Python escape."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)
