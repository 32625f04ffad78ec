"""The error bars and the corrections of a joined estimate, each entry from its home area."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from grid import Case, ChannelMap, Recording
from grid.support.maps import Remapping, remapped
from ndae._dae.area_models import Layout, joined
from ndae._numerics.arrays import Real
from ndae._numerics.threads import on_threads
from ndae._observer.diagnosis.corrections import Corrections
from ndae._results.joining import join_estimates
from ndae._results.trajectory import ErrorModel, Trajectory


@dataclass(frozen=True)
class AreaErrors:
    """From each area's own estimate of the same frames."""

    parts: Sequence[Trajectory]
    layouts: Sequence[Layout]

    def deviations(self, estimate: Trajectory) -> tuple[Real, Real, Real]:
        model, count = estimate.model, len(estimate.time)
        states = np.zeros((count, len(model.z0) + 2 * len(model.units)))
        sizes, angles = np.zeros((2, count, len(model.buses)))
        for part, layout in zip(self.parts, self.layouts, strict=True):
            own_states, own_sizes, own_angles = _errors_of(part).deviations(part)
            outputs = layout.units.paired().shifted(len(part.model.z0), len(model.z0))
            joined(layout.variables, outputs).copy(own_states, states)
            layout.buses.copy(own_sizes, sizes)
            layout.buses.copy(own_angles, angles)
        return states, sizes, angles

    def steady_variances(self, estimate: Trajectory) -> tuple[Real, Real]:
        by_network, by_machine_data = whole = np.zeros((2, *estimate.variables.shape))
        for part, layout in zip(self.parts, self.layouts, strict=True):
            for of_area, table in zip(_errors_of(part).steady_variances(part), whole, strict=True):
                layout.variables.copy(of_area, table)
        return by_network, by_machine_data

    def followed_by(self, others: Sequence["AreaErrors"], lengths: Sequence[int]) -> "AreaErrors":
        by_area = zip(self.parts, *(other.parts for other in others), strict=True)
        return AreaErrors([join_estimates(parts) for parts in by_area], self.layouts)

    def gamma(self) -> float:
        return float(np.max(on_threads(lambda part: part.gamma, self.parts)))

    def weak_units(self) -> dict[str, str]:
        """Area by area."""
        found: dict[str, str] = {}
        for part, layout in zip(self.parts, self.layouts, strict=True):
            at_home = {part.model.units[k].name for k in layout.units.own}
            found |= {name: advice for name, advice in part.weak_units.items() if name in at_home}
        return found

    def least_seen_errors(self) -> Real:
        least = np.zeros(sum(len(layout.channels.own) for layout in self.layouts))
        for part, layout in zip(self.parts, self.layouts, strict=True):
            layout.channels.copy(_errors_of(part).least_seen_errors(), least)
        return least


@dataclass(frozen=True)
class AreaCorrections:
    """For the channels of the whole `case`."""

    case: Case
    parts: Sequence[Trajectory]
    layouts: Sequence[Layout]

    def applied_to(self, recording: Recording) -> Recording:
        place, phasors = {name.upper(): k for k, name in enumerate(recording.channels)}, recording.phasors.copy()
        for part, layout in zip(self.parts, self.layouts, strict=True):
            columns = [place[name.upper()] for name in part.channels if name.upper() in place]
            names = tuple(recording.channels[k] for k in columns)
            if at_home := [name for name in _at_home(part, layout) if name in place]:
                own = replace(recording, channels=names, phasors=recording.phasors[:, columns])
                phasors[:, [place[name] for name in at_home]] = _corrections_of(part).applied_to(own).select(at_home)
        return replace(recording, phasors=phasors)

    def corrected_map(self, mapping: ChannelMap) -> ChannelMap:
        changes: dict[str, Remapping] = {}
        for part, layout in zip(self.parts, self.layouts, strict=True):
            own = _corrections_of(part).changes()
            changes |= {name: own[name] for name in _at_home(part, layout) if name in own}
        return remapped(mapping, self.case, changes)


def _at_home(part: Trajectory, layout: Layout) -> list[str]:
    return [part.channels[k].upper() for k in layout.channels.own]


def _errors_of(part: Trajectory) -> ErrorModel:
    assert part.error_model is not None
    return part.error_model


def _corrections_of(part: Trajectory) -> Corrections:
    assert isinstance(part._corrections, Corrections)
    return part._corrections
