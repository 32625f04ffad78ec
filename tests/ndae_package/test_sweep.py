import os
import socket
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import grid
import ndae
import ndae.models
from ndae._cli.main import main
from ndae._numerics.workers import WorkerDied, run_tasks

STUDY = """
case = "wscc9"
duration = 3
settle = 0.5
seeds = 3
parameter_errors = [0, 0.1]
estimators = ["ndae", "lav+ekf"]
tune = false

[[contingencies]]
name = "=1+1 <b>step</b>"
events = [{ type = "load_step", time = 1, change = 0.05 }]

[[contingencies]]
name = "no such bus"
events = [{ type = "bus_fault", time = 1, bus = 99 }]

[[contingencies]]
name = "too long"
events = [{ type = "bus_fault", time = 1, bus = 8, duration = 0.8 }]
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sweep")
    (folder / "study.toml").write_text(STUDY)
    assert main(["sweep", str(folder / "study.toml"), "--out", str(folder / "one"), "--workers", "1"]) == 0
    return folder


def assert_same(folder, name):
    for table in ("runs.csv", "summary.csv"):
        assert (folder / name / table).read_bytes() == (folder / "one" / table).read_bytes()


def test_every_run_is_recorded_and_a_failure_stops_nothing(folder):
    runs = pd.read_csv(folder / "one/runs.csv")
    statuses = runs.groupby("contingency")["status"].agg(set).to_dict()
    assert len(runs) == 36 and statuses == {
        "'=1+1 <b>step</b>": {"ok"},
        "no such bus": {"failed"},
        "too long": {"unstable"},
    }
    assert "no bus 99" in runs["message"][runs["status"] == "failed"].iloc[0]
    angles = runs[runs["estimator"] == "ndae"].groupby("parameter_error")["delta"]
    assert angles.max()[0] < 0.002 < angles.min()[0.1] and angles.nunique().tolist() == [3, 3]
    assert "&lt;b&gt;step" in (page := (folder / "one/report.html").read_text(encoding="utf-8")) and "<b>" not in page


def test_the_interval_matches_students(folder):
    study = replace(ndae.read_study(folder / "study.toml"), estimators=("ndae",))
    values = np.random.default_rng(0).normal(5, 1, 200)
    runs = pd.DataFrame(dict.fromkeys(("delta", "omega", "voltage"), values) | {"status": "ok"})
    row = ndae.Sweep(
        study, "", runs.assign(placement="4", noise=0, parameter_error=0, estimator="ndae"), 0
    ).summary.iloc[0]
    assert (row.ci_low, row.ci_high) == pytest.approx(
        stats.t.interval(0.95, 199, values.mean(), stats.sem(values)), abs=0.015
    )


def test_a_killed_study_on_two_workers_resumes_to_the_same_tables(folder):
    command = [sys.executable, "-m", "ndae", "sweep", folder / "study.toml", "--out", folder / "two", "--workers", "2"]
    journal, process = (
        folder / "two/journal.jsonl",
        subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL),
    )
    while process.poll() is None and not (journal.exists() and journal.read_text().count('"ok"') >= 4):
        time.sleep(0.01)
    process.kill()
    process.wait()
    journal.write_text(journal.read_text() + '\n{"format_version": 1, "key": "cut sho')
    assert ndae.sweep(ndae.read_study(folder / "study.toml"), folder / "two", workers=2).resumed >= 2
    assert_same(folder, "two")


def test_a_grown_study_runs_only_what_is_new_and_a_changed_one_all(folder, tmp_path):
    study = replace(ndae.read_study(folder / "study.toml"), contingencies=(), estimators=("ndae",), seeds=1)
    assert ndae.sweep(study, tmp_path, workers=1).resumed == 0
    assert ndae.sweep(replace(study, seeds=2), tmp_path, workers=1).resumed == 2
    assert ndae.sweep(replace(study, duration=2), tmp_path, workers=1).resumed == 0


def test_a_dask_cluster_gives_the_same_tables(folder):
    from distributed import LocalCluster

    with LocalCluster(host="127.0.0.1", n_workers=2, threads_per_worker=2, dashboard_address="127.0.0.1:0") as cluster:
        assert (
            main(
                [
                    "sweep",
                    str(folder / "study.toml"),
                    "--out",
                    str(folder / "dask"),
                    "--scheduler",
                    cluster.scheduler_address,
                ]
            )
            == 0
        )
    assert_same(folder, "dask")


def test_a_task_that_kills_its_worker_is_the_only_one_lost():
    results = dict(run_tasks(lambda k: os._exit(1) if k == 2 else k * k, zip(range(7)), 2))
    assert isinstance(results.pop(2), WorkerDied) and results == {k: k * k for k in (0, 1, 3, 4, 5, 6)}


def test_every_line_leaves_out_what_would_split_the_grid():
    names = [contingency.name for contingency in ndae.Every("line_fault").contingencies(ndae.load_case("ieee39"))]
    assert "fault on 1_2_1" in names and "fault on 16_19_1" not in names and "fault on 2_30_1" not in names


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("seeds = 3", "sedes = 3", "no key `sedes`"),
        ("lav+ekf", "kalman", "no estimator kalman"),
        ("0.1]", "10]", "a share from 0"),
        ("seeds = 3", "seeds = 1_000_000_000", "over the limit"),
        ("seeds = 3", "placements = [4, 66]", "no bus 66"),
        ("too long", "no such bus", "two contingencies"),
    ],
)
def test_a_wrong_study_is_refused_before_any_run(tmp_path, capsys, old, new, message):
    (tmp_path / "s.toml").write_text(STUDY.replace(old, new))
    assert main(["sweep", str(tmp_path / "s.toml"), "--out", str(tmp_path / "out")]) == 1
    assert message in capsys.readouterr().err and not (tmp_path / "out").exists()


def test_workers_know_the_users_own_models(tmp_path):
    class Stiff(ndae.models.Governor):
        name, parameters = "STIFF", "R"

        @staticmethod
        def equations(e, p, reference):
            return e.lag("servo", reference - e.speed / p.R, 0.2)

    (tmp_path / "g.csv").write_text("bus,model,R\n1,STIFF,0.002\n")
    machines = str(Path(grid.__file__).parent / "_cases/wscc9_machines.csv"), str(tmp_path / "g.csv")
    step = ndae.Contingency("step", (ndae.LoadStep(time=1, change=0.1),))
    study = ndae.Study("wscc9", machines=machines, contingencies=(step,), duration=3)
    here, there, without = (
        ndae.sweep(variant, tmp_path / str(k), workers=workers).runs["omega"].item()
        for k, (variant, workers) in enumerate([(study, 1), (study, 2), (replace(study, machines=machines[:1]), 1)])
    )
    assert here == there != without


def test_a_lost_scheduler_gives_a_message_and_no_traceback(tmp_path):
    (tmp_path / "s.toml").write_text('case = "wscc9"\nseeds = 3')
    with socket.socket() as spare:
        spare.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{spare.getsockname()[1]}"
    serve = f"""
import asyncio, os, distributed
async def main():
    async with distributed.Scheduler(host="{address}", dashboard_address="127.0.0.1:0") as scheduler:
        print(flush=True)
        while not scheduler.tasks:
            await asyncio.sleep(0.1)
        os._exit(1)
asyncio.run(main())
"""
    with subprocess.Popen([sys.executable, "-c", serve], stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as server:
        server.stdout.readline()
        command = [sys.executable, "-m", "ndae", "sweep", "s.toml", "--out", "out", "--scheduler", address]
        try:
            done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=120)
        finally:
            server.kill()
    assert done.returncode == 1 and "was lost" in done.stderr and "Traceback" not in done.stderr
