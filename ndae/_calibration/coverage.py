"""What the PMUs see: the units that they barely do, and the branches whose switching they would."""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from ndae._dae.matrices import Matrices
from ndae._dae.weights import EMF_SWING
from ndae._numerics.arrays import Complex, Real
from ndae._numerics.least_squares import fitted_noise, make_least_squares, reweigh

WEAK = 0.1  # pu; a frame that gives an internal voltage no better than this leaves most of a swing unseen
_SEEN = 0.01  # pu; a voltage that a frame gives no better than this could hide the change across a lost line
_DRAWS = 128  # gives each error to 5 %


def find_reference_units(matrices: Matrices) -> dict[int, int]:
    """For each weak unit, the electrically nearest one that is seen well; or the unit itself, if none is."""
    model, case = matrices.model, matrices.case
    is_weak = FrameErrors(matrices).plants > WEAK
    may_lead = ~is_weak & [not unit.type.follows_grid for unit in model.units]
    if not may_lead.any() or not is_weak.any():
        return {unit: unit for unit in np.flatnonzero(is_weak).tolist()}
    closed, index = [branch for branch in case.branches if branch.in_service], case.bus_index
    ends = [index[branch.from_bus] for branch in closed], [index[branch.to_bus] for branch in closed]
    admittances = sparse.csr_array(([1 / abs(complex(b.r, b.x)) for b in closed], ends), shape=(len(index),) * 2)
    largest_at = {int(model.unit_bus[k]): int(k) for k in np.argsort(model.sizes) if may_lead[k]}
    nearest = dijkstra(admittances.power(-1), False, list(largest_at), return_predecessors=True, min_only=True)[2]
    return {unit: largest_at.get(nearest[model.unit_bus[unit]], unit) for unit in np.flatnonzero(is_weak).tolist()}


class FrameErrors:
    """How well one frame gives the voltages, with no knowledge of the machines' states, from seeded draws.

    `plants` has the error in the internal voltage of each unit's plant, and `buses` that in each bus's voltage.
    """

    def __init__(self, matrices: Matrices, draws: int = _DRAWS) -> None:
        self._model, self._deviations, self._draws = matrices.model, terminal_deviations(matrices), draws
        self._wls = make_least_squares(matrices.fit_matrix, self._deviations)
        self.plants, self.buses = self._errors()

    def added_without(self, is_absent: np.ndarray) -> Real:
        """What the absence of these channels adds to both, as one array."""
        reweigh(self._wls, np.r_[np.ones(2 * len(self._model.xi0)), np.repeat(~is_absent, 2)])
        return np.asarray(
            np.sqrt(np.maximum(np.concatenate(self._errors()) ** 2 - np.r_[self.plants, self.buses] ** 2, 0))
        )

    def _errors(self) -> tuple[Real, Real]:
        model, (r, xd, xq) = self._model, self._model.stators.T
        voltages, currents = np.hsplit(
            fitted_noise(self._wls, self._deviations, self._draws)[0].view(complex), [len(model.buses)]
        )
        totals, admittances = np.zeros_like(voltages), np.zeros(len(model.buses), complex)
        np.add.at(totals.T, model.unit_bus, currents.T)
        np.add.at(admittances, model.unit_bus, 1 / (r + 0.5j * (xd + xq)))
        internal = voltages[:, model.unit_bus] + totals[:, model.unit_bus] / admittances[model.unit_bus]
        return _deviation(np.asarray(internal, complex)), _deviation(voltages)


class Visibility(NamedTuple):
    """The `buses` whose voltage the PMUs fix, and the `branches` that are measured or join two such buses."""

    buses: np.ndarray
    branches: np.ndarray


def find_visibility(matrices: Matrices) -> Visibility:
    case, index = matrices.case, matrices.case.bus_index
    buses = FrameErrors(matrices).buses < _SEEN
    branches = np.array([buses[index[b.from_bus]] and buses[index[b.to_bus]] for b in case.branches], bool)
    branches[[channel.element for channel in matrices.channels if channel.kind == "I"]] = True
    return Visibility(buses, branches)


def terminal_deviations(matrices: Matrices) -> Real:
    """The deviations for a fit of the terminal phasors that does not lean on the machines' states.

    Units on one bus share a change in current as their admittances do.
    """
    model = matrices.model
    impedance = np.array([math.hypot(unit.r, (unit.xd + unit.xq) / 2) for unit in model.units])
    units_at_bus = np.maximum(np.bincount(model.unit_bus), 1)
    typical = (np.bincount(model.unit_bus, impedance) / units_at_bus)[model.unit_bus]
    deviations = matrices.deviations
    deviations[matrices.layout.stators] = np.repeat(EMF_SWING * np.sqrt(impedance / typical), 2)
    return deviations


def _deviation(samples: Complex) -> Real:
    """Of each column's real or imaginary part."""
    return np.asarray(np.sqrt((np.abs(samples) ** 2).mean(axis=0) / 2))
