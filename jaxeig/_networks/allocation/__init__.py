"""Spending a budget so that the dominant eigenvalue falls furthest."""

from .interface import Allocation, allocate, minimum_budget

__all__ = ["Allocation", "allocate", "minimum_budget"]
