"""The 39-bus system with AVRs and stabilisers on which the per-generator methods were published."""

from dataclasses import replace

import numpy as np

from grid import DynamicRecord, Recording, load_case
from ndae._generators.observers.terminals import terminal_channels
from ndae._simulation.events import BusFault
from ndae._simulation.scenario import Noise, Scenario
from ndae._simulation.simulate import Simulation, simulate

# K, T1, T2, T3 and T4 by bus, and one AVR for all, from the IEEE PES benchmark report by Hiskens.
_STABILISERS = {
    30: (1, 1, 0.05, 3, 0.5),
    31: (0.5, 5, 0.4, 1, 0.1),
    32: (0.5, 3, 0.2, 2, 0.2),
    33: (2, 1, 0.1, 1, 0.3),
    34: (1, 1.5, 0.2, 1, 0.1),
    35: (4, 0.5, 0.1, 0.5, 0.05),
    36: (7.5, 0.2, 0.02, 0.5, 0.1),
    37: (2, 1, 0.2, 1, 0.1),
    38: (2, 1, 0.5, 2, 0.1),
    39: (1, 5, 0.6, 3, 0.5),
}
_AVR = (0.01, 200, 0.015, 10, 1, 5, -5)
NOISES = ("none", "45 dB Gaussian", "45 dB Laplacian", "45 dB of the fluctuation")
ASSUMPTIONS = (
    "The machines, AVRs and stabilisers are those of the IEEE PES benchmark report by Hiskens. There are no governors.",
    "As in the sources' models, the speed does not enter the stator's voltage.",
    "The benchmark has no damping, and these methods need some: D/2H is 0.5/s for every machine.",
    "Each load wanders by 2 % with a correlation time of 2 s, for 120 s at 60 frames/s, with seed 0. The loads move in "
    "steps, one for each frame, which costs some accuracy even without noise.",
    "The sources do not define their signal-to-noise ratio. '45 dB Gaussian' and '45 dB Laplacian' are 0.56 % of each "
    "magnitude and 0.0056 rad on each angle. '45 dB of the fluctuation' is 0.56 % of the standard deviation "
    "of |V|, |I|, the frequency and the power angle, which is far less noise than a real PMU has.",
)


def stage(machine: str, fault: bool = False, *, rate: float = 60, fault_time: float = 2) -> Simulation:
    """Load variations, or the fault at bus 16, with machines that are "round" (Xq = X'd), "salient" or "two-axis"."""
    case = load_case("ieee39")
    records = []
    for record in (record for record in case.dynamics if record.model == "TWOAXIS"):
        p, (gain, *times) = record.parameters, _STABILISERS[record.bus]
        changed = {"round": {"xq": p["xdp"], "tq0p": 0}, "salient": {"tq0p": 0, "ra": 0.01 * p["xdp"]}}.get(machine, {})
        records += [
            replace(record, parameters=p | changed | {"d": p["h"]}),
            DynamicRecord("AVR", record.bus, values=_AVR),
            DynamicRecord("PSS", record.bus, values=(gain, 10, *times, 0.2, -0.2)),
        ]
    scenario = Scenario(
        duration=120, load_variation=0.02, variation_time=2, rate=rate, noise=Noise(sigma=0), pmus=(16,)
    )
    scenario = replace(scenario, model=replace(scenario.model, speed_voltage=False))
    if fault:
        scenario = replace(
            scenario, duration=3.5, load_variation=0, events=(BusFault(time=fault_time, bus=16, duration=0.2, x=0.005),)
        )
    return simulate(replace(case, dynamics=tuple(records)), scenario)


def measure(run: Simulation, unit: str, noise: str) -> Recording:
    """What one unit's PMU records under one of `NOISES`, with its true Pm and Efd."""
    clean, random = run.terminals.select(terminal_channels(unit)), np.random.default_rng(0)
    if "fluctuation" in noise:
        v, i = clean.T
        signals = np.array([abs(v), abs(i), np.diff(np.unwrap(np.angle(v)), prepend=np.angle(v[0])), np.angle(i / v)])
        signals += 10 ** (-45 / 20) * signals.std(axis=1, keepdims=True) * random.standard_normal(signals.shape)
        angle = np.angle(v[0]) + signals[2].cumsum()
        clean = (signals[:2] * np.exp(1j * np.array([angle, angle + signals[3]]))).T
    elif noise != "none":
        clean = Noise("laplace" if "Laplacian" in noise else "gaussian", snr=45).add(clean, random)
    inputs = f"PM_{unit}", f"EFD_{unit}"
    phasors = np.column_stack([clean, *(run.truth[name.lower()] for name in inputs)])
    return Recording(run.truth.time, terminal_channels(unit) + inputs, phasors)
