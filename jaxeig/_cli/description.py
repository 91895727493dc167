"""The description of how a file was read, which the command line prints."""

from typing import Any

from .._io.options import Loaded
from .._tensors.dense.tensor import DenseTensor
from .._tensors.hypergraph.tensor import Hypergraph
from .._tensors.sparse.tensor import SparseTensor


def describe(loaded: Loaded) -> dict[str, Any]:
    """Return the record that appears under `reading` in the JSON output."""
    tensor, reading = loaded.tensor, {"kind": loaded.kind, "nodes": loaded.tensor.dim}
    if isinstance(tensor, Hypergraph):
        reading |= {"directed": tensor.directed, "edges": len(tensor.weights)}
        reading |= {"weights": loaded.weights}
    elif isinstance(tensor, SparseTensor | DenseTensor):
        values = tensor.values if isinstance(tensor, SparseTensor) else tensor.entries
        reading |= {"entries": values.size}
    return reading | {"unused": list(loaded.unused)}


def format_description(reading: dict[str, Any]) -> str:
    """Format the result of `describe` as one line."""
    parts = [reading["kind"]]
    if "edges" in reading:
        parts += [
            "directed" if reading["directed"] else "undirected",
            f"{reading['nodes']:,} nodes",
        ]
        parts.append(f"{reading['edges']:,} edges")
        parts.append(f"weights from {reading['weights']}" if reading["weights"] else "no weights")
    else:
        parts += [f"{reading['nodes']:,} nodes", f"{reading['entries']:,} entries, as given"]
    return "; ".join([*parts, f"unused: {', '.join(reading['unused']) or 'nothing'}"])
