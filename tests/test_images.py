from pathlib import Path

import mrcfile
import numpy as np
import pytest
import scipy.ndimage
import torch
from support import assert_near, blobs, gaussian
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchmra as mra
from torchmra._util.face import inner
from torchmra.io import _batch
from torchmra.moments import Checkpoint, Table, sum_coefficients


def rotated(images, n, sigma, weights):
    random = np.random.default_rng(0)
    classes, angles = random.choice(len(images), n, p=weights), random.uniform(0, 360, n)
    clean = [
        scipy.ndimage.rotate(images[k], a, reshape=False)
        for k, a in zip(classes, angles, strict=True)
    ]
    return np.stack(clean) + sigma * random.standard_normal((n, *images.shape[1:]))


TRUTH = blobs(3, 20)
STACK = mra.simulate_images(TRUTH, 3000, 0.7, [0.5, 0.3, 0.2], seed=0).float()


def test_table_holds_each_invariant_once():
    k = [0, 0, 1, 2, 3, 1, 2]
    table, c = Table.of_frequencies(k), gaussian(5, 7, dtype=torch.cdouble)
    c[:, :2] = c[:, :2].real.clone()
    turned = c * torch.exp(1j * torch.tensor(k) * gaussian(5, 1))
    found = sum_coefficients(table, turned, "auto")
    assert_near(found, table.contract(c, torch.ones(5)))
    z, k = torch.cat([torch.ones(5, 1), c], 1), torch.tensor([0, *k])
    every = torch.einsum("na,nb,nc->abc", z, z, z.conj())[k[:, None, None] + k[:, None] == k][1:]
    assert sorted(found.abs().tolist()) == pytest.approx(np.unique(every.abs().numpy().round(9)))


@pytest.mark.parametrize("side", [24, 25])
def test_classes_and_unequal_weights_are_recovered(side):
    truth, weights = blobs(3, side) + 50, [0.5, 0.3, 0.2]
    result = mra.fit_images(rotated(truth - 50, 3000, 1.0, weights) + 50, 3, seed=0)
    assert mra.image_error(truth - 50, result.images - 50) < 0.1
    assert (
        mra.tv_distance(weights, result.weights[mra.align_images(truth, result.images).order])
        < 0.03
    )
    assert result.sigma == pytest.approx(1.0, rel=0.02)
    assert result.fits_data


def test_error_ignores_rotations_and_order_but_not_reflections():
    truth = blobs(2, 33)
    turned = np.stack([scipy.ndimage.rotate(image, 50, reshape=False) for image in truth[::-1]])
    assert mra.image_error(truth, turned) < 0.01 < 0.3 < mra.image_error(truth, truth[:, ::-1])
    assert mra.align_images(truth, turned).shifts.tolist() == pytest.approx([310, 310], abs=0.1)


def test_the_loss_is_least_at_the_truth_in_any_orientation():
    truth = torch.from_numpy(blobs(2, 20))
    loss = mra.ImageMomentLoss(mra.simulate_images(truth, 4000, 0.5, seed=0), 2)
    costs = loss(torch.stack([truth, truth.rot90(1, (1, 2)), loss.project(truth), truth.flip(1)]))
    assert_near(costs[1:3], costs[:1].expand(2), 0.05)
    assert costs[3] > 100 * costs[0]
    assert torch.autograd.gradcheck(loss, truth.flip(1).requires_grad_(), fast_mode=True)
    assert loss.to("meta")(truth.to("meta")).is_meta


def test_the_command_keeps_the_pixel_size(run):
    truth = blobs(2, 20)
    with mrcfile.new("stack.mrcs") as file:
        file.set_data(mra.simulate_images(truth, 2000, 0.5, seed=0).numpy().astype("f2"))
        file.voxel_size = 1.34
    assert run("images", "stack.mrcs", "-K", 2, "--seed", 0, "--out", "o")[0] == 0
    with mrcfile.open("o/classes.mrcs") as file:
        assert float(file.voxel_size.x) == pytest.approx(1.34)
        assert mra.image_error(truth, file.data) < 0.1
        assert_near(mra.ImageResult.load("o/result.npz").images, file.data.copy(), 1e-6)


def test_stored_moments_serve_any_K_as_the_images_would(tmp_path):
    mra.compute_image_moments(STACK).save(path := tmp_path / "m.npz")
    for K in (2, 3):
        stored, direct = (mra.fit_images(data, K, seed=0, refine=False) for data in (path, STACK))
        assert mra.image_error(direct.images, stored.images) < 1e-3
        assert stored.fits_data == direct.fits_data == (K == 3)
    found = mra.fit_images(mra.ImageMoments.load(path), "auto", seed=0)
    assert len(found.images) == 3
    assert 0.5 < found.expected_error / mra.image_error(TRUTH, found.images) < 2
    with pytest.raises(ValueError, match="observations themselves"):
        mra.fit(path, 2)


def test_moments_merge_in_one_basis_and_in_no_other():
    whole = mra.compute_image_moments(STACK)
    parts = [mra.compute_image_moments(iter([part]), basis=whole) for part in STACK.split(2000)]
    assert_near(inner(mra.ImageMoments.merge(parts)).packed, inner(whole).packed, 1e-6)
    with pytest.raises(ValueError, match="different bases"):
        mra.ImageMoments.merge([whole, mra.compute_image_moments(STACK[:2000])])
    with pytest.raises(TypeError, match="their own kind"):
        mra.ImageMoments.merge([whole, mra.compute_moments(STACK[:, 0])])


def test_off_centre_images_are_not_explained_and_not_tempered(monkeypatch):
    monkeypatch.setattr(
        "torchmra.optim._temper.LangevinLadder.run", lambda *_: pytest.fail("it tempered")
    )
    moves = np.random.default_rng(0).integers(-2, 3, (len(STACK), 2)).tolist()
    stack = torch.stack(
        [image.roll(move, (0, 1)) for image, move in zip(STACK, moves, strict=True)]
    )
    result = mra.fit_images(stack, 3, seed=0, refine=False)
    assert result.fits_data is False
    assert "too_varied" in result.failed_checks
    assert "off centre" in result.summary()


@pytest.mark.parametrize(("saves", "words"), [(2, "the basis after 1,000"), (9, "after 1,000")])
def test_a_killed_pass_over_images_resumes(run, monkeypatch, saves, words):
    np.save("s.npy", STACK)
    monkeypatch.setattr(_batch, "BATCH_NUMBERS", 500 * 20 * 20)
    command, save, calls = ("moments", "s.npy", "--out", "m.npz"), Checkpoint.save, iter(range(99))

    def dying(*arguments):
        if next(calls) == saves:
            raise KeyboardInterrupt
        save(*arguments)

    monkeypatch.setattr(Checkpoint, "save", dying)
    assert run(*command, "--checkpoint-seconds", 0)[0] == 130
    assert f"Resuming {words}" in run(*command)[1]
    assert sorted(path.name for path in Path().iterdir()) == ["m.npz", "s.npy"]
    whole = mra.compute_image_moments("s.npy")
    assert_near(inner(mra.ImageMoments.load("m.npz")).packed, inner(whole).packed)


def test_the_commands_merge_moments_fit_them_and_log(run):
    np.save("a.npy", STACK[:2000])
    np.save("b.npy", STACK[2000:])
    assert run("moments", "a.npy", "--out", "a.npz")[0] == 0
    assert run("moments", "b.npy", "--out", "b.npz", "--basis", "a.npz")[0] == 0
    _, out, _ = run("images", "a.npz", "b.npz", "-K", "auto", "--log-dir", "log", "--out", "o")
    assert "K = 3 classes of 20 x 20 pixels from N = 3,000" in out
    events = EventAccumulator("log").Reload()
    assert events.Images("images")
    assert events.Scalars("cost/total")[-1].value < events.Scalars("cost/total")[0].value


def test_five_real_particles_are_too_few(run, shared):
    status, _, errors = run("images", shared / "data" / "relion31.mrcs", "-K", 2)
    assert status == 1
    assert "5 images are too few" in errors


@pytest.mark.parametrize(
    ("images", "message"),
    [
        (gaussian(99, 16, 18), "square"),
        (torch.zeros(99, 16, 16), "above noise"),
        (gaussian(99, 16), "N, H, W"),
    ],
)
def test_unusable_stacks_are_refused(images, message):
    with pytest.raises(ValueError, match=message):
        mra.fit_images(images, 2)
