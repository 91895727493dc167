"""What the readers of networks share: labels, weights, and the limit on an edge's size."""

import unicodedata
from collections.abc import Hashable
from typing import Any

import numpy as np

from .._tensors.edges import Incidences
from .._tensors.hypergraph import Hypergraph
from .options import Options, doubt


def tidy_label(label: Any) -> Hashable:
    """As a field of a table is: composed, with plain spaces, and trimmed."""
    if isinstance(label, str):
        return unicodedata.normalize("NFC", label).replace("\xa0", " ").strip()
    return int(label) if isinstance(label, float) and label.is_integer() else label


def hypergraph(edges: Incidences, weights: Any, options: Options) -> Hypergraph:
    """Without the edges of more than `max_size` nodes. Their nodes stay."""
    if options.max_size is not None and (large := edges.sizes > options.max_size).any():
        doubt(f"max_size dropped {large.sum():,} of {len(large):,} edges")
        edges = edges.only(~large)
        weights = None if weights is None else np.asarray(weights)[~large]
    return Hypergraph._build(edges, weights)
