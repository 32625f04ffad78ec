"""Undoing mistakes in the wiring."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ndae._calibration.kinds import CLOCK, KINDS, RATIO, TURNED, WIRING
from ndae._numerics.arrays import Complex, Index, Real
from ndae._statistics.causes import Cause

_CANCELLED = 0.25  # of the smaller of two factors' distances from 1; a product within this is what their errors leave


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
    return tuple(cause for cause in causes if KINDS[cause.kind] in (*WIRING, CLOCK))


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


def followed_by(earlier: Sequence[Cause], later: Sequence[Cause]) -> tuple[Cause, ...]:
    """The causes that were found in frames from which the `earlier` ones had been taken out, together with those.

    A later one in the same channels is a change in the earlier one, and cancels it if the mistake has been mended.
    """
    causes = list(earlier)
    for cause in later:
        kind, place = KINDS[cause.kind], set(cause.place)
        overlapping = [previous for previous in wiring_causes(causes) if place & set(previous.place)]
        if kind.is_factor:  # factors commute, so only a swap stands between two
            swaps = [k for k, previous in enumerate(overlapping) if not KINDS[previous.kind].is_factor]
            same = [previous for previous in overlapping[max(swaps, default=-1) + 1 :] if previous.place == cause.place]
        else:
            same = [previous for previous in overlapping[-1:] if previous.key == cause.key]
        if not same:
            causes.append(cause)
            continue
        before = causes.pop(causes.index(same[-1]))
        value = (1 + before.value) * (1 + cause.value) - 1
        if abs(value) > _CANCELLED * min(abs(before.value), abs(cause.value)):
            generic = {"PMU": TURNED.name, "channel": RATIO.name, "current": RATIO.name}.get(kind.sites, kind.name)
            causes.append(Cause(before.kind if KINDS[before.kind].directions else generic, cause.place, value))
    return tuple(causes)
