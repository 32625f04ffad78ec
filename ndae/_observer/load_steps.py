"""Giving a sudden step at a plant's bus to its load.

The PMUs see only the bus's generation minus its load, and the observer would slowly put any change down to the machine.
But a machine's flux and angle cannot jump. So what the machine's own equations do not explain of a step is the load's.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import inv

from ndae._dae.matrices import Matrices
from ndae._dae.plant import Plant, frame_angle, internal_voltages, sources
from ndae._numerics.arrays import Complex, Real

_LEAST_STEP = 0.02  # of the load; a smaller step costs less than the noise in measuring it would
_LARGEST_STEP = 1.5  # of the load; a larger one is a fault or bad data
_BEYOND_NOISE = 8.0  # times the current that the noise in one voltage drives through the plant; there are two
_MODEL_ERROR = 0.1  # of the change in the plant's current, which its model may be off by


class LoadStepFinder:
    """For the visible `buses` that have both a load and a unit whose current is not measured."""

    def __init__(self, matrices: Matrices, plant: Plant, is_visible: np.ndarray) -> None:
        self._plant = plant
        model, layout = matrices.model, matrices.layout
        is_unmetered = matrices.is_running.copy()
        is_unmetered[[channel.element for channel in matrices.channels if channel.kind == "IG"]] = False
        buses = np.unique(model.unit_bus[is_unmetered])
        self.buses = buses = buses[(model.gross_demand[buses] > 0) & is_visible[buses]]
        if not len(buses):
            return
        # Eliminating the units' currents leaves each balance with the currents that their stator equations give.
        equations, rows = matrices.network, (2 * buses[:, None] + [0, 1]).ravel()
        self._feeds = equations[rows][:, layout.stators]
        by_stators = -self._feeds @ inv(sparse.csc_array(equations[layout.stators, layout.stators]))
        self._eliminate = sparse.hstack([sparse.eye_array(layout.first_stator_row).tocsr()[rows], by_stators]).tocsr()
        self._equations, self._stators = equations, layout.stators
        admittance = np.bincount(model.unit_bus, matrices.is_running / model.stators[:, 1])[buses]
        voltage_noise = np.median(matrices.channel_noise[matrices.is_voltage | ~matrices.is_voltage.any()])
        noise = _BEYOND_NOISE * admittance * voltage_noise
        self._least = np.maximum(_LEAST_STEP * model.gross_demand[buses], noise)
        self._largest = _LARGEST_STEP * model.gross_demand[buses]

    def admittances(self, before: tuple[Real, Real], after: tuple[Real, Real]) -> Complex:
        """The step in each bus's load between two pairs of states and fitted ξ, or zero where it is not plain."""
        (load, supplied), (new_load, new_supplied) = self._currents(*before), self._currents(*after)
        step = new_load - load
        least = np.maximum(self._least, _MODEL_ERROR * np.abs(new_supplied - supplied))
        is_step = (np.abs(step) > least) & (np.abs(step) < self._largest)
        return np.where(is_step, step, 0) / after[1].view(complex)[self.buses]

    def _currents(self, z: Real, xi: Real) -> tuple[Complex, Complex]:
        """At each bus, the load current beyond the model's if the units are in these states; and the units' current."""
        emf, own_sources = np.zeros(len(self._plant.turn), complex), np.zeros(len(xi))
        internal_voltages(self._plant, z, frame_angle(self._plant, z), emf)
        sources(self._plant, emf, xi, own_sources)
        extra_load = self._eliminate @ (self._equations @ xi + own_sources)
        return extra_load.view(complex), (self._feeds @ xi[self._stators]).view(complex)
