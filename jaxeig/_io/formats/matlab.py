"""Reading the variables of a MATLAB file, up to version 7.

A file is a sequence of elements, each with a tag that gives its type and its length. An array is an
element whose data are further elements: its flags, its shape, its name and its contents.

SciPy's compiled reader trusts the type in each tag, so one damaged byte can crash the process. The
few classes that can hold a tensor are read here instead, with every length checked.
"""

import itertools
import math
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.io
import scipy.sparse
from scipy.io.matlab import MatReadError, matfile_version

from ..limits import ARRAY_LIMIT, LIMITS

# The MAT-file format's codes for the types of elements.
_TYPES = {
    1: "i1",
    2: "u1",
    3: "i2",
    4: "u2",
    5: "i4",
    6: "u4",
    7: "f4",
    9: "f8",
    12: "i8",
    13: "u8",
}
_BYTES, _MATRIX, _COMPRESSED = 2, 14, 15
# The codes for the classes of arrays.
_STRUCT, _OBJECT, _SPARSE, _NUMERIC, _OPAQUE = 2, 3, 5, range(6, 16), 17
_COMPLEX, _LOGICAL = 0x800, 0x200  # bits in an array's flags
_HEADER_BYTES = 128

# The fields that can hold a tensor, in Tensor Toolbox's `sptensor` and `tensor` and in the
# SuiteSparse collection's `Problem`.
_TENSOR_FIELDS = (b"subs", b"vals", b"size", b"data", b"A")


class Struct(NamedTuple):
    """A MATLAB struct array or object."""

    length: int  # the number of structs in the array
    fields: dict[str, Any]  # only those that may hold a tensor, and only if the length is 1


class _Element(NamedTuple):
    type: int
    data: memoryview


def read_variables(path: Path) -> dict[str, Any]:
    """Return the variables by name, each as an array, a sparse array, a `Struct` or `None`.

    `None` stands for any other class, such as text or a cell array.
    """
    file_size = path.stat().st_size
    ARRAY_LIMIT.check(file_size, file_size)
    try:
        with path.open("rb") as file:
            version = matfile_version(file)[0]
    except (MatReadError, ValueError, IndexError) as error:
        raise ValueError("it is not a MATLAB file") from error
    if version == 2:
        raise ValueError("it is a version 7.3 file. Save it from MATLAB with the -v7 flag")
    # SciPy's reader for version 4 is written in Python, so it cannot crash the process.
    if version == 0:
        return dict(scipy.io.loadmat(path, spmatrix=False))

    data = memoryview(path.read_bytes())
    # The header ends in `IM` if the file is little-endian.
    reader, expanded = _Reader("<" if data[_HEADER_BYTES - 2 : _HEADER_BYTES] == b"IM" else ">"), 0
    variables = {}
    for element in reader.elements(data[_HEADER_BYTES:]):
        if element.type == _COMPRESSED:
            decompressed = _decompress(element.data, expanded, file_size)
            expanded += len(decompressed)
            element = _next_element(reader.elements(memoryview(decompressed)))
        name, value = reader.array(element, 0)
        # A variable with no name holds MATLAB's internal workspace.
        if name:
            variables[name] = value
    return variables


def _decompress(data: memoryview, expanded_so_far: int, file_size: int) -> bytearray:
    """Decompress an element in chunks, checking the size limit after each.

    `expanded_so_far` is the decompressed size of the earlier elements, which counts towards it.
    """
    decompressed, stream = bytearray(), zlib.decompressobj()
    for start in range(0, len(data), 2**16):
        decompressed += stream.decompress(data[start : start + 2**16])
        ARRAY_LIMIT.check(expanded_so_far + len(decompressed), file_size)
    return decompressed


def _damage_error(cause: str) -> ValueError:
    return ValueError(f"it is a damaged MATLAB file: {cause}")


def _next_element(elements: Iterator[_Element]) -> _Element:
    if (element := next(elements, None)) is None:
        raise _damage_error("an array lacks some of its parts")
    return element


class _Reader(NamedTuple):
    byte_order: str  # "<" for little-endian or ">" for big-endian

    def elements(self, data: memoryview) -> Iterator[_Element]:
        """Yield the consecutive elements in the data."""
        start = 0
        while start + 8 <= len(data):
            kind, size = struct.unpack_from(f"{self.byte_order}II", data, start)
            # The data are padded to a multiple of 8 bytes, unless they are compressed.
            first, end = start + 8, start + 8 + size + (kind != _COMPRESSED) * (-size % 8)
            # In the small format, the type and the size share four bytes, and the data take the
            # other four.
            if kind >> 16:
                kind, size, first, end = kind & 0xFFFF, min(kind >> 16, 4), start + 4, start + 8
            if first + size > len(data):
                raise _damage_error("an element runs past the end")
            yield _Element(kind, data[first : first + size])
            start = end

    def numbers(self, elements: Iterator[_Element]) -> np.ndarray:
        """Consume the next element, and return it as a vector of numbers."""
        kind, data = _next_element(elements)
        if kind not in _TYPES or len(data) % np.dtype(_TYPES[kind]).itemsize:
            raise _damage_error(f"numbers have the type {kind} and {len(data):,} bytes")
        return np.frombuffer(data, self.byte_order + _TYPES[kind]).astype(_TYPES[kind], copy=False)

    def array(self, element: _Element, depth: int) -> tuple[str, Any]:
        """Return the name and the value of an array that is nested in `depth` structs."""
        if element.type != _MATRIX:
            raise _damage_error(f"an element of type {element.type} stands in place of an array")
        if not len(element.data):
            return "", np.zeros((0, 0))
        parts = self.elements(element.data)
        flags = int(self.numbers(parts)[0])
        kind = flags & 0xFF
        shape = () if kind == _OPAQUE else tuple(self.numbers(parts)[:64].astype(int).tolist())
        name, value = bytes(_next_element(parts).data).decode("latin-1"), None
        if min(shape, default=0) < 0:
            raise _damage_error(f"an array has the shape {shape}")
        if kind in _NUMERIC:
            value = self.numbers(parts)
            if len(value) != math.prod(shape):
                raise _damage_error(f"{len(value):,} numbers do not fill the shape {shape}")
            value = value.reshape(shape, order="F")
        elif kind == _SPARSE:
            value = self._sparse(parts, shape, bool(flags & _LOGICAL))
        elif kind in (_STRUCT, _OBJECT) and depth < LIMITS.max_struct_depth:
            if kind == _OBJECT:
                _next_element(parts)  # the name of its class
            return name, self._struct(parts, math.prod(shape), depth)
        # The imaginary part is not read. A complex placeholder is returned, which is refused for
        # its dtype only if this variable is the one chosen.
        return name, np.zeros((2, 2), complex) if flags & _COMPLEX and value is not None else value

    def _sparse(self, parts: Iterator[_Element], shape: tuple[int, ...], logical: bool) -> Any:
        """Read a sparse matrix, which is stored in compressed sparse column (CSC) form."""
        rows, starts = self.numbers(parts), self.numbers(parts)
        if len(shape) != 2 or len(starts) != shape[1] + 1 or not 0 <= starts[-1] <= len(rows):
            raise _damage_error("a sparse array's columns do not match its shape")
        count, lengths = int(starts[-1]), np.diff(starts.astype(np.int64))
        if starts[0] or (lengths < 0).any():
            raise _damage_error("a sparse array's columns are out of order")
        # MATLAB may tag a logical array's single bytes as doubles.
        kind, data = _next_element(parts)
        kind = _BYTES if logical and len(data) in (count, len(rows)) else kind
        values = self.numbers(iter([_Element(kind, data)]))[:count]
        values = values != 0 if logical else values
        columns = np.repeat(np.arange(shape[1]), lengths)
        return scipy.sparse.coo_array((values, (rows[:count], columns)), shape)

    def _struct(self, parts: Iterator[_Element], length: int, depth: int) -> Struct:
        """Read a struct, which stores its field names at a fixed width, and then their values."""
        width, names = max(int(self.numbers(parts)[0]), 1), _next_element(parts).data
        starts = itertools.islice(
            range(0, len(names), width), LIMITS.max_struct_fields if length == 1 else 0
        )
        fields = {}
        for start in starts:
            name, element = (
                bytes(names[start : start + width]).partition(b"\0")[0],
                _next_element(parts),
            )
            if name in _TENSOR_FIELDS and name.decode() not in fields:
                fields[name.decode()] = self.array(element, depth + 1)[1]
        return Struct(length, fields)
