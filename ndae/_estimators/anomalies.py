"""Explaining a frame that the model does not fit: by a stray current at a bus, a changed branch, or a bad channel.

Each explanation frees a few entries of the fit's data, which are the buses' balances and then the measurements. The
one that removes most of the misfit is applied to the data, so the fit's factors stay as they are.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU

from ndae._arrays import Real, real_form
from ndae._runtime.jit import kernel
from ndae._runtime.linear import Rows, add_product, rows
from ndae._system.matrices import Matrices

_SURPRISE = 6.0**2  # a squared residual, in standard deviations, that noise does not reach
_EXPLAINED = 0.7  # the share of the misfit that an explanation must remove
_PENALTY = 12.0  # what a branch's two further unknowns must earn
_LARGEST_LEAP = 0.1  # pu; no machine's internal voltage moves this far from its prediction
_LARGEST_CURRENT = 100.0
_CHUNK = 250
# An explanation that hides a machine lowers the loop gain and could mask a growing error. It is rationed to this many
# seconds at a stretch, earned back at this share of the time in which the model fits.
_LONGEST_HIDING = 0.35
_HIDING_DUTY = 0.1


class Anomalies(NamedTuple):
    """Four rows of `directions` for each explanation, scaled so that their squared scores sum to the misfit removed."""

    by_xi: Rows
    directions: Rows
    penalty: Real
    hiding: Real
    to_mismatch: Real
    rate: float
    scores: Real
    residual: Real
    applied: Real


def list_anomalies(matrices: Matrices, normal: SuperLU, to_mismatch: Real) -> Anomalies:
    """Prepare every explanation. `normal` factorises the fit; `to_mismatch` inverts what it knows of the stators."""
    m, model = matrices, matrices.model
    buses, index = len(model.buses), model.case.bus_index
    network, stator_weight = model.network(), m.equation_noise[2 * buses :, None] ** -2
    by_xi = sparse.vstack([network[: 2 * buses], m.measured], format="csr")
    weight = sparse.diags_array(np.r_[m.equation_noise[: 2 * buses] ** -2, [m.measurement_noise**-2] * len(m.outputs)])
    metered = {(c.element, c.bus): buses + k for k, c in enumerate(m.channels) if c.kind == "I"}
    ends = [[[(k, -1)]] for k in range(buses)] + [[[(buses + k, 1)]] for k in range(len(m.channels))]
    for k, branch in enumerate(model.case.branches):
        pair = branch.from_bus, branch.to_bus
        ends.append([[(index[bus], -1), *([(metered[k, bus], 1)] if (k, bus) in metered else [])] for bus in pair])
    entries = [(sign, row, 2 * h + e) for h, own in enumerate(ends) for e, end in enumerate(own) for row, sign in end]
    signs, places, columns = np.array(entries).T
    freed = real_form(sparse.csr_array((signs, (places, columns)), shape=(by_xi.shape[0] // 2, 2 * len(ends)))).tocsc()

    scales, hiding = [], []
    for first in range(0, freed.shape[1], 4 * _CHUNK):
        part = freed[:, first : first + 4 * _CHUNK]
        moved = normal.solve((by_xi.T @ weight @ part).toarray())
        stators = network[2 * buses :] @ moved
        left = np.vstack([weight.sqrt() @ (part.toarray() - by_xi @ moved), stator_weight**0.5 * stators])
        left, felt = (matrix.T.reshape(-1, 4, len(matrix)) for matrix in (left, stator_weight * stators))
        gram = left @ left.mT + np.eye(4) * m.rate / _LARGEST_CURRENT**2
        scale = np.linalg.inv(np.linalg.cholesky(gram))
        felt = scale @ felt
        hiding += list(
            np.linalg.eigvalsh((felt.reshape(-1, felt.shape[2]) @ to_mismatch).reshape(felt.shape) @ felt.mT)[:, -1]
            > 0.5
        )
        scales += list(scale * np.sqrt(m.rate))
    directions = sparse.block_diag(scales, format="csr") @ freed.T
    penalty = _PENALTY * (np.array([len(own) - 1 for own in ends]) + np.array(hiding) / 3)
    scratch = np.zeros(4 * len(ends)), np.zeros(by_xi.shape[0]), np.zeros(by_xi.shape[0])
    return Anomalies(
        rows(-by_xi), rows(directions), penalty, np.array(hiding, float), to_mismatch, float(m.rate), *scratch
    )


@kernel
def explain(
    a: Anomalies, weight: Real, xi: Real, s: Real, y: Real, stators: Real, allowance: Real, h: float, first: bool
) -> bool:
    """Whether the misfit at ξ has an explanation. If so, `a.residual` is left as the further change to the data.

    It must beat the plainest one, that the states are off; `stators` holds the weighted stator residuals. A fault
    at a machine's own bus only equals that one, and is told from it by its size. `first` starts a new frame.
    """
    r, balances = a.residual, len(a.residual) - len(y)
    for j in range(len(r) * first):
        a.applied[j] = 0.0
    for j in range(balances):
        r[j] = a.applied[j] - s[j]
    for j in range(len(y)):
        r[balances + j] = a.applied[balances + j] + y[j]
    add_product(a.by_xi, xi, r)
    misfit = worst = 0.0
    for j in range(len(r)):
        square = weight[j] * r[j] ** 2
        misfit, worst = misfit + square, max(worst, square)
    if worst < _SURPRISE:
        allowance[0] = min(allowance[0] + _HIDING_DUTY * h * first, _LONGEST_HIDING)
        return False

    for j in range(len(r)):
        r[j] *= weight[j]
    for j in range(len(a.scores)):
        a.scores[j] = 0.0
    add_product(a.directions, r, a.scores)
    by_states = leap = 0.0
    for i in range(len(stators)):
        error = 0.0
        for j in range(len(stators)):
            error += a.to_mismatch[i, j] * stators[j]
        by_states, leap = by_states + stators[i] * error / a.rate, max(leap, abs(error))
    best, most = -1, max(_SURPRISE, _EXPLAINED * (misfit - len(y)))
    for k in range(len(a.penalty)):
        score = -a.penalty[k]
        for j in range(4 * k, 4 * k + 4):
            score += a.scores[j] ** 2
        if score > most and (score > _SURPRISE + by_states or (a.hiding[k] > 0 and leap > _LARGEST_LEAP)):
            best, most = k, score
    if best < 0 or allowance[0] < h * a.hiding[best]:
        return False
    allowance[0] -= h * a.hiding[best]
    for j in range(len(r)):
        r[j] = 0.0
    for row in range(4 * best, 4 * best + 4):
        for k in range(a.directions.starts[row], a.directions.starts[row + 1]):
            r[a.directions.columns[k]] -= a.directions.values[k] * a.scores[row]
    for j in range(len(r)):
        a.applied[j] += r[j]
    return True
