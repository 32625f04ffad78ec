"""What a call may be given in place of a case, a recording, a table or a set of options."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias, TypeVar

import pandas as pd

from grid._errors import InputError
from grid._network.case import Case
from grid._pmu.recording import Recording
from grid._pmu.switching import Switching
from grid._readers.dispatch import UnitOutput, read_dispatch
from grid._readers.events import read_events
from grid._readers.load import CaseLike as CaseLike
from grid._readers.load import as_case as as_case
from grid._recordings.reader import read_recording
from grid.support.files import Files, PathLike

RecordingLike: TypeAlias = Recording | Files | pd.DataFrame
DispatchLike = Sequence[UnitOutput] | PathLike
EventsLike = Sequence[Switching] | PathLike
Fields = Mapping[str, Any]
"""The fields of a class of options, by name."""
_Options = TypeVar("_Options")


def as_recording(recording: RecordingLike, case: Case | None = None, signals: bool = False) -> Recording:
    """A recording itself, or the one in these files or this table, which must have the standard column names."""
    return recording if isinstance(recording, Recording) else read_recording(recording, case=case, signals=signals)


def as_dispatch(dispatch: DispatchLike, case: Case) -> Sequence[UnitOutput]:
    return read_dispatch(dispatch, case) if isinstance(dispatch, str | os.PathLike) else dispatch


def as_events(events: EventsLike, case: Case) -> Sequence[Switching]:
    return read_events(events, case) if isinstance(events, str | os.PathLike) else events


def as_options(kind: type[_Options], given: _Options | Fields | None) -> _Options:
    """A dataclass of options itself, one with these fields, or with None its defaults."""
    if isinstance(given, kind):
        return given
    if not isinstance(given, Mapping | None):
        raise InputError(f"give a {kind.__name__} or a dict of its fields, and not a {type(given).__name__}")
    names = [field.name for field in dataclasses.fields(kind)]  # type: ignore[arg-type]
    if unknown := [name for name in given or {} if name not in names]:
        raise InputError(f"{kind.__name__} has no `{unknown[0]}`; it has {', '.join(names)}")
    try:
        return kind(**given or {})
    except TypeError as error:
        raise InputError(f"{dict(given or {})} makes no {kind.__name__}: {error}") from None
