"""Improving a positive dominant vector with ARPACK."""

from collections.abc import Callable
from typing import Any, cast

import numpy as np
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

from .tuning import TUNING


def improved(
    product: Callable[[np.ndarray], np.ndarray], z: np.ndarray, tolerance: float
) -> np.ndarray | None:
    """A better z, with a greatest component of 1, or `None` if ARPACK does not converge.

    ARPACK is accurate only relative to the greatest component. So it finds the factors that
    multiply z, which are all of one size if z is nearly right.
    """
    n, z = len(z), z / z.max()
    if not z.min() > TUNING.negligible:  # the scaled products would underflow
        return None
    operator = cast(Any, LinearOperator)((n, n), lambda u: product(u * z) / z, dtype=float)
    options = {"v0": np.ones(n), "maxiter": TUNING.scaled_restarts, "tol": tolerance / 10}
    try:
        factors = np.abs(cast(Any, eigs)(operator, 1, which="LR", **options)[1][:, 0])
    except ArpackError:
        return None
    z = z * np.maximum(factors / factors.max(), TUNING.arnoldi_noise)
    return z / z.max()
