"""Compiling functions, and keeping a bounded number of the compiled programs.

JAX keeps a jitted function's programs for as long as the function lives. Each holds hundreds of
memory mappings, and Linux allows a process 65,530, so a process that meets many shapes would crash.
Here every signature gets a jitted function of its own, and the least recently used are dropped.
"""

import collections
import contextlib
import dataclasses
import functools
import gc
import threading
import time
from collections.abc import Callable, Hashable, Sequence
from contextvars import ContextVar
from pathlib import Path
from typing import Any, NamedTuple, ParamSpec, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .internals import outside_transformations
from .modes import is_eager
from .sharding import automatic

P = ParamSpec("P")
T = TypeVar("T")


@dataclasses.dataclass(frozen=True)
class Limits:
    """How many programs are kept, and when XLA's optimiser is worth its time."""

    most_programs: int = 96
    # Dropping fewer than this, the stages of one solve, is not worth a garbage collection.
    fewest_to_drop: int = 12
    # The shares of the system's limit on memory mappings above which half of the programs are
    # dropped, and all of them.
    drop_half_above: float = 0.4
    drop_all_above: float = 0.8
    # Counting the mappings is slow, so it follows only a call that took this long in seconds, and
    # so may have compiled something.
    slow_call: float = 0.1
    # An eager call on at most this many array elements is compiled with little optimisation.
    small_input: int = 2**16
    # Its program is compiled again, in full, once its calls have handled this many elements in all.
    optimise_after: int = 2**24
    # Each call counts as at least this many elements, because of its fixed overhead.
    least_per_call: int = 2**11
    # XLA may fold the operations on a constant array of indices with up to this many entries.
    most_folded: int = 2**10


LIMITS = Limits()

# The command line sets this to a function that keeps the programs of eager calls on disk.
STORE: ContextVar[Callable[..., Callable] | None] = ContextVar("store", default=None)

# With these options XLA compiles several times faster, and the program runs several times slower.
# Optimisation level 1 lies between: it saves some compile time, and runs at almost full speed.
_FAST_COMPILE = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}


class _Signature(NamedTuple):
    """All that decides whether two calls can share a program."""

    function: Callable
    tree: Any
    leaves: tuple[Hashable, ...]  # an array's type, or the type and value of anything else
    eager: bool
    long_running: bool


class _Program:
    """A function of a list of arrays, which is compiled on its first call."""

    def __init__(self, signature: _Signature, leaves: Sequence[Any]) -> None:
        self._signature, self._work = signature, 0
        self._others = [None if eqx.is_array(leaf) else leaf for leaf in leaves]
        self._size = sum(leaf.size for leaf in leaves if eqx.is_array(leaf))
        self._compiled: Callable | None = None
        self._quick = False

    def __call__(self, arrays: list[Any]) -> Any:
        quick = self._signature.eager and self._size <= LIMITS.small_input
        quick = quick and self._work < LIMITS.optimise_after
        self._work += max(self._size, LIMITS.least_per_call)
        if self._compiled is None or quick != self._quick:
            self._compiled, self._quick = self._compile(arrays, quick), quick
        return self._compiled(arrays)

    def _compile(self, arrays: list[Any], quick: bool) -> Callable:
        (function, tree, _, eager, long_running), others = self._signature, self._others

        def on_arrays(arrays: list[Any]) -> Any:
            given = iter(arrays if eager else map(_unfolded, arrays))
            # A GPU multiplies float32 matrices in lower precision by default, and the bracket's
            # bound on rounding would then be false.
            with jax.default_matmul_precision("highest"):
                return function(*tree.unflatten(next(given) if o is None else o for o in others))

        on_arrays.__name__ = on_arrays.__qualname__ = function.__name__
        level = {"xla_backend_optimization_level": 1 if long_running else 0}
        options = _supported(_FAST_COMPILE | level) if quick else None
        jitted = jax.jit(automatic(on_arrays), compiler_options=options)
        store = STORE.get() if eager else None
        return store(jitted, arrays, (self._signature, quick)) if store else jitted


_programs: collections.OrderedDict[_Signature, _Program] = collections.OrderedDict()
_lock = threading.Lock()


def jit(function: Callable[P, T], long_running: bool = False) -> Callable[P, T]:
    """Compile for the arrays among the positional arguments. The other leaves are static.

    A `long_running` function does much work in one call even on small arrays, as a long loop does.
    It always gets some optimisation.
    """

    @functools.wraps(function)
    def call(*arguments: Any) -> T:
        leaves, tree = jax.tree.flatten(arguments)
        arrays = [leaf for leaf in leaves if eqx.is_array(leaf)]
        types, eager = tuple(map(_type_of, leaves)), is_eager(arrays)
        signature = _Signature(function, tree, types, eager, long_running)
        with _lock:
            program = _programs.pop(signature, None) or _Program(signature, leaves)
            _programs[signature] = program
        _keep_the_newest(LIMITS.most_programs)
        start = time.perf_counter()
        with outside_transformations() if eager else contextlib.nullcontext():
            output = program(arrays)
        if time.perf_counter() - start > LIMITS.slow_call:
            _free_mappings()
        return output

    return cast(Callable[P, T], call)


def _unfolded(array: Any) -> Any:
    """Hide an array of indices from XLA, which would spend seconds on folding a constant one."""
    is_large = array.size > LIMITS.most_folded and jnp.issubdtype(array.dtype, jnp.integer)
    return jax.lax.optimization_barrier(array) if is_large else array


def _type_of(leaf: Any) -> Hashable:
    if not eqx.is_array(leaf):
        return type(leaf), leaf
    return leaf.shape, leaf.dtype, getattr(leaf, "weak_type", False)


def _supported(options: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in options.items() if _is_an_option(name)}


@functools.cache
def _is_an_option(name: str) -> bool:
    """Whether this version of XLA accepts the compiler option."""
    with contextlib.suppress(jax.errors.JaxRuntimeError):
        jax.jit(jnp.asarray).lower(np.float32(0)).compile({name: _FAST_COMPILE[name]})
        return True
    return False


def _share_of_mappings() -> float:
    """The share of Linux's limit on memory mappings that is in use, or 0 on other systems."""
    with contextlib.suppress(OSError, ValueError):
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        return Path("/proc/self/maps").read_bytes().count(b"\n") / limit
    return 0


def _free_mappings() -> None:
    """Free cached programs when the process nears Linux's limit on memory mappings.

    Garbage collection is slow, and the mappings may belong to the user's own programs. So until
    the limit is very near, it runs only when it can free several of ours.
    """
    share, half = _share_of_mappings(), len(_programs) // 2
    nearly_full = share > LIMITS.drop_all_above
    if nearly_full or (share > LIMITS.drop_half_above and half >= LIMITS.fewest_to_drop):
        _keep_the_newest(0 if nearly_full else half)
        gc.collect()


def _keep_the_newest(count: int) -> None:
    with _lock:
        while len(_programs) > count:
            _programs.popitem(last=False)
