"""Fitting the voltages and currents of the network to one frame."""
