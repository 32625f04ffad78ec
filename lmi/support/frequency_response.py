"""The gain of an observer that works on samples, against a plant that moves in continuous time.

A certificate for a sampled system takes the truth to follow the observer's own step. A real plant does not: the step
has an error of its own, in proportion to the plant's motion, and that is largest at the plant's resonances. The plant
need not be stable, so no Lyapunov matrix can bound it. But its response to each sinusoid is exact, and this module
finds the largest.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

from lmi._problem.system import Matrix

_BACKGROUND_POINTS = 24  # over the band; enough between resonances, which get points of their own
_RESONANT_DAMPING = 0.25  # a pole with more damping makes no peak that the background could miss
_UNDAMPED = 1e-7  # a damping ratio that is zero but for rounding
_CONTENDER = 0.75  # of the highest point; a lower local maximum is not refined, since no point is that far off its peak
_PEAK_TOLERANCE = 0.02  # of the distance between two points


class LinearPlant(NamedTuple):
    """dx/dt = a·x + b·w and y = c·x + d·w. The error that matters is Gamma·(x - x̂)."""

    a: Matrix
    b: Matrix
    c: Matrix
    d: Matrix
    Gamma: Matrix


class Step(NamedTuple):
    """An observer's step: s[k] = transition·s[k-1] + by_old·y[k-1] + by_new·y[k]. Its state s starts with x̂."""

    transition: Matrix
    by_old: Matrix
    by_new: Matrix

    def repeated(self, count: int) -> "Step":
        """So many steps as one, with y on a straight line between the two ends."""
        transition, by_old, by_new = np.eye(len(self.transition)), *np.zeros((2, *self.by_old.shape))
        for k in range(count):
            before, after = k / count, (k + 1) / count
            transition = self.transition @ transition
            by_old = self.transition @ by_old + (1 - before) * self.by_old + (1 - after) * self.by_new
            by_new = self.transition @ by_new + before * self.by_old + after * self.by_new
        return Step(transition, by_old, by_new)


class Peak(NamedTuple):
    """The largest gain, and its frequency. The gain is infinite at an undamped mode of the plant."""

    gain: float
    hertz: float


class FrequencyResponse:
    """From a sinusoidal w to the error at the samples, which are `period` seconds apart."""

    def __init__(self, plant: LinearPlant, step: Step, period: float) -> None:
        self._plant, self._transition, self._period = plant, step.transition, period
        self._Gamma = np.pad(plant.Gamma, ((0, 0), (0, len(step.transition) - len(plant.a))))
        self._old_by_state, self._new_by_state = step.by_old @ plant.c, step.by_new @ plant.c
        by_noise = np.vstack([plant.b, step.by_old @ plant.d, step.by_new @ plant.d])
        by_noise = linalg.qr(by_noise.T, mode="economic")[1].T  # has the same gain, with no more columns than rows
        self._by_noise = np.ascontiguousarray(by_noise)

    def gain(self, hertz: float) -> float:
        """The RMS error for the worst w of this frequency and of unit RMS."""
        a, s = self._plant.a, 2j * math.pi * hertz
        z = np.exp(s * self._period)
        by_drive = np.linalg.solve((z * np.eye(len(self._transition)) - self._transition).T, self._Gamma.T).T
        by_state = self._plant.Gamma - by_drive @ (self._old_by_state + z * self._new_by_state)
        by_rate = np.linalg.solve((s * np.eye(len(a)) - a).T, by_state.T).T
        weights = np.hstack([by_rate, -by_drive, -z * by_drive])
        error = weights.real.copy() @ self._by_noise + 1j * (weights.imag.copy() @ self._by_noise)
        return math.sqrt(np.linalg.eigvalsh(error @ error.conj().T)[-1])

    def peak(self, lowest: float) -> Peak:
        """The largest gain from `lowest` Hz to half the sampling rate."""
        highest = 0.5 / self._period
        plant = np.linalg.eigvals(self._plant.a).astype(complex) / (2 * math.pi)
        plant = plant[(lowest <= plant.imag) & (plant.imag <= highest)]
        if len(undamped := plant.imag[np.abs(plant.real) < _UNDAMPED * plant.imag]):
            return Peak(math.inf, float(undamped.min()))
        multipliers = np.linalg.eigvals(self._transition).astype(complex)
        observer = np.log(multipliers[multipliers != 0]) / (2 * math.pi * self._period)
        points = _points(np.r_[plant, observer], lowest, highest)
        gains = np.array([self.gain(hertz) for hertz in points])
        peaks = [Peak(float(gains.max()), float(points[gains.argmax()]))]
        for k in np.flatnonzero(gains >= _CONTENDER * gains.max()).tolist():
            first, last = max(k - 1, 0), min(k + 1, len(points) - 1)
            if gains[k] >= gains[first : last + 1].max():
                peaks.append(self._refined(points[first], points[k], points[last]))
        return max(peaks)

    def _refined(self, low: float, middle: float, high: float) -> Peak:
        nearest = min(gap for gap in (middle - low, high - middle) if gap > 0)
        options = {"xatol": _PEAK_TOLERANCE * nearest}
        found = optimize.minimize_scalar(lambda hertz: -self.gain(hertz), bounds=(low, high), options=options)
        return Peak(-float(found.fun), float(found.x))


def _points(poles: np.ndarray, lowest: float, highest: float) -> Matrix:
    """The frequencies to try: each resonant pole has one within half its width, and one that far to each side."""
    poles = poles[
        (lowest < poles.imag) & (poles.imag < highest) & (np.abs(poles.real) < _RESONANT_DAMPING * poles.imag)
    ]
    points = list(np.geomspace(lowest, highest, _BACKGROUND_POINTS))
    for pole in sorted(poles, key=lambda pole: abs(pole.real)):
        for hertz in pole.imag + abs(pole.real) * np.array([0, -1, 1]):
            if lowest < hertz < highest and np.abs(np.array(points) - hertz).min() > abs(pole.real) / 2:
                points.append(hertz)
    return np.sort(points)
