"""A gain of its own for a machine that a severe event has thrown far from its estimate, or that slips poles.

The error in a rotor's angle changes its electrical power. Near rest that draws the error back, and the central gain
counts on it. Half a turn from the terminal voltage it drives the error on instead, at up to the same rate. So such a
machine gets a Kalman gain for a model without that term, with so much process noise that it is faster than either.
"""

import math

import numpy as np
from scipy import linalg

from ndae._numerics.arrays import Real
from ndae._observer.estimate.decentralized import acceleration, terminal_jacobian
from ndae._observer.estimate.error_flow import ErrorFlow

_MARGIN = 1.5  # the gain's bandwidth over the machine's own frequency
_SLOWEST_SWING = 2 * math.pi  # rad/s
_INPUT_SHARE = 1 / 3  # of the bandwidth, at which Pm, Efd and the fluxes are followed
_LEAK = 1e-3  # per s; makes what the emf does not show decay, which the Riccati equation needs


def thrown_gain(error: ErrorFlow, k: int) -> tuple[Real, float] | None:
    """For the unit at this position: the gain on its own λ, and the variance of its emf. None if off or unseen."""
    model, emf_rows = error.matrices.model, slice(2 * k, 2 * k + 2)
    unit, rows = model.units[k], np.arange(model.offsets[k], model.offsets[k + 1])
    information = float(np.trace(error.information[emf_rows, emf_rows])) / 2
    if unit.type.is_inverter or k in error.matrices.leaders or not (error.matrices.is_running[k] and information > 0):
        return None
    bandwidth, kinds = _MARGIN * max(error.frequencies[k], _SLOWEST_SWING), model.kinds[rows]
    emf, slow = error.emf[emf_rows][:, rows].toarray(), _INPUT_SHARE * bandwidth
    flow, error_size = terminal_jacobian(unit)[:-2, :-4] - _LEAK * np.eye(len(rows)), 1 / math.sqrt(information)
    on_speed = bandwidth**2 * error_size / (2 * math.pi * model.case.frequency)
    noise = np.select(
        [kinds == "speed", kinds == "pm", np.isin(kinds, ["flux", "emf"])],
        [on_speed, slow * on_speed / acceleration(unit), slow * error_size],
    )
    noise, is_estimated = np.hypot(noise, error.matrices.drift[rows]), np.isin(rows, error.estimated)
    block, seen = np.ix_(is_estimated, is_estimated), emf[:, is_estimated]
    try:
        covariance = linalg.solve_continuous_are(
            flow[block].T, seen.T / error_size, np.diag(noise**2)[block], np.eye(2)
        )
    except (linalg.LinAlgError, ValueError):  # the central gain then stays
        return None
    gain = np.zeros((len(rows), 2))
    gain[is_estimated] = -covariance @ seen.T
    return gain, float(np.trace(seen @ covariance @ seen.T))
