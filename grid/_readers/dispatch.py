"""Tables of the units' output, as SCADA gives it."""

import math
import re
from dataclasses import dataclass

from grid._errors import InputError
from grid._network.case import Case
from grid._readers.load import CaseLike, as_case
from grid.support.files import PathLike
from grid.support.messages import listing
from grid.support.tables import TableRow, read_table

_NAMES = {
    **dict.fromkeys(("bus", "busnumber", "busnum"), "bus"),
    **dict.fromkeys(("id", "unit", "unitid", "genid"), "id"),
    **dict.fromkeys(("pmw", "mw", "pgmw", "pgenmw"), "p_mw"),
    **dict.fromkeys(("qmvar", "mvar", "qgmvar", "qgenmvar"), "q_mvar"),
}
_STATUS = {
    **dict.fromkeys(("", "1", "on", "true", "yes", "closed", "online", "in service"), True),
    **dict.fromkeys(("0", "off", "false", "no", "open", "offline", "out of service"), False),
}
_NOT_GIVEN = ("", "nan", "na", "n/a", "#n/a", "null", "-")


@dataclass(frozen=True)
class UnitOutput:
    """What one unit generates, in MW and Mvar. Either may be None, if it is not known."""

    bus: int
    id: str = "1"
    p_mw: float | None = None
    q_mvar: float | None = None
    in_service: bool = True

    def __post_init__(self) -> None:
        if not all(value is None or math.isfinite(value) for value in (self.p_mw, self.q_mvar)):
            raise InputError(f"the output of unit {self.name} must be finite")

    @property
    def name(self) -> str:
        """`<bus>_<id>`."""
        return f"{self.bus}_{self.id}"


def read_dispatch(path: PathLike, case: CaseLike | None = None) -> tuple[UnitOutput, ...]:
    """Read the units' output, as SCADA gives it.

    Args:
        path: A table with `bus,id,p_mw,q_mvar`, and perhaps a `status` that is 0 for a unit that is off.
        case: If it is given, it must have the units.

    Returns:
        Each listed unit's output.
    """
    case = None if case is None else as_case(case)

    def rename(heading: str) -> str:
        plain = re.sub(r"[\W_]", "", heading.lower())
        return _NAMES.get(plain, plain)

    rows = read_table(path, rename, {"bus", "p_mw", "q_mvar"}.issubset, "bus, p_mw and q_mvar")
    if not rows:
        raise InputError(f"{path}: the table has no rows")
    outputs: dict[str, UnitOutput] = {}
    for row in rows:
        if (status := row.label("status").lower()) not in _STATUS:
            raise InputError(f"{row.place}: the status must be 1 or 0, not `{status[:30]}`")
        output = UnitOutput(
            row.whole("bus"), _unit_id(row, case), _power(row, "p_mw"), _power(row, "q_mvar"), _STATUS[status]
        )
        if output.name.upper() in outputs:
            raise InputError(f"{row.place}: unit {output.name} is listed twice")
        outputs[output.name.upper()] = output
    return tuple(outputs.values())


def _unit_id(row: TableRow, case: Case | None) -> str:
    """The row's id, which the only unit of a bus does not need."""
    bus, given = row.whole("bus"), row.label("id")
    if case is None:
        return given or "1"
    at_bus = [unit.id for unit in case.generators if unit.bus == bus]
    found = [unit_id for unit_id in at_bus if given.upper() in ("", unit_id.upper())]
    if not at_bus:
        raise InputError(f"{row.place}: {case.name} has no unit at bus {bus}")
    if len(found) != 1:
        raise InputError(f"{row.place}: the id must be one of those at bus {bus}: {listing(at_bus)}")
    return found[0]


def _power(row: TableRow, column: str) -> float | None:
    text = row.cells.get(column, "")
    if text.lower() in _NOT_GIVEN:
        return None
    if re.fullmatch(r"[+-]?[1-9]\d{0,2},\d{3}", text):
        raise InputError(f"{row.place}: the comma in `{text}` could mark decimals or thousands; write it with none")
    if not math.isfinite(value := row.number(column)):
        raise InputError(f"{row.place}: `{text}` in column {column} is not finite")
    return value
