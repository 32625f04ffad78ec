"""The cost of a frame, ideal and on a real day, beside release 3656d38: python benchmarks/frame_cost.py

It needs a git checkout, from which it unpacks the release. Both versions run in turn, each in its own process.
"""

import json
import os
import subprocess
import sys
import tempfile
import timeit
import warnings
from pathlib import Path

from targets import report

import ndae

RELEASE = "3656d38"
ROOT = Path(__file__).parents[1]
FAULTED_BUS = {"wscc9": 5, "kundur": 8, "ieee39": 16, "npcc": 30}
ROUNDS = 3
MOST_ADDED = 1.25  # the release had no error bars or findings, which may add a quarter


def load(name):
    if name != "npcc":
        return ndae.load_case(name)
    import andes

    return ndae.load_case(andes.get_case("npcc/npcc.raw"), dyr=andes.get_case("npcc/npcc_full.dyr"))


def measure(folder):
    """Print the best time in µs for a frame of each recording in the folder, and for one `step`."""
    costs = {}
    for file in sorted(Path(folder).glob("*.csv")):
        name, kind = file.stem.split("-")
        if kind == "real" and not hasattr(ndae, "Day"):
            continue
        recording = ndae.read_recording(file)
        observer = ndae.design(load(name), recording).observer()
        runs = [observer.run(recording) for _ in range(15)]
        costs[file.stem] = 1e6 * min(run.seconds_per_frame for run in runs)
        if kind == "ideal":
            seconds = timeit.repeat(lambda: observer.step(recording.phasors[-1]), number=100, repeat=30)  # noqa: B023
            costs[f"{name}-step"] = 1e6 * min(seconds) / 100
    print(json.dumps(costs))


def main():
    from days import INSTRUMENTS, TODAY

    with tempfile.TemporaryDirectory() as folder:
        for name, bus in FAULTED_BUS.items():
            fault = ndae.BusFault(time=10.004, bus=bus, x=0.03)
            for kind, staging in (("ideal", {}), ("real", {"day": TODAY, "instruments": INSTRUMENTS})):
                ndae.simulate(load(name), ndae.Scenario(20, (fault,), 30, **staging)).pmu.save(
                    f"{folder}/{name}-{kind}.csv"
                )
        subprocess.run(["git", "archive", RELEASE, "-o", f"{folder}/old.tar"], cwd=ROOT, check=True)
        subprocess.run(["tar", "xf", "old.tar"], cwd=folder, check=True)
        rounds = {ROOT: [], folder: []}
        for _ in range(ROUNDS):
            for source, results in rounds.items():
                environment = os.environ | {"PYTHONPATH": str(source)}
                output = subprocess.check_output([sys.executable, __file__, folder], env=environment)
                results.append(json.loads(output))
    now, released = (
        {key: min(timings[key] for timings in results) for key in results[0]} for results in rounds.values()
    )
    for name in FAULTED_BUS:
        ideal, real, step = (f"{name}-{kind}" for kind in ("ideal", "real", "step"))
        print(
            f"{name}: ideal {now[ideal]:.2f} µs (release {released[ideal]:.2f}), real day {now[real]:.2f} µs, ", end=""
        )
        print(f"step {now[step]:.1f} µs (release {released[step]:.1f})")
        report("  a real day's frame over an ideal one", now[real] / now[ideal], 1.5)
        report("  an ideal frame over the release's", now[ideal] / released[ideal], MOST_ADDED)
        report("  the same through step()", now[step] / released[step], MOST_ADDED)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    measure(sys.argv[1]) if sys.argv[1:] else main()
