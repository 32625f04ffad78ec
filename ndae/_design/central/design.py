"""A design with one gain for the whole grid."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.io import savemat

import lmi
from grid import InputError
from grid.support.files import PathLike, atomic_write
from lmi import Proof
from lmi.support.norms import spectral_norm
from ndae._dae.matrices import check_rate
from ndae._design.central.gain_structure import GainStructure
from ndae._design.central.nonlinear_terms import nonlinear_system
from ndae._design.design import Design, promise
from ndae._numerics.arrays import Index, Real
from ndae._observer.central import CentralGain
from ndae._observer.sampling import Sampling
from ndae._observer.stages.prediction import least_substeps

SUBSTEP_FACTORS = (1, 2, 4, 16)  # the ever shorter steps to try, if a continuous gain is unstable when sampled


@dataclass(frozen=True, repr=False, kw_only=True)
class CentralDesign(Design):
    """`gain` acts on the stator residuals, and `X` proves `gamma`: in continuous time, or, if `discrete`, in steps.

    A continuous design also has a proof for its `sampled` form, and may have a `nonlinear` one on `region`.
    """

    structure = "central"
    gain: Real
    X: Real
    discrete: bool = False
    substeps: int = 1
    sampled: Proof | None = None
    nonlinear: Proof | None = None

    @cached_property
    def system(self) -> Any:
        """The linear system that `gamma` is about: an `lmi.DescriptorSystem`, or an `lmi.SampledSystem`."""
        return self._sampling.system if self.discrete else self.matrices.system(self.integral)

    @cached_property
    def L(self) -> Real:
        """The gain on y - C·x̂, with a row for each state of `system`."""
        if self.discrete:
            return self._sampling.system_gain(self.gain)
        return GainStructure(self.matrices, self.integral).expand(self.gain)

    @property
    def gain_norm(self) -> float:
        return spectral_norm(self.L if self.discrete else self.L[self.system.Z.diagonal() != 0])

    def sampled_loop(self) -> tuple[lmi.SampledSystem, Real]:
        """The linearised error dynamics of the observer as it runs, and their gain."""
        return self._sampling.system, self._sampling.system_gain(self._implicit(self._sampling))

    def export(self, path: PathLike) -> None:
        self._require_certificate()
        m, system = self.matrices, self.system
        content: dict[str, Any] = {"L": self.L, "X": self.X, "gamma": self.gamma, "gamma_optimal": self.gamma_optimal}
        if self.discrete:
            content |= {name: getattr(system, name) for name in ("A", "Bw", "C", "Dw", "Gamma")}
            content |= {"Z": np.eye(len(self.X)), "Ts": system.period}
            labels = {"states": tuple(self.model.labels[k] for k in self._estimated)}
        else:
            content |= {name: getattr(system, name).toarray() for name in ("Z", "A", "Bw", "C", "Dw", "Gamma")}
            disturbances = m.disturbances + tuple(f"w_{name}" for name in m.inputs) * self.integral
            labels = {"states": system.states, "outputs": m.outputs, "disturbances": disturbances}
        content |= {name: np.array(names, object) for name, names in labels.items()}
        with atomic_write(path) as scratch, scratch.open("wb") as stream:
            savemat(stream, content, do_compression=True, oned_as="column")

    @property
    def _estimated(self) -> Index:
        return self.matrices.estimated(self.integral)

    @cached_property
    def _sampling(self) -> Sampling:
        return Sampling(self.matrices, self._estimated, 1 / (self.rate * self.substeps))

    def _implicit(self, sampling: Sampling) -> Real:
        return self.gain if self.discrete else sampling.transition @ self.gain

    def _stable_sampling(self, rate: float) -> Sampling:
        """The longest step at which a continuous gain is stable."""
        for factor in SUBSTEP_FACTORS:
            sampling = Sampling(self.matrices, self._estimated, 1 / (rate * factor * least_substeps(rate)))
            if sampling.spectral_radius(self._implicit(sampling)) < 1:
                return sampling
        raise InputError(f"this gain is unstable at {rate:g} frames/s; design again for that rate, with --discrete")

    def _file_entries(self) -> tuple[dict[str, Any], dict[str, Any]]:
        arrays = {"gain": self.gain, "X": self.X}
        for name, proof in (("sampled", self.sampled), ("nonlinear", self.nonlinear)):
            if proof:
                arrays |= {f"{name}_{key}": value for key, value in vars(proof).items()}
        return {"discrete": self.discrete, "substeps": self.substeps}, arrays

    def _check(self) -> dict[str, lmi.Certificate]:
        if self.discrete:
            return {"sampled": lmi.verify_sampled(self.system, self.L, self.X, self.gamma, decay=self.decay)}
        found = {"linear": lmi.verify(self.system, self.L, self.X, self.gamma, decay=self.decay)}
        if (proof := self.sampled) and found["linear"].holds:
            found["sampled"] = lmi.verify_sampled(*self.sampled_loop(), proof.X, proof.gamma, decay=proof.decay)
        if self.region and (proof := self.nonlinear):
            system = nonlinear_system(self.matrices, self.integral, self.region)
            options: dict[str, Any] = {"decay": proof.decay, "multipliers": proof.multipliers}
            found["nonlinear"] = lmi.verify(system, self.L, proof.X, proof.gamma, **options)
        return found

    def _statements(self) -> list[str]:
        subjects = {
            "linear": f"For the model linearised at {self._centre}, in continuous time",
            "sampled": f"For that model and the observer as it runs, at {self.rate:g} frames/s",
        }
        if self.discrete:
            subjects["sampled"] = subjects["sampled"].replace("that model", f"the model linearised at {self._centre}")
        if self.region:
            subjects["nonlinear"] = (
                "For the nonlinear model in continuous time, while the grid and the estimate stay within "
                f"{self.region.describe(self.model)} of {self._centre}"
            )
        lines = [f"{subjects[name]}: {promise(c.gamma, c.decay)}." for name, c in self.certificates.items()]
        if self.weak_units:
            lines.append(
                "In that model the weak units are held in step with their neighbours, which real ones are not."
            )
        beyond = "Larger swings" if self.region else "Large swings"
        return [*lines, f"{beyond}, wrong parameters, missing channels and a changed topology are not certified."]

    def _running_gain(self, rate: float) -> CentralGain:
        check_rate(rate)
        if self.discrete:
            self._require_own_rate(rate)
        sampling = self._sampling if rate == self.rate else self._stable_sampling(rate)
        return CentralGain(sampling, self._implicit(sampling), sampling.variances(self.X))
