"""Checking the start of a recording for mistakes in the whole file: its units, and the form of its angles.

The calibration corrects a channel or a PMU by the others. With these mistakes there are no others to go by.
"""

import math
import warnings
from collections.abc import Callable

import numpy as np

from grid.support.messages import listing, raise_problems
from ndae._calibration.problem import StaticProblem
from ndae._calibration.signatures import Readings
from ndae._calibration.snapshot import possible_samples
from ndae._calibration.wording import wrong_unit
from ndae._dae.accuracy import Accuracy
from ndae._dae.matrices import Matrices
from ndae._numerics.arrays import Complex, Real
from ndae._statistics.explanation import Explanation
from ndae._statistics.likelihood import threshold, variance_factor
from ndae._statistics.tuning import Tuning, window_length

_FARTHEST_VOLTAGE = 1.45  # as a factor; beyond any operating point, and short of √3
_SMALLEST_CURRENTS = 0.2  # of the case's; even a night's load is more than this
_JUDGED_FRAMES = 3  # spread over a window, so that a fault or a burst of bad data spoils only one
_ANGLE_MISTAKES: dict[str, Callable[[Complex], Complex]] = {
    "the angles look like radians, not degrees": lambda frame: np.abs(frame) * np.exp(1j * np.angle(frame, deg=True)),
    "the angles have the wrong sign": np.conj,
}


def refuse(problems: list[str], source: str) -> None:
    """Raise `InputError` if there are any."""
    if problems:
        problems = [*problems[:-1], f"{problems[-1]}. Correct the file or the channel map, or estimate with --no-check"]
    raise_problems(source, problems)


def find_mistakes(matrices: Matrices, phasors: Complex, tuning: Tuning) -> list[str]:
    """Those that these first frames show."""
    frames = phasors[np.isfinite(phasors).any(axis=1)][: window_length(matrices.rate, tuning)]
    if not len(frames):
        return []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # a silent channel has no median
        sizes = np.nanmedian(np.abs(frames), axis=0)
    judged = frames[np.linspace(0, len(frames) - 1, _JUDGED_FRAMES).astype(int)]
    return wrong_sizes(matrices, sizes) or _wrong_angles(matrices, possible_samples(matrices, judged), tuning)


def wrong_sizes(matrices: Matrices, sizes: Real) -> list[str]:
    """Voltages that are all far from 1 pu, grouped by their likely cause, and currents that are mostly impossible."""
    usual, by_cause = np.abs(matrices.at_rest), dict[str, list[str]]()
    voltages, currents = (
        np.flatnonzero(is_of_kind & np.isfinite(sizes)) for is_of_kind in (matrices.is_voltage, ~matrices.is_voltage)
    )
    with np.errstate(divide="ignore"):
        if (np.abs(np.log(sizes[voltages] / usual[voltages])) > math.log(_FARTHEST_VOLTAGE)).all():
            for k in voltages.tolist():
                cause = wrong_unit(matrices, k, sizes[k] / usual[k]) or _factor_text(sizes[k] / usual[k])
                by_cause.setdefault(cause, []).append(f"{matrices.channels[k].name} ({sizes[k]:.4g})")
    problems = [f"channel {listing(names)} looks {cause}" for cause, names in by_cause.items()]
    if len(currents) > 2 and not problems:
        factor = np.median(sizes[currents]) / np.median(usual[currents])
        if 0 < factor < _SMALLEST_CURRENTS:
            problems.append(
                f"the currents are about {1 / factor:.3g} times smaller than the case's, as if in another unit"
            )
        elif np.mean(sizes[currents] > matrices.largest_samples[currents]) > 0.5:
            problems.append(f"the currents are about {factor:.3g} times larger than the case's, as if in amperes")
    return problems


def _factor_text(factor: float) -> str:
    if 1 / _FARTHEST_VOLTAGE < max(factor, 1 / max(factor, 1e-9)) / math.sqrt(3) < _FARTHEST_VOLTAGE:
        return f"√3 times too {'large' if factor > 1 else 'small'} (line and phase values mixed up?)"
    return "not in per unit"


def _wrong_angles(matrices: Matrices, frames: Complex, tuning: Tuning) -> list[str]:
    """The mistake whose undoing passes the test in most of these frames."""
    is_present = np.asarray(np.isfinite(frames).all(axis=0))
    if not is_present.any():
        return []
    frames, closed = np.where(is_present, frames, 0), np.array([b.in_service for b in matrices.case.branches], bool)
    readings = Readings(frames[0], np.ones(len(is_present), complex), is_present, is_present)
    problem = StaticProblem(matrices, readings, matrices.channel_noise, Accuracy(), tuning, np.zeros_like(closed))
    space, estimator, _ = problem.rough_space((), closed, np.ones(len(matrices.model.flow.generation), bool))
    first = Explanation(space, ()).residuals

    def objective(frame: Complex) -> float:
        turn = np.exp(-1j * matrices.angle_ahead(np.where(is_present, frame, np.nan), matrices.at_rest))
        change, phasor_change = np.zeros(len(first)), (frames[0] - turn * frame) / estimator.expected.phasor_deviation
        change[estimator.channel_rows] = np.column_stack([phasor_change.real, phasor_change.imag])
        return float(np.sum((first + space.fit.left(change)) ** 2))

    as_given, freedom = np.median(list(map(objective, frames))), np.subtract(*space.fit.rows.shape)
    left, text = min(
        (np.median([objective(undo(frame)) for frame in frames]), text) for text, undo in _ANGLE_MISTAKES.items()
    )
    # A mistake in one PMU's wiring may also be eased a little by either, so the rest of the grid must then fit.
    limit = threshold(tuning.false_alarm, 1) * variance_factor(left - freedom)
    return [text] if as_given - left > limit and left < threshold(tuning.false_alarm, freedom) else []
