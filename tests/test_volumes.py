"""Volumes by EM, from a STAR file that was simulated with no help from torchmra."""

import json
import shutil
import signal
from dataclasses import replace
from pathlib import Path

import _relion
import mrcfile
import numpy as np
import pytest
import starfile
import torch
from _mixtures import best_match, close_poses, conformations, rotations_of, write_particles
from _particles import write_star
from marks import slow
from support import BRISK_VOLUMES, SHORT_VOLUMES, fit_with, gaussian, molecule
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchmra as mra
from torchmra.cli import main
from torchmra.volumes import VolumeSettings
from torchmra.volumes.em import AbInitioSearch, Refiner

SIDE, N = 21, 900
TRUTH = conformations(molecule(SIDE), "turned")
FORMATS = Path(__file__).with_name("formats")


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    """Its last 40 images are noise alone."""
    folder = tmp_path_factory.mktemp("project")
    classes, rotations = write_particles(
        folder, TRUTH, [0.6, 0.4], N + 40, 1.0, pixel=8.0, preferred=0.3
    )
    with mrcfile.open(folder / "particles.mrcs", "r+") as stack:
        stack.data[N:] = gaussian(40, SIDE, SIDE).numpy()
    return folder, classes[:N], rotations[:N]


@pytest.fixture(scope="module", params=["brisk", slow("default")])
def settings(request):
    return BRISK_VOLUMES if request.param == "brisk" else VolumeSettings()


@pytest.fixture(scope="module")
def out(project, settings, tmp_path_factory):
    star, out = project[0] / "particles.star", tmp_path_factory.mktemp("out")
    words = ["volumes", str(star), "-K", "2", "--seed", "0", "--out", str(out)]
    assert main(words, settings=settings) == 0
    return out


@pytest.fixture
def quickly(run, project):
    def quickly(*words, settings=SHORT_VOLUMES):
        star = project[0] / "particles.star"
        return run("volumes", star, "--restarts", 2, "--out", "o", *words, settings=settings)

    return quickly


def test_two_conformations_are_separated_and_trusted(project, out):
    result, rows = (
        mra.VolumeResult.load(out / "result.npz"),
        starfile.read(out / "particles.star")["particles"],
    )
    numbers = rows.rlnClassNumber.to_numpy()
    assert best_match(project[1], numbers[:N], 2) == ((0, 1), pytest.approx(1, abs=0.1))
    assert (numbers[N:] == 0).mean() > 0.9
    assert result.weights.tolist() == pytest.approx([0.6, 0.4], abs=0.05)
    for truth, found in zip(TRUTH, mra.align_volumes(TRUTH, result.volumes).signals, strict=True):
        assert np.corrcoef(truth.ravel(), found.flatten())[0, 1] > 0.95
    assert result.fits_data
    assert ((result.resolutions >= 16) & (result.resolutions < 35)).all()


def test_both_volumes_have_their_poses_in_one_frame(project, out):
    rows = starfile.read(out / "particles.star")["particles"][:N]
    assert close_poses(rotations_of(rows), project[2]) > 0.85 * N
    directions = mra.VolumeResult.load(out / "result.npz").directions
    assert (directions.amax(1) > 3 * directions.mean(1)).all()


def test_the_maps_are_written_with_their_voxel_size(out):
    result = mra.VolumeResult.load(out / "result.npz")
    for name, volume in {"2": result.volumes[1], "1_half2": result.half_maps[1, 0]}.items():
        with mrcfile.open(out / f"volume_{name}.mrc") as file:
            assert (file.voxel_size.x, file.is_volume()) == (8.0, True)
            assert np.array_equal(file.data, volume)
    assert json.loads((out / "summary.json").read_text())["counts"] == result.counts.tolist()
    assert (out / "volumes.png").stat().st_size > 10_000


@pytest.mark.skipif(not shutil.which("relion_reconstruct"), reason="RELION is not installed")
def test_relion_makes_the_same_map_from_the_poses(run, settings):
    """RELION takes even boxes only."""
    ctf, volume = mra.CTF(8.0, np.linspace(1e4, 3e4, 500)), molecule(20)[None]
    mrcfile.write(
        "a.mrcs", mra.simulate_particles(volume, 500, 0.2, seed=0, shift=1.0, ctf=ctf).numpy()
    )
    rows = (f"{j + 1}@a.mrcs {d} {d} 0 1" for j, d in enumerate(ctf.defocus))
    write_star(".", "300 2.7 0.1 8.0 20", rows)
    words = "-K", 1, "--seed", 0, "--restarts", 1, "--out", "o"
    assert run("volumes", "particles.star", *words, settings=settings)[0] == 0
    ours, theirs = mrcfile.read("o/volume_1.mrc"), _relion.reconstruct(Path(), "o/particles.star")
    assert np.corrcoef(ours.ravel(), theirs.ravel())[0, 1] > 0.9
    assert "One start cannot be checked" in mra.VolumeResult.load("o/result.npz").summary()


def test_assignments_agree_with_the_star_file(project, out):
    result, rows = (
        mra.VolumeResult.load(out / "result.npz"),
        starfile.read(out / "particles.star")["particles"],
    )
    found = mra.assign_volumes(project[0] / "particles.star", result)
    assert (((found.classes + 1) * ~found.outliers).numpy() == rows.rlnClassNumber).mean() > 0.97
    assert np.median(abs(found.rotations.numpy() - rotations_of(rows))) < 0.02
    origins = rows[["rlnOriginYAngst", "rlnOriginXAngst"]].to_numpy()
    assert np.median(abs(8.0 * found.shifts.numpy() + origins)) < 0.5
    with pytest.raises(ValueError, match="fitted with CTFs"):
        mra.assign_volumes(project[0] / "particles.mrcs", result)


def test_one_structure_twice_is_called_the_same(settings):
    particles = mra.simulate_particles(TRUTH[:1], 600, 0.3, seed=0)
    result = fit_with(settings, particles, 2, restarts=1)
    assert "same_volumes" in result.failed_checks


@pytest.mark.slow
def test_a_small_particle_in_a_roomy_box_is_found(settings):
    truth = np.pad(molecule(18), 15)[None]
    result = fit_with(settings, mra.simulate_particles(truth, 300, 0.3, seed=0), 1, restarts=1)
    found = mra.align_volumes(truth, result.volumes).signals
    assert np.corrcoef(truth.ravel(), found.flatten())[0, 1] > 0.95


def test_particles_without_noise_that_fill_their_box_do_not_make_em_diverge(settings):
    particles = mra.simulate_particles(molecule(24)[None], 200, 0.0, seed=0, shift=0.7)
    assert fit_with(settings, particles, 1, restarts=1, diameter=24).cost < -20


def test_noise_gives_no_trusted_map(settings):
    result = fit_with(settings, gaussian(400, 20, 20).float(), 1, restarts=2)
    assert result.summary().startswith("Do NOT trust this map. Independent starts did not")
    assert result.resolutions.isinf().all()


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (torch.zeros(150, 20, 20), {"K": 2}, "150 particles are too few for K = 2"),
        (gaussian(20, 20, 20).repeat(10, 1, 1), {"K": 1}, "20 different particles are too few"),
        (torch.zeros(150, 12, 12), {"K": 1}, "too small"),
        (torch.zeros(50, 20, 20), {"K": "auto"}, "at least 100,"),
        (torch.zeros(150, 20, 20), {"K": 1, "diameter": 50}, "diameter must be from"),
        (torch.zeros(150, 20, 20), {"K": 1, "diameter": 9, "refine": False}, "Only EM uses"),
    ],
)
def test_bad_input_is_refused(source, options, message):
    with pytest.raises(ValueError, match=message):
        mra.fit_volumes(source, **options)


@pytest.mark.parametrize(("kind", "method"), [(AbInitioSearch, "add_start"), (Refiner, "run")])
def test_a_killed_run_resumes_to_the_same_result(quickly, monkeypatch, kind, method):
    work, calls = getattr(kind, method), []

    def killed_at_the_second(*arguments):
        calls.append(None)
        if len(calls) == 2:
            raise OSError("Killed.")
        return work(*arguments)

    monkeypatch.setattr(kind, method, killed_at_the_second)
    assert quickly("-K", 1, "--seed", 3, "--checkpoint-seconds", 0)[0] == 1
    assert "Resuming EM after" in quickly("-K", 1)[1]
    resumed, before = mrcfile.read("o/volume_1.mrc"), len(calls)
    assert not list(Path("o").glob("*.checkpoint"))
    quickly("-K", 1, "--seed", 3, "--overwrite")
    assert np.allclose(resumed, mrcfile.read("o/volume_1.mrc"), atol=1e-4)
    assert len(calls) - before == before - 1


def test_ctrl_c_writes_the_best_so_far(quickly, monkeypatch):
    add = AbInitioSearch.add_start
    monkeypatch.setattr(
        AbInitioSearch, "add_start", lambda *own: add(*own) or signal.raise_signal(signal.SIGINT)
    )
    status, text, _ = quickly("-K", 1)
    assert (status, "Do NOT trust" in text, "best result so far" in text) == (130, True, True)
    assert mrcfile.read("o/volume_1.mrc").shape == (SIDE,) * 3


def test_a_run_out_of_time_places_the_particles_and_claims_no_resolution(quickly):
    assert quickly("-K", 2, "--max-seconds", 1e-3, "--log-dir", "log")[::2] == (0, "")
    result = mra.VolumeResult.load("o/result.npz")
    assert (result.converged, result.resolutions) == (False, None)
    assert "unclassified" in result.failed_checks
    assert len(starfile.read("o/particles.star")["particles"]) == N + 40
    assert "resolution/1" in EventAccumulator("log").Reload().Tags()["scalars"]
    assert "exists" in quickly("-K", 1)[2]
    quickly("-K", 1, "--max-seconds", 1e-3, "--overwrite")
    assert not list(Path("o").glob("volume_2*"))


def test_a_users_own_maps_are_neither_replaced_nor_removed(quickly, run):
    Path("o").mkdir()
    Path("o/volume_1.mrc").write_text("mine")
    assert "volume_1.mrc exists" in quickly("-K", 1)[2]
    for words in (), ("--overwrite",):
        assert run("demo", "-L", 12, "-K", 1, "-N", 2000, "--out", "o", *words)[0] == 0
    assert Path("o/volume_1.mrc").read_text() == "mine"


def test_early_passes_over_many_particles_take_a_part_and_the_last_takes_all(quickly, monkeypatch):
    work, sizes = Refiner.run, []

    def counted(*arguments):
        sizes.append(len((found := work(*arguments)).placed.places))
        return found

    refinement = replace(SHORT_VOLUMES.refinement, particles_per_volume=N // 3)
    monkeypatch.setattr(Refiner, "run", counted)
    assert (
        quickly("-K", 1, "--seed", 0, settings=replace(SHORT_VOLUMES, refinement=refinement))[0]
        == 0
    )
    assert max(sizes[:-1]) < N / 3 < sizes[-1] == N + 40


def test_a_loader_that_shuffles_gives_the_same_volume():
    particles = mra.simulate_particles(TRUTH[:1], 200, 0.3, seed=0)
    loader = torch.utils.data.DataLoader(particles, 50, True, generator=torch.Generator())
    first, second = (fit_with(SHORT_VOLUMES, own, 1, restarts=1) for own in (particles, loader))
    assert (first.volumes - second.volumes).norm() < 0.05 * first.volumes.norm()


def test_a_stored_result_still_places_particles():
    result = mra.VolumeResult.load(FORMATS / "volumes_1.npz")
    particles = mra.simulate_particles(molecule(16)[None], 30, 0.2, seed=1)
    assert mra.assign_volumes(particles, result).outliers.sum() < 3
    assert mra.assign_volumes(0.2 * gaussian(30, 16, 16).float(), result).outliers.sum() > 27
