"""All that the stages need for one state of the network: its operating point, and which branches are closed."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

from ndae._calibration.coverage import Visibility, find_visibility
from ndae._dae.matrices import Matrices
from ndae._dae.plant import Plant, compile_plant
from ndae._numerics.arrays import Real
from ndae._numerics.least_squares import make_least_squares
from ndae._observer.diagnosis.allowance import make_allowance
from ndae._observer.diagnosis.assessment import make_assessment
from ndae._observer.diagnosis.identification import bad_data_hypotheses
from ndae._observer.diagnosis.kinds import frame_thresholds
from ndae._observer.diagnosis.topology import TopologyTest, make_topology_test
from ndae._observer.estimate.gain import Gain
from ndae._observer.estimate.load_steps import SharedBuses
from ndae._observer.estimate.reference_frames import find_islands
from ndae._observer.frame_loop import Correction
from ndae._statistics.tuning import Tuning


class Network:
    """The stages' constant matrices for this gain and these matrices.

    One that has been switched keeps the `visibility` of the `unswitched` one.
    """

    def __init__(self, gain: Gain, matrices: Matrices, tuning: Tuning, unswitched: "Network | None" = None) -> None:
        self.gain, self.matrices, self.case, self.tuning = gain, matrices, matrices.case, tuning
        self.unswitched: Network = unswitched or self
        self.thresholds = frame_thresholds(matrices, 1 / gain.h, tuning)
        self._deviations = gain.deviations(matrices)
        self.visibility: Visibility = unswitched.visibility if unswitched else find_visibility(matrices)
        self.wls = make_least_squares(matrices.fit_matrix, self._deviations)
        self.correction = gain.correction(matrices)
        self._corrections: dict[int | None, Correction] = {None: self.correction}
        self.allowance = make_allowance(matrices)
        self.hypotheses = bad_data_hypotheses(matrices, self._deviations, self.visibility, self.thresholds)
        self.islands = find_islands(matrices)
        self.assessment = make_assessment(matrices, self.islands)
        plant = unswitched.plant if unswitched else compile_plant(matrices.model)
        in_main_island = self.islands.weight * (self.islands.of_unit == 0)
        self.plant: Plant = plant._replace(frame_weight=in_main_island, running=1.0 * matrices.is_running)
        self._unmetered_at: dict[int, list[int]] = {}
        for unit, bus in enumerate(matrices.model.unit_bus.tolist()):
            if matrices.is_running[unit] and not matrices._is_metered[unit]:
                self._unmetered_at.setdefault(bus, []).append(unit)
        self.voltage_noise = float(matrices.channel_noise[matrices.is_voltage].max(initial=0))

    @cached_property
    def is_split(self) -> bool:
        """Whether its switchings have cut off a PMU, or left a bus dead. One at a border is fed from beyond."""
        now, whole = self.islands, self.unswitched.islands
        is_dead = whole.is_fed & ~now.is_fed & ~self.matrices.model.is_border
        return bool(now.of_channel.max() > whole.of_channel.max() or is_dead.any())

    @cached_property
    def topology_test(self) -> TopologyTest:
        return make_topology_test(self.matrices, self.thresholds, self.islands.is_fed)

    @cached_property
    def shared(self) -> SharedBuses:
        return SharedBuses(self.matrices, self.plant, self._deviations, self.visibility.buses)

    def units_hidden_by(self, faulted: tuple[int, ...]) -> list[int]:
        """Those whose current nothing shows during a fault at one of these buses."""
        return [unit for bus in faulted for unit in self._unmetered_at.get(bus, ())]

    def correction_for(self, lost_pmu: int | None, thrown: tuple[int, ...]) -> Correction:
        """The correction stage while the PMU at this bus is lost, and these units are thrown."""
        if thrown:
            return self.gain.correction(self.matrices, lost_pmu, thrown)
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
        if case.branches == self.unswitched.case.branches and self.matrices.tripped == self.unswitched.matrices.tripped:
            return self.unswitched
        return self._with(replace(self.matrices, switched=case))

    def without_unit(self, unit: int) -> "Network":
        """This network with the unit at this position disconnected."""
        return self._with(replace(self.matrices, tripped=self.matrices.tripped | {unit}))

    def loosened(self, added_errors: Real) -> "Network":
        """This network with these standard deviations added to the rows of its fit."""
        return self._with(replace(self.matrices, _added_errors=added_errors))

    def _with(self, matrices: Matrices) -> "Network":
        return Network(self.gain, matrices, self.tuning, self.unswitched)
