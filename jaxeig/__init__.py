"""Certified, differentiable dominant eigenpairs of essentially nonnegative tensors."""

from . import _pickles
from ._allocation import Allocation, allocate, minimum_budget
from ._eigen import (
    AcceleratedPower,
    ClassicHomotopy,
    Eigenpair,
    Homotopy,
    PowerIteration,
    dominant_eigenpair,
    dominant_eigenvalue,
    left_eigenvector,
    vector_bounds,
)
from ._inputs.convert import as_tensor
from ._inputs.operations import add_diagonal, contract, scale_rows
from ._io.load import load
from ._markov import (
    Absorption,
    QuasiStationary,
    absorption,
    quasi_stationary,
    stationary_distribution,
)
from ._models.centrality import centrality
from ._models.minimize import Minimum, minimize_eigenvalue
from ._models.resolvent import resolvent
from ._models.stable import StableTensor
from ._reporting.results import RESULTS
from ._reproduction import reproduction_number
from ._tensors.base import AbstractTensor
from ._tensors.functions.operator import Operator
from ._tensors.hypergraph.tensor import Hypergraph
from ._tensors.sparse.tensor import SparseTensor

__version__ = "0.1.0"

__all__ = [
    "RESULTS",
    "Absorption",
    "AbstractTensor",
    "AcceleratedPower",
    "Allocation",
    "ClassicHomotopy",
    "Eigenpair",
    "Homotopy",
    "Hypergraph",
    "Minimum",
    "Operator",
    "PowerIteration",
    "QuasiStationary",
    "SparseTensor",
    "StableTensor",
    "absorption",
    "add_diagonal",
    "allocate",
    "as_tensor",
    "centrality",
    "contract",
    "dominant_eigenpair",
    "dominant_eigenvalue",
    "left_eigenvector",
    "load",
    "minimize_eigenvalue",
    "minimum_budget",
    "quasi_stationary",
    "reproduction_number",
    "resolvent",
    "scale_rows",
    "stationary_distribution",
    "vector_bounds",
]

_pickles.name_classes([globals()[name] for name in __all__])
