"""A design with a gain for each machine."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

import lmi
from lmi import Proof
from ndae._dae.matrices import Matrices
from ndae._dae.region import Region
from ndae._design.decentralized.error_dynamics import machine_system
from ndae._design.design import Design, promise
from ndae._numerics.arrays import Index, Real
from ndae._observer.decentralized import MachineGains
from ndae._observer.stages.prediction import least_substeps


@dataclass(frozen=True, repr=False, kw_only=True)
class DecentralizedDesign(Design):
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
        found = {}
        for unit, system, L, p in zip(self.model.units, self.systems(), self.gains, self.proofs, strict=True):
            gamma = min(p.gamma, self.gamma)
            found[f"unit {unit.name}"] = lmi.verify_sampled(
                system, L, p.X, gamma, decay=self.decay, multipliers=p.multipliers
            )
        return found

    def _statements(self) -> list[str]:
        return [
            f"For each machine's nonlinear model and the observer as it runs, at {self.rate:g} frames/s, while its "
            f"states and terminal phasors, seen from the true rotor, the estimated one and between, stay within "
            f"{self.region.describe(self.model)} of {self._centre}: {promise(self.gamma, self.decay)}.",
            "Errors in the fitted terminal phasors count as disturbances. Larger swings are not certified.",
        ]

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
        unit, own = model.units[k], np.arange(model.offsets[k], model.offsets[k + 1])
        estimated: Index = np.arange(len(own) if integral else unit.type.state_count)
        widths = np.r_[region.variables[own], np.repeat([region.voltage[k], region.current[k]], 2)]
        Gamma = matrices.error_weights(own[estimated]).toarray()
        return machine_system(unit, widths, estimated, drifts[own], noise[k], Gamma, h)

    return build
