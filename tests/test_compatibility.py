"""What the releases offered still works. Their records in ``formats/`` are never rewritten."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from support import arrays, assert_near, dense_moments
from surface import surface

import torchmra as mra
from torchmra.io import _batch, as_files

FORMATS = Path(__file__).with_name("formats")
RELEASED, TODAY = json.loads((FORMATS / "surface_1.json").read_text()), surface()
ROWS = torch.from_numpy(np.load(FORMATS / "observations.npy"))


def assert_binds(old, new):
    """An argument that was required may have got a default."""
    required = {p[0] for p in old if p[2] is None}
    new = [[*p[:2], None] if p[0] in required else p for p in new]
    positional = [p for p in old if p[1] != "KEYWORD_ONLY"]
    assert new[: len(positional)] == positional
    assert [p for p in old if p not in new] == []
    assert [p for p in new if p not in old and p[2] is None] == []


def test_every_name_and_config_key_is_still_there():
    assert set(RELEASED["attributes"]) <= set(TODAY["attributes"])
    assert RELEASED["keys"].items() <= TODAY["keys"].items()


@pytest.mark.parametrize("name", RELEASED["calls"])
def test_a_released_call_binds_as_it_did(name):
    old, new = RELEASED["calls"][name], TODAY["calls"][name]
    if name == "fit":
        old = [[*p[:2], "'auto'"] if p[0] == "refine" else p for p in old]
    assert_binds(old, new)


def test_the_third_releases_surface_is_whole():
    released = json.loads((FORMATS / "surface_3.json").read_text())
    assert set(released["attributes"]) <= set(TODAY["attributes"])
    assert released["keys"].items() <= TODAY["keys"].items()
    assert [flag for flag, form in released["flags"].items() if TODAY["flags"][flag] != form] == []
    for name, old in released["calls"].items():
        assert_binds(old, TODAY["calls"][name])


def test_every_flag_is_still_there():
    changed = [flag for flag, form in RELEASED["flags"].items() if TODAY["flags"].get(flag) != form]
    assert changed == ["fit --refine"]
    assert TODAY["flags"]["fit --refine"] == [0, "'auto'", []]


def test_released_modules_load_and_compute_the_same():
    saved, stack = torch.load(FORMATS / "modules_1.pt"), np.load(FORMATS / "stack.npy")
    modules = {
        "loss": mra.MomentLoss(mra.compute_moments(ROWS + 1), 1.0),
        "image_loss": mra.ImageMomentLoss(2 * stack, 2),
        "model": mra.HeteroMRAModel(8, 2),
    }
    for name, module in modules.items():
        module.load_state_dict(saved["states"][name])
    assert_near(modules["loss"](ROWS[:2]), saved["loss"])
    assert_near(modules["image_loss"](stack[:2]), saved["image_loss"], 1e-5)
    assert_near(mra.ImageMomentLoss(stack, 2)(stack[:2]), saved["image_loss"], 1e-4)
    assert torch.equal(modules["model"].signals, saved["signals"])


def test_a_released_checkpoint_resumes(run, monkeypatch):
    np.save("y.npy", ROWS)
    monkeypatch.setattr(_batch, "BATCH_NUMBERS", ROWS.numel() // 2)
    with (
        np.load(FORMATS / "checkpoint_1.npz") as stored,
        Path("m.npz.0of1.checkpoint").open("wb") as file,
    ):
        np.savez(file, **{**stored, "input": as_files("y.npy").fingerprint()})
    assert "Resuming after 20" in run("moments", "y.npy", "--out", "m.npz")[1]
    assert_near(arrays(mra.Moments.load("m.npz")), dense_moments(ROWS))


def test_a_released_sweep_is_found_done(run):
    shutil.copytree(FORMATS / "sweep_1", "s")
    [cell] = Path("s").glob("cells/*/*")
    before = cell.read_text()
    assert "1 cells done" in run("sweep", "L=12", "K=1", "out=s")[1]
    assert cell.read_text() == before


@pytest.mark.slow
def test_cells_of_all_versions_make_one_report(run):
    for version in (1, 2, 3):
        shutil.copytree(FORMATS / f"sweep_{version}", "s", dirs_exist_ok=True)
    assert run("report", "s")[1].count("1 cells, 1 recovered") == 3
    assert "0.005375" in Path("s/results.csv").read_text()  # The bound.


def test_released_files_serve_as_far_as_they_can():
    assert mra.fit(FORMATS / "moments_1.npz", 1, seed=0).count == len(ROWS)
    with pytest.raises(ValueError, match="no bands of energy"):
        mra.fit(FORMATS / "moments_1.npz", 1, model="junk")
    result = mra.FitResult.load(FORMATS / "result_1.npz")
    assert (result.nuisances, result.outliers) == ({}, 0)
    assert mra.assign(ROWS, result).gains.tolist() == [1] * len(ROWS)
    assert "not checked" in mra.ImageResult.load(FORMATS / "images_1.npz").summary()
