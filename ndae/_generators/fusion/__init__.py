"""Refining the network's estimate with the units' own."""
