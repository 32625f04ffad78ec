"""What a calibration has found wrong, and what it has left uncertain."""

from collections.abc import Mapping
from dataclasses import astuple, dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ndae._numerics.arrays import Real
from ndae._results.finding import Kind
from ndae._statistics.causes import Cause

_CAUSE_LISTS = ("causes", "doubts", "unsettled")


@dataclass(frozen=True)
class Leeway:
    """The chance that each transformer's tap, and each bus's shunt, is not the case's.

    The scales say how many times larger than stated the errors of the channels, the lines and the loads have been seen
    to be.
    """

    tap_chances: Real
    shunt_chances: Real
    channel_scale: float = 1.0
    line_scale: float = 1.0
    load_scale: float = 1.0


class Trouble(NamedTuple):
    """A finding with no time."""

    kind: Kind
    subject: str
    text: str
    candidates: tuple[str, ...] = ()


@dataclass(frozen=True)
class Diagnosis:
    """The `causes` that the calibration has allowed for, and the `troubles` that they are in words.

    Those that are `unsettled` have rivals. `doubts` has them, and all that could be so in place of a cause. `taps` and
    `shunts` have the positions among the transformers and the buses of the settings that surely differ from the case's,
    each with the standard deviation of its value. It `has_changes` if a setting or a factor in the wiring is surely not
    as the fit had expected.
    """

    leeway: Leeway
    causes: tuple[Cause, ...] = ()
    doubts: tuple[Cause, ...] = ()
    unsettled: tuple[Cause, ...] = ()
    troubles: tuple[Trouble, ...] = ()
    taps: Mapping[int, float] = field(default_factory=dict)
    shunts: Mapping[int, float] = field(default_factory=dict)
    has_changes: bool = False

    def to_dict(self) -> dict[str, Any]:
        """As plain values, for JSON."""
        stored: dict[str, Any] = {
            name: [(own.kind, own.place, own.value.real, own.value.imag) for own in getattr(self, name)]
            for name in _CAUSE_LISTS
        }
        stored["leeway"] = [np.asarray(own).tolist() for own in astuple(self.leeway)]
        return stored | {"troubles": self.troubles, "taps": [*self.taps.items()], "shunts": [*self.shunts.items()]}

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "Diagnosis":
        """The inverse of `to_dict`."""
        causes: dict[str, Any] = {
            name: tuple(Cause(kind, tuple(map(int, place)), complex(*value)) for kind, place, *value in stored[name])
            for name in _CAUSE_LISTS
        }
        taps, shunts, *scales = stored["leeway"]
        return cls(
            leeway=Leeway(np.array(taps, float), np.array(shunts, float), *map(float, scales)),
            troubles=tuple(
                Trouble(kind, str(subject), str(text), tuple(rest)) for kind, subject, text, rest in stored["troubles"]
            ),
            taps={int(k): float(deviation) for k, deviation in stored["taps"]},
            shunts={int(k): float(deviation) for k, deviation in stored["shunts"]},
            **causes,
        )
