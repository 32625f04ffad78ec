"""pandapower networks, through the matrices that pandapower itself solves."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np

from grid._errors import InputError
from grid._network.case import Case, Load
from grid._network.injections import Injection, with_loads_for
from grid._readers.matpower import from_matrices

_UNMODELLED = ("svc", "tcsc", "ssc", "vsc", "line_dc", "bus_dc")


def from_pandapower(net: Any) -> Case:
    """Buses keep their index. Buses that a closed switch joins take the least of theirs; internal ones come last."""
    import pandapower
    from pandapower.pypower import idx_brch, idx_bus

    name = str(net.name or "pandapower network")
    if found := [kind for kind in _UNMODELLED if kind in net and net[kind].in_service.any()]:
        raise InputError(f"{name}: its {', '.join(found)} elements are not modelled")
    net = copy.deepcopy(net)
    try:
        pandapower.runpp(net, calculate_voltage_angles=True, numba=False)
    except (pandapower.ppException, UserWarning) as error:
        raise InputError(f"{name}: pandapower cannot solve it ({error})") from None
    bus, gen, branch = (np.real(net._ppc[key]).copy() for key in ("bus", "gen", "branch"))
    unequal = [idx_brch.BR_R_ASYM, idx_brch.BR_X_ASYM]
    if branch[:, unequal].any():
        raise InputError(f"{name}: impedances that differ by direction are not modelled")

    numbers = net.bus.index.max() + 1 + np.arange(len(bus))
    for index in sorted(net.bus.index, reverse=True):
        numbers[net._pd2ppc_lookups["bus"][index]] = index
    internal = numbers > net.bus.index.max()
    numbers[internal] = net.bus.index.max() + 1 + np.arange(internal.sum())
    for table, columns in ((bus, [0]), (gen, [0]), (branch, [0, 1])):
        table[:, columns] = numbers[table[:, columns].astype(int)]
    bus[:, 7:9], gen[:, 6] = np.nan_to_num(bus[:, 7:9]), np.nan_to_num(gen[:, 6])
    gen[: net.ext_grid.in_service.sum(), 6] = 0  # pandapower leaves 1 MVA there; this stands for the system's base
    # Each end of a DC line is a generator after the real ones, with the power that pandapower has solved for.
    lines = net.dcline.index[net.dcline.in_service]
    ends = [
        Injection(int(numbers[net._pd2ppc_lookups["bus"][net.dcline.at[k, f"{end}_bus"]]]), -power / net.sn_mva)
        for k in lines
        for end in ("to", "from")
        for power in [complex(net.res_dcline.at[k, f"p_{end}_mw"], net.res_dcline.at[k, f"q_{end}_mvar"])]
    ]
    first = net.ext_grid.in_service.sum() + net.gen.in_service.sum()
    gen = np.delete(gen, np.s_[first : first + len(ends)], axis=0)
    case = from_matrices({"baseMVA": net.sn_mva, "bus": bus, "gen": gen, "branch": branch}, name, name)

    # Its branches also have a conductance to ground, and may have unequal shunts at their ends.
    near = branch[:, idx_brch.BR_G] / 2
    far = near + branch[:, idx_brch.BR_G_ASYM] / 2 + 0.5j * branch[:, idx_brch.BR_B_ASYM]
    branches = [
        replace(b, g_from=float(g / b.tap**2), g_to=float(y.real), b_to=float(y.imag))
        for b, g, y in zip(case.branches, near, far, strict=True)
    ]
    shares = bus[:, [idx_bus.CID_P, idx_bus.CID_Q, idx_bus.CZD_P, idx_bus.CZD_Q]]
    loads = []
    for load in case.loads:
        ip, iq, zp, zq = (shares[case.bus_index[load.bus]] * [load.p, load.q, load.p, load.q]).tolist()
        loads.append(Load(load.bus, load.p - ip - zp, load.q - iq - zq, ip, iq, zp, zq))
    buses = [replace(case_bus, internal=bool(hidden)) for case_bus, hidden in zip(case.buses, internal, strict=True)]
    case = replace(case, buses=tuple(buses), branches=tuple(branches), loads=tuple(loads), frequency=float(net.f_hz))
    return with_loads_for(case, ends)
