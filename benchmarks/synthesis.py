"""P2 against P1, and one gain for many conditions: python benchmarks/synthesis.py

It takes about a quarter of an hour and 3 GB, mostly for P2 and the worst cases on 39 buses.
"""

from targets import PMUS_39, report
from worst_case import gains_in_conditions

import ndae

GRIDS = {"wscc9": (4, 6, 8), "kundur": None, "ieee39": PMUS_39}
CONDITIONS = {
    "wscc9": ndae.OperatingConditions(loads=(0.7, 0.8, 0.9, 1.0, 1.1, 1.2), outages="all"),
    "ieee39": ndae.OperatingConditions(outages="all"),
}


def over_conditions(name):
    case = ndae.load_case(name)
    alone, design = (ndae.design(case, GRIDS[name], over=over) for over in (None, CONDITIONS[name]))
    conditions = design.conditions
    print(
        f"{name}: {sum(check.holds for check in conditions)} of {len(conditions)} conditions are certified, "
        f"{sum(check.shares_proof for check in conditions)} by one Lyapunov matrix, with γ {design.gamma:.4g} against "
        f"{alone.gamma:.4g} for the case alone; by {design.method} in {design.seconds:.0f} s"
    )
    report("the worst measured gain over γ", max(gain / check.gamma for check, gain in gains_in_conditions(design)), 1)


def p2_against_p1(name):
    p1, p2 = (ndae.design(ndae.load_case(name), GRIDS[name], problem=problem) for problem in ("P1", "P2"))
    print(f"{name}: P2 takes {p2.seconds:.0f} s")
    report("P2's gain over P1's", p2.gain_norm / p1.gain_norm, 1)
    report("P2's γ over P1's", p2.gamma / p1.gamma, 2)


if __name__ == "__main__":
    for name in CONDITIONS:
        over_conditions(name)
    for name in GRIDS:
        p2_against_p1(name)
