"""Two- and three-winding transformer records of a RAW file, as branches on the system base."""

import math
from collections.abc import Mapping

from grid._errors import InputError
from grid._network.case import Branch, Bus
from grid._readers.psse_fields import Row

_LEAST_STAR_REACTANCE = 1e-6


def read_transformer(
    rows: list[Row], buses: Mapping[int, Bus], base: float, star: int
) -> tuple[list[Branch], list[Bus]]:
    """The branches of one record, and the star bus numbered `star` if it has three windings."""
    head, impedances, *windings = rows
    ends = [abs(head.whole(k)) for k in range(len(windings))]
    for number in ends:
        if number not in buses:
            raise InputError(f"{head.place}: the transformer's bus {number} does not exist")
    circuit, status = head.text(3, "1"), head.code(11, "STAT", 4, lowest=0)
    voltages = [buses[number].base_kv for number in ends]
    ratios = [_ratio(row, head.code(4, "CW", 3), kv) for row, kv in zip(windings, voltages, strict=True)]
    pairs = [_impedance(impedances, 3 * k, head.code(5, "CZ", 3), base) for k in range(2 * len(ends) - 3)]
    core = _magnetising(head, impedances.number(2) or base, windings[0].number(1), voltages[0], base)

    def branch(k: int, to_bus: int, z: complex, tap: float, closed: bool) -> Branch:
        shunt = core if k == 0 else 0j
        return Branch(
            *(ends[k], to_bus, circuit, z.real, z.imag, 0.0, tap, math.radians(windings[k].number(2))),
            g_from=shunt.real,
            b_from=shunt.imag,
            transformer=True,
            in_service=closed,
        )

    if len(ends) == 2:
        return [branch(0, ends[1], pairs[0] * ratios[1] ** 2, ratios[0] / ratios[1], status > 0)], []
    legs = [sum(pairs) / 2 - pairs[opposite] for opposite in (1, 2, 0)]
    legs = [z if abs(z) >= _LEAST_STAR_REACTANCE else 1j * _LEAST_STAR_REACTANCE for z in legs]
    branches = [branch(k, star, legs[k], ratios[k], status not in (0, (4, 2, 3)[k])) for k in range(3)]
    vm, va = impedances.number(9, 1.0), math.radians(impedances.number(10))
    name = "star of " + "-".join(map(str, ends))
    return branches, [Bus(star, "pq" if status else "isolated", vm, va, name=name, internal=True)]


def _ratio(winding: Row, code: int, bus_kv: float) -> float:
    """The turns ratio in per unit of the bus's base voltage. A winding base of 0 means the bus's."""
    ratio, nominal = winding.number(0, bus_kv if code == 2 else 1.0), winding.number(1)
    if code == 2 or (code == 3 and nominal):
        if bus_kv <= 0:
            raise InputError(f"{winding.place}: CW = {code} needs the base voltage of the winding's bus, which is 0")
        ratio *= (1 if code == 2 else nominal) / bus_kv
    if ratio <= 0:
        raise InputError(f"{winding.place}: the winding ratio must be positive")
    return ratio


def _impedance(row: Row, first: int, code: int, base: float) -> complex:
    r, x, rating = row.number(first), row.number(first + 1, None), row.number(first + 2) or base
    if code == 3:
        r /= 1e6 * rating
        if r > abs(x):
            raise InputError(f"{row.place}: the load loss implies a resistance above the impedance (CZ = 3)")
        x = math.copysign(math.sqrt(x * x - r * r), x)
    return complex(r, x) * (1 if code == 1 else base / rating)


def _magnetising(head: Row, rating: float, nominal: float, bus_kv: float, base: float) -> complex:
    if head.code(6, "CM", 2) == 1:
        return complex(head.number(7), head.number(8))
    g, y = head.number(7) / (1e6 * base), head.number(8) * rating / base
    return complex(g, -math.sqrt(max(y * y - g * g, 0))) * ((bus_kv / nominal) ** 2 if nominal and bus_kv else 1)
