"""PMU recordings in the standard layout, however they were saved."""

import csv
import re
import warnings
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from grid._errors import DataWarning, InputError, listing
from grid._files import PathLike, detect_encoding, existing_file
from grid._pmu.clock import frame_rate
from grid._pmu.recording import Recording
from grid._readers.table import SEPARATORS

MOST_BYTES = 2 * 2**30
MOST_PHASORS = 100_000_000
_PART = re.compile(r"(.+)_(MAG|ANG)")


def read_recording(path: PathLike) -> Recording:
    """Read a CSV file with `time`, and `<channel>_mag` and `<channel>_ang` in per unit and degrees.

    Times are seconds or ISO dates. Empty cells and absent rows become NaN; of two rows for one frame the last counts.
    """
    file = existing_file(path, MOST_BYTES)
    encoding = detect_encoding(file)
    line, separator, header = _find_header(file, encoding)
    if repeated := [name for name in header if name and header.count(name) > 1]:
        raise InputError(f"{file}, line {line}: column {repeated[0]} appears twice")
    channels = list(dict.fromkeys(found[1] for name in header if (found := _PART.fullmatch(name))))
    if halves := [name for name in channels if f"{name}_MAG" not in header or f"{name}_ANG" not in header]:
        raise InputError(f"{file}: channel {listing(halves)} needs both a `_mag` and an `_ang` column")
    if unused := [name for name in header if name not in ("", "TIME") and not _PART.fullmatch(name)]:
        warnings.warn(f"{file}: columns that are not phasors are left out: {listing(unused)}", DataWarning, 2)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", pd.errors.ParserWarning)
            table = pd.read_csv(
                file,
                sep=separator,
                encoding=encoding,
                encoding_errors="replace",
                skiprows=line,
                names=[name or f"unnamed {k}" for k, name in enumerate([*header, ""])],
                index_col=False,
                skipinitialspace=True,
                skip_blank_lines=False,
                low_memory=False,
            )
    except (ValueError, pd.errors.ParserWarning) as error:
        raise InputError(f"{file}: the rows do not fit the header ({str(error).strip()})") from None
    table.index += line + 1
    if (extra := table.iloc[:, -1].notna()).any():
        raise InputError(f"{file}, line {extra.idxmax()}: more cells than the header has")
    table = table.dropna(how="all")
    if len(table) and pd.isna(table[[name for name in header if name][-1]].iloc[-1]):
        table.iloc[-1, table.iloc[-1].notna().to_numpy().nonzero()[0][-1]] = np.nan  # a cut file ends mid-number
        table = table.dropna(subset="TIME") if pd.isna(table["TIME"].iloc[-1]) else table

    stamps = _seconds(table["TIME"], file)
    size, angle = (np.column_stack([_numbers(table[f"{c}_{part}"], file) for c in channels]) for part in ("MAG", "ANG"))
    rate = frame_rate(stamps, file)
    position = (stamps - stamps.min()) * rate
    if (position.max() + 1) * len(channels) > MOST_PHASORS or position.max() > 1000 * len(stamps):
        raise InputError(
            f"{file}: the times run from {stamps.min():g} to {stamps.max():g} s, which is over the limit of "
            f"{MOST_PHASORS:,} phasors or nearly all gaps; is a time stamp wrong?"
        )
    frames = np.round(position - np.angle(np.exp(2j * np.pi * position).mean()) / (2 * np.pi)).astype(int)
    frames -= frames.min()
    phasors = np.full((frames.max() + 1, len(channels)), np.nan, complex)
    phasors[frames] = size * np.exp(1j * np.radians(angle))
    if silent := [name for name, own in zip(channels, phasors.T, strict=True) if np.isnan(own).all()]:
        warnings.warn(f"{file}: channel {listing(silent)} has no values", DataWarning, 2)
    start = stamps.min() + np.median(stamps - stamps.min() - frames / rate)
    return Recording(start.round(6) + np.arange(len(phasors)) / rate, tuple(channels), phasors, str(file))


def _find_header(file: Path, encoding: str) -> tuple[int, str, list[str]]:
    """The header's line number, its separator, and its names in capitals."""
    with file.open(encoding=encoding, errors="replace") as stream:
        for number, line in enumerate(islice(stream, 50), 1):
            for separator in SEPARATORS:
                try:
                    cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
                except csv.Error:
                    continue
                names = [re.sub(r"^TIME\s*[(\[]S[)\]]$", "TIME", cell.strip().upper()) for cell in cells]
                if "TIME" in names and any(map(_PART.fullmatch, names)):
                    return number, separator, names
    raise InputError(f"{file}: found no header row with `time`, `<channel>_mag` and `<channel>_ang`")


def _numbers(column: pd.Series, file: Path) -> NDArray[np.float64]:
    if column.dtype.kind not in "fiu":
        text = column.astype("string").str.strip().str.replace(",", ".").str.replace("\u2212", "-").fillna("")
        column = pd.to_numeric(text, errors="coerce").astype(float)
        if (bad := column.isna() & ~text.str.lower().isin(["", "nan", "na", "n/a", "null", "-"])).any():
            line = bad.idxmax()
            raise InputError(f"{file}, line {line}: `{text[line][:30]}` in column {column.name} is not a number")
    values = column.to_numpy(float)
    return np.where(np.isfinite(values), values, np.nan)


def _seconds(column: pd.Series, file: Path) -> NDArray[np.float64]:
    if len(column) and re.match(r"\s*\d{4}-\d\d-\d\d", str(column.iloc[0])):
        dates = pd.to_datetime(column.str.strip(), format="ISO8601", utc=True, errors="coerce")
        column = (dates - pd.Timestamp(0, tz="UTC")).dt.total_seconds()
    stamps = _numbers(column, file)
    if (bad := ~(np.abs(stamps) < 1e15)).any():
        raise InputError(
            f"{file}, line {column.index[bad.argmax()]}: no time in seconds; only frames may follow the header"
        )
    return stamps
