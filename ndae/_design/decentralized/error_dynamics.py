"""The error of one machine's observer over a step, on a region, with its nonlinear terms.

Truth and estimate see the same terminal phasors, each from its own rotor. So a d-axis signal differs between them by
the q-axis one times the angle error, and conversely. All that depends on the region is how far those signals, and
the slopes of saturation, are from their middle values.
"""

from functools import cache

import numpy as np
from scipy import linalg

import lmi
from ndae._dae.region import SPEED_PER_ANGLE
from ndae._dae.stator import set_stator_slopes
from ndae._dae.unit import Unit
from ndae._dae.unit_type import UnitType
from ndae._design.intervals import enclose
from ndae._numerics.arrays import Index, Real
from ndae._observer.estimate.decentralized import acceleration, terminal_jacobian
from ndae._observer.estimate.prediction import step_matrices
from ndae.models import Expression


def machine_system(
    unit: Unit, widths: Real, estimated: Index, drift: Real, noise: Real, Gamma: Real, h: float
) -> lmi.SampledSystem:
    """The system of a unit whose variables, vd, vq, id and iq stay within `widths` of their values at rest.

    `noise` holds the deviations of its fitted current, internal voltage and power. In those units, w is what noise
    and model error add to the true state's prediction, and v what they leave in its stator equations.
    """
    n, count = len(unit.start), len(estimated)
    J, centre = terminal_jacobian(unit), unit.arguments(unit.start)
    middle, spread = _slope_ranges(unit, J, centre, widths)
    set_stator_slopes(unit.stator, middle[n:])
    first, second, back = step_matrices(J[:n, :n], h)

    by_noise = np.column_stack([J[:n, -2:] * noise[0], np.eye(n)[1] * acceleration(unit) * noise[2]])
    covariance = h * np.diag(drift**2) + first @ by_noise @ by_noise.T @ first.T
    Bw = linalg.cholesky(covariance[np.ix_(estimated, estimated)], lower=True)

    # The signals by the variables, and how far from that each terminal signal can be for a unit error in the angle.
    vd, vq, i_d, iq = centre[n : n + 4]
    signals = np.vstack([np.eye(n), np.outer([vq, -vd, iq, -i_d], np.eye(n)[0])])
    reach = widths[n:]
    by_angle = np.abs(middle[:, n:]) @ reach
    spread[:, 0] += spread[:, n:] @ (np.abs(signals[n:, 0]) + reach)
    nominal, spread = middle @ signals, spread[:, :n]

    usual = np.where(np.array(unit.type.kinds) == "speed", SPEED_PER_ANGLE, 1.0)

    def bound(sizes: Real, error: Real) -> Real:
        """|Σ d_j·e_j|² ≤ Σ size_j·u_j · Σ size_j·e_j²/u_j, which is tight where the errors are as the `usual` u."""
        return np.asarray((np.sqrt(sizes @ usual * sizes / usual)[:, None] * error)[sizes > 0])

    # From here on an error is a matrix on e and the state terms, of which each of the two stages has the same.
    turning, bending = np.flatnonzero(middle[:n, n:].any(axis=0)), np.flatnonzero(spread[:n].any(axis=1))
    columns = np.hstack([middle[:n, n + turning], np.eye(n)[:, bending]])
    error, *terms = np.split(np.eye(count + 2 * columns.shape[1]), [count, count + columns.shape[1]])
    error = np.eye(n)[:, estimated] @ error
    old_rates = nominal[:n] @ error + columns @ terms[0]
    guess = error + first @ old_rates
    ahead = (guess + second @ (nominal[:n] @ guess + columns @ terms[1]) + back @ old_rates)[estimated]
    bounds = [
        matrix
        for at in (error, guess)
        for matrix in (*(reach[turning, None, None] * at[:1]), *(bound(spread[i], at) for i in bending))
    ]
    spread[n:, 0] += by_angle[n:]
    return lmi.SampledSystem(
        ahead[:, :count],
        Bw,
        nominal[n:, estimated],
        noise[1] * np.eye(2),
        np.sqrt(h) * Gamma,
        h,
        list(map(lmi.Term, ahead[:, count:].T, bounds)),
        [lmi.Term(np.eye(2)[i], bound(spread[n + i], np.eye(n)[:, estimated])) for i in range(2)],
    )


def _slope_ranges(unit: Unit, J: Real, centre: Real, widths: Real) -> tuple[Real, Real]:
    """The middle of each slope's range, and its half-width."""
    places, slopes = _moving_slopes(unit.type)
    widths = np.pad(widths, (0, len(centre) - len(widths)))
    ranges = zip(centre - widths, centre + widths, strict=True)
    low, high = enclose(slopes, dict(zip(unit.type.arguments, ranges, strict=True)))
    if not np.isfinite(high - low).all():
        raise lmi.SynthesisError("a slope of its equations is unbounded in the region")
    middle, spread = J.copy(), np.zeros_like(J)
    middle.flat[places], spread.flat[places] = (low + high) / 2, (high - low) / 2
    return middle, spread


@cache
def _moving_slopes(kind: UnitType) -> tuple[list[int], list[Expression]]:
    width, signals = len(kind.signals), set(kind.signals)
    places = [k for k, slope in enumerate(kind.slopes) if k // width != 1 and slope.free_symbols & signals]
    return places, [kind.slopes[k] for k in places]
