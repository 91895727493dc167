"""`Table`, which holds the rows of fields that were read from text or from a sheet."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..limits import is_mostly_blank
from .cells import Cells, is_number, pc, take, to_numpy


class Row(NamedTuple):
    """The fields of one row, with its line number in the file."""

    number: int
    fields: list[str]

    def is_mostly_text(self) -> bool:
        """Return whether at most half of the fields are numbers, as in a title or a header.

        A title may contain a number. A row that is mostly numbers counts as data even if it is
        malformed, so that it is reported and not skipped.
        """
        return 2 * sum(map(is_number, self.fields)) <= len(self.fields)


@dataclasses.dataclass(frozen=True)
class Table:
    """Rows of varying length, which refer to one flat array of fields.

    Row k is `text[starts[k] : starts[k] + widths[k]]`. Selecting rows shares `text`, which may
    therefore hold fields that belong to no row. After `trimmed`, no row is blank or ends in an
    empty field.
    """

    text: Any  # an Arrow array of all the fields, followed by an empty one that pads short rows
    starts: np.ndarray
    widths: np.ndarray
    lines: np.ndarray  # the line number of each row, counted from 1
    comments: Sequence[Row] = ()  # the rows that were removed as comments, up to a limit

    def __len__(self) -> int:
        return len(self.lines)

    def __getitem__(self, rows: slice | np.ndarray) -> "Table":
        return Table(
            self.text, self.starts[rows], self.widths[rows], self.lines[rows], self.comments
        )

    def row(self, k: int) -> Row:
        fields = self.text.slice(int(self.starts[k]), int(self.widths[k])).to_pylist()
        return Row(int(self.lines[k]), fields)

    def head(self, count: int) -> list[Row]:
        return [self.row(k) for k in range(min(count, len(self)))]

    def columns(self, indices: Sequence[int]) -> Cells:
        """Return the cells of these columns, row by row.

        A cell is empty where its row is too short. The index -1 selects each row's last field.
        """
        if is_mostly_blank(len(self) * len(indices), len(self.text)):
            raise ValueError(
                f"its {len(self):,} rows are nearly blank in {len(indices):,} columns, and the "
                "blank cells would take too much memory"
            )
        # No padding is needed if every row has all of these columns.
        absolute = min(indices, default=-1) >= 0
        if absolute and self.widths.min(initial=max(indices) + 1) > max(indices):
            flat = _outer_sum(self.starts, indices)
        else:
            widths = self.widths[:, None]
            offsets = np.where(np.array(indices) < 0, widths - 1, indices)
            flat = np.where(offsets < widths, self.starts[:, None] + offsets, len(self.text) - 1)
        return Cells(take(self.text, flat), np.repeat(self.lines, len(indices)))

    def fields(self) -> Cells:
        """Return all the fields, row by row."""
        # Each row is shifted from its start in the result to its start in `text`.
        index = np.repeat(self.starts + self.widths - self.widths.cumsum(), self.widths)
        index += np.arange(len(index))
        return Cells(take(self.text, index), np.repeat(self.lines, self.widths))

    def empty_columns(self, width: int) -> list[int]:
        """Return those of the first `width` columns in which every cell is blank."""
        first, widest = self.row(0).fields, self.widths.max()
        blank = [k for k in range(width) if not any(first[k : k + 1])]
        return [k for k in blank if k >= widest or not self.columns([k]).filled.any()]

    def without_fields(self, first: int = 0, last: int = 0) -> "Table":
        """Remove `first` fields from the start of each row, and `last` fields from its end."""
        widths = np.maximum(self.widths - first - last, 0)
        return dataclasses.replace(self, starts=self.starts + first, widths=widths)

    def trimmed(self) -> "Table":
        """Remove blank rows, empty fields at the end of a row, and empty columns on the left."""
        filled = to_numpy(pc.binary_length(self.text)) > 0
        if filled[:-1].all():
            return self
        # Find the last filled field before the end of each row. The sentinel -1 ensures that there
        # is one, and the row is blank if that field lies before its start.
        filled_at = np.append(-1, np.flatnonzero(filled))
        last = filled_at[np.searchsorted(filled_at, self.starts + self.widths) - 1]
        table = dataclasses.replace(self, widths=last + 1 - self.starts)[last >= self.starts]
        # Count each row's leading empty fields, and remove at most as many as all the rows with
        # several fields share. A row with a single field may be a title outside the table's margin.
        margins = filled_at[np.searchsorted(filled_at, table.starts)] - table.starts
        margins = np.minimum(margins, min(margins[table.widths > 1].tolist(), default=0))
        return dataclasses.replace(
            table, starts=table.starts + margins, widths=table.widths - margins
        )


def _outer_sum(starts: np.ndarray, offsets: Sequence[int]) -> np.ndarray:
    """Return `starts[:, None] + offsets`, which NumPy broadcasts slowly for few offsets."""
    return np.stack([starts + offset for offset in offsets], axis=1)
