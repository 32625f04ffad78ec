"""One entry point for every kind of case."""

from collections.abc import Sequence
from dataclasses import replace
from os import PathLike as OsPath
from pathlib import Path

from grid._errors import InputError
from grid._files import PathLike, existing_file
from grid._network.case import Case
from grid._network.validation import validate
from grid._readers.dyr import read_dyr
from grid._readers.machine_table import read_machine_table
from grid._readers.matpower import read_matpower
from grid._readers.raw import read_raw

BUILT_IN_CASES = ("wscc9", "ieee39", "kundur")
_FOLDER = Path(__file__).parent.parent / "_cases"
_READERS = {".m": read_matpower, ".raw": read_raw}


def load_case(
    source: PathLike,
    *,
    dyr: PathLike | None = None,
    machines: PathLike | Sequence[PathLike] = (),
    frequency: float | None = None,
) -> Case:
    """Load a built-in case by name, or a MATPOWER or PSS/E RAW file.

    `dyr` and `machines` (one CSV table or several) give the dynamic data, in place of a built-in case's own.
    `frequency` sets the nominal frequency in Hz, which a MATPOWER case does not state; the default there is 60.
    """
    tables: Sequence[PathLike] = [machines] if isinstance(machines, str | OsPath) else list(machines)
    name = str(source).strip().lower()
    if name in BUILT_IN_CASES:
        source = _FOLDER / f"{name}.m"
        if dyr is None and not tables:
            tables = sorted(_FOLDER.glob(f"{name}_*.csv"))
    elif not Path(source).suffix and not Path(source).exists():
        raise InputError(f"{source}: no such file or built-in case; the built-in ones are {', '.join(BUILT_IN_CASES)}")
    path = existing_file(source)
    if path.suffix.lower() not in _READERS:
        raise InputError(f"{path}: unknown case format; the formats are {', '.join(_READERS)}")
    case = _READERS[path.suffix.lower()](path)
    dynamics = read_dyr(dyr) if dyr is not None else ()
    for table in tables:
        dynamics += read_machine_table(table, case)
    return validate(
        replace(case, dynamics=dynamics, frequency=case.frequency if frequency is None else frequency), path
    )
