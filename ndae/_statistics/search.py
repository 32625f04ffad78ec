"""Finding the causes of a misfit by stepwise selection.

The likeliest cause is added while any passes its test. Then each is taken out again, to see whether it is still needed
and whether others would do better. All of this is linear algebra on one factorisation.
"""

import itertools
import math
from collections.abc import Collection, Iterator, Sequence
from copy import copy
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ndae._numerics.arrays import Real
from ndae._statistics.causes import Cause, Key, Scene, SiteKind, Sites, free_signatures, signature
from ndae._statistics.likelihood import ROUGH_MARGIN, likelihood_ratios, thresholds
from ndae._statistics.linear_fit import PROBES, LinearFit
from ndae._statistics.tuning import Tuning, rival_margin

# These bound the work and the memory. They decide nothing unless a search is far larger than usual.
_SHORTLIST = 20  # places that are weighed exactly, out of all that the probes have weighed roughly
_MOST_ADDED = 40  # causes in one go
_MOST_ROUNDS = 4  # of taking each cause out again
_MOST_PAIRED = 8  # causes that are also taken out in pairs
_BEAM = 4  # explanations of each size that are kept, of any kinds and again of fixed values alone
_MOST_KEPT_VALUES = 2**26

_LEAST_REFIT = 1e-3  # a factor that the fit would take to nothing, or reverse, is no longer of its kind


class Weighed(NamedTuple):
    """A cause that has passed its test. `evidence` is t less its threshold and Occam's factor."""

    cause: Cause
    evidence: float


class Explanation:
    """The fit with some `causes`.

    `signatures` has a column for each of their directions, and `amplitudes` its fitted size.
    """

    def __init__(self, search: "Search", causes: Sequence[Cause]) -> None:
        self.causes, self._search = tuple(causes), search
        self.sites, self._data = search.scene.sites(causes), search.scene.residuals(causes)
        kinds, count = [search.kinds[cause.kind] for cause in causes], len(self._data)
        pairs = zip(kinds, causes, strict=True)
        columns = [own for kind, cause in pairs for own in free_signatures(self.sites, kind, cause.place, count)]
        self.signatures = np.reshape(columns, (-1, count)).T
        unexplained, self._freed = search.left([self._data])[:, 0], search.left(columns)
        # Two large signatures may be parallel, which would make an inverse of their information lose all its digits.
        _, sizes, axes = np.linalg.svd(np.linalg.qr(self._freed, "r"))
        self._covariance, self._occam = axes.T / (1 + sizes**2) @ axes, float(np.log1p(sizes**2).sum())
        self.amplitudes = -self._covariance @ (self._freed.T @ unexplained)
        self.residuals = unexplained + self._freed @ self.amplitudes
        self.objective = float(self.residuals @ self.residuals + self.amplitudes @ self.amplitudes)

    @cached_property
    def cost(self) -> float:
        """J with the causes' thresholds and Occam's factor added. The lower it is, the likelier is this explanation."""
        kinds = [self._search.kinds[cause.kind] for cause in self.causes]
        stretches = (_stretch(kind, own.value, len(own.place)) for kind, own in zip(kinds, self.causes, strict=True))
        return float(self.objective + self._occam + sum(map(self._search.price, kinds)) + sum(stretches))

    @cached_property
    def step(self) -> Real:
        """The Gauss-Newton step in the fit's unknowns."""
        return -self._search.fit.solve(self._data + self.signatures @ self.amplitudes)

    def changes(self) -> Iterator[tuple[Cause, complex, float]]:
        """Each cause, with what the fit adds to its amplitude along its directions, and that amplitude's deviation."""
        first = 0
        for cause in self.causes:
            directions = np.array(self._search.kinds[cause.kind].directions, complex)
            own, first = slice(first, first + len(directions)), first + len(directions)
            variance = np.abs(directions) ** 2 @ self._covariance.diagonal()[own]
            yield cause, complex(directions @ self.amplitudes[own]), math.sqrt(max(variance, 0))

    def refitted(self) -> list[Cause]:
        """The causes, with each factor moved to its fitted value."""
        causes = []
        for cause, change, _ in self.changes():
            kind = self._search.kinds[cause.kind]
            if kind.is_factor:
                turns_only = all(way.real == 0 for way in kind.directions)
                factor = np.exp(change) if turns_only else 1 + change
                if factor.real > _LEAST_REFIT or turns_only:
                    cause = cause._replace(value=complex((1 + cause.value) * factor - 1))
            causes.append(cause)
        return causes

    def further_causes(self) -> list[Weighed]:
        """Those that pass their test beside these, likeliest first."""
        search, taken = self._search, {cause.key for cause in self.causes}
        found = []
        for name, positions in self._shortlist().items():
            sites, count = self.sites[name], len(self._data)
            effects = [signature(sites, k, count, mix) for k in positions for mix in np.eye(3)]
            left = search.left(effects).T.reshape(len(positions), 3, count)
            shared = left @ self._freed
            slopes, information = left @ self.residuals, left @ left.mT - shared @ self._covariance @ shared.mT
            for kind in search.kinds_at[name]:
                values, ratios, occam = _weigh(kind, slopes, information)
                occam += _stretch(kind, values, np.array([len(sites.places[k]) for k in positions]))
                for k in np.flatnonzero(ratios > search.thresholds[kind]):
                    cause = Cause(kind.name, sites.places[positions[k]], complex(values[k]))
                    if cause.key not in taken and cause.key not in search.banned:
                        found.append(Weighed(cause, ratios[k] - occam[k] - search.price(kind)))
        return sorted(found, key=lambda weighed: -weighed.evidence)

    def _shortlist(self) -> dict[str, list[int]]:
        """By their sites' name, the places with the largest t if all their effects were free, as the probes give it."""
        search, probes = self._search, self._search.fit.probes
        if len(self.amplitudes):
            prior_noise = np.random.default_rng(1).standard_normal((len(self.amplitudes), PROBES))
            probes = probes - self._freed @ (self._covariance @ (self._freed.T @ probes + prior_noise))
        rough, least = [], min(search.thresholds.values()) / ROUGH_MARGIN
        for name in search.kinds_at:
            ratios = _rough_ratios(self.sites[name], self.residuals, probes)
            likeliest = np.argsort(-ratios)[:_SHORTLIST].tolist()
            rough += [(ratios[k], name, k) for k in likeliest if ratios[k] > least]
        shortlist: dict[str, list[int]] = {}
        for _, name, k in sorted(rough, reverse=True)[:_SHORTLIST]:
            shortlist.setdefault(name, []).append(k)
        return shortlist


class Search:
    """For causes of these `kinds` in a `scene` with this `fit`, but for the `banned` ones."""

    def __init__(
        self, fit: LinearFit, scene: Scene, kinds: Sequence[SiteKind], tuning: Tuning, banned: Collection[Key] = ()
    ) -> None:
        self.fit, self.scene, self.banned, self._tuning = fit, scene, banned, tuning
        self.kinds = {kind.name: kind for kind in kinds}
        self.kinds_at = {kind.sites: [own for own in kinds if own.sites == kind.sites] for kind in kinds}
        self._left: dict[bytes, Real] = {}

    @cached_property
    def thresholds(self) -> dict[SiteKind, float]:
        sites = self.scene.sites(())
        return thresholds(
            {kind: len(sites[kind.sites].places) for kind in self.kinds.values()}, self._tuning.false_alarm
        )

    def only(self, kind: SiteKind) -> "Search":
        """One that adds and takes out only causes of this kind, at the same threshold."""
        other = copy(self)
        other.kinds_at = {kind.sites: [kind]}
        return other

    def price(self, kind: SiteKind) -> float:
        """Its threshold, and for a kind with fixed values Occam's factor for the choice of one."""
        return self.thresholds[kind] + (0 if kind.directions else 2 * math.log(len(kind.values)))

    def left(self, columns: Sequence[Real]) -> Real:
        """What the fit leaves of each of these, as the columns of a matrix. Most have been asked for before."""
        count = self.fit.rows.shape[0]
        if count * len(self._left) > _MOST_KEPT_VALUES:
            self._left.clear()
        keys = [(rows := own.nonzero()[0]).tobytes() + own[rows].tobytes() for own in columns]
        if new := {key: own for key, own in zip(keys, columns, strict=True) if key not in self._left}:
            self._left |= zip(new, self.fit.left(np.transpose(list(new.values()))).T.copy(), strict=True)
        return np.reshape([self._left[key] for key in keys], (-1, count)).T

    def explain(self, causes: Sequence[Cause]) -> tuple[Explanation, dict[Key, list[Cause]]]:
        """The best explanation that is found from these causes on, and the rivals of each cause in it.

        These causes are taken to come from an earlier search, so only new ones make it rearrange them.
        """
        rearranged = {cause.key for cause in causes}
        best, rivals = self._extended(causes), dict[Key, list[Cause]]()
        for _ in range(_MOST_ROUNDS):
            before = {cause.key for cause in best.causes}
            for key in [own.key for own in best.causes if self.kinds[own.kind].sites in self.kinds_at]:
                best, rivals[key] = self._reconsidered(best, key)
            if {cause.key for cause in best.causes} == before and self._gross(best.causes) - rearranged:
                rearranged |= before
                best = self._rearranged(best)
            if {cause.key for cause in best.causes} == before:
                break
        return best, {cause.key: rivals.get(cause.key, []) for cause in best.causes}

    def _extended(self, causes: Sequence[Cause]) -> Explanation:
        """With the likeliest further cause added, and so on while any passes."""
        explanation = Explanation(self, causes)
        for _ in range(_MOST_ADDED):
            if not (further := explanation.further_causes()):
                break
            extended = self._with_cause(explanation, further[0].cause)
            if not extended.objective < explanation.objective:
                break
            explanation = extended
        return explanation

    def _with_cause(self, explanation: Explanation, cause: Cause) -> Explanation:
        extended = Explanation(self, [*explanation.causes, cause])
        if (refitted := extended.refitted()) == list(extended.causes):
            return extended
        return min(extended, Explanation(self, refitted), key=lambda own: own.objective)

    def _reconsidered(self, best: Explanation, key: Key) -> tuple[Explanation, list[Cause]]:
        """Keep, drop or replace one cause. Also returns the others that are nearly as likely."""
        rest = [cause for cause in best.causes if cause.key != key]
        without = Explanation(self, rest)
        further = without.further_causes()
        if not further:
            return without, []
        if further[0].cause.key != key and (other := self._extended([*rest, further[0].cause])).cost < best.cost:
            return other, []
        least = further[0].evidence - rival_margin(self._tuning)
        rivals = [cause for cause, evidence in further if evidence > least and cause.key != key]
        return best, [Explanation(self, [*rest, cause]).refitted()[-1] for cause in rivals]

    def _gross(self, causes: Sequence[Cause]) -> set[Key]:
        return {cause.key for cause in causes if self.kinds[cause.kind].is_gross}

    def _rearranged(self, best: Explanation) -> Explanation:
        """Gross causes hide one another, so seek them again by a beam search, and then again without each pair."""
        if len(best.causes) < 2 or not any(self.kinds[cause.kind].directions for cause in best.causes):
            return best  # fixed values that fit together do not do so by chance
        others = [cause for cause in best.causes if not self.kinds[cause.kind].is_gross]
        kept = others if len(best.causes) > _MOST_PAIRED else []
        beam, likeliest = [Explanation(self, kept)], best
        for _ in range(min(len(best.causes) + 1, _MOST_PAIRED)):
            beam = self._next_beam(beam)
            likeliest = min([likeliest, *beam], key=lambda own: own.cost)
        if likeliest is not best:
            best = self._extended(likeliest.causes)
        for pair in itertools.combinations(sorted(self._gross(best.causes))[:_MOST_PAIRED], 2):
            rest = [cause for cause in best.causes if cause.key in self._gross(best.causes) - {*pair} or cause in kept]
            best = min(best, self._extended(rest), key=lambda own: own.cost)
        return best

    def _next_beam(self, beam: Sequence[Explanation]) -> list[Explanation]:
        """The likeliest with one more cause. A free amplitude is flattered by what is still hidden."""
        grown = {
            frozenset(own.key for own in (*parent.causes, cause)): (parent.cost - evidence, parent, cause)
            for parent in beam[::-1]
            for cause, evidence in parent.further_causes()
        }
        ranked = sorted(grown.values(), key=lambda own: own[0])
        fixed = [own for own in ranked[_BEAM:] if not self.kinds[own[2].kind].directions]
        return [self._with_cause(parent, cause) for _, parent, cause in ranked[:_BEAM] + fixed[:_BEAM]]


def _stretch(kind: SiteKind, values: Any, phasors: Any) -> Any:
    """What a factor on so many phasors adds to -2 ln of their likelihood, by stretching the plane that they lie in.

    Without it, a factor near 0 would explain any reading.
    """
    return -4 * phasors * np.log(np.abs(1 + values)) if kind.is_factor else 0.0


def _rough_ratios(sites: Sites, residuals: Real, probes: Real) -> Real:
    samples = sites.effects @ probes[sites.rows]
    slopes = (sites.effects @ residuals[sites.rows][:, :, None])[:, :, 0]
    return np.asarray(likelihood_ratios(slopes, samples @ samples.mT / PROBES)[0])


def _weigh(kind: SiteKind, slopes: Real, information: Real) -> tuple[np.ndarray, Real, Real]:
    """At each place, the best of the kind's values, with t and Occam's factor there."""
    mixes = np.column_stack([kind.values.real, kind.values.imag, np.ones(len(kind.values))])
    falls = -2 * slopes @ mixes.T - ((mixes @ information) * mixes).sum(axis=2)
    best = falls.argmax(axis=1)
    values, slopes = kind.values[best], slopes + (information @ mixes[best][:, :, None])[:, :, 0]
    ways = np.outer(1 + values * kind.is_factor, kind.directions)
    free = np.stack([ways.real, ways.imag, np.zeros(ways.shape)], axis=2)
    ratios, occam = likelihood_ratios((free @ slopes[:, :, None])[:, :, 0], free @ information @ free.mT)
    return values, falls.max(axis=1) + ratios, occam
