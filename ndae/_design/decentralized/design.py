"""A design with a gain for each machine."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

import lmi
from grid import InputError
from lmi import Proof
from lmi.support.frequency_response import Step
from ndae._dae.matrices import Matrices
from ndae._dae.region import Region
from ndae._design.conditions import Condition, ConditionCheck, OperatingConditions
from ndae._design.decentralized.error_dynamics import machine_system
from ndae._design.decentralized.noise import terminal_noise
from ndae._design.one_observer import OneObserverDesign
from ndae._design.response import MOST_SWEPT_STATES_IN_CONDITIONS, TOO_LARGE, find_response
from ndae._design.statements import promise, running_promise
from ndae._numerics.arrays import Index, Real
from ndae._observer.estimate.decentralized import MachineGains
from ndae._observer.estimate.gain import Gain
from ndae._observer.estimate.prediction import least_substeps

FIXED_MACHINE_DATA = "a decentralized certificate is for the case's own machine data; a range needs a central design"
_NOISE_TOLERANCE = 1e-6  # for rounding, when the noise is worked out again


@dataclass(frozen=True, repr=False, kw_only=True)
class DecentralizedDesign(OneObserverDesign):
    """For each unit: a gain from its stator residuals, its proof, and the noise in its fitted terminal phasors."""

    structure = "decentralized"
    region: Region
    gains: tuple[Real, ...]
    proofs: tuple[Proof, ...]
    noise: Real

    @property
    def gain_norm(self) -> float:
        return max(float(np.linalg.norm(gain, 2)) for gain in self.gains)

    def systems(self) -> list[lmi.SampledSystem]:
        """Each unit's error dynamics on the region."""
        return list(map(system_builder(self.matrices, self.integral, self.region, self.noise), range(len(self.gains))))

    def _file_entries(self) -> tuple[dict[str, Any], dict[str, Any]]:
        arrays = {"gain": np.vstack(self.gains), "noise": self.noise}
        for name, key in (("X", "X"), ("multipliers", "multipliers"), ("gammas", "gamma")):
            arrays[name] = np.concatenate([np.ravel(getattr(proof, key)) for proof in self.proofs])
        return {"terms": [len(proof.multipliers) for proof in self.proofs]}, arrays

    def _check(self) -> dict[str, lmi.Certificate]:
        try:
            # The proofs are for the stored noise, so they also hold for less.
            understated = np.max(terminal_noise(self.matrices) / self.noise, axis=1) > 1 + _NOISE_TOLERANCE
            systems = self.systems()
        except lmi.SynthesisError as error:
            return {"units": lmi.Certificate(False, self.gamma, self.decay, True, reason=str(error))}
        found = {}
        for k, (unit, system, L, p) in enumerate(zip(self.model.units, systems, self.gains, self.proofs, strict=True)):
            gamma = float(np.minimum(p.gamma, self._level))
            verdict = lmi.verify_sampled(system, L, p.X, gamma, decay=self.decay, multipliers=p.multipliers)
            if understated[k]:
                verdict = replace(verdict, holds=False, reason="the PMUs leave more noise than the proof is for")
            found[f"unit {unit.name}"] = verdict
        return found

    def _frame_step(self) -> Step:
        return self._frame_step_in(self.matrices, None)

    def _frame_step_in(self, matrices: Matrices, lost_pmu: int | None) -> Step:
        step = self._running_gain(self.rate).linear_step(matrices, self._estimated, lost_pmu)
        return step.repeated(least_substeps(self.rate))

    def _condition_checker(self, over: OperatingConditions, limit: float) -> Callable[[Condition], ConditionCheck]:
        """A unit's proof holds wherever its terminals are in its region. More noise raises its γ in proportion."""
        if over.machine_range:
            raise InputError(FIXED_MACHINE_DATA)

        return lambda condition: self._check_in(
            condition.name, condition.matrices(self.matrices), condition.lost_pmu, limit
        )

    def _check_in(self, name: str, matrices: Matrices, lost_pmu: int | None, limit: float) -> ConditionCheck:
        if self.region.outside(self.model, matrices.model.z0[None], matrices.model.xi0[None])[0]:
            raise InputError("a unit is outside its certified region")
        try:
            growth = np.maximum((terminal_noise(matrices, lost_pmu) / self.noise).max(axis=1), 1)
        except lmi.UndetectableError:
            raise InputError("the PMUs do not give each unit's terminal voltage") from None
        response = TOO_LARGE
        if len(self._estimated) <= MOST_SWEPT_STATES_IN_CONDITIONS:
            response = find_response(matrices, self._estimated, self._frame_step_in(matrices, lost_pmu))
        gamma = max(float((growth * [proof.gamma for proof in self.proofs]).max()), response.gamma(limit))
        return ConditionCheck(name, gamma, is_swept=not response.why_unknown)

    def _gamma_in(self, gain: Gain, matrices: Matrices) -> float:
        return self._check_in("", replace(matrices, tripped=frozenset()), None, math.inf).gamma

    def _statements(self) -> list[str]:
        lines = [
            f"For each machine's nonlinear model in the observer's own steps, at {self.rate:g} frames/s, while its "
            f"states and terminal phasors, seen from the true rotor, the estimated one and between, stay within "
            f"{self.region.describe(self.model)} of {self._centre}: {promise(self._level, self.decay)}. "
            "Errors in the fitted terminal phasors count as disturbances there."
        ]
        if (sampled := self.certificates.get("sampled")) and self._response:
            lines.append(
                f"For the whole grid linearised at {self._centre} and the observer as it runs: "
                f"{running_promise(sampled.gamma, sampled.decay, self.rate, self._response)}."
            )
        elif self._response:
            lines.append(f"That does not count the step's own error ({self._response.why_unknown}).")
        return [*lines, "Larger swings are not certified."]

    def _running_gain(self, rate: float) -> MachineGains:
        self._require_own_rate(rate)
        gains = [
            np.pad(L, ((0, len(u.start) - len(L)), (0, 0))) for u, L in zip(self.model.units, self.gains, strict=True)
        ]
        return MachineGains(self.matrices, gains)


def system_builder(
    matrices: Matrices, integral: bool, region: Region, noise: Real
) -> Callable[[int], lmi.SampledSystem]:
    """A function from a unit's position to its error dynamics on the region."""
    model, drifts = matrices.model, matrices.drift
    h = 1 / (matrices.rate * least_substeps(matrices.rate))

    def build(k: int) -> lmi.SampledSystem:
        unit, variables = model.units[k], np.arange(model.offsets[k], model.offsets[k + 1])
        estimated: Index = np.arange(len(variables) if integral else unit.type.state_count)
        widths = np.r_[region.variables[variables], np.repeat([region.voltage[k], region.current[k]], 2)]
        Gamma = matrices.error_weights(variables[estimated]).toarray()
        return machine_system(unit, widths, estimated, drifts[variables], noise[k], Gamma, h)

    return build
