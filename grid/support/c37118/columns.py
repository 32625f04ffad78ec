"""A stream's signals as labelled columns, which a channel map can name."""

import re
from collections import Counter

import numpy as np
import pandas as pd

from grid.support.c37118.configuration import Configuration
from grid.support.c37118.stream import Batch

TIME = "time (s)"
_STANDARD = re.compile(r"V_\d+|I_\d+_\d+_\w+|IG_\d+_\w+", re.I)
_MOST_PER_UNIT = 2.0  # a voltage below this is in per unit, and so are its stream's currents
_COMPONENTS = {"zero": "zero sequence", "negative": "negative sequence", "a": "Phase A", "b": "Phase B", "c": "Phase C"}


def is_standard(name: str) -> bool:
    """Whether a phasor's name is that of a channel."""
    return bool(_STANDARD.fullmatch(name))


def station_names(configuration: Configuration) -> list[str]:
    """With a station's id where its name is not its alone."""
    counts = Counter(station.name for station in configuration.stations)
    return [
        station.name if station.name and counts[station.name] == 1 else f"{station.name} id {station.id}".strip()
        for station in configuration.stations
    ]


def phasor_names(configuration: Configuration) -> list[str]:
    """A channel's name stands alone. Any other comes after its station's, and before its phase if that is stated."""
    names = [
        phasor.name
        if is_standard(phasor.name)
        else f"{prefix} {phasor.name} {_COMPONENTS.get(phasor.component, '')}".strip()
        for prefix, station in zip(station_names(configuration), configuration.stations, strict=True)
        for phasor in station.phasors
    ]
    seen, distinct = Counter[str](), []
    for name in names:
        seen[name] += 1
        distinct.append(f"{name} number {seen[name]}" if seen[name] > 1 else name)
    return distinct


def current_flags(configuration: Configuration) -> np.ndarray:
    """Whether each phasor is a current: by its name if that is a channel's, and else as the configuration says."""
    phasors = (phasor for station in configuration.stations for phasor in station.phasors)
    return np.array(
        [phasor.name[0] in "iI" if is_standard(phasor.name) else phasor.is_current for phasor in phasors], bool
    )


def is_per_unit(batch: Batch) -> bool | None:
    """The standard has volts and amperes, but a simulator may send per unit. None if no voltage shows which."""
    sizes = np.abs(batch.layout.valid_phasors(batch.samples)[:, ~current_flags(batch.layout.configuration)])
    return bool(sizes[sizes > 0].max() < _MOST_PER_UNIT) if (sizes > 0).any() else None


def column_labels(configuration: Configuration, in_per_unit: bool) -> list[str]:
    """The time, each phasor's magnitude and angle, the stations' frequencies, their STATs, and the analog values."""
    units = ["pu" if in_per_unit else "A" if is_current else "V" for is_current in current_flags(configuration)]
    stations = station_names(configuration)
    return [
        TIME,
        *(
            label
            for name, unit in zip(phasor_names(configuration), units, strict=True)
            for label in (f"{name}_mag ({unit})", f"{name}_ang (deg)")
        ),
        *(f"{name} frequency (Hz)" for name in stations),
        *(f"{name} STAT" for name in stations),
        *(
            f"{name} {analog.name}"
            for name, station in zip(stations, configuration.stations, strict=True)
            for analog in station.analogs
        ),
    ]


def batch_table(batch: Batch, in_per_unit: bool, only_valid: bool) -> pd.DataFrame:
    """Under those labels."""
    samples = batch.samples
    phasors = batch.layout.valid_phasors(samples) if only_valid else samples.phasors
    polar = np.stack([np.abs(phasors), np.angle(phasors, deg=True)], axis=2).reshape(len(phasors), -1)
    values = np.column_stack([batch.time, polar, samples.frequency, samples.stat, samples.analogs])
    table = pd.DataFrame(values, columns=column_labels(batch.layout.configuration, in_per_unit))
    return table.loc[:, ~table.columns.duplicated()]
