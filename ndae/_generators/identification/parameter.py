"""An identified value."""

import math
from dataclasses import dataclass
from typing import Literal

_MOST_UNCERTAINTY = 0.3  # of a value; one that is less sure is not given
_DAMPING_UNCERTAINTY = 0.5  # pu; tolerated in any D, since it may well be 0
_MOST_EMF_UNCERTAINTY = 0.1  # of the classical model's internal voltage


@dataclass(frozen=True)
class Parameter:
    """A value with its `uncertainty`, about two standard deviations, or the reason why there is none."""

    value: float | None = None
    uncertainty: float | None = None
    status: Literal["identified", "not excited", "not identifiable"] = "identified"
    reason: str = ""

    def holds(self, value: float) -> bool:
        """Whether this `value` lies within its uncertainty."""
        return self.value is not None and abs(self.value - value) <= (self.uncertainty or 0)

    def __str__(self) -> str:
        return (
            f"{self.value:.4g} ± {self.uncertainty:.2g}" if self.value is not None else f"{self.status} ({self.reason})"
        )


def judged(name: str, value: float, uncertainty: float) -> Parameter:
    """The value of the parameter with this name, unless it is too uncertain to be of use."""
    tolerated = (_MOST_EMF_UNCERTAINTY if name == "E" else _MOST_UNCERTAINTY) * value
    if name == "D":
        tolerated = max(tolerated, _DAMPING_UNCERTAINTY)
    if math.isfinite(value) and uncertainty <= tolerated:
        return Parameter(float(value), float(uncertainty))
    return Parameter(status="not identifiable", reason="the fits of this record disagree too much")
