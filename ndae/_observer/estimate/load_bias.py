"""Following the bias of the load pseudo-measurements: how far each load has lately been from the model's.

Loads are uncertain, but they seldom jump. So the recent bias stands in where a missing sample leaves a bus unseen,
and it lets the topology stage tell a switched branch from a change in load.
"""

from typing import Any, NamedTuple

import numpy as np

from ndae._dae.layout import RowLayout
from ndae._numerics.arrays import Real
from ndae._numerics.blocks import row_product
from ndae._numerics.jit import inner, scalars
from ndae._numerics.least_squares import LeastSquares
from ndae._observer.estimate.network_fit import NetworkFit

_TIME_CONSTANT = 0.25  # s; long enough to average the noise, and short enough to follow a swing
_STRIDE = 2  # frames; taking each one would cost more and gain nothing


class LoadBias(NamedTuple):
    """The bias of each balance row, as a current in the turning reference frame."""

    current: Real
    state: Any


def make_load_bias(layout: RowLayout) -> LoadBias:
    """No bias. The count of frames starts at -1, because the first frame has no fit before it to learn from."""
    return LoadBias(np.zeros(layout.first_stator_row), scalars(frames=-1))


@inner
def learn_load_bias(bias: LoadBias, fit: NetworkFit, wls: LeastSquares, h: float) -> None:
    """Average in the last frame's fit: as a plain mean at first, and then with fading memory."""
    bias.state.frames += 1
    if bias.state.frames % _STRIDE != 1:
        return
    share = _STRIDE * max(h / _TIME_CONSTANT, 1 / (bias.state.frames + 1))
    for bus in range(len(bias.current) // 2):
        fitted = row_product(wls.rows, bus, fit.xi)
        for part in range(2):
            row = 2 * bus + part
            if fit.adjustment[row] == 0:  # an adjusted row only repeats what was assumed
                bias.current[row] += share * (fitted[part] - fit.data[row] - bias.current[row])


@inner
def cover_missing_samples(bias: LoadBias, fit: NetworkFit, wls: LeastSquares) -> None:
    """Give each bus that a missing sample would have shown its recent load."""
    starts, columns, _ = wls.rows
    for row in range(fit.layout.first_channel_row, fit.layout.row_count, 2):
        if fit.present[row] == 0:
            for k in range(starts[row // 2], starts[row // 2 + 1]):
                balance = 2 * columns[k]
                if balance < fit.layout.first_stator_row:
                    fit.adjustment[balance] = bias.current[balance]
                    fit.adjustment[balance + 1] = bias.current[balance + 1]
