"""One gain for many conditions."""

import json
from dataclasses import replace

import numpy as np
import pytest

import ndae
from ndae._cli.conditions import read_conditions
from ndae._cli.main import main


@pytest.fixture(scope="module")
def common(wscc9):
    over = ndae.OperatingConditions(loads=(0.7, 1.2), outages=["4_9"], lost_pmus=[6])
    return ndae.design(wscc9, [4, 6, 8], over=over)


def test_one_lyapunov_matrix_and_the_worst_case_in_each_condition(common, worst_case):
    assert common.method == "sdp" and len(common.conditions) == 6
    assert all(check.holds and check.shares_proof for check in common.conditions)
    ratios = [gain / check.gamma for check, gain in worst_case.gains_in_conditions(common)]
    assert 0.5 < max(ratios) < 1 and max(check.gamma for check in common.conditions) <= common.gamma


def test_the_gain_for_the_case_alone_has_no_such_proof(design9, common):
    assert not any(check.shares_proof for check in design9.certify_over(common.over))


def test_it_survives_a_file_and_is_judged_again(common, tmp_path):
    common.save(tmp_path / "d.npz")
    again = ndae.load_design(tmp_path / "d.npz")
    assert again.over == common.over and again.guarantee == common.guarantee
    wider = replace(again, over=replace(again.over, lost_pmus=[4], loads=(1.0, 3.0)))
    assert "load 300 % (it has no power flow)" in wider.guarantee and "certified in all" not in wider.guarantee


@pytest.mark.parametrize("options", [{}, {"discrete": True}, {"structure": "decentralized"}])
def test_a_given_gain_is_certified_as_it_runs(wscc9, worst_case, options):
    design = ndae.design(wscc9, [4, 5, 6, 7, 8, 9], **options)
    over = ndae.OperatingConditions(loads=[0.9], outages=["5_6"], lost_pmus=[5])
    outcomes = design.certify_over(over)
    assert all(check.holds for check in outcomes)
    # The observer was not designed for the loss, so it must be run without knowing of it.
    for condition, check in zip(worst_case.list_conditions(over, design.matrices), outcomes, strict=True):
        assert 0.2 < worst_case.gain_in_condition(design, condition) / check.gamma < 1


def test_conditions_that_fail_are_named(design9):
    over = ndae.OperatingConditions(outages=["1_4", "4_9"], lost_pmus="all")
    outcomes = {check.name: check for check in design9.certify_over(over, gamma_limit=1.5 * design9.gamma)}
    assert outcomes["load 100 %, 1_4_1 out"].reason == "the grid splits" and outcomes["load 100 %, 9_4_1 out"].holds
    assert not any(outcomes[f"load 100 %, PMU {bus} lost"].holds for bus in design9.pmus)


def test_machine_data_at_the_corners_of_a_range(wscc9, design9):
    over = ndae.OperatingConditions(machine_range=0.2)
    listed = ndae._design.conditions.list_conditions(over, design9.matrices)
    inertias = np.array([[unit.machine["H"] for unit in c.matrices(design9.matrices).model.units] for c in listed])
    corners = {tuple(row) for row in np.round(inertias / inertias[0], 6)}
    assert corners == {(1, 1, 1), (0.8, 0.8, 0.8), (1.2, 1.2, 1.2), (0.8, 1.2, 0.8), (1.2, 0.8, 1.2)}
    outcomes = design9.certify_over(over)
    assert len(outcomes) == 17 and all(check.holds for check in outcomes)
    with pytest.raises(ndae.InputError, match="needs a central design"):
        ndae.design(wscc9, structure="decentralized", over=over)


def test_a_decentralized_design_fails_outside_its_region(wscc9):
    design = ndae.design(wscc9, structure="decentralized", box=0.1, over=ndae.OperatingConditions(loads=(0.5, 0.97)))
    assert [check.reason for check in design.conditions] == ["a unit is outside its certified region", ""]


@pytest.mark.parametrize(
    "typed",
    [
        "loads=0.7:0.9 outages lost-pmu=4,6 machines=0.1",
        "Loads = 70-90%, outages=ALL, lost_pmus=4, 6; machines=±10 %",
        "machine=10% load=0.9,0.8,0.7 pmu=4,6 outage=any",
    ],
)
def test_conditions_as_people_type_them(typed):
    assert read_conditions(typed.split()) == ndae.OperatingConditions((0.7, 0.8, 0.9), "all", (4, 6), 0.1)


@pytest.mark.parametrize(
    ("typed", "message"),
    [
        ("loads=70:120", "not understood"),
        ("loads=70", "shares of the case's load"),
        ("weather=bad", "each kind at most once"),
        ("outages=4_7", "no branch between buses 4 and 7"),
        ("lost-pmu=5", "no PMU at bus 5"),
        ("machines=2", "share from 0"),
    ],
)
def test_bad_conditions_are_refused_before_any_synthesis(typed, message, tmp_path, capsys):
    assert main(["design", "wscc9", "--pmus", "4,6,8", "--over", typed, "--out", str(tmp_path / "d.npz")]) == 1
    assert message in capsys.readouterr().err


def test_verify_over_on_the_command_line(design9, tmp_path, capsys):
    design9.save(file := str(tmp_path / "d.npz"))
    assert main(["verify", file, "--over", "outages=all", "--json"]) == 0
    assert [check["holds"] for check in json.loads(capsys.readouterr().out)["conditions"]] == [True] * 7
    assert main(["verify", file, "--over", "outages=1-4"]) == 1
    assert "Not certified: load 100 %, 1_4_1 out (the grid splits)" in "".join(capsys.readouterr())
