"""The settings of the diagnosis."""

import math
from dataclasses import dataclass, fields

from grid import InputError

_FEWEST_FRAMES = 16  # of a window at a low frame rate; fewer would say too little of the noise
_LONGEST_TIME = 600.0  # s; frames are kept for the times below, so they bound the memory


@dataclass(frozen=True)
class Tuning:
    """How readily the observer finds something wrong, and how often it looks.

    Attributes:
        false_alarm: The chance that a test blames anything while all is sound: in one calibration, or in a minute of
            frames. Every threshold follows from it.
        rival_odds: A cause is settled if it is this many times likelier than any other. The rest are its rivals.
        window: The seconds of frames that a calibration takes. The default is about one period of the slower swings.
        drift_interval: The seconds between two looks at whether the operating point has moved.
        drift: The share by which a phasor must have moved for a new calibration. Up to the default, a stale load costs
            less than the other errors do.
        longest_lag: The most seconds by which a PMU is looked for to be late or early.
        longest_silence: The seconds without samples after which a PMU is reported as silent.
    """

    false_alarm: float = 0.001
    rival_odds: float = 20.0
    window: float = 1.5
    drift_interval: float = 30.0
    drift: float = 0.03
    longest_lag: float = 5.0
    longest_silence: float = 1.0

    def __post_init__(self) -> None:
        limits = {"false_alarm": (0, 1), "rival_odds": (1, math.inf), "drift": (0, 1), "drift_interval": (0, math.inf)}
        for entry in fields(self):
            lowest, highest = limits.get(entry.name, (0, _LONGEST_TIME))
            if not lowest < getattr(self, entry.name) < highest:
                raise InputError(f"{entry.name} must lie between {lowest:g} and {highest:g}, as {entry.default:g} does")


def window_length(rate: float, tuning: Tuning) -> int:
    """The frames that a calibration takes."""
    return max(round(tuning.window * rate), _FEWEST_FRAMES)


def false_alarm_in_a_frame(rate: float, tuning: Tuning) -> float:
    """The part of the false-alarm rate that falls on one frame of a minute."""
    return tuning.false_alarm / (60 * rate)


def rival_margin(tuning: Tuning) -> float:
    """The difference in the test's statistic that those odds amount to."""
    return 2 * math.log(tuning.rival_odds)
