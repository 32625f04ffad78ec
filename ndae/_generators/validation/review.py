"""The review of one unit: which of its values the events contradict, its verdict, and its calibrated values."""

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np
from scipy.ndimage import binary_dilation, uniform_filter1d

from grid.support.clock import clock_text
from grid.support.messages import listing
from ndae._generators.identification.parameter import Parameter
from ndae._generators.validation.fit import Fit, Fitter
from ndae._generators.validation.innovations import smoothed_start
from ndae._generators.validation.stretch import Stretch, StretchPair
from ndae._generators.validation.unit_model import CATALOGUE_SPREAD, CONVENTIONS, UnitModel, Unknown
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
_SET_POINT_WORDS = {"vref": "voltage", "eref": "voltage", "qref": "reactive power"}  # any other is the power's
_RESTS_ON = {"exciter": ("Xd", "Td0p", "S10", "S12"), "governor": ("D",)}
_UNEXCITED = 0.9  # of a parameter's prior spread; if the fit leaves more, the events have said nothing of it


class PlayIn(NamedTuple):
    """P + jQ on the system base: as recorded, and as the catalogue's model and the fitted one give it.

    A frame `is_smooth` unless it is near a gap, or near a step, which the PMU's filter blurs.
    """

    time: Real
    voltage: Complex
    recorded: Complex
    catalogue: Complex
    fitted: Complex
    is_smooth: np.ndarray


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
        self._fitter = Fitter(model_without(()), pairs)
        self._fit = self._fit_machine(self._fitter)
        self._try_steps()
        self._whole = self._fitter
        if self._whole.model.is_inverter and self._gain_if_loosened("pref") > _DOES_NOT_HOLD:
            self._fitter = Fitter(self._whole.model, pairs, ["pref"]).with_steps(self._whole.steps)
            self._fit = self._fit_machine(self._fitter)
        while role := self._controller_that_fails():
            self._dropped.append(role)
            self._fitter = Fitter(model_without(self._dropped), pairs).with_steps(self._whole.steps)
            self._fit = self._fit_machine(self._fitter)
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
            notes=(reason, *self._step_notes(), *self._controller_notes()),
            suspects={label(*model.unknowns[k][:2]): parameter for k, parameter in suspects.items()},
            parameters={label(*unknown[:2]): parameter for unknown, parameter in calibrated.items()},
            catalogue={label(*unknown[:2]): self._whole.model.values(unknown.role)[unknown.name] for unknown in named},
            mismatch=mismatch,
            fitted_mismatch=fitted_mismatch,
            _play_ins=play_ins,
            _calibrated=calibrated,
        )

    def _fit_machine(self, fitter: Fitter, start: Real | None = None) -> Fit:
        """An inverter is nothing but its controllers, so all their values are in question too."""
        model = fitter.model
        is_machine = np.array([unknown.role == "machine" or model.is_inverter for unknown in model.unknowns])
        return self._fit_widening(fitter, is_machine, fitter.catalogue if start is None else start)

    def _try_steps(self) -> None:
        """Take steps in the set-points that were not recorded, if they explain more than wrong values can."""
        plain = self._fitter
        if not any(search.shows_any() for search in plain.step_searches(self._fit.changes)):
            return
        searches = plain.step_searches(plain.catalogue)  # a fit that lacks a step may be far off
        fitter = plain.with_steps([search.found() for search in searches])
        if not any(fitter.steps):
            return
        fit = self._fit_machine(fitter)
        fitter = plain.with_steps([search.needed() for search in fitter.step_searches(fit.changes)])
        if not any(fitter.steps):
            return
        fit = self._fit_machine(fitter, fit.changes)
        price = sum(search.threshold * len(steps) for search, steps in zip(searches, fitter.steps, strict=True))
        if plain.cost(self._fit) - fitter.cost(fit) > price * max(fit.misfit, 1) ** 2:
            self._fitter, self._fit = fitter, fit

    def _fit_widening(self, fitter: Fitter, is_in_question: np.ndarray, start: Real) -> Fit:
        """A trusted value that the data contradict is put in question too, or the others would make up for it."""
        model, count = fitter.model, len(is_in_question)
        for _ in range(_WIDENINGS):
            fit = fitter.fit(model.spreads(is_in_question, self._trust), start)
            z_scores = np.abs(fit.z_scores(fit.spreads[:count])[:count]) * (fit.spreads[:count] < CATALOGUE_SPREAD)
            if z_scores.max() < _DOUBTFUL:
                break
            is_in_question, start = is_in_question | (z_scores > _AS_LIKELY * z_scores.max()), fit.changes
        return fit

    def _controller_that_fails(self) -> str:
        """The role of the controller whose set-point would have to move most for the events to fit, if any would."""
        roles = _SET_POINTS.keys() & self._fitter.model.records
        gain, role = max(((self._gain_if_loosened(_SET_POINTS[role]), role) for role in roles), default=(0.0, ""))
        return role if gain > _DOES_NOT_HOLD else ""

    def _gain_if_loosened(self, set_point: str) -> float:
        """The fall in −2·log L, for noise as large as the errors that the fit leaves."""
        fitter, fit = self._fitter, self._fit
        return (fitter.cost(fit) - fitter.cost(fit, set_point)) / max(fit.misfit, 1) ** 2

    def _contradicted(self, fit: Fit) -> dict[int, Parameter]:
        """By their places: those that are wrong whatever the others are, then those of which one at least must be.

        Each has the value that would fit, which for the second kind is if it alone were wrong.
        """
        model, count = self._model, len(self._model.unknowns)
        is_testable, found = self._is_testable(), dict[int, Parameter]()

        def accuse(k: int, changes: Real, deviations: Real) -> None:
            fitting = _estimate(model.unknowns[k], changes[k], deviations[k])
            if abs(changes[k]) > _LEAST_ERROR and not fitting.holds(model.unknowns[k].value):
                found[k] = fitting

        evidence = np.abs(fit.evidence[:count]) * is_testable * (fit.spreads[:count] >= CATALOGUE_SPREAD)
        for k in _largest_first(evidence, _SIGNIFICANT):
            accuse(k, fit.changes, fit.deviations)
        is_free = np.array([k in found or unknown.step > 0 for k, unknown in enumerate(model.unknowns)]) | ~is_testable
        z_scores = np.abs(fit.z_scores(model.spreads(is_free, _LEAST_ERROR))[:count]) * ~is_free
        for k in _largest_first(z_scores, max(_SIGNIFICANT, _AS_LIKELY * z_scores.max())):
            accuse(k, *fit.under(model.spreads(is_free | (np.arange(count) == k), _LEAST_ERROR)))
        return found

    def _is_testable(self) -> np.ndarray:
        model = self._model
        return np.array([u.role in model.records and not self._missing_controller(u) for u in model.unknowns])

    def _tested(self) -> list[str]:
        """The values that the events would contradict if one of them alone were as far off as a catalogue may be."""
        model, is_testable = self._model, self._is_testable()
        is_free = ~is_testable | np.array([unknown.step > 0 for unknown in model.unknowns])
        places, names = np.arange(len(is_free)), []
        for k in places[~is_free]:
            deviation = self._fit.under(model.spreads(is_free | (places == k), _LEAST_ERROR))[1][k]
            if _SIGNIFICANT * deviation < CATALOGUE_SPREAD:
                names.append(self._whole.model.label(*model.unknowns[k][:2]))
        return names

    def _missing_controller(self, unknown: Unknown) -> str:
        """The role of one that the parameter cannot be found without."""
        is_missing = {"exciter": self._model.lacks_exciter, "governor": self._model.lacks_governor}
        rests_on = (role for role, names in _RESTS_ON.items() if unknown.role == "machine" and unknown.name in names)
        return next((role for role in rests_on if is_missing[role]), "")

    def _calibrate(self, wanted: Literal[True] | Sequence[tuple[str, str]]) -> tuple[Fit, dict[Unknown, Parameter]]:
        unknowns, first = self._model.unknowns, self._fit
        count = len(unknowns)
        is_wrong = np.isin(np.arange(count), list(self._contradicted(first)))
        if wanted is True:
            was_in_question = first.spreads[:count] >= CATALOGUE_SPREAD
            wanted = [
                unknown[:2]
                for unknown, was in zip(unknowns, was_in_question, strict=True)
                if was and unknown.role in self._model.records
            ]
            is_chosen = was_in_question & (2 * first.deviations[:count] < _MOST_UNCERTAINTY)
            fit = self._fit_widening(self._fitter, is_chosen | is_wrong, first.changes)
            # The values that were not picked may be as far off as those that were.
            deviations = np.maximum(fit.deviations, first.deviations)
        else:
            # What is asked for is tried first as the whole cause; the widening adds the rest if it is not.
            is_asked = np.array([unknown[:2] in wanted for unknown in unknowns])
            is_surely_wrong = is_wrong & (np.abs(first.evidence[:count]) > _SIGNIFICANT)
            fit = self._fit_widening(self._fitter, is_asked | is_surely_wrong, first.changes)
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
        return _estimate(unknown, fit.changes[k], deviation)

    def _play_ins(self, fit: Fit) -> tuple[PlayIn, ...]:
        corrections, whole = fit.changes[self._fitter.count :], self._whole
        fitted = dict(zip(self._model.unknowns, fit.changes, strict=False))
        conventions = [fitted[unknown] if unknown in CONVENTIONS else 0.0 for unknown in whole.model.unknowns]
        catalogue = whole.units(np.r_[conventions, corrections])
        units = self._fitter.units(fit.changes)
        starts = map(smoothed_start, units, self._fitter.filters(fit.changes))
        runs = zip(whole.replays, catalogue, self._fitter.replays, units, starts, strict=True)
        found = []
        for first, given, second, unit, start in runs:
            voltage, current = first.corrected(corrections)[:2]
            currents = (
                current,
                first.play_voltage(given, corrections, start),
                second.play_voltage(unit, corrections, start),
            )
            recorded, by_catalogue, by_fit = (voltage * phasors.conj() for phasors in currents)
            stretch = first.stretch
            is_smooth = ~binary_dilation(stretch.is_rough | ~stretch.is_present, iterations=_smoothing_width(stretch))
            found.append(PlayIn(stretch.time, voltage, recorded, by_catalogue, by_fit, is_smooth))
        return tuple(found)

    def _mismatch(self, play_ins: Sequence[PlayIn], which: str) -> dict[str, float]:
        errors, swings = [], []
        for play_in, replay in zip(play_ins, self._whole.replays, strict=True):
            stretch = replay.stretch
            width, is_used = _smoothing_width(stretch), play_in.is_smooth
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
            if not (whole.lacks_exciter or (name == "p" and (whole.lacks_governor or self._fitter.loosened)))
        ]
        is_far = not all(share < _MOST_MISMATCH for share in judged)
        tested = self._tested()
        if has_suspects:
            return "fail", "The events contradict some of its values."
        if tested and is_far and (self._dropped or fit.misfit > _MOST_MISFIT):
            return "fail", "Its model does not follow the events, and no values of its parameters make it."
        if not tested or not fit.has_converged:
            return "inconclusive", "The recording has no event that is large enough to test the model."
        return "pass", f"The events contradict none of its values. They test {listing(tested, len(tested))}."

    def _step_notes(self) -> list[str]:
        """Only of the controllers that hold, since steps also imitate one that does not."""
        lost = [_SET_POINTS[role] for role in self._dropped] + list(self._fitter.loosened)
        return [
            f"Its {_SET_POINT_WORDS.get(step.name, 'power')} set-point is found to step by {step.size:+.2g} pu at "
            f"{clock_text(replay.stretch.time[step.frame])}."
            for replay in self._fitter.replays
            for step in sorted(replay.set_point_steps, key=lambda step: step.frame)
            if step.name not in lost
        ]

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
        if self._fitter.loosened:
            notes.append("Its power does not follow a steady command, as with sun or wind; the fit lets that wander.")
        if self._fit.misfit > _MOST_MISFIT:
            notes.append(
                f"The best fit errs by {self._fit.misfit:.1f} times the noise; the uncertainties allow for that."
            )
        return notes


def _smoothing_width(stretch: Stretch) -> int:
    return max(1, round(_SMOOTHING / stretch.period))


def _largest_first(scores: Real, least: float) -> list[int]:
    return [k for k in np.argsort(-scores).tolist() if scores[k] > least]


def _estimate(unknown: Unknown, change: float, deviation: float) -> Parameter:
    reach = 2 * deviation * unknown.step or abs(unknown.at(change)) * math.expm1(2 * deviation)
    return Parameter(float(unknown.at(change)), float(reach))
