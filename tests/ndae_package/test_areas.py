"""Designs by areas: the division, the certificates, the file, and the joined estimate."""

import json
from dataclasses import replace

import numpy as np
import pytest

import lmi
import ndae
from grid import all_channels
from ndae._cli.main import main
from ndae._dae.area_models import AreaModels
from ndae._dae.channels import resolve_channels
from ndae._dae.matrices import Matrices
from ndae._dae.partition import balanced_areas, given_areas
from ndae._results.joining import join_estimates

HALVES = [[1, 2, 5, 6, 7], [3, 4, 8, 9, 10, 11]]
TIE = [ndae.LineTrip(time=3.004, from_bus=7, to_bus=8, circuit=circuit) for circuit in "12"]


@pytest.fixture(scope="module")
def design39(ieee39):
    return ndae.design(ieee39, rate=30, area_size=20)


@pytest.fixture(scope="module")
def halves():
    return ndae.design("kundur", rate=30, areas=HALVES)


@pytest.fixture(scope="module")
def day39(ieee39, real_day):
    return real_day(ieee39, 7, ndae.BusFault(time=3.004, bus=16, x=0.02))


@pytest.mark.parametrize("seed", range(6))
def test_homes_share_out_the_buses_and_each_area_has_the_way_to_their_pmus(ieee39, seed):
    draws, model = np.random.default_rng(seed), ndae.Model(ieee39)
    pmus = draws.choice(model.buses, draws.integers(5, 20), replace=False).tolist() if seed else None
    matrices = Matrices(model, resolve_channels(model, pmus))
    areas, cutter = balanced_areas(matrices, matrices.estimated(True), 15), AreaModels(model)
    assert len(areas) > 1 and sorted(bus for area in areas for bus in area.home) == sorted(model.buses)
    for k, area in enumerate(areas):
        part = cutter.model(cutter.cut(area, k))
        alone = ndae.Model(ieee39, area=area.buses)
        assert (part.labels, part.buses) == (alone.labels, alone.buses)
        assert abs(part.jacobian - alone.jacobian).max() < 1e-9
        assert set(area.home) & {unit.bus for unit in ieee39.generators} and set(part.buses) & set(matrices.pmus)
        if pmus is None:  # a cover fixes every voltage, and so does its part in each area
            names = [c.name for c in matrices.channels if c.name in {own.name for own in all_channels(part.case)}]
            assert not set(ndae.audit(part.case, names).unobserved) & set(area.buses)


def test_given_areas_take_in_the_buses_that_are_left_and_need_a_machine(wscc9):
    model = ndae.Model(wscc9)
    matrices = Matrices(model, resolve_channels(model, [4, 6, 8]))
    homes = [area.home for area in given_areas(matrices, [[1, 4], [5], [2, 3, 6, 8]])]
    assert len(homes) == 2 and {1, 4} <= set(homes[0]) and sorted(homes[0] + homes[1]) == list(range(1, 10))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"areas": [[1, 4], [4, 2]]}, "bus 4 is in two areas"),
        ({"areas": [[1], [77]]}, "no bus 77"),
        ({"areas": "case"}, "not divided into areas"),
        ({"areas": "mine"}, "lists of buses"),
        ({"areas": []}, "at least one area"),
        ({"area_size": 0}, "number of states"),
        ({"area_size": 5, "areas": "case"}, "not both"),
        ({"area_size": 5, "structure": "central"}, "goes with the structure areas"),
        ({"structure": "areas", "box": 0.01}, "needs the central or the decentralized"),
    ],
)
def test_options_that_make_no_sense_are_refused(wscc9, options, message):
    with pytest.raises(ndae.InputError, match=message):
        ndae.design(wscc9, **options)


def test_areas_are_as_accurate_as_the_central_design_and_report_an_event_once(ieee39, design39, day39):
    central = ndae.design(ieee39, rate=30).estimate(day39.pmu, dispatch=day39.dispatch)
    estimate = design39.estimate(day39.pmu, dispatch=day39.dispatch, accuracy={"machine": 0})
    assert len(design39.parts) >= 3 and design39.verify().holds
    for kind in ("delta", "omega"):
        assert estimate.errors(day39.truth)[kind] < 1.25 * central.errors(day39.truth)[kind]
        assert estimate.coverage(day39.truth)[kind] > 0.9
    assert [(event.action, event.bus) for event in estimate.events] == [("fault", 16)]
    assert estimate.verdict == "good" and list(estimate) == list(central)
    found, whole = (run.calibrations[0].to_dict() for run in (estimate, central))
    assert found["load_mw"] == pytest.approx(whole["load_mw"], rel=0.01) != found["filed_load_mw"]
    assert "load is" in str(estimate.calibrations[0])


def test_steps_equal_a_whole_run_on_threads(design39, day39, monkeypatch):
    observer = design39.observer()
    steps = join_estimates([observer.step(frame) for frame in day39.pmu.phasors])
    monkeypatch.setattr("ndae._observer.areas.observer._WORTH_THREADS", 0)
    whole = observer.run(day39.pmu)
    assert np.allclose(steps.values, whole.values, rtol=0, atol=1e-7) and steps.events == whole.events
    assert np.allclose(steps.uncertainty, whole.uncertainty, rtol=1e-4)


@pytest.mark.parametrize("turn", [3.05, -3.1])
def test_all_areas_count_the_same_whole_turns(design39, day39, turn):
    turned = replace(day39.pmu, phasors=day39.pmu.phasors * np.exp(1j * turn))
    estimate = design39.estimate(turned)
    ahead = [estimate[name][-1] - day39.truth[name][-1] for name in estimate if name.startswith("delta_")]
    assert np.ptp(ahead) < 0.1 and [event.action for event in estimate.events] == ["fault"]


@pytest.mark.filterwarnings("ignore::grid.DataWarning")
@pytest.mark.parametrize("failure", [np.nan, 1.0])
def test_an_area_whose_data_fail_spoils_no_other(design39, day39, failure):
    *others, failing = sorted(design39.parts, key=lambda part: -len(part.channels))
    own = np.isin(design39.channels, list(set(failing.channels) - {c for part in others for c in part.channels}))
    phasors = design39.observer().phasors_of(day39.pmu)
    phasors[100:, own] *= failure * np.exp(2j * np.pi * np.random.default_rng(0).random(phasors[100:, own].shape))
    sound = design39.estimate(day39.pmu)
    spoilt = design39.estimate(replace(day39.pmu, channels=design39.channels, phasors=phasors))
    home = home_of(design39, failing)
    names = [f"delta_{unit.name}" for unit in design39.model.case.generators if unit.bus not in home]
    assert own.any() and spoilt.verdict != "good"
    assert np.array_equal(spoilt.to_frame()[names], sound.to_frame()[names])
    assert np.array_equal(spoilt.uncertainty[names], sound.uncertainty[names])


def home_of(design, part):
    return next(home for home, other in zip(design.homes, design.parts, strict=True) if other is part)


@pytest.mark.filterwarnings("ignore:the machines lose synchronism")
@pytest.mark.parametrize("are_given", [False, True])
def test_a_split_between_areas_is_one_island(halves, are_given):
    run = ndae.simulate("kundur", ndae.Scenario(7, tuple(replace(trip, reclose=0.5) for trip in TIE), 30))
    given = [ndae.Switching(t, action, 7, 8, c) for t, action in ((3.004, "open"), (3.504, "close")) for c in "12"]
    estimate = halves.estimate(run.pmu, events=given * are_given)
    assert [event.action for event in estimate.events] == ["open", "open", "island", "close", "close"]
    assert estimate.events[2].candidates == ("1", "2", "5", "6", "7")
    assert estimate.events[2].end == pytest.approx(3.504, abs=0.04)


@pytest.mark.filterwarnings("ignore:the machines lose synchronism")
def test_a_slip_between_areas_is_reported_as_by_a_central_design(halves):
    run = ndae.simulate("kundur", ndae.Scenario(6, (ndae.BusFault(time=3.004, bus=7, duration=0.6),), 30))
    ours, central = (
        next(event for event in design.estimate(run.pmu).events if event.action == "out_of_step")
        for design in (halves, ndae.design("kundur", rate=30))
    )
    assert ours.candidates == central.candidates and ours.time == pytest.approx(central.time, abs=0.07)


@pytest.mark.filterwarnings("ignore::grid.DataWarning")
def test_wrong_wiring_and_a_late_pmu_are_found_once_and_corrected(design39, day39):
    phasors, names = day39.pmu.phasors.copy(), list(day39.pmu.channels)
    late = design39.pmus[3]
    reversed_current = next(name for name in reversed(names) if name.startswith("I_"))
    phasors[:, names.index(reversed_current)] *= -1
    columns = [k for k, name in enumerate(names) if name.split("_")[1] == str(late)]
    phasors[3:, columns] = phasors[:-3, columns]
    estimate = design39.estimate(replace(day39.pmu, phasors=phasors), dispatch=day39.dispatch)
    found = sorted((finding.kind, finding.subject) for finding in estimate.findings)
    assert found == [("clock", str(late)), ("wiring", reversed_current)]
    assert estimate.errors(day39.truth)["delta"] < 0.005
    corrected = estimate._corrections.applied_to(replace(day39.pmu, phasors=phasors))
    assert np.nanmax(np.abs(corrected.phasors - day39.pmu.phasors)) < 1e-9


def test_the_file_gives_the_same_design_and_a_changed_one_fails(ieee39, day39, tmp_path):
    design = ndae.design(ieee39, day39.pmu, dispatch=day39.dispatch, area_size=30)
    design.save(file := tmp_path / "d.npz")
    loaded = ndae.load_design(file)
    assert (loaded.gamma, loaded.homes, loaded.guarantee) == (design.gamma, design.homes, design.guarantee)
    assert str(loaded.calibration) == str(design.calibration)
    assert np.array_equal(loaded.estimate(day39.pmu).values, design.estimate(day39.pmu).values)
    stored = dict(np.load(file))
    for name, factor in (("gamma", 0.9), ("1:gain", -1), ("0:gamma", 0.001)):
        np.savez(file, **stored | {name: factor * stored[name]})
        assert not ndae.load_design(file).verify().holds, name
    np.savez(file, **{name: values for name, values in stored.items() if not name.startswith("1:")})
    with pytest.raises(ndae.InputError, match="damaged"):
        ndae.load_design(file)


def test_one_gain_in_each_area_is_certified_over_conditions():
    over = {"loads": [0.9, 1.0], "outages": ["7_8_1"]}
    design = ndae.design("kundur", rate=30, areas=HALVES, over=over, method="riccati")
    assert len(design.conditions) == 4 and all(check.holds for check in design.conditions)
    assert design.gamma >= max(check.gamma for check in design.conditions) and "all 4" in design.guarantee


def test_p2_a_pole_region_and_controllers_work_by_areas(wscc9):
    design = ndae.design(wscc9, [4, 6, 8], areas=[[1], [2], [3]], problem="P2", pole_limit=40, workers=1)
    assert design.verify().holds and design.method == "sdp" and "no larger than 40/s" in design.guarantee
    for part in design.parts:
        assert np.abs(np.linalg.eigvals(lmi.closed_loop(part.system, part.L)[0])).max() <= 40
    detailed = ndae.design("kundur", areas=HALVES, model={"controllers": True})
    assert detailed.verify().holds and any(label.startswith("vref") for label in detailed.parts[0].model.labels)


def test_a_design_on_workers_or_on_a_cluster_equals_the_local_one(halves):
    distributed = pytest.importorskip("distributed")
    with distributed.LocalCluster(
        n_workers=1, threads_per_worker=1, processes=False, dashboard_address=None
    ) as cluster:
        on_cluster = ndae.design("kundur", rate=30, areas=HALVES, scheduler=cluster.scheduler_address)
    for other in (on_cluster, ndae.design("kundur", rate=30, areas=HALVES, workers=2)):
        assert other.gamma == pytest.approx(halves.gamma, rel=1e-9)
        for ours, theirs in zip(halves.parts, other.parts, strict=True):
            assert np.allclose(ours.gain, theirs.gain, rtol=1e-7, atol=0)


def test_the_commands_take_the_cases_own_areas(andes_cases, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    case = [str(andes_cases / "kundur/kundur.raw"), "--dyr", str(andes_cases / "kundur/kundur_full.dyr")]
    forcing = ndae.ForcedOscillation(time=2, bus=3, hertz=0.9, amplitude=0.03)
    ndae.simulate(ndae.load_case(case[0], dyr=case[2]), ndae.Scenario(20, (forcing,), 30)).pmu.save("pmu.csv")

    def run(*command):
        assert main([*command, "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    options = "--pmus-from pmu.csv --structure areas --areas case --out d.npz --report d.html"
    made = run("design", *case, *options.split())
    assert [area["buses"] for area in made["areas"]] == [[1, 2, 5, 6, 7], [3, 4, 8, 9, 10]]
    assert run("verify", "d.npz")["verified"] and "its own units" in (tmp_path / "d.html").read_text(encoding="utf-8")
    assert (
        run(*["estimate", "d.npz", "pmu.csv", "--out", "e.csv", "--report", "e.html", "--write-map", "m.toml"])[
            "verdict"
        ]
        == "good"
    )
    assert run("oscillations", "d.npz", "pmu.csv")["oscillations"][0]["sources"][0]["unit"] == "3_1"
    assert main(["export", "d.npz", "--out", "m.mat"]) == 1


def test_a_live_stream_gives_the_files_estimate(halves):
    recording = ndae.simulate("kundur", ndae.Scenario(1, rate=30)).pmu
    with ndae.replay(recording, "kundur", port=0, speed=10) as server:
        last = list(ndae.live(halves, server.address, frames=20))[-1]
    assert np.allclose(last.values[-1], halves.estimate(recording).values[19], atol=1e-4)
