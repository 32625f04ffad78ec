"""The classical-model scheme of Shakarami, Esfandiari, Shamsi and Menhaj, corrected, and its IEKF baseline."""

import cmath
import math

import numpy as np
from scipy import optimize

from ndae._generators.identification.swing import differences
from ndae._generators.observers.filters import hold_weights, smooth
from ndae._numerics.arrays import Complex, Real
from ndae._numerics.jit import kernel
from ndae._numerics.kalman import kalman_update, pair_weight

LIMITS = (0.02, 1.5)  # pu on the machine's base; any real machine's X'd lies between them
_GRID_POINTS = 80  # between those, in steps of about 5 %

_POPULATION, _GENERATIONS = 30, 50
_ELITE = 2  # the best ones, which pass unchanged into the next generation
_BLEND = 0.5  # a child may lie this share of its parents' distance outside them
_MUTATION_CHANCE = 0.1
_MUTATION_SIZE, _MUTATION_DECAY = 0.1, 0.9  # as a share of the limits' span, and its factor for each generation

_SMOOTHING_POLE = 20  # rad/s; above any swing
_VAGUE = 1e6  # a first variance that the data soon outweigh
_COMPLEX_STEP = 1e-20  # f(x + jε) has f(x) as its real part, and ε times the exact slope as its imaginary part
_ITERATIONS = 3  # of each of the IEKF's updates
LEAST_FILTER_NOISE = 0.01  # pu in P and Q; with less, the IEKF takes its model's errors for information


def genetic_reactance(v: Complex, i: Complex, emf: float, limits: tuple[float, float] = (0.14, 0.5)) -> float:
    """X'd for a known internal voltage, by a seeded genetic search on the error in Q."""
    power, square, random = v * i.conj(), np.abs(v) ** 2, np.random.default_rng(0)

    def cost(x: Real) -> Real:
        predicted = (np.sqrt(np.maximum(emf**2 * square - (x[:, None] * power.real) ** 2, 0)) - square) / x[:, None]
        return np.asarray(((power.imag - predicted) ** 2).sum(axis=1))

    population, births = random.uniform(*limits, _POPULATION), _POPULATION - _ELITE
    for generation in range(_GENERATIONS):
        population = population[cost(population).argsort()]
        # Each parent is the fitter of two that are drawn, which is the earlier one in this order.
        mother, father = population[random.integers(_POPULATION, size=(2, 2, births)).min(axis=0)]
        children = mother + random.uniform(-_BLEND, 1 + _BLEND, births) * (father - mother)
        is_mutated = random.random(births) < _MUTATION_CHANCE
        mutations = random.normal(0, _MUTATION_SIZE * np.ptp(limits) * _MUTATION_DECAY**generation, births)
        children += np.where(is_mutated, mutations, 0)
        population = np.r_[population[:_ELITE], np.clip(children, *limits)]
    return float(population[cost(population).argmin()])


def joint_reactance(v: Complex, i: Complex) -> tuple[float, float]:
    """The X'd that keeps |V + jX'd·I| most constant, and that voltage; NaN if there is no minimum within the limits."""
    sizes = np.mean(np.abs(v) ** 2), np.mean(np.abs(i) ** 2)

    def cost(x: float) -> float:
        return float(np.var(np.abs(v + 1j * x * i)) / (sizes[0] + x**2 * sizes[1]))

    grid = np.geomspace(*LIMITS, _GRID_POINTS)
    costs = np.array([cost(x) for x in grid])
    dips = np.flatnonzero((costs[1:-1] < costs[:-2]) & (costs[1:-1] < costs[2:])) + 1
    if not len(dips):
        return math.nan, math.nan
    k = dips[costs[dips].argmin()]
    x = optimize.minimize_scalar(cost, bounds=(grid[k - 1], grid[k + 1]), options={"xatol": 1e-10}).x
    return float(x), float(np.mean(np.abs(v + 1j * x * i)))


class HighGainObserver:
    """The angle, its rate and that rate's slope, from a third-order observer with all poles at -1/ε."""

    def __init__(self, h: float, epsilon: float) -> None:
        gains = np.array([[3 / epsilon], [3 / epsilon**2], [1 / epsilon**3]])
        kept, self._before, self._now = hold_weights(np.eye(3, k=1) - gains * [1, 0, 0], gains, h)
        self._kept, self._latest = np.ascontiguousarray(kept), (math.nan, np.zeros(3))

    def take(self, delta: Real) -> Real:
        """A row for each of these angles, which may be NaN only before the first one."""
        if math.isnan(self._latest[0]) and len(known := delta[np.isfinite(delta)]):
            self._latest = known[0], np.array([known[0], 0, 0])
        angles = np.r_[self._latest[0], np.where(np.isnan(delta), self._latest[0], delta)]
        states = np.vstack([self._latest[1], np.outer(angles[:-1], self._before) + np.outer(angles[1:], self._now)])
        _recur(self._kept, states)
        self._latest = angles[-1], states[-1]
        return np.where(np.isnan(delta)[:, None], np.nan, states[1:])


@kernel
def _recur(kept: Real, states: Real) -> None:
    """Add to each row what is `kept` of the one before."""
    for n in range(1, len(states)):
        for i in range(3):
            for j in range(3):
                states[n, i] += kept[i, j] * states[n - 1, j]


def recursive_swing(
    delta: Real, surplus: Real, h: float, nominal: float, published: bool = False
) -> tuple[float, float]:
    """H and D by recursive least squares from 1 s on, for `surplus` = Pm - P.

    The `published` form sets the high-gain observer's lagged slope against the unfiltered power, and is biased. The
    other filters both sides alike.
    """
    if published:
        _, vel, acc = HighGainObserver(h, h / 2).take(delta).T
    else:
        acc, vel, surplus = smooth(differences(delta, surplus, h), _SMOOTHING_POLE, 3, h).T
    estimate, covariance = np.zeros(2), _VAGUE * np.eye(2)
    for row in np.column_stack([nominal * surplus, -vel, acc])[round(1 / h) :]:
        cross = covariance @ row[:2, None]
        estimate += kalman_update(covariance, cross, 1 / (1 + row[None, :2] @ cross))[:, 0] * (
            row[2] - row[:2] @ estimate
        )
    return float(1 / (2 * estimate[0])), float(estimate[1] / estimate[0])


class IteratedEkf:
    """δ, ω in rad/s, and H, D and X'd as random walks, measured through P and Q with the noise `sigma`.

    X'd starts at `x0`. With no `emf`, the internal voltage is the one behind that in the first frame.
    """

    def __init__(self, emf: float | None, h: float, nominal: float, sigma: float, x0: float = 0.3) -> None:
        self._emf, self._h, self._nominal, self._sigma = emf, h, nominal, sigma
        # It starts as a typical machine at rest, and only ω has much noise.
        self._x, self._P = np.array([math.nan, 0, 5, 0, x0]), np.diag([0.1, 1, 2, 2, x0 / 3]) ** 2
        self._Q = np.diag([1e-10, (nominal * h * sigma / 10) ** 2, 1e-8, 1e-8, 1e-10])
        self._inputs = np.zeros(3)  # |V|, its angle and Pm in the latest frame

    def take(self, voltage: Complex, current: Complex, pm: Real) -> Real:
        """The five states at each frame. Through a gap, the voltage turns with the rotor."""
        states = np.zeros((len(voltage), len(self._x)))
        for row, v, i, drive in zip(states, voltage.tolist(), current.tolist(), pm.tolist(), strict=True):
            if not math.isnan(self._x[0]):
                self._step(v, i, drive)
            elif cmath.isfinite(behind := v + 1j * self._x[4] * i):
                self._x[0], self._emf = cmath.phase(behind), self._emf or abs(behind)
                self._inputs = np.array([abs(v), cmath.phase(v), drive])
            row[:] = self._x
        return states

    def _step(self, v: complex, i: complex, pm: float) -> None:
        before, h, probes = self._inputs, self._h, 1j * _COMPLEX_STEP * np.eye(len(self._x))
        if is_seen := cmath.isfinite(power := v * i.conjugate()):
            after = np.array([abs(v), before[1] + cmath.phase(v * cmath.exp(-1j * before[1])), pm])
        else:
            after = before + np.array([0, h * self._x[1], 0])
        start, middle, self._inputs = self._x[:, None] + probes, (before + after) / 2, after
        k1 = self._rates(start, before)
        k2 = self._rates(start + h / 2 * k1, middle)
        k3 = self._rates(start + h / 2 * k2, middle)
        end = start + h / 6 * (k1 + 2 * k2 + 2 * k3 + self._rates(start + h * k3, after))
        self._x = prior = end.real[:, 0]
        F = end.imag / _COMPLEX_STEP
        self._P = predicted = F @ self._P @ F.T + self._Q
        for _ in range(_ITERATIONS * is_seen):
            seen, self._P = self._powers(self._x[:, None] + probes, after), predicted.copy()
            C = seen.imag / _COMPLEX_STEP
            cross = predicted @ C.T
            gain = kalman_update(self._P, cross, pair_weight(C @ cross + self._sigma**2 * np.eye(2)))
            self._x = prior + gain @ ([power.real, power.imag] - seen.real[:, 0] - C @ (prior - self._x))

    def _powers(self, x: Complex, inputs: Real) -> Complex:
        size, angle, _ = inputs
        return np.array([self._emf * np.sin(x[0] - angle), self._emf * np.cos(x[0] - angle) - size]) * size / x[4]

    def _rates(self, x: Complex, inputs: Real) -> Complex:
        rates = np.zeros_like(x)
        rates[0] = x[1]
        rates[1] = (self._nominal * (inputs[2] - self._powers(x, inputs)[0]) - x[3] * x[1]) / (2 * x[2])
        return rates
