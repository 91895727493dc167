"""Rows of fields, and the splitting of text into them."""

import dataclasses
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from .cells import Cells, is_number, matches, may_hold, pc, strings, taken, to_numpy
from .strays import SHEET_ERRORS
from .text import Line, find_delimiter, split_fields

_SAMPLE = 500  # lines from which the delimiter is told
_MOST_COMMENTS = 200  # that are kept, for what they may say of the data
_COMMENT_MARKS = ("#", "%", "//")


class Row(NamedTuple):
    number: int
    fields: list[str]

    def is_wordy(self) -> bool:
        """A title may hold a number, but a line that is mostly numbers is data, however bad."""
        return 2 * sum(map(is_number, self.fields)) <= len(self.fields)


@dataclasses.dataclass(frozen=True)
class Table:
    """No row is blank, and none ends in an empty field."""

    text: Any  # every field, and then an empty one
    starts: np.ndarray
    widths: np.ndarray
    lines: np.ndarray
    comments: Sequence[Row] = ()

    @staticmethod
    def of_rows(rows: Sequence[Row]) -> "Table":
        widths = np.array([len(row.fields) for row in rows], int)
        text = strings([*(field for row in rows for field in row.fields), ""])
        lines = np.array([row.number for row in rows], int)
        return Table(text, widths.cumsum() - widths, widths, lines)._tidied()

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

    def columns(self, places: Sequence[int]) -> Cells:
        """These fields of each row in turn, empty where it is too short. -1 is a row's last."""
        if min(places, default=-1) >= 0 and self.widths.min(initial=max(places) + 1) > max(places):
            index = _side_by_side(self.starts, places)
        else:
            widths = self.widths[:, None]
            within = np.where(np.array(places) < 0, widths - 1, places)
            index = np.where(within < widths, self.starts[:, None] + within, len(self.text) - 1)
        return Cells(taken(self.text, index), np.repeat(self.lines, len(places)))

    def fields(self) -> Cells:
        """Every field of each row in turn."""
        index = np.repeat(self.starts + self.widths - self.widths.cumsum(), self.widths)
        index += np.arange(len(index))
        return Cells(taken(self.text, index), np.repeat(self.lines, self.widths))

    def without(self, first: int = 0, last: int = 0) -> "Table":
        """With so many fields off the start and the end of each row."""
        widths = np.maximum(self.widths - first - last, 0)
        return dataclasses.replace(self, starts=self.starts + first, widths=widths)

    def _tidied(self) -> "Table":
        """Without blank rows, empty fields at the end of a row, or empty columns at the start."""
        filled = to_numpy(pc.binary_length(self.text)) > 0
        if filled[:-1].all():
            return self
        places = np.append(-1, np.flatnonzero(filled))
        last = places[np.searchsorted(places, self.starts + self.widths) - 1]
        table = dataclasses.replace(self, widths=last + 1 - self.starts)[last >= self.starts]
        margins = places[np.searchsorted(places, table.starts)] - table.starts
        margins = np.minimum(margins, min(margins[table.widths > 1].tolist(), default=0))
        return dataclasses.replace(
            table, starts=table.starts + margins, widths=table.widths - margins
        )


def _side_by_side(starts: np.ndarray, places: Sequence[int]) -> np.ndarray:
    """Their outer sum. NumPy's broadcasting is slow along a short last axis."""
    return np.stack([starts + place for place in places], axis=1)


def split_lines(text: str) -> Any:
    if "\r" in text:
        text = re.sub(r"\r*\n|\r", "\n", text.replace("\r\n", "\n") if "\r\r" not in text else text)
    return pc.split_pattern(strings([text.replace("\xa0", " ")]), "\n").flatten()


def edited(lines: Any, mark: str, pattern: str, replacement: str) -> Any:
    """Replace a regular expression, in the lines that have this mark."""
    if not may_hold(lines, mark[0]):
        return lines
    marked = pc.match_substring(lines, mark)
    changed = pc.replace_substring_regex(lines.filter(marked), pattern, replacement)
    return pc.replace_with_mask(lines, marked, changed) if len(changed) else lines


def tabulate(lines: Any, delimiter: str | None, numeric: bool = False) -> Table:
    """Split the lines into fields. A `numeric` file has no labels, and no empty fields."""
    stripped = pc.ascii_ltrim_whitespace(lines) if may_hold(lines, " \t\f\v") else lines
    marks, marked = _COMMENT_MARKS + (";",) * numeric, np.zeros(len(lines), bool)
    for mark in marks if may_hold(lines, "".join(marks)) else ():
        marked |= to_numpy(pc.starts_with(stripped, mark))
    remarks = _some(lines, np.flatnonzero(marked)[:_MOST_COMMENTS])
    tagged = np.zeros_like(marked)  # a label such as `#jax` starts no comment, if it recurs
    if numeric:
        for mark in _COMMENT_MARKS:
            lines = edited(lines, mark, f"{mark}.*", "")
    else:
        tagged[marked] = matches(taken(stripped, np.flatnonzero(marked)), r"^#[\pL\pN_]")
        lines = edited(edited(lines, "#", r"\s#\s.*", ""), "#", r'^(\s*#[^"]*)"[^"]*$', r"\1")
    filled = to_numpy(pc.binary_length(pc.ascii_trim(lines, ' \t,;"'))) > 0
    places = np.flatnonzero(filled & (tagged | ~marked))
    del stripped

    first = lines[int(places[0])].as_py() if len(places) else ""
    if declared := re.fullmatch(r"sep=(.)[,;]*", first, re.IGNORECASE):
        delimiter, places = delimiter or declared[1], places[1:]
    if delimiter is None:
        delimiter = find_delimiter(_some(lines, places[:: len(places) // _SAMPLE + 1]))
    if delimiter == " " or (numeric and delimiter == "\t"):
        delimiter = None
    table = _split(taken(lines, places), places + 1, delimiter)
    comments = [
        Row(number, split_fields(Line(number, text.replace('"', "")), delimiter))
        for number, text in remarks
    ]
    table = dataclasses.replace(table, comments=comments)
    return _without_tagged_comments(table, tagged[table.lines - 1]) if tagged.any() else table


def _some(lines: Any, places: np.ndarray) -> list[Line]:
    return list(map(Line, (places + 1).tolist(), taken(lines, places).to_pylist()))


def _split(lines: Any, numbers: np.ndarray, delimiter: str | None) -> Table:
    if delimiter is None:
        parts = pc.ascii_split_whitespace(pc.ascii_trim_whitespace(lines))
    else:
        parts = pc.split_pattern(lines, delimiter)
    offsets, text = to_numpy(parts.offsets).astype(np.int64), parts.flatten()
    if may_hold(text, " \t\f\v") or not to_numpy(pc.string_is_ascii(lines)).all():
        text = pc.utf8_trim_whitespace(text)
    starts, widths, extra = offsets[:-1].copy(), np.diff(offsets), []
    if may_hold(lines, '"'):
        # Quotation marks round a whole field only come off. The other lines go to `csv`.
        awkward = np.flatnonzero(~matches(text, r'^("[^"]*"|[^"]*)$'))
        for k in np.unique(np.searchsorted(offsets, awkward, side="right") - 1).tolist():
            fields = split_fields(Line(int(numbers[k]), lines[k].as_py()), delimiter)
            starts[k], widths[k] = len(text) + len(extra), len(fields)
            extra += fields
        text = pc.utf8_trim_whitespace(pc.ascii_trim(text, '"'))
    table = Table(pa.concat_arrays([text, strings([*extra, ""])]), starts, widths, numbers)
    return table._tidied()


def _without_tagged_comments(table: Table, tagged: np.ndarray) -> Table:
    later = table.without(first=1).fields().text
    tags = pc.unique(later.filter(pc.starts_with(later, "#")))
    tags = pa.concat_arrays([tags, strings(SHEET_ERRORS)])
    rows = table[tagged]
    fields = rows.fields()
    edges = fields.lines[to_numpy(pc.is_in(fields.text, tags))]
    return table[~tagged | np.isin(table.lines, edges)]
