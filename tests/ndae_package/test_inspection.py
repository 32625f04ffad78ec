import json

import numpy as np
import pandas as pd
import pytest

import ndae
from ndae._cli.main import main

pytestmark = pytest.mark.filterwarnings("ignore::grid.DataWarning")

TIME = np.arange(300) / 30
TABLE = "bus,base_mva,H,Xd,Xq,Xdp,Td0p\n7,900,5,1.8,1.7,0.3,8\n"


@pytest.fixture
def feeder(tmp_path):
    """600 MW and 100 Mvar at 345 kV and 0.05 Hz above nominal, with the current counted into the generator."""
    volts = 345e3 / 3**0.5 * np.exp(2j * np.pi * 0.05 * TIME)
    amperes = -((600e6 + 100e6j) / 3 / volts).conj()
    columns = {"Time": TIME}
    for label, phasor in (("=Plant$ Gen Voltage", volts), ("=Plant$ Gen Current", amperes)):
        columns |= {f"{label} Magnitude": np.abs(phasor), f"{label} Angle": np.angle(phasor, deg=True)}
    pd.DataFrame(columns).drop(range(90, 120)).to_csv(tmp_path / "p.csv", index=False)
    return tmp_path / "p.csv"


def test_inspect_gives_the_files_own_quantities(feeder, tmp_path, capsys):
    assert (
        main(["inspect", str(feeder), "--json", "--out", str(tmp_path / "o.csv"), "--plot", str(tmp_path / "o.png")])
        == 0
    )
    data = json.loads(capsys.readouterr().out)
    voltage, current = data["channels"].values()
    assert [voltage["median"], current["p"], current["q"]] == pytest.approx([345, -600, -100])
    assert data["frequency_deviation"] == pytest.approx(0.05)
    assert data["gaps"] == [pytest.approx({"start": 3, "end": 119 / 30, "frames": 30, "channels": 2})]
    written = pd.read_csv(tmp_path / "o.csv")
    assert written.filter(like="_p (MW)").median().item() == pytest.approx(-600) and len(written) == 300
    assert (tmp_path / "o.png").stat().st_size > 10_000


def test_the_frequency_is_centred_on_its_frame(tmp_path):
    angle = 360 * 0.01 * TIME**2
    pd.DataFrame({"time": TIME, "V_1_mag": 1, "V_1_ang": angle}).to_csv(tmp_path / "p.csv", index=False)
    found = ndae.inspect_recording(tmp_path / "p.csv", window=(2, 8))
    assert found.frequency["V_1"][5:-5].to_numpy() == pytest.approx(0.02 * found.recording.time[5:-5])
    assert "181 frames" in str(found) and "No sample is missing" in str(found)


def test_a_drafted_map_carries_its_base_and_sign_into_local(feeder, tmp_path, capsys):
    machines, draft, out = (str(tmp_path / name) for name in ("m.csv", "m.toml", "e.csv"))
    (tmp_path / "m.csv").write_text(TABLE)
    assert main(["map", str(feeder), "--out", draft]) == 0 and "question mark" in capsys.readouterr().out
    text = (tmp_path / "m.toml").read_text().replace("IG_?1_1?", "IG_7_1").replace("V_?1", "V_7")
    (tmp_path / "m.toml").write_text(text)
    line = ["local", machines, str(feeder), "--map", draft, "--out", out]
    assert main(line) == 0 and "30 frames lacked a channel" in capsys.readouterr().out
    current = (600 - 100j) / 900
    rotor = np.exp(-1j * np.angle(1 + 1.7j * current))
    flux = ((1 + 0.3j * current) * rotor).real / (1 + 0.05 / 60)
    assert pd.read_csv(out)["eq1_7_1"].median() == pytest.approx(flux, abs=1e-4)

    (tmp_path / "m.toml").write_text(text.replace("reverse = true", ""))
    assert main(line) == 0 and "unit 7_1 draws 600 MW" in capsys.readouterr().err


def test_commands_take_a_window_and_several_files(fault9, tmp_path, capsys):
    table, files = fault9.pmu.to_frame(), [str(tmp_path / name) for name in ("a.csv", "b.csv")]
    for file, part in zip(files, (table[:200], table[200:]), strict=True):
        part.to_csv(file, index=False)
    design, out = str(tmp_path / "d.npz"), str(tmp_path / "e.csv")
    assert main(["design", "wscc9", "--pmus-from", *files, "--window", "0.5", "2.9", "--out", design]) == 0
    assert main(["estimate", design, *files, "--window", "1", "6", "--out", out]) == 0
    assert "fault at bus 5" in capsys.readouterr().out
    assert pd.read_csv(out)["time"].iloc[[0, -1]].tolist() == [1, 6]
