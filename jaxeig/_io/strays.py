"""Warning about labels that were probably not meant as nodes."""

import re
import unicodedata
from typing import Any

from .._tensors.hypergraph.tensor import Hypergraph
from .options import Loaded, add_warning

# The values that a spreadsheet shows when a formula fails.
SHEET_ERRORS = "#DIV/0!", "#N/A", "#NAME?", "#NULL!", "#NUM!", "#REF!", "#VALUE!"
_FRACTION = re.compile(r"[-+]?\d*[.,]\d+([eE][-+]?\d+)?")
_MISSING_VALUES = {"NA", "N/A", "n/a", "NaN", "nan", "NULL", "None", *SHEET_ERRORS}


def warn_about_suspicious_labels(loaded: Loaded) -> None:
    """Warn about fractions, missing values, text among integers, and labels that nearly match."""
    labels: Any = getattr(loaded.tensor, "labels", ())
    is_list = isinstance(loaded.tensor, Hypergraph)
    if not labels or not isinstance(labels[0], str):
        return
    non_integers = [text for text in labels if is_list and not (text.isdigit() and text.isascii())]
    if twins := _nearly_the_same(labels):
        message = f"{twins[0][:40]!r} and {twins[1][:40]!r} are read as different nodes"
    elif fractions := [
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
    format = "incidences" if loaded.kind == "incidence list" else "edges" if is_list else "matrix"
    add_warning(f"{message}. Confirm that with --format {format}")


def _nearly_the_same(labels: Any) -> tuple[str, str] | None:
    """Return two labels that differ only in case, in their letters' width, or in a final stop."""
    keys = [unicodedata.normalize("NFKC", label).casefold().removesuffix(".") for label in labels]
    if len(set(keys)) == len(keys):
        return None
    last = dict(zip(keys, labels, strict=True))
    return next((a, last[key]) for key, a in zip(keys, labels, strict=True) if a != last[key])
