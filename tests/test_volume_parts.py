"""Slices, poses and alignment of volumes, against sums over voxels and against SciPy."""

import numpy as np
import pytest
import scipy.ndimage
import torch
from _particles import half_slices
from hypothesis import given
from hypothesis import strategies as st
from marks import slow
from scipy.spatial.transform import Rotation
from support import BACKENDS, assert_near, gaussian, molecule

import torchmra as mra
from torchmra.images.class2d import Classes, Rings
from torchmra.volumes import AlignmentSettings
from torchmra.volumes import _fourier as fourier
from torchmra.volumes._metrics import agreement, likeness
from torchmra.volumes._rotations import euler_angles, even_views, from_vectors, uniform
from torchmra.volumes._slices import BackProjection, extract, insert
from torchmra.volumes.em import Plane
from torchmra.volumes.em._maps import Maps
from torchmra.volumes.em._pose_refinement import Candidates, LocalSearch

SIDE = 21
VOLUMES = torch.from_numpy(np.stack([molecule(SIDE, seed) for seed in (0, 1)]))
GRIDS, POINTS = fourier.analyse(VOLUMES, fineness=2), Plane(SIDE).points


def rotations(count, seed=0):
    return torch.from_numpy(Rotation.random(count, seed).as_matrix()).float()


def summed(volumes, turns):
    """The slices as sums over all voxels."""
    places = torch.cartesian_prod(*[torch.arange(SIDE) - SIDE // 2.0] * 3).flip(1)
    phases = places @ turns[:, :, :2] @ POINTS * (-2 * torch.pi / SIDE)
    return (volumes.flatten(1)[:, :, None] * torch.exp(1j * phases)).sum(1)


@pytest.mark.parametrize("backend", BACKENDS)
def test_slices_are_the_volumes_transform(backend):
    which, turns = torch.tensor([0, 1, 1]), rotations(3)
    found = extract(GRIDS, which, turns, 2 * POINTS, backend)
    assert_near(found, summed(VOLUMES[which], turns), 0.06)  # The worst is on the grid's points.


@given(st.integers(0, 1000), st.sampled_from(BACKENDS))
def test_insertion_is_the_adjoint_of_extraction(seed, backend):
    which, turns, grids = torch.tensor([1, 0, 1]), rotations(3, seed), torch.zeros_like(GRIDS)
    values = gaussian(3, POINTS.shape[1], seed=seed, dtype=torch.complex64)
    insert(grids, which, turns, 2 * POINTS, values, backend)
    slices = extract(GRIDS, which, turns, 2 * POINTS, backend)
    assert_near((grids.conj() * GRIDS).real.sum(), (values.conj() * slices).real.sum(), 1e-3)


@given(st.tuples(*[st.sampled_from([0.0, 180.0]) | st.floats(-180, 180)] * 3))
def test_euler_angles_give_back_the_rotation_even_at_the_poles(angles):
    matrix = Rotation.from_euler("ZYZ", [angles], degrees=True).as_matrix()
    found = Rotation.from_euler("ZYZ", euler_angles(torch.from_numpy(matrix)).numpy())
    assert_near(found.as_matrix(), matrix, 1e-7)


@given(st.tuples(*[st.floats(-4, 4)] * 3))
def test_rotation_vectors_agree_with_scipy(vector):
    found = from_vectors(torch.tensor(vector, dtype=torch.float64))
    assert_near(found, Rotation.from_rotvec(vector).as_matrix())


@pytest.mark.parametrize("side", [SIDE, 45])
def test_projections_on_rings_are_the_rings_of_the_projections(side):
    rings, views, one = Rings(side, side // 2, SIDE / 2, 10), even_views(5), torch.ones(1)
    maps = Maps(VOLUMES[:1], one, uniform(1), Classes(one, one, 1.0, rings, one, 0.0, 8.0, one))
    volume = np.pad(VOLUMES[0], (side - SIDE) // 2)
    images = torch.fft.irfft2(half_slices(volume, views.numpy(), side), (side, side))
    expected = rings.analyse(torch.fft.fftshift(images, (1, 2)))
    assert_near(maps.projected(views, "auto").coefficients, expected, 0.03)
    assert_near(fourier.resized(maps.in_full_box(), side)[0], volume, 0.02)


@pytest.mark.parametrize("backend", BACKENDS)
def test_back_projected_residuals_converge_to_the_volume(backend):
    which, turns = torch.zeros(300, dtype=torch.long), rotations(300)
    data, volumes = extract(GRIDS, which, turns, 2 * POINTS, "auto"), 0 * VOLUMES[:1]
    for _ in range(4):
        left = data - extract(
            fourier.analyse(volumes, fineness=2), which, turns, 2 * POINTS, "auto"
        )
        back = BackProjection(1, SIDE // 2, torch.device("cpu"), backend)
        back.add(which, turns, POINTS, left, torch.ones(left.shape))
        volumes = fourier.synthesise(back.sums(volumes).ratio()) * fourier.ball(SIDE, 0.4, 0.1)
    assert (volumes - VOLUMES[:1]).norm() < 0.03 * VOLUMES[0].norm()


def test_the_local_search_finds_the_pose_by_either_backend():
    which, turns, shifts = torch.tensor([0, 1, 0, 1]), rotations(4), 0.5 * gaussian(4, 2).float()
    data = summed(VOLUMES[which], turns) * torch.exp(-2j * torch.pi / SIDE * (shifts @ POINTS))
    start = Candidates(
        torch.arange(4), which, turns @ from_vectors(0.1 * gaussian(4, 3).float()), 0 * shifts
    )
    odds = []
    for backend in BACKENDS:
        search = LocalSearch(GRIDS, POINTS, data, torch.ones(data.shape), SIDE, 2.0, 0.3, backend)
        found, masses = search(start, 5)
        assert (found.rotations - turns).abs().max() < 0.02
        assert (found.shifts - shifts).abs().max() < 0.03
        odds.append(masses)
    assert_near(*odds, 1e-4)


@pytest.mark.parametrize(("side", "margin"), [(20, 0), slow(21, 14)])
def test_alignment_undoes_order_rotation_shift_and_hand(side, margin):
    truth, matrix = (
        np.stack([molecule(side, seed) for seed in (0, 1)]),
        -Rotation.random(1, 3).as_matrix()[0],
    )
    truth, side = np.pad(truth, [(0, 0), *[(margin, margin)] * 3]), side + 2 * margin
    offset = side // 2 - matrix @ np.full(3, side // 2) + [0.7, -0.4, 0.2]
    moved = scipy.ndimage.affine_transform(truth[0], matrix, offset)
    found = mra.align_volumes(truth, np.stack([truth[1], moved]))
    assert found.order.tolist() == [1, 0]
    assert_near(found.signals, truth, 0.05)
    assert_near(found.shifts[0, :, :3], matrix.T[::-1, ::-1].copy(), 0.02)


def test_volumes_agree_only_in_more_than_their_spherical_mean():
    shell = 10 * (fourier.ball(SIDE, 0.3, 0.15) - fourier.ball(SIDE, 0.1, 0.15))
    first, second = (shell + VOLUMES)[:, None]
    assert np.corrcoef(first.flatten(), second.flatten())[0, 1] > 0.99
    assert agreement(first, second, 0.7, AlignmentSettings())[0] < 0.75
    assert agreement(first, first.flip(1), 0.7, AlignmentSettings())[0] > 0.97


def test_likeness_is_that_of_the_closest_pair_in_any_pose():
    assert likeness(torch.cat([VOLUMES, VOLUMES[:1].mT]), 0.7, AlignmentSettings()) > 0.95
    assert likeness(VOLUMES, 0.7, AlignmentSettings()) < 0.8


@pytest.mark.parametrize("side", [20, 21])
def test_simulated_particles_keep_the_mass_about_the_middle(side):
    volume = fourier.ball(side, 0.1, 0.2)[None]
    particles = mra.simulate_particles(volume, 5, 0.0, seed=0)
    assert_near(particles.sum((1, 2)), volume.sum().expand(5), 0.02)
    assert scipy.ndimage.center_of_mass(particles[0].numpy()) == pytest.approx(
        [(side - 1) / 2] * 2, abs=0.02
    )
