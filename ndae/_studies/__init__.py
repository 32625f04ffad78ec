"""Comparisons of estimators, and published studies."""
