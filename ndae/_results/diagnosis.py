"""What a calibration has found wrong, and what it has left uncertain."""

from collections.abc import Mapping
from dataclasses import astuple, dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ndae._numerics.arrays import Real
from ndae._results.finding import Kind
from ndae._statistics.causes import Cause, Key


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
    channels: tuple[str, ...] = ()


@dataclass(frozen=True)
class Diagnosis:
    """What a calibration has made of its residuals.

    Attributes:
        leeway: What it has left uncertain.
        causes: What it has allowed for, with those in the wiring in the order in which they are undone.
        alternatives: For a cause, a tap or a shunt, the others that would explain the same nearly as well.
        troubles: The causes that are findings, in words.
        notes: The taps and shunts that have rivals, in words.
        taps: The positions among the transformers of the taps that surely differ from the case's, each with the
            standard deviation of its value.
        shunts: The same for the buses' shunts.
        has_changes: Whether a setting or the wiring is surely not as the fit had expected.
    """

    leeway: Leeway
    causes: tuple[Cause, ...] = ()
    alternatives: Mapping[Key, tuple[Cause, ...]] = field(default_factory=dict)
    troubles: tuple[Trouble, ...] = ()
    notes: tuple[str, ...] = ()
    taps: Mapping[int, float] = field(default_factory=dict)
    shunts: Mapping[int, float] = field(default_factory=dict)
    has_changes: bool = False

    def to_dict(self) -> dict[str, Any]:
        """As plain values, for JSON."""
        return {
            "leeway": [np.asarray(setting).tolist() for setting in astuple(self.leeway)],
            "causes": list(map(_as_list, self.causes)),
            "alternatives": [(*key, list(map(_as_list, others))) for key, others in self.alternatives.items()],
            "troubles": self.troubles,
            "notes": self.notes,
            "taps": list(self.taps.items()),
            "shunts": list(self.shunts.items()),
        }

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "Diagnosis":
        """The inverse of `to_dict`."""
        taps, shunts, *scales = stored["leeway"]
        return cls(
            leeway=Leeway(np.array(taps, float), np.array(shunts, float), *map(float, scales)),
            causes=tuple(map(_as_cause, stored["causes"])),
            alternatives={
                (kind, tuple(place)): tuple(map(_as_cause, rivals)) for kind, place, rivals in stored["alternatives"]
            },
            troubles=tuple(
                Trouble(kind, str(at), str(text), *map(tuple, names)) for kind, at, text, *names in stored["troubles"]
            ),
            notes=tuple(map(str, stored["notes"])),
            taps={int(k): float(deviation) for k, deviation in stored["taps"]},
            shunts={int(k): float(deviation) for k, deviation in stored["shunts"]},
        )


def _as_list(cause: Cause) -> list[Any]:
    return [cause.kind, cause.place, cause.value.real, cause.value.imag]


def _as_cause(stored: list[Any]) -> Cause:
    kind, place, real, imaginary = stored
    return Cause(str(kind), tuple(map(int, place)), complex(real, imaginary))
