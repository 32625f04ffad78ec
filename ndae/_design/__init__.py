"""Designing, storing and checking the network observer."""
