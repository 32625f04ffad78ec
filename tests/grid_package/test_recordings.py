import contextlib
import tracemalloc
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import grid

pytestmark = pytest.mark.filterwarnings("ignore::grid.DataWarning")

TIME = np.arange(200) / 30
V, I = 1.02 * np.exp(1j * (0.3 + TIME)), (0.8 + 0.1 * np.sin(TIME)) * np.exp(1j * (0.1 + TIME))  # noqa: E741
KV, AMPS = 345.0, 100e3 / (3**0.5 * 345)
START = pd.Timestamp("2024-03-14 23:59:57")
DATES = START + pd.to_timedelta(TIME, "s")


def polar(size, angle, phasor, scale=1.0, degrees=True):
    return {size: scale * abs(phasor), angle: np.angle(phasor, deg=degrees)}


STANDARD = polar("V_4_mag", "V_4_ang", V) | polar("I_4_5_1_mag", "I_4_5_1_ang", I)
POWER = 100 * V * I.conj()


def assert_read(recording, start=0.0):
    assert recording.rate == 30 and recording.time - start == pytest.approx(TIME, abs=3e-3)
    assert recording.select(["V_4", "I_4_5_1"]) == pytest.approx(np.c_[V, I], abs=1e-6)


@pytest.mark.parametrize(
    "columns",
    [
        {"V_4_re": V.real, "V_4_im": V.imag, "I_4_5_1_P (MW)": POWER.real, "I_4_5_1_Q (Mvar)": POWER.imag},
        polar("v_4_MAG [kV]", "v_4_ang [rad]", V, KV, False) | polar("I_4_5_1_mag_A", "I_4_5_1_ang", I, AMPS),
        polar("V_4_mag (V)", "V_4_ang (°)", V, 1e3 * KV / 3**0.5) | polar("I_4_5_1_mag (p.u.)", "I_4_5_1_angle", I),
    ],
)
def test_standard_names_with_other_parts_and_units_need_no_map(tmp_path, wscc9, columns):
    pd.DataFrame({"Time (s)": TIME} | columns).to_csv(tmp_path / "p.csv", index=False)
    assert_read(grid.read_recording(tmp_path / "p.csv", case=wscc9))


def test_a_title_and_a_row_of_units(tmp_path, wscc9):
    body = pd.DataFrame({"time": TIME} | STANDARD) * [1e3, KV, 1, AMPS / 1e3, 1]
    text = f"Export;today\n\n{';'.join(body)}\nms;kV;deg;kA;deg\n" + body.to_csv(
        sep=";", decimal=",", index=False, header=False
    )
    (tmp_path / "p.csv").write_text(text, "utf-16")
    assert_read(grid.read_recording(tmp_path / "p.csv", case=wscc9))
    with pytest.raises(grid.InputError, match="V_4: kV needs a base"):
        grid.read_recording(tmp_path / "p.csv")


CLOCKS = {
    "epoch": {"time": (START.timestamp() + TIME).round(3)},
    "epoch in ms": {"timestamp": (1e3 * (START.timestamp() + TIME)).round().astype(int)},
    "jitter": {"time": START.timestamp() + TIME + np.random.default_rng(0).uniform(-0.006, 0.006, 200)},
    "zone": {"time": DATES.tz_localize("UTC").tz_convert("+02:00").astype(str)},
    "american": {"time": DATES.strftime("%m/%d/%Y %I:%M:%S.%f %p")},
    "german": {"Zeit": DATES.strftime("%d.%m.%Y %H:%M:%S,%f")},
    "two columns": {"Date": DATES.strftime("%Y-%m-%d"), "Time": DATES.strftime("%H:%M:%S.%f")},
    "spreadsheet days": {"time": (START.timestamp() + TIME) / 86400 + 25569},
    "whole seconds": {"time": np.floor(START.timestamp() + TIME + 1e-6)},
}


@pytest.mark.parametrize("form", CLOCKS)
def test_every_kind_of_time(tmp_path, form):
    pd.DataFrame(CLOCKS[form] | STANDARD).to_csv(tmp_path / "p.csv", index=False)
    assert_read(grid.read_recording(tmp_path / "p.csv"), START.timestamp())


@pytest.mark.parametrize("rate", [10, 12, 25, 50, 60, 120, 240])
def test_any_rate_with_rounded_times(tmp_path, rate):
    pd.DataFrame({"time": (5 + np.arange(200) / rate).round(3)} | STANDARD).to_csv(tmp_path / "p.csv", index=False)
    assert grid.read_recording(tmp_path / "p.csv").rate == rate


def save(table, file):
    {".csv": table.to_csv, ".xlsx": table.to_excel, ".parquet": table.to_parquet}[file.suffix](file, index=False)
    return file


@pytest.mark.parametrize("kind", ["xlsx", "parquet"])
def test_excel_and_parquet(tmp_path, kind):
    assert_read(
        grid.read_recording(save(pd.DataFrame({"time": DATES} | STANDARD), tmp_path / f"p.{kind}")), START.timestamp()
    )


def test_a_draft_ties_columns_to_the_case_and_survives_editing(tmp_path, wscc9):
    columns = polar("Bus 4 Voltage Mag", "Bus 4 Voltage Ang", V, KV / 3**0.5, False) | {"Frequency": 60 + 0 * TIME}
    columns |= polar('Line 4-5 IM "A"', 'Line 4-5 IA "A"', -I, AMPS, False)
    file = save(pd.DataFrame({"UTC": TIME} | columns), tmp_path / "p.csv")
    draft = grid.draft_channel_map(file, wscc9)
    assert [(c.name[:5], c.unit, c.voltage, c.angle_unit) for c in draft.channels] == [
        ("V_4", "kV", "phase", "rad"),
        ("I_4_?", "A", None, "rad"),
    ]
    with pytest.raises(grid.InputError, match="still a draft"):
        grid.find_channels(wscc9, grid.read_recording(file, draft, wscc9).channels)
    current = replace(draft.channels[1], name="I_4_5_1", reverse=True)
    replace(draft, channels=(draft.channels[0], current)).save(tmp_path / "map.toml")
    assert_read(grid.read_recording(file, tmp_path / "map.toml", wscc9))


MAP = 'format_version = 1\n[time]\ncolumn = "time"\n[[channels]]\nname = "V_4"\nmagnitude = 2\nangle = "v_4_ang"\n'


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("angle", "angel", "no key `angel`"),
        ("v_4_ang", "phi", "V_4: the file has no column `phi`"),
        ("= 2", '= 2\nunit = "A"', "one of pu"),
    ],
)
def test_a_wrong_map_is_named(tmp_path, old, new, message):
    (tmp_path / "m.toml").write_text(MAP.replace(old, new))
    with pytest.raises(grid.InputError, match=message):
        grid.read_recording(save(pd.DataFrame({"time": TIME} | STANDARD), tmp_path / "p.csv"), tmp_path / "m.toml")


def test_zeros_are_drop_outs_and_repeats_and_disorder_do_no_harm(tmp_path):
    table = pd.DataFrame({"time": TIME} | STANDARD)
    table.iloc[7, 1:] = 0
    recording = grid.read_recording(save(pd.concat([table, table[20:23]])[::-1], tmp_path / "p.csv"))
    assert np.argwhere(np.isnan(recording.phasors)).tolist() == [[7, 0], [7, 1]] and len(recording.time) == 200


def test_rows_of_several_pmus_under_one_time_are_refused(tmp_path):
    with pytest.raises(grid.InputError, match="share a time and differ"):
        grid.read_recording(save(pd.DataFrame({"time": np.repeat(TIME[:100], 2)} | STANDARD), tmp_path / "p.csv"))


def test_parts_equal_the_whole_in_memory_that_does_not_grow(tmp_path, monkeypatch):
    monkeypatch.setattr("grid._recordings.reader._PIECE_CELLS", 3000)
    peaks = []
    for count in (30_000, 90_000):
        table = pd.DataFrame(
            {"time": (np.arange(count) / 60).round(3), "V_4_mag": 1.0, "V_4_ang": np.arange(count) % 90}
        )
        file = save(table.drop(range(590, 2000)), tmp_path / "p.csv")
        tracemalloc.start()
        assert sum(len(part.time) for part in grid.stream_recording(file, frames=500)) == count
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    parts, whole = list(grid.stream_recording(file, frames=500)), grid.read_recording(file)
    assert np.array_equal(np.vstack([part.phasors for part in parts]), whole.phasors, equal_nan=True)
    assert np.concatenate([part.time for part in parts]) == pytest.approx(whole.time, abs=1e-3)
    assert peaks[1] < 1.3 * peaks[0]


EVENTS = "Time;Action;From Bus;To Bus;Circuit\n3,5;OPEN;5;4;1\n2024-03-14 12:00:00;close;4;5;\n"


def test_events(tmp_path, wscc9):
    (tmp_path / "e.csv").write_text(EVENTS)
    assert grid.read_events(tmp_path / "e.csv", wscc9) == (
        grid.Switching(3.5, "open", 5, 4, "1"),
        grid.Switching(pd.Timestamp("2024-03-14 12:00").timestamp(), "close", 4, 5),
    )
    (tmp_path / "e.csv").write_text(EVENTS.replace("5;4", "5;9"))
    with pytest.raises(grid.InputError, match="line 2.*no branch between buses 5 and 9"):
        grid.read_events(tmp_path / "e.csv", wscc9)
    (tmp_path / "e.csv").write_text(EVENTS.replace("3,5", "# a remark\n#REF!"))
    with pytest.raises(grid.InputError, match="line 3: `#REF!`"):
        grid.read_events(tmp_path / "e.csv")


@pytest.mark.parametrize("name", ["p.csv", "p.xlsx", "p.parquet", "m.toml", "e.csv"])
@given(where=st.floats(0, 1), cut=st.sampled_from([0, 1, 9, 10**6]), junk=st.text("019,.;:'\"/[]=\n xe-\0", max_size=4))
def test_damage_gives_a_result_or_an_input_error(tmp_path_factory, wscc9, name, where, cut, junk):
    folder, table = tmp_path_factory.getbasetemp(), pd.DataFrame({"time": DATES} | STANDARD)[:12]
    file = folder / name
    if name in ("m.toml", "e.csv"):
        file.write_text(MAP if name == "m.toml" else EVENTS)
    content = (file if name[0] != "p" else save(table, file)).read_bytes()
    at = int(where * len(content))
    file.write_bytes(content[:at] + junk.encode() + content[at + cut :])
    readers = {
        "p": [lambda: next(grid.stream_recording(file)).channels, lambda: grid.draft_channel_map(file, wscc9).channels],
        "m": [lambda: grid.read_recording(save(table, folder / "good.csv"), file).channels],
        "e": [lambda: grid.read_events(file, wscc9)],
    }
    for read in readers[name[0]]:
        with contextlib.suppress(grid.InputError):
            assert len(read()) <= 2
