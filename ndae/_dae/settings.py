"""A case's taps and shunts, which may be set otherwise on the day."""

from dataclasses import replace

import numpy as np

from grid import Case, Shunt
from ndae._numerics.arrays import Index, Real


def transformers(case: Case) -> Index:
    """The positions of the branches that have a tap."""
    return np.flatnonzero([branch.transformer or branch.tap != 1 for branch in case.branches])


def with_added_shunts(case: Case, susceptances: Real) -> Case:
    """With a further shunt at each bus whose susceptance here is not zero."""
    added = (Shunt(case.buses[k].number, 0.0, float(susceptances[k])) for k in np.flatnonzero(susceptances))
    return replace(case, shunts=(*case.shunts, *added))


def added_shunts(case: Case, filed: Case) -> Real:
    """The inverse of `with_added_shunts`."""
    susceptances = np.zeros(len(case.buses))
    for shunt in case.shunts[len(filed.shunts) :]:
        susceptances[case.bus_index[shunt.bus]] += shunt.b
    return susceptances
