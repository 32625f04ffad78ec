"""Following each unit's innovation: the error that a frame shows in its predicted internal voltage.

A jump in it, at a unit that shares its bus with a load, may be a step in that load which was too small for the screen.
"""

from typing import Any, NamedTuple

import numpy as np

from ndae._numerics.arrays import Complex, Real
from ndae._numerics.jit import inner, scalars

_JUMP = 4.0**2  # a squared innovation over its recent mean square, which noise passes once in a million frames
_LEARNING_RATE = 0.02  # the mean square is over about 50 frames
_SHORT_LOSS = 0.1  # s of missing samples, after which a predicted state is still about as good as a measured one
_WARM_UP = 20  # frames before that means anything


class Innovations(NamedTuple):
    """The `latest` ones, which the correction stage sets, and the recent `mean_square` of each."""

    latest: Complex
    mean_square: Real
    is_watched: np.ndarray
    state: Any


def make_innovations(is_watched: np.ndarray) -> Innovations:
    units = len(is_watched)
    return Innovations(np.zeros(units, complex), np.zeros(units), is_watched.copy(), scalars(frames=0))


@inner
def follow_innovations(innovations: Innovations, blind_time: float) -> bool:
    """Returns whether that of a watched unit has jumped.

    Samples had been missing for `blind_time` before this frame. A long loss explains any jump, so after one the mean
    squares are learnt again.
    """
    state = innovations.state
    if blind_time > _SHORT_LOSS:
        state.frames = 0
    state.frames += 1
    share, has_jumped = max(_LEARNING_RATE, 1 / state.frames), False
    for unit in range(len(innovations.latest)):
        square = innovations.latest[unit].real ** 2 + innovations.latest[unit].imag ** 2
        has_jumped |= innovations.is_watched[unit] and square > _JUMP * innovations.mean_square[unit]
        innovations.mean_square[unit] += share * (square - innovations.mean_square[unit])
    return bool(has_jumped and state.frames > _WARM_UP)
