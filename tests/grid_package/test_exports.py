"""Recordings as recorders and simulators export them: their clocks, numbers, files and labels."""

import gzip

import numpy as np
import pandas as pd
import pytest
import xlsxwriter
import xlwt

import grid

pytestmark = pytest.mark.filterwarnings("ignore::grid.DataWarning")

TIME = np.arange(150) / 30
SECOND = 1_714_708_460
THIRD = np.exp(2j * np.pi / 3)


def voltage(time):
    return (1 + 0.01 * time) * np.exp(0.2j * time)


def polar(size, angle, phasor):
    return {size: np.abs(phasor), angle: np.angle(phasor, deg=True)}


def table(stamps=TIME, time=TIME):
    return pd.DataFrame({"time": stamps} | polar("V_4_mag", "V_4_ang", voltage(time)))


def read(folder, frame, **options):
    frame.to_csv(folder / "p.csv", index=False, **options)
    return grid.read_recording(folder / "p.csv")


def assert_whole(recording):
    assert recording.rate == 30 and recording.select(["V_4"])[:, 0] == pytest.approx(voltage(TIME), abs=1e-6)


@pytest.mark.parametrize(("label", "base"), [("FRACSEC", 1e6), ("Fraction of second", 1), ("ms", 1e3)])
def test_whole_seconds_with_a_fraction_column(tmp_path, label, base):
    fractions = np.round(np.arange(150) % 30 / 30 * base, 6 if base == 1 else 0)
    recording = read(tmp_path, table(SECOND + np.arange(150) // 30).assign(**{label: fractions}).drop([40, 41, 100]))
    assert list(np.flatnonzero(np.isnan(recording.phasors))) == [40, 41, 100]
    assert recording.time - SECOND == pytest.approx(TIME, abs=1e-3)


def test_whole_seconds_alone_cannot_place_frames_after_a_missing_row(tmp_path):
    assert_whole(read(tmp_path, table(np.arange(150) // 30)))
    with pytest.raises(grid.InputError, match="rows are missing"):
        read(tmp_path, table(np.arange(150) // 30).drop([40, 41, 100]))


def test_times_of_arrival_are_counted_and_said(tmp_path):
    arrivals = (np.arange(150) // 3 * 3 + 2) / 30 + 0.0137 + np.arange(150) % 3 * 2e-4
    with pytest.warns(grid.DataWarning, match="come in bunches"):
        assert_whole(read(tmp_path, table(arrivals)))


def test_a_repeated_row_is_said(tmp_path):
    with pytest.warns(grid.DataWarning, match="1 rows, the first at 1.000 s, repeat a frame"):
        assert_whole(read(tmp_path, table().iloc[np.sort(np.r_[0:150, 30])]))


def test_a_variable_step_is_resampled_and_an_event_keeps_its_time(tmp_path):
    stamps = np.r_[np.arange(0, 2, 0.1), np.arange(2, 2.2, 0.005), np.arange(2.2, 5.001, 0.02)]
    frame = table(stamps, stamps)
    frame.loc[frame["time"] > 1.999, "V_4_mag"] *= 0.5
    with pytest.warns(grid.DataWarning, match="no regular clock.*resampled at 30"):
        recording = read(tmp_path, frame)
    expected = voltage(TIME) * np.where(TIME > 1.999, 0.5, 1)
    is_held = (TIME > 1.9) & (TIME < 1.999)
    assert recording.phasors[:150, 0][~is_held] == pytest.approx(expected[~is_held], abs=1e-6)
    assert np.abs(recording.phasors[:150, 0][is_held]).min() > 1


@pytest.mark.parametrize(
    ("mark", "decimal", "separator"), [(",", ".", ","), (".", ",", ";"), (" ", ",", ";"), ("'", ".", ";")]
)
def test_thousands_separators(tmp_path, wscc9, mark, decimal, separator):
    volts = (
        f"{345e3 * size:,.2f}".translate(str.maketrans({",": mark, ".": decimal})) for size in np.abs(voltage(TIME))
    )
    frame = table().assign(V_4_mag=list(volts)).rename(columns={"V_4_mag": "V_4_mag (V)"})
    frame.to_csv(tmp_path / "p.csv", index=False, sep=separator, decimal=decimal)
    assert_whole(grid.read_recording(tmp_path / "p.csv", case=wscc9))


@pytest.mark.parametrize("word", ["#VALUE!", "Bad Input", "n. def.", "Comm Fail"])
def test_a_word_for_a_gap(tmp_path, word):
    frame = table().astype(object)
    frame.loc[7, "V_4_ang"] = word
    with pytest.warns(grid.DataWarning, match="line 9.*taken as a gap"):
        assert list(np.flatnonzero(np.isnan(read(tmp_path, frame).phasors))) == [7]


def test_last_columns_with_no_name(tmp_path):
    assert_whole(read(tmp_path, table().assign(a=0, b=1), header=[*table(), "", ""]))


def test_formulas_that_were_never_calculated_are_refused(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "p.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, list(table()))
        for k, (time, size, angle) in enumerate(table().to_numpy(), 1):
            sheet.write_row(k, 0, [time, size, f"={angle}+0"])
    with pytest.raises(grid.InputError, match="V_4_ang has formulas that were never calculated"):
        grid.read_recording(tmp_path / "p.xlsx")


def test_old_workbooks_and_gzip(tmp_path):
    book = xlwt.Workbook()
    sheet = book.add_sheet("data")
    for (row, column), value in np.ndenumerate(np.vstack([list(table()), table().to_numpy(object)], dtype=object)):
        sheet.write(row, column, value)
    book.save(tmp_path / "p.xls")
    (tmp_path / "p.csv.gz").write_bytes(gzip.compress(table().to_csv(index=False).encode()))
    for name in ("p.xls", "p.csv.gz"):
        assert_whole(grid.read_recording(tmp_path / name))


def test_files_that_follow_each_other_or_stand_side_by_side(tmp_path):
    table()[80:].to_csv(tmp_path / "a_late.csv", index=False)
    table()[:80].to_csv(tmp_path / "b_early.csv", index=False)
    assert_whole(grid.read_recording(tmp_path / "*.csv"))
    table().rename(columns=lambda name: name.replace("4", "6")).drop(5).to_csv(tmp_path / "c.csv", index=False)
    recording = grid.read_recording(tmp_path)
    assert_whole(recording)
    assert list(np.flatnonzero(np.isnan(recording.select(["V_6"])))) == [5]


def test_a_file_for_each_part_with_a_channel_listed_twice(tmp_path):
    labels = {"BusVol": "'4|ALDER   345.'", "LinCur": "'4|ALDER   345.|5|BIRCH   345.|1 ' " * 2}
    for stem, header in labels.items():
        for part, values in polar("Mag", "Ang", voltage(TIME)).items():
            rows = np.column_stack([TIME, *[values] * (header.count("'") // 2)])
            np.savetxt(tmp_path / f"{stem}{part}.txt", rows, header=f"'Time' {header.strip()}", comments="")
    with pytest.warns(grid.DataWarning, match="appears twice and begins with the same values"):
        recording = grid.read_recording(tmp_path)
    assert_whole(recording)
    assert recording.channels == ("V_4", "I_4_5_1")


def test_a_window_of_a_recording_with_dates(tmp_path):
    table(SECOND + TIME).to_csv(tmp_path / "p.csv", index=False)
    for window in ((1, 2), (SECOND + 1, SECOND + 2)):
        for part in (grid.read_recording, lambda *args, **more: next(grid.stream_recording(*args, **more))):
            assert part(tmp_path / "p.csv", window=window).phasors[:, 0] == pytest.approx(voltage(TIME[30:61]))
    with pytest.raises(grid.InputError, match="no row lies in the window; the rows are from 2024"):
        grid.read_recording(tmp_path / "p.csv", window=(8, 9))


def write_comtrade(folder, channels, rate, values):
    """An ASCII record of 2013, whose clock is two hours ahead of UTC. Each channel is a name, a phase and a unit."""
    lines = ["ALDER,relay,2013", f"{len(channels)},{len(channels)}A,0D"]
    lines += [
        f"{k},{name},{phase},,{unit},1,0,0,-1e9,1e9,3000,1,P" for k, (name, phase, unit) in enumerate(channels, 1)
    ]
    lines += ["60", "1", f"{rate},{len(values)}", *["03/05/2024,05:54:20.000000"] * 2, "ASCII", "1", "2,2", "0,0"]
    (folder / "r.cfg").write_text("\n".join(lines) + "\n")
    rows = (f"{k + 1},{round(k * 1e6 / rate)}," + ",".join(map(str, row)) for k, row in enumerate(values))
    (folder / "r.dat").write_text("\n".join(rows) + "\n")
    return folder / "r.cfg"


def through_a_draft(path, case):
    return grid.read_recording(path, grid.draft_channel_map(path, case), case)


def test_comtrade_waveforms_become_the_positive_sequence(tmp_path, wscc9):
    time = np.arange(1920) / 1920
    phases = (voltage(time)[:, None] * THIRD ** np.array([0, -1, 1]) + 0.05) * 345 * np.sqrt(2 / 3)
    waves = (phases * np.exp(2j * np.pi * 60 * time)[:, None]).real + 9 * np.cos(2 * np.pi * 300 * time)[:, None]
    recording = through_a_draft(write_comtrade(tmp_path, [(f"Bus 4 V{p}", p, "kV") for p in "ABC"], 1920, waves), wscc9)
    assert recording.channels == ("V_4",) and recording.rate == 60
    assert recording.phasors[:, 0] == pytest.approx(voltage(recording.time - SECOND), abs=1e-4)


def test_comtrade_phasors(tmp_path, wscc9):
    values = np.c_[345 * np.abs(voltage(TIME)), np.angle(voltage(TIME), deg=True)]
    write_comtrade(tmp_path, [("Bus 4 V", "+m", "kV"), ("Bus 4 V", "+a", "deg")], 30, values)
    assert_whole(through_a_draft(tmp_path / "r.dat", wscc9))


@pytest.mark.parametrize(
    ("size", "angle"),
    [
        ("Bus 4 V1 Mag", "Bus 4 V1 Ang"),
        ("BUS4:VPHM", "BUS4:VPHA"),
        ("Bus4.VPM", "Bus4.VPA"),
        ("VOLT 4 [ALDER 345.00]", "ANGL 4 [ALDER 345.00]"),
        ("Bus 4 m:u1 in p.u.", "Bus 4 m:phiu in deg"),
        ("Bus 4 Positive Sequence Voltage Magnitude", "Bus 4 Positive Sequence Voltage Angle"),
    ],
)
def test_common_labels_and_other_sequences(tmp_path, wscc9, size, angle):
    others = {}
    for sequence in ("V0", "V2") if "V1" in size else ():
        others |= polar(size.replace("V1", sequence), angle.replace("V1", sequence), np.full(len(TIME), 0.01))
    pd.DataFrame({"time": TIME} | others | polar(size, angle, voltage(TIME))).to_csv(tmp_path / "p.csv", index=False)
    recording = through_a_draft(tmp_path / "p.csv", wscc9)
    assert_whole(recording)
    assert recording.channels == ("V_4",)


@pytest.mark.parametrize(
    ("owner", "name"),
    [
        ("Line 4-5", "I_4_5_1"),
        ("Line 4-5 receiving end", "I_5_4_1"),
        ("Line 4-5 at bus 5", "I_5_4_1"),
        ("Bus 2 Gen", "IG_2_1"),
        ("Gen 2", "IG_2_1?"),
    ],
)
def test_a_current_is_named_by_its_end_and_a_guess_is_marked(tmp_path, wscc9, owner, name):
    columns = polar(f"{owner} Current Magnitude", f"{owner} Current Angle", voltage(TIME))
    pd.DataFrame({"time": TIME} | columns).to_csv(tmp_path / "p.csv", index=False)
    assert [channel.name for channel in grid.draft_channel_map(tmp_path / "p.csv", wscc9).channels] == [name]


def test_a_map_with_phases_is_saved_and_read_again(tmp_path):
    columns = {"time": TIME}
    for k, phase in enumerate("ABC"):
        columns |= polar(f"PMU V{phase} Mag", f"PMU V{phase} Ang", voltage(TIME) * THIRD**-k + 0.1 * THIRD**k)
    pd.DataFrame(columns).to_csv(tmp_path / "p.csv", index=False)
    grid.draft_channel_map(tmp_path / "p.csv").save(tmp_path / "m.toml")
    assert grid.read_recording(tmp_path / "p.csv", tmp_path / "m.toml").phasors[:, 0] == pytest.approx(voltage(TIME))
