"""Tensors that are given as code: the public `Operator`, and the forms in which one is solved."""
