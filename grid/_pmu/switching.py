"""Branches that are known to open or close during a recording."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Switching:
    """At `time`, on the recording's clock. A sole circuit between two buses needs no `circuit`."""

    time: float
    action: Literal["open", "close"]
    from_bus: int
    to_bus: int
    circuit: str | None = None
