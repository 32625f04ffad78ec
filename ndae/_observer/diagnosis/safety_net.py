"""The safety net: loosening the network's equations around a misfit that no hypothesis explains.

Whatever has changed in the network acts as unknown currents, in the balances of some buses and in the equations of the
measured branches there. So each of those rows is tested for such a current. Every row that could explain a good part of
the misfit gets that current's size as its standard deviation, until nothing is left. So does the balance of
each plant next to it, since a current that a branch has lost at one end is lost at the other too, where a machine would
take it in unnoticed. The voltages that the PMUs measure then outvote the model there, and the error bars count what the
loosened fit no longer knows.
"""

import numpy as np
from scipy import sparse

from ndae._numerics.arrays import Real
from ndae._observer.diagnosis.switching_search import dead_channels
from ndae._observer.diagnosis.topology import DOUBTED_STATORS, UNKNOWN_STATORS, refit
from ndae._observer.network import Network
from ndae._statistics.likelihood import ROUGH_MARGIN
from ndae._statistics.linear_fit import UNUSED, LinearFit

_MOST_ROUNDS = 8  # each takes the largest part of what is left
_HEADROOM = 3.0  # times the current that is needed now, since that follows the swings until the next look
_FAULT_CURRENT = 10.0  # times the largest current at rest; the prior on an unknown one


def errors_to_add(
    network: Network, added: Real | None, faulted: tuple[int, ...] = (), is_sudden: bool = False
) -> Real | None:
    """For each row, in the frame that the topology test holds; or None if those `added` before will do.

    A known fault at one of the `faulted` buses needs no loosening, and nor does what that does to the machines' states.
    Unless the misfit `is_sudden`, the loads may have changed by as much as the running fit allows them.
    """
    test, matrices = network.topology_test, network.matrices
    refit(test, network.allowance, UNKNOWN_STATORS if faulted else DOUBTED_STATORS)
    deviations = 1 / np.maximum(test.hypotheses.wls.root_weight, 1 / UNUSED)
    if not is_sudden:
        deviations[test.layout.balances] = np.maximum(deviations, matrices.deviations)[test.layout.balances]
    may_loosen = np.r_[
        np.ones(len(matrices.model.buses), bool),
        np.zeros(len(matrices.model.units), bool),
        [channel.kind == "I" for channel in matrices.channels],
    ]
    prior = _FAULT_CURRENT * np.abs(matrices.model.xi0).max()
    deviations.reshape(-1, 2)[list(faulted)] = prior
    before = np.zeros(len(deviations)) if added is None else added
    # A current that has gone to nothing agrees with the balance beside it, so neither row shows it alone.
    lost, dead = np.zeros(len(may_loosen)), np.array(dead_channels(network), np.intp)
    lost[len(matrices.model.xi0) + dead] = _HEADROOM * np.abs(matrices.at_rest[dead])
    needed = np.maximum(before, np.repeat(np.maximum(lost, _at_other_ends(network, lost)), 2))
    for _ in range(_MOST_ROUNDS):
        widened = np.hypot(deviations, needed)
        fit = LinearFit(sparse.csr_array(sparse.diags_array(1 / widened) @ matrices.fit_matrix))
        residuals = fit.left(test.data / widened)
        # The likelihood ratio of one unknown current in each phasor's two rows.
        slopes = np.abs((residuals / widened).view(complex)) * may_loosen
        information = (fit.probes**2).reshape(len(slopes), -1).mean(axis=1) / widened[::2] ** 2 + 1 / prior**2
        ratios = slopes**2 / information
        if not ratios.max() > network.thresholds.bus:
            break
        is_suspect = ratios > ratios.max() / ROUGH_MARGIN
        needed = np.maximum(needed, np.repeat(_HEADROOM * slopes / information * is_suspect, 2))
    if not (needed > before).any():
        return None
    return np.maximum(needed, np.repeat(_at_other_ends(network, (needed * (needed > before))[::2]), 2))


def _at_other_ends(network: Network, currents: Real) -> Real:
    """What unknown currents in these balances and channels imply: at a channel's two buses, and at nearby plants."""
    matrices, ends = network.matrices, network.topology_test.branch_ends
    implied, first_channel = np.zeros(len(currents)), matrices.layout.first_channel_row // 2
    for k in np.flatnonzero(currents[first_channel:]).tolist():
        buses = ends[matrices.channels[k].element]
        implied[buses] = np.maximum(implied[buses], currents[first_channel + k])
    is_metered = np.isin(np.arange(len(ends)), [c.element for c in matrices.channels if c.kind == "I"])
    for near, far in (ends[~is_metered].T, ends[~is_metered, ::-1].T):
        np.maximum.at(implied, far, currents[near] * np.isin(far, matrices.model.unit_bus))
    return implied
