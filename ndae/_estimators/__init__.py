"""Estimators, all behind one stepping interface."""
