"""Parsing for the formats that consist of rows of numbers, such as `.tns` and `.mtx`."""

import re
from typing import NamedTuple

import numpy as np

from ..options import Options
from ..tables.heuristics import HEURISTICS
from ..tables.splitting import split_lines, tabulate_numbers
from ..tables.table import Row, Table


class NumberFile(NamedTuple):
    """A file of numbers, split into rows. The methods count rows from the start of `rows`."""

    preamble: list[Row]  # the leading rows of text, such as `sptensor`
    rows: Table  # the remaining rows, including any size lines
    decimal: str | None  # the decimal mark, if the user gave one

    @staticmethod
    def parse(text: str, options: Options) -> "NumberFile":
        table = tabulate_numbers(split_lines(text), options.delimiter)
        start = next(
            (k for k in range(len(table)) if not table.row(k).is_mostly_text()), len(table)
        )
        return NumberFile(table.head(start), table[start:], options.decimal)

    def line_prefix(self, k: int) -> str:
        """Return the prefix `line N: ` for a message about row `k`."""
        return f"line {self.rows.lines[k]}: "

    def size_line(self, k: int) -> list[int]:
        """Parse row `k` as a size line, which holds only nonnegative integers."""
        if k >= len(self.rows):
            raise ValueError("it ends before all of its sizes have been given")
        fields = self.rows.row(k).fields
        if not all(re.fullmatch(r"\d{1,18}", field, re.ASCII) for field in fields):
            raise ValueError(
                f"{self.line_prefix(k)}expected sizes, found {' '.join(fields)[:60]!r}"
            )
        return [int(field) for field in fields]

    def check_count(self, found: int, declared: int | None, what: str = "entries") -> None:
        if declared not in (None, found):
            raise ValueError(
                f"{self.line_prefix(-1)}{found:,} {what}, but {declared:,} were declared"
            )

    def usual_width(self) -> int:
        """Return the most common number of fields in the last rows, or the largest in a tie."""
        counts = np.bincount(self.rows.widths[-HEURISTICS.width_sample_rows :])
        return int(np.flatnonzero(counts == counts.max())[-1])

    def array(self, start: int, width: int) -> np.ndarray:
        """Parse the rows from `start` on as an array. Each must hold `width` numbers."""
        rows = self.rows[start:]
        if (wrong := rows.widths != width).any():
            k = int(wrong.argmax())
            raise ValueError(
                f"{self.line_prefix(start + k)}expected {width} numbers, found {rows.widths[k]}"
            )
        return rows.fields().numbers(self.decimal).reshape(-1, width)

    def zero_based_indices(
        self, columns: np.ndarray, start: int, dim: int | None, base: int | None
    ) -> tuple[np.ndarray, int]:
        """Convert columns of indices to count from 0, and also return the file's index base.

        `columns` comes from the rows from `start` on. Unless `base` is given, it is 0 if some index
        is 0, and otherwise 1.
        """
        if base is None:
            base = int(not (columns == 0).any())
        lines = np.broadcast_to(self.rows.lines[start:, None], columns.shape)
        return to_zero_based(base, columns, lines, dim), base


def to_zero_based(base: int, indices: np.ndarray, lines: np.ndarray, dim: int | None) -> np.ndarray:
    """Subtract `base` from the indices, after checking that they are whole numbers in range.

    `lines` gives the line number of each index, for the error message.
    """
    stop = np.inf if dim is None else dim + base
    bad = (indices != np.floor(indices)) | ~(indices >= base) | ~(indices < stop)
    if bad.any():
        first_bad = np.unravel_index(bad.argmax(), bad.shape)
        limit = "" if dim is None else f" to {stop - 1}"
        raise ValueError(
            f"line {lines[first_bad]}: index {indices[first_bad]:.15g} is not a whole number from "
            f"{base}{limit}"
        )
    return indices - base
