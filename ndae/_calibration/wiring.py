"""Undoing mistakes in the wiring."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ndae._calibration.kinds import KINDS, WIRING
from ndae._numerics.arrays import Complex, Index, Real
from ndae._statistics.causes import Cause


class Wiring(NamedTuple):
    """Each channel is truly the one that was recorded at its place in `sources`, times its factor."""

    sources: Index
    factors: Complex

    def corrected(self, phasors: Complex) -> Complex:
        """Of one frame, or of a row for each."""
        return np.asarray(phasors.take(self.sources, axis=-1) * self.factors)

    def corrected_noise(self, noise: Real) -> Real:
        return np.asarray(noise[self.sources] * np.abs(self.factors))

    def inverse(self) -> "Wiring":
        """What takes corrected phasors back to the recorded ones."""
        places = np.argsort(self.sources)
        return Wiring(places, 1 / self.factors[places])


def wiring_causes(causes: Iterable[Cause]) -> tuple[Cause, ...]:
    return tuple(cause for cause in causes if KINDS[cause.kind] in WIRING)


def wiring_of(causes: Sequence[Cause], channel_count: int) -> Wiring:
    """What undoes those of these causes that are in the wiring, one after the other."""
    sources, factors = np.arange(channel_count), np.ones(channel_count, complex)
    for cause in wiring_causes(causes):
        place = list(cause.place)
        if KINDS[cause.kind].is_factor:
            factors[place] *= 1 + cause.value
        else:
            sources[place], factors[place] = sources[place[::-1]], factors[place[::-1]]
    return Wiring(sources, factors)
