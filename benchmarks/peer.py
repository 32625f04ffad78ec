"""The observer beside PowerDynamicEstimator's EKF, on the peer's own simulation: python benchmarks/peer.py [ITS PYTHON]

The peer is GPL, so it is installed in an environment of its own and run as another process. Both tools get the same
frames from 13 PMUs and the true start, with no word of the fault. The peer has exact machines, controllers and
set-points and no load's size, and is run at three levels of process noise. Ours is run with its default options, and
with settings matched to the peer's at each of those levels.
"""

import json
import math
import os
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

import numpy as np
from targets import report

import grid
import ndae

LEVELS = (1e-3, 1e-4, 1e-5)  # in each frame; the peer takes a hundredth of it for δ and ω
RATE = 50
RUNS = 201  # of ours, which together take about as long as one of the peer's


def peers_case(data):
    kinds = {"PQ": "pq", "PV": "pv", "slack": "slack"}
    given = {int(row["bus"]): row for row in data["BusInit"]}
    buses = tuple(grid.Bus(n, kinds[given[n]["type"]] if n in given else "pq") for n in range(1, 40))
    loads = tuple(grid.Load(n, float(row["p"]) / 100, float(row["q"]) / 100) for n, row in given.items() if "q" in row)
    branches = tuple(
        grid.Branch(int(row["bus_i"]), int(row["bus_j"]), "1", *(float(row[key]) for key in ("r", "x", "b", "trafo")))
        for row in data["Line"]
    )
    names = {
        "TWOAXIS": "h=H d=D ra=R_s xd=x_d xq=x_q xdp=x_dprim xqp=x_qprim td0p=T_dprim tq0p=T_qprim",
        "IEEET1": "ka=KA ta=TA ke=KE te=TE kf=KF tf=TF",
        "TGOV1": "r=Rd t1=Tsv t3=Tch",
    }
    units, records = [], []
    for row in data["SynchronousTransient"]:
        bus = int(row["bus"])
        units.append(grid.Generator(bus, p=-float(given[bus]["p"]) / 100, v_set=float(given[bus]["v"])))
        for model, pairs in names.items():
            values = {ours: float(row[theirs]) for ours, theirs in (pair.split("=") for pair in pairs.split())}
            records.append(grid.DynamicRecord(model, bus, parameters=values))
    return grid.Case(
        "the peer's 39 buses", buses, branches, tuple(units), loads, dynamics=tuple(records), frequency=RATE
    )


def errors(run, delta, omega, voltage):
    pairs = zip((delta, omega, voltage), ("true_delta", "true_omega", "true_voltage"), strict=True)
    return np.array([np.sqrt(np.mean(np.abs(found - run[name])[:, 2 * RATE :] ** 2)) for found, name in pairs])


def matched_options(case, level):
    """The peer's knowledge and weights: no trust in the loads, and near-exact balances and stators elsewhere."""
    drift, typical = level * math.sqrt(RATE), np.median([math.hypot(load.p, load.q) for load in case.loads if load.p])
    weights = ndae.Weights(
        load=10, bus=1e-3 / typical, stator=1e-5, angle=drift / 100, speed=drift / 100, flux=drift, control=drift
    )
    model = ndae.ModelOptions(controllers=True, speed_voltage=False)
    return {"model": model, "integral": False, "weights": weights, "discrete": True}


def observe(case, channels, run, **options):
    """The errors, the median time of a frame over many runs, and the time of one run's calibration."""
    recording = ndae.Recording(np.arange(len(run["frames"])) / RATE, tuple(channels), run["frames"])
    observer = ndae.design(case, recording, **options).observer()
    seconds = np.median([observer.run(recording).seconds_per_frame for _ in range(RUNS)])
    estimate = observer.run(recording, observer.model.z0)
    angles = np.array([estimate[f"delta_{unit.name}"] for unit in case.generators])
    found = errors(run, angles, estimate.speeds.T - 1, estimate.voltage.T[run["buses"] - 1])
    return found, seconds, estimate.calibration_seconds


def main():
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        if len(sys.argv) < 2:
            venv.create(folder / "peer", with_pip=True)
            python = str(folder / "peer" / ("Scripts" if os.name == "nt" else "bin") / "python")
            subprocess.run([python, "-m", "pip", "install", "--quiet", "pydynamicestimator==0.4.7"], check=True)
        else:
            python = sys.argv[1]
        script = Path(__file__).with_name("peer_side.py")
        one_thread = os.environ | {"OMP_NUM_THREADS": "1"}  # its matrices are small, and threads slow it down
        subprocess.run(
            [python, "-W", "ignore", script, folder, *map(str, LEVELS)],
            env=one_thread,
            check=True,
            stdout=subprocess.DEVNULL,
        )
        data = json.loads((folder / "case.json").read_text())
        case, results = peers_case(data), {"peer": [], "default": [], "matched": []}
        for level in LEVELS:
            run = dict(np.load(folder / f"run-{level:g}.npz"))
            results["peer"].append((errors(run, run["delta"], run["omega"], run["voltage"]), float(run["seconds"]), 0))
            results["default"].append(observe(case, data["channels"], run))
            results["matched"].append(observe(case, data["channels"], run, **matched_options(case, level)))
    best = {tool: np.min([outcome[0] for outcome in runs], axis=0) for tool, runs in results.items()}
    frame, once = (
        {tool: np.median([outcome[k] for outcome in runs]) for tool, runs in results.items()} for k in (1, 2)
    )
    for tool, (delta, omega, voltage) in best.items():
        print(
            f"{tool:8} δ {delta:.1e}  ω {omega:.1e}  V {voltage:.1e}  {1e6 * frame[tool]:6.1f} µs a frame, "
            f"{frame['peer'] / frame[tool]:.0f} times the peer's speed; {1e3 * once[tool]:.0f} ms to calibrate"
        )
    for tool in ("default", "matched"):
        report(f"{tool}: our time in 500ths of the peer's", 500 * frame[tool] / frame["peer"], 1)
    for kind, ratio in zip(("δ", "ω", "V"), best["matched"] / best["peer"], strict=True):
        report(f"matched: our best {kind} error over the peer's best", ratio, 1)


if __name__ == "__main__":
    main()
