"""PSS/E RAW files, versions 30 to 35."""

import math
import warnings
from collections import Counter
from dataclasses import replace
from pathlib import Path

from grid._errors import DataWarning, InputError
from grid._network.case import Branch, Bus, Case, Generator, Load, Shunt
from grid._readers.matpower import BUS_KINDS
from grid._readers.psse_fields import Row, split_fields
from grid._readers.raw_transformers import read_transformer
from grid.support.files import read_text
from grid.support.messages import listing

_LEFT_OUT = ("two-terminal DC", "VSC DC", "impedance correction", "multi-terminal DC", "FACTS", "induction machine")


def read_raw(path: Path) -> Case:
    """Read a RAW file. Taps and switched shunts stay as stored; DC lines and FACTS devices are left out."""
    lines = [(k + 1, text) for k, text in enumerate(read_text(path).split("\n")) if not text.lstrip().startswith("@!")]
    rows = [Row(split_fields(text)[0], f"{path}, line {number}") for number, text in lines]
    first = next((k for k, row in enumerate(rows) if row.fields), None)
    if first is None or rows[first].text(0, "0") != "0":
        raise InputError(f"{path}: not a RAW base case; its first line must start with 0 and the system MVA base")
    header = rows[first]
    base, version = header.number(1, 100.0), header.whole(2, 30)
    if not 30 <= version <= 35:
        raise InputError(f"{header.place}: RAW version {version} is not supported; save the case as 30 to 35")
    if not base > 0:
        raise InputError(f"{header.place}: the system MVA base must be positive")
    records = _sections([row for row in rows[first + 3 :] if row.fields], version, path)

    def column(section: str) -> list[Row]:
        return [record[0] for record in records.get(section, [])]

    buses = [_bus(row, version) for row in column("bus")]
    by_number = {bus.number: bus for bus in buses}
    branches = [_line(row, version) for row in column("branch")] + [_switch(row) for row in column("switching device")]
    star = max(by_number, default=0) + 1
    for record in records["transformer"]:
        legs, stars = read_transformer(record, by_number, base, star)
        branches += legs
        buses += stars
        star += len(stars)

    shunts = [_switched_shunt(row, version, base) for row in column("switched shunt")]
    for row in column("fixed shunt"):
        shunts.append(Shunt(row.whole(0), row.number(3) / base, row.number(4) / base, row.whole(2, 1) > 0))
    for row in column("bus") if version == 30 else []:
        if row.number(4) or row.number(5):
            shunts.append(Shunt(row.whole(0), row.number(4) / base, row.number(5) / base))
    if left_out := [name for name in _LEFT_OUT if records.get(name)]:
        warnings.warn(f"{path}: its {listing(left_out)} data is not modelled and is left out", DataWarning, 2)
    return Case(
        path.stem,
        tuple(buses),
        _distinct_circuits(branches),
        tuple(_generator(row, version, base, by_number) for row in column("generator")),
        tuple(_load(row, version, base) for row in column("load")),
        tuple(shunts),
        base_mva=base,
        frequency=header.number(5) or 60.0,
    )


def _section_order(version: int) -> list[str]:
    order = ["bus", "load", "fixed shunt", "generator", "branch", "switching device", "transformer", "area"]
    order += ["two-terminal DC", "VSC DC", "impedance correction", "multi-terminal DC", "multi-section line"]
    order += ["zone", "transfer", "owner", "FACTS", "GNE", "induction machine"]
    order.insert(order.index("impedance correction" if version == 30 else "GNE"), "switched shunt")
    absent = {"fixed shunt": version == 30, "switching device": version < 34}
    return [name for name in order if not absent.get(name)]


def _sections(rows: list[Row], version: int, path: Path) -> dict[str, list[list[Row]]]:
    """The records of each section. A file must reach its switched shunts, or end itself with Q."""
    k = 0
    if version >= 34:  # solver settings, which start with a word, and their end mark
        while k < len(rows) and rows[k].text(0).isalpha():
            k += 1
        k += k < len(rows) and rows[k].fields == ["0"]
    order = _section_order(version)
    records: dict[str, list[list[Row]]] = {name: [] for name in order}
    for name in order:
        while k < len(rows) and rows[k].fields != ["0"]:
            if [field.upper() for field in rows[k].fields] == ["Q"]:
                return records
            size = 1 if name != "transformer" else 5 if rows[k].whole(2, 0) else 4
            records[name].append(rows[k : k + size])
            k += size
        if k >= len(rows):
            if order.index(name) > order.index("switched shunt"):
                break
            where = rows[-1].place if rows else path
            raise InputError(f"{where}: the file ends inside its {name} data; it is truncated")
        k += 1
    return records


def _bus(row: Row, version: int) -> Bus:
    k = 8 if version == 30 else 7
    kind = BUS_KINDS[row.code(3, "the bus type", 4)]
    return Bus(row.whole(0), kind, row.number(k, 1.0), math.radians(row.number(k + 1)), row.number(2), row.text(1))


def _load(row: Row, version: int, base: float) -> Load:
    p, q, ip, iq, yp, yq = (row.number(k) / base for k in range(5, 11))
    if version >= 34 and row.whole(16, 0):  # distributed generation behind the load
        p, q = p - row.number(14) / base, q - row.number(15) / base
    return Load(row.whole(0), p, q, ip, iq, yp, -yq, row.whole(2, 1) > 0)


def _generator(row: Row, version: int, base: float, buses: dict[int, Bus]) -> Generator:
    k = 9 if version >= 35 else 8
    bus = row.whole(0)
    remote = row.whole(7, 0) not in (0, bus) and bus in buses  # its set-point is another bus's: hold the stored voltage
    return Generator(
        bus,
        row.text(1, "1").replace(" ", ""),
        p=row.number(2) / base,
        q=row.number(3) / base,
        v_set=buses[bus].vm if remote else row.number(6, 1.0),
        q_min=row.number(5, -9999.0) / base,
        q_max=row.number(4, 9999.0) / base,
        base_mva=row.number(k) if row.number(k) > 0 else base,
        r_source=row.number(k + 1),
        x_source=row.number(k + 2, 1.0),
        in_service=row.whole(k + 6, 1) > 0,
    )


def _line(row: Row, version: int) -> Branch:
    k = 19 if version >= 34 else 9
    return Branch(
        *(row.whole(0), abs(row.whole(1)), row.text(2, "1"), row.number(3), row.number(4, None), row.number(5)),
        g_from=row.number(k),
        b_from=row.number(k + 1),
        g_to=row.number(k + 2),
        b_to=row.number(k + 3),
        in_service=row.whole(k + 4, 1) > 0,
    )


def _switch(row: Row) -> Branch:
    closed = row.whole(16, 1) > 0
    return Branch(row.whole(0), abs(row.whole(1)), row.text(2, "1"), x=row.number(3) or 1e-4, in_service=closed)


def _switched_shunt(row: Row, version: int, base: float) -> Shunt:
    status, initial = (None, 7) if version <= 31 else (3, 9) if version <= 34 else (4, 11)
    return Shunt(row.whole(0), 0.0, row.number(initial) / base, status is None or row.whole(status, 1) > 0)


def _distinct_circuits(branches: list[Branch]) -> tuple[Branch, ...]:
    """Give a repeated circuit id between the same buses a suffix, so that every branch has its own name."""
    seen: Counter[object] = Counter()
    distinct = []
    for branch in branches:
        circuit = branch.circuit.replace(" ", "")
        key = frozenset((branch.from_bus, branch.to_bus)), circuit.upper()
        seen[key] += 1
        distinct.append(replace(branch, circuit=circuit if seen[key] == 1 else f"{circuit}.{seen[key]}"))
    return tuple(distinct)
