"""Recordings whose angles are given against the unit's own bus, or not at all.

Such a recording does not show how the rotor moves against the grid's clock. A recorded frequency restores that.
"""

from dataclasses import replace

import numpy as np
from scipy.integrate import cumulative_trapezoid

from grid import Recording
from ndae._dae.model import Model
from ndae._generators.observers.terminals import metered_units, terminal_channels
from ndae._numerics.arrays import Complex

_STILL = 1e-9  # rad; rounding. Any PMU's angle has far more noise
_DISTINCT = 1e3  # times that; the voltage's size must move this much more, or the bus may be an infinite one
NO_REFERENCE = (
    "its voltage angle never moves, so the angles are against its own bus or are missing; record the angle against "
    "the PMU's clock, or the bus's frequency as F_<bus>"
)


def with_absolute_angles(model: Model, recording: Recording) -> tuple[Recording, list[str]]:
    """The recording with such units' phasors turned by their buses' frequency, and the units that have none."""
    phasors, unreferenced = recording.phasors.copy(), []
    place = {name.upper(): k for k, name in enumerate(recording.channels)}
    for unit in (model.units[k].name for k in metered_units(model, recording.channels)):
        channels, frequency = terminal_channels(unit), f"F_{unit.partition('_')[0]}"
        if not _has_no_angle(recording[channels[0]]):
            continue
        if frequency not in recording or not (is_known := np.isfinite(recording[frequency])).any():
            unreferenced.append(unit)
            continue
        hertz = np.interp(recording.time, recording.time[is_known], recording[frequency][is_known].real)
        is_deviation = np.median(np.abs(hertz)) < model.case.frequency / 2
        slip = 2 * np.pi * (hertz - (0 if is_deviation else model.case.frequency))
        turn = np.exp(1j * cumulative_trapezoid(slip, recording.time, initial=0))
        phasors[:, [place[name.upper()] for name in channels]] = recording.select(channels) * turn[:, None]
    return replace(recording, phasors=phasors), unreferenced


def _has_no_angle(voltage: Complex) -> bool:
    voltage = voltage[np.isfinite(voltage) & (voltage != 0)]
    if not len(voltage):
        return False
    return bool(np.ptp(np.angle(voltage / voltage[0])) < _STILL and np.ptp(np.abs(voltage)) > _DISTINCT * _STILL)
