import csv
import json
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.io
from _recordings import record
from support import arrays, assert_near, gaussian
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchmra as mra
from torchmra._util.face import inner
from torchmra._util.monitor import Monitor
from torchmra.io import _batch
from torchmra.moments import Checkpoint
from torchmra.signals.nuisances import NUISANCES

TRUTH = gaussian(2, 16)
ROWS = mra.simulate(TRUTH, 3000, 0.3, [0.3, 0.7], seed=0)


@pytest.fixture(autouse=True)
def observations(run):
    np.save("y.npy", ROWS)


def summary(folder):
    return json.loads(Path(folder, "summary.json").read_text())


def test_demo_recovers_its_signals_and_never_overwrites(run):
    for folder in ("torchmra-demo", "torchmra-demo-2"):
        assert run("demo", "-N", 20_000, "--sigma", 0.5)[0] == 0
        assert summary(folder)["relative_error"] < 0.03


def test_fit_writes_every_output(run):
    names = [f"=cmd|{j}" for j in range(3000)]
    pd.DataFrame(ROWS.numpy(), names).to_csv("y.csv")
    status, out, _ = run(
        "fit",
        "y.csv",
        "-K",
        2,
        "--refine",
        "--assign",
        "--format",
        "csv",
        "--format",
        "mat",
        "--out",
        "o",
    )
    assert status == 0
    assert "L = 16 from N = 3,000" in out
    result = mra.FitResult.load("o/result.npz")
    assert mra.relative_error(TRUTH, result.signals) < 0.02
    assert_near(np.loadtxt("o/signals.csv", delimiter=","), result.signals, 0)
    assert_near(scipy.io.loadmat("o/result.mat")["signals"].T, result.signals, 0)
    assert summary("o")["weights"] == result.weights.tolist()
    assert Path("o/signals.png").read_bytes().startswith(b"\x89PNG")
    with Path("o/assignments.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [row["name"] for row in rows] == [f"'{name}" for name in names]
    assert [int(row["shift"]) for row in rows] == mra.assign(ROWS, result).shifts.tolist()
    assert list(rows[0])[4:] == [
        "shift",
        "probability_0",
        "probability_1",
        "fine_shift",
        "gain",
        "outlier",
        "log_likelihood",
    ]


def test_fit_names_what_it_found_and_flags_the_rows(run):
    np.save("z.npy", record({"baseline", "spike"}, 32, 3000, 0.3)[1])
    assert (
        "1 row set aside" in run("fit", "z.npy", "-K", 3, "--assign", "--seed", 0, "--out", "o")[1]
    )
    assert list(summary("o")["nuisances"]) == ["baseline", "spike"]
    assert pd.read_csv("o/assignments.csv").query("outlier == 1").row.tolist() == [17]


def test_advice_is_in_the_terms_of_the_caller(run):
    rows = record({"ramp"}, 32, 3000, 0.3)[1]
    np.save("z.npy", rows)
    words = "fit", "z.npy", "-K", 1, "--model", "paper", "--no-refine", "--seed", 0, "--out", "o"
    for text in run(*words)[1], summary("o")["text"]:
        assert "fit the rows with --refine" in text
    assert "fit the rows with refine=True" in str(mra.FitResult.load("o/result.npz"))


def test_a_result_is_replaced_only_on_request_and_then_whole(run):
    run("fit", "y.npy", "-K", 2, "--assign", "--out", "o")
    status, _, errors = run("fit", "y.npy", "-K", 1, "--out", "o")
    assert (status, summary("o")["K"]) == (1, 2)
    assert "--overwrite" in errors
    assert run("fit", "y.npy", "-K", 1, "--no-refine", "--out", "o", "--overwrite")[0] == 0
    assert summary("o")["K"] == 1
    assert not Path("o/assignments.csv").exists()


def test_results_beside_the_data_are_not_read_as_data(run):
    for _ in range(2):
        run("fit", ".", "-K", 2, "--format", "csv", "--out", ".", "--overwrite")
        assert summary(".")["files"] == ["y.npy"]


def test_moments_files_made_apart_merge_in_fit(run):
    for name, part in (("a", ROWS[:1000]), ("b", ROWS[1000:])):
        np.save(name, part)
        assert run("moments", f"{name}.npy", "--out", f"{name}.npz")[0] == 0
    assert run("moments", "b.npy", "--out", "a.npz")[0] == 1
    assert run("fit", "a.npz", "b.npz", "-K", "auto", "--seed", 0, "--out", "o")[0] == 0
    merged, whole = mra.FitResult.load("o/result.npz"), mra.fit(ROWS, 2, refine=False, seed=0)
    assert mra.relative_error(whole.signals, merged.signals) < 1e-4
    assert "No scoring within the pass: it needs the rows" in merged.summary()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("fit missing.npy -K 2", "No file"),
        ("fit y.npy -K 0", "at least 1"),
        ("fit y.npy -K 2 --sigma -1", "sigma"),
        ("fit y.npy -K 2 --weights 0.5,0.6", "distribution"),
        ("fit y.npy -K 2 --model wobble", "baseline"),
        ("moments y.npy --out m.npz --basis y.npy", "stacks of images"),
        ("fit y.npy -K 2 --device nowhere", "--device"),
        ("fit y.npy -K 2 --out y.npy/below", "Cannot write"),
        ("moments y.npy --out y.npy/m.npz", "Cannot write"),
        ("moments y.npy --out y.npy --overwrite", "input as well"),
        ("images y.npy -K 2", "(N, H, W)"),
        ("report nowhere", "no sweep"),
        ("sweep K=0", "at least 1"),
        ("sweep optimizer.restarts=many", "restarts"),
        ("sweep experiment=nothing", "known_weights"),
    ],
)
def test_a_mistake_is_one_line_and_leaves_nothing(run, words, message):
    status, out, errors = run(*words.split())
    assert (status, out, errors.count("\n")) == (1, "", 1)
    assert message in errors
    assert [path.name for path in Path().iterdir()] == ["y.npy"]


def test_ctrl_c_writes_the_best_result_so_far(run, monkeypatch):
    monkeypatch.setattr(
        Monitor,
        "stage",
        lambda _, name, *a, **k: "fit" in name and signal.raise_signal(signal.SIGINT),
    )
    assert run("fit", "y.npy", "-K", 2, "--refine", "--out", "o")[0] == 130
    assert summary("o")["interrupted"]
    assert mra.FitResult.load("o/result.npz").signals.isfinite().all()


KILLED_AT_THIRD_SAVE = """
import os, signal, sys
from torchmra.cli import main
from torchmra.io import _batch
_batch.BATCH_NUMBERS = 4000
calls = iter(range(99))
os.fsync = lambda _: next(calls) == 2 and os.kill(os.getpid(), signal.SIGKILL)
main(sys.argv[1:])
"""


def test_a_killed_pass_resumes_without_counting_twice(run, monkeypatch):
    words = ["moments", "y.npy", "--out", "m.npz", "--checkpoint-seconds", "0"]
    killed = subprocess.run([sys.executable, "-c", KILLED_AT_THIRD_SAVE, *words], check=False)
    assert killed.returncode == -signal.SIGKILL
    assert not Path("m.npz").exists()
    monkeypatch.setattr(_batch, "BATCH_NUMBERS", 4000)
    assert "Resuming after 500" in run(*words)[1]
    moments = mra.Moments.load("m.npz")
    assert moments.count == 3000
    assert_near(arrays(moments), arrays(mra.compute_moments(ROWS)))
    assert run(*words)[0] == 0
    assert sorted(path.name for path in Path().iterdir()) == ["m.npz", "y.npy"]


def test_a_changed_input_voids_the_checkpoint(run):
    checkpoint = Checkpoint(Path("m.npz"), inner(mra.ObservationFiles("y.npy")), 0, False)
    checkpoint.advance(inner(mra.compute_moments(ROWS)).fields, 0)
    np.save("y.npy", 2 * ROWS)
    assert "input has changed" in run("moments", "y.npy", "--out", "m.npz")[2]
    assert_near(arrays(mra.Moments.load("m.npz")), arrays(mra.compute_moments(2 * ROWS)))


def test_tensorboard_shows_the_fit_and_its_refinement(run):
    np.save("x.npy", TRUTH)
    run(
        "fit",
        "y.npy",
        "-K",
        2,
        "--refine",
        "--log-dir",
        "log",
        "--truth",
        "x.npy",
        "--seed",
        0,
        "--out",
        "o",
    )
    events = EventAccumulator("log").Reload()

    def values(tag):
        return np.array([event.value for event in events.Scalars(tag)])

    terms = sum(values(f"cost/{name}") for name in ("mean", "power_spectrum", "bispectrum"))
    assert terms == pytest.approx(values("cost/total"), rel=1e-5)
    assert values("gradient_norm")[-1] < values("gradient_norm")[0]
    assert values("relative_error")[-1] == pytest.approx(summary("o")["relative_error"])
    assert values("weights/0")[-1] + values("weights/1")[-1] == pytest.approx(1)
    assert len(values("em/log_posterior")) > 1
    assert len(events.Images("signals")) > 2
    unlogged = mra.fit(ROWS, 2, refine=True, seed=0)
    assert_near(mra.FitResult.load("o/result.npz").signals, unlogged.signals)


@pytest.mark.parametrize("words", ["--help", "--version", "fit --help", "fit a -K 1 --wrong"])
def test_the_parser_answers_without_torch(words):
    command = [sys.executable, "-X", "importtime", "-m", "torchmra", *words.split()]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == (2 if "wrong" in words else 0)
    imported = {line.rpartition(" ")[2] for line in done.stderr.splitlines()}
    assert imported & {"torch", "numpy", "argparse"} == {"argparse"}
    if words == "fit --help":
        assert all(name in done.stdout for name in NUISANCES)


@pytest.mark.slow
def test_the_demo_needs_only_what_its_make_target_installs(tmp_path):
    absent = "geoopt", "h5py", "hydra", "mrcfile", "omegaconf", "tensorboard", "yaml"
    script = f"""
import sys
sys.modules.update(dict.fromkeys({absent}))
from torchmra.cli import main
print(main("demo -L 12 -K 1 -N 2000".split()), main(["sweep"]))
"""
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True, check=True
    )
    assert done.stdout.endswith("0 1\n")
    assert "This needs hydra; install" in done.stderr
