"""Integrating the DAE through a scenario's events."""

import math
from collections.abc import Callable
from copy import deepcopy

import numpy as np
from scipy import sparse

from grid import Channel, InputError, measurement_matrix
from ndae._dae.model import Model
from ndae._dae.plant import compile_plant
from ndae._dae.unit import input_scale
from ndae._dae.weights import Weights, drift
from ndae._numerics.arrays import Complex, Index, Real, real_form
from ndae._numerics.linear import Factors, factorise
from ndae._results.trajectory import Trajectory, row_size
from ndae._simulation.events import Conditions, ForcedOscillation
from ndae._simulation.integrator import integrate, make_state
from ndae._simulation.scenario import Scenario

MOST_VALUES = 250_000_000
MOST_STEPS = 100_000_000
_LONGEST_STEP = 1 / 240  # s
_CHUNK = 600  # frames between two reports of progress
_SAME_TIME = 1e-9  # s; an event this near to a frame is at it
_LEAK = 1e-10  # pu to ground at each bus, which lets one that is cut off fall to zero


def run_scenario(
    model: Model,
    scenario: Scenario,
    rate: float,
    count: int,
    recorded: list[Channel],
    draws: tuple[np.random.Generator, np.random.Generator],
    progress: Callable[[str], None],
) -> tuple[Trajectory, Complex]:
    """The true states and the true phasors of the `recorded` channels, at `count` times."""
    moments = sorted({0.0, *(moment for event in scenario.events for moment in event.moments)})
    run = _Run(model, scenario, rate, count, draws)
    stages = [conditions_at(model, scenario, moment) for moment in moments]  # a bad event is refused before any work
    phasors = np.zeros((count, len(recorded)), complex)
    for begin, end, now in zip(moments, [*moments[1:], math.inf], stages, strict=True):
        frames = run.cross(begin, end, now, progress)
        solution = np.hstack([run.truth.voltage[frames], run.truth.current[frames]])
        phasors[frames] = solution @ measurement_matrix(now.case, recorded).T
    return run.truth, phasors


class _Run:
    """One simulation, which fills in its `truth` from one event to the next."""

    def __init__(
        self,
        model: Model,
        scenario: Scenario,
        rate: float,
        count: int,
        draws: tuple[np.random.Generator, np.random.Generator],
    ) -> None:
        self._model, self._rate, self._duration = model, rate, scenario.duration
        self._longest_step = scenario.step or min(_LONGEST_STEP, *(unit.longest_step() for unit in model.units))
        if count * row_size(model) > MOST_VALUES or scenario.duration / self._longest_step > MOST_STEPS:
            raise InputError(f"the run would pass the limit of {MOST_VALUES:,} stored values or {MOST_STEPS:,} steps")
        self._plant = compile_plant(model, every_load=True)
        self._state = make_state(model.z0, model.xi0, len(model.units))
        wander_draws, self._kick_draws = draws
        self._wander = _wander(scenario, rate, (count, 2, len(self._plant.load_bus)), wander_draws)
        is_noisy = np.isin(model.kinds, ["angle", "speed", "flux"])
        self._process_noise = np.where(is_noisy, drift(model, Weights()) * scenario.process_noise, 0)
        self.truth = Trajectory(model, np.arange(count) / rate, np.zeros((count, row_size(model))))

    def cross(self, begin: float, end: float, now: Conditions, progress: Callable[[str], None]) -> Index:
        """Integrate between two events, in spans that end at the frames. Returns the frames that lie between them."""
        model, time, at = self._model, self.truth.time, self._plant.load_bus
        inside = np.flatnonzero((time > begin - _SAME_TIME) & (time < end - _SAME_TIME))
        knots = np.r_[begin, time[inside], max(begin, min(end, time[-1]))]
        spans = np.maximum(np.diff(knots), 0)
        frame_at_start = np.r_[-1, inside]  # the first span starts at the event, which has no frame
        latest_frame = np.minimum((knots[:-1] * self._rate + 1e-6).astype(int), len(time) - 1)
        # A forcing is held over each span at its value in the middle; the last one is for the span after these.
        middles = np.r_[knots[:-1] + spans / 2, knots[-1]]
        set_points = _set_points(model, now)
        self._enter(now)
        for first in range(0, len(spans), _CHUNK):
            part = slice(first, first + _CHUNK)
            progress(f"simulating {knots[first]:.0f} of {self._duration:g} s")
            on_inputs, on_loads = _forcings(model, now.forcings, middles[first : first + _CHUNK + 1])
            power = (self._levels * self._wander[latest_frame[part]]).sum(axis=1)
            loads = self._admittances(power + on_loads[:-1, at] * model.consumption[at])
            noise = self._kick_draws.standard_normal((len(loads), len(model.z0)))
            kicks = np.sqrt(spans[part, None]) * self._process_noise * noise + np.diff(on_inputs, axis=0)
            self._state.z[model.is_input] = (set_points + on_inputs[0])[model.is_input]
            done = self._integrate(now, spans[part], loads, kicks, frame_at_start[part])
            if done < len(loads):
                raise InputError(
                    f"the simulation has no solution at {knots[first + done]:.3f} s: the voltage collapsed, or the "
                    "step is too long for the fastest controller"
                )
        return inside

    def _enter(self, now: Conditions) -> None:
        """Take up these conditions.

        The network carries each load at its stepped size, so that the iteration has only the wander to settle.
        """
        model, plant, at = self._model, self._plant, self._plant.load_bus
        plant.running[list(now.tripped)] = 0
        plant.frame_weight[:] = model.sizes * plant.running / (model.sizes @ plant.running)
        self._levels = np.array([model.consumption * now.load, -model.renewables * now.renewables])[:, at]
        change = self._admittances(self._levels.sum(axis=0)) - model.load_admittance[at]
        plant.load[:, 1] = model.load_slope[0][at] + change
        self._shunts = np.zeros(len(model.xi0), complex)
        self._shunts[: len(model.buses)] = _LEAK
        self._shunts[at] += change
        self._factors = self._factorise(now)

    def _admittances(self, power: Complex) -> Complex:
        """Of loads that draw this power at their buses' initial voltages."""
        return np.asarray(power.conj() / np.abs(self._model.voltage[self._plant.load_bus]) ** 2)

    def _factorise(self, now: Conditions) -> Factors:
        network = self._model.network(now.case, frozenset(now.tripped), salient=bool(self._plant.turn0.any()))
        return factorise(real_form(sparse.diags_array(self._shunts)) - network)

    def _integrate(self, now: Conditions, spans: Real, loads: Complex, kicks: Real, frames: Index) -> int:
        """Returns how many of the spans were crossed."""
        work, before = (spans, self._longest_step, loads, kicks, frames, self.truth.values), deepcopy(self._state)
        done = integrate(self._plant, self._factors, self._state, *work)
        if done < len(spans) and self._plant.turn0.any():
            # Rotors far from their initial positions defeat the fast iteration, but not the one that ignores them.
            self._plant.turn0[:] = 0
            self._state, self._factors = before, self._factorise(now)
            done = integrate(self._plant, self._factors, self._state, *work)
        return done


def conditions_at(model: Model, scenario: Scenario, now: float) -> Conditions:
    conditions = Conditions(model.case, np.ones(len(model.buses)), np.ones(len(model.buses)))
    for event in sorted(scenario.events, key=lambda event: event.time):
        if event.time <= now:
            try:
                event.apply(conditions, now)
            except InputError as error:
                raise InputError(f"the event at {event.time:g} s: {error}") from None
    return conditions


def _forcings(model: Model, forcings: list[ForcedOscillation], time: Real) -> tuple[Real, Real]:
    """At these times, what is added to each variable, and the share that is added to each bus's load."""
    on_inputs, on_loads = np.zeros((len(time), len(model.z0))), np.zeros((len(time), len(model.buses)))
    for forcing in forcings:
        if forcing.through == "load":
            if not model.consumption[bus := model.case.bus_index[forcing.bus]]:
                raise InputError(f"bus {forcing.bus} has no load to force")
            on_loads[:, bus] += forcing.at(time)
            continue
        kinds = ("pref", "pm") if forcing.through == "governor" else ("vref", "efd", "emf")
        found = [
            (model.offsets[k] + j, input_scale(unit, kind))
            for k, (unit, generator) in enumerate(zip(model.units, model.case.generators, strict=True))
            for j, kind in enumerate(unit.type.kinds)
            if generator.bus == forcing.bus and forcing.id in (None, generator.id) and kind in kinds
        ]
        if not found:
            raise InputError(f"bus {forcing.bus} has no such unit whose {forcing.through} could be forced")
        on_inputs[:, found[0][0]] += found[0][1] * forcing.at(time)
    return on_inputs, on_loads


def _set_points(model: Model, now: Conditions) -> Real:
    """The variables at rest, with the inverter plants' commands of active power stepped as the renewables are."""
    set_points = model.z0.copy()
    for k, unit in enumerate(model.units):
        for j, name in enumerate(unit.type.names):
            if unit.type.is_inverter and j >= unit.type.state_count and name in ("pref", "ipcmd", "pm"):
                set_points[model.offsets[k] + j] *= now.renewables[model.unit_bus[k]]
    return set_points


def _wander(scenario: Scenario, rate: float, shape: tuple[int, ...], draws: np.random.Generator) -> Real:
    """Factors about 1 for the loads and for the renewables: an Ornstein-Uhlenbeck process, held over each frame."""
    if not (scenario.load_variation or scenario.common_variation):
        return np.broadcast_to(1.0, shape)
    from scipy import signal  # takes most of a second to import

    kept = math.exp(-1 / (rate * scenario.variation_time))
    pushes = scenario.load_variation * draws.standard_normal(shape)
    pushes[:, 0] += scenario.common_variation * draws.standard_normal((shape[0], 1))
    return np.asarray(1 + signal.lfilter([0, math.sqrt(1 - kept**2)], [1, -kept], pushes, axis=0))
