"""The bits that say what became of each sample."""

MISSING = 1
SUSPECT = 2
"""An innovation outlier: the sample was far from its channel's track, and was left out of its frame."""
AFTER_OUTLIER = 4
"""The channel is back on its track, so the suspect sample before this one was a gross error."""
BAD_DATA = 8
"""Identified as bad data, and left out."""
