"""The default solver. Read `solver`, `equations` and `tracker` first."""

from .solver import Homotopy

__all__ = ["Homotopy"]
