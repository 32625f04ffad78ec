"""The cost of `live` on NPCC's 37 PMUs at 60 frames/s: python benchmarks/live.py

A second process sends the frames over 127.0.0.1 and notes when, so the delay includes the socket and the decoding.
"""

import multiprocessing
import socket
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import psutil
from days import INSTRUMENTS, TODAY
from frame_cost import load
from targets import report

import ndae
from ndae._live.playlist import Playlist

RATE, SECONDS, HOUR = 60, 40, 3600
SETTLED = 5 * RATE  # frames; the first calibration is over by then


def send(server, frames, results):
    with server.accept()[0] as client:
        client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        start, times = time.monotonic(), []
        for k, frame in enumerate(frames):
            time.sleep(max(start + k / RATE - time.monotonic(), 0))
            times.append(time.monotonic())
            client.sendall(frame)
        results.put(times[1:])
        time.sleep(1)


def delays(design, recording, case):
    playlist, results = Playlist(recording, case, ndae.StreamFormat()), multiprocessing.Queue()
    frames = [*playlist.configuration_frames(), *playlist.data_frames(False)]
    with socket.create_server(("127.0.0.1", 0)) as server:
        multiprocessing.Process(target=send, args=(server, frames, results)).start()
        address = f"127.0.0.1:{server.getsockname()[1]}"
        estimates = ndae.live(design, address, frames=len(frames) - 1)
        done = [time.monotonic() for _ in estimates]
    status = estimates.status
    print(f"from when the process wakes: median {1000 * status.delay:.2f} ms; 99 % {1000 * status.worst_delay:.2f} ms")
    return 1000 * (np.array(done) - results.get())


def watch(design_file, address, frames, out):
    """Run the command. Returns samples of the time, its CPU time and its memory, from when it first writes."""
    command = ["-m", "ndae", "live", design_file, "--connect", address, "--frames", str(frames), "--out", out]
    process = psutil.Popen([sys.executable, *command], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    samples = []
    while process.poll() is None:
        if out.exists() and (memory := process.memory_info().rss):
            samples.append((time.monotonic(), sum(process.cpu_times()[:2]), memory / 2**20))
        time.sleep(0.25)
    assert process.returncode == 0
    return np.array(samples[:-4])  # the last are of its exit


def main():
    case = load("npcc")
    scenario = ndae.Scenario(SECONDS, rate=RATE, day=TODAY, instruments=INSTRUMENTS)
    recording = ndae.simulate(case, scenario).pmu
    design = ndae.design(case, recording)
    print(f"{sum(name.startswith('V_') for name in design.channels)} PMUs, {len(design.channels)} channels")
    delays_ms = delays(design, recording, case)
    print(f"delay: median {np.median(delays_ms):.2f} ms; longest {delays_ms.max():.0f} ms, at a calibration")
    print(f"99th percentile with the first 5 s: {np.quantile(delays_ms, 0.99):.2f} ms")
    report("99th percentile from arrival to estimate, in ms", np.quantile(delays_ms[SETTLED:], 0.99), 2)
    with tempfile.TemporaryDirectory() as folder:
        design.save(file := Path(folder, "d.npz"))
        with ndae.replay(recording, case, port=0) as server:
            samples = watch(file, server.address, SECONDS * RATE, Path(folder, "a.csv"))
        wall, cpu, _ = samples[-1] - samples[0]
        report("share of a core for the command, which also writes the file", cpu / wall, 0.1)
        with ndae.replay(recording, case, port=0, speed=np.inf, loop=True) as server:
            samples = watch(file, server.address, HOUR * RATE, Path(folder, "b.csv"))
    peaks = [part[:, 2].max() for part in np.array_split(samples, 4)]
    print(f"an hour in {np.ptp(samples[:, 0]):.0f} s; peak MiB in each quarter:", *np.round(peaks))
    report("memory in the last quarter over that in the first", peaks[-1] / peaks[0], 1.05)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main()
