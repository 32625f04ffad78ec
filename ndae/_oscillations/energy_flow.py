"""The dissipating energy flow of Chen, Min and Hu: where an oscillation's energy goes, from the PMUs alone.

Along a branch it is the mean of ΔP·dθ/dt + ΔQ·d(ln V)/dt at the oscillation's frequency. It leaves a source, and is
used up by the damping elsewhere. Resistive loads and lines can mislead it.
"""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence

import networkx as nx
import numpy as np
import pandas as pd

from grid import Case, Recording
from ndae._oscillations.sources import OscillationSource
from ndae._oscillations.sustained import amplitudes

_MOST_MISSING = 0.3  # of a branch's samples


def energy_flows(recording: Recording, frames: slice, hertz: float) -> dict[str, float]:
    """For each current whose bus has its voltage measured, largest first: the flow in its direction, in pu·rad/s."""
    flows = {}
    for name in recording.channels:
        kind, _, rest = name.upper().partition("_")
        if kind not in ("I", "IG") or (voltage_name := f"V_{rest.partition('_')[0]}") not in recording:
            continue
        voltage, current = recording.select([voltage_name, name])[frames].T
        is_present = np.isfinite(voltage + current) & (voltage != 0)
        if is_present.mean() < 1 - _MOST_MISSING:
            continue
        power, parts = (voltage * current.conj())[is_present], np.full((len(voltage), 4), np.nan)
        voltage = voltage[is_present]
        parts[is_present] = np.column_stack(
            [power.real, power.imag, np.unwrap(np.angle(voltage)), np.log(abs(voltage))]
        )
        bridged = pd.DataFrame(parts).interpolate(limit_direction="both").to_numpy()
        active, reactive, angle, size = amplitudes(bridged, recording.time[frames], hertz)
        flows[name] = float(math.pi * hertz * (active * angle.conjugate() + reactive * size.conjugate()).imag)
    return dict(sorted(flows.items(), key=lambda flow: -abs(flow[1])))


def disagreement(case: Case, flows: Mapping[str, float], sources: Sequence[OscillationSource]) -> str:
    """A sentence if the bus that sends most energy is no source, and sends it towards one; else nothing."""
    measured: dict[tuple[int, int, str], list[float]] = defaultdict(list)
    for name, flow in flows.items():
        kind, near, far, *circuit = name.upper().split("_")
        if kind == "I" and near.isdecimal() and far.isdecimal():
            measured[int(near), int(far), "".join(circuit)].append(flow)
            measured[int(far), int(near), "".join(circuit)].append(-flow)
    sent = {ends: float(np.mean(readings)) for ends, readings in measured.items()}
    graph = nx.Graph((branch.from_bus, branch.to_bus) for branch in case.branches if branch.in_service)
    if not sent or not (named := {source.bus for source in sources} & graph.nodes):
        return ""
    sender = max({ends[0] for ends in sent}, key=lambda bus: sum(flow for ends, flow in sent.items() if ends[0] == bus))
    receiver = max((ends for ends in sent if ends[0] == sender), key=lambda ends: sent[ends])[1]
    distance = nx.multi_source_dijkstra_path_length(graph, named)
    if distance.get(receiver, math.inf) >= distance.get(sender, 0):
        return ""
    return f"The energy flow disagrees: most of it comes from bus {sender} or beyond, and runs towards that source."
