import mrcfile
import numpy as np
import pytest
import scipy.ndimage
import torch
from support import assert_near, gaussian

import torchmra as mra
from torchmra.moments import Table, sum_coefficients


def blobs(K, side):
    """Smooth random images that fade out toward the rim."""
    axis = np.linspace(-1, 1, side)
    window = np.cos(np.minimum(np.hypot(axis, axis[:, None]) / 0.9, 1) * np.pi / 2) ** 2
    images = scipy.ndimage.gaussian_filter(gaussian(K, side, side).numpy(), (0, 2, 2)) * window
    return images / images.std()


def rotated(images, n, sigma, weights):
    random = np.random.default_rng(0)
    classes, angles = random.choice(len(images), n, p=weights), random.uniform(0, 360, n)
    clean = [
        scipy.ndimage.rotate(images[k], a, reshape=False)
        for k, a in zip(classes, angles, strict=True)
    ]
    return np.stack(clean) + sigma * random.standard_normal((n, *images.shape[1:]))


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
