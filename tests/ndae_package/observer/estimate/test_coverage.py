"""PMUs that see only part of the grid."""

from dataclasses import replace

import numpy as np
import pytest

import ndae

AREA = (16, 19, 20, 21, 22, 23, 24, 33, 34, 35, 36)
PMUS = (16, 19, 20, 22, 23)
INSIDE = ("33_1", "34_1", "35_1", "36_1")


def worst(estimate, run, kind, units):
    return max(np.sqrt(np.mean((estimate[f"{kind}_{u}"] - run.truth[f"{kind}_{u}"])[60:] ** 2)) for u in units)


@pytest.fixture(scope="module")
def partial(ieee39):
    with pytest.warns(ndae.DataWarning, match="barely see.*30_1, 31_1, 32_1, 37_1, 38_1, 39_1"):
        return ndae.design(ieee39, PMUS, rate=30)


@pytest.mark.parametrize(
    "event",
    [
        ndae.BusFault(time=3.004, bus=16, x=0.01),
        ndae.BusFault(time=3.004, bus=6, x=0.001),
        ndae.LoadStep(time=3, change=0.05),
        ndae.LineTrip(time=3, from_bus=5, to_bus=6),
    ],
)
def test_units_that_are_barely_seen_are_listed_and_stay_in_step(ieee39, partial, real_day, event):
    run = real_day(ieee39, 60, event, pmus=PMUS)
    estimate = partial.estimate(run.pmu, dispatch=run.dispatch)
    assert set(partial.weak_units) == {unit.name for unit in partial.model.units} - set(INSIDE)
    assert worst(estimate, run, "delta", INSIDE) < 0.005 and worst(estimate, run, "omega", INSIDE) < 5e-5
    assert worst(estimate, run, "delta", partial.weak_units) < 0.15 and not estimate.lost_track
    assert {event.action for event in estimate.events} <= {"fault"}


def test_a_lasting_change_on_a_unit_that_is_seen_well_is_followed_in_full(ieee39, partial):
    run = ndae.simulate(ieee39, ndae.Scenario(25, (ndae.LoadStep(time=2, change=0.08),), 30, PMUS))
    true, estimated = (states["pm_35_1"][-60:].mean() for states in (run.truth, partial.estimate(run.pmu)))
    change = true - run.truth["pm_35_1"][0]
    assert change > 0.1 and abs(estimated - true) < 0.02 * change


def test_weak_units_survive_a_file(partial, tmp_path):
    partial.save(tmp_path / "d.npz")
    again = ndae.load_design(tmp_path / "d.npz")
    assert again.weak_units == partial.weak_units and "weak units are held in step" in again.guarantee


@pytest.mark.parametrize("structure", ["central", "decentralized"])
def test_an_area_needs_no_data_for_the_outside(ieee39, real_day, structure, tmp_path):
    run = real_day(ieee39, 8, ndae.BusFault(time=3.004, bus=6, x=0.001), pmus=(*PMUS, 2))
    known = replace(ieee39, dynamics=tuple(record for record in ieee39.dynamics if record.name in INSIDE))
    with pytest.warns(ndae.DataWarning, match="outside the area are left out: V_2"):
        ndae.design(known, run.pmu, area=AREA, structure=structure).save(tmp_path / "d.npz")
    design = ndae.load_design(tmp_path / "d.npz")
    estimate = design.estimate(run.pmu)
    assert [unit.name for unit in design.model.units] == list(INSIDE) and not design.weak_units
    assert worst(estimate, run, "delta", INSIDE) < 0.005 and worst(estimate, run, "omega", INSIDE) < 1e-4
    assert {name for name in estimate.to_frame() if name[:3] == "vm_"} == {f"vm_{bus}" for bus in (*AREA, 15, 17)}
    assert not estimate.bad_data and all(event.bus not in AREA for event in estimate.events)


def test_an_area_gets_its_own_cover_and_a_bad_one_is_refused(ieee39):
    assert set(ndae.design(ieee39, area=AREA).pmus) <= set(AREA)
    for area, message in (((16, 21), "no running generator"), ((16, 99), "no bus 99")):
        with pytest.raises(ndae.InputError, match=message):
            ndae.design(ieee39, area=area)


@pytest.mark.filterwarnings("ignore:.*negative loads")
@pytest.mark.parametrize("bus", [4, 5, 6, 9])
def test_one_machine_with_one_pmu(bare9, bus):
    case = replace(bare9, dynamics=bare9.dynamics[:1])
    run = ndae.simulate(case, ndae.Scenario(4, (ndae.LoadStep(time=2.5, change=0.01),), pmus=(bus,)))
    assert ndae.design(case, [bus]).estimate(run.pmu).errors(run.truth)["delta"] < 0.01
