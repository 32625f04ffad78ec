"""H and D by one least-squares fit of the swing equation, with uncertainties and a test of excitation."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ndae._generators.observers.filters import smooth
from ndae._generators.observers.fusion import noise_level
from ndae._numerics.arrays import Real

_POLE = 4.0
_GOVERNOR_LAGS = (0.3, 1.5, 8.0)
_LEAST_EXCITATION = 4.0
_BLOCKS = 12


@dataclass(frozen=True)
class Parameter:
    """A value with its `uncertainty`, about two standard deviations, or the reason why there is none."""

    value: float | None = None
    uncertainty: float | None = None
    status: Literal["identified", "not excited", "not identifiable"] = "identified"
    reason: str = ""

    def __str__(self) -> str:
        return (
            f"{self.value:.4g} ± {self.uncertainty:.2g}" if self.value is not None else f"{self.status} ({self.reason})"
        )


def judged(value: float, uncertainty: float, tolerated: float) -> Parameter:
    """The value, unless it is too uncertain to be of use."""
    if math.isfinite(value) and uncertainty <= tolerated:
        return Parameter(float(value), float(uncertainty))
    return Parameter(status="not identifiable", reason="the fits of this record disagree too much")


def differences(delta: Real, power: Real, h: float) -> Real:
    """The columns acc, vel and pow, which obey the swing equation at every sample to order h²."""
    mean_power = (power[:-2] + 10 * power[1:-1] + power[2:]) / 12
    return np.column_stack([np.diff(delta, 2) / h**2, (delta[2:] - delta[:-2]) / (2 * h), mean_power])


@dataclass(frozen=True)
class _Fit:
    value: Real  # 2H/ωs, and D per rad/s
    deviation: Real
    excitation: float
    explained: float
    misfit: float


def _regress(delta: Real, pe: Real, h: float, pole: float, lags: tuple[float, ...]) -> _Fit:
    """Regress the power on the motion. Lags of the speed stand in for any slow, linear governor."""

    def columns(angle: Real, power: Real) -> Real:
        acc, vel, mean_power = differences(angle, power, h).T
        lagged = [smooth(vel, 1 / T, 1, h) for T in lags]
        return smooth(np.column_stack([-acc, -vel, *lagged, mean_power]), pole, 3, h)

    data, steps = columns(delta, pe - pe[0]), np.arange(len(delta) - 2)
    # The constant, the lags' unknown starts, and the noise of the first samples, which no neighbour cancels.
    starts = [steps >= 0, steps == 0, steps == 1, *(np.exp(-steps * h / T) for T in lags)]
    basis = np.linalg.qr(smooth(np.column_stack(starts), pole, 3, h))[0]
    data -= basis @ (basis.T @ data)
    X, y = data[:, :-1], data[:, -1]
    scale = np.maximum(np.linalg.norm(X, axis=0), 1e-100)
    X = X / scale

    # Noise in the angle adds to the regressors' squares and would shrink H, so its expected share is taken out.
    impulse = 1.0 * (np.arange(len(delta)) == 2)
    response = noise_level(delta) * columns(impulse, 0 * impulse)[:, :-1] / scale
    gram, noise = X.T @ X + 1e-13 * np.eye(X.shape[1]), len(X) * response.T @ response
    excitation = float(1 / (np.linalg.inv(gram)[0, 0] * (noise[0, 0] + 1e-18 * len(X) / scale[0] ** 2)))
    gram[0, 0] -= noise[0, 0] if excitation > 2 else 0
    p = np.linalg.solve(gram, X.T @ y)
    residual = y - X @ p
    pulls = np.array([np.linalg.solve(gram, X[rows].T @ residual[rows]) for rows in np.array_split(steps, _BLOCKS)])
    # The residual is smooth, so it holds only about one independent value for each 1.3/pole seconds.
    white = (
        (residual**2).sum() / max(len(X) * h * pole / 1.3 - X.shape[1] - len(starts), 1) * np.diag(np.linalg.inv(gram))
    )
    deviation = np.sqrt(np.maximum((pulls**2).sum(axis=0), np.abs(white)))
    misfit = float(residual @ residual)
    return _Fit((p / scale)[:2], (deviation / scale)[:2], excitation, 1 - misfit / (float(y @ y) + 1e-300), misfit)


def fit_swing(delta: Real, pe: Real, h: float, nominal: float, other_delta: Real) -> dict[str, Parameter]:
    """H and D from a gap-free record. `other_delta` is the angle for reactances 5 % off, to count their effect."""
    fit, units = _regress(delta, pe, h, _POLE, _GOVERNOR_LAGS), np.array([nominal / 2, nominal])
    if not fit.excitation > _LEAST_EXCITATION:
        return dict.fromkeys("HD", Parameter(status="not excited", reason="the rotor barely moves beyond the noise"))
    if fit.explained < 0.5 or fit.value[0] <= 0:
        return dict.fromkeys("HD", Parameter(status="not identifiable", reason="the swing equation does not fit"))
    plain = _regress(delta, pe, h, _POLE, ())
    steady = plain.misfit < 1.5 * fit.misfit or plain.explained > 1 - 1e-5
    others = [_regress(delta, pe, h, _POLE * factor, _GOVERNOR_LAGS) for factor in (0.7, 1.5)]
    others += [_regress(delta, pe, h, _POLE, (0.1, *_GOVERNOR_LAGS))]
    # A variant that noise dominates says nothing about this fit's error.
    spread = np.max([0 * units, *(abs(o.value - fit.value) for o in others if o.excitation > 10)], axis=0)
    by_reactance = _regress(other_delta, pe, h, _POLE, _GOVERNOR_LAGS).value - fit.value
    (H, D), (error_H, error_D) = (
        units * fit.value,
        units * np.linalg.norm([2 * fit.deviation, spread, by_reactance], axis=0),
    )
    governed = Parameter(status="not identifiable", reason="Pm is not constant, so D is mixed with a governor's gain")
    return {"H": judged(H, error_H, 0.3 * H), "D": judged(D, error_D, max(0.3 * D, 0.5)) if steady else governed}
