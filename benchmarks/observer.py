"""Time designs, a 39-bus frame and the demo against their targets: python benchmarks/observer.py"""

import os
import subprocess
import sys
import tempfile
import time
import timeit

from targets import PMUS_39, report

import ndae


def main():
    nine, large = ndae.load_case("wscc9"), ndae.load_case("ieee39")
    report("9-bus SDP, importing cvxpy included", ndae.design(nine, [4, 6, 8], method="sdp").seconds, 2, "s")
    report("9-bus design by Riccati", ndae.design(nine, [4, 6, 8]).seconds, 2, "s")
    ninth = ndae.design(large, PMUS_39, model=ndae.ModelOptions(controllers=True))
    report("ninth-order 39-bus design", ninth.seconds, 2, "s")
    fault = ndae.BusFault(time=3, bus=16, x=0.02)
    recording = ndae.simulate(large, ndae.Scenario(duration=30, events=(fault,), pmus=PMUS_39)).pmu
    observer = ndae.design(large, PMUS_39).observer()
    report("39-bus frame in a run", 1e6 * min(observer.run(recording).seconds_per_frame for _ in range(5)), 60, "µs")
    one = min(timeit.repeat(lambda: observer.step(recording.phasors[-1]), number=1000, repeat=5)) / 1000
    report("39-bus frame through step()", 1e6 * one, 60, "µs")
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "ndae", "demo", "--out", folder]
        for name, target in (("demo with nothing compiled", 30), ("demo again", 10)):
            began = time.perf_counter()
            subprocess.run(command, env=os.environ | {"NUMBA_CACHE_DIR": folder}, check=True, capture_output=True)
            report(name, time.perf_counter() - began, target, "s")


if __name__ == "__main__":
    main()
