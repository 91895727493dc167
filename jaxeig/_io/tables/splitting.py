"""Splitting text into the rows and fields of a table.

Throughout, `lines` is an Arrow array of all the file's lines, so index k is line k + 1.
"""

import dataclasses
import re
from typing import Any

import numpy as np
import pyarrow as pa

from ..options import Options, add_warning
from ..text import Line, find_delimiter, split_fields
from .cells import matches, may_contain, pc, string_array, take, to_numpy
from .comments import COMMENT_MARKERS, COMMENTS_ADVICE, has_trailing_comments, without_comment_rows
from .heuristics import HEURISTICS
from .table import Row, Table

# This captures the text before a trailing comment, whose pattern is appended to it. The text must
# not be blank, and must end outside quotation marks.
_BEFORE_COMMENT = r'(?s)^(\s*(?:[^"\s]|"[^"]*")(?:[^"]|"[^"]*")*?)'
# A line that ends inside a quoted field.
_OPENS_QUOTE = r'(?:^|[,;|\t] *| )"(?:[^"]|"")*$'
# The same for a line that may be a comment. Here the quotation mark must directly follow a
# delimiter other than a space, because a space and a quotation mark are common in prose.
_OPENS_QUOTE_IN_COMMENT = r'[,;|\t]"(?:[^"]|"")*$'
# A line that starts inside a quoted field and closes it.
_CLOSES_QUOTE = r'^(?:[^"]|"")*"(?:[,;|\s]|$)'


def split_lines(text: str) -> Any:
    """Split text at any kind of line ending, and replace non-breaking spaces by ordinary ones."""
    if "\r" in text:
        # Carriage returns before a line feed belong to it, and any others each end a line.
        text = re.sub(r"(?<!\r)\r++\n", "\n", text.replace("\r\n", "\n")).replace("\r", "\n")
    return pc.split_pattern(string_array([text.replace("\xa0", " ")]), "\n").flatten()


def replace_in_lines(lines: Any, substring: str, pattern: str, replacement: str) -> Any:
    """Replace a regular expression in the lines that contain `substring`.

    If no line contains it, the result is `lines` itself, which callers can test with `is`.
    """
    if not may_contain(lines, substring[0]):
        return lines
    selected = pc.match_substring(lines, substring)
    changed = pc.replace_substring_regex(lines.filter(selected), pattern, replacement)
    return pc.replace_with_mask(lines, selected, changed) if len(changed) else lines


def tabulate_numbers(lines: Any, delimiter: str | None) -> Table:
    """Split a file that has no labels or empty fields, so a marker always starts a comment."""
    marked = _starting_with(lines, (*COMMENT_MARKERS, ";"))
    comment_lines = _numbered_lines(lines, np.flatnonzero(marked)[: HEURISTICS.max_comment_rows])
    for marker in COMMENT_MARKERS:
        lines = replace_in_lines(lines, marker, f"{marker}.*", "")
    indices, delimiter = _apply_sep_line(lines, _has_content(lines) & ~marked, marked, delimiter)
    delimiter = delimiter or find_delimiter(_sample(lines, indices))
    delimiter = None if delimiter in (" ", "\t") else delimiter
    comments = [
        Row(number, split_fields(Line(number, text.replace('"', "")), delimiter))
        for number, text in comment_lines
    ]
    return dataclasses.replace(_split(lines, indices, delimiter), comments=comments)


def tabulate(lines: Any, options: Options) -> Table:
    """Split a table whose labels may look like comments. `comments.py` tells the two apart."""
    markers = () if options.comments is False else COMMENT_MARKERS
    marked = _starting_with(lines, markers)
    if may_contain(lines, '"'):
        lines, marked = _join_multiline_fields(lines, marked)
    # `truncated` holds the lines without what may be trailing comments. By default only ` # ` can
    # start one, but with `comments=True` any marker after a space or a delimiter does.
    truncated = (
        replace_in_lines(lines, "#", rf"{_BEFORE_COMMENT}\s#(?:\s.*)?$", r"\1")
        if markers
        else lines
    )
    for marker in COMMENT_MARKERS if options.comments else ():
        truncated = replace_in_lines(
            truncated, marker, rf"{_BEFORE_COMMENT}[\s,;|]{marker}.*$", r"\1"
        )
    indices, delimiter = _apply_sep_line(lines, _has_content(lines), marked, options.delimiter)
    if delimiter is None:
        unmarked = indices[~marked[indices]]
        delimiter = _infer_delimiter(
            lines, truncated, unmarked if len(unmarked) else indices, options
        )
    delimiter = None if delimiter == " " else delimiter
    if delimiter is None or options.comments:
        lines = truncated
    table = _split(lines, indices, delimiter)
    table = without_comment_rows(table, marked[table.lines - 1], delimiter is None, options)
    # Nothing is left to decide if no line was truncated, or the truncated lines are in use.
    if lines is truncated:
        return table
    indices = table.lines - 1
    changed = to_numpy(pc.not_equal(lines, truncated))[indices]
    if changed.any() and has_trailing_comments(
        table, changed, _split(truncated, indices[changed], delimiter)
    ):
        return dataclasses.replace(_split(truncated, indices, delimiter), comments=table.comments)
    return table


def _infer_delimiter(
    lines: Any, truncated: Any, indices: np.ndarray, options: Options
) -> str | None:
    """Infer the delimiter from the lines at `indices`, or return `None` for white space.

    The truncated lines are tried first. If they show no delimiter but every whole line in the
    sample has one, as in `Ward # 1,a`, the text after ` # ` is taken to be data.
    """
    if (
        (found := find_delimiter(_sample(truncated, indices)))
        or lines is truncated
        or options.comments
    ):
        return found
    whole = _sample(lines, indices)
    if (found := find_delimiter(whole)) and all(found in line.text for line in whole):
        add_warning(f"line {whole[0].number}: ' # ' is read as part of a label. {COMMENTS_ADVICE}")
        return found
    return None


def _starting_with(lines: Any, markers: tuple[str, ...]) -> np.ndarray:
    """Return a mask of the lines that start with one of the markers, after any indentation."""
    marked = np.zeros(len(lines), bool)
    if markers and may_contain(lines, "".join(markers)):
        stripped = pc.ascii_ltrim_whitespace(lines) if may_contain(lines, " \t\f\v") else lines
        for marker in markers:
            marked |= to_numpy(pc.starts_with(stripped, marker))
    return marked


def _has_content(lines: Any) -> np.ndarray:
    """Return a mask of the lines that hold more than spaces, tabs, `,`, `;` and quotation marks."""
    return to_numpy(pc.binary_length(pc.ascii_trim(lines, ' \t,;"'))) > 0


def _apply_sep_line(
    lines: Any, kept: np.ndarray, marked: np.ndarray, delimiter: str | None
) -> tuple[np.ndarray, str | None]:
    """Return the indices of the `kept` lines and the delimiter, allowing for Excel's `sep=;`.

    If the first unmarked line is such a declaration, it is removed from `kept` in place. It
    supplies the delimiter unless one was given.
    """
    first = int((kept & ~marked).argmax())
    if declared := re.fullmatch(r"sep=(.)[,;]*", lines[first].as_py(), re.IGNORECASE):
        delimiter, kept[first] = delimiter or declared[1], False
    return np.flatnonzero(kept), delimiter


def _join_multiline_fields(lines: Any, marked: np.ndarray) -> tuple[Any, np.ndarray]:
    """Join the lines of each quoted field that contains line breaks.

    The joined text replaces the first of those lines and the others become empty, which preserves
    the line numbers. A line that may be a comment loses its quotation marks if they are unbalanced.
    Returns the new lines and the new mask of those that start with a comment marker.
    """
    # Only a line with an odd number of quotation marks can open or close such a field.
    unbalanced = np.flatnonzero(to_numpy(pc.count_substring(lines, '"')) % 2)
    text, marked = take(lines, unbalanced), marked.copy()
    opens = np.where(
        marked[unbalanced], matches(text, _OPENS_QUOTE_IN_COMMENT), matches(text, _OPENS_QUOTE)
    )
    closes, changes, k = matches(text, _CLOSES_QUOTE), {}, 0
    while k < len(unbalanced):
        first = int(unbalanced[k])
        if opens[k] and k + 1 < len(unbalanced) and closes[k + 1]:
            last, k = int(unbalanced[k + 1]), k + 1
            changes[first] = "\n".join(lines[first : last + 1].to_pylist())
            changes |= dict.fromkeys(range(first + 1, last + 1), "")
            marked[first + 1 : last + 1] = False
        elif marked[first]:
            changes[first] = lines[first].as_py().replace('"', "")
        k += 1
    if not changes:
        return lines, marked
    indices = np.arange(len(lines))
    indices[list(changes)] = len(lines) + np.arange(len(changes))
    return take(pa.concat_arrays([lines, string_array(changes.values())]), indices), marked


def _numbered_lines(lines: Any, indices: np.ndarray) -> list[Line]:
    return list(map(Line, (indices + 1).tolist(), take(lines, indices).to_pylist()))


def _sample(lines: Any, indices: np.ndarray) -> list[Line]:
    """Return an evenly spaced sample of the lines at `indices`."""
    return _numbered_lines(lines, indices[:: len(indices) // HEURISTICS.delimiter_sample_lines + 1])


def _split(lines: Any, indices: np.ndarray, delimiter: str | None) -> Table:
    """Split the lines at `indices` into a table. A delimiter of `None` means white space."""
    lines, line_numbers = take(lines, indices), indices + 1
    if delimiter is None:
        parts = pc.ascii_split_whitespace(pc.ascii_trim_whitespace(lines))
    else:
        parts = pc.split_pattern(lines, delimiter)
    offsets, text = to_numpy(parts.offsets).astype(np.int64), parts.flatten()
    if may_contain(text, " \t\f\v") or not to_numpy(pc.string_is_ascii(lines)).all():
        text = pc.utf8_trim_whitespace(text)
    starts, widths, extra = offsets[:-1].copy(), np.diff(offsets), []
    if may_contain(lines, '"'):
        # Quotation marks round a whole field are simply removed. A line with any other quotation
        # mark may have been split wrongly, so the `csv` module splits it again, and its fields are
        # appended to the array.
        irregular = np.flatnonzero(~matches(text, r'^("[^"]*"|[^"]*)$'))
        for k in np.unique(np.searchsorted(offsets, irregular, side="right") - 1).tolist():
            fields = split_fields(Line(int(line_numbers[k]), lines[k].as_py()), delimiter)
            starts[k], widths[k] = len(text) + len(extra), len(fields)
            extra += fields
        text = pc.utf8_trim_whitespace(pc.ascii_trim(text, '"'))
    table = Table(
        pa.concat_arrays([text, string_array([*extra, ""])]), starts, widths, line_numbers
    )
    return table.trimmed()
