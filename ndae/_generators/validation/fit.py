"""The most probable parameters of one unit, given its stretches and the catalogue as a prior, by Gauss-Newton steps.

The current that drives the unit is noisy, so plain least squares would shrink the reactances to pass less of that
noise. SIMEX (simulation-extrapolation) removes that bias: each run is made twice, the second time with as much noise
again. What that adds to the gradient and to the normal matrix is what the real noise has added, and it is taken out.
"""

import contextlib
import copy
import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ndae._dae.unit import Unit
from ndae._generators.validation.innovations import Replay, Step
from ndae._generators.validation.set_points import StepSearch
from ndae._generators.validation.smoother import Filter
from ndae._generators.validation.stretch import StretchPair
from ndae._generators.validation.unit_model import UnitModel
from ndae._numerics.arrays import Real

_MOST_STEPS = 15
_SETTLED = 0.5  # a step that lowers −2·log of the posterior by less than this is within the uncertainty
_LONGEST_MOVE = 0.5  # in a parameter's logarithm, in one step
_HALVINGS = 6  # of a step that goes too far
_LEAST_GAIN, _SLACK = 0.25, 4.0  # a step must gain this share of what its slopes promise, but for this much
_NUDGE = 1e-4  # in a parameter's logarithm, for slopes by differences
_STEP_MARGIN = 1.5  # for poles that a fit makes faster
_BLOCK = 0.5  # s; errors further apart than this are taken as independent
_NOISE_DOUBT = 0.15  # how far the noise's variance may be from its estimate, as a share
_SAMPLING_ERROR = 0.008  # of each value; what the motion between frames leaves unknown, however long the record
_LEAST_SCATTER = 0.1  # keeps what an unknown hardly changes from being weighted up
_LEAST_LEARNT = 0.01  # of a prior's variance; with less, the data say nothing of that unknown


@dataclass(frozen=True)
class Fit:
    """The `changes` in a model's unknowns and then the corrections, with their prior and posterior deviations.

    `misfit` is the innovations' RMS, which is about 1 for a model that explains the data down to the noise. For each
    unknown, `evidence` is by how many of their own standard deviations the data put it away from the catalogue's value.
    """

    changes: Real
    spreads: Real
    deviations: Real
    evidence: Real
    misfit: float
    has_converged: bool
    _information: Real
    _information_vector: Real

    def z_scores(self, spreads: Real) -> Real:
        """As `evidence`, for other prior deviations of the unknowns, and with each one's own counted too."""
        spreads = np.r_[spreads, self.spreads[len(spreads) :]]
        return _z_scores(self._information * np.outer(spreads, spreads), self._information_vector * spreads)

    def under(self, spreads: Real) -> tuple[Real, Real]:
        """The `changes` and the `deviations` that other prior deviations of the unknowns would give."""

        def posterior(prior: Real) -> Real:
            scales = np.outer(prior, prior)
            return np.asarray(scales * np.linalg.inv(self._information * scales + np.eye(len(prior))))

        covariance = posterior(np.r_[spreads, self.spreads[len(spreads) :]])
        # The fit has found how far its errors are from white, and that holds here too.
        nominal = posterior(self.spreads).diagonal() + _SAMPLING_ERROR**2
        variances = (covariance.diagonal() + _SAMPLING_ERROR**2) * np.maximum(self.deviations**2 / nominal, 1)
        return covariance @ self._information_vector, np.sqrt(variances)


class Fitter:
    """It fits the stretches' errors too, whose corrections follow the model's unknowns in each vector.

    The `loosened` set-points may wander.
    """

    def __init__(self, model: UnitModel, pairs: Sequence[StretchPair], loosened: Collection[str] = ()) -> None:
        stretches, self.loosened = [plain for plain, _ in pairs], tuple(loosened)
        self.model, self.count = model, len(model.unknowns)
        self.catalogue = np.zeros(self.count + len(stretches[0].errors))
        unit = model.unit(self.catalogue[: self.count], *stretches[0].start[:2])
        self._type, longest = unit.type, unit.longest_step() / _STEP_MARGIN
        self.replays = [Replay(stretch, math.ceil(stretch.period / longest)) for stretch in stretches]
        self._noisier = [Replay(noisier, math.ceil(noisier.period / longest)) for _, noisier in pairs]
        self._is_used = np.concatenate([np.repeat(stretch.is_present, 2) for stretch in stretches])
        self._block = 2 * round(_BLOCK / stretches[0].period)

    def units(self, changes: Real) -> list[Unit]:
        """At rest at the start of each stretch. Raises `ValueError` if there is no such unit."""
        starts = (replay.corrected(changes[self.count :]).start for replay in self.replays)
        units = [self.model.unit(changes[: self.count], *start) for start in starts]
        if any(unit.type is not self._type for unit in units):
            raise ValueError("its values make another kind of machine")
        return units

    @property
    def steps(self) -> list[Sequence[Step]]:
        """For each stretch, those in its set-points that were not recorded."""
        return [replay.set_point_steps for replay in self.replays]

    def with_steps(self, steps: Sequence[Sequence[Step]]) -> "Fitter":
        other = copy.copy(self)
        other.replays, other._noisier = (
            list(map(Replay.with_steps, replays, steps)) for replays in (self.replays, self._noisier)
        )
        return other

    def step_searches(self, changes: Real) -> list[StepSearch]:
        """One for each stretch."""
        pairs = zip(self.replays, self.units(changes), strict=True)
        return [StepSearch(replay, unit, partial(self._filter, unit=unit, changes=changes)) for replay, unit in pairs]

    def filters(self, changes: Real, loosened: Collection[str] = ()) -> list[Filter]:
        pairs = zip(self.replays, self.units(changes), strict=True)
        return [self._filter(replay, unit, changes, loosened) for replay, unit in pairs]

    def cost(self, fit: Fit, *loosened: str) -> float:
        """−2·log of the posterior at the fit, with these set-points loosened too."""
        is_free = fit.spreads > 0
        by_prior = np.sum((fit.changes[is_free] / fit.spreads[is_free]) ** 2)
        return float(by_prior + sum(kalman.cost for kalman in self.filters(fit.changes, loosened)))

    def _filter(self, replay: Replay, unit: Unit, changes: Real, loosened: Collection[str] = ()) -> Filter:
        return replay.make_filter(unit, changes[self.count :], self.model.lacks_governor, (*self.loosened, *loosened))

    def fit(self, spreads: Real, start: Real) -> Fit:
        """For these prior deviations of the unknowns. One of 0 holds its unknown at the catalogue's value."""
        spreads = np.r_[spreads, np.ones(len(self.catalogue) - self.count)]
        free, changes = np.flatnonzero(spreads), np.where(spreads > 0, start, 0)
        for _ in range(_MOST_STEPS):
            filters = self.filters(changes)
            both = self._innovations(changes, filters)
            # Errors beyond the noise are the model's, and make the data worth that much less.
            misfit = float(np.sqrt(np.mean(both[0] ** 2)))
            scale = max(misfit, 1)
            slopes = self._slopes(changes, filters, both, free) * spreads[free] / scale
            linear = _Linearisation(both / scale, slopes, changes[free] / spreads[free])
            if linear.gain < _SETTLED:
                break
            step = np.zeros(len(changes))
            step[free] = linear.step * spreads[free]
            if not (share := self._sound_share(changes, step, filters, linear, scale)):
                break
            changes = changes + share * step
        (deviations, evidence, information_vector), information = (
            np.zeros((3, len(changes))),
            np.zeros((len(changes),) * 2),
        )
        deviations[free] = np.hypot(linear.deviations(self._block), _SAMPLING_ERROR / spreads[free])
        evidence[free] = _z_scores(linear.information, linear.information_vector) / deviations[free]
        information_vector[free] = linear.information_vector / spreads[free]
        information[np.ix_(free, free)] = linear.information / np.outer(spreads[free], spreads[free])
        return Fit(
            changes,
            spreads,
            deviations * spreads,
            evidence,
            misfit,
            linear.gain < _SLACK,
            information,
            information_vector,
        )

    def _innovations(self, changes: Real, filters: Sequence[Filter]) -> Real:
        """A row of them, and a row of what more noise adds. Raises `ValueError` if no such unit can be run."""
        units, corrections = self.units(changes), changes[self.count :]
        plain, noisier = (
            np.concatenate(
                [replay.innovations(u, corrections, f) for replay, u, f in zip(runs, units, filters, strict=True)]
            )
            for runs in (self.replays, self._noisier)
        )
        if not np.isfinite(plain + noisier).all():
            raise ValueError("it diverges")
        return np.array([plain, noisier - plain])[:, self._is_used]

    def _slopes(self, changes: Real, filters: Sequence[Filter], both: Real, free: np.ndarray) -> Real:
        slopes = np.zeros((*both.shape, len(free)))
        for column, k in enumerate(free):
            for nudge in (_NUDGE, -_NUDGE):  # one side may be no machine, as with X'd above Xd
                with contextlib.suppress(ValueError):
                    nudged = changes + nudge * (np.arange(len(changes)) == k)
                    slopes[:, :, column] = (self._innovations(nudged, filters) - both) / nudge
                    break
        return slopes

    def _sound_share(
        self, changes: Real, step: Real, filters: Sequence[Filter], linear: "_Linearisation", scale: float
    ) -> float:
        """The largest of ever smaller shares of the step over which the slopes hold; 0 if there is none."""
        before = linear.errors @ linear.errors
        for share in 0.5 ** np.arange(_HALVINGS) / max(1, np.abs(step[: self.count]).max() / _LONGEST_MOVE):
            promised = np.sum((linear.errors + share * linear.slopes @ linear.step) ** 2)
            allowed = promised + (1 - _LEAST_GAIN) * max(before - promised, 0) + _SLACK
            with contextlib.suppress(ValueError):
                if np.sum((self._innovations(changes + share * step, filters)[0] / scale) ** 2) < allowed:
                    return float(share)
        return 0.0


class _Linearisation:
    """The `step` to the posterior's peak and its `gain`, with the unknowns at `place` in prior deviations.

    The data alone say that `information` times the unknowns is `information_vector`.
    """

    def __init__(self, innovations: Real, slopes: Real, place: Real) -> None:
        (self.errors, added), (self.slopes, by_noise) = innovations, slopes
        self._bias, noise, normal = by_noise.T @ added, by_noise.T @ by_noise, self.slopes.T @ self.slopes
        # The corrected gradient is a measurement of the parameters' errors, with this slope and this covariance.
        slope = normal - noise
        scatter = normal + noise + _NOISE_DOUBT**2 * np.outer(self._bias, self._bias)
        scatter += _LEAST_SCATTER * np.eye(len(place))
        self._weights = np.linalg.solve(scatter, slope).T
        self.information = self._weights @ slope
        self._covariance = np.linalg.inv(self.information + np.eye(len(place)))
        gradient = self._weights @ (self.slopes.T @ self.errors - self._bias) + place
        self.information_vector = self.information @ place + place - gradient
        self.step = -self._covariance @ gradient
        self.gain = float(-gradient @ self.step)

    def deviations(self, block: int) -> Real:
        """Where the innovations are not white, their blocks' scores scatter more than they should."""
        to_estimate = self._covariance @ self._weights
        block_scores = np.add.reduceat(self.slopes * self.errors[:, None], np.arange(0, len(self.errors), block))
        observed = (((block_scores - self._bias / len(block_scores)) @ to_estimate.T) ** 2).sum(axis=0)
        expected = ((self.slopes @ to_estimate.T) ** 2).sum(axis=0)
        return np.asarray(np.sqrt(np.diag(self._covariance) + np.maximum(observed - expected, 0)))


def _z_scores(information: Real, information_vector: Real) -> Real:
    """For unknowns in their prior deviations: each one's estimate, over the deviation that chance would give that."""
    covariance = np.linalg.inv(information + np.eye(len(information_vector)))
    learnt = 1 - np.diag(covariance)
    return np.asarray(
        covariance @ information_vector * (learnt > _LEAST_LEARNT) / np.sqrt(np.maximum(learnt, _LEAST_LEARNT))
    )
