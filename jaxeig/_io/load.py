"""`load`, which chooses a reader and adds the file's name to its errors and warnings."""

import contextlib
import gzip
import importlib
import os
from collections.abc import Iterator, Sequence
from numbers import Integral
from pathlib import Path

import numpy as np

from .._reporting.warnings import escaped, warn
from .._tensors.base import AbstractTensor
from .options import Loaded, Options, collect_warnings
from .strays import warn_about_suspicious_labels

# The module that reads each format. It is imported only when a file needs it, and has a function
# `read(path, options)` that returns a `Loaded`.
READERS = {
    **dict.fromkeys(["npy", "npz", "mat"], "formats.binary"),
    **dict.fromkeys(["table", "matrix", "edges", "incidences"], "tables.layout"),
    **dict.fromkeys(["graphml", "gexf"], "formats.xml_graphs"),
    "gml": "formats.gml",
    "pajek": "formats.pajek",
    "tra": "formats.prism",
    "tns": "formats.tns",
    "mtx": "formats.matrix_market",
    "hif": "formats.hif",
    "hgr": "formats.hmetis",
    "simplices": "formats.simplices",
}
_FORMAT_BY_ENDING = {name: name for name in READERS}
_FORMAT_BY_ENDING |= {"json": "hif", "mm": "mtx", "sptensor": "tns"}
_FORMAT_BY_ENDING |= {"edgelist": "edges", "net": "pajek", "paj": "pajek", "hmetis": "hgr"}
_FORMAT_BY_ENDING |= dict.fromkeys(["csv", "tsv", "txt", "dat", "xlsx", "xlsm"], "table")
# A message is truncated to this many characters, because it may quote the file.
_MAX_MESSAGE_LENGTH = 400


def load(
    path: str | os.PathLike[str],
    *,
    format: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header: bool | None = None,
    weight: bool | str | None = None,
    directed: bool | None = None,
    index_base: int | None = None,
    key: str | None = None,
    columns: Sequence[str | int] | None = None,
    max_size: int | None = None,
    by_columns: bool | None = None,
    comments: bool | None = None,
) -> AbstractTensor:
    """Read a tensor or a network. An option left at `None` is inferred from the file.

    Args:
        path: The file. Text formats may be gzipped.
        format: The format, if the file's name does not imply it: "npy", "npz", "mat", "tns", "mtx",
            "hif", "hgr", "simplices", "graphml", "gexf", "gml", "pajek", "tra" or "table". For a
            table whose contents are ambiguous, give "matrix", "edges" or "incidences".
        encoding: The code page of text that is not UTF-8, UTF-16 or UTF-32.
        delimiter: The character between fields, or " " for any white space.
        decimal: The decimal mark, "." or ",".
        header: Whether a table's first row names its columns.
        weight: Whether an edge list's last column holds weights, or the name of the one that does.
        directed: Whether edges are directed. In an edge list, the last node of a row is the head.
        index_base: 0 or 1, for `.tns` and Matrix Market. The default is 1 unless an index is 0.
        key: The array, the sheet or the graph to take from a file that has several.
        columns: The columns that hold nodes, by name or by position from 1. For an incidence list,
            give the column of edges and then that of nodes. The other columns are unused, except
            one that `weight` names.
        max_size: Drop the edges that have more nodes than this, with a warning that counts them.
        by_columns: Whether Tensor Toolbox's dense text runs down the columns, as MATLAB writes it.
        comments: Whether `#`, `%` and `//` start comments in a table, or are parts of labels.

    Raises:
        ValueError: If the file is malformed, ambiguous or too large. The message says why. If
            one reading of an ambiguous file is more likely, it is taken with a warning instead.
    """
    parsing = encoding, delimiter, decimal, header, weight, directed, index_base
    options = Options(format, *parsing, key, columns, max_size, by_columns, comments)
    return read(Path(path), options).tensor


def read(path: Path, options: Options) -> Loaded:
    """Do the work of `load`, and also return a description of how the file was read."""
    _check_options(options)
    with reporting_on_file(path):
        format = options.format or _infer_format(path)
        reader = importlib.import_module(f".{READERS[format]}", __package__)
        inferred = options.format in (None, "table")
        loaded = reader.read(path, options._replace(format=format, inferred=inferred))
        if READERS[format] == "tables.layout" and inferred:
            warn_about_suspicious_labels(loaded)
    return loaded


@contextlib.contextmanager
def reporting_on_file(path: Path) -> Iterator[None]:
    """Add the file's name to the errors and warnings of a reader that runs in this context.

    Any error becomes a `ValueError` of one line. The warnings are issued when the reader has
    finished, or are appended to the error's message if it fails.
    """
    # Let a missing or unreadable file raise its own `OSError`.
    path.open("rb").close()
    with collect_warnings() as messages:
        try:
            with np.errstate(all="ignore"):
                yield
        except Warning:  # The user's warning filters have turned this warning into an error.
            raise
        except Exception as error:
            # The warnings that were recorded so far may explain the error.
            causes = [_describe_error(error), *(f"Note that {message}" for message in messages)]
            raise ValueError(_one_line(path, causes)) from error
    for message in messages:
        warn(_one_line(path, [message]))


def _describe_error(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return "it does not fit in memory, or is damaged"
    if isinstance(error, ValueError | TypeError):
        return str(error)
    # The libraries' readers raise errors of all kinds on a damaged file.
    return f"it is damaged or not in this format ({error!r})"


def _one_line(path: Path, messages: list[str]) -> str:
    """Join the messages into one line that starts with the path.

    A message may quote the file, so it is truncated and its control characters are escaped.
    """
    sentences = (" ".join(message.split()).rstrip(".") for message in messages)
    short = (
        s if len(s) <= _MAX_MESSAGE_LENGTH else f"{s[:_MAX_MESSAGE_LENGTH]}.." for s in sentences
    )
    return escaped(f"{path}: {'. '.join(short)}.")


def _infer_format(path: Path) -> str:
    """Infer the format from the file's name and, for `.txt`, from its first words."""
    name = path.name.lower().removesuffix(".gz")
    ending = name.rpartition(".")[2]
    if name.endswith("nverts.txt") or (name.endswith("simplices.txt") and _has_nverts_file(path)):
        return "simplices"
    # KONECT calls its edge lists `out.NAME`.
    if name.startswith("out.") and ending not in _FORMAT_BY_ENDING:
        return "edges"
    if ending not in _FORMAT_BY_ENDING:
        raise ValueError(
            f"its name does not imply a format. Give --format, one of {', '.join(READERS)}"
        )
    # Tensor Toolbox and Matrix Market files often have this ending too.
    if ending == "txt":
        with (gzip.open if path.name.lower().endswith(".gz") else open)(path, "rb") as file:
            # Remove zero bytes and byte-order marks, in case the text is UTF-16 or UTF-32.
            words = (
                file.read(64).replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe").lower().split()
            )
        if words[:1] == [b"%%matrixmarket"]:
            return "mtx"
        if (
            words[:1] in ([b"sptensor"], [b"tensor"], [b"matrix"])
            and words[1:2]
            and words[1].isdigit()
        ):
            return "tns"
    return _FORMAT_BY_ENDING[ending]


def _has_nverts_file(path: Path) -> bool:
    """Return whether the `nverts` file that belongs with this `simplices` file exists."""
    name = "nverts".join(path.name.removesuffix(".gz").rsplit("simplices", 1))
    return path.with_name(name).exists() or path.with_name(f"{name}.gz").exists()


def _check_options(options: Options) -> None:
    for name, value, allowed in (
        ("format", options.format, list(READERS)),
        ("decimal", options.decimal, [".", ","]),
        ("index_base", options.index_base, [0, 1]),
    ):
        if value is not None and value not in allowed:
            raise ValueError(f"{name} must be one of {allowed}, not {value!r}.")
    if options.delimiter is not None and len(options.delimiter) != 1:
        raise ValueError(f"delimiter must be one character, not {options.delimiter!r}.")
    if options.max_size is not None and not (
        _is_integer(options.max_size) and options.max_size > 0
    ):
        raise ValueError(f"max_size must be a positive integer, not {options.max_size!r}.")
    if (columns := options.columns) is not None:
        listed = isinstance(columns, list | tuple | range) and len(columns) > 1
        if not listed or not all(isinstance(c, str) or _is_integer(c) for c in columns):
            raise ValueError(f"columns must list two or more names or positions, not {columns!r}.")


def _is_integer(value: object) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)
