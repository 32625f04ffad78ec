"""All that the stages need for one state of the network: its operating point, and which branches are closed."""

from dataclasses import replace

import numpy as np

from grid import islands
from ndae._dae.matrices import Matrices
from ndae._dae.plant import compile_plant
from ndae._numerics.least_squares import make_least_squares
from ndae._observer.gain import Gain
from ndae._observer.stages.allowance import make_allowance
from ndae._observer.stages.identification import bad_data_hypotheses
from ndae._observer.stages.topology import make_topology_test


class Network:
    """The stages' constant matrices for this gain and these matrices. `is_fed` marks the buses that a unit feeds."""

    def __init__(self, gain: Gain, matrices: Matrices) -> None:
        self.gain, self.matrices, self.case = gain, matrices, matrices.case
        model, deviations = matrices.model, gain.deviations(matrices)
        self.wls = make_least_squares(matrices.fit_matrix, deviations)
        self.correction = gain.correction(matrices)
        self.allowance = make_allowance(matrices)
        self.hypotheses = bad_data_hypotheses(matrices, deviations)
        self.topology_test = make_topology_test(matrices, deviations)

        # If the grid splits, the reference frame turns with the island that has most generation.
        island = islands(self.case)
        unit_island = island[model.unit_bus]
        sizes = np.where(matrices.is_running, model.sizes, 0)
        sizes[unit_island != np.bincount(unit_island, sizes).argmax()] = 0
        self.plant = compile_plant(model)._replace(frame_weight=sizes / sizes.sum(), running=1.0 * matrices.is_running)
        self.is_fed = np.isin(island, unit_island[matrices.is_running])
        self._unswitched = self

    def with_branch(self, branch: int, closed: bool) -> "Network":
        """This network with one branch opened or closed."""
        case = self.case.with_branch(branch, closed)
        if case.branches == self._unswitched.case.branches:
            return self._unswitched
        switched = Network(self.gain, replace(self.matrices, switched=case))
        switched._unswitched = self._unswitched
        return switched
