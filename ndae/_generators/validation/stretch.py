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
    """

    time: Real
    voltage: Complex
    current: Complex
    doubt: Real
    errors: Complex
    size: float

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

    @cached_property
    def current_error(self) -> Real:
        """How far the current may be from its curve, in the period after each frame."""
        current = self.bridged[1]
        in_gap = ~(self.is_present & np.r_[self.is_present[1:], True])
        by_gap = _BRIDGE_ERROR * in_gap * np.abs(np.gradient(current))
        return np.asarray(np.sqrt(self.noise[1] ** 2 + self._roughness(1) ** 2 + by_gap**2 + self.doubt**2))

    @cached_property
    def is_rough(self) -> np.ndarray:
        """Whether there is a step in the period after each frame, or next to it."""
        return np.asarray((self._roughness(0) > _STEP) | (self.doubt > 0))

    def voltage_error(self, impedance: float) -> Real:
        """How far each frame's voltage may be from what the current gives through the stator's `impedance`."""
        after = _BLUR * (self._roughness(0) + impedance * self._roughness(1))
        by_current = impedance**2 * (self.noise[1] ** 2 + self.doubt**2)
        return np.asarray(np.sqrt(self.noise[0] ** 2 + by_current + np.maximum(after, np.r_[0, after[:-1]]) ** 2))

    def _roughness(self, which: int) -> Real:
        """The error in V (0) or I (1) over the period after each frame, from steps that stand out from the noise."""
        return np.asarray(_ERROR_BY_STEP * np.r_[step_sizes(self.bridged[which], self.noise[which]), 0])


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
        return Stretch(
            stretch.time[span], voltage, current, stretch.doubt[span], stretch.errors[:, :, span], stretch.size
        )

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
