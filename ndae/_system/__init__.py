"""A case as a nonlinear DAE: its units, its operating point and its matrices."""
