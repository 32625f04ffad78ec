"""What the hand-written LLVM in `ndae._numerics` buys: python benchmarks/vector_code.py

Each part in turn is replaced by plain Numba in a copy of the package, which must then be compiled. A part is worth its
use of Numba's internals if a frame takes at least a tenth longer without it. It takes about five minutes.
"""

import os
import shutil
import subprocess
import sys
import tempfile
import timeit
import warnings
from pathlib import Path

import numpy as np
from frame_cost import load

import ndae

ROOT = Path(__file__).parents[1]
GRIDS = ("kundur", "ieee39", "npcc")
ROUNDS = 3  # the copies take turns, since the machine's speed varies
# For each part, the file and the plain code that is appended to it, which takes the place of what was there.
PLAIN = {
    "nothing": ("blocks.py", ""),
    "vectors in the sparse fit": (
        "blocks.py",
        """
@inner
def row_product(matrix, row, vector):
    starts, columns, values = matrix
    first = second = 0.0
    for k in range(starts[row], starts[row + 1]):
        x, y = vector[2 * columns[k]], vector[2 * columns[k] + 1]
        first += values[k, 0] * x + values[k, 1] * y
        second += values[k, 2] * x + values[k, 3] * y
    return first, second

@inner
def _store_pair(vector, k, x, y):
    vector[2 * k], vector[2 * k + 1] = x, y

quads.store_pair = _store_pair
""",
    ),
    "vectors in the gain and the prediction": (
        "linear.py",
        """
@kernel
def add_strip_product(matrix, vector, total):
    starts, columns, values = matrix
    for strip in range(len(starts) - 1):
        a = b = c = d = e = f = g = h = 0.0
        for k in range(starts[strip], starts[strip + 1]):
            x = vector[columns[k]]
            a, b, c, d = a + values[k, 0] * x, b + values[k, 1] * x, c + values[k, 2] * x, d + values[k, 3] * x
            e, f, g, h = e + values[k, 4] * x, f + values[k, 5] * x, g + values[k, 6] * x, h + values[k, 7] * x
        sums = a, b, c, d, e, f, g, h
        for j in range(min(_STRIP, len(total) - _STRIP * strip)):
            total[_STRIP * strip + j] += sums[j]
""",
    ),
}


def measure():
    """Print the best time in µs of a frame at rest on each grid."""
    for name in GRIDS:
        recording = ndae.simulate(load(name), ndae.Scenario(10)).pmu
        observer = ndae.design(load(name), recording).observer(calibrate=False)
        print(1e6 * min(observer.run(recording).seconds_per_frame for _ in range(60)))


def by_address():
    """The time in µs of a `step`, and that of handing a kernel the frame loop's arrays one by one."""
    recording = ndae.simulate("ieee39", ndae.Scenario(1)).pmu
    observer = ndae.design("ieee39", recording).observer(calibrate=False)
    observer.run(recording)
    loop = observer._tracker._stepper._loop
    calls = (lambda: observer.step(recording.phasors[-1])), (lambda: loop.replace(loop.contents))
    return [1e4 * min(timeit.repeat(call, number=100, repeat=30)) for call in calls]


def copy_with(file, code, folder):
    """Returns the command that measures that copy."""
    for package in ("grid", "lmi", "ndae", "pmu_placement"):
        shutil.copytree(ROOT / package, folder / package)
    with open(folder / "ndae/_numerics" / file, "a", encoding="utf-8") as source:
        source.write(code)
    environment = os.environ | {"PYTHONPATH": str(folder), "OPENBLAS_NUM_THREADS": "1"}
    return lambda: np.array(
        subprocess.check_output([sys.executable, __file__, "measure"], env=environment).split(), float
    )


def main():
    with tempfile.TemporaryDirectory() as folder:
        commands = [copy_with(*plain, Path(folder, str(k))) for k, plain in enumerate(PLAIN.values())]
        costs = np.min([[command() for command in commands] for _ in range(ROUNDS)], axis=0)
    for part, times in zip(PLAIN, costs, strict=True):
        figures = zip(GRIDS, times, times / costs[0], strict=True)
        print(f"without {part}:", ", ".join(f"{name} {time:.1f} µs ({ratio:.2f})" for name, time, ratio in figures))
    step, conversion = by_address()
    print(f"a step on 39 buses takes {step:.1f} µs; passing the arrays by value would add {conversion:.1f} µs")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    measure() if sys.argv[1:] else main()
