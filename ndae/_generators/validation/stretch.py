"""A stretch of one unit's terminal phasors, with what is known of their errors."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.interpolate import Akima1DInterpolator

from ndae._numerics.arrays import Complex, Real
from ndae._statistics.noise import noise_level
from ndae._statistics.steps import step_sizes

VOLTAGE, CURRENT = 0, 1
SHORTEST = 2.0  # s
_LONGEST_BRIDGE = 0.15  # s; over a longer gap the phasors cannot be drawn from their neighbours
_LEAST_NOISE = 1e-4  # pu; no model and no instrument is better than this
_QUIET_SPANS = (8.0, 4.0, 2.0, 1.0, 0.5)  # s; the start is averaged over the longest of these that is at rest
_QUIET = 1.7  # times the noise in one part of a phasor; noise alone gives 1.41
_ERROR_BY_STEP = 0.3  # of its size, over the period that it is in, since its time within that is unknown
_BLUR = 0.2  # of that error; how far a PMU's filter makes the voltage and the current at a step contradict each other
_STEP = 0.002  # pu of that error; a jump in the voltage of about a hundredth
_BRIDGE_ERROR = 0.1  # of the change across a gap
_MOST_ERRORS = 14  # principal components that are fitted; each costs a run in every step of the fit
_LEAST_ERROR = 0.5  # times the noise, over all frames together; a smaller one cannot change a fit


@dataclass(frozen=True)
class Stretch:
    """V and I on the system base, with NaN in short gaps. The unit has this `size`.

    `doubt` is a further error in each frame's current, as a standard deviation. `errors` are those that do not average
    out, as from an instrument's ratio: for each independent one, what one standard deviation does to V and to I.
    `set_points` has those that were recorded, by the name of their variable.
    """

    time: Real
    voltage: Complex
    current: Complex
    doubt: Real
    errors: Complex
    size: float
    set_points: dict[str, Real]

    @property
    def period(self) -> float:
        return float(self.time[-1] - self.time[0]) / (len(self.time) - 1)

    @cached_property
    def is_present(self) -> np.ndarray:
        return np.asarray(np.isfinite(self.voltage))

    def between_frames(self, points: int) -> tuple[Complex, Complex]:
        """V and I at so many points in each period, on curves that do not overshoot at a step."""
        frames, both = np.flatnonzero(self.is_present), np.column_stack([self.voltage, self.current])
        curve = Akima1DInterpolator(frames, both[frames].view(float), method="makima")
        voltage, current = np.ascontiguousarray(curve(np.arange(frames[-1] * points + 1) / points)).view(complex).T
        return voltage, current

    @cached_property
    def bridged(self) -> tuple[Complex, Complex]:
        """V and I at the frames, with the gaps filled from those curves."""
        return self.between_frames(1)

    @cached_property
    def start(self) -> tuple[complex, complex, float]:
        """V and I at the first frame with less noise than its own, and the rate of V's angle in rad/s."""
        voltage, current = self.bridged
        angle, time = np.unwrap(np.angle(voltage)), self.time - self.time[0]
        size, turned = np.abs(voltage), current * np.exp(-1j * angle)
        for span in _QUIET_SPANS:
            first = time <= span
            rate, offset = np.polyfit(time[first], angle[first], 1)
            motion = np.std(size[first] + 1j * (angle[first] - rate * time[first]))
            current_noise = math.hypot(self.noise[1], self.noise[0] * abs(current[0]))
            if motion < _QUIET * self.noise[0] and np.std(turned[first]) < _QUIET * current_noise:
                turn = np.exp(1j * offset)
                return complex(size[first].mean() * turn), complex(turned[first].mean() * turn), float(rate)
        return complex(voltage[0]), complex(current[0]), float(rate)

    @cached_property
    def noise(self) -> tuple[float, float]:
        """In each part of V, and of I."""
        return max(noise_level(self.voltage), _LEAST_NOISE), max(noise_level(self.current), _LEAST_NOISE * self.size)

    def drive_error(self, which: int) -> Real:
        """How far the voltage or the current may be from its curve, in the period after each frame."""
        in_gap = ~(self.is_present & np.r_[self.is_present[1:], True])
        by_gap = _BRIDGE_ERROR * in_gap * np.abs(np.gradient(self.bridged[which]))
        return np.asarray(np.sqrt(self._variance(which) + self._roughness[which] ** 2 + by_gap**2))

    @cached_property
    def is_rough(self) -> np.ndarray:
        """Whether there is a step in the period after each frame, or next to it."""
        return np.asarray((self._roughness[VOLTAGE] > _STEP) | (self.doubt > 0))

    def output_error(self, which: int, gain: float) -> Real:
        """How far one phasor may be in each frame from what the other gives, through a stator with this `gain`."""
        other = 1 - which
        after = _BLUR * (self._roughness[which] + gain * self._roughness[other])
        by_noise = self._variance(which) + gain**2 * self._variance(other)
        return np.asarray(np.sqrt(by_noise + np.maximum(after, np.r_[0, after[:-1]]) ** 2))

    def _variance(self, which: int) -> Real:
        return self.noise[which] ** 2 + self.doubt**2 * (which == CURRENT)

    @cached_property
    def _roughness(self) -> Real:
        """The errors in V and in I over the period after each frame, from steps that stand out from the noise."""
        steps = [np.r_[step_sizes(phasors, noise), 0] for phasors, noise in zip(self.bridged, self.noise, strict=True)]
        return _ERROR_BY_STEP * np.array(steps)


StretchPair = tuple[Stretch, Stretch]
"""A stretch, and the same with as much noise again."""


def split_at_gaps(whole: Stretch, noisier: Stretch) -> list[StretchPair]:
    """The parts with no long gap that are long enough to use."""
    is_present = np.isfinite(whole.voltage) & np.isfinite(whole.current) & (whole.voltage != 0)
    frames = np.flatnonzero(is_present)
    runs = np.split(frames, np.flatnonzero(np.diff(frames) - 1 > _LONGEST_BRIDGE / whole.period) + 1)
    spans = [slice(run[0], run[-1] + 1) for run in runs if len(run) * whole.period >= SHORTEST]

    def part(stretch: Stretch, span: slice) -> Stretch:
        voltage, current = (
            np.where(is_present, phasors, np.nan)[span] for phasors in (stretch.voltage, stretch.current)
        )
        set_points = {name: values[span] for name, values in stretch.set_points.items()}
        errors = stretch.errors[:, :, span]
        return Stretch(stretch.time[span], voltage, current, stretch.doubt[span], errors, stretch.size, set_points)

    return [(part(whole, span), part(noisier, span)) for span in spans]


def with_main_errors(pairs: Sequence[StretchPair]) -> list[StretchPair]:
    """With only the principal components of their errors, which they share."""
    scaled = np.hstack(
        [(plain.errors / np.array(plain.noise)[:, None]).reshape(len(plain.errors), -1) for plain, _ in pairs]
    )
    squares, directions = np.linalg.eigh((scaled @ scaled.conj().T).real)
    main = directions[:, squares > _LEAST_ERROR**2][:, -_MOST_ERRORS:]

    def reduced(stretch: Stretch) -> Stretch:
        return replace(stretch, errors=np.tensordot(main.T, stretch.errors, 1))

    return [(reduced(plain), reduced(noisier)) for plain, noisier in pairs]
