"""P2 against P1, one gain for many conditions, and γ against the gain's true norm: python benchmarks/synthesis.py

It takes about ten minutes, mostly for the worst cases on 39 buses.
"""

import resource

import numpy as np
from targets import PMUS_39, report
from worst_case import gains_in_conditions

import lmi
import ndae

GRIDS = {"wscc9": (4, 6, 8), "kundur": None, "ieee39": PMUS_39}
CONDITIONS = {
    "wscc9": ndae.OperatingConditions(loads=(0.7, 0.8, 0.9, 1.0, 1.1, 1.2), outages="all"),
    "ieee39": ndae.OperatingConditions(outages="all"),
}
OPTIONS = (
    {},
    {"backoff": 1.1},
    {"backoff": 1000},
    {"problem": "H2"},
    {"problem": "P2"},
    {"decay": 0.3},
    {"pole_limit": 50},
    {"rate": 20},
    {"integral": False},
)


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


def large_p2():
    """Before anything else has raised this process's peak of memory."""
    for controllers, seconds in ((False, 20), (True, 150)):
        design = ndae.design("ieee39", PMUS_39, problem="P2", model={"controllers": controllers})
        report(f"P2 on {len(design.X)} states, with γ {design.gamma:.4g}", design.seconds, seconds, "s")
    report("  its memory", resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6, 2, "GB")


def gamma_over_norm(name):
    """The norm is the higher of the continuous loop's peak over frequency and the running observer's."""
    ratios = []
    for options in OPTIONS:
        design = ndae.design(name, GRIDS[name], **options)
        A, B, C, D = lmi.closed_loop(design.system, design.L)
        points = 1j * np.r_[0, np.geomspace(1e-3, 1e3, 600)] - design.decay
        norm = max(np.linalg.norm(C @ np.linalg.solve(s * np.eye(len(A)) - A, B) + D, 2) for s in points)
        ratios.append(design.gamma / max(norm, design._response.peak))
    print(f"{name}: γ over the gain's norm is", ", ".join(f"{r:.3f} {o}" for r, o in zip(ratios, OPTIONS, strict=True)))
    report("  at most", max(ratios), 1.05)


if __name__ == "__main__":
    large_p2()
    for name in GRIDS:
        gamma_over_norm(name)
    for name in CONDITIONS:
        over_conditions(name)
    for name in GRIDS:
        p2_against_p1(name)
