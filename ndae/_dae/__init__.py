"""A case as a nonlinear DAE: its units, its operating point, its matrices and their weights."""
