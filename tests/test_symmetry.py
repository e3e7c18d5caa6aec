"""Point groups against RELION's and SciPy's, and maps that are found with one."""

import re
import shutil
import subprocess

import numpy as np
import pytest
import torch
from _states import ferritin_correlations
from hypothesis import given
from hypothesis import strategies as st
from marks import examples, slow
from scipy.spatial.transform import Rotation
from support import BRISK_VOLUMES, assert_near, fit_with

import torchmra as mra
from torchmra.volumes import AlignmentSettings
from torchmra.volumes import _fourier as fourier
from torchmra.volumes._rotations import even_views
from torchmra.volumes._slices import BackProjection, extract
from torchmra.volumes._symmetry import PointGroup, apparent_symmetry
from torchmra.volumes.em import Plane

ORDERS = {"C1": 1, "C5": 5, "D1": 2, "D3": 6, "T": 12, "O": 24, "I": 60}


def oligomer(turns, side=21, seed=1, spots=4):
    """Round spots, at all their mates under ``turns``."""
    random = np.random.default_rng(seed)
    places = random.normal(size=(spots, 3))
    places *= random.uniform(0.17, 0.29, (spots, 1)) / np.linalg.norm(places, axis=1, keepdims=True)
    places = np.concatenate(places @ np.asarray(turns).transpose(0, 2, 1))
    grid = (np.moveaxis(np.indices((side,) * 3)[::-1], 0, -1) - side // 2) / side
    squares = ((grid[..., None, :] - places) ** 2).sum(-1)
    return torch.from_numpy(np.exp(-squares / (2 * 0.045**2)).sum(-1)).float()


def nearest(ours, theirs):
    return torch.cdist(ours.flatten(1).double(), theirs.flatten(1).double()).amin(1).max()


@pytest.mark.parametrize("name", ORDERS)
def test_each_is_a_group_of_its_order(name):
    turns = PointGroup.named(name.lower()).rotations
    assert (torch.cdist(turns.flatten(1), turns.flatten(1)) < 0.1).sum() == ORDERS[name]
    assert nearest((turns[:, None] @ turns).flatten(0, 1), turns) < 1e-5


@pytest.mark.skipif(not shutil.which("relion_refine"), reason="RELION is not installed")
@pytest.mark.parametrize("name", ["D3", "T", "O", "I"])
def test_the_axes_are_relions(name):
    command = ["relion_refine", "--sym", name, "--print_symmetry_ops"]
    blocks = re.findall(r"R\(\d+\)= \n(.*\n.*\n.*)", subprocess.check_output(command, text=True))
    theirs = torch.tensor([[float(word) for word in block.split()] for block in blocks])
    assert len(theirs) == ORDERS[name]
    assert nearest(theirs, PointGroup.named(name).rotations) < 1e-3


@pytest.mark.parametrize("name", ["C0", "D", "I1", "C100", "", 2])
def test_other_names_are_refused(name):
    with pytest.raises(ValueError, match="must be Cn or Dn"):
        mra.fit_volumes(torch.zeros(100, 16, 16), 1, symmetry=name)


@pytest.mark.parametrize("name", ORDERS)
def test_the_distinct_views_and_their_mates_cover_the_sphere_once(name):
    symmetry = PointGroup.named(name)
    directions = symmetry.mates(symmetry.distinct(even_views(3000)))[:, :, 2]
    assert len(directions) == pytest.approx(3000, rel=0.06)
    assert (even_views(200)[:, :, 2] @ directions.T).amax(1).min() > np.cos(np.radians(5))


@examples(12)
@given(st.sampled_from(list(ORDERS)), st.sampled_from([20, 21]), st.integers(0, 99))
def test_the_average_of_a_subunit_is_the_whole_over_the_order(name, side, seed):
    symmetry = PointGroup.named(name)
    found = symmetry.averaged(oligomer(np.eye(3)[None], side, seed)) * symmetry.order
    assert_near(found, oligomer(symmetry.rotations, side, seed), 0.2)


@pytest.mark.parametrize("name", ["D3", "O"])
def test_views_of_one_asymmetric_unit_converge_to_the_whole_volume(name):
    symmetry, points = PointGroup(name), Plane(21).points
    turns, truth = symmetry.distinct(even_views(600)), oligomer(symmetry.rotations)[None]
    which, volumes = torch.zeros(len(turns)).long(), 0 * truth
    for _ in range(4):
        grids = fourier.analyse(truth - volumes, fineness=2)
        left = extract(grids, which, turns, 2 * points, "auto")
        back = BackProjection(1, 10, torch.device("cpu"), "auto", symmetry)
        back.add(which, turns, points, left, torch.ones(left.shape))
        volumes = fourier.synthesise(back.sums(volumes).ratio()) * fourier.ball(21, 0.4, 0.1)
    assert (volumes - truth).norm() < 0.08 * truth.norm()


@pytest.mark.parametrize("name", ["D2", *map(slow, ["C1", "C2", "C3", "C7", "D5", "T", "O", "I"])])
def test_a_symmetry_is_named_about_any_axes(name):
    frame = Rotation.random(1, 5).as_matrix()[0]
    turns = frame @ Rotation.create_group(name).as_matrix() @ frame.T
    volume = oligomer(turns, 25, spots=max(16 // len(turns), 2)).roll(1, 0)
    assert apparent_symmetry(volume, 0.7, AlignmentSettings()) == (None if name == "C1" else name)


@pytest.mark.slow
def test_a_right_symmetry_is_trusted_and_a_wrong_one_is_not():
    truth = oligomer(PointGroup("D3").rotations, 24)[None]
    particles = mra.simulate_particles(truth, 500, 1.0, seed=0, shift=0.5)
    right, wrong = (fit_with(BRISK_VOLUMES, particles, 1, symmetry=own) for own in ("D3", "C5"))
    assert (right.fits_data, right.symmetry, right.apparent_symmetry) == (True, "D3", None)
    assert_near(PointGroup("D3").averaged(right.volumes), right.volumes, 0.1)
    assert (mra.align_volumes(truth, right.volumes).signals - truth).norm() < 0.25 * truth.norm()
    assert mra.assign_volumes(particles, right).outliers.sum() < 10
    assert "wrong_symmetry" in wrong.failed_checks
    assert wrong.summary().startswith("Do NOT trust this map. Without the symmetry")
    assert "appears to have the symmetry D3" in fit_with(BRISK_VOLUMES, particles, 1).summary()


@pytest.mark.slow
def test_two_starts_that_agree_do_not_settle_a_symmetry_that_is_unconfirmed(shared):
    """With this seed, the first two find the same wrong map."""
    folder = shared / "data/apoferritin"
    result = mra.fit_volumes(folder / "particles.star", 1, seed=2, symmetry="O")
    subunit = np.load(folder / "subunit.npy").astype(float)
    assert ferritin_correlations(result.volumes[0].numpy(), subunit)[3:18].mean() > 0.45
    assert len(result.start_costs) == 8
