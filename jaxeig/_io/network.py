"""Normalisation of labels and the limit on an edge's size, which several readers share."""

import unicodedata
from collections.abc import Hashable
from typing import Any

import numpy as np

from .._tensors.hypergraph.edges import Incidences
from .._tensors.hypergraph.tensor import Hypergraph
from .options import Options, add_warning


def normalise_label(label: Any) -> Hashable:
    """Normalise a label in the way that a field of a table is normalised.

    Text is put in Unicode's composed form (NFC), has its non-breaking spaces replaced by ordinary
    ones, and is trimmed. A float that is a whole number becomes an integer.
    """
    if isinstance(label, str):
        return unicodedata.normalize("NFC", label).replace("\xa0", " ").strip()
    return int(label) if isinstance(label, float) and label.is_integer() else label


def build_hypergraph(edges: Incidences, weights: Any, options: Options) -> Hypergraph:
    """Build the hypergraph, dropping any edge of more than `max_size` nodes but not its nodes."""
    if options.max_size is not None and (large := edges.sizes > options.max_size).any():
        add_warning(f"max_size dropped {large.sum():,} of {len(large):,} edges")
        edges = edges.only(~large)
        weights = None if weights is None else np.asarray(weights)[~large]
    return Hypergraph._build(edges, weights)
