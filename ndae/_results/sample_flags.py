"""The bits that say what became of each sample."""

import numpy as np

MISSING = 1
SUSPECT = 2
"""An innovation outlier: the sample was far from its channel's track, and was left out of its frame."""
AFTER_OUTLIER = 4
"""The channel is back on its track, so the suspect sample before this one was a gross error."""
BAD_DATA = 8
"""Identified as bad data, and left out."""
IMPOSSIBLE = 16
"""A value that no grid gives, which was left out."""
FROZEN = 32
"""The channel has long repeated one value while the others move, so it was left out."""
REJECTED = SUSPECT | BAD_DATA | IMPOSSIBLE | FROZEN


def withdraw_blame(flags: np.ndarray) -> None:
    """Take the samples that a test has blamed as no more than suspect."""
    flags[flags & BAD_DATA > 0] |= SUSPECT
    flags &= ~np.uint8(BAD_DATA | AFTER_OUTLIER)
