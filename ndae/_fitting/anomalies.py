"""Explaining a frame that the model does not fit: by a stray current at a bus, a bad channel, or a changed branch.

Each cause frees a few entries of the fit's data. Causes are chosen one at a time in a fit that holds the stators
loosely, so that an ordinary error in the states is never blamed on the network. They are then taken out of the data.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from grid import Case, Channel
from ndae._arrays import Index, Real, real_form
from ndae._fitting.frame import CALM, DIRECTIONS, FITS, MISFITS, MOST_CAUSES, SURPRISE, Frame
from ndae._fitting.least_squares import Fit, fitted_noise, keep_only, least_squares, make_fit, residuals
from ndae._fitting.screen import BLAMED
from ndae._runtime.jit import inner, kernel, zero
from ndae._runtime.linear import Rows, add_product, dot, rows
from ndae._system.matrices import Matrices

_LOOSE_STATOR = 0.02  # pu; a prediction of an internal voltage is not six times this far off
_EXPLAINED = 0.7  # the share of the misfit that the causes must remove together
_EACH = 0.25  # the share of what is left that each must remove
_SHORTLIST = 8
_PENALTY = 12.0  # what a branch's two further unknowns must earn
_HABIT = 20.0  # what a cause gains by having been one in the frame before
_LARGEST_CURRENT = 100.0
# A cause that only the stators show could as well be a large error in the states, and must not hide one for ever.
# It is rationed to this many seconds at a stretch, earned back at this share of the time in which the model fits.
_LONGEST_HIDING = 0.35
_HIDING_DUTY = 0.1


class Anomalies(NamedTuple):
    """The possible causes, which are the buses, then the channels, then the branches; and room to weigh them.

    `freed` has four rows for each cause, of which a bus or a channel uses two. `screen` has them scaled, so that
    their squared products with the residuals sum to roughly the misfit that the cause would remove.
    """

    loose: Fit
    freed: Rows
    screen: Rows
    penalty: Real
    scores: Real
    rough: Real
    xi: Real
    left: Real


def freed_data(case: Case, channels: Sequence[Channel]) -> sparse.csr_array:
    """What each cause frees of a fit's data, which are the buses' balances, the stators and the measurements."""
    index, first = case.bus_index, len(case.buses) + len(case.generators)
    metered = {(c.element, c.bus): first + k for k, c in enumerate(channels) if c.kind == "I"}
    ends = [[[(k, -1)]] for k in range(len(index))] + [[[(first + k, 1)]] for k in range(len(channels))]
    for k, branch in enumerate(case.branches):
        pair = branch.from_bus, branch.to_bus
        ends.append([[(index[bus], -1), *([(metered[k, bus], 1)] if (k, bus) in metered else [])] for bus in pair])
    entries = [(sign, 2 * h + e, row) for h, own in enumerate(ends) for e, end in enumerate(own) for row, sign in end]
    signs, places, columns = np.array(entries).T
    return real_form(sparse.csr_array((signs, (places, columns)), shape=(2 * len(ends), first + len(channels))))


def loose_anomalies(matrices: Matrices, fit: Fit) -> Anomalies:
    """The causes of a misfit in this main fit."""
    deviations, stators = 1 / fit.precision, matrices.stator_rows
    deviations[stators] = np.maximum(deviations[stators], _LOOSE_STATOR)
    freed = freed_data(matrices.case, matrices.channels)
    return list_anomalies(matrices.case, freed, make_fit(matrices.fit_matrix, deviations))


def list_anomalies(case: Case, freed: sparse.csr_array, loose: Fit) -> Anomalies:
    """Prepare every cause for this fit."""
    count, size = freed.shape[0] // 4, len(loose.root)
    weighted = freed @ sparse.diags_array(loose.precision)
    samples = (weighted @ fitted_noise(loose, 1 / loose.precision, 128)[1].T).reshape(count, 4, -1)
    scales = np.linalg.inv(np.linalg.cholesky(samples @ samples.mT / 128 + np.eye(4) / _LARGEST_CURRENT**2))
    blocks = sparse.bsr_array((scales, np.arange(count), np.arange(count + 1)))
    return Anomalies(
        loose,
        rows(freed),
        rows(blocks @ weighted),
        _PENALTY * (np.arange(count) >= count - len(case.branches)),
        scores=np.zeros(4 * count),
        rough=np.zeros(count),
        xi=np.zeros(len(loose.right)),
        left=np.zeros(size),
    )


@kernel
def explain(a: Anomalies, fit: Fit, f: Frame, causes: Index, allowance: Real, marks: np.ndarray, h: float) -> None:
    """Choose the causes of a frame's misfit, and leave in `f` how to take them out of the main `fit`.

    The first row of `causes` gets them, padded with -1, and the second those of the frame before. `allowance` holds
    the seconds for which a cause may still hide a machine. Channels that are to blame are marked.
    """
    for k in range(MOST_CAUSES):
        causes[1, k], causes[0, k] = causes[0, k] if f.counters[MISFITS] > 1 else -1, -1
    allowance[0], f.counters[FITS] = min(allowance[0] + _HIDING_DUTY * h * f.counters[FITS], _LONGEST_HIDING), 0
    keep_only(a.loose, f.present)
    least_squares(a.loose, f.data, a.xi)
    residuals(a.loose, f.data, a.xi, a.left)
    noise = len(f.data) - len(f.xi)
    whole = misfit = dot(a.left, a.left) - noise
    count = used = zero()
    hidden = 0.0
    for _ in range(MOST_CAUSES):
        screen_causes(a)
        for other in causes[1]:
            a.rough[other] *= 1 + (other >= 0)
        best, most = zero() - 1, max(SURPRISE, _EACH * misfit)
        for _ in range(_SHORTLIST):
            cause = likeliest(a, most / 3)
            if cause < 0:
                break
            score = removed_by(a, f, cause, used)
            for other in causes[1]:
                score += _HABIT * (other == cause and score > SURPRISE / 2)
            if score > most:
                best, most = cause, score
        if best < 0:
            break
        causes[0, count], count = best, count + 1
        first, used = used, _extend(a, a.loose, f, best, used)
        for i in range(first, used):
            amount = dot(f.basis[i], a.left)
            for j in range(len(a.left)):
                a.left[j] -= amount * f.basis[i, j]
                hidden += (amount * f.basis[i, j]) ** 2 * (len(f.usual) <= j < len(f.xi))
        misfit = dot(a.left, a.left) - noise

    cost, buses = h * (hidden > (whole - misfit) / 2), len(f.usual) // 2
    accepted = misfit < (1 - _EXPLAINED) * whole and allowance[0] >= cost
    allowance[0] -= cost * accepted
    blame = f.counters[CALM] > 0
    for k in range(count):
        blame &= buses <= causes[0, k] < buses + len(marks)
    for k in range(count):
        if not accepted:
            causes[0, k] = -1
            continue
        f.counters[DIRECTIONS] = _extend(a, fit, f, causes[0, k], f.counters[DIRECTIONS])
        if blame:
            marks[causes[0, k] - buses] |= BLAMED


@inner
def screen_causes(a: Anomalies) -> None:
    """Set `a.rough` to about the misfit that each cause would remove from `a.left`."""
    for j in range(len(a.scores)):
        a.scores[j] = 0.0
    add_product(a.screen, a.left, a.scores)
    for k in range(len(a.rough)):
        a.rough[k] = dot(a.scores[4 * k : 4 * k + 4], a.scores[4 * k : 4 * k + 4])


@inner
def likeliest(a: Anomalies, least: float) -> int:
    """Take the cause with the largest rough score off the list, or return -1 if that is below `least`."""
    best = -1
    for k in range(len(a.rough)):
        if a.rough[k] > least:
            best, least = k, a.rough[k]
    if best >= 0:
        a.rough[best] = 0.0
    return best


@inner
def removed_by(a: Anomalies, f: Frame, cause: int, used: int) -> float:
    """The misfit that a cause removes from `a.left`, less its penalty, after the first `used` directions."""
    score = -a.penalty[cause]
    for i in range(used, _extend(a, a.loose, f, cause, used)):
        score += dot(f.basis[i], a.left) ** 2
    return float(score)


@inner
def _extend(a: Anomalies, fit: Fit, f: Frame, cause: int, used: int) -> int:
    """Add a cause's changes to the data, scaled so that the residuals they leave are orthonormal with those before."""
    for row in range(4 * cause, 4 * cause + 4):
        if a.freed.starts[row] == a.freed.starts[row + 1]:
            break
        change, left = f.changes[used], f.basis[used]
        for j in range(len(change)):
            change[j] = 0.0
        for k in range(a.freed.starts[row], a.freed.starts[row + 1]):
            change[a.freed.columns[k]] = a.freed.values[k]
        least_squares(fit, change, a.xi)
        residuals(fit, change, a.xi, left)
        for i in range(used):
            overlap = dot(left, f.basis[i])
            for j in range(len(change)):
                left[j] -= overlap * f.basis[i, j]
                change[j] -= overlap * f.changes[i, j]
        scale = 1 / math.sqrt(dot(left, left) + dot(change, change) / _LARGEST_CURRENT**2)
        for j in range(len(change)):
            left[j] *= scale
            change[j] *= scale
        used += 1
    return used
