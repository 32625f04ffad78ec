"""The poles of a few signals, with their uncertainties, from vector autoregressions (VAR).

A linear grid that noise drives obeys y(n) = A₁·y(n−1) + … + Aₚ·y(n−p) + e(n) closely, and so does its ring-down. The
roots of that model include the grid's poles. Least squares damps them too much in a short record. So the model is
simulated and fitted again, a parametric bootstrap, which gives both that bias and the poles' scatter.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from ndae._numerics.arrays import Complex, Real

_DRAWS = 40  # of the bootstrap, which gives a deviation to about a tenth
_LOCAL_ROWS = 15  # over which the size of the errors is taken
_USUAL_ERROR = 1.5  # times the median size; rows with larger errors, as in a large swing, count for less
_LARGEST_ROOT = 0.999  # in a simulation, which must not grow


class Poles(NamedTuple):
    """Those with a positive frequency, in 1/s, with the `deviations` of their real and imaginary parts as such."""

    values: Complex
    deviations: Complex


class Autoregression:
    """A fit of this `order` to the columns of `data`, whose rows are `period` seconds apart.

    The rows that are `is_spoilt`, as by a switching, are neither predicted nor used to predict.
    """

    def __init__(self, data: Real, is_spoilt: np.ndarray, order: int, period: float) -> None:
        self._data, self._order, self._period = data, order, period
        self._weights: Real = 1.0 * (np.convolve(1.0 * is_spoilt, np.ones(order + 1), "valid") == 0)
        errors = self._fit(data)[1]
        whitened = np.linalg.qr(errors * self._weights[:, None]).Q
        sizes = np.sqrt(np.maximum(uniform_filter1d((whitened**2).sum(axis=1), _LOCAL_ROWS), 1e-30))
        self._weights = self._weights / np.maximum(sizes / (_USUAL_ERROR * np.median(sizes)), 1)
        self._coefficients, self._errors = self._fit(data)
        self.poles = self._poles(self._coefficients)

    def bootstrap(self) -> Poles:
        """The poles without their bias."""
        shrink = min(1.0, _LARGEST_ROOT / np.abs(self._roots(self._coefficients)).max())
        shift = math.log(shrink) / self._period
        found = np.array([self._nearest(self._poles(self._fit(data)[0]) - shift) for data in self._simulated(shrink)])
        low, middle, high = (
            np.quantile(found.real, share, axis=0) + 1j * np.quantile(found.imag, share, axis=0)
            for share in (0.16, 0.5, 0.84)
        )
        # A pole's variance goes with its rate of decay, which the shrinking has raised.
        decay = np.maximum(-self.poles.real, 1 / (self._period * len(self._data)))
        return Poles(2 * self.poles - middle, (high - low) / 2 * np.sqrt(decay / (decay - shift)))

    def _nearest(self, poles: Complex) -> Complex:
        return np.asarray(poles[np.abs(self.poles[:, None] - poles).argmin(axis=1)]) if len(poles) else 0 * self.poles

    def _fit(self, data: Real) -> tuple[Real, Real]:
        """The coefficients on the latest row first and on a constant last, and the errors."""
        order, count = self._order, len(data)
        past = np.hstack(
            [*(data[order - lag : count - lag] for lag in range(1, order + 1)), np.ones((count - order, 1))]
        )
        weighted = past * self._weights[:, None] ** 2
        normal = weighted.T @ past
        coefficients = np.linalg.solve(normal + 1e-12 * np.diag(normal.diagonal() + 1e-200), weighted.T @ data[order:])
        return coefficients, data[order:] - past @ coefficients

    def _roots(self, coefficients: Real) -> Complex:
        width = coefficients.shape[1]
        companion = np.eye(len(coefficients) - 1, k=-width)
        companion[:width] = coefficients[:-1].T
        return np.linalg.eigvals(companion).astype(complex)

    def _poles(self, coefficients: Real) -> Complex:
        roots = self._roots(coefficients)
        return np.asarray(np.log(roots[roots.imag > 0]) / self._period)

    def _simulated(self, shrink: float) -> Real:
        """Draws by rows by columns, with the roots times `shrink`. Each has the errors with random signs."""
        order, (count, width) = self._order, self._data.shape
        lags = self._coefficients[:-1] * np.repeat(shrink ** np.arange(1, order + 1), width)[:, None]
        used = int(np.count_nonzero(self._weights))
        errors = self._errors * math.sqrt(used / max(used - len(self._coefficients), 1))
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (count - order, _DRAWS, 1))
        draws = np.tile(self._data[::-1], (_DRAWS, 1, 1))  # backwards, so that each row's past lies after it
        for n in np.flatnonzero(self._weights).tolist():
            row = count - 1 - order - n
            past = draws[:, row + 1 : row + 1 + order].reshape(_DRAWS, -1)
            draws[:, row] = past @ lags + self._coefficients[-1] + signs[n] * errors[n]
        return np.asarray(draws[:, ::-1])
