"""Vectorised operations on the fields of a table, and the parsing of numbers.

Fields are held in Arrow string arrays, so that large files need no Python loop. Numbers may have a
decimal point or comma, separators between thousands, and Fortran's exponent letter `d`.
"""

import functools
import re
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute

from ..._numerics.distinct import distinct_integers

# Arrow generates its compute functions on import, so a type checker cannot see them.
pc: Any = pyarrow.compute

# In these templates, D stands for the decimal mark and G for the separator between thousands.
_PLAIN = r"(\d+D?\d*|D\d+)([eEdD][-+]?\d+)?"
_GROUPED = r"[1-9]\d{0,2}(G\d{3})+(D\d*)?"
_NUMBER = rf"(?i)^[-+]?({_PLAIN}|{_GROUPED}|nan|inf|infinity)$".replace("[eEdD]", "[ed]")
# The pattern of a number for each decimal mark. The other mark then separates thousands.
_NUMBER_PATTERNS = {
    decimal: _NUMBER.replace("D", f"[{decimal}]").replace("G", f"[{group}]")
    for decimal, group in (".,", ",.")
}
# `may_contain` copies and searches this many bytes at a time, so that the copy stays in the cache.
_CHUNK_BYTES = 2**16
_UNICODE_MINUS = "\u2212"
# Spaces and apostrophes may separate groups of digits with either decimal mark.
_DIGIT_SEPARATORS = "[ \u202f'\u2019]"


def is_number(field: str) -> bool:
    """Return whether the field is a number with either decimal mark."""
    field = re.sub(_DIGIT_SEPARATORS, "", field.replace(_UNICODE_MINUS, "-"))
    return any(re.match(pattern, field, re.ASCII) for pattern in _NUMBER_PATTERNS.values())


def string_array(texts: Iterable[str]) -> Any:
    """Build an Arrow string array without `pa.array`, which imports pandas if it is installed."""
    encoded = [text.encode(errors="replace") for text in texts]
    offsets = np.cumsum([0, *map(len, encoded)], dtype=np.int64)
    buffers = pa.py_buffer(offsets), pa.py_buffer(b"".join(encoded))
    return pa.LargeStringArray.from_buffers(len(encoded), *buffers)


def take(text: Any, indices: np.ndarray) -> Any:
    """Return the strings at these indices, without a copy if the indices are consecutive."""
    indices = np.ascontiguousarray(indices, np.int64).ravel()
    if (
        len(indices) > 1
        and indices[-1] - indices[0] == len(indices) - 1
        and _is_increasing(indices)
    ):
        return text.slice(int(indices[0]), len(indices))
    return text.take(pa.Array.from_buffers(pa.int64(), indices.size, [None, pa.py_buffer(indices)]))


def _is_increasing(values: np.ndarray) -> bool:
    return bool((values[1:] > values[:-1]).all())


def to_numpy(array: Any) -> np.ndarray:
    if array.type == pa.bool_():
        return to_numpy(array.cast(pa.uint8())).astype(bool)
    return np.from_dlpack(array) if len(array) else np.zeros(0, array.type.to_pandas_dtype())


def may_contain(text: Any, characters: str) -> bool:
    """Return `False` only if no string contains any of these ASCII characters.

    This searches the array's whole buffer, which is much faster than testing each string. The
    buffer of a slice also holds strings outside the slice, so `True` is not conclusive.
    """
    data, wanted = memoryview(text.buffers()[2] or b""), characters.encode("ascii")
    chunks = (bytes(data[k : k + _CHUNK_BYTES]) for k in range(0, len(data), _CHUNK_BYTES))
    return any(byte in chunk for chunk in chunks for byte in wanted)


def matches(text: Any, pattern: str) -> np.ndarray:
    """Return a mask of the strings that contain a match of the regular expression."""
    return to_numpy(pc.match_substring_regex(text, pattern))


class Cells:
    """A flat sequence of trimmed fields, `text`, with the line number of each in `lines`."""

    def __init__(self, text: Any, lines: np.ndarray) -> None:
        self.text, self.lines = text, lines

    def __len__(self) -> int:
        return len(self.lines)

    def __getitem__(self, k: Any) -> str:
        return self.text[int(k)].as_py()

    def where(self, keep: np.ndarray) -> "Cells":
        """Return the cells that the mask selects."""
        if keep.all():
            return self
        return Cells(take(self.text, np.flatnonzero(keep)), self.lines[keep])

    def tolist(self) -> list[str]:
        return self.text.to_pylist()

    @functools.cached_property
    def filled(self) -> np.ndarray:
        """A mask of the cells that are not empty."""
        return to_numpy(pc.binary_length(self.text)) > 0

    @functools.cached_property
    def digits(self) -> np.ndarray:
        """A mask of the cells that consist only of ASCII digits."""
        return to_numpy(pc.ascii_is_decimal(self.text))

    @functools.cached_property
    def numeric(self) -> np.ndarray:
        """A mask of the cells that are numbers with either decimal mark."""
        if self.digits.all() or self.plain_floats is not None:
            return np.ones(len(self), bool)
        # Apply the full patterns only to the cells that start like a number, `inf` or `nan`.
        numeric = matches(self.text, "(?i)^[-+\u2212]?[\\d.,in]")
        numeric[numeric] = np.logical_or(*self.where(numeric)._valid_by_decimal.values())
        return numeric

    @functools.cached_property
    def plain_floats(self) -> np.ndarray | None:
        """The values if Arrow can parse every cell as a float directly, and otherwise `None`."""
        try:
            # Try a few cells first, because Arrow continues after a failure, which is slow.
            self.text[:100].cast(pa.float64())
            return to_numpy(self.text.cast(pa.float64()))
        except pa.ArrowInvalid:
            return None

    def integers(self) -> np.ndarray | None:
        """Return the values as integers, or `None` unless every cell is exactly an integer.

        `3.0` and `1e+05` count as integers. `007` does not, since the label would lose its zeros.
        """
        if self.digits.all():
            lengths = to_numpy(pc.binary_length(self.text))
            padded = to_numpy(pc.starts_with(self.text, "0")) & (lengths > 1)
            # Any number of up to 18 digits fits in 64 bits.
            exact = lengths.max(initial=0) <= 18 and not padded.any()
            return to_numpy(self.text.cast(pa.int64())) if exact else None
        if self.plain_floats is None or (self.plain_floats % 1 != 0).any():
            return None
        if matches(self.text, r"^(0|-?[1-9]\d{0,17})$").all():
            return to_numpy(self.text.cast(pa.int64()))
        # Integers that are written as floats are exact only below 2**53.
        well_formed = matches(self.text, r"^-?(0|[1-9]\d*)(\.0*|(\.\d+)?[eE]\+\d\d)?$").all()
        return (
            self.plain_floats.astype(np.int64)
            if well_formed and abs(self.plain_floats).max() < 2**53
            else None
        )

    def labels(self) -> tuple[list[Hashable], np.ndarray]:
        """Return the distinct labels, and for each cell the index of its label.

        They are integers in increasing order if possible, or else text in order of appearance.
        """
        if (integers := self.integers()) is not None:
            labels, indices = distinct_integers(integers)
            return labels.tolist(), indices
        encoded = pc.dictionary_encode(self.text)
        return encoded.dictionary.to_pylist(), to_numpy(encoded.indices)

    def numbers(self, decimal: str | None) -> np.ndarray:
        """Parse every cell as a float, or raise an error that names the line.

        All the cells must use one decimal mark. If `decimal` is `None`, the mark is a comma when
        some comma cannot be a separator between thousands, and otherwise a point. It is an error if
        the cells contain commas and are valid with both marks.
        """
        if decimal != "," and self.plain_floats is not None:
            return self.plain_floats
        valid, commas = self._valid_by_decimal, to_numpy(pc.match_substring(self.text, ","))
        if decimal is None:
            decimal = "," if (commas & ~valid["."]).any() else "."
            if commas.any() and decimal == "." and valid[","].all():
                k = commas.argmax()
                raise ValueError(
                    f"line {self.lines[k]}: the comma in {self[k]!r} may mark decimals or "
                    "thousands. Give the mark with the `decimal` option, such as --decimal ','"
                )
        if not valid[decimal].all():
            k = valid[decimal].argmin()
            detail = f" with the decimal mark {decimal!r} used here" * is_number(self[k])
            raise ValueError(f"line {self.lines[k]}: {self[k][:40]!r} is not a number{detail}")
        # Rewrite the numbers in the form that Arrow parses.
        text = pc.ascii_lower(self._normalised)
        for old, new in (("," if decimal == "." else ".", ""), (decimal, "."), ("d", "e")):
            text = pc.replace_substring(text, old, new)
        return to_numpy(pc.ascii_ltrim(text, "+").cast(pa.float64()))

    @functools.cached_property
    def _normalised(self) -> Any:
        """The text with ASCII minus signs, and without spaces or apostrophes."""
        return pc.replace_substring_regex(
            pc.replace_substring(self.text, _UNICODE_MINUS, "-"), _DIGIT_SEPARATORS, ""
        )

    @functools.cached_property
    def _valid_by_decimal(self) -> dict[str, np.ndarray]:
        """For each decimal mark, a mask of the cells that are numbers with that mark."""
        return {
            decimal: matches(self._normalised, pattern)
            for decimal, pattern in _NUMBER_PATTERNS.items()
        }
