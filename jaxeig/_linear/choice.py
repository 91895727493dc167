"""Choosing a linear solver from what is known when a program is traced."""

import enum
from typing import Literal, NamedTuple

from .base import AbstractLinearSolver
from .dense import DenseLU
from .krylov import Krylov, portable_solver
from .operators import COLUMNS_AT_ONCE
from .sparse import SparseLU

Method = Literal["auto", "dense", "sparse", "krylov"]

# Up to this many nodes a dense factorisation is cheap, and it batches well under `vmap`.
DENSE_NODES = 128
# A sparse tensor with more nodes is never made dense. At this size a matrix takes 3.2 GB.
_MAX_DENSE_NODES = 20_000


class Tags(NamedTuple):
    """The properties of a tensor's Jacobian that decide which linear solver suits it."""

    dim: int
    local: bool  # it lives on one CPU device
    dense: bool = False  # it costs no more to store than the tensor does
    listed: bool = False  # its entries can be listed link by link
    opaque: bool = False  # some of it comes from a user's own code
    applied: bool = False  # some of it can only be applied to vectors, in ordinary floats


class Form(enum.Enum):
    """The form in which to build a Jacobian. Each names a class in `operators`."""

    STORED = enum.auto()
    ENTRIES = enum.auto()
    PRODUCTS = enum.auto()


def form_for(solver: AbstractLinearSolver, tags: Tags) -> Form:
    """The form of the Jacobian that suits this solver and tensor."""
    if isinstance(solver, Krylov):
        return Form.PRODUCTS
    if tags.listed:
        return Form.ENTRIES
    return Form.STORED if tags.dense or tags.dim <= COLUMNS_AT_ONCE else Form.PRODUCTS


def check_method(method: Method, tags: Tags) -> None:
    """Raise ValueError if the user has asked for a method that cannot take this tensor."""
    if method == "sparse" and not tags.listed:
        raise ValueError(
            'linear_solver="sparse" needs a SparseTensor or a Hypergraph, of up to 2**27 links. '
            'Use "auto".'
        )
    if method == "dense" and not tags.dense and tags.dim > _MAX_DENSE_NODES:
        raise ValueError(
            f'linear_solver="dense" takes up to {_MAX_DENSE_NODES:,} nodes, not {tags.dim:,}. '
            'Use "auto".'
        )


def choose(method: Method, tags: Tags) -> AbstractLinearSolver:
    """A new solver for this method. The first of these rules that applies is used.

    1. "krylov" and "dense" give the solver of that name.
    2. "auto" gives dense LU for a dense or small tensor.
    3. Listed entries on one CPU device get SuperLU. With "sparse", it factorises whatever fits in
       memory, even if iterating would be cheaper.
    4. Anything else gets the solver that needs no host.
    """
    check_method(method, tags)
    if method == "krylov":
        return Krylov.unordered(tags.dim)
    if method == "dense" or (method == "auto" and (tags.dense or tags.dim <= DENSE_NODES)):
        return DenseLU()
    if tags.listed and tags.local:
        return SparseLU.unplanned(tags.dim, always_factorise=method == "sparse")
    return portable_solver(tags.dim)
