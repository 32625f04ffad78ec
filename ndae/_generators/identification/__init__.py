"""Estimating a machine's parameters from its terminal phasors."""
