"""Checking each machine's inertia against its swings.

Over a block of frames, the swing equation gives ω = −∫Pe / 2H − K·∫ω, plus a slow trend from the turbine. K stands for
the damping and the governor. A least-squares fit then gives H. A governor lags, which looks like less inertia, so an H
that is too small in the data is found at a far smaller error than one that is too large.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ndae._dae.matrices import Matrices
from ndae._numerics.arrays import Index, Real
from ndae._numerics.jit import inner, scalars

_BLOCK = 4.0  # s; two periods of a slow inter-area swing
_TREND_TERMS = 5  # of a polynomial; takes out what is slower than about 0.3 Hz
_LEAST_SWING = 5e-5  # pu of speed, RMS; five times the noise in its estimate
_MOST_LEFT = 0.08  # of the swing; a fit that leaves more holds a fault, a step or a driven turbine
_TOLERANCE = 0.1  # of H; errors in the lines and the channels stay below half of this
_GOVERNOR_LAG = 20.0  # pu of power for each pu of speed; the most that a droop of 2.5 % gives in quadrature
_GOVERNOR_LEAD = 2.0  # the same for a water turbine, whose power first moves the wrong way
BLOCKS_TO_AGREE = 2  # in a row, before a unit is reported
_SPEED, _ENERGY, _ANGLE = range(3)


class InertiaCheck(NamedTuple):
    """For the `units` whose own power the PMUs give. `places` are those of its speed, voltage and current in a row.

    A unit's `series` are its speed, −∫Pe / 2H and ∫ω. The block's sums are of their `products`, and of their `trends`
    along the orthonormal `basis`. `ratios` are the latest fitted H over the data's, and `strikes` count the blocks in a
    row in which that was out of bounds.
    """

    units: Index
    places: Index
    resistance: Real
    two_h: Real
    size_over_two_h: Real
    h: float
    basis: Real
    before: Real
    series: Real
    products: Real
    trends: Real
    ratios: Real
    strikes: Index
    state: Any


def make_inertia_check(matrices: Matrices, rate: float) -> InertiaCheck:
    model, count = matrices.model, len(matrices.model.units)
    inertias = np.array([2 * unit.machine.get("H", 0) * unit.rating for unit in model.units])
    is_checked = (inertias > 0) & (matrices.shared_load == 0) & ~matrices.is_tied
    is_checked &= [not unit.type.is_inverter for unit in model.units]
    is_checked[list(matrices.leaders)] = False
    units, phasors = np.flatnonzero(is_checked), len(model.z0) + 2 * count
    places = [model.speed_states, phasors + 2 * model.unit_bus, phasors + 2 * (len(model.buses) + np.arange(count))]
    frames = max(math.ceil(_BLOCK * rate), 4 * _TREND_TERMS)
    return InertiaCheck(
        units=units,
        places=np.column_stack(places)[units].astype(np.intp),
        resistance=model.stators[units, 0],
        two_h=inertias[units],
        size_over_two_h=model.sizes[units] / inertias[units],
        h=1 / rate,
        basis=np.ascontiguousarray(np.linalg.qr(np.vander(np.linspace(-1, 1, frames), _TREND_TERMS))[0]),
        before=np.zeros(len(units)),
        series=np.zeros((len(units), 3)),
        products=np.zeros((len(units), 3, 3)),
        trends=np.zeros((len(units), 3, _TREND_TERMS)),
        ratios=np.ones(len(units)),
        strikes=np.zeros(len(units), np.intp),
        state=scalars(frames=0),
    )


@inner
def check_inertia(check: InertiaCheck, row: Real) -> bool:
    """Take one frame's estimates. Returns whether a unit has been found to misfit, which is final."""
    n, series, has_changed = check.state.frames, check.series, False
    for k in range(len(check.units)):
        speed, v, i = row[check.places[k, 0]] - 1, check.places[k, 1], check.places[k, 2]
        power = row[v] * row[i] + row[v + 1] * row[i + 1] + check.resistance[k] * (row[i] ** 2 + row[i + 1] ** 2)
        series[k, _ENERGY] -= check.h * (power + check.before[k]) / (2 * check.two_h[k])
        series[k, _ANGLE] += check.h * (speed + series[k, _SPEED]) / 2
        series[k, _SPEED], check.before[k] = speed, power
        latest, products, trends = (series[k, 0], series[k, 1], series[k, 2]), check.products[k], check.trends[k]
        for a in range(3):
            for b in range(3):
                products[a, b] += latest[a] * latest[b]
            for term in range(_TREND_TERMS):
                trends[a, term] += latest[a] * check.basis[n, term]
    check.state.frames = (n + 1) % len(check.basis)
    if check.state.frames == 0:
        for k in range(len(check.units)):
            if check.strikes[k] < BLOCKS_TO_AGREE:
                _fit(check, k)
                has_changed |= check.strikes[k] == BLOCKS_TO_AGREE
            _clear(check, k)
    return has_changed


@inner
def _fit(check: InertiaCheck, k: int) -> None:
    """Judge the block, if the unit has swung in it and the swing equation explains that."""
    sums = check.products[k]
    for a in range(3):
        for b in range(a + 1):
            for term in range(_TREND_TERMS):
                sums[a, b] -= check.trends[k, a, term] * check.trends[k, b, term]
    swing, determinant = sums[_SPEED, _SPEED], sums[1, 1] * sums[2, 2] - sums[2, 1] ** 2
    if not (swing > len(check.basis) * _LEAST_SWING**2 and determinant > 0):
        return
    by_energy = (sums[2, 2] * sums[1, 0] - sums[2, 1] * sums[2, 0]) / determinant
    by_angle = (sums[1, 1] * sums[2, 0] - sums[2, 1] * sums[1, 0]) / determinant
    if by_energy > 0 and swing - by_energy * sums[1, 0] - by_angle * sums[2, 0] < _MOST_LEFT**2 * swing:
        check.ratios[k], frequency = 1 / by_energy, math.sqrt(swing / sums[_ANGLE, _ANGLE])
        by_governor = check.size_over_two_h[k] / frequency
        least, most = 1 - _TOLERANCE - _GOVERNOR_LAG * by_governor, 1 + _TOLERANCE + _GOVERNOR_LEAD * by_governor
        is_sound = least < check.ratios[k] < most
        check.strikes[k] = 0 if is_sound else check.strikes[k] + 1


@inner
def _clear(check: InertiaCheck, k: int) -> None:
    check.series[k, _ENERGY] = check.series[k, _ANGLE] = 0.0
    for a in range(3):
        for b in range(3):
            check.products[k, a, b] = 0.0
        for term in range(_TREND_TERMS):
            check.trends[k, a, term] = 0.0
