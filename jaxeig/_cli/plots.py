"""Plotting a command's result. Matplotlib is imported only when a plot is requested."""

import importlib.util
import io
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._io.write import Listing, write_file
from .printing import Report

ENDINGS = (".png", ".svg", ".pdf")


class _Settings(NamedTuple):
    # A bar chart shows at most this many rows, even if `--top` asks for more.
    max_bars: int = 40
    # The columns of numbers beyond this many are left out.
    max_columns: int = 5
    # The label of a bar is truncated to this many characters.
    max_label_length: int = 36
    # The curve of all the rows is sampled at this many points, which is ample for a smooth curve.
    max_curve_points: int = 2000
    # The curve shows logarithms if its largest value exceeds its smallest by more than this factor.
    log_scale_ratio: float = 1e3
    # The colour of the bars and of the curve.
    colour: str = "#2a6f97"


_SETTINGS = _Settings()

# Labels come from the user's file, so they must not be interpreted as mathematics or TeX.
_STYLE: Any = {
    "text.parse_math": False,
    "text.usetex": False,
    "axes.formatter.use_mathtext": False,
    "svg.fonttype": "none",
    "axes.spines.top": False,
    "axes.spines.right": False,
}


def check_matplotlib() -> None:
    if importlib.util.find_spec("matplotlib") is None:
        raise ValueError("--plot needs Matplotlib. Install it with: pip install matplotlib")


def draw(path: Path, title: str, report: Report, top: int, force: bool) -> None:
    """Write a figure with one panel for each listing of the report."""
    import matplotlib
    from matplotlib.figure import Figure

    max_bars = _SETTINGS.max_bars
    bar_counts = [min(top or max_bars, max_bars, len(listing.rows)) for listing in report.listings]
    heights, buffer = [1.2 + 0.24 * max(count, 4) for count in bar_counts], io.BytesIO()
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure(figsize=(9, 0.6 + sum(heights)), layout="constrained")
        figure.suptitle(_shorten(title, 90) + "\n" * bool(report.headline) + report.headline)
        panels = figure.subfigures(len(bar_counts), height_ratios=heights, squeeze=False)[:, 0]
        for panel, listing, count in zip(panels, report.listings, bar_counts, strict=True):
            _draw_listing(panel, listing, count)
        figure.savefig(buffer, format=path.suffix[1:].lower(), dpi=130)
    write_file(path, buffer.getvalue(), force)


def _draw_listing(panel: Any, listing: Listing, count: int) -> None:
    """Draw bars for the `count` top-ranked rows, and a curve of all the rows if there are more."""
    ranked, has_more = listing.ranked(), count < len(listing.rows)
    # A bar cannot show an infinite time, and a figure has room for only a few columns.
    columns = list(listing.columns.items())[: _SETTINGS.max_columns]
    finite = {name: np.where(np.isfinite(numbers), numbers, np.nan) for name, numbers in columns}
    listing = listing._replace(columns=finite)
    axes = panel.subplots(1, len(listing.columns) + has_more, squeeze=False)[0]
    for k, (name, numbers) in enumerate(listing.columns.items()):
        axes[k].barh(range(count), [numbers[row] for row in ranked[:count]], color=_SETTINGS.colour)
        names = [
            _shorten(listing.name(row, str), _SETTINGS.max_label_length) for row in ranked[:count]
        ]
        axes[k].set_yticks(range(count), [""] * count if k else names)
        axes[k].set(
            xlabel=f"{name} of {listing.effect}"
            if name == "amount"
            else _shorten(name, _SETTINGS.max_label_length)
        )
        axes[k].locator_params(axis="x", nbins=4)
        axes[k].invert_yaxis()
    axes[0].set_ylabel(listing.caption())
    if has_more:
        name, numbers = next(iter(listing.columns.items()))
        _draw_rank_curve(axes[-1], np.abs(np.asarray(numbers)[ranked]), name)


def _draw_rank_curve(axes: Any, magnitudes: np.ndarray, name: str) -> None:
    """Plot the magnitudes, which are in decreasing order, against their rank."""
    indices = np.unique(np.linspace(0, len(magnitudes) - 1, _SETTINGS.max_curve_points).astype(int))
    shown = magnitudes[indices]
    if shown.min() > 0 and shown.max() > _SETTINGS.log_scale_ratio * shown.min():
        shown, name = np.log10(shown), f"log10 of the {name}"
    axes.plot(indices + 1, shown, color=_SETTINGS.colour)
    axes.set(xlabel=f"rank among all {len(magnitudes):,}", ylabel=name)
    axes.locator_params(axis="x", nbins=4, integer=True)


def _shorten(text: str, length: int) -> str:
    """Escape text that is not printable, and truncate it to `length` characters."""
    text = text if text.isprintable() else ascii(text)
    return text if len(text) <= length else text[: length - 1] + "…"
