"""Checking the options that are plain Python numbers, and filling in their defaults."""

import math
from numbers import Integral, Real
from typing import Any

import jax.numpy as jnp
import numpy as np

from .._runtime.modes import is_concrete


def by_precision(value: float | None, dtype: Any, *, double: float, single: float) -> float:
    """An option's value, or its default for the dtype."""
    if value is not None:
        return float(value)
    return double if jnp.finfo(dtype).bits == 64 else single


def check_number(
    name: str, value: Any, low: float = 0, high: float = math.inf, optional: bool = False
) -> None:
    """Require a number strictly between `low` and `high`."""
    if optional and value is None:
        return
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a Python number, not {type(value).__name__}.")
    if not low < float(value) < high:
        limits = [f"above {low}"] * (low > -math.inf) + [f"below {high}"] * (high < math.inf)
        raise ValueError(f"{name} must be {' and '.join(['finite', *limits])}, but is {value}.")


def check_count(name: str, value: Any, least: int = 1) -> None:
    """Require an integer that is at least `least`, and fits in int32."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be an integer, not {type(value).__name__}.")
    if not least <= int(value) < 2**31:
        raise ValueError(f"{name} must be at least {least} and below 2**31, but is {value}.")


def positive_vector(name: str, vector: Any) -> Any:
    """Validate and convert an option that is a vector. `None` and traced values pass unchecked."""
    if vector is None or not is_concrete(vector):
        return vector
    vector = np.array(vector, float)
    if vector.ndim > 1 or not (np.isfinite(vector) & (vector > 0)).all():
        raise ValueError(f"{name} must be a positive number or a vector of them, but is {vector}.")
    return vector
