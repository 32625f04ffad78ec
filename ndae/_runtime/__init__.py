"""Compiled pieces that the simulator and every estimator share. None of them allocates."""
