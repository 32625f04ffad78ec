import json
from itertools import combinations, product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import grid
import ndae
from grid import Branch, Bus, Case, load_case
from ndae._cli.main import main
from pmu_placement import audit, minimum_cover, place_for_dynamics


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


def full_rank(case, names, zero_injection):
    """By one dense SVD of all the equations."""
    n, busy = len(case.buses), {item.bus for item in case.loads + case.generators}
    rows = [grid.measurement_matrix(case, grid.find_channels(case, names)).toarray()[:, :n]]
    if zero_injection:
        rows.append(grid.admittance_matrix(case).toarray()[[bus not in busy for bus in case.bus_index]])
    return np.linalg.matrix_rank(np.vstack(rows), 1e-7) == n


def survives(case, names, zero_injection=False, redundancy=1, line_loss=False):
    losses = [(case, names)]
    if redundancy > 1:
        losses += [(case, [n for n in names if n.split("_")[1] != bus]) for bus in {n.split("_")[1] for n in names}]
    if line_loss:
        losses += [(case.with_branch(k, False), names) for k in range(len(case.branches))]
    return all(left and full_rank(after, left, zero_injection) for after, left in losses)


def names_at(case, buses):
    return [channel.name for channel in grid.pmu_channels(case, buses)]


@pytest.mark.parametrize(
    ("name", "count"), [("9", 6), ("14", 9), ("_ieee30", 21), ("39", 28), ("57", 33), ("118", 68), ("300", 202)]
)
def test_published_counts_with_every_bus_seen_twice(matpower_cases, name, count):
    case = load_case(matpower_cases / f"case{name}.m")
    found = minimum_cover(case, redundancy=2)
    assert (found.count, found.optimal) == (count, True) and not audit(case, found).critical_pmus


@pytest.mark.parametrize(("name", "count"), [("14", 3), ("_ieee30", 7), ("57", 11), ("118", 28)])
def test_published_counts_with_zero_injections(matpower_cases, name, count):
    case = load_case(matpower_cases / f"case{name}.m")
    found = minimum_cover(case, zero_injection=True)
    assert found.count <= count and found.optimal and full_rank(case, found.channels, True)
    assert audit(case, found, zero_injection=True).passed and not audit(case, found).passed


@pytest.mark.parametrize("options", list(product([False, True], [1, 2], [False, True])))
def test_combined_options_match_brute_force(wscc9, options):
    rules, costs = (
        dict(zip(("zero_injection", "redundancy", "line_loss"), options, strict=True)),
        {4: 2.5, 6: 0.5, 9: 0},
    )
    found = minimum_cover(wscc9, existing=[9], forbidden=[7], costs={4: 2.5, 6: 0.5}, **rules)
    sets = [(9, *extra) for k in range(8) for extra in combinations([1, 2, 3, 4, 5, 6, 8], k)]
    cheaper = [s for s in sets if sum(costs.get(bus, 1) for bus in s) < found.cost]
    assert found.optimal and survives(wscc9, found.channels, **rules) and 9 in found.buses and 7 not in found.buses
    assert not any(survives(wscc9, names_at(wscc9, s), **rules) for s in cheaper)


@pytest.mark.parametrize("rules", [{}, {"zero_injection": True, "redundancy": 2, "line_loss": True}])
def test_channel_limit(matpower_cases, rules):
    case = load_case(matpower_cases / "case14.m")
    found = minimum_cover(case, channel_limit=1, **rules)
    assert survives(case, found.channels, **rules) and len(found.channels) <= 2 * found.count
    assert rules or found.count == 7


def test_rank_overrules_the_count_of_equations():
    """Two twin zero-injection buses give one equation twice, so they cannot fix both buses behind them."""
    lines = [(1, 2), (1, 3), (2, 4), (2, 5), (3, 4), (3, 5)]
    loads = tuple(grid.Load(bus, 1, 0) for bus in (1, 4, 5))
    case = Case("twins", tuple(map(Bus, range(1, 6))), tuple(Branch(a, b, x=0.1) for a, b in lines), (), loads)
    checked = audit(case, [1], zero_injection=True)
    assert (checked.rank, checked.unobserved) == (4, (4, 5))
    assert full_rank(case, minimum_cover(case, zero_injection=True, existing=[1]).channels, True)


def test_alternatives_are_all_the_minimum_covers(wscc9):
    found = minimum_cover(wscc9, alternatives=99)
    assert {found.buses, *found.alternatives} == {c for c in combinations(range(1, 10), 3) if min(sightings(wscc9, c))}


def test_a_time_limit_leaves_a_valid_cover_and_a_gap(matpower_cases):
    case = load_case(matpower_cases / "case118.m")
    found = minimum_cover(case, zero_injection=True, redundancy=2, time_limit=1e-9)
    assert not found.optimal and found.gap > 0 and not audit(case, found, zero_injection=True).critical_pmus


def test_audit_of_the_published_placements(wscc9):
    checked = audit(wscc9, [4, 6, 8], model=ndae.linear_model(wscc9))
    assert checked.passed and checked.critical_pmus == {4: (1, 4), 6: (3, 6), 8: (2, 8)}
    assert set(checked.critical_channels) == {"I_4_1_1", "I_6_3_1", "I_8_2_1"}
    assert checked.gamma == pytest.approx(ndae.design(wscc9, [4, 6, 8]).gamma_optimal, rel=2e-3)
    large = load_case("ieee39")
    model = ndae.linear_model(large)
    checked = audit(large, [2, 6, 9, 10, 13, 14, 17, 19, 20, 22, 23, 25, 29], model=model)
    assert checked.observable and checked.passed and len(checked.weakest) == 10
    assert "delta_34_1" in audit(large, [2], model=model).undetectable


@pytest.mark.filterwarnings("ignore::grid.DataWarning")
@pytest.mark.parametrize(("size", "budget"), [(9, 1), (9, 2), (9, 3), (14, 2), (14, 3)])
def test_the_greedy_search_finds_the_exhaustive_optimum(wscc9, andes_cases, size, budget):
    case = wscc9 if size == 9 else load_case(andes_cases / "ieee14/ieee14.raw", dyr=andes_cases / "ieee14/ieee14.dyr")
    model = ndae.linear_model(case)
    greedy, proven = (place_for_dynamics(case, model, budget, search=how) for how in ("greedy", "exhaustive"))
    assert proven.optimal and not greedy.optimal and greedy.gamma == pytest.approx(proven.gamma, rel=3e-3)
    assert ndae.design(case, proven).gamma_optimal == pytest.approx(proven.gamma, rel=5e-3)


def test_commands(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for options, file in (("--objective gramian --budget 3 --existing 5", "p.csv"), ("--channel-limit 1", "p.json")):
        assert main(f"place wscc9 {options} --out {file} --plot p.png --json".split()) == 0
        placed = json.loads(capsys.readouterr().out)
        assert main(f"design wscc9 --pmus-from {file} --out d.npz --json".split()) == 0
        assert json.loads(capsys.readouterr().out)["gamma_optimal"] == pytest.approx(placed["audit"]["gamma"], rel=5e-3)
        assert placed["audit"]["passed"] and [stage["bus"] for stage in placed["rollout"]][:1] in ([], [5])
    for line, message in {
        "wscc9 --forbidden 1,4": "can see bus 1",
        "wscc9 --budget 2": "would go unseen",
        "ieee39 --objective hinf --budget 1": "do not see delta_",
    }.items():
        assert main(["place", *line.split()]) == 1 and message in capsys.readouterr().err
