"""The per-machine Kalman filters, compiled. Each measures its two stator equations, whose true value is zero."""

from typing import NamedTuple

import numpy as np

from ndae._dae.plant import Plant
from ndae._dae.stator import Impedances, impedances_in, stator_residual
from ndae._dae.terminal import RATES, Terminal, evaluate, internal_voltage, linearise, present, terminal_of
from ndae._numerics.arrays import Complex, Index, Real
from ndae._numerics.jit import allocating_kernel, kernel
from ndae._numerics.kalman import kalman_update, pair_weight
from ndae._studies.baselines.unit_kernel import propagate

EKF, UKF, HEKF = range(3)
_HINF_BOUND = 10  # the H∞ filter's γ², in times the trace of P
_SERIES_TERMS = 6  # each gains a digit, with that bound


class Filters(NamedTuple):
    """All units' filters. Each estimates its first `sizes[k]` variables, and `noise` is a frame's process variance."""

    z: Real
    covariance: Real
    noise: Real
    sizes: Index
    stators: Real
    variances: Real
    previous: Complex
    h: float
    steps: int


@kernel
def _find_residual(plant: Plant, k: int, z: Real, terminal: Terminal, stator: Impedances, residual: Real) -> None:
    """The stator's, with the d-axis first."""
    present(plant, k, z, terminal)
    voltage, current = terminal_of(plant, k, len(z))
    value = stator_residual(stator, internal_voltage(plant, k), voltage, current)
    residual[0], residual[1] = -value.imag, value.real


@kernel
def _product(a: Real, b: Real, result: Real) -> None:
    """result = a·bᵀ, over the shape of `result` and the columns of `a`."""
    for i in range(result.shape[0]):
        for j in range(result.shape[1]):
            total = 0.0
            for k in range(a.shape[1]):
                total += a[i, k] * b[j, k]
            result[i, j] = total


@kernel
def _cholesky(P: Real, root: Real) -> None:
    for i in range(len(P)):
        for j in range(len(P)):
            total = P[i, j]
            for k in range(min(i, j)):
                total -= root[i, k] * root[j, k]
            if j == i:
                root[i, j] = max(total, 1e-30) ** 0.5
            else:
                root[i, j] = total / root[j, j] if j < i else 0.0


@allocating_kernel
def advance(plant: Plant, f: Filters, kind: int, xi: Complex, values: Real, first: bool) -> None:
    """Take the static estimates `xi` of successive frames."""
    units = len(f.sizes)
    for k in range(units):
        z, m = f.z[plant.offsets[k] : plant.offsets[k + 1]], f.sizes[k]
        n, stator, impedances = len(z), xi.shape[1] - units + k, impedances_in(f.stators, k)
        P, work = np.empty((m, m)), np.empty(n)
        jacobian, F, left = np.empty((n + 2, n + 4)), np.empty((m, m)), np.empty((m, m))
        points, residuals = np.empty((2 * m + 1, n)), np.empty((2 * m + 1, 2))
        cross, spread, residual = np.empty((m, 2)), np.empty((2, 2)), np.empty(2)
        for i in range(m):
            for j in range(m):
                P[i, j] = f.covariance[k, i, j]
        for frame in range(len(xi)):
            before = (f.previous[plant.unit_bus[k]], f.previous[stator])
            if frame:
                before = (xi[frame - 1, plant.unit_bus[k]], xi[frame - 1, stator])
            after = (xi[frame, plant.unit_bus[k]], xi[frame, stator])
            if frame or not first:
                if kind == UKF:
                    _sigma_points(z, P, F, points)
                    for point in points:
                        propagate(plant, k, point, before, after, f.h, f.steps, work)
                    _centre(points, z)
                    _covariance(points, points, P)
                    linearise(plant, k, impedances, jacobian)
                else:
                    propagate(plant, k, z, before, after, f.h, f.steps, work)
                    linearise(plant, k, impedances, jacobian)
                    _predict_covariance(jacobian, f.h / f.steps, f.steps, P, F, left)
                for i in range(m):
                    P[i, i] += f.noise[plant.offsets[k] + i]
                    for j in range(m):  # the noise in the current that drives the unit
                        driven = jacobian[i, n + 2] * jacobian[j, n + 2] + jacobian[i, n + 3] * jacobian[j, n + 3]
                        P[i, j] += f.h**2 * f.variances[k, 1] * driven
                if kind == UKF:
                    _sigma_points(z, P, F, points)
                    for j in range(len(points)):
                        _find_residual(plant, k, points[j], after, impedances, residuals[j])
                    _centre(points, work)
                    _centre(residuals, residual)
                    _covariance(points, residuals, cross)
                    _covariance(residuals, residuals, spread)
                else:
                    _find_residual(plant, k, z, after, impedances, residual)
                    linearise(plant, k, impedances, jacobian)
                    if kind == HEKF:
                        _inflate(P, left)
                    _product(P, jacobian[n:], cross)
                    _product(cross.T, jacobian[n:], spread)
                spread[0, 0] += f.variances[k, 0]
                spread[1, 1] += f.variances[k, 0]
                gain = kalman_update(P, cross, pair_weight(spread))
                for i in range(m):
                    z[i] -= gain[i, 0] * residual[0] + gain[i, 1] * residual[1]
            _report(plant, k, z, after, len(f.z), values[frame])
        for i in range(m):
            for j in range(m):
                f.covariance[k, i, j] = P[i, j]


@kernel
def _report(plant: Plant, k: int, z: Real, terminal: Terminal, variables: int, row: Real) -> None:
    """Write a unit's variables, Pm and Efd into a trajectory's row."""
    present(plant, k, z, terminal)
    evaluate(plant, k, RATES)
    for j in range(len(z)):
        row[plant.offsets[k] + j] = z[j]
    row[variables + 2 * k], row[variables + 2 * k + 1] = plant.results[len(z)], plant.results[len(z) + 1]


@kernel
def _predict_covariance(jacobian: Real, d: float, steps: int, P: Real, F: Real, left: Real) -> None:
    """P = F·P·Fᵀ for each of Heun's steps."""
    for i in range(len(P)):
        for j in range(len(P)):
            F[i, j] = (i == j) + d * jacobian[i, j]
            for k in range(len(P)):
                F[i, j] += d * d / 2 * jacobian[i, k] * jacobian[k, j]
    for _ in range(steps):
        _product(F, P, left)
        _product(left, F, P)


@allocating_kernel
def _inflate(P: Real, room: Real) -> None:
    """Lower P⁻¹ by γ⁻²·I. With γ² at ten times the trace of P it stays positive, and the series converges fast."""
    bound = 0.0
    for i in range(len(P)):
        bound += _HINF_BOUND * P[i, i]
    prior = P.copy()
    for _ in range(_SERIES_TERMS):  # P = prior + prior·P/γ²
        _product(prior, P, room)
        for i in range(len(P)):
            for j in range(len(P)):
                P[i, j] = prior[i, j] + (room[i, j] + room[j, i]) / (2 * bound)


@kernel
def _sigma_points(z: Real, P: Real, root: Real, points: Real) -> None:
    """The sigma points for α = 1, β = 2 and κ = 0: the mean, and one each way along every column of √(m·P)."""
    _cholesky(P, root)
    for s in range(len(points)):
        for j in range(len(z)):
            points[s, j] = z[j]
            if s and j < len(P):
                points[s, j] += (1 if s % 2 else -1) * len(P) ** 0.5 * root[j, (s - 1) // 2]


@kernel
def _centre(points: Real, mean: Real) -> None:
    """Their mean, which is then taken out of them."""
    for j in range(points.shape[1]):
        total = 0.0
        for s in range(1, len(points)):
            total += points[s, j] - points[0, j]
        mean[j] = points[0, j] + total / (len(points) - 1)
        for s in range(len(points)):
            points[s, j] -= mean[j]


@kernel
def _covariance(a: Real, b: Real, result: Real) -> None:
    """The covariance of two sets of centred sigma points."""
    _product(a[1:].T, b[1:].T, result)
    for i in range(result.shape[0]):
        for j in range(result.shape[1]):
            result[i, j] = result[i, j] / (len(a) - 1) + 2 * a[0, i] * b[0, j]
