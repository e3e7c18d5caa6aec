"""EM for images, from a stack or a RELION project to classes and poses."""

import json
import signal
from dataclasses import replace
from pathlib import Path

import mrcfile
import numpy as np
import pandas as pd
import pytest
import scipy.ndimage
import starfile
import torch
from marks import slow
from support import assert_near, blobs, centred, fit_with, gaussian

import torchmra as mra
from torchmra.images import ImageClassSearchSettings, ImageSettings
from torchmra.images.class2d import ImageClassSearch
from torchmra.images.class2d._trainer import ImageMixture
from torchmra.images.fourier import transfer
from torchmra.io import CTFTerms, _batch
from torchmra.moments import Checkpoint

TRUTH, WEIGHTS, N = np.pad(blobs(3, 20), ((0, 0), (4, 4), (4, 4))), [0.5, 0.3, 0.2], 1200
DEFOCUS = np.random.default_rng(0).uniform(8e3, 2.5e4, N)
OPTICS = mra.CTF(5.0, DEFOCUS, 500.0, 30.0)
COMMAND = "images", "particles.star", "-K", 3, "--out", "o"


def particles(ctf=OPTICS, seed=0):
    noise = {"noise_spectrum": [3, 1, 1], "shift": 1.2}
    return mra.simulate_images(TRUTH, N, 0.7, WEIGHTS, seed, ctf=ctf, **noise).float()


def error(images, sign=1):
    return mra.image_error(centred(sign * TRUTH), centred(images))


@pytest.fixture(scope="module")
def fitted():
    return mra.fit_images(particles(), 3, seed=0, ctf=OPTICS)


@pytest.fixture
def project(run):
    mrcfile.write("stack.mrcs", particles().numpy())
    optics = {"OpticsGroup": 1, "Voltage": 300, "SphericalAberration": 2.7}
    optics |= {"AmplitudeContrast": 0.1, "ImagePixelSize": 5.0}
    rows = {"ImageName": [f"{j + 1}@stack.mrcs" for j in range(N)], "DefocusU": DEFOCUS + 500}
    rows |= {"DefocusV": DEFOCUS - 500, "DefocusAngle": 30, "OpticsGroup": 1, "Comment": "kept"}
    tables = {"optics": pd.DataFrame([optics]), "particles": pd.DataFrame(rows)}
    starfile.write({name: own.add_prefix("rln") for name, own in tables.items()}, "particles.star")


def test_classes_are_found_through_ctfs_shifts_and_coloured_noise(fitted):
    assert error(fitted.images) < 0.15
    assert_near(fitted.weights, WEIGHTS, 0.08)
    assert (fitted.method, fitted.start, fitted.fits_data) == ("EM", "splits", True)
    assert fitted.shift_spread == pytest.approx(1.2 * 5, rel=0.15)
    assert fitted.sigma == pytest.approx(0.7, rel=0.05)
    assert int(fitted.counts.sum()) + fitted.outliers == N
    assert not fitted.junk.any()
    assert (fitted.stability > 0.8, fitted.failed_checks) == (True, {})
    assert "two halves of the data reproduce (" in fitted.summary().splitlines()[0]


@pytest.mark.parametrize(("kind", "sign"), [("phase_flipped", -1), slow("premultiplied", 1)])
def test_corrected_particles_of_either_contrast_give_the_same_classes(kind, sign):
    ctf = mra.CTF(5.0, DEFOCUS, **{kind: True})
    result = mra.fit_images(sign * particles(ctf), 3, seed=1, ctf=ctf, weights=WEIGHTS[::-1])
    assert error(result.images, sign) < 0.15
    assert result.weights.tolist() == WEIGHTS[::-1]
    assert result.counts.argsort().tolist() == [0, 1, 2]


def test_new_images_are_assigned_in_scipys_terms_by_a_stored_result(fitted, tmp_path):
    fitted.save(tmp_path / "r.npz")
    result, poses = mra.ImageResult.load(tmp_path / "r.npz"), [(2, 70, (1.5, -2)), (0, 301, (0, 1))]
    images = [
        scipy.ndimage.shift(scipy.ndimage.rotate(result.images[k], angle, reshape=False), shift)
        for k, angle, shift in poses
    ]
    stack = torch.tensor(np.stack(images)) / 2
    clear = mra.CTF(5.0, 0.0, spherical_aberration=0, amplitude_contrast=1, scale=0.5)
    found = mra.assign_images(stack, result, ctf=clear)
    assert found.classes.tolist() == [2, 0]
    assert found.angles.tolist() == pytest.approx([70, 301], abs=3)  # 0.4 px at the rim.
    assert_near(found.shifts, [shift for _, _, shift in poses], 0.15)
    with pytest.raises(ValueError, match="fitted with CTFs"):
        mra.assign_images(stack, result)


def test_refinement_ends_on_all_images_if_the_sample_holds_only_some():
    settings = ImageSettings(search=ImageClassSearchSettings(sample_per_class=0, least_sample=300))
    stack = particles()
    of_sample, of_all = (
        fit_with(settings, stack, 3, ctf=OPTICS, refine=refine) for refine in ("auto", True)
    )
    shares = of_all.counts / of_all.counts.sum()
    assert (of_all.weights - shares).abs().max() < 0.005 < (of_sample.weights - shares).abs().max()
    assert error(of_all.images) < 0.15


def test_empty_and_loud_images_are_set_aside():
    stack = particles()
    stack[:100] = mra.simulate_images(0 * TRUTH, 100, 0.7, seed=1, noise_spectrum=[3, 1, 1])
    stack[100:130, 10:16, 8:20] += 10 * gaussian(30, 6, 12).float()
    result = mra.fit_images(stack, 3, seed=0, ctf=OPTICS)
    outliers = mra.assign_images(stack, result, ctf=OPTICS).outliers
    assert outliers[:130].float().mean() > 0.95 > 0.02 > outliers[130:].float().mean()
    assert error(result.images) < 0.15


def test_too_few_classes_are_not_believed():
    result = mra.fit_images(particles(), 2, seed=0, ctf=OPTICS)
    assert result.fits_data is False
    assert "larger K" in result.summary()


@pytest.mark.parametrize("max_K", [4, slow(8)])
def test_off_centre_images_go_to_em_which_finds_their_number(max_K):
    result = mra.fit_images(particles(None), "auto", seed=0, max_K=max_K)
    assert (result.method, len(result.images)) == ("EM", 3)
    assert error(result.images) < 0.15


def test_em_starts_from_the_moments_if_they_are_better():
    stack = mra.simulate_images(TRUTH, N, 1.5, WEIGHTS, 0)
    plain = mra.fit_images(stack, 3, seed=0)
    assert plain.method == "moments"
    cannot_split = ImageSettings(search=ImageClassSearchSettings(longest_deviation=0.0))
    result = fit_with(cannot_split, stack, 3, refine=True)
    assert (result.method, result.start) == ("EM", "moments")
    assert error(result.images) < 0.15


def test_moments_too_few_for_the_classes_are_not_fitted():
    stack = mra.simulate_images(blobs(2, 8), 60, 0.5, seed=0)
    with pytest.warns(UserWarning, match="not unique"):
        mra.fit_images(stack, 3, seed=0, refine=False)
    assert mra.fit_images(stack, 3, seed=0).method == "EM"


def test_the_star_file_aligns_its_particles_by_relions_rule(run, project):
    status, out, _ = run(*COMMAND, "--diameter", 110, "--resolution", 14)
    assert status == 0
    assert "come from EM" in out
    summary = json.loads(Path("o/summary.json").read_text())
    assert summary["diameter"] == pytest.approx(110)
    assert 14 <= summary["resolution_limit"] < 16
    before, rows = (
        starfile.read(name)["particles"] for name in ("particles.star", "o/particles.star")
    )
    assert rows[before.columns].equals(before)
    rows, total = rows[rows.rlnClassNumber == 1], 0
    for row, image in zip(rows.itertuples(), particles()[rows.index].numpy(), strict=True):
        # With one more row and column, SciPy too turns about the pixel side // 2.
        origin = row.rlnOriginYAngst / 5, row.rlnOriginXAngst / 5
        moved = scipy.ndimage.shift(np.pad(image, (0, 1)), origin)
        total += scipy.ndimage.rotate(moved, -row.rlnAnglePsi, reshape=False)[:-1, :-1]
    first = mrcfile.read("o/classes.mrcs")[0]
    ctf = transfer(CTFTerms.table(OPTICS, N), 28, 28).mean(0)
    blurred = torch.fft.irfft2(torch.fft.rfft2(torch.tensor(first)) * ctf)
    assert np.corrcoef(total.ravel(), blurred.ravel())[0, 1] > 0.97


@pytest.mark.parametrize(
    ("stage", "saves", "words"),
    [
        ("classes", 2, "EM after 2"),
        slow("classes", 4, "EM after 4"),
        ("averages", 2, "the last pass"),
    ],
)
def test_a_killed_run_resumes_to_the_same_result(run, project, monkeypatch, stage, saves, words):
    monkeypatch.setattr(_batch, "BATCH_NUMBERS", 300 * 28 * 28)
    save, calls = Checkpoint.save, iter(range(99))

    def dying(checkpoint, state):
        if checkpoint.path.name.startswith(stage) and next(calls) == saves:
            raise KeyboardInterrupt
        save(checkpoint, state)

    monkeypatch.setattr(Checkpoint, "save", dying)
    settings = ImageSettings(search=ImageClassSearchSettings(most_exchanges=1, last_stages=1))
    assert run(*COMMAND, "--seed", 5, "--checkpoint-seconds", 0, settings=settings)[0] == 130
    assert f"Resuming {words}" in run(*COMMAND, settings=settings)[1]
    result = mra.ImageResult.load("o/result.npz")
    assert (result.seed, int(result.counts.sum()) + result.outliers) == (5, N)
    assert error(result.images) < 0.15
    assert not list(Path("o").glob("*.checkpoint"))
    if stage == "classes":
        run(*COMMAND, "--seed", 5, "--overwrite", settings=settings)
        assert_near(result.images, mra.ImageResult.load("o/result.npz").images, 0)


def test_ctrl_c_keeps_the_classes_so_far(run, project, monkeypatch):
    measure = ImageMixture.deviations

    def interrupted(fit, rows):
        signal.raise_signal(signal.SIGINT)
        return measure(fit, rows)

    monkeypatch.setattr(ImageMixture, "deviations", interrupted)
    status, out, _ = run(*COMMAND)
    assert (status, "best result so far" in out) == (130, True)
    result = mra.ImageResult.load("o/result.npz")
    assert (result.converged, result.fits_data, result.images.shape) == (False, None, (3, 28, 28))
    assert result.images.isfinite().all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"diameter": 200}, "diameter must be from 20 to 140 Å"),
        ({"resolution": 3}, "resolution must be from 10"),
        ({"max_shift": -1}, "max_shift"),
        ({"refine": False}, "moments do not allow for"),
    ],
)
def test_options_that_cannot_be_served_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        mra.fit_images(torch.zeros(N, 28, 28), 3, ctf=OPTICS, **options)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_particles_on_a_gpu():
    assert error(mra.fit_images(particles().cuda(), 3, seed=0, ctf=OPTICS).images.cpu()) < 0.15


def test_a_fit_that_did_not_converge_does_not_explain_the_data():
    settings = ImageSettings(search=ImageClassSearchSettings(slack=0.0, last_stages=1))
    result = fit_with(settings, mra.simulate_images(TRUTH[:1], 200, 0.7, seed=0, shift=1.0), 1)
    assert (result.converged, result.fits_data) == (False, False)
    assert "did NOT converge" in result.summary().splitlines()[0]
    assert "fit explains" not in replace(result, fits_data=True).summary()


def test_empty_classes_are_used_again(monkeypatch):
    def starved(search, fit, other_start):
        return fit.with_classes(
            fit.means * torch.tensor([[1], [1], [0]]), torch.tensor([1, 1, 0.0]).double()
        )

    monkeypatch.setattr(ImageClassSearch, "_best", starved)
    assert error(mra.fit_images(particles(), 3, seed=0, ctf=OPTICS).images) < 0.15
