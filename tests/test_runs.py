"""Runs that meet one another, a full disk, too little memory, Ctrl-C or what a killed run left."""

import errno
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from support import blobs, molecule

import torchmra as mra
from torchmra._util import memory
from torchmra._util.clock import Clock
from torchmra._util.devices import whatever_the_default
from torchmra._util.memory import _left_in_groups
from torchmra.cli._folder import Folder, claimed
from torchmra.cli._particles import RelionFiles
from torchmra.images import ImageClassSearchSettings, ImageSettings
from torchmra.images.class2d._trainer import ImageMixture
from torchmra.volumes import AlignmentSettings, _metrics

STACK = mra.simulate_images(blobs(2, 16), 120, 0.2, seed=0, shift=1).float().numpy()
SHORT = ImageSettings(search=ImageClassSearchSettings(most_exchanges=1, last_stages=1))
ADD_FIGURE = Folder.add_figure


@pytest.fixture
def classify(run, monkeypatch):
    np.save("s.npy", STACK)
    monkeypatch.setattr(Folder, "add_figure", lambda *arguments: None)
    words = "images", "s.npy", "-K", 2, "--max-shift", 2, "--seed", 0
    return lambda *more: run(*words, *more, settings=SHORT)


def names(folder="."):
    return sorted(path.name for path in Path(folder).iterdir())


def test_runs_at_one_time_never_share_a_folder(classify):
    with claimed(None, "images", False) as first:
        assert f"Wrote {first.path}-2/" in classify()[1]
        for words in ("--out", first.path), ("--overwrite",):
            status, out, errors = classify(*words)
            assert (status, out, "Another run is writing" in errors) == (1, "", True)
    assert names() == ["s.npy", "torchmra-images-2"]
    assert not any(name.startswith(".") for name in names("torchmra-images-2"))


def test_a_run_that_fails_leaves_no_folder(classify):
    assert classify("--out", "a/b", "--diameter", 99)[0] == 1
    assert names() == ["s.npy"]


KILLED_WHILE_WRITING = """
import os, signal, sys
from torchmra.cli import main
os.fsync = lambda _: os.kill(os.getpid(), signal.SIGKILL)
main(sys.argv[1:])
"""


@pytest.mark.slow
def test_a_killed_run_frees_its_folder_and_the_next_clears_it(classify):
    subprocess.run([sys.executable, "-c", KILLED_WHILE_WRITING, "images", "s.npy", "-K", "2"])
    assert any(name.endswith(".partial") for name in names("torchmra-images"))
    Path("torchmra-images/.mine.partial").touch()
    assert "Wrote torchmra-images/" in classify()[1]
    assert [name for name in names("torchmra-images") if name[0] == "."] == [".mine.partial"]


def test_ctrl_c_does_not_replace_a_finished_result(classify, monkeypatch):
    classify("--out", "o")
    before = {name: Path("o", name).read_bytes() for name in names("o")}
    measure = ImageMixture.deviations
    monkeypatch.setattr(
        ImageMixture, "deviations", lambda *own: signal.raise_signal(signal.SIGINT) or measure(*own)
    )
    status, out, _ = classify("--out", "o", "--overwrite")
    assert (status, "so far to o/interrupted/" in out) == (130, True)
    assert before == {name: Path("o", name).read_bytes() for name in before}
    assert not mra.ImageResult.load("o/interrupted/result.npz").converged
    monkeypatch.setattr(ImageMixture, "deviations", measure)
    assert classify("--out", "o", "--overwrite")[0] == 0
    assert names("o") == list(before)


@pytest.mark.parametrize("last", ["copy", pytest.param("figure", marks=pytest.mark.slow)])
def test_a_full_disk_at_the_last_file_keeps_the_checkpoint(classify, monkeypatch, last):
    def full(*arguments):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        if last == "copy":
            patch.setattr(RelionFiles, "write_copy", full)
        else:
            patch.setattr(Folder, "add_figure", ADD_FIGURE)
            patch.setattr("torchmra._util.plots.png_writer", lambda figure: full)
        assert "No space left" in classify("--out", "o")[2]
    [checkpoint] = Path("o").glob("*.checkpoint")
    whole = checkpoint.read_bytes()
    assert "Resuming EM" in classify("--out", "o", "--overwrite")[1]
    for damaged in whole[: len(whole) // 2], b"":
        checkpoint.write_bytes(damaged)
        status, out, _ = classify("--out", "o", "--overwrite")
        assert (status, "is damaged" in out, checkpoint.exists()) == (0, True, False)


def test_what_cannot_fit_into_memory_is_refused_before_any_work(monkeypatch):
    monkeypatch.setattr(memory, "free_memory", lambda: 16e9)
    particles = torch.full((1, 1, 1), torch.nan).expand(200, 512, 512)
    with pytest.raises(ValueError, match=r"box of 512 pixels would take about 25\.\d GB"):
        mra.fit_volumes(particles, 1)
    with pytest.raises(ValueError, match="volumes of side 5000 would take"):
        mra.HeteroVolumeModel(5000, 2)
    with pytest.raises(MemoryError, match="no memory for 4,000,000"):
        whatever_the_default(torch.empty)(10**15)


def test_a_jobs_limit_counts_and_its_cache_does_not(tmp_path):
    files = {
        "job/memory.max": "1000",
        "job/memory.stat": "anon 300\nfile 600",
        "job/step/memory.max": "max",
        "memory/old/memory.limit_in_bytes": "500",
        "memory/old/memory.stat": "cache 400\ntotal_rss 50",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert _left_in_groups("0::/job/step\n3:cpu:/\n2:memory:/old", tmp_path) == [700, 450]


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux tells")
def test_the_free_memory_is_known():
    assert 1e7 < memory.free_memory() < 1e15


def test_no_pairs_of_volumes_are_aligned_once_time_is_up(monkeypatch):
    volumes, clock = torch.tensor(np.stack([molecule(16, seed) for seed in range(3)])), Clock(-9)
    monkeypatch.delattr(_metrics, "_best_pose")
    given = 0.7, AlignmentSettings(), clock
    assert (_metrics.in_one_frame(volumes, *given) - volumes).abs().max() < 0.1
    assert _metrics.agreement(volumes, volumes.flip(0), *given)[1].tolist() == [2, 1, 0]
    assert _metrics.likeness(volumes, *given) < 0.8
