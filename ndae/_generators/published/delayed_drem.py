"""DREM as Lorenz-Meyer and others published it: acc = −a1·vel + a2·(Pm − Pe), extended by delays."""

import math

import numpy as np

from ndae._generators.identification.swing import differences
from ndae._generators.observers.filters import smooth
from ndae._numerics.arrays import Real

_POLE = 0.5  # rad/s, of its two smoothers
_DELAY = 4  # s; the shorter one is a quarter of this, and comes behind a lead-lag
_LEAD_LAG_POLE = 4  # rad/s
_SETTLING = 12  # time constants of the smoothers, after which they have forgotten their start
_MEMORY = 100.0  # s, over which old frames are forgotten


def delayed_drem(delta: Real, pe: Real, pm: Real | None, h: float, gain: float = 0.0) -> Real:
    """a1 and a2 at each frame of a gap-free record; NaN until it has adapted. With no `pm`, that is a third unknown.

    With no `gain`, each frame's weight is its share of the squared determinants so far.
    """
    acc, vel, power = differences(np.unwrap(delta), pe - (pe[0] if pm is None else pm), h).T
    constant = [np.ones(len(acc))] if pm is None else []
    now = smooth(np.column_stack([-vel, -power, *constant, acc]), _POLE, 2, h)
    delay, led = round(_DELAY / h), now + smooth(now, _LEAD_LAG_POLE, 1, h) / 2
    frames = np.arange(math.ceil((_SETTLING / _POLE + _DELAY) / h), len(now))
    rows = np.stack([now[frames], now[frames - delay], led[frames - delay // 4]][: now.shape[1] - 1], axis=1)
    determinants = np.linalg.det(rows[:, :, :-1])
    frames, rows, determinants = (values[determinants != 0] for values in (frames, rows, determinants))
    solutions = np.linalg.solve(rows[:, :, :-1], rows[:, :, -1:])[:, :2, 0]
    if gain:
        steps = -np.expm1(-gain * determinants**2 * h)
    else:
        steps = -math.expm1(-h / _MEMORY) * determinants**2 / smooth(determinants**2, 1 / _MEMORY, 1, h)
    found, estimate = np.full((len(delta), 2), np.nan), np.zeros(2)
    for frame, step, solution in zip(frames, steps, solutions, strict=True):
        found[frame + 2] = estimate = estimate + step * (solution - estimate)
    return np.where(found[:, 1:] > 0, found, np.nan)
