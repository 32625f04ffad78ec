"""Designs by areas beside central ones: python benchmarks/areas.py [CASE.raw CASE.dyr]

NPCC is recorded by ANDES, as filed and on another day. The large grid is MATPOWER's ACTIVSg2000 with typical machines,
unless files are given, and has a fault from our own simulator. `scale.py` has the still larger ones. It takes about
eight minutes.
"""

import logging
import sys
import warnings
from pathlib import Path

import andes
from andes_recordings import record
from scale import faulted, matpower_case
from targets import report

import grid
import ndae


def side_by_side(name, case, run, pmus, dispatch=()):
    designs = [ndae.design(case, pmus, dispatch=dispatch, structure=structure) for structure in ("central", "areas")]
    estimates = [design.estimate(run.pmu, dispatch=dispatch) for design in designs]
    errors = [estimate.errors(run.truth) for estimate in estimates]
    for design, estimate, error in zip(designs, estimates, errors, strict=True):
        print(
            f"{name}, {design.structure}: {design.seconds:.1f} s, {1e6 * estimate.seconds_per_frame:.0f} µs a frame, "
            f"δ {error['delta']:.4f}, ω {error['omega']:.1e}, {estimate.verdict}, {len(estimate.events)} events"
        )
    for kind in ("delta", "omega"):
        report(
            f"  {kind} in {len(designs[1].parts)} areas over the central design's",
            errors[1][kind] / errors[0][kind],
            1.2,
        )
    return designs[1].seconds / designs[0].seconds


def main(files):
    raw, dyr = andes.get_case("npcc/npcc.raw"), andes.get_case("npcc/npcc_full.dyr")
    case = ndae.load_case(raw, dyr=dyr)
    channels = [channel.name for channel in grid.pmu_channels(case, ndae.minimum_cover(case).buses)]
    ideal, day = (record(raw, dyr, channels, 30, seed) for seed in (None, 1))
    side_by_side("NPCC", case, ideal, ideal.pmu)
    side_by_side("NPCC on another day", case, day, day.pmu, day.dispatch)
    p2 = ndae.design(case, channels, structure="areas", problem="P2")
    error = p2.estimate(ideal.pmu).errors(ideal.truth)["delta"]
    print(f"P2 in {len(p2.parts)} areas takes {p2.seconds:.0f} s, and δ is {error:.4f}. {p2.verify()}")

    case = ndae.load_case(Path(files[0]), dyr=files[1]) if files else matpower_case("case_ACTIVSg2000")
    pmus = ndae.minimum_cover(case).buses
    report("  the design's time over the central one's", side_by_side(case.name, case, faulted(case, pmus), pmus), 0.25)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.getLogger("andes").setLevel(logging.CRITICAL)
    main(sys.argv[1:])
