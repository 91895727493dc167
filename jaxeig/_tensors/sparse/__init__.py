"""Tensors that are a list of terms or of entries."""
