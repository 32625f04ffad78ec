"""All that the stages need for one state of the network: its operating point, and which branches are closed."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from grid import islands
from ndae._calibration.coverage import Visibility, find_visibility
from ndae._dae.matrices import Matrices
from ndae._dae.plant import compile_plant
from ndae._numerics.least_squares import make_least_squares
from ndae._observer.diagnosis.allowance import make_allowance
from ndae._observer.diagnosis.identification import bad_data_hypotheses
from ndae._observer.diagnosis.kinds import frame_thresholds
from ndae._observer.diagnosis.topology import make_topology_test
from ndae._observer.estimate.gain import Gain
from ndae._observer.estimate.load_steps import SharedBuses
from ndae._observer.frame_loop import Correction
from ndae._statistics.tuning import Tuning


class Network:
    """The stages' constant matrices for this gain and these matrices.

    `is_fed` marks the buses that a unit feeds. One that is switched keeps the `visibility` of the `unswitched` one.
    """

    def __init__(self, gain: Gain, matrices: Matrices, tuning: Tuning, unswitched: "Network | None" = None) -> None:
        self.gain, self.matrices, self.case, self.tuning = gain, matrices, matrices.case, tuning
        self.thresholds = frame_thresholds(matrices, 1 / gain.h, tuning)
        model, deviations = matrices.model, gain.deviations(matrices)
        self.visibility: Visibility = unswitched.visibility if unswitched else find_visibility(matrices)
        self.wls = make_least_squares(matrices.fit_matrix, deviations)
        self.correction = gain.correction(matrices)
        self._corrections: dict[int | None, Correction] = {None: self.correction}
        self.allowance = make_allowance(matrices)
        self.hypotheses = bad_data_hypotheses(matrices, deviations, self.visibility, self.thresholds)
        self.topology_test = make_topology_test(matrices, self.thresholds)

        # If the grid splits, the reference frame turns with the island that has most generation.
        island = islands(self.case)
        unit_island = island[model.unit_bus]
        sizes = np.where(matrices.is_running, model.sizes, 0)
        sizes[unit_island != np.bincount(unit_island, sizes).argmax()] = 0
        self.plant = compile_plant(model)._replace(frame_weight=sizes / sizes.sum(), running=1.0 * matrices.is_running)
        self.is_fed = np.isin(island, unit_island[matrices.is_running])
        self.shared = SharedBuses(matrices, self.plant, deviations, self.visibility.buses)
        self._unswitched: Network = unswitched or self

    def correction_without(self, lost_pmu: int | None) -> Correction:
        """The correction stage while the PMU at this bus is lost."""
        if lost_pmu not in self._corrections:
            self._corrections[lost_pmu] = self.gain.correction(self.matrices, lost_pmu)
        return self._corrections[lost_pmu]

    def with_branches(self, is_closed: Mapping[int, bool]) -> "Network":
        """This network with the branches at these positions closed or open."""
        case = self.case
        for branch, closed in is_closed.items():
            if case.branches[branch].in_service != closed:
                case = case.with_branch(branch, closed)
        if case is self.case:
            return self
        if (
            case.branches == self._unswitched.case.branches
            and self.matrices.tripped == self._unswitched.matrices.tripped
        ):
            return self._unswitched
        return Network(self.gain, replace(self.matrices, switched=case), self.tuning, self._unswitched)

    def without_unit(self, unit: int) -> "Network":
        """This network with the unit at this position disconnected."""
        return Network(
            self.gain, replace(self.matrices, tripped=self.matrices.tripped | {unit}), self.tuning, self._unswitched
        )
