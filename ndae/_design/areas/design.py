"""A design with a central gain for each area."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

import lmi
from grid import UnitOutput
from ndae._calibration.expectation import place_dispatch
from ndae._dae.accuracy import Accuracy
from ndae._dae.area_models import AreaModels, Layout, area_name, lay_out
from ndae._dae.matrices import Matrices
from ndae._dae.partition import Area
from ndae._design.central.design import CentralDesign
from ndae._design.conditions import Condition, ConditionCheck, OperatingConditions
from ndae._design.design import Design
from ndae._design.design_file import shared_entries
from ndae._design.response import Response
from ndae._design.statements import describe_limits, describe_poles, promise, running_promise
from ndae._numerics.arrays import Real
from ndae._numerics.threads import on_threads
from ndae._observer.areas.observer import AreasObserver
from ndae._results.joined_calibration import JoinedCalibration
from ndae._statistics.tuning import Tuning


@dataclass(frozen=True, repr=False, kw_only=True)
class AreasDesign(Design):
    """`parts` has the central design of each area, and `homes` the buses that take their estimates from it.

    The rest of the grid enters an area only as unknown currents at its border, which count among its disturbances. So
    the areas' errors are not coupled, and each has its own certificate. `gamma` is the largest of theirs.
    """

    structure = "areas"
    parts: tuple[CentralDesign, ...]
    homes: tuple[tuple[int, ...], ...]

    @classmethod
    def _of(
        cls, whole: Matrices, areas: Sequence[Area], parts: Sequence[CentralDesign], **fields: Any
    ) -> "AreasDesign":
        """The `fields` are those that its parts do not give."""
        layouts = lay_out(whole, [part.matrices for part in parts], areas)
        whole = replace(whole, leaders=_leaders_at_home(whole, parts, layouts))
        calibrations = [part.calibration for part in parts]
        times = [calibration.time for calibration in calibrations if calibration]
        return cls(
            matrices=whole,
            parts=tuple(parts),
            homes=tuple(area.home for area in areas),
            calibration=JoinedCalibration.of(whole, layouts, calibrations, min(times)) if times else None,
            integral=parts[0].integral,
            decay=parts[0].decay,
            method=parts[0].method,
            gamma_optimal=max(part.gamma_optimal for part in parts),
            gamma_synthesis=max(part.gamma_synthesis for part in parts),
            **fields,
        )._knowing(_layouts=layouts)

    @property
    def gain_norm(self) -> float:
        return max(on_threads(lambda part: part.gain_norm, self.parts))

    @cached_property
    def _layouts(self) -> list[Layout]:
        return lay_out(self.matrices, [part.matrices for part in self.parts], self._areas)

    @property
    def _areas(self) -> list[Area]:
        return [Area(home, part.model.area) for home, part in zip(self.homes, self.parts, strict=True)]

    @property
    def _description(self) -> str:
        sizes = [len(part.X) for part in self.parts]
        states = " to ".join(dict.fromkeys(map(str, (min(sizes), max(sizes)))))
        return f"A gain for each of {len(sizes)} overlapping areas, of {states} states"

    def _file_entries(self) -> tuple[dict[str, Any], dict[str, Any]]:
        (shared, arrays), descriptions = shared_entries(self.matrices, None, None), []
        for k, (home, part) in enumerate(zip(self.homes, self.parts, strict=True)):
            description, own = part._entries()
            descriptions.append(description | {"home": home})
            arrays |= {f"{k}:{name}": values for name, values in own.items()}
        return shared | {"areas": descriptions}, arrays

    def _check(self) -> dict[str, lmi.Certificate]:
        return self._named(on_threads(lambda part: part._proofs, self.parts))

    def _all_checks(self) -> dict[str, lmi.Certificate]:
        return self._named(on_threads(lambda part: part.certificates, self.parts))

    def _find_unit_variances(self) -> Real:
        variances = np.zeros((2, len(self.model.units)))
        for layout, own in zip(self._layouts, on_threads(lambda part: part._unit_variances, self.parts), strict=True):
            layout.units.copy(own, variances)
        return variances

    def _named(self, by_area: Sequence[dict[str, lmi.Certificate]]) -> dict[str, lmi.Certificate]:
        """One that proves only a larger γ than the design states has failed."""
        found = {f"{area_name(k)}, {name}": one for k, several in enumerate(by_area) for name, one in several.items()}
        too_large = {"holds": False, "reason": "its γ is above the design's"}
        return {
            name: replace(one, **too_large) if one.holds and not one.gamma <= self.gamma else one  # type: ignore[arg-type]
            for name, one in found.items()
        }

    def _condition_checker(self, over: OperatingConditions, limit: float) -> Callable[[Condition], ConditionCheck]:
        """The whole grid's power flow is solved once for each condition, and each area is cut from it."""

        def check(condition: Condition) -> ConditionCheck:
            models = AreaModels(condition.matrices(self.matrices).model)

            def in_area(k: int) -> ConditionCheck:
                part, lost = self.parts[k], condition.lost_pmu
                matrices = replace(part.matrices, model=models.model(models.cut(areas[k], k)))
                try:
                    return part._check_in(condition.name, matrices, lost if lost in part.pmus else None, limit)
                except lmi.SynthesisError as error:
                    raise lmi.SynthesisError(f"in {area_name(k)}, {error}") from None

            checks = on_threads(in_area, range(len(areas)))
            shared, swept = (all(getattr(one, name) for one in checks) for name in ("shares_proof", "is_swept"))
            return ConditionCheck(condition.name, max(one.gamma for one in checks), "", shared, swept)

        areas = self._areas
        return check

    def _statements(self) -> list[str]:
        first, responses = self.parts[0], [part._response for part in self.parts]
        linearised = f"each area's model, linearised at {self._centre}, with the currents from beyond as disturbances"
        lines = []
        if not first.discrete:
            gamma = max(part.certificates["linear"].gamma for part in self.parts)
            lines += [f"For {linearised}, in continuous time: {promise(gamma, self.decay)}."]
            lines += describe_poles(first.pole_limit, first.damping)
        steps = [part.certificates["sampled"] for part in self.parts]
        unswept = [k for k, response in enumerate(responses) if response and response.why_unknown]
        worst = int(np.argmax([step.gamma for step in steps]))
        claim = running_promise(steps[worst].gamma, min(step.decay for step in steps), self.rate, Response())
        if unswept and (response := responses[unswept[0]]):
            claim += f"; in {len(unswept)} of them that does not count the step's own error ({response.why_unknown})"
        lines.append(
            f"For {linearised if first.discrete else 'those models'} and the observers as they run, at {self.rate:g} "
            f"frames/s: {claim}. The worst is {area_name(worst)}."
        )
        return [*lines, *describe_limits(bool(self.weak_units), False, bool(self.over))]

    @property
    def _centre(self) -> str:
        return "the recording's operating point" if self.calibration else "the power flow"

    def _observer(
        self, rate: float, dispatch: Sequence[UnitOutput], calibrate: bool, accuracy: Accuracy, tuning: Tuning
    ) -> AreasObserver:
        place_dispatch(self.model, dispatch)  # refuses a wrong name
        observers = []
        for part in self.parts:
            units = {unit.name.upper() for unit in part.model.flow.case.generators}
            own = [given for given in dispatch if given.name.upper() in units]
            observers.append(part._observer(rate, own, calibrate, accuracy, tuning))
        return AreasObserver(self.matrices, self._areas, observers)


def _leaders_at_home(whole: Matrices, parts: Sequence[CentralDesign], layouts: Sequence[Layout]) -> dict[int, int]:
    """Each unit that is weak in its home area, with its reference unit there."""
    place, found = {unit.name: k for k, unit in enumerate(whole.model.units)}, dict[int, int]()
    for part, layout in zip(parts, layouts, strict=True):
        units, leaders = part.model.units, part.matrices.leaders
        found |= {place[units[k].name]: place[units[leaders[k]].name] for k in layout.units.own if k in leaders}
    return dict(sorted(found.items()))
