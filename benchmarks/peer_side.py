"""The peer's half of benchmarks/peer.py. It runs in the peer's own environment: python peer_side.py FOLDER NOISE..."""

import json
import re
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pydynamicestimator
from pydynamicestimator import config, run, system

PMUS = (2, 6, 9, 10, 13, 14, 17, 19, 20, 22, 23, 25, 29)
SIGMA, STEP, EVERY = 0.001, 0.005, 4


def records(text, kind):
    entries = re.findall(rf"^{kind},(.*(?:\n\t.*)*)", text, re.M)
    return [dict(re.findall(r'(\w+)\s*=\s*"?([^,"\s]+)', entry)) for entry in entries]


def write_case(folder):
    """The peer's own 39-bus data, with two-axis machines and impedance loads, all of it estimated."""
    text = (Path(pydynamicestimator.__file__).parent / "testcases/IEEE39_bus_ideal/sim_param.txt").read_text()
    text = re.sub(r",\s*[xT]_[dq]sec\s*=\s*[\d.]+", "", text).replace("Subtransient", "Transient")
    text = text.replace("StaticLoadPower", "StaticLoadImpedance") + "\n"
    lines = records(text, "Line")
    known = re.sub(r"^(BusInit|Static).*\n", "", text, flags=re.M)
    known += "".join(f'BusUnknown, bus = "{load["bus"]}"\n' for load in records(text, "StaticLoadImpedance"))
    ends = [(line[a], line[b]) for line in lines for a, b in (("bus_i", "bus_j"), ("bus_j", "bus_i"))]
    ends = [pair for pair in ends if int(pair[0]) in PMUS]
    noise = f'acc = {SIGMA}, distr = "normal"\n'
    known += "".join(f'BusVoltagePMU, bus = "{bus}", {noise}' for bus in PMUS)
    known += "".join(f'BranchCurrentPMU, bus_i = "{near}", bus_j = "{far}", {noise}' for near, far in ends)
    fault = 'Disturbance, time = 3.005, type = "FAULT_BUS", bus = "16", y = 20\n'
    fault += 'Disturbance, time = 3.105, type = "CLEAR_FAULT_BUS", bus = "16"\n'
    for name, content in {"sim_param": text, "est_param": known, "sim_dist": fault, "est_dist": ""}.items():
        (folder / f"{name}.txt").write_text(content)
    channels = [f"V_{bus}" for bus in PMUS] + [f"I_{near}_{far}_1" for near, far in ends]
    data = {kind: records(text, kind) for kind in ("Line", "BusInit", "SynchronousTransient")}
    (folder / "case.json").write_text(json.dumps(data | {"channels": channels}))


def estimate(folder, process_noise):
    """Simulate and estimate, with independent noise on every channel and no random draws in the filter's state."""
    reload = run.importlib.reload

    def reload_and_correct(module):
        reload(module)
        prepare = system.DaeEst.fgcall

        def prepare_and_measure(dae):
            prepare(dae)
            exact = dae.c_meas_matrix[:, dae.nx :] @ system.dae_sim.y_full[:, ::EVERY]
            dae.z_meas_points_matrix = exact + SIGMA * np.random.default_rng(0).standard_normal(exact.shape)

        system.DaeEst.fgcall = prepare_and_measure

    settings = config.config.updated(
        testsystemfile=str(folder),
        ts=STEP,
        te=STEP * EVERY,
        T_end=12.0,
        filter="ekf",
        int_scheme="trapezoidal",
        init_error_diff=0,
        init_error_alg=False,
        proc_noise_diff=process_noise,
        plot=False,
        log_level="ERROR",
    )
    with mock.patch.object(run.importlib, "reload", reload_and_correct), mock.patch("numpy.random.randn", np.zeros):
        estimated, simulated = run.run(settings)
    true, found = (
        next(d for d in devices if "delta" in getattr(d, "states", ()))
        for devices in (system.device_list_sim, system.device_list_est)
    )
    rows = [
        np.array([d.__dict__[part] for part in d._meas], int).T
        for d in system.device_list_est
        if hasattr(d, "_meas") and d.n
    ]
    np.savez(
        folder / f"run-{process_noise:g}.npz",
        seconds=estimated.time_full.mean(),
        buses=np.array(simulated.grid.buses, int),
        frames=np.vstack([estimated.z_meas_points_matrix[pair].T @ [1, 1j] for pair in np.vstack(rows)]).T,
        true_voltage=simulated.y_full[::2, ::EVERY] + 1j * simulated.y_full[1::2, ::EVERY],
        voltage=estimated.y_full[::2] + 1j * estimated.y_full[1::2],
        **{f"true_{state}": true.xf[state][:, ::EVERY] for state in ("delta", "omega")},
        **{state: found.xf[state] for state in ("delta", "omega")},
    )


if __name__ == "__main__":
    write_case(Path(sys.argv[1]))
    for level in sys.argv[2:]:
        estimate(Path(sys.argv[1]), float(level))
