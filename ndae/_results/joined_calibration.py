"""The calibrations of several areas as one of the whole grid."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ndae._dae.area_models import Layout, bus_in_name
from ndae._dae.channels import ChannelErrors
from ndae._dae.matrices import Matrices
from ndae._results.calibration import Calibration
from ndae._results.diagnosis import Trouble


@dataclass(frozen=True, repr=False)
class JoinedCalibration(Calibration):
    """Each finding is from its home area. The `matrices` have the channels' errors, but the case's operating point."""

    _parts: tuple[tuple[Calibration, Layout], ...] = ()

    @classmethod
    def of(
        cls, whole: Matrices, layouts: Sequence[Layout], by_area: Sequence[Calibration | None], time: float
    ) -> "JoinedCalibration":
        """An area that has no calibration is as its case says."""
        parts = tuple((part, layout) for part, layout in zip(by_area, layouts, strict=True) if part)
        errors = ChannelErrors(whole.channel_noise.copy(), whole.channel_ratio.copy(), np.zeros(len(whole.channels)))
        for part, layout in parts:
            for name, values in vars(part.matrices.channel_errors).items() if part.matrices.channel_errors else ():
                layout.channels.copy(values, getattr(errors, name))

        def at_home(field: str) -> Any:
            entries = ((entry, _home(*pair)) for pair in parts for entry in getattr(pair[0], field))
            return tuple(entry for entry, home in entries if bus_in_name(getattr(entry, "name", entry)) in home)

        return cls(
            replace(whole, channel_errors=errors),
            time,
            misfit=max(part.misfit for part, _ in parts),
            _parts=parts,
            **{field: at_home(field) for field in ("distrusted", "silent", "contradicted", "dispatched")},
        )

    def to_dict(self) -> dict[str, Any]:
        found, base = super().to_dict(), self.matrices.case.base_mva
        for part, layout in self._parts:
            own, home, model = part.to_dict(), _home(part, layout), part.matrices.model
            for key in ("units", "taps", "shunts"):
                found[key] |= {name: value for name, value in own[key].items() if bus_in_name(name) in home}
            for key in ("branches_out", "branches_in", "units_off"):
                found[key] += [name for name in own[key] if bus_in_name(name) in home]
            buses = layout.buses.own[~model.is_border[layout.buses.own]]
            found["load_mw"] += base * (model.flow.demand - model.filed.flow.demand).real[buses].sum()
        return found | {"generation_mw": sum(unit["p_mw"] for unit in found["units"].values())}

    @property
    def _troubles(self) -> tuple[Trouble, ...]:
        return tuple(self._troubles_at_home())

    def _troubles_at_home(self) -> Iterator[Trouble]:
        for part, layout in self._parts:
            yield from (trouble for trouble in part._troubles if bus_in_name(trouble.subject) in _home(part, layout))


def _home(part: Calibration, layout: Layout) -> set[int]:
    return {part.matrices.model.buses[k] for k in layout.buses.own}
