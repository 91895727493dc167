"""Parsing `--cost`, `--cap` and `--efficacy`, whose values are all called prices here.

Each value is a number or the path of a table, and applies to one effect or to all of them.
"""

import math
import re
import warnings
from collections.abc import Hashable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._allocation.arguments import DEFAULTS
from .._inputs.link_names import LinkNames
from .._io.load import reporting_on_file
from .._io.options import Options

_BY_EFFECT = re.compile(r"([a-z]+)=(.+)")


class Price(NamedTuple):
    """One value of an option. An `effect` of `None` means that it applies to every effect."""

    effect: str | None
    value: float | Path


def parse_prices(text: str) -> list[Price]:
    """Parse an argument such as `2`, `costs.csv`, `links=2` or `recovery=0.3,protection=1`."""
    matches = [_BY_EFFECT.fullmatch(part) for part in re.split(r",(?=[a-z]+=)", text)]
    # The name of an existing file is taken whole, even if it contains `=`.
    if Path(text).is_file() or not all(matches):
        return [Price(None, _number_or_path(text))]
    return [Price(match[1], _number_or_path(match[2])) for match in matches if match]


def _number_or_path(text: str) -> float | Path:
    try:
        return float(text)
    except ValueError:
        return Path(text)


def resolve_prices(
    kind: str,
    given: Sequence[Price],
    shapes: Mapping[str, tuple[int, ...]],
    labels: Sequence[Hashable],
    links: LinkNames | None,
    options: Options,
) -> dict[str, float | np.ndarray]:
    """Return the costs, caps or efficacies of each effect, according to `kind`.

    Each is a number, or an array of the shape in `shapes` if a table covers the effect. A node or
    link that no table lists gets the number given for its effect, or else the number given for all
    effects, or else the default.
    """
    numbers: dict[str | None, float] = {}
    tables: dict[str, np.ndarray] = {}
    for effect, value in given:
        if effect not in (None, *shapes):
            raise ValueError(f"--{kind} names the effect {effect!r}, but --effect does not.")
        if not isinstance(value, Path):
            numbers[effect] = value
            continue
        # This import is deferred because the parser of tables is slow to import.
        from .._io.tables.keyed import read_keyed

        with reporting_on_file(value):
            effects = list(shapes) if effect is None else [effect]
            found = read_keyed(value, options, kind, effects, labels, links)
        if repeated := found.keys() & tables.keys():
            raise ValueError(f"--{kind} has two tables for {min(repeated)}.")
        tables |= found

    prices: dict[str, float | np.ndarray] = {}
    for effect, shape in shapes.items():
        number = numbers.get(effect, numbers.get(None))
        prices[effect] = default = DEFAULTS[kind] if number is None else number
        if (values := tables.get(effect)) is None:
            continue
        effect_links = links if effect == "links" else None
        missing = np.isnan(values)
        # A loop or a diagonal entry needs no price, so it does not count as missing.
        if effect_links:
            missing &= [len(set(row) - {None}) > 1 for row in effect_links.rows]
        if number is None and missing.any():
            first = (effect_links.rows if effect_links else labels)[int(missing.argmax())]
            # With the default size of 1, the group would be so cheap that every plan favoured it.
            if (kind, effect) == ("cost", "vaccination"):
                raise ValueError(f"The table of costs gives no size for the group {first!r}.")
            warnings.warn(
                f"The table gives no {kind} of {effect} for {missing.sum():,} of {len(values):,}, "
                f"such as {first!r}. They get {default:g}. Confirm that with --{kind} {default:g}.",
                stacklevel=2,
            )
        flat = np.full(math.prod(shape), default)
        flat[effect_links.places if effect_links else slice(None)] = np.where(
            np.isnan(values), default, values
        )
        prices[effect] = flat.reshape(shape)
    return prices
