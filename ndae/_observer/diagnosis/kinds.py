"""What can make a frame misfit, and the thresholds of the likelihood-ratio test for it.

A prior is the chance of that cause at one place, in a frame that misfits; only the ratios between them matter.
`hypotheses.freed_data` has their signatures.
"""

from typing import NamedTuple

from ndae._dae.matrices import Matrices
from ndae._statistics.likelihood import Kind, threshold, thresholds
from ndae._statistics.tuning import Tuning, false_alarm_in_a_frame

_STRAY_CURRENT = Kind("stray current", 0.01, 2)
_BAD_SAMPLE = Kind("bad sample", 0.01, 2)
_CHANGED_BRANCH = Kind("changed branch", 0.001, 4)
# The screen on single residuals only decides whether a frame is worth the test, so it need not know the grid's size. By
# default this count gives the six standard deviations that stored designs have always run with.
_SCREENED_RESIDUALS = 500_000


class Thresholds(NamedTuple):
    """For one row's residual, for the excess J of a whole frame, and for a cause at any one bus, channel or branch.

    The cause of the frame before is one hypothesis and not one of many, so it needs less by `persistence`. Noise can
    make a difference of `tie` between two causes, and of `room` between a branch's and that branch's switching.
    """

    row: float
    objective: float
    bus: float
    channel: float
    branch: float
    persistence: float
    tie: float
    room: float


def frame_thresholds(matrices: Matrices, rate: float, tuning: Tuning) -> Thresholds:
    """For tests that are made `rate` times a second."""
    case, chance = matrices.case, false_alarm_in_a_frame(rate, tuning)
    places = {_STRAY_CURRENT: len(case.buses), _BAD_SAMPLE: len(matrices.channels), _CHANGED_BRANCH: len(case.branches)}
    limits, tie = thresholds(places, chance), threshold(tuning.false_alarm, _STRAY_CURRENT.freedom)
    freedom = 2 * len(matrices.channels)
    return Thresholds(
        row=threshold(tuning.false_alarm / _SCREENED_RESIDUALS, 1),
        objective=threshold(chance, freedom) - freedom,
        bus=limits[_STRAY_CURRENT],
        channel=limits[_BAD_SAMPLE],
        branch=limits[_CHANGED_BRANCH],
        persistence=limits[_BAD_SAMPLE] - tie,
        tie=tie,
        room=threshold(tuning.false_alarm, _CHANGED_BRANCH.freedom),
    )
