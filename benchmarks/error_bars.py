"""Whether the error bars hold over 200 simulated days on each grid: python benchmarks/error_bars.py"""

import tempfile

from days import FAULTED_BUS, INSTRUMENTS, TODAY
from targets import report

import ndae

DAYS = 200


def main():
    for name, bus in FAULTED_BUS.items():
        fault = ndae.Contingency("fault", (ndae.BusFault(time=6.004, bus=bus, x=0.03),))
        study = ndae.Study(
            name, contingencies=(fault,), seeds=DAYS, duration=12, rate=30, day=TODAY, instruments=INSTRUMENTS
        )
        with tempfile.TemporaryDirectory() as folder:
            runs = ndae.sweep(study, folder).runs
        print(f"{name}: {(runs['status'] == 'ok').sum()} of {len(runs)} runs are ok")
        for kind in ("delta", "omega"):
            within = 100 * runs[f"{kind}_within_2sigma"].mean()
            report(f"  % of the errors in {kind} that lie beyond 2σ", 100 - within, 10)
            report(f"  % of the errors in {kind} that lie within it", within, 99)


if __name__ == "__main__":
    main()
