"""MATPOWER cases. Unit ids and circuits count 1, 2, ... in file order."""

import math
import warnings
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np

from grid._errors import DataWarning, InputError
from grid._network.case import Branch, Bus, BusKind, Case, Generator, Load, Shunt
from grid._network.injections import Injection, with_injections
from grid._network.validation import validate_case

FIELDS = ("baseMVA", "bus", "gen", "branch", "dcline")
BUS_KINDS: dict[float, BusKind] = {1: "pq", 2: "pv", 3: "slack", 4: "isolated"}


def from_matrices(data: Mapping[str, Any], name: str, source: object, dc_lines: bool = False) -> Case:
    """Build a case from MATPOWER's `baseMVA`, `bus`, `gen`, `branch` and, with `dc_lines`, `dcline`."""
    missing = [key for key in ("baseMVA", "bus", "gen", "branch") if key not in data]
    if missing:
        raise InputError(f"{source}: no {', '.join('mpc.' + key for key in missing)}; it is truncated or not a case")

    def matrix(key: str) -> Any:
        table = np.atleast_2d(data.get(key, []))
        if table.dtype.kind not in "fiuc" or table.ndim > 2:
            raise InputError(f"{source}: mpc.{key} is not a matrix of numbers")
        return table.real.astype(float)

    if matrix("baseMVA").size != 1 or not (base := float(matrix("baseMVA").item())) > 0:
        raise InputError(f"{source}: mpc.baseMVA must be one positive number")

    def rows(key: str, width: int, numbers: int) -> list[list[Any]]:
        table = matrix(key)
        if table.size == 0:
            return []
        if table.shape[1] < width:
            raise InputError(f"{source}: mpc.{key} has {table.shape[1]} columns and needs at least {width}")
        ids = table[:, :numbers]
        if (bad := ~(np.isfinite(ids) & (ids == np.round(ids))).all(axis=1)).any():
            raise InputError(f"{source}: row {bad.argmax() + 1} of mpc.{key} has a bus number that is not whole")
        return [[*map(int, row[:numbers]), *row[numbers:width]] for row in table.tolist()]

    buses, loads, shunts, generators, branches = [], [], [], [], []
    for number, kind, pd, qd, gs, bs, area, vm, va, kv in rows("bus", 10, 1):
        if kind not in BUS_KINDS:
            raise InputError(f"{source}: bus {number} has type {kind:g}; the types are 1 to 4")
        buses.append(
            Bus(number, BUS_KINDS[kind], vm, math.radians(va), kv, area=int(area) if math.isfinite(area) else 0)
        )
        loads += [Load(number, pd / base, qd / base)] if pd or qd else []
        shunts += [Shunt(number, gs / base, bs / base)] if gs or bs else []

    count: Counter[object] = Counter()

    def add_unit(bus: int, p: float, q: float, high: float, low: float, v: float, rating: float, on: float) -> None:
        count[bus] += 1
        p, q, low, high = (power / base for power in (p, q, low, high))
        rating = rating if rating > 0 else base
        generators.append(Generator(bus, str(count[bus]), p, q, v, low, high, rating, in_service=on > 0))

    for row in rows("gen", 8, 1):
        add_unit(*row)
    for start, end, r, x, b, _, _, _, tap, shift, status in rows("branch", 11, 2):
        pair = frozenset((start, end))
        count[pair] += 1
        branches.append(
            Branch(
                *(start, end, str(count[pair]), r, x, b, tap or 1.0, math.radians(shift)),
                transformer=bool(tap or shift),
                in_service=status > 0,
            )
        )
    case = Case(name, tuple(buses), tuple(branches), tuple(generators), tuple(loads), tuple(shunts), base_mva=base)
    width = 17 if matrix("dcline").shape[1] >= 17 else 7
    links = [row for row in rows("dcline", width, 2) if row[2] > 0 and any(row[3:7])]
    if links and not dc_lines:
        note = "as in MATPOWER's default power flow; --dc-lines takes them as fixed transfers"
        warnings.warn(f"{source}: its {len(links)} DC lines are left out, {note}", DataWarning, 3)
    if not (links and dc_lines):
        return case
    case.require_buses(bus for link in links for bus in link[:2])
    ends = [end for link in links for end in _converters(link, base)]
    return with_injections(validate_case(case, source), ends, q_limits=False)


def _converters(link: list[Any], base: float) -> tuple[Injection, Injection]:
    """As MATPOWER has them: each holds its voltage, and what arrives is a result, which follows from the losses."""
    start, end, _, sent, received, q_from, q_to = link[:7]
    v_from = v_to = None
    if len(link) > 7:
        (v_from, v_to), (fixed_loss, loss_share) = link[7:9], link[15:17]
        received = sent - fixed_loss - loss_share * sent
    return (
        Injection(start, complex(-sent, q_from) / base, v_from or None),
        Injection(end, complex(received, q_to) / base, v_to or None),
    )
