"""A fit in which some causes are allowed for, and the test of each further one.

All of this is linear algebra on one factorisation. Seeded noise weighs every place roughly, at a cost that grows only
as the grid does, and the likeliest are then weighed exactly.
"""

import math
from collections.abc import Collection, Iterator, Sequence
from copy import copy
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from ndae._numerics.arrays import Real
from ndae._statistics.causes import Cause, Key, Scene, SiteKind, Sites, free_signatures, keys_of, signature
from ndae._statistics.likelihood import ROUGH_MARGIN, likelihood_ratios, thresholds
from ndae._statistics.linear_fit import PROBES, LinearFit
from ndae._statistics.tuning import Tuning

_SHORTLIST = 20  # places that are weighed exactly; more than the buses, branches and channels around a substation
_MOST_KEPT_VALUES = 2**26  # bounds the memory
_LEAST_REFIT = 1e-3  # a factor that the fit would take to nothing, or reverse, is no longer of its kind
_RELATED = 0.1  # a correlation of two signatures; with less, one explains under a hundredth of the other's t


class SearchSpace:
    """The causes of these `kinds` in a `scene` with this `fit`, but for the `banned` ones."""

    def __init__(
        self, fit: LinearFit, scene: Scene, kinds: Sequence[SiteKind], tuning: Tuning, banned: Collection[Key] = ()
    ) -> None:
        self.fit, self.scene, self.banned, self.tuning = fit, scene, banned, tuning
        self.kinds = {kind.name: kind for kind in kinds}
        self.kinds_at = {kind.sites: [other for other in kinds if other.sites == kind.sites] for kind in kinds}
        self._left: dict[bytes, Real] = {}

    @cached_property
    def thresholds(self) -> dict[SiteKind, float]:
        sites = self.scene.sites(())
        return thresholds(
            {kind: len(sites[kind.sites].places) for kind in self.kinds.values()}, self.tuning.false_alarm
        )

    def only(self, kind: SiteKind) -> "SearchSpace":
        """One in which only causes of this kind are added and taken out, at the same threshold."""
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
        keys = [(rows := column.nonzero()[0]).tobytes() + column[rows].tobytes() for column in columns]
        if new := {key: column for key, column in zip(keys, columns, strict=True) if key not in self._left}:
            self._left |= zip(new, self.fit.left(np.transpose(list(new.values()))).T.copy(), strict=True)
        return np.reshape([self._left[key] for key in keys], (-1, count)).T


class Weighed(NamedTuple):
    """A cause that has passed its test. `evidence` is t less its threshold and Occam's factor."""

    cause: Cause
    evidence: float


class Explanation:
    """The fit with some `causes`.

    `signatures` has a column for each of their directions, and `amplitudes` its fitted size.
    """

    def __init__(self, space: SearchSpace, causes: Sequence[Cause]) -> None:
        self.causes, self._space = tuple(causes), space
        self.sites, self._data = space.scene.sites(causes), space.scene.residuals(causes)
        kinds, count = [space.kinds[cause.kind] for cause in causes], len(self._data)
        pairs = zip(kinds, causes, strict=True)
        columns = [column for kind, cause in pairs for column in free_signatures(self.sites, kind, cause.place, count)]
        self.signatures = np.reshape(columns, (-1, count)).T
        unexplained, self._freed = space.left([self._data])[:, 0], space.left(columns)
        # Two large signatures may be parallel, which would make an inverse of their information lose all its digits.
        _, sizes, axes = np.linalg.svd(np.linalg.qr(self._freed, "r"))
        self._covariance, self._occam = axes.T / (1 + sizes**2) @ axes, float(np.log1p(sizes**2).sum())
        self.amplitudes = -self._covariance @ (self._freed.T @ unexplained)
        self.residuals = unexplained + self._freed @ self.amplitudes
        self.objective = float(self.residuals @ self.residuals + self.amplitudes @ self.amplitudes)

    @cached_property
    def cost(self) -> float:
        """J with the causes' thresholds and Occam's factor added. The lower it is, the likelier is this explanation."""
        kinds = [self._space.kinds[cause.kind] for cause in self.causes]
        stretches = (
            _stretch(kind, cause.value, len(cause.place)) for kind, cause in zip(kinds, self.causes, strict=True)
        )
        return float(self.objective + self._occam + sum(map(self._space.price, kinds)) + sum(stretches))

    @cached_property
    def step(self) -> Real:
        """The Gauss-Newton step in the fit's unknowns."""
        return -self._space.fit.solve(self._data + self.signatures @ self.amplitudes)

    def changes(self) -> Iterator[tuple[Cause, complex, float]]:
        """Each cause, with what the fit adds to its amplitude along its directions, and that amplitude's deviation."""
        first = 0
        for cause in self.causes:
            directions = np.array(self._space.kinds[cause.kind].directions, complex)
            span, first = slice(first, first + len(directions)), first + len(directions)
            variance = np.abs(directions) ** 2 @ self._covariance.diagonal()[span]
            yield cause, complex(directions @ self.amplitudes[span]), math.sqrt(max(variance, 0))

    def refitted(self) -> list[Cause]:
        """The causes, with each factor moved to its fitted value."""
        causes = []
        for cause, change, _ in self.changes():
            kind = self._space.kinds[cause.kind]
            if kind.is_factor:
                turns_only = all(way.real == 0 for way in kind.directions)
                factor = np.exp(change) if turns_only else 1 + change
                if factor.real > _LEAST_REFIT or turns_only:
                    cause = cause._replace(value=complex((1 + cause.value) * factor - 1))
            causes.append(cause)
        return causes

    def further_causes(self) -> list[Weighed]:
        """Those that pass their test beside these, likeliest first."""
        space, taken = self._space, keys_of(self.causes)
        found = []
        for name, positions in self._shortlist().items():
            sites, count = self.sites[name], len(self._data)
            effects = [signature(sites, k, count, mix) for k in positions for mix in np.eye(3)]
            left = space.left(effects).T.reshape(len(positions), 3, count)
            shared = left @ self._freed
            slopes, information = left @ self.residuals, left @ left.mT - shared @ self._covariance @ shared.mT
            for kind in space.kinds_at[name]:
                values, ratios, occam = _weigh(kind, slopes, information)
                occam += _stretch(kind, values, np.array([len(sites.places[k]) for k in positions]))
                for k in np.flatnonzero(ratios > space.thresholds[kind]):
                    cause = Cause(kind.name, sites.places[positions[k]], complex(values[k]))
                    if cause.key not in taken and cause.key not in space.banned:
                        found.append(Weighed(cause, ratios[k] - occam[k] - space.price(kind)))
        return sorted(found, key=lambda weighed: -weighed.evidence)

    def groups(self) -> list[list[Cause]]:
        """The causes in groups, such that those of different groups hardly show in the same residuals."""
        effects, owners, count = [], [], len(self._data)
        for owner, cause in enumerate(self.causes):
            sites = self.sites[self._space.kinds[cause.kind].sites]
            if (k := sites.position.get(cause.place)) is not None:
                effects += [signature(sites, k, count, mix) for mix in np.eye(3)]
                owners += [owner] * 3
        left = self._space.left(effects)
        left = left / np.maximum(np.linalg.norm(left, axis=0), 1)  # an effect below the noise hides nothing
        links = np.zeros((len(self.causes),) * 2)
        np.add.at(links, np.ix_(owners, owners), np.abs(left.T @ left) > _RELATED)
        count, labels = connected_components(links)
        return [[cause for cause, label in zip(self.causes, labels, strict=True) if label == k] for k in range(count)]

    def _shortlist(self) -> dict[str, list[int]]:
        """By their sites' name, the places with the largest t if all their effects were free, as the probes give it."""
        space, probes = self._space, self._space.fit.probes
        if len(self.amplitudes):
            prior_noise = np.random.default_rng(1).standard_normal((len(self.amplitudes), PROBES))
            probes = probes - self._freed @ (self._covariance @ (self._freed.T @ probes + prior_noise))
        rough, least = [], min(space.thresholds.values()) / ROUGH_MARGIN
        for name in space.kinds_at:
            ratios = _rough_ratios(self.sites[name], self.residuals, probes)
            likeliest = np.argsort(-ratios)[:_SHORTLIST].tolist()
            rough += [(ratios[k], name, k) for k in likeliest if ratios[k] > least]
        shortlist: dict[str, list[int]] = {}
        for _, name, k in sorted(rough, reverse=True)[:_SHORTLIST]:
            shortlist.setdefault(name, []).append(k)
        return shortlist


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
