"""Finding a sheet's time, and reading it row by row."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from grid._errors import InputError
from grid._recordings.channel_map import Column, TimeColumn
from grid._recordings.labels import is_fraction, is_time, read_label, words
from grid._recordings.sheet import Sheet
from grid._recordings.stamps import TIME_UNITS, StampReader
from grid.support.tables import REMARK


def column_name(sheet: Sheet, k: int) -> Column:
    """How a channel map names this column: by its label if that is its alone, and else by its position."""
    label = sheet.labels[k]
    return label if label.isprintable() and len(sheet.places[sheet.key(label)]) == 1 and label else k + 1


def find_time(sheet: Sheet) -> TimeColumn:
    """From the labels."""
    fractions = [k for k, label in enumerate(sheet.labels) if k and is_fraction(label)]
    named = [
        k for k, label in enumerate(sheet.labels) if is_time(label) and not read_label(label) and k not in fractions
    ]
    dates = [k for k in named if words(sheet.labels[k]) == ["date"]]
    times = [k for k in named if k not in dates] or named
    if not times and (read_label(sheet.labels[0]) or not sheet.labels[0]):
        raise InputError(f"{sheet.file}: found no `time` column")
    k = times[0] if times else 0
    return TimeColumn(
        column_name(sheet, k),
        date=column_name(sheet, dates[0]) if dates and dates[0] != k else None,
        unit=next((word for word in words(sheet.labels[k])[1:] if word in TIME_UNITS), None),
        fraction=column_name(sheet, fractions[0]) if fractions else None,
    )


def timed_pieces(sheet: Sheet, time: TimeColumn, count: int) -> Iterator[tuple[NDArray[np.float64], pd.DataFrame]]:
    """The sheet in pieces of up to `count` rows, each with its rows' times in seconds."""
    reader, found = StampReader(str(sheet.file), time.unit, time.format, sheet.decimal), False
    reader.time_base = time.time_base
    try:
        date, place, fraction = (
            None if named_column is None else sheet.place(named_column)
            for named_column in (time.date, time.column, time.fraction)
        )
    except InputError as error:
        raise InputError(f"{sheet.file}: the time: {error}") from None
    for table in sheet.pieces(count):
        if len(table := _without_remarks(table.dropna(how="all"))):
            column, found = table[place], True
            if date is not None and ":" in str(column.iloc[0]):
                column = table[date].astype("string").str.removesuffix(" 00:00:00") + " " + column.astype("string")
            stamps = reader.read(column)
            yield stamps if fraction is None else reader.add_fractions(stamps, table[fraction]), table
    if not found:
        raise InputError(f"{sheet.file}: there are no rows under the header")


def _without_remarks(table: pd.DataFrame) -> pd.DataFrame:
    if table[0].dtype.kind in "fiuMm":
        return table
    return table[~table[0].astype("string").astype(object).str.match(REMARK, na=False)]
