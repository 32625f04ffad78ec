"""Time the default per-generator observer: python benchmarks/local.py"""

from targets import report

import ndae

for name in ("kundur", "ieee39"):
    run = ndae.simulate(ndae.load_case(name), ndae.Scenario(duration=60, load_variation=0.01))
    model = run.truth.model
    cost = min(ndae.estimate_locally(model, run.terminals).seconds_per_frame for _ in range(5))
    report(f"{name}: one machine and frame", 1e6 * cost / len(model.units), 1, "µs")
