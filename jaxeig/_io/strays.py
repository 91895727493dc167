"""Warning about labels that were probably not meant as nodes."""

import re
from typing import Any

from .._tensors.hypergraph.tensor import Hypergraph
from .options import Loaded, add_warning

# The values that a spreadsheet shows when a formula fails.
SHEET_ERRORS = "#DIV/0!", "#N/A", "#NAME?", "#NULL!", "#NUM!", "#REF!", "#VALUE!"
_FRACTION = re.compile(r"[-+]?\d*[.,]\d+([eE][-+]?\d+)?")
_MISSING_VALUES = {"NA", "N/A", "n/a", "NaN", "nan", "NULL", "None", *SHEET_ERRORS}


def warn_about_suspicious_labels(loaded: Loaded) -> None:
    """Warn if a label is a decimal fraction, a missing value, or text among mostly integers."""
    labels: Any = loaded.tensor.labels if isinstance(loaded.tensor, Hypergraph) else ()
    if not labels or not isinstance(labels[0], str):
        return
    non_integers = [label for label in labels if not (label.isdigit() and label.isascii())]
    if fractions := [
        text for text in non_integers if not text[0].isalpha() and _FRACTION.fullmatch(text)
    ]:
        message = f"numbers such as {fractions[0]} are read as labels, not as entries or weights"
    elif missing := _MISSING_VALUES.intersection(non_integers):
        message = f"{min(missing)!r} is read as a node, but may mark a missing value"
    elif 0 < len(non_integers) < len(labels) / 3:
        message = (
            f"{non_integers[0][:40]!r} is read as a node, but "
            f"{len(labels) - len(non_integers):,} of the {len(labels):,} labels are whole numbers"
        )
    else:
        return
    format = "incidences" if loaded.kind == "incidence list" else "edges"
    add_warning(f"{message}. Confirm that with --format {format}")
