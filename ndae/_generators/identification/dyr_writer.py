"""Writing a case's dynamic records as a DYR file."""

import math

from grid import Case, DynamicRecord, InputError
from grid.support.files import PathLike, atomic_write
from grid.support.psse_fields import (
    COMMENT_MARKS,
    find_tokens,
    fortran_float,
    read_uncertainties,
    uncertainty_comment,
    unquoted,
)
from ndae.models import MODELS

_HEAD_FIELDS = 3  # the bus, the model and the unit
_UNLIMITED = 1e9  # a DYR file has no infinity


def write_dyr(case: Case, path: PathLike) -> None:
    """Write every record. One from a DYR file stays as it was there, but for the values that have changed.

    One from a table must be expressible without the table's extra columns.
    """
    texts = []
    for record in case.dynamics:
        values = record.values
        if record.parameters:
            _require_expressible(case, record, path)
            values = tuple(MODELS[record.model].read(record).values())
        texts.append(_edited(record, values) or _written(record, values))
    with atomic_write(path) as scratch:
        scratch.write_text("".join(text if text.endswith("\n") else text + "\n" for text in texts), encoding="utf-8")


def _edited(record: DynamicRecord, values: tuple[float | str, ...]) -> str:
    """The record's own text with these values; empty if it has none that fits them."""
    places: list[tuple[int, int]] = []
    offset = 0
    for line in record.text.split("\n"):
        tokens = [] if line.lstrip().startswith(COMMENT_MARKS) else find_tokens(line)
        fields = [token for token in tokens if token[0] not in ",/"]
        if (
            not places
            and len(fields) != 1
            and not any(unquoted(field[0]).upper() == record.model for field in fields[1:2])
        ):
            fields = []  # text before the record
        places += [(offset + field.start(), offset + field.end()) for field in fields]
        offset += len(line) + 1
        if places and tokens and tokens[-1][0] == "/":
            break
    else:
        return ""  # it has lost its slash
    if len(places) != _HEAD_FIELDS + len(values):
        return record.text if not values else ""
    text = record.text
    if record.uncertainties != read_uncertainties(text[:offset]):
        slash = offset - len(line) - 1 + tokens[-1].end()
        text = text[:slash] + uncertainty_comment(text[slash : offset - 1], record.uncertainties) + text[offset - 1 :]
    for (start, end), value in reversed(list(zip(places[_HEAD_FIELDS:], values, strict=True))):
        if not isinstance(value, str) and not _reads_as(unquoted(text[start:end]), value):
            text = text[:start] + _number(value) + text[end:]
    return text


def _reads_as(text: str, value: float) -> bool:
    try:
        return fortran_float(text) == value
    except ValueError:
        return False


def _written(record: DynamicRecord, values: tuple[float | str, ...]) -> str:
    fields = [_quoted(value) if isinstance(value, str) else _number(value) for value in values]
    return " ".join(
        [
            str(record.bus),
            _quoted(record.model),
            _quoted(record.id),
            *fields,
            "/" + uncertainty_comment("", record.uncertainties),
        ]
    )


def _number(value: float) -> str:
    return f"{math.copysign(_UNLIMITED, value) if math.isinf(value) else value:.10g}"


def _quoted(text: str) -> str:
    return f'"{text}"' if "'" in text else f"'{text}'"


def _require_expressible(case: Case, record: DynamicRecord, path: PathLike) -> None:
    unit = next(g for g in case.generators if g.name.upper() == record.name.upper())
    implied = {"base_mva": (record.base_mva, unit.base_mva), "Ra": (record.parameters.get("ra"), unit.r_source)}
    if record.model == "GENCLS":
        implied["Xdp"] = record.parameters.get("xdp"), unit.x_source
    lost = [name for name, (given, in_case) in implied.items() if given not in (None, in_case)]
    if lost or record.model not in MODELS:
        what = lost[0] if lost else record.model + " row"
        raise InputError(f"{path}: a DYR file cannot hold the {what} of unit {record.name}; edit its table instead")
