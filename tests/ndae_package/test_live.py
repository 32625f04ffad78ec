"""The observer on streams, all from servers on 127.0.0.1 that the tests start."""

import contextlib
import json
import socket
import subprocess
import sys
import threading
import time
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import ndae
from grid.support.c37118.frames import FrameReader
from ndae._cli.main import main
from ndae._live.alignment import Aligner
from ndae._live.log import CsvLog
from ndae._live.playlist import Playlist

START = 1_700_000_000.0


@pytest.fixture(scope="module")
def dated(fault9):
    return replace(fault9.pmu, time=START + fault9.pmu.time)


@pytest.fixture(scope="module")
def design_file(design9, tmp_path_factory):
    design9.save(file := tmp_path_factory.mktemp("live") / "d.npz")
    return str(file)


def part_of(recording, is_kept):
    names = tuple(filter(is_kept, recording.channels))
    return ndae.Recording(recording.time, names, recording.select(names))


def frames_of(recording, case, **form):
    playlist = Playlist(recording, case, ndae.StreamFormat(**form))
    return playlist.configuration_frames()[0], list(playlist.data_frames(False))


@contextlib.contextmanager
def device(*connections):
    """Sends each connection its bytes unasked, and breaks it off. Gives its address and the commands that it got."""
    commands = []

    def serve():
        for data in connections:
            with server.accept()[0] as client, contextlib.suppress(OSError):
                client.sendall(data)
                client.shutdown(socket.SHUT_WR)
                commands.extend(
                    int.from_bytes(frame.payload) for frame in FrameReader().feed(client.makefile("rb").read())
                )

    with socket.create_server(("127.0.0.1", 0)) as server:
        (thread := threading.Thread(target=serve, daemon=True)).start()
        yield f"tcp://127.0.0.1:{server.getsockname()[1]}", commands
        thread.join(10)


def run(design, sources, frames, **options):
    with ndae.live(design, sources, frames=frames, **options) as estimates:
        return pd.concat([part.to_frame() for part in estimates], ignore_index=True), estimates.status


def assert_same(table, estimate):
    assert table["time"].to_numpy() == pytest.approx(estimate.time, abs=1e-5, rel=0)
    expected = estimate.to_frame()
    assert list(table.columns) == list(expected.columns)
    assert np.abs(table - expected).drop(columns="objective").to_numpy().max() < 1e-5  # a stream has 32-bit floats


@pytest.mark.parametrize("udp", [False, True])
def test_replay_into_live_gives_the_files_estimates(design9, dated, wscc9, udp):
    with ndae.replay(dated, wscc9, port=0, udp=udp, speed=10 if udp else np.inf) as server:
        table, status = run(design9, server.address, len(dated.time), wait=1)
    assert_same(table, design9.estimate(dated))
    assert (status.rate, status.late, status.damaged) == (60, 0, 0)


def test_two_sources_are_aligned_by_their_stamps(design9, dated, wscc9):
    halves = [
        part_of(dated, lambda name, wanted=at_bus_4: (name.split("_")[1] == "4") == wanted)
        for at_bus_4 in (True, False)
    ]
    with (
        ndae.replay(halves[0], wscc9, port=0, speed=np.inf) as fast,
        ndae.replay(halves[1], wscc9, port=0, speed=8, form=ndae.StreamFormat(5, 2011, 3, polar=True)) as slow,
    ):
        table, _ = run(design9, [fast.address, f"{slow.address}/5"], len(dated.time), wait=5)
    assert_same(table, design9.estimate(dated))


def test_frames_dropped_late_repeated_and_corrupted_and_a_restart(design9, dated, wscc9):
    configuration, frames = frames_of(dated, wscc9)
    frames[20], frames[40], frames[60] = b"", frames[40] * 2, frames[60][:30] + b"??" + frames[60][32:]
    frames[80], frames[83] = b"", frames[83] + frames[80]
    first = b"".join([*frames[:5], configuration, *frames[5:300], frames[300][:17]])
    with device(first, configuration + b"".join(frames[320:])) as (address, commands):
        table, status = run(design9, address, len(frames), wait=0.5)
    gappy = dated.phasors.copy()
    gappy[[20, 60, *range(300, 320)]] = np.nan
    assert_same(table, design9.estimate(replace(dated, phasors=gappy)))
    assert (status.repeated + status.late, status.damaged) == (1, 1)
    assert commands[:2] == [5, 2] and 3 not in commands  # CFG-2 and start, but never the header


def test_a_changed_configuration_is_followed(design9, dated, wscc9):
    before, after = frames_of(dated, wscc9), frames_of(dated, wscc9, integers=True, polar=True)
    lines = []
    with device(b"".join([before[0], *before[1][:100], *after[1][100:110], after[0], *after[1][110:]])) as (address, _):
        table, _ = run(design9, address, len(dated.time), progress=lines.append)
    assert any("configuration has changed" in line for line in lines)
    assert table["delta_2_1"].to_numpy() == pytest.approx(design9.estimate(dated)["delta_2_1"], abs=2e-3)


def test_a_device_that_sends_unasked_is_listened_to(design9, dated, wscc9):
    configuration, frames = frames_of(dated, wscc9)
    with socket.socket(type=socket.SOCK_DGRAM) as spare:
        spare.bind(("127.0.0.1", 0))
        place, done = spare.getsockname(), threading.Event()

    def send():
        with socket.socket(type=socket.SOCK_DGRAM) as sender:
            while not done.wait(0.1):
                sender.sendto(configuration + b"".join(frames[:30]), place)

    threading.Thread(target=send, daemon=True).start()
    try:
        table, _ = run(design9, f"udp://@127.0.0.1:{place[1]}", 30)
    finally:
        done.set()
    assert_same(table, design9.estimate(ndae.Recording(dated.time[:30], dated.channels, dated.phasors[:30])))


def test_the_aligner_waits_as_stated_coasts_and_follows_a_clock():
    aligner, both = Aligner(10, 2, wait=0.1), ["a", "b"]

    def add(source, stamp, now):
        aligner.add(source, stamp, np.array([both.index(source)]), np.ones(1, complex), now)

    add("a", START, 0.0)
    assert aligner.pop(0.09, both, []) is None
    assert np.isnan(aligner.pop(0.11, both, []).phasors).tolist() == [False, True]
    add("b", START, 0.12)
    add("b", START + 86_400, 0.13)  # one wild stamp moves nothing
    add("b", START + 0.1, 0.14)
    add("a", START + 0.1, 0.14)
    assert aligner.pop(0.14, both, []).phasors.tolist() == [1, 1] and (aligner.late, aligner.stray) == (1, 1)
    assert aligner.pop(1.0, both, []) is None
    coasted = aligner.pop(1.3, both, [])
    assert coasted.time == START + 0.2 and np.isnan(coasted.phasors).all()
    for k in range(3):
        add("a", START - 3600 + k / 10, 5.0)
    assert aligner.pop(5.0, ["a"], [])[::3] == (START - 3600, True)


def test_no_source_and_no_known_channel_are_named(design9, dated, wscc9):
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        with pytest.raises(ndae.InputError, match="no data have come: tcp://127.0.0.1:.*refused"):
            run(design9, f"127.0.0.1:{unused.getsockname()[1]}", 1, patience=0.3)
    other = ndae.Recording(dated.time, ("V_5",), dated.select(["V_4"]))
    with ndae.replay(other, wscc9, port=0) as server, pytest.raises(ndae.InputError, match="it has V_5; draft a"):
        run(design9, server.address, 1)
    with pytest.raises(ndae.InputError, match="is not an address"):
        ndae.live(design9, "http://127.0.0.1")


def test_the_command_writes_a_file_or_json_lines(design9, design_file, dated, wscc9, tmp_path, capsys):
    with ndae.replay(dated, wscc9, port=0, speed=np.inf) as server:
        command = ["live", design_file, "--connect", server.address, "--frames"]
        assert main([*command, str(len(dated.time)), "--out", str(tmp_path / "e.csv"), "--json"]) == 0
        result = json.loads(capsys.readouterr().out)
        assert main([*command, "5"]) == 0
    assert_same(pd.read_csv(tmp_path / "e.csv"), design9.estimate(dated))
    assert (result["frames"], len(result["events"])) == (len(dated.time), len(design9.estimate(dated).events))
    lines = [json.loads(line) for line in capsys.readouterr().out.splitlines()]
    assert [line["time"] for line in lines] == pytest.approx(dated.time[:5], rel=0, abs=1e-5)


def test_a_killed_server_and_a_killed_client_lose_nothing_written(design_file, fault9, tmp_path):
    fault9.pmu.save(tmp_path / "pmu.csv")
    out, command = tmp_path / "e.csv", [sys.executable, "-m", "ndae"]

    def serve(port):
        arguments = ["replay", tmp_path / "pmu.csv", "--case", "wscc9", "--port", port, "--loop"]
        process = stack.enter_context(subprocess.Popen(command + arguments, stderr=subprocess.PIPE, text=True))
        stack.callback(process.kill)
        return process, process.stderr.readline().split(" at ")[1].split(". ")[0]

    def wait_for(line):
        assert any(line in printed for printed in client.stderr)
        size, end = out.stat().st_size if out.exists() else 0, time.monotonic() + 120
        while not (out.exists() and out.stat().st_size > size + 20_000) and time.monotonic() < end:
            time.sleep(0.1)

    with contextlib.ExitStack() as stack:
        server, address = serve("0")
        arguments = ["live", design_file, "--connect", address, "--out", out]
        client = stack.enter_context(subprocess.Popen(command + arguments, stderr=subprocess.PIPE, text=True))
        stack.callback(client.kill)
        wait_for("receiving")
        server.kill()
        written = out.read_bytes()
        serve(address.rpartition(":")[2])
        wait_for("receiving")
    assert out.read_bytes().startswith(written) and out.stat().st_size > len(written) + 20_000
    table = pd.read_csv(out)
    assert np.isfinite(table.to_numpy()).all() and np.diff(table["time"]) == pytest.approx(1 / 60, abs=1e-5)


def test_the_log_appends_after_a_torn_row_and_rolls_over(tmp_path):
    table = pd.DataFrame({"time": START + np.arange(4.0), "x": 1.0})
    (tmp_path / "a.csv").write_text("time,x\n5,1\n6,")
    for name, roll in (("a.csv", None), ("b.csv", 2)):
        with contextlib.closing(CsvLog(tmp_path / name, roll)) as log:
            log.write(table)
    assert pd.read_csv(tmp_path / "a.csv")["time"].tolist() == [5, *table["time"]]
    assert pd.read_csv(tmp_path / "b-20231114T221322.csv")["time"].tolist() == table["time"][2:].tolist()
    with pytest.raises(ndae.InputError, match="other columns"):
        CsvLog(tmp_path / "a.csv", None).write(table.rename(columns={"x": "y"}))
