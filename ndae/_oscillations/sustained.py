"""Oscillations that keep going: each spectral line is demodulated, and its envelope is judged."""

import math
from typing import NamedTuple

import numpy as np
from scipy import signal
from scipy.ndimage import maximum_filter1d, median_filter, minimum_filter1d

from ndae._numerics.arrays import Complex, Real
from ndae._oscillations.signals import LOWEST_HERTZ, Signals
from ndae._results.selection import runs

_SPANS = (10.0, 30.0, 90.0, 300.0)  # s, of the spectra in which lines are looked for
_PADDING = 4
_FLOOR_BINS = 12  # on either side of a line
_PROMINENCE = 15.0  # a line's power over that floor
_MOST_LINES = 12
_LEAST_SHARE = 1e-3  # of the strongest line's energy
_HIGHEST = 0.45  # of the frame rate
_SMOOTHING_CYCLES, _LEAST_SMOOTHING = 3.0, 2.0  # and seconds
_LEAST_CYCLES = 6.0
_CYCLES_AFTER_STEP = 15.0  # fewer cannot tell a forcing from a ring-down with little damping
_LONGEST_DIP = 3.0  # cycles
_BRIEF = 20.0  # s; what a step sets off, and what is over within this, may well be its ring-down
_FADING = 0.88  # the last third's level over the middle one's, below which it is dying away
_LEAST_DAMPING = 0.003  # what fades more slowly than this is taken as a forcing that weakens
_BUILD_UP, _SWELL = 5.0, 1.1  # cycles to the peak, and its rise over the first three; a ring-down starts at its own
# A mode that noise drives also swells and lasts for a while. A sustained oscillation is far above the level outside it,
# or far purer. Each row is enough: the cycles outside and the contrast with them, the cycles inside and their purity.
_SURE = ((2, 8, 0, 0), (10, 4, 0, 0), (2, 4, 10, 0.95), (0, 0, 12, 0.985), (0, 0, 40, 0.9), (0, 0, 120, 0.7))
_LEAST_PURITY = 0.85
_HARMONIC = 0.015  # of the frequency
_SAME_LINE = 0.06  # of the frequency


class Line(NamedTuple):
    """A sustained oscillation over these `frames`. `follows_step` is set if it began with a fault or a switching.

    Unless it `is_sure`, it may also be a mode with little damping. `harmonics` are the lines at its multiples.
    """

    hertz: float
    damping: float
    frames: slice
    energy: float
    follows_step: bool
    is_sure: bool
    hertz_uncertainty: float
    damping_uncertainty: float
    harmonics: tuple[float, ...] = ()


def find_lines(signals: Signals) -> list[Line]:
    """The sure ones first, and the strongest first among those."""
    lines: list[Line] = []
    for hertz, frames in _candidates(signals):
        lines += filter(None, [_judge(signals, hertz, frames)])
    lines.sort(key=lambda line: (not line.is_sure, -line.energy))
    lines = [
        line for k, line in enumerate(lines) if not any(is_near(line.hertz, earlier.hertz) for earlier in lines[:k])
    ]
    return _with_harmonics([line for line in lines if line.energy > _LEAST_SHARE * lines[0].energy])


def _with_harmonics(lines: list[Line]) -> list[Line]:
    """Each fundamental in the place of its family's first line."""

    def is_harmonic(line: Line, of: Line) -> bool:
        multiple = round(line.hertz / of.hertz)
        is_plain = of.is_sure or of.energy > line.energy
        return is_plain and multiple > 1 and abs(line.hertz / multiple / of.hertz - 1) < _HARMONIC

    families: dict[float, list[Line]] = {}
    for line in lines:
        lowest = min(
            (other for other in lines if is_harmonic(line, other)),
            key=lambda other: other.hertz,
            default=line,
        )
        families.setdefault(lowest.hertz, [lowest]).append(line)
    return [
        lowest._replace(
            is_sure=any(line.is_sure for line in family),
            harmonics=tuple(sorted(line.hertz for line in family if line is not lowest)),
        )
        for lowest, *family in families.values()
    ]


def is_near(hertz: float, other: float) -> bool:
    return abs(hertz - other) < _SAME_LINE * other


def amplitudes(values: Real | Complex, time: Real, hertz: float) -> Complex:
    """The complex amplitude of each real column at this frequency, under a Hann window and without its trend."""
    window = signal.windows.hann(len(time), sym=False)
    weights = 2 * window / window.sum() * np.exp(-2j * np.pi * hertz * (time - time[0]))
    return np.asarray(weights @ signal.detrend(values, axis=0))


def envelope(signals: Signals, hertz: float, frames: slice) -> Complex:
    """The complex amplitude over time, of the combination of the signals that shows it best in these frames."""
    components, time = signals.components, signals.time - signals.time[0]
    shape = amplitudes(components[frames], time[frames], hertz)
    demodulated = np.diff(components @ shape.conj(), prepend=components[0] @ shape.conj()) * np.exp(
        -2j * np.pi * hertz * time
    )
    window = signal.windows.hann(2 * round(max(_SMOOTHING_CYCLES / hertz, _LEAST_SMOOTHING) * signals.rate / 2) + 1)
    smoothed, covered = (signal.fftconvolve(series, window, "same") for series in (demodulated, np.ones(len(time))))
    return np.asarray(2 * smoothed / covered / np.linalg.norm(shape) / (2 * math.sin(math.pi * hertz / signals.rate)))


def _candidates(signals: Signals) -> list[tuple[float, slice]]:
    """The frequencies that stand out, each with the frames in which it does so most."""
    changes, found = np.diff(signals.components, axis=0), []
    for length in {min(round(span * signals.rate), len(changes)) for span in _SPANS}:
        hertz = np.fft.rfftfreq(_PADDING * length, 1 / signals.rate)
        is_inside = (hertz >= max(LOWEST_HERTZ, _LEAST_CYCLES / 2 * signals.rate / length)) & (
            hertz < _HIGHEST * signals.rate
        )
        for first in np.linspace(0, len(changes) - length, 2 * len(changes) // length - 1).astype(int):
            tapered = changes[first : first + length] * signal.windows.hann(length)[:, None]
            power = (np.abs(np.fft.rfft(tapered, _PADDING * length, axis=0)) ** 2).sum(axis=1)
            floor = median_filter(power, 2 * _FLOOR_BINS * _PADDING + 1, mode="mirror")
            for k in signal.find_peaks(power, _PROMINENCE * floor, distance=3 * _PADDING)[0]:
                if is_inside[k]:
                    found.append((power[k] / hertz[k] ** 2 / length, float(hertz[k]), slice(first, first + length)))
    chosen: list[tuple[float, slice]] = []
    for _, frequency, frames in sorted(found, key=lambda peak: -peak[0]):
        # A ring-down may be the strongest at a frequency where a forcing goes on later.
        if sum(is_near(frequency, other) for other, _ in chosen) < 3 and len(chosen) < 3 * _MOST_LINES:
            chosen.append((frequency, frames))
    return chosen


def _judge(signals: Signals, hertz: float, frames: slice) -> Line | None:
    """The line, if its envelope is that of a sustained oscillation."""
    phasor, cycle = envelope(signals, hertz, frames), signals.rate / hertz
    size = np.abs(phasor)
    held = minimum_filter1d(size, round(_LEAST_CYCLES * cycle), mode="constant")
    if not held.max() > 0:
        return None
    first, last = next(run for run in runs(size > held.max() / 2) if run[0] <= held.argmax() <= run[1])
    active = np.arange(first, last + 1)
    cycles, (start, middle, end) = len(active) / cycle, map(np.median, np.array_split(size[active], 3))
    # Two modes that beat cancel each other for a moment, so a short dip does not part a swing from its step.
    bridged = maximum_filter1d(size, round(_LONGEST_DIP * cycle)) > held.max() / 2
    since = next(run[0] for run in runs(bridged) if run[1] >= first) - _LONGEST_DIP * cycle / 2
    follows_step = any(since < stop and begin < first + len(active) / 2 for begin, stop in signals.steps)
    time, peak = (active - first) / signals.rate, size[active].argmax()
    builds_up = peak > _BUILD_UP * cycle and size[active][peak] > _SWELL * size[active][: round(3 * cycle)].max()
    builds_up &= not follows_step or peak > len(active) / 3  # modes that a fault sets off may beat at first
    if follows_step and last + 1 < len(size):  # and those beats may hide its fading from one third to the next
        middle = max(middle, math.sqrt(start * end))
    fades = end < _FADING * middle and not builds_up
    if follows_step and cycles < _CYCLES_AFTER_STEP:
        return None
    if fades and math.log(middle / end) > 2 * math.pi * _LEAST_DAMPING * cycles / 3:
        return None

    # The grid's own modes beat with it at first, so the later frames count for more.
    turning = np.polyfit(time, np.unwrap(np.angle(phasor[active])), 1, w=np.minimum(size[active], held.max()) * time)[0]
    purity = abs(np.mean(phasor[active] * np.exp(-1j * turning * time))) ** 2 / np.mean(size[active] ** 2)
    outside = np.delete(size, active)
    contrast = held.max() / np.median(outside) if len(outside) else 0.0
    is_sure = any(
        len(outside) >= cycles_outside * cycle and contrast >= least_contrast and cycles >= count and purity >= least
        for cycles_outside, least_contrast, count, least in _SURE
    )
    if not is_sure and purity < _LEAST_PURITY:
        return None
    found = hertz + turning / (2 * math.pi)
    if not is_near(found, hertz):  # what leaks in from a stronger line
        return None
    later = slice(0 if builds_up else len(active) // 2, None)
    damping = -np.polyfit(time[later], np.log(size[active][later]), 1)[0] / (2 * math.pi * found)
    is_brief = last + 1 < len(size) and time[-1] < _BRIEF
    energy, is_sure = float((size[active] ** 2).sum()), is_sure and not (follows_step and (fades or is_brief))
    by_phase = _slope_uncertainty(time, np.unwrap(np.angle(phasor[active])), cycle) / (2 * math.pi)
    by_size = _slope_uncertainty(time[later], np.log(size[active][later]), cycle) / (2 * math.pi * found)
    return Line(float(found), float(damping), slice(first, last + 1), energy, follows_step, is_sure, by_phase, by_size)


def _slope_uncertainty(time: Real, values: Real, cycle: float) -> float:
    """Two standard deviations, for values that the envelope's smoothing makes alike over some cycles."""
    left = values - np.polyval(np.polyfit(time, values, 1), time)
    return float(2 * left.std() / time.std() / math.sqrt(max(len(time) / (_SMOOTHING_CYCLES * cycle) - 2, 1)))
