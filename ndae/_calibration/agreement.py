"""Whether frames agree with the matrices that an observer has, so that it needs no new calibration."""

import math
from collections.abc import Mapping

import numpy as np

from grid import UnitOutput
from ndae._calibration.expectation import expect, with_dispatch
from ndae._calibration.problem import LEAST_NOISE
from ndae._calibration.snapshot import Snapshot, possible_samples
from ndae._calibration.terminal_fit import TerminalFit
from ndae._dae.matrices import Matrices
from ndae._dae.weights import EMF_SWING, is_noise_set
from ndae._numerics.arrays import Complex, Real
from ndae._statistics.likelihood import threshold
from ndae._statistics.linear_fit import PROBES, SMALLEST_SHARE, UNUSED
from ndae._statistics.noise import noise_freedom, noise_ratio_limit
from ndae._statistics.tuning import Tuning, window_length

_SAME_POINT = 0.01  # of a phasor's size; the ambient motion of the loads, which is no other operating point
_MOST_OUTLIERS = 0.1  # of the channels; a few that disagree in one frame may be bad data
_SAME_NOISE = 1.2  # as a factor; weights that are this far off cost a fit a few per cent
_NEAR_REST = 0.05  # of its size; a channel this near its value at rest has no gross error


def agrees(matrices: Matrices, snapshot: Snapshot, dispatch: Mapping[int, UnitOutput], tuning: Tuning) -> bool:
    """Whether the matrices suit a snapshot: it is at their operating point, fits their network and is no noisier."""
    return (
        not has_moved(matrices, snapshot.phasors, _SAME_POINT, tuning, len(snapshot.stretch))
        and not _is_well_above_one(_noise_ratios(matrices, snapshot), snapshot, tuning)
        and _meets_dispatch(matrices, dispatch, tuning)
        and obeys_network(matrices, snapshot, tuning)
    )


def is_quieter(matrices: Matrices, snapshot: Snapshot, tuning: Tuning) -> bool:
    """Whether the channels have clearly less noise than the matrices allow for."""
    return _is_well_above_one(1 / _noise_ratios(matrices, snapshot), snapshot, tuning)


def starts_at_rest(matrices: Matrices, frame: Complex, tuning: Tuning) -> bool:
    """Whether one frame is that of the operating point, but for its noise and perhaps a gross error."""
    is_off = _distance(matrices, frame) > _beyond_noise(matrices, tuning)
    return bool(is_off.sum() <= _MOST_OUTLIERS * np.isfinite(frame).sum())


def has_moved(matrices: Matrices, frame: Complex, share: float, tuning: Tuning, frames_in_mean: int = 1) -> bool:
    """Whether any phasor is further from rest than its noise explains, by this share of its own and a typical size."""
    size, is_voltage = np.abs(matrices.at_rest), matrices.is_voltage
    typical = 0 if is_voltage.all() else np.median(size[~is_voltage])
    noise = _beyond_noise(matrices, tuning) / np.sqrt(frames_in_mean)
    return bool((_distance(matrices, frame) > noise + share * (size + np.where(is_voltage, 0, typical))).any())


def has_recovered(matrices: Matrices, frame: Complex, channels: tuple[str, ...]) -> bool:
    """Whether one of these silent or distrusted channels has a sample that agrees with the operating point."""
    if not channels:
        return False
    is_named = np.isin([channel.name for channel in matrices.channels], channels)
    # A distrusted channel's noise is the size of its error, so half of that means that the error has gone.
    tolerance = np.maximum(matrices.channel_noise / 2, _NEAR_REST * np.abs(matrices.at_rest))
    return bool((_distance(matrices, frame) < tolerance)[is_named].any())


def _beyond_noise(matrices: Matrices, tuning: Tuning) -> Real:
    """The distance that no channel's noise reaches in a frame."""
    return math.sqrt(threshold(tuning.false_alarm / len(matrices.channels), 2)) * matrices.channel_noise


def _noise_ratios(matrices: Matrices, snapshot: Snapshot) -> Real:
    """Each measured noise over the one in the matrices; none if the user has stated the noise."""
    ratios = np.maximum(snapshot.noise, LEAST_NOISE) / matrices.channel_noise
    return ratios[:0] if is_noise_set(matrices.weights) else ratios[np.isfinite(ratios)]


def _is_well_above_one(ratios: Real, snapshot: Snapshot, tuning: Tuning) -> bool:
    """Whether one channel's noise, or that of all together, is larger than the scatter of its measurement explains."""
    if not len(ratios):
        return False
    freedom, chance = noise_freedom(len(snapshot.stretch)), tuning.false_alarm
    of_one = noise_ratio_limit(chance / len(ratios), freedom)
    of_all = noise_ratio_limit(chance, len(ratios) * freedom)
    return bool(ratios.max() > _SAME_NOISE * of_one or np.sqrt(np.mean(ratios**2)) > _SAME_NOISE * of_all)


def obeys_network(matrices: Matrices, snapshot: Snapshot, tuning: Tuning) -> bool:
    """Whether the snapshot fits the network's equations as well as its noise allows, whatever the machines do."""
    is_present, deviations = np.isfinite(snapshot.phasors), matrices.deviations
    deviations[matrices.layout.stators] = EMF_SWING
    noise = np.where(is_present, matrices.channel_noise / np.sqrt(len(snapshot.stretch)), UNUSED)
    fit = TerminalFit(matrices, deviations, noise)
    residuals = fit.residuals_of(np.where(is_present, snapshot.phasors - matrices.at_rest, 0)[None])[0]
    # Each row is tested as an outlier. Its residual keeps only a share of its variance, which seeded draws give. That
    # share is an estimate, and so is a noise that was measured.
    kept, freedom = (fit.probes**2).mean(axis=1), float(PROBES)
    if matrices.channel_errors and not is_noise_set(matrices.weights):
        freedom = 1 / (1 / PROBES + 1 / noise_freedom(window_length(matrices.rate, tuning)))
    limit = noise_ratio_limit(tuning.false_alarm / len(kept), 1, freedom) ** 2
    return bool((residuals**2 < limit * np.maximum(kept, SMALLEST_SHARE)).all())


def _meets_dispatch(matrices: Matrices, dispatch: Mapping[int, UnitOutput], tuning: Tuning) -> bool:
    """Whether the operating point has the given output."""
    model = matrices.model
    if not dispatch:
        return True
    given = with_dispatch(expect(matrices, matrices.at_rest, matrices.channel_noise, 0, 0), model, dict(dispatch), 0)
    off = (given.output - model.flow.generation).view(float) / given.output_deviation.view(float)
    stays_off = all(model.flow.generation[k] == 0 for k, unit in dispatch.items() if not unit.in_service)
    return stays_off and bool((off**2).max() < threshold(tuning.false_alarm, 1))


def _distance(matrices: Matrices, frame: Complex) -> Real:
    """How far each phasor is from rest, once the frame is turned to the model's angle reference; NaN if missing."""
    frame, at_rest = possible_samples(matrices, frame[None])[0], matrices.at_rest
    frame = frame * np.exp(-1j * matrices.angle_ahead(frame, at_rest))
    # The voltages' noise in that angle would show in every large current, so all that are near rest refine it.
    is_near = np.abs(frame - at_rest) < _NEAR_REST * np.abs(at_rest)
    turn = np.angle(np.sum((frame * at_rest.conj() / matrices.channel_noise**2)[is_near]))
    return np.asarray(np.abs(frame * np.exp(-1j * turn) - at_rest))
