"""The accuracy of an eigenvector: proved bounds in `bounds`, and warnings in `conditioning`.

The core is the block whose eigenvalue is λ. A row's excess is λ minus its diagonal entry, and the
shifted value is λ minus the core's greatest diagonal entry.
"""
