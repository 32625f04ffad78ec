"""Numerical tools that know nothing of power grids: compiled sparse algebra, and parallel work."""
