"""Hypergraphs, and the two layouts of their edges."""
