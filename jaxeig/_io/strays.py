"""The labels that are seldom meant as nodes."""

import re
from typing import Any

from .._tensors.hypergraph import Hypergraph
from .options import Loaded, doubt

SHEET_ERRORS = "#DIV/0!", "#N/A", "#NAME?", "#NULL!", "#NUM!", "#REF!", "#VALUE!"
_FRACTION = re.compile(r"[-+]?\d*[.,]\d+([eE][-+]?\d+)?")
_MISSING = {"NA", "N/A", "n/a", "NaN", "nan", "NULL", "None", *SHEET_ERRORS}


def question_strays(loaded: Loaded) -> None:
    """Doubt a fraction, a mark for a missing value, or a word among numbers."""
    labels: Any = loaded.tensor.labels if isinstance(loaded.tensor, Hypergraph) else ()
    if not labels or not isinstance(labels[0], str):
        return
    words = [label for label in labels if not (label.isdigit() and label.isascii())]
    if fractions := [w for w in words if not w[0].isalpha() and _FRACTION.fullmatch(w)]:
        found = f"numbers such as {fractions[0]} are read as labels, not as entries or weights"
    elif missing := _MISSING.intersection(words):
        found = f"{min(missing)!r} is read as a node, but may mark a missing value"
    elif 0 < len(words) < len(labels) / 3:
        found = (
            f"{words[0][:40]!r} is read as a node, but {len(labels) - len(words):,} of the "
            f"{len(labels):,} labels are whole numbers"
        )
    else:
        return
    format = "incidences" if loaded.kind == "incidence list" else "edges"
    doubt(f"{found}. Confirm that with --format {format}")
