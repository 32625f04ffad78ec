"""PSS/E DYR files. Every record is kept, whatever its model."""

from grid._errors import InputError
from grid._network.case import DynamicRecord
from grid._readers.psse_fields import fortran_float, split_fields
from grid.support.files import PathLike, read_text


def read_dyr(path: PathLike) -> tuple[DynamicRecord, ...]:
    """Read the records of a DYR file. One that names no bus gets bus 0."""
    records = []
    fields: list[str] = []
    start = 0
    for number, line in enumerate(read_text(path).split("\n"), 1):
        if line.lstrip().startswith(("//", "@!", "#", "!")):
            continue
        more, ended = split_fields(line)
        start = start if fields else number
        fields += [field for field in more if field]
        if ended and fields:
            if len(fields) < 2:
                raise InputError(f"{path}, line {start}: a record needs a bus and a model name")
            bus, model, *rest = fields
            unit = rest[0].replace(" ", "") if rest else "1"
            values = tuple(map(_value, rest[1:]))
            records.append(DynamicRecord(model.upper(), int(bus) if bus.isdecimal() else 0, unit, values))
            fields = []
    if fields:
        raise InputError(f"{path}, line {start}: the last record has no closing slash; the file is truncated")
    if not records:
        raise InputError(f"{path}: no dynamic records; this is not a DYR file")
    return tuple(records)


def _value(text: str) -> float | str:
    try:
        return fortran_float(text)
    except ValueError:
        return text
