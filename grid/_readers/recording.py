"""PMU recordings in the standard layout."""

import re

import numpy as np
import pandas as pd

from grid._errors import InputError, listing
from grid._files import PathLike, detect_encoding, existing_file
from grid._pmu.clock import frame_rate
from grid._pmu.recording import Recording


def read_recording(path: PathLike) -> Recording:
    """Read a CSV file with `time` in seconds, and `<channel>_mag` and `<channel>_ang` in per unit and degrees."""
    file = existing_file(path)
    try:
        table = pd.read_csv(file, encoding=detect_encoding(file), skipinitialspace=True, dtype=float)
    except ValueError as error:
        raise InputError(f"{file}: not a table of numbers ({str(error).strip()})") from None
    table.columns = [name.strip().upper() for name in table.columns]
    channels = list(dict.fromkeys(name[:-4] for name in table.columns if re.search("_(MAG|ANG)$", name)))
    if "TIME" not in table or not channels:
        raise InputError(f"{file}: the header needs `time`, and `<channel>_mag` and `<channel>_ang` columns")
    if halves := [name for name in channels if f"{name}_MAG" not in table or f"{name}_ANG" not in table]:
        raise InputError(f"{file}: channel {listing(halves)} needs both a `_mag` and an `_ang` column")
    table = table.dropna(subset="TIME")
    stamps = table["TIME"].to_numpy()
    rate = frame_rate(stamps, file)
    frames = np.round((stamps - stamps.min()) * rate).astype(int)
    size, angle = (table[[f"{name}_{part}" for name in channels]].to_numpy() for part in ("MAG", "ANG"))
    phasors = np.full((frames.max() + 1, len(channels)), np.nan, complex)
    phasors[frames] = size * np.exp(1j * np.radians(angle))
    return Recording(stamps.min() + np.arange(len(phasors)) / rate, tuple(channels), phasors, str(file))
