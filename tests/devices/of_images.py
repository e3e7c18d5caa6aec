import numpy as np
import pytest
import torch
from marks import slow
from settings import GPU, gpu  # noqa: F401
from support import blobs, centred, fit_with, in_one_way
from test_damage import IMAGES, SHORT_IMAGES, WAVES, filtered, project

import torchmra as mra
from torchmra.images import ImageClassSearchSettings, ImageSettings

# ruff: noqa: F811

TRUTH = torch.from_numpy(np.pad(blobs(2, 12), ((0, 0), (2, 2), (2, 2))))
CTF = mra.CTF(6.0, np.linspace(8000, 20000, 300))
OPTICS = {"shift": 0.5, "ctf": CTF, "noise_spectrum": [2.0, 1.0]}
PLAIN = mra.simulate_images(TRUTH, 600, 0.2, seed=0)
PARTICLES = mra.simulate_images(TRUTH, 300, 0.2, seed=0, **OPTICS)
MOMENTS = mra.compute_image_moments(PARTICLES, ctf=CTF)


def test_simulations_and_errors(gpu):
    images = mra.simulate_images(gpu(TRUTH), 300, 0.2, seed=0, **OPTICS)
    assert images.device == GPU
    gpu.agrees(images, PARTICLES, 1e-5)
    assert mra.align_images(gpu(TRUTH), gpu(TRUTH.flip(0))).order.tolist() == [1, 0]
    assert mra.image_error(gpu(TRUTH), TRUTH) < 1e-4


def test_moments(gpu, tmp_path):
    own = mra.compute_image_moments(PARTICLES, ctf=CTF, side=14, device=GPU)
    assert (own.side, own.sigma) == (14, pytest.approx(0.16, rel=0.25))
    moments = mra.compute_image_moments(gpu(PARTICLES), ctf=CTF, basis=MOMENTS)
    mra.ImageMoments.merge([moments, MOMENTS]).save(tmp_path / "m.npz")
    for own in (mra.ImageMoments.load(tmp_path / "m.npz").to(GPU), moments):
        found = own.debiased()
        assert isinstance(found, mra.ImageInvariants)
        gpu.agrees(found.third, MOMENTS.debiased().third, 1e-5)
        gpu.agrees(own.mean, MOMENTS.mean)
    loss = mra.ImageMomentLoss(mra.compute_image_moments(tmp_path / "m.npz", device=GPU))
    assert loss.wavelengths.device.type == gpu.home


def test_layers(gpu):
    loss, images = mra.ImageMomentLoss(MOMENTS), PARTICLES[:20]
    options = {"resolution": 30.0, "unbiased": True}
    expected, seen = loss(images, **options), loss.project(images)
    state, loss = loss.state_dict(), mra.ImageMomentLoss(MOMENTS).to(GPU)
    loss.load_state_dict(state)
    gpu.agrees(loss(gpu(images), **options), expected, 1e-6)
    gpu.agrees(loss.project(gpu(images)), seen, 1e-6)
    assert mra.ImageMomentLoss(gpu(PLAIN), 2)(gpu(TRUTH)).device == GPU
    assert loss.plot(gpu(images)).axes
    microscope, images = mra.Microscope(MOMENTS, 0.5).to(GPU), gpu(images).requires_grad_()
    loss(microscope(images)).backward()
    assert images.grad.cpu().norm() > 0


@in_one_way
def test_classes_from_moments(gpu, tmp_path):
    result = mra.fit_images(PLAIN, 2, seed=0, log_dir=tmp_path, device=GPU)
    assert (result.method, result.images.device.type) == ("moments", gpu.home)
    assert mra.image_error(TRUTH, result.images) < 0.1
    found = mra.assign_images(PLAIN, result, device=GPU)
    assert torch.equal(found.classes.cpu(), mra.assign_images(PLAIN, result).classes)


@in_one_way
def test_classes_by_em(gpu, tmp_path):
    search = ImageClassSearchSettings(
        steps=2, half_steps=1, fewest_exchanges=1, last_stages=1, most_effort=1
    )
    result = fit_with(
        ImageSettings(search=search), gpu(PARTICLES), 2, ctf=CTF, max_shift=12.0, resolution=24.0
    )
    assert (result.method, result.images.device.type) == ("EM", gpu.home)
    result.save(tmp_path / "r.npz")
    images = mra.ImageResult.load(tmp_path / "r.npz").images
    assert mra.image_error(centred(TRUTH), centred(images)) < 0.3
    found = mra.assign_images(gpu(PARTICLES), result, ctf=CTF)
    assert isinstance(found, mra.ImageAssignment)
    assert torch.equal(found.classes.cpu(), mra.assign_images(PARTICLES, result, ctf=CTF).classes)
    assert "2 " in result.summary()


@pytest.mark.slow
@in_one_way
def test_a_table_with_two_cameras_and_a_hot_pixel(gpu, run):
    images = IMAGES[:200].copy()
    images[7, 3, 3] = 1e4
    star = project(images, filtered(40 * IMAGES[:200], WAVES < 7))
    words = "-K", 1, "--seed", 0, "--device", GPU.type, "--out", "o"
    assert run("images", star, *words, settings=SHORT_IMAGES)[0] == 0
    result = mra.ImageResult.load("o/result.npz")
    assert (result.extreme.tolist(), result.outliers < 10) == ([7], True)
    assert mra.assign_images(star, result, device=GPU).outliers.cpu().sum() < 10


@pytest.mark.parametrize("gpu", ["plain", slow("single")], indirect=True)
def test_commands(gpu, run):
    np.save("a.npy", PLAIN)
    fit = "-K", 2, "--seed", 0, "--device", GPU.type
    assert run("moments", "a.npy", "--device", GPU.type, "--out", "m.npz")[0] == 0
    for name in ("m.npz", "a.npy"):
        assert run("images", name, *fit, "--out", name[0])[0] == 0
        assert mra.image_error(TRUTH, mra.ImageResult.load(f"{name[0]}/result.npz").images) < 0.1
    assert (
        run("sweep", "experiment=images_quick", "K=1", "snr=3", f"device={GPU.type}", "out=s")[0]
        == 0
    )
