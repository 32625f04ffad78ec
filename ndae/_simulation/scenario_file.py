"""Scenarios in TOML. Every key is checked, so that a misspelt one cannot pass unnoticed."""

import dataclasses
import math
import tomllib
import types
import typing
from typing import Any

from grid import InputError
from grid._files import PathLike, read_text
from ndae._simulation import events
from ndae._simulation.scenario import Scenario

FORMAT_VERSION = 1
_EVENTS = {
    "bus_fault": events.BusFault,
    "line_fault": events.LineFault,
    "line_trip": events.LineTrip,
    "generator_trip": events.GeneratorTrip,
    "load_step": events.LoadStep,
    "renewable_step": events.RenewableStep,
}
_WORDS = {float: "a number", int: "a whole number", bool: "true or false", str: "text in quotes"}


def read_scenario(path: PathLike) -> Scenario:
    """Read a scenario. Its keys are the fields of `Scenario`, and each `[[events]]` table has a `type`."""
    text = read_text(path)
    try:
        table = tomllib.loads(text)
        if (version := table.pop("format_version", FORMAT_VERSION)) != FORMAT_VERSION:
            raise InputError(f"it has format {version}, and this ndae reads format {FORMAT_VERSION}")
        if isinstance(model := table.get("model"), dict):
            model.setdefault("controllers", True)
        return typing.cast(Scenario, _convert(table, Scenario, "the scenario"))
    except (tomllib.TOMLDecodeError, InputError, RecursionError) as error:
        raise InputError(f"{path}: {error}") from None


def _convert(value: Any, kind: Any, place: str) -> Any:
    if isinstance(kind, types.UnionType):
        kind = typing.get_args(kind)[0]
    if typing.get_origin(kind) is tuple:
        if not isinstance(value, list):
            raise InputError(f"{place} must be a list")
        return tuple(_convert(item, typing.get_args(kind)[0], f"{place} {k}") for k, item in enumerate(value, 1))
    if dataclasses.is_dataclass(kind):
        return _build(value, kind, place)
    if type(value) is int and kind in (float, str) and abs(value) < 2**63:
        return kind(value)
    if kind is int and type(value) is float and value.is_integer():
        return int(value)
    if type(value) is not kind or (kind is float and not math.isfinite(value)):
        raise InputError(f"{place} must be {_WORDS[kind]}, not {value!r}")
    return value


def _build(table: Any, kind: Any, place: str) -> Any:
    if not isinstance(table, dict):
        raise InputError(f"{place} must be a table")
    table = {key.lower(): value for key, value in table.items()}
    if kind is events.Disturbance:
        kind = _EVENTS.get(str(table.pop("type", "")).lower().replace("-", "_").replace(" ", "_"))
        if kind is None:
            raise InputError(f"{place} needs a type: {', '.join(_EVENTS)}")
    hints = typing.get_type_hints(kind)
    if unknown := table.keys() - hints.keys():
        raise InputError(f"{place} has no key `{min(unknown)}`; its keys are {', '.join(hints)}")
    for entry in dataclasses.fields(kind):
        if entry.name not in table and entry.default is entry.default_factory is dataclasses.MISSING:
            raise InputError(f"{place} needs `{entry.name}`")
    prefix = "" if kind is Scenario else f"{place}: "
    values = {key: _convert(value, hints[key], prefix + key) for key, value in table.items()}
    try:
        return kind(**values)
    except InputError as error:
        raise InputError(f"{prefix}{error}") from None
