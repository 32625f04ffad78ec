"""The grid as a recording has shown it, and how that differs from its case."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from grid import UnitOutput
from grid.support.messages import listing
from grid.support.notebook import summary_html
from ndae._dae.matrices import Matrices
from ndae._dae.settings import added_shunts, transformers
from ndae._results.diagnosis import Diagnosis, Trouble

_MOST_LISTED, _MOST_NAMED = 5, 30


@dataclass(frozen=True, repr=False)
class Calibration:
    """The `matrices` that were fitted to the frames from `time` on. Print it for a summary.

    The `distrusted` channels fit no state of the grid, and count for little. The `silent` ones had no usable samples,
    so their errors are unknown. The PMUs rule out the dispatch that was given for the `contradicted` units, and
    the rest of it is `dispatched`. `misfit` is the static estimate's objective for each of its rows.
    """

    matrices: Matrices
    time: float
    distrusted: tuple[str, ...] = ()
    silent: tuple[str, ...] = ()
    contradicted: tuple[str, ...] = ()
    dispatched: tuple[UnitOutput, ...] = ()
    misfit: float = 0.0
    _diagnosis: Diagnosis | None = None

    def __repr__(self) -> str:
        return f"<Calibration of {self.matrices.model.case.name} at {self.time:.2f} s>"

    def __str__(self) -> str:
        found, lines = self.to_dict(), []
        for what in ("load", "generation"):
            now, filed = found[f"{what}_mw"], found[f"filed_{what}_mw"]
            lines.append(f"{what} is {now:,.0f} MW, against {filed:,.0f} MW")
        weak = {self.matrices.model.units[k].name for k in self.matrices.leaders}
        if weak:
            lines.append("both totals are guesses where the PMUs see little, and so are the weak units' outputs")
        changes = {name: unit["p_mw"] - unit["filed_p_mw"] for name, unit in found["units"].items() if name not in weak}
        if largest := sorted(changes, key=lambda name: -abs(changes[name]))[:_MOST_LISTED]:
            listed = ", ".join(f"{name} ({changes[name]:+,.0f} MW)" for name in largest)
            lines.append(f"the largest changes in output are at unit {listed}")
        taps = [
            f"{name} ({tap['ratio']:.3f} ± {tap['uncertainty']:.3f}, for {tap['filed_ratio']:.3f})"
            for name, tap in found["taps"].items()
        ]
        shunts = [
            f"bus {bus} ({shunt['mvar']:+,.0f} ± {shunt['uncertainty']:,.0f} Mvar)"
            for bus, shunt in found["shunts"].items()
        ]
        lists = {
            "taps that differ": taps,
            "shunts that differ": shunts,
            "branches that are out": found["branches_out"],
            "branches that are in": found["branches_in"],
            "units that are off": found["units_off"],
            "channels that fit no state of the grid, and count for little": self.distrusted,
            "channels with no samples to calibrate on": self.silent,
            "units whose given dispatch the PMUs rule out": self.contradicted,
        }
        lines += [f"{what}: {listing(names, _MOST_NAMED)}" for what, names in lists.items() if names]
        lines += [*(self._diagnosis.notes if self._diagnosis else ()), *found["wiring"]]
        lines.append(self._describe_channels())
        return "\n".join(
            [f"The grid in the recording, beside {self.matrices.model.case.name}:", *(f"- {line}" for line in lines)]
        )

    @property
    def warning(self) -> str:
        """What the user should look into, if anything."""
        notes = self._wiring
        if self.distrusted:
            names = listing(self.distrusted)
            notes.append(f"channel {names} fits no state of the grid; check its unit, its direction and the topology")
        if self.contradicted:
            notes.append(f"the PMUs rule out the dispatch of unit {listing(self.contradicted)}")
        return "; ".join(notes)

    def to_dict(self) -> dict[str, Any]:
        """The findings as plain values. Where the PMUs do not fix a load or a unit, its figure rests on the case's."""
        m, model = self.matrices, self.matrices.model
        flow, filed, base = model.flow, model.filed.flow, model.case.base_mva
        outputs = zip(flow.case.generators, base * flow.generation, base * filed.generation, strict=True)
        units = {
            unit.name: {"p_mw": now.real, "q_mvar": now.imag, "filed_p_mw": was.real} for unit, now, was in outputs
        }
        switched = [
            now
            for now, was in zip(m.case.branches, filed.case.branches, strict=True)
            if now.in_service != was.in_service
        ]
        channels = {
            channel.name: {"noise": noise, "ratio_error": abs(ratio) - 1, "phase_error_deg": np.angle(ratio, deg=True)}
            for channel, noise, ratio in zip(m.channels, m.channel_noise, m.channel_ratio, strict=True)
        }
        return {
            "time": self.time,
            "load_mw": base * flow.demand.real[~model.is_border].sum(),
            "filed_load_mw": base * filed.demand.real[~model.is_border].sum(),
            "generation_mw": base * flow.generation.real.sum(),
            "filed_generation_mw": base * filed.generation.real.sum(),
            "units": units,
            "branches_out": [branch.name for branch in switched if not branch.in_service],
            "branches_in": [branch.name for branch in switched if branch.in_service],
            "units_off": [
                name for name, unit in units.items() if unit["p_mw"] == unit["q_mvar"] == 0 != unit["filed_p_mw"]
            ],
            **self._settings,
            "wiring": self._wiring,
            "channels": channels,
            "distrusted": self.distrusted,
            "silent": self.silent,
            "contradicted": self.contradicted,
        }

    @property
    def _troubles(self) -> tuple[Trouble, ...]:
        """A design of format 3 has no diagnosis, but names its distrusted channels."""
        if self._diagnosis:
            return self._diagnosis.troubles
        text = "channel {} fits no state of the grid, and counts for little"
        return tuple(Trouble("biased", name, text.format(name), channels=(name,)) for name in self.distrusted)

    @property
    def _wiring(self) -> list[str]:
        return [trouble.text for trouble in self._troubles if trouble.kind in ("wiring", "clock")]

    @property
    def _settings(self) -> dict[str, dict[str, dict[str, float]]]:
        """The taps and the shunts that differ from the case's. Each uncertainty is two standard deviations."""
        case, filed = self.matrices.model.flow.case, self.matrices.model.filed.flow.case
        taps, shunts, susceptances = {}, {}, added_shunts(case, filed)
        if self._diagnosis:
            for k, deviation in self._diagnosis.taps.items():
                now, was = (version.branches[transformers(filed)[k]] for version in (case, filed))
                taps[now.name] = {"ratio": now.tap, "filed_ratio": was.tap, "uncertainty": 2 * deviation * was.tap}
            for k, deviation in self._diagnosis.shunts.items():
                size, uncertainty = case.base_mva * float(susceptances[k]), 2 * case.base_mva * deviation
                shunts[str(case.buses[k].number)] = {"mvar": size, "uncertainty": uncertainty}
        return {"taps": taps, "shunts": shunts}

    def _describe_channels(self) -> str:
        m = self.matrices
        is_trusted = ~np.isin([channel.name for channel in m.channels], (*self.distrusted, *self.silent))
        noise, ratio = m.channel_noise[is_trusted], m.channel_ratio[is_trusted]
        sizes = " to ".join(dict.fromkeys(f"{end:.2g}" for end in (noise.min(), noise.max())))
        if m.channel_errors is None or not m.channel_errors.allowance.any():
            return f"the channels' noise is {sizes} pu, and they show no steady error"
        steady = f"up to {np.abs(np.abs(ratio) - 1).max():.2%} and {np.abs(np.angle(ratio, deg=True)).max():.2f}°"
        return f"the channels' noise is {sizes} pu; the steady errors that they show, {steady}, are corrected"

    def _repr_html_(self) -> str:
        return summary_html("Calibration", [self])
