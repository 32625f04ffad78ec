"""The review of one unit: which of its values the events contradict, its verdict, and its calibrated values."""

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np
from scipy.ndimage import binary_dilation, uniform_filter1d

from ndae._generators.identification.parameter import Parameter
from ndae._generators.validation.fit import Fit, Fitter
from ndae._generators.validation.stretch import StretchPair
from ndae._generators.validation.unit_model import CATALOGUE_SPREAD, UnitModel, Unknown
from ndae._numerics.arrays import Complex, Real

_SIGNIFICANT = 3.5  # standard deviations; among thirty parameters, chance gives that in one review of seventy
_DOUBTFUL = 2.0  # standard deviations at which a trusted value is put in question, which only widens the intervals
_LEAST_ERROR = 0.03  # of a value; a smaller error is no reason to fail a model, however sure it is
_AS_LIKELY = 0.8  # of the largest z-score; the data cannot tell such parameters apart
_WIDENINGS = 3
_MOST_UNCERTAINTY = 0.2  # of a value, at two standard deviations; the catalogue then says nearly as much
_DOES_NOT_HOLD = 30.0  # the fall in −2·log L, with a free set-point, that shows a controller's model to be wrong
_MOST_MISFIT = 1.5  # times the noise
_MOST_MISMATCH = 0.15  # of the swing in P or Q
_SMOOTHING = 0.15  # s over which P and Q are averaged for their mismatch, to take out the noise
_SET_POINTS = {"exciter": "vref", "governor": "pref"}
_RESTS_ON = {"exciter": ("Xd", "Td0p", "S10", "S12"), "governor": ("D",)}
_UNEXCITED = 0.9  # of a parameter's prior spread; if the fit leaves more, the events have said nothing of it


class PlayIn(NamedTuple):
    """P + jQ on the system base: as recorded, and as the catalogue's model and the fitted one give it."""

    time: Real
    voltage: Complex
    recorded: Complex
    catalogue: Complex
    fitted: Complex


@dataclass(frozen=True)
class MachineReview:
    """One unit's `verdict`, with the `notes` that explain it. Values are on the unit's own base.

    `suspects` has the parameters that the events contradict, likeliest first, with the values that would fit.
    `parameters` has the calibrated ones, and `catalogue` the values of both as they were given. `mismatch` is the RMS
    error of the catalogue's model in `p` and in `q`, as a share of their RMS swing, and `fitted_mismatch` that of the
    fitted one.
    """

    verdict: Literal["pass", "fail", "inconclusive"]
    notes: tuple[str, ...]
    suspects: dict[str, Parameter] = field(default_factory=dict)
    parameters: dict[str, Parameter] = field(default_factory=dict)
    catalogue: dict[str, float] = field(default_factory=dict)
    mismatch: dict[str, float] = field(default_factory=dict)
    fitted_mismatch: dict[str, float] = field(default_factory=dict)
    _play_ins: tuple[PlayIn, ...] = field(default=(), repr=False)
    _calibrated: dict[Unknown, Parameter] = field(default_factory=dict, repr=False)


class Reviewer:
    """`model_without` gives the unit's model without the controllers of some roles.

    `trust` is the prior deviation of the values that are not in question. Raises `ValueError` if the unit cannot be
    run.
    """

    def __init__(
        self,
        model_without: Callable[[Collection[str]], UnitModel],
        pairs: Sequence[StretchPair],
        trust: float,
    ) -> None:
        self._trust, self._dropped = trust, list[str]()
        self._whole = self._fitter = Fitter(model_without(()), pairs)
        self._fit = self._fit_machine()
        while role := self._controller_that_fails():
            self._dropped.append(role)
            self._fitter = Fitter(model_without(self._dropped), pairs)
            self._fit = self._fit_machine()
        self._model = self._fitter.model

    def review(self, calibrate: bool | Sequence[tuple[str, str]]) -> MachineReview:
        """`calibrate` lists the role and name of each parameter to fit, or is True for all that can be told apart."""
        model, fit = self._model, self._fit
        suspects = self._contradicted(fit)
        final, calibrated = self._calibrate(calibrate) if calibrate else (fit, {})
        play_ins = self._play_ins(final)
        mismatch, fitted_mismatch = (self._mismatch(play_ins, which) for which in ("catalogue", "fitted"))
        verdict, reason = self._verdict(bool(suspects), mismatch)
        named = [model.unknowns[k] for k in suspects] + list(calibrated)
        label = self._whole.model.label
        return MachineReview(
            verdict=verdict,
            notes=(reason, *self._controller_notes()),
            suspects={
                label(*model.unknowns[k][:2]): _estimate(model.unknowns[k], fit, k, fit.deviations[k]) for k in suspects
            },
            parameters={label(*unknown[:2]): parameter for unknown, parameter in calibrated.items()},
            catalogue={label(*unknown[:2]): self._whole.model.values(unknown.role)[unknown.name] for unknown in named},
            mismatch=mismatch,
            fitted_mismatch=fitted_mismatch,
            _play_ins=play_ins,
            _calibrated=calibrated,
        )

    def _fit_machine(self) -> Fit:
        is_machine = np.array([unknown.role == "machine" for unknown in self._fitter.model.unknowns])
        return self._fit_widening(is_machine, self._fitter.catalogue)

    def _fit_widening(self, is_in_question: np.ndarray, start: Real) -> Fit:
        """A trusted value that the data contradict is put in question too, or the others would make up for it."""
        model, count = self._fitter.model, len(is_in_question)
        for _ in range(_WIDENINGS):
            fit = self._fitter.fit(model.spreads(is_in_question, self._trust), start)
            z_scores = np.abs(fit.z_scores(fit.spreads[:count])[:count]) * (fit.spreads[:count] < CATALOGUE_SPREAD)
            if z_scores.max() < _DOUBTFUL:
                break
            is_in_question, start = is_in_question | (z_scores > _AS_LIKELY * z_scores.max()), fit.changes
        return fit

    def _controller_that_fails(self) -> str:
        """The role of the controller whose set-point would have to move most for the events to fit, if any would."""

        def cost(*loosened: str) -> float:
            return sum(kalman.cost for kalman in self._fitter.filters(self._fit.changes, loosened))

        held, scale = cost(), max(self._fit.misfit, 1) ** 2
        gains = {role: held - cost(kind) for role, kind in _SET_POINTS.items() if role in self._fitter.model.records}
        return (
            max(gains, key=lambda role: gains[role]) if max(gains.values(), default=0) > _DOES_NOT_HOLD * scale else ""
        )

    def _contradicted(self, fit: Fit) -> list[int]:
        """Those that are wrong whatever the others are, and then those of which one at least must be."""
        model, count = self._model, len(self._model.unknowns)
        is_testable = np.array(
            [unknown.role in model.records and not self._missing_controller(unknown) for unknown in model.unknowns]
        )
        evidence = np.abs(fit.evidence[:count]) * is_testable * (fit.spreads[:count] >= CATALOGUE_SPREAD)
        is_wrong = (evidence > _SIGNIFICANT) & (np.abs(fit.changes[:count]) > _LEAST_ERROR)
        is_free = is_wrong | ~is_testable | np.array([unknown.step > 0 for unknown in model.unknowns])
        z_scores = np.abs(fit.z_scores(model.spreads(is_free, _LEAST_ERROR))[:count]) * ~is_free
        is_among = z_scores > max(_SIGNIFICANT, _AS_LIKELY * z_scores.max())
        return [
            k
            for score, chosen in ((evidence, is_wrong), (z_scores, is_among))
            for k in np.argsort(-score).tolist()
            if chosen[k]
        ]

    def _missing_controller(self, unknown: Unknown) -> str:
        """The role of one that the parameter cannot be found without."""
        is_missing = {"exciter": self._model.lacks_exciter, "governor": self._model.lacks_governor}
        rests_on = (role for role, names in _RESTS_ON.items() if unknown.role == "machine" and unknown.name in names)
        return next((role for role in rests_on if is_missing[role]), "")

    def _calibrate(self, wanted: Literal[True] | Sequence[tuple[str, str]]) -> tuple[Fit, dict[Unknown, Parameter]]:
        unknowns, first = self._model.unknowns, self._fit
        count = len(unknowns)
        is_wrong = np.isin(np.arange(count), self._contradicted(first))
        if wanted is True:
            was_in_question = first.spreads[:count] >= CATALOGUE_SPREAD
            wanted = [
                unknown[:2]
                for unknown, was in zip(unknowns, was_in_question, strict=True)
                if was and unknown.role in self._model.records
            ]
            is_chosen = was_in_question & (2 * first.deviations[:count] < _MOST_UNCERTAINTY)
            fit = self._fit_widening(is_chosen | is_wrong, first.changes)
            # The values that were not picked may be as far off as those that were.
            deviations = np.maximum(fit.deviations, first.deviations)
        else:
            # What is asked for is tried first as the whole cause; the widening adds the rest if it is not.
            is_surely_wrong = is_wrong & (np.abs(first.evidence[:count]) > _SIGNIFICANT)
            fit = self._fit_widening(
                np.array([unknown[:2] in wanted for unknown in unknowns]) | is_surely_wrong, first.changes
            )
            deviations = fit.deviations
        places, found = {unknown[:2]: k for k, unknown in enumerate(unknowns)}, {}
        for role, name in wanted:
            if (k := places.get((role, name))) is not None:
                found[unknowns[k]] = self._judged(k, fit, deviations[k])
            else:
                reason = (
                    f"the {role}'s model does not fit" if role not in self._model.records else "it is 0 or unlimited"
                )
                found[Unknown(role, name, 0.0)] = Parameter(status="not identifiable", reason=reason)
        return fit, found

    def _judged(self, k: int, fit: Fit, deviation: float) -> Parameter:
        unknown = self._model.unknowns[k]
        if role := self._missing_controller(unknown):
            return Parameter(status="not identifiable", reason=f"it rests on the {role}, which has no model that fits")
        if not fit.has_converged:
            return Parameter(status="not identifiable", reason="the fit does not settle")
        if 2 * deviation > _MOST_UNCERTAINTY:
            is_excited = deviation < _UNEXCITED * CATALOGUE_SPREAD
            reason = "the events do not tell it from the others" if is_excited else "the events hardly depend on it"
            return Parameter(status="not identifiable" if is_excited else "not excited", reason=reason)
        return _estimate(unknown, fit, k, deviation)

    def _play_ins(self, fit: Fit) -> tuple[PlayIn, ...]:
        corrections, whole = fit.changes[self._fitter.count :], self._whole
        catalogue = whole.units(np.r_[np.zeros(whole.count), corrections])
        runs = zip(whole.replays, catalogue, self._fitter.replays, self._fitter.units(fit.changes), strict=True)
        found = []
        for first, given, second, fitted in runs:
            voltage, current = first.corrected(corrections)[:2]
            currents = current, first.play_voltage(given, corrections), second.play_voltage(fitted, corrections)
            found.append(PlayIn(first.stretch.time, voltage, *(voltage * phasors.conj() for phasors in currents)))
        return tuple(found)

    def _mismatch(self, play_ins: Sequence[PlayIn], which: str) -> dict[str, float]:
        """Without the frames about a step, which the PMU's filter blurs."""
        errors, swings = [], []
        for play_in, replay in zip(play_ins, self._whole.replays, strict=True):
            stretch = replay.stretch
            width = max(1, round(_SMOOTHING / stretch.period))
            is_used = ~binary_dilation(stretch.is_rough | ~stretch.is_present, iterations=width)
            recorded, played = (
                uniform_filter1d(np.where(stretch.is_present, power, play_in.recorded[0]), width)[is_used]
                for power in (play_in.recorded, getattr(play_in, which))
            )
            errors.append(played - recorded)
            swings.append(recorded - recorded.mean() if len(recorded) else recorded)
        error, swing = np.concatenate(errors), np.concatenate(swings)
        parts = {"p": np.real, "q": np.imag}
        return {
            name: float(np.linalg.norm(part(error)) / (np.linalg.norm(part(swing)) + 1e-12))
            for name, part in parts.items()
        }

    def _verdict(
        self, has_suspects: bool, mismatch: dict[str, float]
    ) -> tuple[Literal["pass", "fail", "inconclusive"], str]:
        fit, whole = self._fit, self._whole.model
        # A play-in cannot follow P without a governor, or Q without an exciter, however right the machine is.
        judged = [
            share
            for name, share in mismatch.items()
            if not (whole.lacks_exciter or (name == "p" and whole.lacks_governor))
        ]
        is_far = not all(share < _MOST_MISMATCH for share in judged)
        inertia = next(k for k, unknown in enumerate(self._model.unknowns) if unknown[:2] == ("machine", "H"))
        has_event = 2 * fit.deviations[inertia] < _MOST_UNCERTAINTY
        if has_suspects:
            return "fail", "The events contradict some of its values."
        if has_event and is_far and (self._dropped or fit.misfit > _MOST_MISFIT):
            return "fail", "Its model does not follow the events, and no values of its parameters make it."
        if not has_event or not fit.has_converged:
            return "inconclusive", "The recording has no event that is large enough to test the model."
        return "pass", "The events contradict none of its values."

    def _controller_notes(self) -> list[str]:
        whole, notes = self._whole.model, []
        for role, lacks in (("exciter", whole.lacks_exciter), ("governor", whole.lacks_governor)):
            if role in self._dropped:
                model = whole.records[role].model
                notes.append(
                    f"Its {model} does not explain the events, or its set-point moved; the fit does without it."
                )
            elif lacks:
                notes.append(f"It has no {role} that is modelled, so only what does not depend on one is checked.")
        if self._fit.misfit > _MOST_MISFIT:
            notes.append(
                f"The best fit errs by {self._fit.misfit:.1f} times the noise; the uncertainties allow for that."
            )
        return notes


def _estimate(unknown: Unknown, fit: Fit, k: int, deviation: float) -> Parameter:
    reach = 2 * deviation * unknown.step or abs(unknown.at(fit.changes[k])) * math.expm1(2 * deviation)
    return Parameter(float(unknown.at(fit.changes[k])), float(reach))
