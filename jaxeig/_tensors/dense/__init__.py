"""Tensors that are stored as a full array."""
