"""Time 200 runs of 10 s on 39 buses, on one core and on two, and `ndae --help`: python benchmarks/sweep.py"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

from targets import report

STUDY = """
case = "ieee39"
seeds = 100
parameter_errors = [0, 0.1]

[[contingencies]]
name = "fault on 4-14"
events = [{ type = "line_fault", time = 3.004, from_bus = 4, to_bus = 14, x = 0.01 }]
"""


def seconds(*arguments):
    began = time.perf_counter()
    subprocess.run([sys.executable, "-m", "ndae", *map(str, arguments)], check=True, capture_output=True)
    return time.perf_counter() - began


with tempfile.TemporaryDirectory() as name:
    study = Path(name) / "study.toml"
    study.write_text(STUDY.replace("100", "1"))
    seconds("sweep", study, "--out", Path(name) / "compiling")
    fixed = [seconds("sweep", study, "--out", Path(name) / f"start-{n}", "--workers", n) for n in (1, 2)]
    study.write_text(STUDY)
    one, two = (seconds("sweep", study, "--out", Path(name) / str(workers), "--workers", workers) for workers in (1, 2))
report("200 runs on two cores, the whole command", two, 120, "s")
verdict = "met" if one / two >= 1.7 else "MISSED"
print(f"One core takes {one:.1f} s, so two are {one / two:.2f} times faster (at least 1.7: {verdict})")
runs = (one - fixed[0]) / (two - fixed[1])
print(f"Starting and reporting take {fixed[0]:.1f} and {fixed[1]:.1f} s of that; the rest is {runs:.2f} times faster")
report("ndae --help", min(seconds("--help") for _ in range(3)), 0.5, "s")
