"""The hypotheses that the topology test has weighed, from the best down."""

import math
from collections.abc import Iterable
from typing import NamedTuple

from ndae._numerics.arrays import Real
from ndae._observer.network import Network

Ranking = list[tuple[float, int]]
"""The excess J that each hypothesis leaves, with its place; the best first."""


class Weighed(NamedTuple):
    """All that are `free`, the `buses` and `branches` among those, the `switched` branches and the `tripped` units."""

    free: Ranking
    buses: Ranking
    branches: Ranking
    switched: Ranking
    tripped: Ranking


def weighed_in(network: Network) -> Weighed:
    """What `weigh_candidates` has found. Where the PMUs see little, some branch or unit always fits, so none counts."""
    test, seen, model = network.topology_test, network.visibility, network.matrices.model
    candidates, first_channel, first_branch = test.candidates.tolist(), *test.hypotheses[:2]

    def ranked(objectives: Real, places: Iterable[int]) -> Ranking:
        return sorted(pair for pair in zip(objectives.tolist(), places, strict=True) if pair[0] < math.inf)

    free, switched = ranked(test.objective_if_free, candidates), ranked(test.objective_if_switched, candidates)
    tripped = ranked(test.objective_if_tripped, range(len(model.units)))
    return Weighed(
        free=free,
        buses=[(left, k) for left, k in free if k < first_channel],
        branches=[(left, k - first_branch) for left, k in free if k >= first_branch],
        switched=[(left, k - first_branch) for left, k in switched if seen.branches[k - first_branch]],
        tripped=[(left, k) for left, k in tripped if seen.buses[model.unit_bus[k]]],
    )


def least(ranking: Ranking) -> float:
    return ranking[0][0] if ranking else math.inf
