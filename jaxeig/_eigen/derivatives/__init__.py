"""Implicit derivatives: the rules, the linearised equations, and the left vector."""
