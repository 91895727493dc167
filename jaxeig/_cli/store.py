"""Compiled programs kept in a folder, so that a later process need not trace or compile them.

JAX's own persistent cache finds a program by its lowered code, so
every process would still have to trace and lower it, which takes most of a short command's time.

A file's name is a digest of all that its program depends on. The file is written atomically, and it
begins with a checksum of its name and contents. If it cannot be used for any reason, the program is
compiled again. A program that calls the host cannot be serialised, and is never kept.
"""

import contextlib
import functools
import hashlib
import io
import os
import pickle
import platform
import sys
import tempfile
from collections.abc import Callable, Iterator
from importlib.metadata import version
from pathlib import Path
from types import FunctionType
from typing import Any

import jax
import numpy as np

from .._runtime.internals import deserialise, serialise
from .._runtime.programs import STORE

MOST_BYTES = 2**28
_ENDING = ".program"
_DIGEST_BYTES = 32
_LIBRARIES = ("jax", "jaxlib", "equinox", "numpy")


@contextlib.contextmanager
def programs_kept_in(folder: Path | None) -> Iterator[None]:
    token = STORE.set(folder and functools.partial(kept, folder))
    try:
        yield
    finally:
        STORE.reset(token)


def kept(folder: Path, jitted: Any, arrays: list[Any], description: Any) -> Callable:
    """The function compiled for these arrays, from the folder if that has it.

    The `description` must identify the function and the types of its arguments. If it holds
    anything whose meaning could differ in another process, the folder is not used.
    """
    if not _is_private(folder) or (identity := _identity(description)) is None:
        return jitted

    path = folder / (_digest(_setting(), identity).hex() + _ENDING)
    with contextlib.suppress(Exception):
        data = path.read_bytes()
        if data[:_DIGEST_BYTES] == _digest(path.name.encode(), data[_DIGEST_BYTES:]):
            _link_lapack()
            code, *samples = pickle.loads(data[_DIGEST_BYTES:])
            program = deserialise(code, *map(jax.tree.structure, samples))
            with contextlib.suppress(OSError):
                path.touch()  # marks it as recently used
            return program
    program = jitted.lower(arrays).compile()
    with contextlib.suppress(Exception):
        # Equinox's modules survive pickling, but the structures of their trees do not.
        code, *trees = serialise(program)
        _write(path, pickle.dumps([code, *(t.unflatten([0] * t.num_leaves) for t in trees)]))
        _drop_the_oldest(folder)
    return program


@functools.cache
def _link_lapack() -> None:
    """JAX finds LAPACK when it first lowers a call to it. A stored call would crash before that."""
    jax.jit(jax.lax.linalg.lu).lower(np.ones((2, 2), np.float32))


def _is_private(folder: Path) -> bool:
    """Whether the folder exists, or can be made, and no other user can put code in it."""
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except OSError:
        return False
    return sys.platform == "win32" or (status.st_uid == os.getuid() and not status.st_mode & 0o022)


def _digest(*parts: bytes) -> bytes:
    return hashlib.sha256(b"\0".join(parts)).digest()


class _Describer(pickle.Pickler):
    """Writes a value in full, and refuses any class or function that is not known by its name.

    A name is enough only for the code that `_installation` covers, and only if it leads back to
    that code, as the name of a lambda or of a nested function does not.
    """

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.fast = True  # so that the bytes do not depend on which equal objects are identical

    def persistent_id(self, obj: Any) -> Any:
        if isinstance(obj, jax.tree_util.PyTreeDef):
            return obj.num_leaves, obj.node_data(), obj.children()
        if not isinstance(obj, type | FunctionType) or obj is type(None):
            return None
        found = functools.reduce(getattr, obj.__qualname__.split("."), sys.modules[obj.__module__])
        known = obj.__module__.partition(".")[0] in ("builtins", "copyreg", "jaxeig", *_LIBRARIES)
        if not known or obj not in (found, getattr(found, "__wrapped__", None)):
            raise pickle.PicklingError
        return f"{obj.__module__}.{obj.__qualname__}"


def _identity(description: Any) -> bytes | None:
    """Bytes that are equal only for equal descriptions, or `None` if there are no such bytes."""
    try:
        _Describer(file := io.BytesIO()).dump(description)
    except Exception:
        return None
    return file.getvalue()


def _setting() -> bytes:
    """A digest of the installation, and of the settings that can change a compiled program."""
    flags = sorted(item for item in os.environ.items() if item[0].startswith(("XLA_", "EQX_")))
    return _digest(_installation(), repr((flags, sorted(jax.config.values.items()))).encode())


@functools.cache
def _installation() -> bytes:
    """A digest of this package's source, the libraries' versions and the processor."""
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    processor = platform.node()  # stands in for its features, if the system lists none
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as lines:
        processor = next((line for line in lines if line.startswith(("flags", "Feat"))), processor)
    names = repr((sys.version, [version(name) for name in _LIBRARIES], processor))
    return _digest(names.encode(), *(source.read_bytes() for source in sources))


def _write(path: Path, data: bytes) -> None:
    handle, draft = tempfile.mkstemp(_ENDING, dir=path.parent)
    with open(handle, "wb") as file:
        file.write(_digest(path.name.encode(), data) + data)
    os.replace(draft, path)


def _drop_the_oldest(folder: Path) -> None:
    """Delete the least recently used programs beyond `MOST_BYTES`. Other files are left alone."""
    files = [(path.stat(), path) for path in folder.glob(f"*{_ENDING}")]
    bytes_left = MOST_BYTES
    for status, path in sorted(files, key=lambda file: -file[0].st_mtime):
        bytes_left -= status.st_size
        if bytes_left < 0:
            path.unlink(missing_ok=True)
