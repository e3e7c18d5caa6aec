import json
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams import metadata

from torchmra.sweep import _job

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


@pytest.mark.parametrize("name", ["known_weights", "unknown_weights", "noise", "frontier"])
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


@pytest.mark.parametrize("launcher", ["joblib", "submitit_local"])
def test_the_launcher_and_the_order_change_nothing(run, launcher):
    run(*GRID, "L=25,16", "out=a=1")
    command = [sys.executable, "-m", "torchmra", *GRID, f"launcher={launcher}", "out=b"]
    subprocess.run(command, check=True, capture_output=True)
    serial, parallel = (table(run, folder).drop(columns="seconds") for folder in ("a=1", "b"))
    assert len(serial) == 4
    pd.testing.assert_frame_equal(serial, parallel)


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
