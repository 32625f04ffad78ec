"""Checking the start of a recording against the model, for wrong units and reversed currents.

The grid need not be at the case's operating point, so a channel is blamed only when one of the usual mistakes explains
a misfit that loads and dispatch cannot.
"""

import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from grid import InputError
from grid.support.messages import listing, raise_problems
from ndae._calibration.calibrate import calibrate
from ndae._calibration.expectation import BRANCH_ERROR, CHANNEL_ERROR
from ndae._calibration.snapshot import take_snapshot, window_length
from ndae._dae.matrices import Matrices
from ndae._dae.weights import EMF_SWING
from ndae._numerics.arrays import Complex, Real
from ndae._numerics.least_squares import fit_data, fitted_noise, make_least_squares, reweigh

_ROOT3 = math.sqrt(3)
_FACTORS = {
    -1: "reversed",
    _ROOT3: "√3 times too large (line and phase values mixed up?)",
    1 / _ROOT3: "√3 times too small (line and phase values mixed up?)",
    **{10.0**k: f"{10 ** abs(k):,} times too {'large' if k > 0 else 'small'}" for k in (-6, -3, -2, -1, 1, 2, 3, 6)},
}
_SERIOUS = 150.0  # a misfit that noise, loads and dispatch do not reach
_MOST_LEFT = 0.2  # the share of the misfit that an explanation may leave
_MOST_LEFT_OVER = 5 * _SERIOUS  # and the most that it may leave of a very large one
_JUDGED_FRAMES = 15  # enough for a median that ignores gross errors
_SUSPECTS = 12
Mistake = tuple[str, np.ndarray, Callable[[Complex], Complex]]


def check_recording(matrices: Matrices, phasors: Complex, source: str) -> None:
    """Raise `InputError`, naming each channel whose unit or direction is wrong in these first frames."""
    frames = phasors[np.isfinite(phasors).any(axis=1)][: round(2 * matrices.rate)]
    if not len(frames):
        return
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # a silent channel has no median
        problems = _wrong_sizes(matrices, np.nanmedian(np.abs(frames), axis=0))
        if not problems and (problems := _wrong_factors(matrices, frames)) and _is_outage(matrices, frames):
            return
    if problems:
        problems[-1] += ". Correct the file or the channel map, or skip this check with --no-check"
    raise_problems(source, problems)


def _wrong_sizes(matrices: Matrices, sizes: Real) -> list[str]:
    """Voltages far from 1 pu, grouped by their likely cause, and currents that are nearly all too small."""
    case, groups = matrices.case, dict[str, list[str]]()
    for channel, size in zip(matrices.channels, sizes, strict=True):
        ratio = size / abs(matrices.model.voltage[channel.element]) if channel.kind == "V" else 1.0
        if abs(math.log(max(ratio, 1e-30))) > math.log(1.45):
            kv = case.buses[channel.element].base_kv
            units = {kv: "in kV", kv / _ROOT3: "in kV to ground", 1e3 * kv: "in V", 1e3 * kv / _ROOT3: "in V to ground"}
            causes = (units | _FACTORS).items()
            cause = next((text for factor, text in causes if 0.85 * factor < ratio < 1.15 * factor), "not in per unit")
            groups.setdefault(cause, []).append(f"{channel.name} ({size:.4g})")
    problems = [f"channel {listing(names)} looks {cause}" for cause, names in groups.items()]
    currents = ~matrices.is_voltage & np.isfinite(sizes)
    usual = np.abs(matrices.at_rest)
    if currents.sum() > 2 and 0 < 5 * np.median(sizes[currents]) < np.median(usual[currents]):
        factor = np.median(usual[currents]) / np.median(sizes[currents])
        problems.append(f"the currents are about {factor:.3g} times smaller than the case's, as if in another unit")
    return problems


def _wrong_factors(matrices: Matrices, frames: Complex) -> list[str]:
    judge, problems = _Judge(matrices), list[str]()
    if judge.misfit(frames[:_JUDGED_FRAMES]) < _SERIOUS:  # an event soon after the start is no mistake
        return []
    first = misfit = judge.misfit(frames)
    if misfit > _SERIOUS and (opened := _with_idle_lines_open(matrices, frames)):
        other = _Judge(opened)
        if (left := other.misfit(frames)) < _MOST_LEFT * misfit:
            judge, first, misfit = other, left, left
    while misfit > _SERIOUS and len(problems) < 20:
        trials = [(judge.misfit(_undone(frames, mistake)), mistake) for mistake in _mistakes(judge, frames)]
        least = min(left for left, _ in trials)
        left, mistake = min(((left, m) for left, m in trials if left < least + 10), key=lambda trial: trial[1][1].sum())
        without = judge.misfit(np.where(mistake[1] & ~mistake[1].all(), np.nan, frames))
        if misfit - left < _SERIOUS or (not mistake[1].all() and misfit - left < 0.9 * (misfit - without)):
            break
        frames, misfit = _undone(frames, mistake), left
        problems.append(mistake[0])
    is_explained = misfit <= max(_SERIOUS, min(_MOST_LEFT * first, _MOST_LEFT_OVER))
    return problems if is_explained else []


def _is_outage(matrices: Matrices, frames: Complex) -> bool:
    """Whether switching branches or units makes every channel fit."""
    try:
        found = calibrate(matrices, take_snapshot(matrices, frames[: window_length(matrices.rate)], matrices.rate), 0.0)
    except InputError:
        return False
    pairs = zip(found.matrices.case.branches, matrices.case.branches, strict=True)
    is_switched = bool(found.matrices.tripped) or any(new.in_service != old.in_service for new, old in pairs)
    return is_switched and not found.distrusted


def _with_idle_lines_open(matrices: Matrices, frames: Complex) -> Matrices | None:
    """The grid without the branches whose measured current is nil, if there are a few."""
    case, sizes = matrices.case, np.nanmedian(np.abs(frames), axis=0)
    for channel, size in zip(matrices.channels, sizes, strict=True):
        if channel.kind == "I" and size < 4 * matrices.weights.pmu:
            case = case.with_branch(channel.element, False)
    opened = sum(a.in_service != b.in_service for a, b in zip(case.branches, matrices.case.branches, strict=True))
    return None if not 0 < opened <= 1 + len(case.branches) / 10 else replace(matrices, switched=case)


def _undone(frames: Complex, mistake: Mistake) -> Complex:
    return np.where(mistake[1], mistake[2](frames), frames)


def _mistakes(judge: "_Judge", frames: Complex) -> Iterator[Mistake]:
    """Each usual mistake: its description, the channels that it touches, and how to undo it."""
    channels = judge.matrices.channels
    currents, buses = ~judge.matrices.is_voltage, np.array([c.bus for c in channels])
    everything = np.ones(len(channels), bool)
    yield "the angles look like radians, not degrees", everything, lambda y: abs(y) * np.exp(1j * np.angle(y, deg=True))
    yield "the angles have the wrong sign", everything, np.conj
    groups = {"every current": currents}
    for k in judge.suspects(frames):
        groups[f"channel {channels[k].name}"] = np.arange(len(channels)) == k
        if (own := currents & (buses == buses[k])).sum() > 1:
            groups[
                f"every current at bus {buses[k]} ({listing(channels[j].name for j in np.flatnonzero(own).tolist())})"
            ] = own
    kv = np.array([judge.matrices.case.buses[judge.matrices.case.bus_index[bus]].base_kv or 1e-9 for bus in buses])
    base = judge.matrices.case.base_mva / (_ROOT3 * kv)
    for name, group in groups.items():
        for factor, text in (*_FACTORS.items(), (1e3 * base, "to be in amperes"), (base, "to be in kA")):
            yield f"{name} looks {text}", group, lambda y, factor=factor: y / factor  # type: ignore[misc]


class _Judge:
    """The misfit of typical phasors, when each internal voltage may be far from the case's."""

    def __init__(self, matrices: Matrices) -> None:
        self.matrices = m = matrices
        model, first = m.model, m.network.shape[0]
        deviations = m.deviations
        deviations[m.layout.stators] = EMF_SWING
        steady_error = np.where(m.is_voltage, CHANNEL_ERROR, BRANCH_ERROR.imag) * abs(m.at_rest)
        deviations[first:] = np.hypot(deviations[first:], np.repeat(steady_error, 2))
        self._fit = make_least_squares(m.fit_matrix, deviations)
        self._spread = fitted_noise(self._fit, deviations, 64)[1][:, first:].std(axis=0) + 1e-3
        self._sources = model.network() @ model.xi0.view(float)
        self._xi, self._left = np.zeros(first), np.zeros(len(deviations))

    def misfit(self, frames: Complex) -> float:
        """Beyond what noise gives. A generator that draws power counts too."""
        m, frames = self.matrices, frames[:: math.ceil(len(frames) / _JUDGED_FRAMES)]
        turned = frames * np.exp([[-1j * m.angle_ahead(frame, m.at_rest)] for frame in frames])
        typical = np.ma.median(np.ma.masked_invalid(np.ascontiguousarray(turned).view(float)), axis=0)
        data = np.r_[self._sources, typical.filled(0)]
        reweigh(self._fit, np.r_[np.ones(len(self._xi)), ~np.ma.getmaskarray(typical)])
        fit_data(self._fit, data, self._xi, self._left)
        model, phasors = self.matrices.model, self._xi.view(complex)
        power, usual = ((p[model.unit_bus] * p[len(model.buses) :].conj()).real for p in (phasors, model.xi0))
        size = model.sizes
        self._drawn = np.where(usual > 0.1 * size, np.minimum(power + 0.05 * size, 0) / (0.01 * size), 0)
        return float(self._left @ self._left + self._drawn @ self._drawn - len(typical))

    def suspects(self, frames: Complex) -> list[int]:
        """The channels with the largest residuals, and the currents next to a generator that draws power."""
        self.misfit(frames)
        m, scaled = self.matrices, self._left[len(self._xi) :] / self._spread
        found = np.argsort(-np.abs(scaled.view(complex)))[:_SUSPECTS].tolist()
        for k in np.flatnonzero(self._drawn)[:_SUSPECTS]:
            columns = 2 * np.array([m.model.unit_bus[k], len(m.model.buses) + k])
            found += np.unique(m.measured[:, columns].nonzero()[0] // 2).tolist()
        return list(dict.fromkeys(found))
