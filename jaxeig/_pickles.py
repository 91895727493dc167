"""The names under which classes are pickled, which do not depend on the package's layout.

A public class is pickled as `jaxeig.Name`, and any other that a user's object can hold as
`jaxeig._pickles.Name`. The paths that earlier releases wrote still lead to the same classes.
"""

import sys
from types import ModuleType

from ._tensors.adjusted import AdjustedTensor
from ._tensors.dense.labelled import LabelledMatrix
from ._tensors.dense.tensor import DenseTensor
from ._tensors.hypergraph.mixed import MixedEdges
from ._tensors.hypergraph.uniform import UniformEdges
from ._tensors.labels import Labels
from ._tensors.sparse.tensor import TransitionRates

_PRIVATE = (
    AdjustedTensor,
    DenseTensor,
    LabelledMatrix,
    Labels,
    MixedEdges,
    TransitionRates,
    UniformEdges,
)
# The modules in which earlier releases defined these classes and the public ones.
_OLD_PATHS = """
    _networks _networks.allocation _networks.allocation.interface _networks.minimize
    _networks.stable _solution _solvers.classic _solvers.homotopy _solvers.homotopy.solver
    _solvers.power _tensors.adjusted _tensors.base _tensors.dense _tensors.edges
    _tensors.hypergraph _tensors.labelled _tensors.mixed _tensors.sparse _tensors.uniform
"""


def name_classes(public: list[object]) -> None:
    """Give each class its lasting name, and make every old path provide all of them."""
    classes = {kind.__name__: kind for kind in (*public, *_PRIVATE) if isinstance(kind, type)}
    for kind in classes.values():
        kind.__module__ = __name__ if kind in _PRIVATE else "jaxeig"
    for path in (f"jaxeig.{path}" for path in _OLD_PATHS.split()):
        vars(sys.modules.setdefault(path, ModuleType(path))).update(classes)
