from itertools import combinations

import pytest
from hypothesis import given
from hypothesis import strategies as st

from grid import Branch, Bus, Case, load_case
from pmu_placement import minimum_cover


def sightings(case, buses):
    pairs = {(b.from_bus, b.to_bus) for b in case.branches if b.in_service}
    return [sum(p == n or (p, n) in pairs or (n, p) in pairs for p in buses) for n in case.bus_index]


@pytest.mark.parametrize(
    ("name", "count"), [("9", 3), ("14", 4), ("_ieee30", 10), ("39", 13), ("57", 17), ("118", 32), ("300", 87)]
)
def test_published_minimum_counts(matpower_cases, name, count):
    case = load_case(matpower_cases / f"case{name}.m")
    found = minimum_cover(case)
    assert (found.count, found.optimal) == (count, True)
    assert min(sightings(case, found.buses)) >= 1


@given(st.lists(st.tuples(st.integers(1, 8), st.integers(1, 8), st.booleans()), max_size=14))
def test_cover_is_the_smallest_and_most_redundant(lines):
    branches = tuple(Branch(a, b, x=0.1, in_service=on) for a, b, on in lines if a != b)
    case = Case("random", tuple(map(Bus, range(1, 9))), branches, ())
    covers = [c for k in range(1, 9) for c in combinations(range(1, 9), k) if min(sightings(case, c))]
    best = min((len(c), -sum(sightings(case, c))) for c in covers)
    found = minimum_cover(case)
    assert (found.count, -sum(sightings(case, found.buses))) == best
