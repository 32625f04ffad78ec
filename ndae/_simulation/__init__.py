"""Staging events on a grid and recording what its PMUs would see."""
