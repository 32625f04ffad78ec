"""COMTRADE records (IEEE C37.111): phasors as they stand, and waveforms turned into phasors."""

import math
import re
import warnings
from datetime import UTC
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from grid._errors import DataWarning, InputError
from grid._recordings.sheet import Sheet, reading, sheet_of

COMTRADE_SUFFIXES = (".cfg", ".cff")
_MOST_BYTES = 2**30
_MOST_VALUES = 200_000_000
_LEAST_SAMPLES = 8  # in a cycle, for a record to be one of waveforms
_SHORT_RECORD = 4  # cycles; a shorter one gets as many frames in each cycle
_MOST_CONFIGURATION = 2**22  # bytes
_CHANNEL_COUNT = re.compile(rb"(?mi)^ *(\d+) *, *\d+ *A *,")
_SAMPLE_COUNT = re.compile(rb"(?mi)^ *[\d.e+]+ *, *(\d+)\s*$")
# After the data's type and the factor of its times, as in -5h30.
_TIME_CODE = re.compile(rb"(?mi)^ *(?:ascii|binary|binary32|float32)\s+[\d.e+-]+\s+([-+]?)(\d\d?)(?:h(\d\d))? *,")
_ANGLE_UNITS = ("deg", "degrees", "rad", "radians")
_KINDS = {"v": "Voltage", "kv": "Voltage", "a": "Current", "ka": "Current"}
# In a record of phasors, the phase field has the phase or the sequence, and then a letter for the part.
_PHASE_FIELD = re.compile(r"([abcrst+pn012-]?)([mari])", re.I)
_COMPONENTS = {"+": "positive", "p": "positive", "1": "positive", "-": "negative", "2": "negative", "0": "zero"}
_PHASES = {"a": "A", "b": "B", "c": "C", "r": "A", "s": "B", "t": "C", "l1": "A", "l2": "B", "l3": "C", "n": "N"}
_PARTS = {"m": "Magnitude", "a": "Angle", "r": "Real", "i": "Imaginary"}


def configuration_of(file: Path) -> Path | None:
    """The `.cfg` file that goes with this one, if it is another part of a COMTRADE record."""
    if file.suffix.lower() not in (".dat", ".hdr", ".inf"):
        return None
    return next((sibling for sibling in map(file.with_suffix, (".cfg", ".CFG")) if sibling.is_file()), None)


def open_comtrade(file: Path) -> Sheet:
    """In primary values, with times in seconds since 1970."""
    with file.open("rb") as stream:
        configuration = stream.read(_MOST_CONFIGURATION)
    record = _load(file, configuration)
    time = np.asarray(record.time, float)
    if len(time) < 2 or not np.ptp(time) > 0 or not record.analog_count:
        raise InputError(f"{file}: the record has no analog channel, or fewer than two samples")
    start = record.start_timestamp.replace(tzinfo=record.start_timestamp.tzinfo or UTC)
    second, time = start.replace(microsecond=0).timestamp() - _utc_offset(configuration), time + start.microsecond / 1e6
    channels = record.cfg.analog_channels
    values = [
        np.asarray(readings, float) * _to_primary(channel)
        for channel, readings in zip(channels, record.analog, strict=True)
    ]
    has_angles = any(channel.uu.strip().lower() in _ANGLE_UNITS for channel in channels)
    if has_angles or not np.median(np.diff(time)) * _LEAST_SAMPLES * (record.frequency or math.inf) < 1.01:
        return sheet_of(
            file, ["time (s)", *map(_phasor_label, channels)], pd.DataFrame(np.column_stack([second + time, *values]))
        )

    frames, labels, columns = _frame_times(time, record.frequency, file), [], []
    for channel, samples in zip(channels, values, strict=True):
        if kind := _KINDS.get(unit := channel.uu.strip().lower()):
            phasors = _fundamental(time + channel.skew / 1e6, samples, frames, record.frequency)
            phase = _PHASES.get(channel.ph.strip().lower())
            name = " ".join(
                filter(None, [channel.ccbm.strip(), channel.name.strip(), phase and f"Phase {phase}", kind])
            )
            labels += [f"{name} Magnitude ({unit.upper().replace('K', 'k')})", f"{name} Angle (deg)"]
            columns += [np.abs(phasors), np.angle(phasors, deg=True)]
    if not labels:
        raise InputError(f"{file}: no channel is in V, kV, A or kA")
    note = f"its waveforms are turned into RMS phasors by a Fourier filter over one cycle of {record.frequency:g} Hz"
    warnings.warn(f"{file}: {note}", DataWarning, 2)
    return sheet_of(file, ["time (s)", *labels], pd.DataFrame(np.column_stack([second + frames, *columns])))


def _load(file: Path, configuration: bytes) -> Any:
    import comtrade

    data = [sibling for sibling in map(file.with_suffix, (".dat", ".DAT")) if sibling.is_file()]
    if file.suffix.lower() == ".cfg" and not data:
        raise InputError(f"{file}: its data file {file.with_suffix('.dat').name} is not beside it")
    size = sum(path.stat().st_size for path in (file, *data[:1]))
    if size > _MOST_BYTES:
        raise InputError(f"{file}: the record is over the limit of {_MOST_BYTES // 2**30} GiB")
    # The library makes room for all that the configuration announces, before it reads any of it.
    channels, samples = (
        max(map(int, pattern.findall(configuration)), default=0) for pattern in (_CHANNEL_COUNT, _SAMPLE_COUNT)
    )
    if max(channels, samples) > size or channels * samples > _MOST_VALUES:
        raise InputError(
            f"{file}: it announces more samples than its data file can hold, or over {_MOST_VALUES:,} values"
        )
    try:
        configuration.decode()
        encoding = "utf-8"
    except UnicodeDecodeError:
        encoding = "latin-1"
    options = {"use_numpy_arrays": True, "use_double_precision": True, "ignore_warnings": True, "encoding": encoding}
    with reading(file):
        return comtrade.load(str(file), *map(str, data[:1] if file.suffix.lower() == ".cfg" else ()), **options)


def _utc_offset(configuration: bytes) -> float:
    """The seconds by which the record's times are ahead of UTC. Only the standard of 2013 states them."""
    found = _TIME_CODE.search(configuration)
    return (-1 if found[1] == b"-" else 1) * (3600 * int(found[2]) + 60 * int(found[3] or 0)) if found else 0.0


def _to_primary(channel: Any) -> float:
    is_scaled = channel.pors.strip().lower() == "s" and channel.uu.strip().lower() in _KINDS
    return float(channel.primary / channel.secondary) if is_scaled and channel.secondary else 1.0


def _phasor_label(channel: Any) -> str:
    words = [channel.ccbm.strip(), channel.name.strip()]
    if found := _PHASE_FIELD.fullmatch(channel.ph.strip().lower()):
        component = f"{_COMPONENTS[found[1]]} sequence" if found[1] in _COMPONENTS else ""
        words += [component or (f"Phase {_PHASES[found[1]]}" if found[1] else ""), _PARTS[found[2]]]
    return " ".join(filter(None, [*words, f"({channel.uu.strip()})"]))


def _frame_times(time: np.ndarray, frequency: float, file: Path) -> np.ndarray:
    """One for each cycle, on the second as a PMU's are, wherever a whole cycle lies about it."""
    rate = frequency * (_SHORT_RECORD if np.ptp(time) * frequency < _SHORT_RECORD else 1)
    first, last = time[0] + 0.5 / frequency, time[-1] - 0.5 / frequency
    frames = np.arange(math.ceil(first * rate - 1e-6), math.floor(last * rate + 1e-6) + 1) / rate
    if len(frames) < 2:
        raise InputError(f"{file}: its {np.ptp(time) * frequency:.2g} cycles are too few for two frames of phasors")
    return frames


def _fundamental(time: np.ndarray, samples: np.ndarray, frames: np.ndarray, frequency: float) -> np.ndarray:
    """The RMS phasor over the cycle about each frame, against a cosine that peaks on the second."""
    from scipy.integrate import cumulative_trapezoid

    def over_cycle(values: np.ndarray) -> np.ndarray:
        total = cumulative_trapezoid(values, time, initial=0)
        return np.asarray(
            np.interp(frames + 0.5 / frequency, time, total) - np.interp(frames - 0.5 / frequency, time, total)
        )

    phasors = math.sqrt(2) * frequency * over_cycle(np.nan_to_num(samples) * np.exp(-2j * np.pi * frequency * time))
    return np.where(over_cycle(1.0 * np.isnan(samples)) > 0, np.nan, phasors)
