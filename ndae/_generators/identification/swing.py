"""H and D from the swing equation, under a governor that is not known.

The acceleration is regressed on the power and on lags of the speed. One filter on both sides makes the errors white:
the noise in the angle, and a slow drift of Pm. A fast governor looks much like less inertia, and a record may not show
which of the two it has. So the fit is made for a family of governors, each is weighted by its marginal likelihood, and
the uncertainty includes their spread.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from ndae._generators.identification.parameter import Parameter, judged
from ndae._generators.observers.filters import smooth
from ndae._numerics.arrays import Real
from ndae._statistics.noise import noise_level
from ndae._statistics.steps import step_sizes

_CORNERS = (1.0, 2.0, 4.0, 8.0)  # rad/s; below the corner, Pm's drift outweighs the angle's noise
# A governor is a droop through two of these lags in s, with or without three slow ones beside it.
_FAST_LAGS = (0.0, 0.04, 0.07, 0.12, 0.2, 0.35, 0.55, 1.0)
_SLOW_LAGS = (0.6, 2.0, 8.0)
_DROOP, _DAMPING = 20.0, 1.5  # pu; the prior deviations of each governor's gain, and of D beside it
_NO_FAST_PART, _PURE_DAMPING = 0.3, 0.1  # prior probabilities; the pairs of lags share the rest
_LEAST_ANGLE_NOISE = 1e-6  # rad
_LEAST_EXCITATION = 4.0  # the power's variance, in that of its noise
_MODEL_ERROR = 0.025  # of H; what the instruments, a PMU's filter and a valve's limits leave, even with no noise
_FAMILY_ERROR = 0.25  # of what the governors change in H; the true one is none of them exactly
_FINEST = 1e-6  # of the motion's square; what a governor explains within this is rounding and sampling
_BLOCK = 1.0  # s; errors further apart than this are taken as independent
# At a step in the power, as shares of it: the error in the frame's mean power, and that in the angle in rad, which dies
# away with the damper windings.
_STEP_POWER_ERROR, _STEP_ANGLE_ERROR, _STEP_DECAY = 0.3, 0.15, 0.08
_LEAST_STEP = 0.01  # pu
_MOST_STEP_FRAMES = 200
_MIDDLING_LAGS = (0.12, 0.35)  # the pair that stands for all fast governors while the errors' variance is found
_START_LAGS = (0.1, *_SLOW_LAGS)  # s; the lags' unknown states at the first frame die away with these
_ANY_INERTIA = 1e3  # the prior deviation of ωs/2H, in times its first estimate
_TYPICAL_INERTIA = 5.0  # s
_ACCELERATION, _POWER = 0, 1  # the first two columns of a regression


def differences(delta: Real, power: Real, h: float) -> Real:
    """The columns acc, vel and pow, which obey the swing equation at every sample to order h²."""
    mean_power = (power[:-2] + 10 * power[1:-1] + power[2:]) / 12
    return np.column_stack([np.diff(delta, 2) / h**2, (delta[2:] - delta[:-2]) / (2 * h), mean_power])


class _Answer(NamedTuple):
    """One governor's ωs/2H with its variance, its D with that, and −2·log of its marginal likelihood and prior."""

    slope: float
    variance: float
    damping: float
    damping_variance: float
    cost: float


class _Regression:
    """The whitened columns of one record, as their inner products in units of the errors' variance."""

    def __init__(self, delta: Real, pe: Real, h: float, nominal: float) -> None:
        self._h, self._nominal = h, nominal
        acceleration, _, power = differences(delta, pe - pe[0], h).T
        speed = np.diff(delta)[:-1] / h / nominal  # in pu; backwards, so that it has none of the frame's own noise
        pairs = list(itertools.combinations_with_replacement(_FAST_LAGS, 2))
        self._fast = {pair: 2 + k for k, pair in enumerate(pairs)}
        self._slow = [2 + len(pairs) + k for k in range(len(_SLOW_LAGS))]
        lagged = [_lagged(speed, lags, h) for lags in (*pairs, *((T,) for T in _SLOW_LAGS))]
        frames = np.arange(len(power))
        starts = [frames >= 0, frames == 0, frames == 1, *(np.exp(-frames * h / T) for T in _START_LAGS)]
        columns = np.column_stack([acceleration, -power, *(-column for column in lagged), *starts])
        at_steps = _step_errors(pe, h, nominal)

        usual = [_POWER, self._fast[0.0, 0.0], self._fast[_MIDDLING_LAGS], *self._slow]
        self._corner = min(
            _CORNERS, key=lambda corner: self._unexplained(columns, at_steps, usual, len(starts), corner)
        )
        variance = self._unexplained(columns, at_steps, usual, len(starts), self._corner)
        self._columns = self._cleared(columns, at_steps, len(starts), self._corner, variance)
        self._products = self._columns.T @ self._columns
        noise = (
            len(power)
            * noise_level(pe) ** 2
            * np.sum(self._whitened(1.0 * (frames == 0), self._corner) ** 2)
            / variance
        )
        others = self._columns[:, usual[1:]]
        partialled_power = self._columns[:, _POWER] - others @ np.linalg.lstsq(others, self._columns[:, _POWER])[0]
        self._power_noise, self.excitation = noise, float(self._products[_POWER, _POWER] / max(noise, 1))
        values = np.linalg.lstsq(self._columns[:, usual], self._columns[:, _ACCELERATION])[0]
        self._slope = abs(values[0]) + 1e-9
        block_scores = np.add.reduceat(
            partialled_power * (self._columns[:, _ACCELERATION] - self._columns[:, usual] @ values),
            frames[:: round(_BLOCK / h)],
        )
        # Where the errors are not white after all, the blocks' scores for the slope scatter by this much more.
        self._inflation = max(
            1.0,
            float(block_scores @ block_scores / (partialled_power @ partialled_power + 1e-300)),
            _FINEST * self._products[_ACCELERATION, _ACCELERATION],
        )

    def answers(self) -> tuple[list[_Answer], list[_Answer]]:
        """Those for a steady Pm, and those for each governor."""
        direct, each = self._fast[0.0, 0.0], (1 - _NO_FAST_PART - _PURE_DAMPING) / (len(self._fast) - 1)
        steady, governed = list[_Answer](), list[_Answer]()
        for slow, answers in (({}, steady), (dict.fromkeys(self._slow, _DROOP), governed)):
            answers.append(self._answer({direct: _DAMPING} | slow, _NO_FAST_PART))
            answers.append(self._answer({direct: _DROOP} | slow, _PURE_DAMPING))
            for column in set(self._fast.values()) - {direct}:
                governed.append(self._answer({direct: _DAMPING, column: _DROOP} | slow, each))
        return steady, governed

    def _answer(self, spreads: dict[int, float], probability: float) -> _Answer:
        """For these columns beside the power, with these prior deviations of their gains. The speed's is first."""
        used, prior = [_POWER, *spreads], self._slope * np.array([_ANY_INERTIA, *spreads.values()])
        normal = self._products[np.ix_(used, used)] / self._inflation * np.outer(prior, prior) + np.eye(len(used))
        information_vector, covariance = (
            self._products[used, _ACCELERATION] / self._inflation * prior,
            np.linalg.inv(normal),
        )
        values = covariance @ information_vector
        cost = -information_vector @ values + np.linalg.slogdet(normal)[1] - 2 * math.log(probability)
        # Noise in the power adds to its square, which shrinks the slope and moves the rest.
        shrinkage = self._power_noise / self._inflation * covariance[:, 0] * prior[0] ** 2 * values[0]
        slope, damping = ((values + shrinkage) * prior)[:2]
        variances = ((np.diag(covariance) + shrinkage**2 / 4) * prior**2)[:2]
        # The backward difference is the speed less half a step's acceleration.
        slope, damping = slope / (1 - damping / self._nominal * self._h / 2), damping / slope
        return _Answer(slope, variances[0], damping, variances[1] / slope**2, float(cost))

    def _whitened(self, columns: Real, corner: float) -> Real:
        """Summed twice, which turns the acceleration into the angle, and high-passed at the corner."""
        from scipy import signal  # takes most of a second to import

        poles = np.exp(corner * self._h * signal.buttap(3)[1])
        return np.asarray(self._h**2 * signal.sosfilt(signal.zpk2sos([1, 0, 0], poles, 1), columns, axis=0))

    def _cleared(self, columns: Real, at_steps: Real, starts: int, corner: float, variance: float) -> Real:
        """Whitened and scaled, less what the last `starts` columns and the errors at steps can explain."""
        white, by_steps = (self._whitened(matrix, corner) / math.sqrt(variance) for matrix in (columns, at_steps))
        count = by_steps.shape[1]
        known = np.block([[white[:, -starts:], by_steps], [np.zeros((count, starts)), np.eye(count)]])
        basis = np.linalg.qr(known)[0]
        wanted = np.vstack([white[:, :-starts], np.zeros((count, white.shape[1] - starts))])
        return np.asarray(wanted - basis @ (basis.T @ wanted))

    def _unexplained(self, columns: Real, at_steps: Real, used: list[int], starts: int, corner: float) -> float:
        """The variance of the whitened errors. The filter is monic, so the least one is the likeliest."""
        kept = columns[:, [0, *used, *range(-starts, 0)]]
        variance = max(noise_level(np.cumsum(np.cumsum(columns[:, 0]))) * self._h**2, _LEAST_ANGLE_NOISE) ** 2
        cleared = self._cleared(kept, at_steps, starts, corner, variance)
        errors = cleared[:, 0] - cleared[:, 1:] @ np.linalg.lstsq(cleared[:, 1:], cleared[:, 0])[0]
        return max(float(variance * errors @ errors) / (len(columns) - kept.shape[1]), _LEAST_ANGLE_NOISE**2)


def _lagged(signal: Real, lags: tuple[float, ...], h: float) -> Real:
    for T in filter(None, lags):
        signal = smooth(signal, 1 / T, 1, h)
    return signal


def _step_errors(pe: Real, h: float, nominal: float) -> Real:
    """For each error that the steps in the power may bring, what one standard deviation adds to the acceleration."""
    steps = np.r_[step_sizes(pe, _LEAST_STEP), 0]
    lingering = smooth(steps, 1 / _STEP_DECAY, 1, h) / (1 - math.exp(-h / _STEP_DECAY))
    columns, typical_slope = [], nominal / (2 * _TYPICAL_INERTIA)
    for frame in np.argsort(-lingering)[: min(_MOST_STEP_FRAMES, (lingering > _LEAST_STEP / 10).sum())]:
        impulse = 1.0 * (np.arange(len(pe)) == frame)
        columns.append(_STEP_ANGLE_ERROR * lingering[frame] * np.diff(impulse, 2) / h**2)
        if steps[frame]:
            columns.append(_STEP_POWER_ERROR * steps[frame] * typical_slope * impulse[1:-1])
    return np.array(columns).reshape(-1, len(pe) - 2).T


def _mixture(answers: list[_Answer], *, of_damping: bool = False) -> tuple[float, float]:
    """The mean and the standard deviation of the slope, or of the damping, over these governors."""
    slopes, slope_variances, dampings, damping_variances, costs = np.array(answers).T
    values, variances = (dampings, damping_variances) if of_damping else (slopes, slope_variances)
    weights = np.exp((costs.min() - costs) / 2)
    mean = np.average(values, weights=weights)
    return float(mean), math.sqrt(np.average(variances + (values - mean) ** 2, weights=weights))


def fit_swing(delta: Real, pe: Real, h: float, nominal: float, other_delta: Real) -> dict[str, Parameter]:
    """H and D from a gap-free record. `other_delta` is the angle for reactances 5 % off, to count their effect."""
    regression = _Regression(delta, pe, h, nominal)
    if not regression.excitation > _LEAST_EXCITATION:
        return dict.fromkeys("HD", Parameter(status="not excited", reason="the rotor barely moves beyond the noise"))
    steady, governed = regression.answers()
    other_steady, other_governed = _Regression(other_delta, pe, h, nominal).answers()
    slope, deviation = _mixture(steady + governed)
    if not slope > 2 * deviation:
        return dict.fromkeys("HD", Parameter(status="not identifiable", reason="the swing equation does not fit"))
    H, by_reactance = nominal / 2 / slope, _mixture(other_steady + other_governed)[0] - slope
    by_family = _FAMILY_ERROR * (_mixture(steady)[0] - slope)
    share = math.hypot(2 * deviation, by_reactance, by_family, _MODEL_ERROR * slope) / slope
    inertia = judged("H", H, H * share)
    if min(answer.cost for answer in governed) < min(answer.cost for answer in steady):
        reason = "Pm is not constant, so D is mixed with a governor's gain"
        return {"H": inertia, "D": Parameter(status="not identifiable", reason=reason)}
    D, deviation = _mixture(steady, of_damping=True)
    error = math.hypot(2 * deviation, _mixture(other_steady, of_damping=True)[0] - D, _MODEL_ERROR * D)
    return {"H": inertia, "D": judged("D", D, error)}
