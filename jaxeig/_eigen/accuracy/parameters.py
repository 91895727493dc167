"""The tuning constants of the bounds and the warnings."""

from typing import NamedTuple


class AccuracyParameters(NamedTuple):
    """The constants of this package, grouped by the module that reads them."""

    # Warnings (`conditioning.py`)

    # A warning is given if the estimated relative error of some component exceeds this.
    warning_threshold: float = 1e-3

    # Proved bounds (`enclosure.py`)

    # The trial vectors move each row's ratio by this multiple of its uncertainty, to allow for the
    # second-order terms that the linear solve ignores.
    safety_factor: float = 1.5
    # The limit on a trial vector's distance from x, in logarithms. A wider bound would be useless.
    max_log_width: float = 20.0

    # The choice of the component to hold fixed, or pin (`response.py`)

    # The pin is moved if another node has more than this many times its flux.
    max_flux_ratio: int = 4
    # The limit on the linear solves that are spent on finding a good pin.
    max_solves: int = 8


PARAMETERS = AccuracyParameters()
