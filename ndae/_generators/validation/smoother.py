"""The Bryson-Frazier smoother: one backward pass over a filter, which shows what later frames say of earlier states."""

from typing import NamedTuple

import numpy as np

from ndae._numerics.arrays import Complex, Real


class Filter(NamedTuple):
    """Each frame's `gains` on an error e, and the a and b that whiten it as a·e + b·conj(e).

    `white` has the errors so whitened, and `cost` is −2·log L. For the smoother, it keeps each frame's `output_slopes`
    by the state, and the `transitions` to the next one.
    """

    gains: Complex
    whitening: Complex
    white: Complex
    cost: float
    output_slopes: Complex
    transitions: Real


class Scores(NamedTuple):
    """The slopes of log L by a jump in each variable: `at_start`, and `after` each frame with their `information`."""

    at_start: Real
    after: Real
    information: Real


def jump_scores(kalman: Filter) -> Scores:
    """Times a jump's prior variance in the filter, its score is its smoothed size."""
    frames, n = kalman.gains.shape
    a, b = kalman.whitening.T[:, :, None]
    white_slopes = a * kalman.output_slopes + b * kalman.output_slopes.conj()
    scores, information = np.zeros((2, frames, n))
    r, N = np.zeros(n), np.zeros((n, n))
    for k in reversed(range(frames)):
        F, slopes = kalman.transitions[k], white_slopes[k]
        r, N = F.T @ r, F.T @ N @ F
        scores[k], information[k] = r, N.diagonal()
        kept = np.eye(n) - np.outer(kalman.gains[k], kalman.output_slopes[k]).real
        r = kept.T @ r + (slopes.conj() * kalman.white[k]).real
        N = kept.T @ N @ kept + np.outer(slopes.conj(), slopes).real
    return Scores(r, scores, information)
