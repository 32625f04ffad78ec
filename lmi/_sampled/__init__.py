"""Observers in discrete time."""
