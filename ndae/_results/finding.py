"""What the observer has found wrong, and the verdict that follows."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from grid.support.clock import clock_text

Kind = Literal[
    "noisy", "biased", "frozen", "machine", "dispatch", "mistake", "misfit", "lost", "wiring", "clock", "silent"
]
Verdict = Literal["good", "doubtful", "lost"]
STANDBY_NOTE = "; the observer has moved to a gain for the channels that remain"  # ends a silence's text


@dataclass(eq=False)
class Finding:
    """A trouble from `time` on, with an `end` once it is over. `subject` names its channel, bus, unit or branch.

    A channel is "noisy", "biased" or "frozen". A channel's or a PMU's "wiring" is wrong, a PMU's "clock" is, or a PMU
    is "silent". A "machine" does not follow its data, or the PMUs rule out a unit's "dispatch". A "mistake" is a wrong
    unit in all the frames. The frames "misfit" the case, or the track is "lost". Where the data do not settle the
    subject, `candidates` names it and then its rivals. `channels` names those that it is about, unless it is about a
    whole PMU's clock or silence.
    """

    kind: Kind
    subject: str
    text: str
    time: float
    end: float | None = None
    candidates: tuple[str, ...] = ()
    channels: tuple[str, ...] = ()

    def __str__(self) -> str:
        until = "on" if self.end is None else f"to {clock_text(self.end)}"
        return f"From {clock_text(self.time)} {until}: {self.text}"


def verdict_of(findings: Iterable[Finding], provisional: np.ndarray | None) -> Verdict:
    """Lost if the track was ever lost; doubtful with any other finding or a provisional last frame; else good."""
    ends_provisional = provisional is not None and provisional[-1]
    kinds = {finding.kind for finding in findings}
    return "lost" if "lost" in kinds else "doubtful" if kinds or ends_provisional else "good"
