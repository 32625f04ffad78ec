"""A gain for each machine."""
