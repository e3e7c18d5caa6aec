import argparse
import json
import os
import subprocess
import sys
from itertools import product
from pathlib import Path

import pandas as pd
import pytest
import torch
import yaml
from marks import slow
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams import metadata

from torchmra._util import monitor
from torchmra.sweep import _app, _cell, _config, _figures, _job

GRID = [
    "sweep",
    "experiment=known_weights",
    "L=16,25",
    "K=range(2,4)",
    "optimizer.restarts=8",
    "shards=2",
]


def table(run, folder):
    assert run("report", folder)[0] == 0
    return pd.read_csv(Path(folder, "results.csv"))


@pytest.mark.parametrize(
    "name",
    [
        slow("known_weights"),
        slow("unknown_weights"),
        "noise",
        "frontier",
        slow("frontier_dihedral"),
    ],
)
def test_quick_presets_recover_their_signals(run, name):
    assert run("sweep", f"experiment={name}_quick", "shards=1")[0] == 0
    rows = table(run, f"sweeps/{name}_quick")
    assert (rows[rows.K <= 2].relative_error < (0.1 if name == "noise" else 1e-6)).all()
    assert Path(f"sweeps/{name}_quick/{name}_quick.png").stat().st_size > 10_000


def test_the_images_experiment_runs_over_K_and_snr(run):
    assert run("sweep", "experiment=images_quick", "snr=1,4", "shards=1", "out=s")[0] == 0
    rows = table(run, "s")
    assert sorted(zip(rows.K, rows.snr, strict=True)) == [(1, 1), (1, 4), (2, 1), (2, 4)]
    assert (rows.relative_error < 0.1).all()


@pytest.mark.slow
def test_the_volumes_experiment_recovers_its_volume(run):
    words = "experiment=volumes_quick", "K=1", "optimizer.restarts=1", "tensorboard=true", "out=s"
    assert run("sweep", *words)[0] == 0
    assert table(run, "s").relative_error.tolist() == [pytest.approx(0, abs=0.3)]
    assert Path("s/volumes_quick.png").stat().st_size > 10_000


@pytest.mark.slow
@pytest.mark.parametrize("launcher", ["joblib", "submitit_local"])
def test_the_launcher_and_the_order_change_nothing(run, launcher):
    run(*GRID, "L=25,16", "out=a=1")
    command = [sys.executable, "-m", "torchmra", *GRID, f"launcher={launcher}", "out=b"]
    subprocess.run(command, check=True, capture_output=True)
    serial, parallel = (table(run, folder).drop(columns="seconds") for folder in ("a=1", "b"))
    assert len(serial) == 4
    pd.testing.assert_frame_equal(serial, parallel)


def test_joblib_launches_the_jobs(run):
    words = "L=8", "K=1", "shards=1", "launcher=joblib", "hydra.launcher.n_jobs=1"
    status, output, _ = run("sweep", *words)
    assert (status, "1 cells done, 0 failed" in output) == (0, True)


def test_slurms_launcher_is_set_to_requeue(run):
    status, output, _ = run("sweep", "launcher=submitit", "--cfg", "hydra")
    launcher = yaml.safe_load(output)["hydra"]["launcher"]
    assert (status, launcher["_target_"].rpartition(".")[2]) == (0, "SlurmLauncher")
    assert launcher["max_num_timeout"] > 0


def test_a_rerun_does_only_what_is_missing_or_failed(run, monkeypatch):
    solve, ran = _job.run_cell, []

    def flaky(config, cell, monitor):
        ran.append((cell.L, cell.K))
        if ran.count((16, 2)) == 1 and ran[-1] == (16, 2):
            raise RuntimeError("out of luck")
        return solve(config, cell, monitor)

    monkeypatch.setattr(_job, "run_cell", flaky)
    assert run(*GRID, "out=s")[0] == 1
    next(Path("s").glob("cells/*/L25_K3*")).unlink()
    assert "1 cells are missing" in run("report", "s")[1]
    assert table(run, "s").error.dropna().tolist() == ["RuntimeError: out of luck"]
    assert run(*GRID, "out=s")[0] == 0
    assert sorted(ran[4:]) == [(16, 2), (25, 3)]


@pytest.mark.slow
def test_different_settings_are_kept_apart(run):
    run("sweep", "L=12", "K=1", "optimizer.restarts=2,3", "out=s")
    run("sweep", "L=12", "K=1", "optimizer.restarts=4", "out=s")
    assert sorted(table(run, "s")["optimizer.restarts"]) == [2, 3, 4]
    stored = [json.loads(path.read_text()) for path in Path("s").glob("cells/*/*.json")]
    assert {record["settings"]["optimizer"]["restarts"] for record in stored} == {2, 3, 4}
    assert all(record["torchmra_version"] for record in stored)


def test_each_cell_has_one_row_of_hparams(run):
    run("sweep", "L=12", "K=1,2", "tensorboard=true", "out=s")
    runs = sorted({path.parent for path in Path("s").rglob("events.*")})
    assert len(runs) == 2
    for K, folder in enumerate(runs, 1):
        events = EventAccumulator(str(folder)).Reload()
        start = events.PluginTagToContent("hparams")[metadata.SESSION_START_INFO_TAG]
        assert metadata.parse_session_start_info_plugin_data(start).hparams["K"].number_value == K
        assert events.Scalars("result/relative_error")[0].value < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("choice", ["known_weights_quick,unknown_weights_quick", "glob(*ts_quick)"])
def test_a_swept_group_brings_its_own_grid_and_folder(run, choice):
    status, output, _ = run("sweep", f"experiment={choice}", "L=8", "shards=2")
    assert (status, output.count("3 cells done, 0 failed, 0 missing")) == (0, 2)
    folders = sorted(path.name for path in Path("sweeps").iterdir())
    assert folders == ["known_weights_quick", "unknown_weights_quick"]


@pytest.mark.slow
def test_the_keys_that_set_the_jobs_can_be_swept(run):
    words = "L=[8],[9,10]", "K=1", "shards=1,2", "out=s/${now:%f}"
    assert run("sweep", *words)[0] == 0
    assert len(list(Path("s").glob("*/cells/*/*.json"))) == 3


def test_a_config_of_ones_own_is_planned_too(run, monkeypatch):
    Path("mine/experiment").mkdir(parents=True)
    Path("mine/experiment/a.yaml").write_text("# @package _global_\nexperiment: {name: a}\nL: [8]")
    monkeypatch.setattr(_app, "run_job", lambda config: None)
    status, output, _ = run("sweep", "--config-dir", "mine", "experiment=a,custom")
    assert (status, output.count("0 cells done, 0 failed, 1 missing")) == (1, 2)


def test_a_bad_value_of_a_later_job_stops_the_sweep_at_once(run):
    status, _, errors = run("sweep", "L=8", "optimizer.restarts=2,0", "out=s")
    assert (status, Path("s").exists()) == (1, False)
    assert "restarts must be at least 1" in errors


def test_a_shard_by_hand_answers_for_its_own_cells(run):
    status, output, _ = run("sweep", "L=8,9", "K=1", "shard=1", "out=s")
    assert status == 0
    assert "1 cells done, 0 failed, 0 missing" in output
    assert "still lacks 1 cells" in output


def test_hydras_flags_pass_the_checks_of_python_3_14(run, monkeypatch):
    container = argparse.ArgumentParser.__mro__[2]
    add = container.add_argument

    def strict(*names, **options):
        assert isinstance(options.get("help") or "", str)
        return add(*names, **options)

    monkeypatch.setattr(container, "add_argument", strict)
    assert run("sweep", "L=8", "K=1")[0] == 0


# Slurm's commands for one job, which is told that its time is up during its first cell.
SLURM = {
    "sbatch": """export SLURM_JOB_ID=7 SLURM_JOB_NODELIST=here
        job=$(sed s/%j/7/g "$1")
        (TIME_IS_UP=1 bash -c "$job"; [[ -e requeued ]] && bash -c "$job"; touch over) &> log &
        echo Submitted batch job 7""",
    "srun": 'shift 5; exec "$@"',
    "scontrol": "touch requeued",
    "sacct": "echo 'JobID|State'; [[ -e over ]] && echo '7|COMPLETED' || echo '7|RUNNING'",
}
OUT_OF_TIME = """
import os, signal
if "TIME_IS_UP" in os.environ:
    from torchmra.sweep import _job
    _job.run_cell = lambda *own: signal.raise_signal(signal.SIGUSR2)
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("limit", "status", "words"),
    [([], 0, "1 cells done"), (["hydra.launcher.max_num_timeout=0"], 1, "0 failed, 1 missing")],
)
def test_a_slurm_job_that_times_out_is_requeued(run, monkeypatch, tmp_path, limit, status, words):
    for name, script in SLURM.items():
        Path(name).write_text(f"#!/bin/bash\n{script}\n")
        Path(name).chmod(0o755)
    Path("sitecustomize.py").write_text(OUT_OF_TIME)
    for variable in ("PATH", "PYTHONPATH"):
        monkeypatch.setenv(variable, str(tmp_path), prepend=os.pathsep)
    found = run("sweep", "L=8", "K=1", "launcher=submitit", "hydra.launcher.timeout_min=5", *limit)
    assert found[0] == status
    assert words in found[1]
    assert "this job is timed-out" in Path("log").read_text()
    assert Path("requeued").exists() == (status == 0)


OWN_ACTION = """
import torch, torchmra as mra

class Dimmed(mra.Action):
    def __init__(self, L, factor):
        super().__init__(L)
        self.factor = factor

    def orbit(self, signals):
        return torch.stack([signals, self.factor * signals.flip(1)], 1)
"""


@pytest.mark.slow
def test_a_class_of_ones_own_is_swept_over_N(run, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("own_actions.py").write_text(OWN_ACTION)
    words = "action._target_=own_actions.Dimmed", "+action.factor=0.5", "L=6", "K=1", "out=s"
    words += "N=1e2,1e4", "sigma=0.5,1", "experiment.methods=[moments,one_pass]", "tensorboard=true"
    assert run("sweep", *words, "shards=1")[0] == 0
    rows = table(run, "s")
    # A hundred rows at sigma = 1 are at the edge of what is trusted.
    assert rows.query("N > 100 or sigma < 1").recovered.tolist() == [True] * 6
    assert (rows.relative_error < 2 * rows.expected_error).all()
    bounds = rows.groupby(["sigma", "N"]).cramer_rao_bound.first()
    assert bounds[1, 100] == pytest.approx(10 * bounds[1, 10_000], rel=1e-3)
    assert Path("s/observations_needed.png").exists()
    events = EventAccumulator(str(next(Path("s").glob("tensorboard/*/*N100_*")))).Reload()
    start = events.PluginTagToContent("hparams")[metadata.SESSION_START_INFO_TAG]
    settings = metadata.parse_session_start_info_plugin_data(start).hparams
    assert (settings["N"].number_value, settings["action.factor"].number_value) == (100, 0.5)
    assert [events.Scalars(f"{own}/sigma")[0].step for own in ("moments", "one_pass")] == [0, 0]
    monkeypatch.setattr(_job, "run_cell", None)
    assert "4 cells done" in run("sweep", *words, "shards=1")[1]


@pytest.mark.slow
@pytest.mark.parametrize("action", ["shifts", "uneven_shifts", "dihedral", "windows", "rotations"])
def test_each_action_has_its_config(run, action):
    words = f"action={action}", "L=4" if action == "rotations" else "L=9", "K=1", "sigma=0.3"
    methods = {"shifts": "moments,refined,em", "dihedral": "one_pass"}.get(action, "moments")
    words += () if action == "shifts" else ("model=blind",)
    assert run("sweep", *words, "N=5000", f"experiment.methods=[{methods}]", "out=s")[0] == 0
    assert table(run, "s").recovered.all()


def test_signals_stay_the_same_along_sigma_and_N():
    def truths(**keys):
        config = _config.Config(L=[5], sigma=[1, 2], repeat=[0, 1], **keys)
        return {str(_cell.draw_truth(config, cell)[0]) for cell in config.cells()}

    assert (len(truths()), len(truths(N=[10, 20]))) == (4, 2)
    assert len(truths(data=_config.Data(same_signals=True))) == 2


@pytest.mark.slow
def test_signals_come_from_a_file(run):
    words = "sweep", "data.signals=own.csv", "K=1", "N=1000", "sigma=0.01", "out=s"
    for size in (1, 10):
        Path("own.csv").write_text(f"{3 * size},0,0,0,{4 * size},0,0\n1,2,3,4,5,6,8\n")
        assert run(*words)[0] == 0
    rows, bound = table(run, "s"), 0.01 * (7 / 1000) ** 0.5 / 5
    assert rows.L.tolist() == [7, 7]
    assert sorted(rows.cramer_rao_bound) == pytest.approx([bound / 10, bound], rel=0.01)
    assert "holds 2 signals" in run(*words, "K=3")[2]


def test_recorded_times_leave_out_the_log(tmp_path, monkeypatch):
    now = [0.0]
    monkeypatch.setattr(monitor.time, "perf_counter", lambda: now[0])

    class Slow(monitor.Subject):
        def draw(self, *arguments):
            now[0] += 100

    with monitor.Monitor(tmp_path) as log:
        now[0] += 1
        with log.off_the_clock():
            now[0] += 10
            log.record({}, Slow((2,)), torch.ones(1, 2), torch.ones(1))
        assert (now[0], log.seconds()) == (111, 1)


def test_figures_put_each_method_at_its_sigma_and_find_the_slope():
    rows = [
        {"settings": "a", "L": 5, "K": 1, "sigma": sigma, "N": N, "method": method, "capped": None}
        | {"relative_error": sigma**2 / N**0.5, "seconds": 1}
        for sigma, N, method in product([1, 2], [10, 10**4], ["moments", "em"])
    ]
    settings = {"model": {"known_weights": True}, "data": {}}
    lines = _figures.draw_sweep(rows, settings).axes[0].lines
    assert {x for line in lines for x in line.get_xdata()} == {1, 2}
    needs = _figures.draw_needs(rows, {"a": ""}).axes[0].lines[0]
    assert (needs.get_ydata(), needs.get_label()[-3:]) == (pytest.approx([100, 1600]), "4.0")
