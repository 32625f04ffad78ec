"""Whether the error bars hold over 200 simulated days on each grid: python benchmarks/error_bars.py"""

import tempfile

from days import FAULTED_BUS, INSTRUMENTS, TODAY
from targets import report

import ndae

DAYS = 200


def main():
    for name, bus in FAULTED_BUS.items():
        fault = ndae.Contingency("fault", (ndae.BusFault(time=6.004, bus=bus, x=0.03),))
        for dispatch, parameter_error in ((False, 0), (True, 0), (True, 0.1)):
            study = ndae.Study(
                name,
                contingencies=(fault,),
                seeds=tuple(range(DAYS)),
                parameter_errors=(parameter_error,),
                duration=12,
                rate=30,
                day=TODAY,
                instruments=INSTRUMENTS,
                dispatch=dispatch,
            )
            with tempfile.TemporaryDirectory() as folder:
                runs = ndae.sweep(study, folder).runs
            how = f"{'with' if dispatch else 'without'} the dispatch, machine data up to {parameter_error:.0%} off"
            print(f"{name}, {how}: {(runs['status'] == 'ok').sum()} of {len(runs)} runs are ok")
            for kind in ("delta", "omega"):
                within = 100 * runs[f"{kind}_within_2sigma"].mean()
                report(f"  % of the errors in {kind} that lie beyond 2σ", 100 - within, 10)
                if not parameter_error:  # an even draw never passes 1.73σ, so where one dominates all errors are within
                    report(f"  % of the errors in {kind} that lie within it", within, 99)


if __name__ == "__main__":
    main()
