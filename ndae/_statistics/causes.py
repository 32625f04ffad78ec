"""How causes are stated for a search: where each could be, and what it would do to a fit's rows."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from ndae._numerics.arrays import Complex, Index, Real
from ndae._statistics.likelihood import Kind

Place = tuple[int, ...]
"""The positions of the branch, bus, unit or channels that a cause is at."""
Key = tuple[str, Place]
"""A cause's kind and place, by which it is known whatever its value."""


@dataclass(frozen=True)
class Sites:
    """The `places` where some kinds of cause could be, and their signatures on a few `rows` each.

    A place has three signatures in `effects`: for the real and for the imaginary part of a cause's amplitude, and one
    that any cause there has in full. Unused rows and signatures hold zeros.
    """

    places: Sequence[Place]
    rows: Index
    effects: Real

    @cached_property
    def position(self) -> dict[Place, int]:
        return {place: k for k, place in enumerate(self.places)}


@dataclass(frozen=True, eq=False)
class SiteKind(Kind):
    """A kind of cause at the `sites` of that name.

    Its amplitude is one of the `values`, give or take one standard deviation in each of the `directions`. If it
    `is_factor`, the amplitude is a factor less 1, and the directions are shares of that factor. A kind that
    `is_gross` changes its rows by far more than the others do, so it must be found first.
    """

    freedom: int = field(init=False)
    sites: str
    directions: tuple[complex, ...] = ()
    values: Complex = field(default_factory=lambda: np.zeros(1, complex))
    is_factor: bool = False
    is_gross: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "freedom", len(self.directions))


class Cause(NamedTuple):
    """One of the `kind` of that name. `value` is its amplitude before what its directions add."""

    kind: str
    place: Place
    value: complex = 0j

    @property
    def key(self) -> Key:
        return self.kind, self.place


class Scene(Protocol):
    """A linearised fit in which causes are sought. A cause's value may change the signatures of the others."""

    def residuals(self, causes: Sequence[Cause]) -> Real:
        """Those of the point of linearisation, with these causes' values allowed for."""

    def sites(self, causes: Sequence[Cause]) -> Mapping[str, Sites]:
        """By name, given these causes."""


def signature(sites: Sites, k: int, row_count: int, weights: ArrayLike) -> Real:
    """That of the kth place on all the rows, for this mix of its three effects."""
    return np.asarray(np.bincount(sites.rows[k], np.asarray(weights) @ sites.effects[k], row_count), float)


def free_signatures(sites: Mapping[str, Sites], kind: SiteKind, place: Place, row_count: int) -> list[Real]:
    """One for each of the directions in which a cause is free, given sites that already allow for its value."""
    kind_sites = sites[kind.sites]
    return [
        signature(kind_sites, kind_sites.position[place], row_count, (way.real, way.imag, 0)) for way in kind.directions
    ]


def keys_of(causes: Iterable[Cause]) -> set[Key]:
    return {cause.key for cause in causes}
