import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import grid
import ndae
from ndae._cli.main import main


@pytest.fixture
def files(design9, fault9, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    design9.save("d.npz")
    fault9.save(".")
    return tmp_path


def result(capsys, line):
    assert main([*line.split(), "--json"]) == 0
    return json.loads(capsys.readouterr().out)


def test_the_main_job(files, capsys):
    assert result(capsys, "place wscc9")["buses"] == [4, 6, 8]
    result(capsys, "powerflow wscc9 --out flow.csv")
    assert list(pd.read_csv("flow.csv")) == ["bus", "vm", "va_deg"]
    made = result(capsys, "design wscc9 --pmus-from pmu.csv --out new.npz --weight pmu=0.002")
    assert made["gamma"] > made["gamma_optimal"] > 0 and made["certificate"]["holds"]
    assert result(capsys, "verify new.npz")["verified"]
    result(capsys, "export new.npz --out m.mat")
    assert result(capsys, "estimate new.npz pmu.csv --out est.csv --plot est.png")["frames"] == 480
    assert (pd.read_csv("est.csv") - pd.read_csv("truth.csv"))["delta_2_1"].abs().mean() < 0.003
    assert Path("est.png").stat().st_size and Path("m.mat").stat().st_size


def test_demo(files, capsys):
    assert result(capsys, "demo")["errors"]["delta"] < 0.003
    assert Path("ndae-demo/states.png").exists()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("design wscc9 --pmus 4,66 --out out", "no bus 66"),
        ("design wscc9 --weight pmu=big --out out", "give a number"),
        ("powerflow cut.m --out out", "truncated"),
        ("estimate d.npz terminals.csv --out out", "is not in the design"),
        ("estimate d.npz pmu.csv --out out --plot p.doc", "picture format"),
        ("estimate d.npz pmu.csv --out pmu.csv", "overwritten"),
        ("estimate cut.npz pmu.csv --out out", "cut.npz: damaged"),
        ("estimate tampered.npz pmu.csv --out out", "Not certified"),
        ("verify tampered.npz", "Not certified"),
        ("verify newer.npz", "upgrade ndae"),
        ("export pickled.npz --out out", "pickled.npz: damaged"),
    ],
)
def test_bad_input_gives_one_message_and_no_file(files, capsys, line, message):
    Path("cut.m").write_text((Path(grid.__file__).parent / "_cases/wscc9.m").read_text()[:700])
    Path("cut.npz").write_bytes(Path("d.npz").read_bytes()[:-300])
    stored = dict(np.load("d.npz"))
    np.savez("tampered.npz", **stored | {"gain": 0.8 * stored["gain"]})
    np.savez("newer.npz", **stored | {"format_version": 99})
    np.savez("pickled.npz", **stored | {"gain": np.array([{}], object)})
    before = set(files.iterdir())
    assert main(line.split()) == 1
    printed = capsys.readouterr()
    assert message in printed.err and printed.err.count("\n") == 1 and not printed.out
    assert set(files.iterdir()) == before


@pytest.mark.parametrize("options", ["--box 0.02", "--structure decentralized --state-weight omega=300"])
def test_a_region_is_stated_and_leaving_it_is_reported(files, capsys, options):
    made = result(capsys, f"design wscc9 --pmus 4,6,8 --out new.npz {options}")
    assert made["certificate"]["nonlinear"] and made["certificate"]["region"]["voltage"][0] >= 0.02
    assert main(["verify", "new.npz"]) == 0 and "pu in voltage" in capsys.readouterr().out
    left = result(capsys, "estimate new.npz pmu.csv --out est.csv")["outside_region"]
    assert left["frames"] == pd.read_csv("est.csv")["outside_region"].sum() >= 6
    assert left["spans"][0][0] == pytest.approx(3.017, abs=1e-3)


def test_own_column_names_with_a_drafted_map_and_known_events(files, capsys, wscc9):
    trip = ndae.LineTrip(time=2.504, from_bus=5, to_bus=6)
    run = ndae.simulate(wscc9, ndae.Scenario(duration=4, events=(trip,), pmus=(4, 6, 8)))
    table = run.pmu.to_frame()
    table[table.filter(regex="V.*mag").columns] *= 345
    words = {"V_": "Voltage bus ", "I_": "Current line ", "_": " "}
    table.columns = table.columns.to_series().replace(words, regex=True)
    table.to_excel("own.xlsx", index=False)
    Path("e.csv").write_text("time,action,from_bus,to_bus,circuit\n2.504,open,5,6,1\n")
    assert result(capsys, "map own.xlsx --case wscc9 --out map.toml")["unnamed"] == []
    result(capsys, "design wscc9 --pmus-from own.xlsx --map map.toml --out new.npz")
    for option, detected in (("", pytest.approx(2.6, abs=0.1)), ("--events e.csv", None)):
        (event,) = result(capsys, f"estimate new.npz own.xlsx --map map.toml --out est.csv {option}")["events"]
        assert (event["action"], event["from_bus"], event["to_bus"], event["detected"]) == ("open", 5, 6, detected)
        assert np.abs(pd.read_csv("est.csv")["vm_5"] - run.truth["vm_5"])[160:].max() < 0.004


def test_another_day_with_a_dispatch_an_area_and_reports(files, capsys):
    Path("s.toml").write_text(
        "duration = 4\nrate = 30\npmus = [16, 19, 20, 22, 23]\n"
        '[day]\nload_level = 0.8\nunits_out = ["35_1"]\n[instruments]\nratio_error = 0.005\n'
    )
    result(capsys, "simulate ieee39 --scenario s.toml --out day")
    design = "design ieee39 --pmus-from day/pmu.csv --out new.npz --report r.html"
    for options, weak in (("--dispatch day/dispatch.csv", 6), ("--as-filed", 6), ("--area 16,19-24,33-36", 0)):
        made = result(capsys, f"{design} {options}")
        assert len(made["weak_units"]) == weak and (made["calibration"] is None) == (options == "--as-filed")
        found = result(capsys, "estimate new.npz day/pmu.csv --out est.csv --dispatch day/dispatch.csv")
        assert found["calibration"]["units_off"] == ["35_1"] and found["lost_track"] == []
        assert (pd.read_csv("est.csv") - pd.read_csv("day/truth.csv"))["delta_33_1"][60:].abs().max() < 0.01
    assert main(["estimate", "new.npz", "day/pmu.csv", "--out", "est.csv"]) == 0
    assert "units that are off: 35_1" in capsys.readouterr().out
    assert main(f"{design} --area 40-50".split()) == 1 and "no bus 40 to 50" in capsys.readouterr().err
