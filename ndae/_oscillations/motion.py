"""The grid's motion at one frequency, about the operating point that the observer has found."""

import contextlib
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from grid import Case, Recording, measurement_matrix
from ndae._dae.matrices import Matrices
from ndae._dae.model import Model
from ndae._dae.unit import Unit
from ndae._numerics.arrays import Complex, Real, real_form
from ndae._oscillations.signals import reference_angle
from ndae._oscillations.sustained import amplitudes
from ndae._results.sample_flags import MISSING, REJECTED
from ndae._results.trajectory import Trajectory

_MOST_ABSENT = 0.3  # of a channel's samples; the estimate stands in for up to so many
_SIDE_BINS = (-7, -5, -3, 3, 5, 7)  # of the window's spectrum, at which the noise is taken


@dataclass(frozen=True)
class Motion:
    """Complex amplitudes of real signals, in a frame that turns with the mean angle of the PMUs' voltages.

    Every signal goes as exp(`pole`·t), and that angle's own amplitude is `reference`. `at_rest` has the mean voltages
    and units' currents, and `estimated` the observer's amplitudes of their parts. `measured` has those of the channels'
    parts, which `measurement_rows` should give, with the `noise` of each channel. `ambient` is the same for the loads,
    as a share of each. The `units` have their controllers, and are at rest at this operating point.
    """

    pole: complex
    model: Model
    case: Case
    units: list[Unit]
    is_running: np.ndarray
    at_rest: Complex
    reference: complex
    estimated: Complex
    measurement_rows: sparse.csr_array
    measured: Complex
    noise: Real
    ambient: float


def motion_at(
    hertz: float, frames: slice, recording: Recording, estimate: Trajectory, matrices: Matrices, controlled: Model
) -> Motion:
    """Over these frames. `matrices` are those of the grid as it stood then, and `controlled` has its controllers."""
    assert estimate.marks is not None
    time, fitted = estimate.time[frames], np.hstack([estimate.voltage[frames], estimate.current[frames]])
    to_channels = measurement_matrix(matrices.case, matrices.channels)
    known = {name.upper() for name in recording.channels}
    given = [k for k, name in enumerate(estimate.channels) if name.upper() in known]
    samples = np.full((len(time), len(matrices.channels)), np.nan, complex)
    samples[:, given] = recording.select([estimate.channels[k] for k in given])[frames]
    is_absent = (estimate.marks[frames] & (MISSING | REJECTED) > 0) | np.isnan(samples)
    samples = np.where(is_absent, fitted @ to_channels.T, samples / matrices.channel_ratio)
    used = np.flatnonzero(is_absent.mean(axis=0) < _MOST_ABSENT)

    is_voltage = matrices.is_voltage[used]
    reference = reference_angle(samples[:, used[is_voltage]] if is_voltage.any() else estimate.voltage[frames])
    back = np.exp(-1j * reference)[:, None]
    parts, fitted = np.ascontiguousarray(samples[:, used] * back).view(float), np.ascontiguousarray(fitted * back)
    sides = [shifted for k in _SIDE_BINS if (shifted := hertz + k / np.ptp(time)) > hertz / 3]
    beside = np.median([np.abs(amplitudes(parts, time, side)) for side in sides], axis=0).reshape(-1, 2)
    noise, at_rest = np.linalg.norm(beside, axis=1), fitted.mean(axis=0)
    sizes = np.maximum(np.abs(to_channels[used] @ at_rest), matrices.model.typical_load)
    return Motion(
        pole=_pole(parts / np.repeat(sizes, 2), time, hertz),
        model=matrices.model,
        case=matrices.case,
        units=_units_at(at_rest, matrices.model, controlled),
        is_running=matrices.is_running,
        at_rest=at_rest,
        reference=complex(amplitudes(reference[:, None], time, hertz)[0]),
        estimated=amplitudes(fitted.view(float), time, hertz),
        measurement_rows=real_form(to_channels[used]),
        measured=amplitudes(parts, time, hertz),
        noise=noise,
        ambient=float(np.median((noise / sizes)[~is_voltage])) if not is_voltage.all() else 0.0,
    )


def _pole(signals: Real, time: Real, hertz: float) -> complex:
    """jω and the rate of growth, from how the amplitudes change when the window moves on by one frame."""
    earlier, later = amplitudes(signals[:-1], time[:-1], hertz), amplitudes(signals[1:], time[1:], hertz)
    return complex(np.log(np.vdot(earlier, later) / np.vdot(earlier, earlier)) / (time[1] - time[0]))


def _units_at(phasors: Complex, model: Model, controlled: Model) -> list[Unit]:
    """A unit that has no state of rest at its mean phasors is turned to them from the case's own."""
    by_name, units = {unit.name: unit for unit in controlled.units}, []
    for k, unit in enumerate(model.units):
        moved, voltage = by_name.get(unit.name, unit), complex(phasors[model.unit_bus[k]])
        turn = voltage / abs(voltage) / (moved.voltage / abs(moved.voltage)) if voltage else 1
        for terminals in (
            (voltage, complex(phasors[len(model.buses) + k])),
            (moved.voltage * turn, moved.current * turn),
        ):
            with contextlib.suppress(ValueError, ZeroDivisionError):
                moved = moved.at(*terminals)
                break
        units.append(moved)
    return units
