"""Turning users' arguments into tensors: other libraries' objects, labels and dtypes."""
