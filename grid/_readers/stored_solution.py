"""What the voltages stored in a RAW file say, if they are a solution.

Like the taps and the switched shunts, what the file's solver settled stays as stored: the power of each DC converter
and FACTS device. So does a unit that regulates another bus and is at a reactive limit, since it may well be unable to
hold that voltage at all.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from grid._network.admittance import admittance_matrix
from grid._network.case import Case
from grid._network.injections import Injection, with_loads_for
from grid._network.newton import load_polynomial, needed_generation
from grid._network.powerflow import PowerFlow

_ZERO_IMPEDANCE = 1.0001e-4  # pu; PSS/E joins the ends of such a branch, so their voltages do not show its flow
_MISMATCH = 0.01  # pu; ten times PSS/E's usual tolerance
_ROUNDING = 2e-5  # pu or rad; of a stored voltage
_SOLVED_SHARE = 0.9  # of the buses; a file may have been edited in a few places since it was solved
_AT_LIMIT = 1e-4  # pu
_OFF_SET_POINT = 2e-4  # pu
_FAR_VOLTAGE, _FAR_ANGLE = 0.005, 0.01  # pu and rad


def as_solved(case: Case, injections: Sequence[Injection]) -> Case | None:
    """The case with its devices and its limited units as the stored solution has them; None if there is none."""
    vm, va = _stored(case)
    admittance, index = admittance_matrix(case), case.bus_index
    mismatch = needed_generation(admittance, load_polynomial(case), vm, va)
    for unit in (g for g in case.generators if g.in_service):
        mismatch[index[unit.bus]] -= complex(unit.p, unit.q)
    node = _nodes(case)
    left = np.bincount(node, mismatch.real) + 1j * np.bincount(node, mismatch.imag)
    allowed = np.bincount(node, _MISMATCH + _ROUNDING * np.minimum(np.abs(admittance.diagonal()), 1 / _ZERO_IMPEDANCE))
    is_judged = np.bincount(node, [bus.kind != "isolated" for bus in case.buses]) > 0
    devices = {node[index[injection.bus]]: injection.bus for injection in injections}
    is_judged[list(devices)] = False
    if not np.ptp(va) or not is_judged.any() or (np.abs(left) < allowed)[is_judged].mean() < _SOLVED_SHARE:
        return None

    units = []
    for unit in case.generators:
        excess = vm[index[unit.regulated_bus]] - unit.v_set if unit.regulated_bus else 0.0
        limit = unit.q_min if excess > 0 else unit.q_max
        is_limited = abs(excess) > _OFF_SET_POINT and abs(unit.q - limit) < _AT_LIMIT
        units.append(replace(unit, holds_q=True) if is_limited else unit)
    return with_loads_for(
        replace(case, generators=tuple(units)), [Injection(bus, left[k]) for k, bus in devices.items()]
    )


def distance_from_stored(flow: PowerFlow) -> str:
    """How far a solution is from its case's stored voltages, in words; empty if it is near, or if those are flat."""
    case = flow.case
    vm, va = _stored(case)
    is_judged = (flow.vm > 0) & np.array([not bus.internal for bus in case.buses])
    sizes, angles = (np.abs(error) * is_judged for error in (flow.vm - vm, np.angle(np.exp(1j * (flow.va - va)))))
    if not np.ptp(va) or (sizes.max() < _FAR_VOLTAGE and angles.max() < _FAR_ANGLE):
        return ""
    return (
        f"{sizes.max():.3f} pu at bus {case.buses[sizes.argmax()].number} and {np.degrees(angles.max()):.2f}° at bus "
        f"{case.buses[angles.argmax()].number}"
    )


def _stored(case: Case) -> tuple[np.ndarray, np.ndarray]:
    vm, va = np.array([(bus.vm, bus.va) for bus in case.buses]).T
    return vm, va


def _nodes(case: Case) -> np.ndarray:
    """A label for each bus, which those that a tie joins share."""
    jumpers = [b for b in case.branches if b.in_service and abs(complex(b.r, b.x)) < _ZERO_IMPEDANCE]
    ends = np.array([(case.bus_index[b.from_bus], case.bus_index[b.to_bus]) for b in jumpers], np.intp).reshape(-1, 2)
    links = sparse.coo_array((np.ones(len(ends)), tuple(ends.T)), shape=(len(case.buses),) * 2)
    return np.asarray(connected_components(links, directed=False)[1])
