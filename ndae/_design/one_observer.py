"""What the central and the decentralized design share: each runs as one observer, on one fit of the network."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

import lmi
from grid import InputError, UnitOutput
from lmi.support.frequency_response import Step
from ndae._dae.accuracy import Accuracy
from ndae._dae.matrices import Matrices
from ndae._design.design import Design
from ndae._design.design_file import shared_entries
from ndae._design.expected_errors import angle_variances, noise_variances
from ndae._design.response import MOST_SWEPT_STATES, TOO_LARGE, Response, find_response
from ndae._numerics.arrays import Real
from ndae._numerics.threads import threads_for, unlocked_property
from ndae._observer.estimate.gain import Gain
from ndae._observer.observer import Observer
from ndae._statistics.tuning import Tuning

MOST_RECERTIFIED_STATES = 1000  # beyond this, the γ after a calibration would take minutes


@dataclass(frozen=True, repr=False, kw_only=True)
class OneObserverDesign(Design):
    @abstractmethod
    def _running_gain(self, rate: float) -> Gain: ...

    @abstractmethod
    def _frame_step(self) -> Step:
        """What the observer does from one frame to the next, linearised at rest."""

    @abstractmethod
    def _gamma_in(self, gain: Gain, matrices: Matrices) -> float:
        """That of a gain which has been carried to these matrices. Raises an error if it has none."""

    def _find_response(self) -> Response:
        """The running observer's gain against the grid in continuous time."""
        return find_response(self.matrices, self._estimated, self._frame_step())

    def _find_unit_variances(self) -> Real:
        variances, estimated = np.full(len(self.model.z0), np.nan), self._estimated
        if len(estimated) <= MOST_SWEPT_STATES:
            variances[estimated] = noise_variances(self._frame_step(), self.matrices)[: len(estimated)]
        return np.array([angle_variances(self.matrices), variances[self.model.speed_states]])

    def _observer(
        self, rate: float, dispatch: Sequence[UnitOutput], calibrate: bool, accuracy: Accuracy, tuning: Tuning
    ) -> Observer:
        gain = self._running_gain(rate)

        def gamma_of(running: Gain, matrices: Matrices) -> float:
            if running is gain and matrices is self.matrices and rate == self.rate:
                return self.gamma
            if len(self._estimated) > MOST_RECERTIFIED_STATES:
                return math.nan
            try:
                with threads_for(len(self._estimated)):
                    return self._gamma_in(running, matrices)
            except (InputError, lmi.SynthesisError):
                return math.inf

        observer = Observer(gain, rate, self.region, self.calibration, dispatch, calibrate, accuracy, tuning)
        observer._gamma_of = gamma_of
        return observer

    def _entries(self) -> tuple[dict[str, Any], dict[str, Any]]:
        own, shared = super()._entries(), shared_entries(self.matrices, self.region, self.calibration)
        return own[0] | shared[0], own[1] | shared[1]

    def _all_checks(self) -> dict[str, lmi.Certificate]:
        found, response = dict(self._proofs), self._response
        if response and not response.why_unknown:
            found["sampled"] = self._with_response(found.get("sampled"), response)
        return found

    @unlocked_property
    def _response(self) -> Response | None:
        """None if a proof fails, since the stored numbers may then be anything."""
        if not self._proof_verdict.holds:
            return None
        with threads_for(len(self._estimated)):
            return self._find_response() if len(self._estimated) <= MOST_SWEPT_STATES else TOO_LARGE

    def _with_response(self, step: lmi.Certificate | None, response: Response) -> lmi.Certificate:
        """The certificate of the observer as it runs: its steps' own, with a γ that also covers this response."""
        step = step or replace(min(self._proofs.values(), key=lambda found: found.margin), nonlinear=False)
        if response.peak > self.gamma:
            reason = f"a disturbance of {response.hertz:.3g} Hz has a gain of {response.peak:.4g}, which is above γ"
            return replace(step, holds=False, gamma=self.gamma, reason=reason)
        return replace(step, gamma=max(step.gamma, self._level, response.gamma(self.gamma)))

    def _with_true_gamma(self) -> Self:
        """With `gamma` raised, where need be, to hold for the observer as it runs."""
        if self._response is None:
            return self
        return self._changed(gamma=max(self.gamma, self._response.gamma()), gamma_synthesis=self._level)
