"""Scenarios in TOML."""

from collections.abc import Mapping
from typing import Any

from grid import InputError
from grid.support.files import PathLike
from grid.support.toml import Subtypes, convert, read_toml
from ndae._simulation import events, mistakes
from ndae._simulation.scenario import Scenario

ScenarioLike = Scenario | PathLike | Mapping[str, Any]
FORMAT_VERSION = 1
_EVENTS = {
    "bus_fault": events.BusFault,
    "line_fault": events.LineFault,
    "line_trip": events.LineTrip,
    "generator_trip": events.GeneratorTrip,
    "load_step": events.LoadStep,
    "forced_oscillation": events.ForcedOscillation,
    "renewable_step": events.RenewableStep,
    "tap_change": events.TapChange,
    "shunt_switch": events.ShuntSwitch,
    "turned_pmu": mistakes.TurnedPmu,
    "wrong_ratio": mistakes.WrongRatio,
    "swapped_channels": mistakes.SwappedChannels,
    "drifting_clock": mistakes.DriftingClock,
    "late_pmu": mistakes.LatePmu,
    "silent_pmu": mistakes.SilentPmu,
}
SUBTYPES: Subtypes = {events.Disturbance: _EVENTS}


def read_scenario(path: PathLike) -> Scenario:
    """Read a scenario.

    Args:
        path: A TOML file whose keys are the fields of `Scenario`. Each `[[events]]` table has a `type`.

    Returns:
        The scenario.
    """
    return _from_table(read_toml(path, FORMAT_VERSION), f"{path}: ")


def as_scenario(scenario: ScenarioLike) -> Scenario:
    """A scenario itself, its file, or a dict with that file's keys, whose values may also be the objects themselves."""
    if isinstance(scenario, Mapping):
        return _from_table(dict(scenario), "")
    return scenario if isinstance(scenario, Scenario) else read_scenario(scenario)


def _from_table(table: dict[str, Any], source: str) -> Scenario:
    if isinstance(model := table.get("model"), dict):
        table["model"] = {"controllers": True} | model
    try:
        scenario: Scenario = convert(table, Scenario, "the scenario", SUBTYPES, top=True)
    except InputError as error:
        raise InputError(f"{source}{error}") from None
    return scenario
