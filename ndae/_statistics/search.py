"""Finding the causes of a misfit by stepwise selection.

The likeliest cause is added while any passes its test. Then each is taken out again, to see whether it is still needed
and whether others would do better. All of this is linear algebra on one factorisation.
"""

import itertools
import math
from collections.abc import Collection, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ndae._numerics.arrays import Real
from ndae._statistics.causes import Cause, Place, Scene, SiteKind, Sites, free_signatures, signature
from ndae._statistics.likelihood import ROUGH_MARGIN, likelihood_ratios, thresholds
from ndae._statistics.linear_fit import PROBES, LinearFit
from ndae._statistics.tuning import Tuning, rival_margin

# These bound the work and the memory. They decide nothing unless a search is far larger than usual.
_SHORTLIST = 20  # places that are weighed exactly, out of all that the probes have weighed roughly
_MOST_ADDED = 40  # causes in one go
_MOST_ROUNDS = 4  # of taking each cause out again
_MOST_PAIRED = 8  # causes that are also taken out in pairs
_MOST_KEPT_VALUES = 2**26

Key = tuple[str, Place]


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
        self._information = np.eye(len(columns)) + self._freed.T @ self._freed
        self._covariance = np.linalg.inv(self._information)
        self.amplitudes = -self._covariance @ (self._freed.T @ unexplained)
        self.residuals = unexplained + self._freed @ self.amplitudes
        self.objective = float(self.residuals @ self.residuals + self.amplitudes @ self.amplitudes)

    @cached_property
    def cost(self) -> float:
        """J with the causes' thresholds and Occam's factor added. The lower it is, the likelier is this explanation."""
        prices = sum(self._search.price(self._search.kinds[cause.kind]) for cause in self.causes)
        return float(self.objective + np.linalg.slogdet(self._information)[1] + prices)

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
                cause = cause._replace(value=(1 + cause.value) * (np.exp(change) if turns_only else 1 + change) - 1)
            causes.append(cause)
        return causes

    def further_causes(self, banned: Collection[Key] = ()) -> list[Weighed]:
        """Those that pass their test beside these, likeliest first."""
        search, taken = self._search, {(cause.kind, cause.place) for cause in self.causes}
        found = []
        for name, positions in self._shortlist().items():
            sites, count = self.sites[name], len(self._data)
            effects = [signature(sites, k, count, mix) for k in positions for mix in np.eye(3)]
            left = search.left(effects).T.reshape(len(positions), 3, count)
            shared = left @ self._freed
            slopes, information = left @ self.residuals, left @ left.mT - shared @ self._covariance @ shared.mT
            for kind in search.kinds_at[name]:
                values, ratios, occam = _weigh(kind, slopes, information)
                for k in np.flatnonzero(ratios > search.thresholds[kind]):
                    cause = Cause(kind.name, sites.places[positions[k]], complex(values[k]))
                    if cause[:2] not in taken and cause[:2] not in banned and cause[:2] not in search.banned:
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

    def explain(self, causes: Sequence[Cause] = ()) -> tuple[Explanation, dict[Key, list[Cause]]]:
        """The best explanation that is found from these causes on, and the rivals of each cause in it."""
        best, rivals = self._extended(causes), dict[Key, list[Cause]]()
        for _ in range(_MOST_ROUNDS):
            before = {cause[:2] for cause in best.causes}
            for key in [cause[:2] for cause in best.causes]:
                best, rivals[key] = self._reconsidered(best, key)
            if {cause[:2] for cause in best.causes} == before:
                best = self._rearranged(best)
            if {cause[:2] for cause in best.causes} == before:
                break
        return best, {cause[:2]: rivals.get(cause[:2], []) for cause in best.causes}

    def _extended(self, causes: Sequence[Cause], banned: Collection[Key] = ()) -> Explanation:
        """With the likeliest further cause added, and so on while any passes."""
        explanation = Explanation(self, causes)
        for _ in range(_MOST_ADDED):
            if not (further := explanation.further_causes(banned)):
                break
            explanation = Explanation(self, [*explanation.causes, further[0].cause])
            if (refitted := explanation.refitted()) != list(explanation.causes):
                explanation = Explanation(self, refitted)
        return explanation

    def _reconsidered(self, best: Explanation, key: Key) -> tuple[Explanation, list[Cause]]:
        """Keep, drop or replace one cause. Also returns the others that are nearly as likely."""
        rest = [cause for cause in best.causes if cause[:2] != key]
        without = Explanation(self, rest)
        further = without.further_causes()
        if not further:
            return without, []
        if further[0].cause[:2] != key and (other := self._extended([*rest, further[0].cause])).cost < best.cost:
            return other, []
        least = further[0].evidence - rival_margin(self._tuning)
        rivals = [cause for cause, evidence in further if evidence > least and cause[:2] != key]
        return best, [Explanation(self, [*rest, cause]).refitted()[-1] for cause in rivals]

    def _rearranged(self, best: Explanation) -> Explanation:
        """Gross causes can stand in for one another in sets, so also start again without each one and each pair."""
        gross = [cause[:2] for cause in best.causes if self.kinds[cause.kind].is_gross][:_MOST_PAIRED]
        if len(best.causes) < 2 or not gross:
            return best
        others = [cause[:2] for cause in best.causes if cause[:2] not in gross]
        loose = others if len(best.causes) <= _MOST_PAIRED else []
        trials = [({key, *loose}, {key}) for key in gross]
        trials += [({*pair, *loose}, set()) for pair in itertools.combinations(gross, 2)]
        for dropped, banned in trials:
            other = self._extended([cause for cause in best.causes if cause[:2] not in dropped], banned)
            if other.cost < best.cost:
                best = other
        return best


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
