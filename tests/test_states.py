"""Conformations that differ little: their PCA, their number, and what a user may give for them."""

import json
from pathlib import Path

import mrcfile
import numpy as np
import pytest
import scipy.ndimage
import starfile
import torch
from _mixtures import best_match, rotations_of, write_particles
from hypothesis import given
from hypothesis import strategies as st
from marks import examples, slow
from scipy.spatial.transform import Rotation
from support import BRISK_VOLUMES, SHORT_VOLUMES, assert_near, fit_with, gaussian, molecule

import torchmra as mra
from torchmra.io import Source
from torchmra.volumes import Guidance, VarianceSettings, ball, euler_angles
from torchmra.volumes._rotations import from_euler_angles
from torchmra.volumes.em import Refiner, StateAnalysis
from torchmra.volumes.em._states import _excess, best_states
from torchmra.volumes.em._variance import Quadratics, neighbours_share

SIDE, N = 21, 800
FORMATS = Path(__file__).with_name("formats")
pytestmark = pytest.mark.usefixtures("run")  # For its scratch folder.


def spot(x, y, z, side=SIDE):
    """About a twelfth of the molecule, at a place in boxes."""
    grid = (np.moveaxis(np.indices((side,) * 3), 0, -1) - side // 2) / side
    return np.exp(-((grid - (z, y, x)) ** 2).sum(-1) / (2 * 0.05**2)).astype("f4")


DOMAIN = spot(0.2, -0.15, 0.1)
TRUTH = np.stack([molecule(SIDE) + DOMAIN, molecule(SIDE)])


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    """``refined.star`` has the true angles. The particles are centred."""
    folder = tmp_path_factory.mktemp("states")
    classes, rotations = write_particles(folder, TRUTH, [0.6, 0.4], N, 1.0, pixel=8.0, shift=0)
    tables = starfile.read(folder / "particles.star")
    angles = Rotation.from_matrix(rotations).as_euler("ZYZ", degrees=True)
    tables["particles"][["rlnAngleRot", "rlnAngleTilt", "rlnAnglePsi"]] = angles
    tables["particles"]["rlnRandomSubset"] = np.arange(N) % 2 + 1
    starfile.write(tables, folder / "refined.star")
    return folder, classes, rotations


def rows_of(folder="o"):
    return starfile.read(f"{folder}/particles.star")["particles"]


def coordinates(spread, n=4000):
    """Of particles at ``spread`` ``(n, 2)``, each of which sees them through noise of its own."""
    factors = 1 + 0.3 * gaussian(n, 2, 2, seed=1).float() - torch.eye(2).flip(0)
    curvatures = factors.mT @ factors
    slopes = curvatures @ spread[..., None] + factors.mT @ gaussian(n, 2, 1, seed=2).float()
    return Quadratics(curvatures, slopes[..., 0])


def test_the_held_out_variance_is_the_true_one_and_zero_for_noise():
    data = coordinates(torch.column_stack([0.7 * gaussian(4000).float(), torch.full((4000,), 2)]))
    real, none = (_excess([data], slice(c, c + 1)) for c in (0, 1))
    expected = 0.7**2 * float(data.curvatures[:, 0, 0].mean())
    assert real.size == pytest.approx(expected, abs=3 * real.standard_error)
    assert abs(none.size) < 3 * none.standard_error < expected / 3


def test_the_mixture_finds_the_centres_and_weights_of_classes_that_overlap():
    centres = torch.tensor([[-1.5, 0], [1.5, 0], [0, 2.5]])
    data = coordinates(centres[torch.arange(4000) % 4 % 3])
    found = best_states(data, 3, VarianceSettings(), torch.Generator().manual_seed(0))
    order = torch.cdist(centres, found.centres).argmin(1)
    assert_near(found.centres[order], centres, 0.06)
    assert found.weights[order].tolist() == pytest.approx([0.5, 0.25, 0.25], abs=0.03)


@examples(40)
@given(st.tuples(*[st.floats(-3, 3)] * 3))
def test_a_tables_angles_give_scipys_rotation_and_are_given_back(angles):
    found = from_euler_angles(torch.tensor([angles], dtype=torch.float64))
    assert_near(found, Rotation.from_euler("ZYZ", [angles]).as_matrix())
    assert_near(from_euler_angles(euler_angles(found)), found, 1e-6)


@pytest.mark.parametrize(
    ("voxel", "shape"), [(4.0, (42,) * 3), (8.0, (30, 19, 24)), (5, (40,) * 3)]
)
def test_a_map_in_another_box_or_voxel_size_is_resampled_about_its_centre(project, voxel, shape):
    places = np.indices(shape) - (np.array(shape) // 2)[:, None, None, None]
    values = scipy.ndimage.map_coordinates(TRUTH[0], places * voxel / 8 + SIDE // 2)
    mrcfile.write("a.mrc", values, voxel_size=voxel)
    source = Source(project[0] / "particles.star", 2)
    assert_near(Guidance(reference="a.mrc").read(source, SIDE, 1).references[0], TRUTH[0], 0.05)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"keep_poses": True}, "has no poses: it lacks rlnAngleRot"),
        ({"keep_poses": True, "reference": TRUTH[0]}, "leave out the reference"),
        ({"mask": DOMAIN}, "a mask has no place in it"),
        ({"reference": TRUTH[0], "mask": 9 * DOMAIN}, "a mask's are from 0 to 1"),
        ({"reference": TRUTH[0], "mask": 0 * DOMAIN}, "reaches 1 somewhere"),
        ({"reference": TRUTH[0], "mask": DOMAIN, "K": 1}, "give K above 1"),
        ({"reference": TRUTH, "K": 3}, "2 references for K = 3"),
        ({"reference": TRUTH[0, 0]}, "give a real 3-D map"),
        ({"reference": 0 * TRUTH[0]}, "the same value everywhere"),
        ({"reference": np.pad(TRUTH[0], 40)}, "4.8 times the particles' box"),
        ({"reference": TRUTH[0], "symmetry": "D2"}, "does not have the symmetry D2"),
        ({"reference": "missing.mrc"}, "missing.mrc does not exist"),
        ({"symmetry": "C2", "refine": False}, "Only EM takes symmetry"),
        ({"K": "auto", "refine": False}, "Only EM takes K = 'auto'"),
    ],
)
def test_bad_guidance_is_refused(project, options, message):
    with pytest.raises((ValueError, FileNotFoundError), match=message):
        mra.fit_volumes(project[0] / "particles.star", **{"K": 2, **options})


@pytest.mark.slow
def test_kept_poses_are_only_classified(project, run):
    folder, classes, rotations = project
    mrcfile.write("mask.mrc", (DOMAIN > 0.02).astype("f4"), voxel_size=8.0)
    words = "-K", "auto", "--max-K", 3, "--keep-poses", "--mask", "mask.mrc", "--out", "o"
    assert run("volumes", folder / "refined.star", *words, settings=BRISK_VOLUMES)[0] == 0
    rows, result = rows_of(), mra.VolumeResult.load("o/result.npz")
    assert_near(rotations_of(rows), rotations, 1e-3)
    assert rows.rlnRandomSubset.tolist() == [1, 2] * (N // 2)
    assert best_match(classes, rows.rlnClassNumber.to_numpy(), 2) == (
        (0, 1),
        pytest.approx(1, abs=0.1),
    )
    assert (result.fits_data, result.start, result.doubtful.tolist()) == (
        True,
        "poses",
        [False] * 2,
    )
    assert np.corrcoef(result.principal_volumes[0].flatten(), DOMAIN.ravel())[0, 1] > 0.8
    assert result.variance_map.argmax() == DOMAIN.argmax()
    assert np.corrcoef(rows.torchmraCoordinate1, classes)[0, 1] < -0.75
    assert np.array_equal(mrcfile.read("o/volume_variance.mrc"), result.variance_map)
    assert (
        json.loads(Path("o/summary.json").read_text())["agreements"] == result.agreements.tolist()
    )
    assert Path("o/volumes_variance.png").stat().st_size > 10_000


@pytest.mark.slow
def test_poses_of_other_particles_are_refused(project):
    tables = starfile.read(project[0] / "refined.star")
    tables["particles"]["rlnImageName"] = tables["particles"].rlnImageName.to_numpy()[::-1]
    starfile.write(tables, project[0] / "shuffled.star", overwrite=True)
    with pytest.raises(ValueError, match="poses give no map"):
        mra.fit_volumes(project[0] / "shuffled.star", 1, keep_poses=True, seed=0)


@pytest.mark.slow
def test_a_small_domain_is_found_with_k_by_itself_and_a_further_class_is_doubted(project, run):
    folder, classes, _ = project
    assert (
        run("volumes", folder / "particles.star", "-K", "auto", "--seed", 0, "--out", "o")[0] == 0
    )
    rows, result = rows_of(), mra.VolumeResult.load("o/result.npz")
    assert best_match(classes, rows.rlnClassNumber.to_numpy(), 2)[1] > 0.9
    assert (len(result.weights), result.fits_data) == (2, True)
    assert result.least_difference < DOMAIN.sum() / TRUTH[0].sum()
    found = mra.assign_volumes(folder / "particles.star", result).coordinates
    assert np.median(abs(found[:, 0].numpy() - rows.torchmraCoordinate1)) < 0.05
    three = mra.fit_volumes(folder / "particles.star", 3, seed=0)
    assert ("same_volumes" in three.failed_checks, three.doubtful.sum()) == (True, 2)
    words = "-K", 1, "--keep-poses", "--project", folder, "--out", "p"
    assert run("volumes", "o/particles.star", *words)[0] == 0
    one = mra.fit_volumes(folder / "particles.star", "auto", seed=0, max_K=1).summary()
    assert ("there may be more" in one, "no further class" in one) == (True, False)
    assert not rows_of("p").filter(like="Coordinate").size


@pytest.mark.slow
@pytest.mark.parametrize("sigma", [0.01, 0.5])
def test_one_structure_of_uneven_brightness_has_one_class(sigma):
    particles = mra.simulate_particles(TRUTH[:1], 600, 0.0, seed=0, shift=0.5)
    particles = particles * (1 + 0.2 * gaussian(600, 1, 1)) + sigma * gaussian(
        600, SIDE, SIDE, seed=1
    )
    result = mra.fit_volumes(particles.float(), "auto", seed=0)
    assert (len(result.weights), result.fits_data) == (1, True)
    assert "could come and go unseen" in result.summary()


@pytest.mark.slow
def test_a_loader_that_shuffles_gives_the_same_classes():
    particles = mra.simulate_particles(TRUTH, 600, 0.3, [0.7, 0.3], seed=0)
    loader = torch.utils.data.DataLoader(particles, 100, True, generator=torch.Generator())
    result = fit_with(BRISK_VOLUMES, loader, 2)
    assert result.weights.tolist() == pytest.approx([0.7, 0.3], abs=0.05)
    assert (result.agreements > 0.9).all()


@pytest.mark.slow
def test_the_first_coordinate_follows_a_motion():
    volumes = np.stack([TRUTH[1] + 2 * spot(0.2, y, 0.1) for y in np.linspace(-0.2, -0.1, 7)])
    steps, _ = write_particles(Path(), volumes, [1 / 7] * 7, N, 2.0, pixel=8.0)
    result = mra.fit_volumes("particles.star", 2, seed=0)
    first = mra.assign_volumes("particles.star", result).coordinates[:, 0]
    assert abs(np.corrcoef(first, steps)[0, 1]) > 0.85


@pytest.mark.slow
def test_a_rare_molecule_of_another_kind_gets_its_own_map():
    truth = np.stack([molecule(SIDE), molecule(SIDE, 1)])
    particles = mra.simulate_particles(truth, 1200, 0.5, [0.8, 0.2], seed=0)
    result = mra.fit_volumes(particles, "auto", seed=0)
    assert (result.fits_data, result.weights.tolist()) == (
        True,
        pytest.approx([0.8, 0.2], abs=0.04),
    )
    for own, found in zip(truth, mra.align_volumes(truth, result.volumes).signals, strict=True):
        assert np.corrcoef(own.ravel(), found.flatten())[0, 1] > 0.95
    guided = mra.fit_volumes(particles, 2, seed=0, reference=truth[0])
    assert "other_molecule" in guided.failed_checks


@pytest.mark.slow
def test_one_molecule_twice_beside_another_is_doubted():
    truth = np.stack([molecule(SIDE, 2), molecule(SIDE, 3)])
    result = mra.fit_volumes(mra.simulate_particles(truth, 1200, 0.4, seed=0), 3, seed=0)
    assert (result.of_molecules, result.fits_data) == (True, False)


def with_poses(rotations):
    tables = starfile.read("particles.star")
    angles = Rotation.from_matrix(rotations).as_euler("ZYZ", degrees=True)
    tables["particles"][["rlnAngleRot", "rlnAngleTilt", "rlnAnglePsi"]] = angles
    starfile.write(tables, "posed.star", overwrite=True)
    return "posed.star"


@pytest.mark.slow
def test_classes_that_break_a_near_symmetry_are_doubted_and_that_symmetry_is_tested():
    whole = TRUTH[1] + TRUTH[1][:, ::-1, ::-1]
    volumes, turn = np.stack([whole + 2 * DOMAIN, whole]), np.diag([-1, -1, 1])
    _, rotations = write_particles(Path(), volumes, [0.5, 0.5], N, 2.0, pixel=8.0, shift=0)
    rotations[::2] = turn @ rotations[::2]
    result = mra.fit_volumes(with_poses(rotations), 2, seed=0, keep_poses=True)
    assert "near_symmetry" in result.failed_checks
    assert mra.fit_volumes("posed.star", 1, seed=0, keep_poses=True, symmetry="C2").fits_data
    with pytest.raises(ValueError, match="does not have the symmetry C4"):
        mra.fit_volumes("posed.star", 1, seed=0, keep_poses=True, symmetry="C4")


@pytest.mark.slow
def test_errors_in_kept_poses_give_no_trusted_classes():
    _, rotations = write_particles(Path(), TRUTH[:1], [1.0], 2000, 3.0, pixel=8.0, shift=0)
    errors = Rotation.from_rotvec(0.2 * gaussian(2000, 3).numpy()).as_matrix()
    result = mra.fit_volumes(with_poses(rotations @ errors), 2, seed=0, keep_poses=True)
    assert "rough_poses" in result.failed_checks


def test_variance_counts_as_the_neighbours_only_outside_a_round_molecule():
    shell, lumpy = ball(SIDE, 0.25, 0.1) - ball(SIDE, 0.1, 0.1), torch.from_numpy(TRUTH[0])
    inside, outside = (torch.from_numpy(spot(x, 0, 0)) for x in (0.1, 0.45))
    assert neighbours_share(shell, outside, 0.7) > 0.9
    assert neighbours_share(shell, inside, 0.7) < 0.01
    assert neighbours_share(lumpy, outside, 0.7) < 0.5


@pytest.mark.slow
def test_references_give_the_frame_and_the_order_whatever_their_scale_and_place(project):
    references = 5 - 90 * np.stack([TRUTH[1], np.roll(TRUTH[0], 1, 0)])
    result = mra.fit_volumes(project[0] / "particles.star", 2, seed=0, reference=references)
    assert (result.fits_data, result.start) == (True, "reference")
    assert result.weights.tolist() == pytest.approx([0.4, 0.6], abs=0.06)
    assert np.corrcoef(result.volumes[0].flatten(), TRUTH[1].ravel())[0, 1] > 0.95


@pytest.mark.slow
def test_a_references_detail_does_not_leak_into_the_resolution():
    smooth = scipy.ndimage.gaussian_filter(molecule(32), 1)
    particles = mra.simulate_particles(smooth[None], 600, 1.0, seed=0)
    rough = smooth * (1 + gaussian(32, 32, 32).numpy())
    plain, guided = (mra.fit_volumes(particles, 1, seed=0, reference=own) for own in (None, rough))
    assert float(guided.resolutions) == pytest.approx(float(plain.resolutions), rel=0.12)
    assert guided.shell_correlations[0, 12:].mean() < 0.1


@pytest.mark.slow
def test_a_reference_of_another_molecule_or_for_noise_gives_no_trusted_map(project):
    with pytest.raises(ValueError, match="reference does not fit"):
        mra.fit_volumes(project[0] / "particles.star", 1, seed=0, reference=spot(0, 0, 0))
    noise = gaussian(400, SIDE, SIDE).float()
    try:
        assert not fit_with(BRISK_VOLUMES, noise, 1, reference=TRUTH[0]).fits_data
    except ValueError as error:
        assert "reference does not fit" in str(error)  # noqa: PT017


@pytest.mark.parametrize(
    ("kind", "method", "call"), [slow(StateAnalysis, "judged", 1), slow(Refiner, "run", 4)]
)
def test_classes_resume_to_the_same_result(project, run, monkeypatch, kind, method, call):
    work, calls = getattr(kind, method), []

    def killed(*arguments):
        calls.append(None)
        if len(calls) == call:
            raise OSError("Killed.")
        return work(*arguments)

    def fit(*more):
        words = "-K", 2, "--seed", 0, "--symmetry", "C2", "--checkpoint-seconds", 0, "--out", "o"
        star = project[0] / "particles.star"
        return run("volumes", star, *words, "--restarts", 2, *more, settings=SHORT_VOLUMES)

    monkeypatch.setattr(kind, method, killed)
    assert fit()[0] == 1
    assert "Resuming EM after" in fit()[1]
    resumed = mra.VolumeResult.load("o/result.npz")
    fit("--overwrite")
    unbroken = mra.VolumeResult.load("o/result.npz")
    assert resumed.summary() == unbroken.summary()
    assert_near(resumed.volumes, unbroken.volumes, 1e-3)
    calls.clear()
    assert fit("--overwrite")[0] == 1
    assert "Resuming" not in fit("--overwrite", "--symmetry", "C3")[1]


def test_a_stored_result_with_classes_still_gives_coordinates():
    result = mra.VolumeResult.load(FORMATS / "volumes_2.npz")
    volumes = np.stack([molecule(16) + spot(0.2, -0.15, 0.1, 16), molecule(16)])
    found = [
        mra.assign_volumes(mra.simulate_particles(own[None], 20, 0.2, seed=1), result)
        for own in volumes
    ]
    assert [int(own.classes.median()) for own in found] == [0, 1]
    assert found[0].coordinates[:, 0].mean() > found[1].coordinates[:, 0].mean() + 1
    assert "bear out its 2 classes" in result.summary()
