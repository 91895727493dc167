"""A row of the comparison's table, and the chart of its main ratios."""

import numpy as np
from timing import row, show

SPEEDUPS = {}


def report(work, peer, ours, theirs, compile_time, target, note="", chart=None):
    """`target` is the least acceptable value of the peer's time over ours."""
    ratio = theirs / ours
    verdict = (
        "" if target is None else f"{target:.3g}, {'met' if ratio >= target else '**missed**'}"
    )
    compile_cell = show(compile_time) if compile_time else ""
    row(
        work,
        peer,
        show(ours),
        show(theirs),
        f"{ratio:,.0f}" if ratio >= 100 else f"{ratio:.3g}",
        verdict,
        compile_cell,
        note,
    )
    if chart:
        SPEEDUPS[chart] = ratio


def draw(path):
    import matplotlib.pyplot as plt

    names, ratios = zip(*sorted(SPEEDUPS.items(), key=lambda item: item[1]), strict=True)
    figure, axes = plt.subplots(figsize=(7.5, 0.8 + 0.25 * len(names)), layout="constrained")
    colours = ["#2a6f97" if ratio >= 1 else "#bc4b51" for ratio in ratios]
    axes.barh(names, np.array(ratios) - 1, left=1, color=colours)
    for place, ratio in enumerate(ratios):
        axes.text(
            max(ratio, 1) * 1.08,
            place,
            f"{ratio:,.0f}×" if ratio >= 10 else f"{ratio:.1f}×",
            va="center",
        )
    axes.axvline(1, color="black", linewidth=0.8)
    axes.set(
        xscale="log",
        xlim=(min(0.7, min(ratios) / 1.5), 3 * max(ratios)),
        xlabel="peer's time / jaxeig's time, after compilation",
    )
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=130)
