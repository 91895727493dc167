"""The tensor representations. Nothing here depends on a solver."""
