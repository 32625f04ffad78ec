"""The errors that placement expects, against those that the observer makes."""

import itertools

import numpy as np
import pytest

import ndae


def test_the_audit_expects_what_many_days_give(real_day):
    case = ndae.load_case("kundur")
    design = ndae.design(case, rate=30)
    runs = [real_day(case, 3, seed=seed) for seed in range(16)]
    measured = np.sqrt(np.mean([design.estimate(run.pmu).errors(run.truth)["delta"] ** 2 for run in runs]))
    right_settings = ndae.linear_model(case, accuracy={"tap": 0, "shunt": 0})
    assert 0.7 < ndae.audit(case, design.pmus, model=right_settings).error / measured < 1.5


def test_the_audit_expects_what_taps_that_it_cannot_see_cost(real_day):
    """Each tap is off on one day in twenty, by 2.5 % RMS. So the variance is that with all off, over twenty."""
    case = ndae.load_case("kundur")
    design = ndae.design(case, rate=30)
    runs = [real_day(case, 3, out={"tap_error": 0.025 * 3**0.5}, seed=seed) for seed in range(8)]
    measured = np.mean([design.estimate(run.pmu).errors(run.truth)["delta"] ** 2 for run in runs]) / 20
    with_taps, without = (
        ndae.audit(case, design.pmus, model=ndae.linear_model(case, accuracy=accuracy)).error
        for accuracy in ({}, {"tap": 0})
    )
    assert 0.5 < (with_taps**2 - without**2) / measured < 2


@pytest.mark.parametrize("search", ["exhaustive", "greedy"])
def test_the_error_objective_finds_the_least_audited_error(wscc9, search):
    model = ndae.linear_model(wscc9)
    errors = {buses: ndae.audit(wscc9, buses, model=model).error for buses in itertools.combinations(range(1, 10), 3)}
    found = ndae.place_for_dynamics(wscc9, model, 3, objective="error", search=search)
    assert errors[found.buses] == pytest.approx(min(filter(None, errors.values())), rel=0.01)


def test_the_advice_leaves_the_error_that_it_promises(wscc9, ieee39):
    model = ndae.linear_model(wscc9)
    advice = ndae.audit(wscc9, (4, 8), model=model).next_pmus
    errors = {bus: ndae.audit(wscc9, (4, 8, bus), model=model).error for bus in (1, 2, 3, 5, 6, 7, 9)}
    assert advice == pytest.approx({bus: errors[bus] for bus in sorted(errors, key=errors.get)[:3]}, rel=1e-3)
    right_settings = ndae.linear_model(ieee39, accuracy={"tap": 0, "shunt": 0})
    audit = ndae.audit(ieee39, ndae.minimum_cover(ieee39), model=right_settings)
    assert next(iter(audit.next_channels)) == "IG_39_1" and audit.next_channels["IG_39_1"] < audit.error / 2
