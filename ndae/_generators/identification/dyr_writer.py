"""Writing a case's dynamic records as a DYR file."""

from grid import Case, DynamicRecord, InputError
from grid.support.files import PathLike, atomic_write
from ndae.models import MODELS


def write_dyr(case: Case, path: PathLike) -> None:
    """Write every record that names a bus. One from a table must be expressible without the table's extra columns."""
    lines = []
    for record in (record for record in case.dynamics if record.bus):
        values = tuple(record.values)
        if record.parameters:
            _require_expressible(case, record, path)
            values = tuple(MODELS[record.model].read(record).values())
        fields = [
            _quoted(value) if isinstance(value, str) else f"{max(min(value, 1e9), -1e9):.10g}" for value in values
        ]
        lines.append(" ".join([str(record.bus), _quoted(record.model), _quoted(record.id), *fields, "/\n"]))
    with atomic_write(path) as scratch:
        scratch.write_text("".join(lines), encoding="utf-8")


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
