"""A design with one gain for the whole grid."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.io import savemat

import lmi
from grid import InputError
from grid.support.files import PathLike, atomic_write
from lmi import Proof
from lmi.support.frequency_response import Step
from lmi.support.loops import expected_error, least_proof, verify_loop, why_outside_region
from lmi.support.norms import spectral_norm
from lmi.support.sampled_certificate import prove_sampled
from ndae._dae.matrices import Matrices, check_rate
from ndae._design.central.gain_structure import GainStructure
from ndae._design.central.nonlinear_terms import nonlinear_system
from ndae._design.central.own_bound import bounded_system
from ndae._design.central.ringing import stiff_rows
from ndae._design.conditions import Condition, ConditionCheck, OperatingConditions, losable_pmus
from ndae._design.one_observer import OneObserverDesign
from ndae._design.response import MOST_SWEPT_STATES_IN_CONDITIONS, TOO_LARGE, find_response
from ndae._design.statements import describe_limits, describe_poles, promise, running_promise
from ndae._numerics.arrays import Real
from ndae._numerics.threads import unlocked_property
from ndae._observer.estimate.central import CentralGain, rotor_turn
from ndae._observer.estimate.error_flow import ErrorFlow
from ndae._observer.estimate.gain import Gain
from ndae._observer.estimate.prediction import least_substeps
from ndae._observer.estimate.sampling import Sampling

_SUBSTEP_FACTORS = (1, 2, 4, 16)  # the ever shorter steps to try, if a continuous gain is unstable when sampled
# Up to here the check takes the exported matrices; beyond, the much smaller reduced ones.
_MOST_DESCRIPTOR_STATES, _MOST_DESCRIPTOR_PHASORS = 200, 100


@dataclass(frozen=True, repr=False, kw_only=True)
class CentralDesign(OneObserverDesign):
    """`gain` acts on the stator residuals. `X` proves `gamma_synthesis`: in steps, if it is `discrete`.

    A continuous design also has a proof for its `sampled` form. It may have a `nonlinear` one: on `region`, or for the
    user's own `lipschitz` matrix G. Its poles are within `pole_limit`, and have a damping ratio of at least `damping`.

    If the gain `leads`, a step first carries it forward by the prediction. That suits a gain like Kalman's, but can
    unsettle one that is far faster than the frames.
    """

    structure = "central"
    gain: Real
    X: Real
    discrete: bool = False
    substeps: int = 1
    sampled: Proof | None = None
    nonlinear: Proof | None = None
    pole_limit: float = math.inf
    damping: float = 0.0
    leads: bool = True
    lipschitz: Real | None = None
    _leads_stiff_units: bool = True  # as in designs that were stored before format 4
    _variances: Real | None = None  # of the internal voltages, by the synthesis's own X, if another has taken its place

    @unlocked_property
    def system(self) -> Any:
        """The linear system that `gamma` is about: an `lmi.DescriptorSystem`, or an `lmi.SampledSystem`."""
        return self._sampling.system if self.discrete else self.matrices.system(self.integral)

    @unlocked_property
    def L(self) -> Real:
        """The gain on y - C·x̂, with a row for each state of `system`."""
        if self.discrete:
            return self._sampling.system_gain(self.gain)
        return GainStructure(self.matrices, self.integral).expand(self.gain)

    @property
    def gain_norm(self) -> float:
        return spectral_norm(self.L) if self.discrete else GainStructure(self.matrices, self.integral).norm(self.gain)

    @property
    def expected_error(self) -> float | None:
        """The RMS of the weighted error under white disturbances (the H2 norm), for a design in continuous time."""
        return None if self.discrete else expected_error(self._error.loop(self.gain))

    @property
    def emf_variances(self) -> Real:
        """The variance that the synthesis expects of each unit's internal voltage. A step weighs its prediction so."""
        return self._error.variances(self.X) if self._variances is None else self._variances

    def sampled_loop(self) -> tuple[lmi.SampledSystem, Real]:
        """The linearised error dynamics of the observer as it runs, and their gain."""
        return self._sampling.system, self._sampling.system_gain(self._implicit(self._sampling))

    def export(self, path: PathLike) -> None:
        if not self.certificate.holds:
            raise InputError(f"the design fails its certificate: {self.certificate.reason}; design it again")
        m, system = self.matrices, self.system
        content: dict[str, Any] = {"L": self.L, "X": self.X, "gamma": self.gamma, "gamma_optimal": self.gamma_optimal}
        if self.discrete:
            content |= {name: getattr(system, name) for name in ("A", "Bw", "C", "Dw", "Gamma")}
            content |= {"Z": np.eye(len(self.X)), "Ts": system.period}
            labels = {"states": tuple(self.model.labels[k] for k in self._estimated)}
        else:
            content |= {name: getattr(system, name).toarray() for name in ("Z", "A", "Bw", "C", "Dw", "Gamma")}
            disturbances = m.disturbances
            if self.integral:
                disturbances += tuple(f"w_{name}" for name in m.inputs)
            labels = {"states": system.states, "outputs": m.outputs, "disturbances": disturbances}
        content |= {name: np.array(names, object) for name, names in labels.items()}
        with atomic_write(path) as scratch, scratch.open("wb") as stream:
            savemat(stream, content, do_compression=True, oned_as="column")

    @unlocked_property
    def _error(self) -> ErrorFlow:
        return ErrorFlow(self.matrices, self._estimated)

    @unlocked_property
    def _sampling(self) -> Sampling:
        return Sampling(self._error, 1 / (self.rate * self.substeps))

    def _implicit(self, sampling: Sampling) -> Real:
        if self.discrete or not self.leads:
            return self.gain
        carried = sampling.transition @ self.gain
        return carried if self._leads_stiff_units else np.where(stiff_rows(sampling)[:, None], self.gain, carried)

    def _stable_sampling(self, rate: float) -> Sampling:
        """The longest step at which a continuous gain is stable."""
        for factor in _SUBSTEP_FACTORS:
            sampling = Sampling(self._error, 1 / (rate * factor * least_substeps(rate)))
            if sampling.spectral_radius(self._implicit(sampling)) < 1:
                return sampling
        raise InputError(f"this gain is unstable at {rate:g} frames/s; design again for that rate, with --discrete")

    def _file_entries(self) -> tuple[dict[str, Any], dict[str, Any]]:
        arrays = {"gain": self.gain, "X": self.X}
        for name, proof in (("sampled", self.sampled), ("nonlinear", self.nonlinear)):
            if proof:
                arrays |= {f"{name}_{key}": value for key, value in vars(proof).items()}
        arrays |= {} if self.lipschitz is None else {"lipschitz": self.lipschitz}
        arrays |= {} if self._variances is None else {"variances": self._variances}
        arrays["pole_region"] = np.array([self.pole_limit, self.damping])
        return {
            "discrete": self.discrete,
            "substeps": self.substeps,
            "leads": self.leads,
            "leads_stiff_units": self._leads_stiff_units,
        }, arrays

    def _check(self) -> dict[str, lmi.Certificate]:
        if self.discrete:
            return {"sampled": lmi.verify_sampled(self.system, self.L, self.X, self._level, decay=self.decay)}
        found = {"linear": self._linear}
        if self.sampled and found["linear"].holds:
            found["sampled"] = self._step
        if proof := self.nonlinear:
            system = self._nonlinear_system
            options: dict[str, Any] = {"decay": proof.decay, "multipliers": proof.multipliers}
            found["nonlinear"] = lmi.verify(system, self.L, proof.X, proof.gamma, **options)
        return found

    @property
    def _nonlinear_system(self) -> lmi.DescriptorSystem:
        if self.region:
            return nonlinear_system(self.matrices, self.integral, self.region)
        assert self.lipschitz is not None
        return bounded_system(self.matrices, self.integral, self.lipschitz)

    @unlocked_property
    def _linear(self) -> lmi.Certificate:
        if len(self.X) <= _MOST_DESCRIPTOR_STATES and len(self.model.xi0) <= _MOST_DESCRIPTOR_PHASORS:
            found = lmi.verify(self.system, self.L, self.X, self._level, decay=self.decay)
        else:
            found = verify_loop(self._error.loop(self.gain), self.X, self._level, self.decay)
        if found.holds and (self.pole_limit, self.damping) != (math.inf, 0):
            reason = why_outside_region(self._error.loop(self.gain).a, self.pole_limit, self.damping)
            return replace(found, holds=not reason, reason=reason)
        return found

    @unlocked_property
    def _step(self) -> lmi.Certificate:
        assert self.sampled
        gamma = float(np.minimum(self.sampled.gamma, self.gamma))
        return lmi.verify_sampled(*self.sampled_loop(), self.sampled.X, gamma, decay=self.sampled.decay)

    def _with_least_gamma(self) -> "CentralDesign":
        """With the X that proves the smallest γ for this gain. The synthesis proves only the level that it aimed at."""
        with suppress(lmi.SynthesisError):
            if self.discrete:
                proof = prove_sampled(self.system, self.L, self.gamma_optimal, self.decay)[0]
            else:
                proof = least_proof(self._error.loop(self.gain), self.decay, min(self.gamma, 2 * self.gamma_optimal))
            made = replace(self, X=proof.X, gamma=proof.gamma, _variances=self._error.variances(self.X))
            made._knowing(**{name: vars(self)[name] for name in ("_error", "_sampling") if name in vars(self)})
            if proof.gamma < self.gamma and made._proof_verdict.holds:
                return made
        return self

    def _with_sampled_proof(self) -> "CentralDesign":
        """This continuous design with the proof for the longest step that has one."""
        for factor in _SUBSTEP_FACTORS:
            substeps = factor * max(self.substeps, least_substeps(self.rate))
            sampling = Sampling(self._error, 1 / (self.rate * substeps))
            try:
                loop = sampling.system, sampling.system_gain(self._implicit(sampling))
                proof, certificate = prove_sampled(*loop, self._level, self.decay)
            except lmi.SynthesisError as error:
                reason = error
                continue
            made = replace(self, substeps=substeps, sampled=proof, gamma=proof.gamma, gamma_synthesis=self._level)
            return made._knowing(_error=self._error, _linear=self._linear, _sampling=sampling, _step=certificate)
        raise lmi.SynthesisError(f"at {self.rate:g} frames/s {reason}; design in discrete time")

    def _frame_step(self) -> Step:
        return self._sampling.linear_step(self._implicit(self._sampling)).repeated(self.substeps)

    def _condition_checker(self, over: OperatingConditions, limit: float) -> Callable[[Condition], ConditionCheck]:
        return lambda condition: self._check_in(
            condition.name, condition.matrices(self.matrices), condition.lost_pmu, limit
        )

    def _check_in(self, name: str, matrices: Matrices, lost_pmu: int | None, limit: float) -> ConditionCheck:
        """The verdict on the condition in which the grid has these matrices."""
        running = self._running_gain(self.rate)
        carried, shares_proof = running.carried_to(matrices), False
        gamma, is_swept = self._gamma_of(gain := carried.without_pmu(lost_pmu), limit)
        is_lost = np.array([channel.bus == lost_pmu for channel in matrices.channels])
        if is_lost.any() and (standby := carried.without_channels(matrices, is_lost)) and standby[1]:
            gamma = max(gamma, self._gamma_of(standby[0], limit)[0])  # the observer soon moves to that
        if not self.discrete and (lost_pmu is None or lost_pmu in running.losable_pmus):
            turned = self.gain @ rotor_turn(self.model, matrices.model).T
            shares_proof = verify_loop(gain.error.loop(turned), self.X, self._level, self.decay).holds
        return ConditionCheck(name, gamma, "", shares_proof, is_swept)

    def _gamma_of(self, gain: CentralGain, limit: float = math.inf) -> tuple[float, bool]:
        """That of a gain as it runs, and whether that counts the step's own error."""
        proof, response = prove_sampled(*gain.loop(), self.gamma_optimal, 0.0)[0], TOO_LARGE
        if len(self._estimated) <= MOST_SWEPT_STATES_IN_CONDITIONS:
            step = gain.linear_step().repeated(max(round(1 / (gain.h * self.rate)), 1))
            response = find_response(gain.designed, self._estimated, step)
        return max(proof.gamma, response.gamma(limit)), not response.why_unknown

    def _gamma_in(self, gain: Gain, matrices: Matrices) -> float:
        assert isinstance(gain, CentralGain)
        return self._gamma_of(gain.carried_to(replace(matrices, tripped=frozenset())) if matrices.tripped else gain)[0]

    def _statements(self) -> list[str]:
        found, lines = self.certificates, []
        linearised = f"the model linearised at {self._centre}"
        if linear := found.get("linear"):
            lines.append(f"For {linearised}, in continuous time: {promise(linear.gamma, linear.decay)}.")
            lines += describe_poles(self.pole_limit, self.damping)
        if (sampled := found.get("sampled")) and self._response:
            lines.append(
                f"For {'that model' if linear else linearised} and the observer as it runs, at {self.rate:g} frames/s: "
                f"{running_promise(sampled.gamma, sampled.decay, self.rate, self._response)}."
            )
        if self.region and (nonlinear := found.get("nonlinear")):
            lines.append(
                "For the nonlinear model in continuous time, while the grid and the estimate stay within "
                f"{self.region.describe(self.model)} of {self._centre}: {promise(nonlinear.gamma, nonlinear.decay)}."
            )
        elif nonlinear := found.get("nonlinear"):
            lines.append(
                "For the nonlinear model in continuous time, wherever the given G bounds its remainder, which is not "
                f"checked: {promise(nonlinear.gamma, nonlinear.decay)}."
            )
        return [*lines, *describe_limits(bool(self.weak_units), bool(self.nonlinear), bool(self.over))]

    def _running_gain(self, rate: float) -> CentralGain:
        check_rate(rate)
        if self.discrete:
            self._require_own_rate(rate)
        sampling = self._sampling if rate == self.rate else self._stable_sampling(rate)
        losable = losable_pmus(self.over, self.matrices)
        return CentralGain(sampling, self._implicit(sampling), self.emf_variances, losable)
