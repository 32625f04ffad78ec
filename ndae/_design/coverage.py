"""Which units the PMUs barely see, and which unit each of them is kept in step with."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from ndae._dae.matrices import Matrices
from ndae._numerics.arrays import Real
from ndae._numerics.least_squares import fitted_noise, make_least_squares
from ndae._observer.decentralized import terminal_deviations

_WEAK = 0.1  # pu; a frame that gives an internal voltage no better than this leaves most of a swing unseen
_DRAWS = 400  # gives each error to 3 %


def find_leaders(matrices: Matrices) -> dict[int, int]:
    """For each weak unit, the electrically nearest one that is seen well; or the unit itself, if none is."""
    model, case = matrices.model, matrices.case
    is_weak = plant_errors(matrices) > _WEAK
    if is_weak.all() or not is_weak.any():
        return {unit: unit for unit in np.flatnonzero(is_weak).tolist()}
    closed, index = [branch for branch in case.branches if branch.in_service], case.bus_index
    ends = [index[branch.from_bus] for branch in closed], [index[branch.to_bus] for branch in closed]
    admittances = sparse.csr_array(([1 / abs(complex(b.r, b.x)) for b in closed], ends), shape=(len(index),) * 2)
    largest_at = {int(model.unit_bus[k]): int(k) for k in np.argsort(model.sizes) if not is_weak[k]}
    nearest = dijkstra(admittances.power(-1), False, list(largest_at), return_predecessors=True, min_only=True)[2]
    return {unit: largest_at.get(nearest[model.unit_bus[unit]], unit) for unit in np.flatnonzero(is_weak).tolist()}


def plant_errors(matrices: Matrices) -> Real:
    """For each unit, the error with which one frame alone gives the internal voltage of its plant."""
    model, deviations = matrices.model, terminal_deviations(matrices)
    wls = make_least_squares(matrices.fit_matrix, deviations)
    errors = fitted_noise(wls, deviations, _DRAWS)[0].view(complex)
    buses, (r, xd, xq) = len(model.buses), model.stators.T
    same_bus = model.unit_bus[:, None] == model.unit_bus
    admittance = same_bus @ (1 / (r + 0.5j * (xd + xq)))
    internal = errors[:, model.unit_bus] + errors[:, buses:] @ same_bus / admittance
    return np.asarray(np.sqrt((np.abs(internal) ** 2).mean(axis=0) / 2))
