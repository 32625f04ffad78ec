"""Observers that use one generator's terminal phasors and nothing of the network."""
