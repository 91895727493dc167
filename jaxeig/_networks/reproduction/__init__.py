"""The reproduction number of a gain and its transitions."""

from .interface import reproduction_number

__all__ = ["reproduction_number"]
