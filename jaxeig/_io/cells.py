"""Many fields at once, in Arrow's arrays, and numbers as people write them."""

import functools
import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute

pc: Any = pyarrow.compute  # its functions are made at import, out of a type checker's sight

_PLAIN = r"(\d+D?\d*|D\d+)([eEdD][-+]?\d+)?"
_GROUPED = r"[1-9]\d{0,2}(G\d{3})+(D\d*)?"
_NUMBER = rf"(?i)^[-+]?({_PLAIN}|{_GROUPED}|nan|inf|infinity)$".replace("[eEdD]", "[ed]")
_NUMBERS = {
    decimal: _NUMBER.replace("D", f"[{decimal}]").replace("G", f"[{group}]")
    for decimal, group in (".,", ",.")
}
_PIECE = 2**16  # bytes that are searched at a time, so that the copy stays in the cache
_MINUS, _SPACERS = "\u2212", "[ \u202f'\u2019]"


def is_number(field: str) -> bool:
    field = re.sub(_SPACERS, "", field.replace(_MINUS, "-"))
    return any(re.match(pattern, field, re.ASCII) for pattern in _NUMBERS.values())


def strings(texts: Iterable[str]) -> Any:
    """An Arrow array. `pa.array` would first import pandas, if that is installed."""
    encoded = [text.encode(errors="replace") for text in texts]
    offsets = np.cumsum([0, *map(len, encoded)], dtype=np.int64)
    buffers = pa.py_buffer(offsets), pa.py_buffer(b"".join(encoded))
    return pa.LargeStringArray.from_buffers(len(encoded), *buffers)


def taken(text: Any, places: np.ndarray) -> Any:
    places = np.ascontiguousarray(places, np.int64).ravel()
    if len(places) > 1 and places[-1] - places[0] == len(places) - 1 and _rising(places):
        return text.slice(int(places[0]), len(places))
    return text.take(pa.Array.from_buffers(pa.int64(), places.size, [None, pa.py_buffer(places)]))


def _rising(values: np.ndarray) -> bool:
    return bool((values[1:] > values[:-1]).all())


def to_numpy(array: Any) -> np.ndarray:
    if array.type == pa.bool_():
        return to_numpy(array.cast(pa.uint8())).astype(bool)
    return np.from_dlpack(array) if len(array) else np.zeros(0, array.type.to_pandas_dtype())


def may_hold(text: Any, marks: str) -> bool:
    """False if no string has any of these characters. It is far faster than asking of each."""
    data, wanted = memoryview(text.buffers()[2] or b""), marks.encode("ascii")
    pieces = (bytes(data[k : k + _PIECE]) for k in range(0, len(data), _PIECE))
    return any(mark in piece for piece in pieces for mark in wanted)


def matches(text: Any, pattern: str) -> np.ndarray:
    return to_numpy(pc.match_substring_regex(text, pattern))


class Cells:
    """Trimmed fields, with the number of the line that each is on."""

    def __init__(self, text: Any, lines: np.ndarray) -> None:
        self.text, self.lines = text, lines

    def __len__(self) -> int:
        return len(self.lines)

    def __getitem__(self, k: Any) -> str:
        return self.text[int(k)].as_py()

    def where(self, keep: np.ndarray) -> "Cells":
        if keep.all():
            return self
        return Cells(taken(self.text, np.flatnonzero(keep)), self.lines[keep])

    def tolist(self) -> list[str]:
        return self.text.to_pylist()

    @functools.cached_property
    def filled(self) -> np.ndarray:
        return to_numpy(pc.binary_length(self.text)) > 0

    @functools.cached_property
    def digits(self) -> np.ndarray:
        """Which are digits alone."""
        return to_numpy(pc.ascii_is_decimal(self.text))

    @functools.cached_property
    def numeric(self) -> np.ndarray:
        """Which are numbers, with either decimal mark."""
        if self.digits.all() or self.plain is not None:
            return np.ones(len(self), bool)
        numeric = matches(self.text, "(?i)^[-+\u2212]?[\\d.,in]")
        numeric[numeric] = np.logical_or(*self.where(numeric)._readable.values())
        return numeric

    @functools.cached_property
    def plain(self) -> np.ndarray | None:
        """The values, if all are numbers as a program writes them."""
        try:
            self.text[:100].cast(pa.float64())  # Arrow goes on after a failure, and slowly
            return to_numpy(self.text.cast(pa.float64()))
        except pa.ArrowInvalid:
            return None

    def integers(self) -> np.ndarray | None:
        """The values, if all are whole numbers that lose nothing as such, unlike `007`."""
        if self.digits.all():
            lengths = to_numpy(pc.binary_length(self.text))
            padded = to_numpy(pc.starts_with(self.text, "0")) & (lengths > 1)
            exact = lengths.max(initial=0) <= 18 and not padded.any()
            return to_numpy(self.text.cast(pa.int64())) if exact else None
        if self.plain is None or (self.plain % 1 != 0).any():
            return None
        if matches(self.text, r"^(0|-?[1-9]\d{0,17})$").all():
            return to_numpy(self.text.cast(pa.int64()))
        spelled = matches(self.text, r"^-?(0|[1-9]\d*)(\.0*|(\.\d+)?[eE]\+\d\d)?$").all()
        return self.plain.astype(np.int64) if spelled and abs(self.plain).max() < 2**53 else None

    def numbers(self, decimal: str | None) -> np.ndarray:
        """The values, with one decimal mark throughout."""
        if decimal != "," and self.plain is not None:
            return self.plain
        readable, commas = self._readable, to_numpy(pc.match_substring(self.text, ","))
        if decimal is None:
            decimal = "," if (commas & ~readable["."]).any() else "."
            if commas.any() and decimal == "." and readable[","].all():
                k = commas.argmax()
                raise ValueError(
                    f"line {self.lines[k]}: the comma in {self[k]!r} may mark decimals or "
                    "thousands. Give the mark with the `decimal` option, such as --decimal ,"
                )
        if not readable[decimal].all():
            k = readable[decimal].argmin()
            mixed = f" with the decimal mark {decimal!r} used here" * is_number(self[k])
            raise ValueError(f"line {self.lines[k]}: {self[k][:40]!r} is not a number{mixed}")
        text = pc.ascii_lower(self._tidied)
        for old, new in (("," if decimal == "." else ".", ""), (decimal, "."), ("d", "e")):
            text = pc.replace_substring(text, old, new)
        return to_numpy(pc.ascii_ltrim(text, "+").cast(pa.float64()))

    @functools.cached_property
    def _tidied(self) -> Any:
        return pc.replace_substring_regex(
            pc.replace_substring(self.text, _MINUS, "-"), _SPACERS, ""
        )

    @functools.cached_property
    def _readable(self) -> dict[str, np.ndarray]:
        return {decimal: matches(self._tidied, pattern) for decimal, pattern in _NUMBERS.items()}
