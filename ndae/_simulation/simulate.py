"""Running a scenario, and recording what the PMUs and SCADA see of it."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import ndimage

from grid import DataWarning, Recording, UnitOutput, find_channels
from grid.support.files import PathLike
from grid.support.inputs import (
    CaseLike,
)
from grid.support.notebook import summary_html
from grid.support.table_writers import write_table
from ndae._dae.channels import resolve_channels
from ndae._dae.model import Model
from ndae._numerics.arrays import Complex, Real
from ndae._results.trajectory import Trajectory
from ndae._simulation.day import Day
from ndae._simulation.dynamics import conditions_at, run_scenario
from ndae._simulation.events import as_at_start
from ndae._simulation.mistakes import Recorder, columns_at, mistime, miswire
from ndae._simulation.scenario_file import ScenarioLike, as_scenario

_SAMPLES_IN_FILTER = 8  # points that stand for the PMU's filter; they place a step to an eighth of its length
# Class M's filter is a windowed sinc, like the reference filter in Annex C of IEEE C37.118.1. In frame periods:
_CLASS_M_LENGTH, _CLASS_M_CUT_OFF, _CLASS_M_SAMPLES = 10, 1 / 3, 4
_SCADA_ERROR = 0.005  # the most by which each figure of the dispatch is off, as a share of it


@dataclass(frozen=True)
class Simulation:
    """The true states, and what the network's PMUs and a PMU at each generator record of them.

    `out_of_step` is when the machines lose synchronism, if they do. `dispatch` is the units' output at the start, as
    SCADA would give it.
    """

    truth: Trajectory
    pmu: Recording
    terminals: Recording
    out_of_step: float | None = None
    dispatch: tuple[UnitOutput, ...] = ()

    def save(self, folder: PathLike) -> None:
        """Write `pmu.csv`, `terminals.csv`, `truth.csv` and `dispatch.csv`."""
        for name in ("pmu", "terminals", "truth"):
            getattr(self, name).save(Path(folder) / f"{name}.csv")
        rows = [(unit.bus, unit.id, unit.p_mw, unit.q_mvar, int(unit.in_service)) for unit in self.dispatch]
        write_table(
            pd.DataFrame(rows, columns=["bus", "id", "p_mw", "q_mvar", "status"]), Path(folder) / "dispatch.csv"
        )

    def _repr_html_(self) -> str:
        slip = [] if self.out_of_step is None else [f"The machines lose synchronism at {self.out_of_step:.2f} s."]
        size = f"{len(self.pmu.time):,} frames at {self.pmu.rate:g}/s in `truth`, `pmu` and `terminals`."
        return summary_html(f"Simulation of {self.truth.model.case.name}", [size, *slip])


def simulate(
    case: CaseLike | Model,
    scenario: ScenarioLike,
    *,
    channels: Sequence[str] = (),
    progress: Callable[[str], None] = lambda message: None,
) -> Simulation:
    """Simulate a grid through some events, and record it as PMUs would. The same seed gives the same result.

    Args:
        case: A case with dynamic data, or a built-in case's name. A `Model` overrides the scenario's model options.
        scenario: A `Scenario`, its file, or a dict of its fields.
        channels: What to record, in place of the scenario's PMUs.
        progress: Is called with a line of text as the work goes on.

    Returns:
        The true states, and the recordings of the network's PMUs and of one at each generator.

    Examples:
        >>> import ndae
        >>> fault = ndae.BusFault(time=1, bus=5, x=0.02)
        >>> ndae.simulate("wscc9", ndae.Scenario(duration=3, events=(fault,))).pmu
        <Recording: 180 frames at 60/s, 12 channels>
    """
    scenario = as_scenario(scenario)
    filed = case if isinstance(case, Model) else Model(case, scenario.model)
    seeds = np.random.default_rng(scenario.seed).spawn(6)
    wander_draws, kick_draws, noise_draws, day_draws, instrument_draws, scada_draws = seeds
    model, true_case = filed, as_at_start(filed.source, scenario.events)
    if scenario.day != Day() or true_case is not filed.source:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DataWarning)  # they were given for the case as filed
            model = Model(scenario.day.apply(true_case, day_draws), filed.options, area=filed.area)

    # The PMUs are placed on the case as filed, so one on a branch that is out reads nothing but its noise.
    network = find_channels(
        model.case, [channel.name for channel in resolve_channels(filed, channels or scenario.pmus)]
    )
    plants = [name for g in model.case.generators for name in (f"V_{g.bus}", f"IG_{g.name}")]
    recorded = network + find_channels(model.case, dict.fromkeys(plants))

    rate = scenario.rate or model.case.frequency
    count = max(2, math.ceil(scenario.duration * rate - 1e-6))
    window = scenario.instruments.filter_cycles / model.case.frequency
    per_frame = math.ceil(_SAMPLES_IN_FILTER / (window * rate)) if window else 1
    class_m = [k for bus in scenario.instruments.class_m for k in columns_at(network, bus)]
    per_frame = max(per_frame, _CLASS_M_SAMPLES) if class_m else per_frame
    samples, draws = (count - 1) * per_frame + 1, (wander_draws, kick_draws)
    fine, phasors = run_scenario(model, scenario, rate * per_frame, samples, recorded, draws, progress)
    recorder = Recorder(network, np.arange(count) / rate, model.case.frequency)
    truth = Trajectory(model, recorder.time, np.ascontiguousarray(fine.values[::per_frame]))
    clean = _moving_mean(phasors, window * rate * per_frame)[::per_frame] if window else phasors[::per_frame]
    if class_m:
        clean[:, class_m] = _class_m_filter(phasors[:, class_m], per_frame)[::per_frame]
    mistime(clean, scenario.events, recorder)
    noisy = scenario.noise.add(clean, noise_draws)
    phasors = scenario.instruments.read(clean, noisy, [channel.bus for channel in recorded], instrument_draws)
    miswire(phasors, scenario.events, recorder)

    is_running = ~np.isin(np.arange(len(model.units)), list(conditions_at(model, scenario, math.inf).tripped))
    angles = truth.variables[:, model.angle_states[is_running]]
    slipped = np.ptp(angles - angles[0], axis=1) > 2 * np.pi
    out_of_step = float(truth.time[slipped.argmax()]) if slipped.any() else None
    if out_of_step is not None:
        warnings.warn(f"the machines lose synchronism at {out_of_step:.2f} s", DataWarning, 2)
    names = tuple(channel.name for channel in recorded)
    pmu, terminals = (
        Recording(truth.time, names[columns], phasors[:, columns])
        for columns in (np.s_[: len(network)], np.s_[len(network) :])
    )
    return Simulation(truth, pmu, terminals, out_of_step, _scada(filed, model, scada_draws))


def _moving_mean(phasors: Complex, length: float) -> Complex:
    """The mean over `length` samples, centred on each. The ends are held."""
    reach = math.ceil(length / 2)
    weights = np.clip(length / 2 + 0.5 - np.abs(np.arange(-reach, reach + 1)), 0, 1)
    return _filtered(phasors, weights)


def _class_m_filter(phasors: Complex, per_frame: int) -> Complex:
    """Centred on each sample, of which there are so many in a frame period. The ends are held."""
    reach = _CLASS_M_LENGTH * per_frame // 2
    weights = np.sinc(2 * _CLASS_M_CUT_OFF * np.arange(-reach, reach + 1) / per_frame) * np.hamming(2 * reach + 1)
    return _filtered(phasors, weights)


def _filtered(phasors: Complex, weights: Real) -> Complex:
    return np.asarray(ndimage.convolve1d(phasors, weights / weights.sum(), axis=0, mode="nearest"))


def _scada(filed: Model, model: Model, draws: np.random.Generator) -> tuple[UnitOutput, ...]:
    """The output of each generator that the case runs, at the true model's operating point."""
    true = dict(zip((unit.name for unit in model.flow.case.generators), model.flow.generation, strict=True))
    outputs = []
    for unit in filed.flow.case.generators:
        power = true.get(unit.name, 0j) * model.case.base_mva
        p, q = draws.uniform(1 - _SCADA_ERROR, 1 + _SCADA_ERROR, 2) * [power.real, power.imag]
        outputs.append(UnitOutput(unit.bus, unit.id, float(p), float(q), unit.name in true))
    return tuple(outputs)
