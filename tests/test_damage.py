"""Particles with the troubles of real projects: each gives a right result, a doubt or an error."""

import shutil
import subprocess
from dataclasses import replace
from pathlib import Path

import mrcfile
import numpy as np
import pandas as pd
import pytest
import scipy.ndimage
import starfile
import torch
from _mixtures import write_particles
from hypothesis import HealthCheck, example, given, settings
from hypothesis import strategies as st
from marks import examples, slow
from scipy.spatial.transform import Rotation
from support import BRISK_VOLUMES, SHORT_VOLUMES, assert_near, fit_with, gaussian, molecule

import torchmra as mra
from torchmra._util.monitor import Monitor
from torchmra.images import ImageClassSearchSettings, ImageSettings, SurveySettings
from torchmra.images.class2d import half_of, survey
from torchmra.images.fourier import resolved_shells, transfer
from torchmra.io import CTFTerms, Source
from torchmra.volumes import AnisotropySettings
from torchmra.volumes._anisotropy import empty_cones, resolved_by_direction
from torchmra.volumes._rotations import bins, memberships

SIDE, N, PIXEL = 24, 600, 6.0
TRUTH = molecule(SIDE)[None]
CTF = mra.CTF(PIXEL, np.random.default_rng(0).uniform(1.5e4, 4e4, N))
CLEAN = mra.simulate_particles(TRUTH, N, 0.0, seed=0, shift=0.5, ctf=CTF).float().numpy()
CLEAN /= CLEAN.std()
NOISE, OTHER_NOISE = gaussian(2, N, SIDE, SIDE).float().numpy()
IMAGES, SECOND = CLEAN + NOISE, np.arange(N) % 3 == 2
SIGNS = transfer(CTFTerms.table(CTF, N), SIDE, SIDE).sign().numpy()
WAVES = SIDE * np.hypot(np.fft.fftfreq(SIDE)[:, None], np.fft.rfftfreq(SIDE))
SHORT_IMAGES = ImageSettings(search=ImageClassSearchSettings(most_exchanges=1, last_stages=1))
FORMATS = Path(__file__).with_name("formats")
pytestmark = pytest.mark.usefixtures("run")  # For its scratch folder.


def filtered(images, factors):
    return np.fft.irfft2(np.fft.rfft2(images) * factors)


def project(images=IMAGES, second=None, optics=(), **columns):
    """``second`` takes the place of a third of the images, in an optics group of its own."""
    n, groups = len(images), [1] if second is None else [1, 2]
    images = images if second is None else np.where(SECOND[:n, None, None], second, images)
    mrcfile.new("s.mrcs", overwrite=True).close()
    with mrcfile.mmap("s.mrcs", "r+") as stack, np.errstate(all="ignore"):
        stack.set_data(images.astype("f4"))
    own = {"OpticsGroup": groups, "Voltage": 300, "SphericalAberration": 2.7, "ImageSize": SIDE}
    own |= {"AmplitudeContrast": 0.1, "ImagePixelSize": PIXEL, **dict(optics)}
    rows = {"ImageName": [f"{j + 1}@s.mrcs" for j in range(n)], "DefocusAngle": 0}
    rows |= dict.fromkeys(["DefocusU", "DefocusV"], np.resize(CTF.defocus, n))
    rows |= {"OpticsGroup": 1 + (second is not None) * np.resize(SECOND, n), **columns}
    tables = {"optics": pd.DataFrame(own), "particles": pd.DataFrame(rows)}
    starfile.write({name: own.add_prefix("rln") for name, own in tables.items()}, "in.star")
    return "in.star"


def picks(count, twice=0):
    """On a grid, in pixels of 1.5 Å. The last ``twice`` lie two images' pixels from the first."""
    j = np.r_[: count - twice, :twice]
    x, y = 200 * (j % 10) + 8 * (np.arange(count) >= count - twice), 200 * (j // 10 % 10)
    return {"MicrographName": [f"{m}.mrc" for m in j // 100], "CoordinateX": x, "CoordinateY": y}


def surveyed(source):
    found = survey(Source(source, 2), SIDE, Monitor(), SurveySettings())
    [batch] = found.source.batches()
    return found, batch


def rows_of(name="particles"):
    return starfile.read(f"o/{name}.star")["particles"]


def likeness(result):
    found = mra.align_volumes(TRUTH, result.volumes / result.volumes.std()).signals
    return np.corrcoef(TRUTH.ravel(), found.flatten())[0, 1]


# Images of extreme energy.


@pytest.mark.parametrize("place", [(12, 12), (0, 0), (5, slice(None))])
@pytest.mark.parametrize("value", [100, -1e30])
def test_hot_pixels_are_screened_out_wherever_they_lie(place, value):
    images = IMAGES.copy()
    images[5][place] = images[77][place] = value
    images[9] *= 30  # Its noise is as much stronger, and EM scales it down.
    found, batch = surveyed(images)
    assert found.extreme.tolist() == [5, 77]
    assert_near(batch.values, np.delete(images, [5, 77], 0), 0)


def test_so_many_extreme_images_are_refused():
    images = IMAGES.copy()
    images[np.arange(N) % 5 < 2, 3, 3] = 1e4
    with pytest.raises(ValueError, match="240 of the 600 images have far larger values"):
        mra.fit_images(images, 1)


@pytest.mark.parametrize(
    ("command", "settings"), [("images", SHORT_IMAGES), slow("volumes", BRISK_VOLUMES)]
)
def test_a_hot_pixel_is_named_and_relion_gets_halves_and_the_kept_particles(run, command, settings):
    images = IMAGES[:300].copy()
    images[5, 12, 12], subsets = 1e30, [1, 1, 2, 2] * 75
    star = project(images, RandomSubset=subsets, LogLikeliContribution=1234.5)
    status, out, _ = run(command, star, "-K", 1, "--seed", 0, "--out", "o", settings=settings)
    kind = mra.ImageResult if command == "images" else mra.VolumeResult
    result, rows = kind.load("o/result.npz"), rows_of()
    assert (status, "extreme values are 6@s.mrcs." in out, result.extreme.tolist()) == (
        0,
        True,
        [5],
    )
    assert int(result.counts.sum()) + result.outliers == result.count == len(rows) == 300
    assert (rows.rlnClassNumber[5], result.outliers < 15) == (0, True)
    assert rows.rlnRandomSubset.drop(5).tolist() == subsets[:5] + subsets[6:]
    assert "rlnLogLikeliContribution" not in rows
    assert rows_of("particles_kept").equals(rows[rows.rlnClassNumber > 0].reset_index(drop=True))
    assert getattr(mra, f"assign_{command}")(star, result).outliers[5]
    if command == "volumes":
        assert likeness(result) > 0.95
        assert Source("o", 2).total == 300


@pytest.mark.parametrize("settings", [SHORT_IMAGES, slow(BRISK_VOLUMES)], ids=["images", "volumes"])
def test_a_fit_that_rejects_many_is_not_trusted(settings):
    images = np.where(np.arange(N)[:, None, None] % 20 < 9, NOISE, IMAGES)
    result = fit_with(settings, images, 1, ctf=CTF)
    assert result.fits_data is False
    assert result.failed_checks["many_rejected"] == pytest.approx(0.45, abs=0.05)


# Optics groups.

CAMERAS = {
    "alike": (IMAGES, 1.0),
    "in other units": (40 * IMAGES + 300, 1.0),
    "blurred": (filtered(IMAGES, np.exp(-((WAVES / 9) ** 2))), 1.0),
    "noisier": (IMAGES + 3**0.5 * OTHER_NOISE, 0.5),
    "high-passed": (filtered(IMAGES, WAVES > 1.5), 1.0),
    "low-passed": (filtered(IMAGES, WAVES < 7), 1.0),
}


@pytest.mark.parametrize("camera", CAMERAS)
def test_optics_groups_get_one_noise_and_their_own_scale(camera):
    second, scale = CAMERAS[camera]
    _, batch = surveyed(project(second=second))
    powers = (
        abs(np.fft.rfft2(batch.values.numpy() - CLEAN * np.where(SECOND, scale, 1)[:, None, None]))
        ** 2
    )
    for band in (WAVES > 3) & (WAVES < 5), WAVES > 9:
        ratio = powers[SECOND][:, band].mean() / powers[~SECOND][:, band].mean()
        assert ratio == pytest.approx(1, abs=0.35)
    scales = CTFTerms.of(batch.ctfs).scale
    assert float(scales[2] / scales[0]) == pytest.approx(scale, abs=0.08)
    assert_near(batch.values[~SECOND], IMAGES[~SECOND], 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("camera", ["in other units", "blurred", "low-passed"])
@pytest.mark.parametrize("settings", [SHORT_IMAGES, BRISK_VOLUMES], ids=["images", "volumes"])
def test_neither_camera_is_rejected_in_a_fit_or_later(camera, settings):
    result = fit_with(settings, project(second=CAMERAS[camera][0]), 1)
    result.save("r.npz")
    assign = mra.assign_images if settings is SHORT_IMAGES else mra.assign_volumes
    result = type(result).load("r.npz")
    assert result.outliers < 0.04 * N
    assert abs(int(assign("in.star", result).outliers.sum()) - result.outliers) < 5
    tables = starfile.read("in.star")
    starfile.write(tables | {"particles": tables["particles"][SECOND]}, "second.star")
    assert assign("second.star", result).outliers.float().mean() < 0.06
    assert settings is SHORT_IMAGES or likeness(result) > 0.95


@pytest.mark.parametrize("junk", [SECOND, ~SECOND])
def test_a_group_of_noise_is_named_and_gets_no_model_of_its_own(junk):
    images = np.where(junk[:, None, None], NOISE, IMAGES)
    found, batch = surveyed(project(images, images))
    assert found.signals["2" if junk[2] else "1"] == pytest.approx(0, abs=0.1)
    assert CTFTerms.of(batch.ctfs).scale.unique().tolist() == [1]


@pytest.mark.slow
def test_low_passed_particles_claim_no_resolution_beyond_their_band():
    result = fit_with(BRISK_VOLUMES, project(filtered(IMAGES, WAVES < 6.5)), 1)
    assert result.resolutions == pytest.approx(SIDE * PIXEL / 6.5, rel=0.1)
    assert result.directional_resolutions.min() > SIDE * PIXEL / 7


@pytest.mark.parametrize(("sign", "dark"), [(1, 2), (-1, 1)])
def test_a_group_of_the_other_contrast_is_named(sign, dark):
    with pytest.raises(ValueError, match=f"optics group {dark} have the opposite contrast"):
        mra.fit_volumes(project(sign * IMAGES, -sign * IMAGES), 1)


@pytest.mark.parametrize(
    ("kind", "name"), [(mra.ImageResult, "images_6"), (mra.VolumeResult, "volumes_3")]
)
def test_a_stored_result_still_knows_its_optics_groups(kind, name):
    """They were fitted to such a table, with one hot pixel."""
    result = kind.load(FORMATS / f"{name}.npz")
    assert (result.extreme.tolist(), result.group_signals) == ([7], {"1": 1, "2": 1})
    assign = mra.assign_images if kind is mra.ImageResult else mra.assign_volumes
    assert assign(project(IMAGES[:60], 40 * IMAGES[:60]), result).outliers.sum() < 4


# The halves.


def test_repeated_picks_share_a_half_whatever_the_table_says():
    images = np.r_[IMAGES[:300], np.roll(IMAGES[:200], 2, 2)]
    subsets = np.r_[np.arange(300) % 2, np.arange(1, 201) % 2] + 1
    for columns in {}, {"RandomSubset": subsets}:
        found, batch = surveyed(project(images, **picks(500, 200), **columns))
        halves = half_of(batch.marks)
        assert (found.repeated_picks, halves[300:].tolist()) == (200, halves[:200].tolist())
    assert (halves[:300] + 1).tolist() == subsets[:300].tolist()


@pytest.mark.parametrize(
    ("columns", "count"),
    [
        ({}, 0),
        ({"CoordinateX": 0, "CoordinateY": 0}, 0),
        ({"CoordinateX": "nan"}, 0),
        # The second of two neighbours is moved onto the first.
        ({"OriginXAngst": np.r_[0, 300.0, np.zeros(N - 2)], "OriginYAngst": 0}, 1),
    ],
)
def test_only_picks_of_one_place_are_repeats(columns, count):
    star = project(optics={"MicrographPixelSize": 1.5}, **picks(N) | columns)
    assert surveyed(star)[0].repeated_picks == count


@pytest.mark.slow
def test_repeated_picks_do_not_flatter_the_resolution():
    faint = (CLEAN + 2.5 * NOISE)[:300]
    once = fit_with(BRISK_VOLUMES, project(faint, **picks(300)), 1)
    defocus = dict.fromkeys(["DefocusU", "DefocusV"], np.tile(CTF.defocus[:300], 2))
    star = project(np.r_[faint, np.roll(faint, 2, 2)], **picks(N, 300), **defocus)
    twice = fit_with(BRISK_VOLUMES, star, 1)
    assert (twice.repeated_picks, twice.copies) == (300, 0)
    assert (
        abs(twice.shell_correlations[0, -3:].mean() - once.shell_correlations[0, -3:].mean()) < 0.1
    )


# The CTF's sign, and the contrast.


@pytest.mark.parametrize("settings", [SHORT_IMAGES, slow(BRISK_VOLUMES)], ids=["images", "volumes"])
def test_particles_that_are_flipped_unsaid_are_refused_with_the_flag(settings):
    star = project(filtered(2 * CLEAN + NOISE, SIGNS))
    with pytest.raises(ValueError, match=r"are phase-flipped, .* Give --phase-flipped"):
        fit_with(settings, star, 3 if settings is SHORT_IMAGES else 1)


@pytest.mark.slow
def test_the_sign_is_checked_both_ways_and_group_by_group():
    images, flipped = 2 * CLEAN + NOISE, filtered(2 * CLEAN + NOISE, SIGNS)
    said = {"CtfDataArePhaseFlipped": 1}
    assert likeness(fit_with(BRISK_VOLUMES, project(flipped, optics=said), 1)) > 0.95
    with pytest.raises(ValueError, match="The particles are NOT phase-flipped"):
        fit_with(BRISK_VOLUMES, project(images, optics=said), 1)
    with pytest.raises(ValueError, match="optics group 2 are phase-flipped"):
        fit_with(BRISK_VOLUMES, project(images, flipped), 1)


@pytest.mark.slow
def test_a_hollow_sphere_does_not_make_the_search_diverge():
    shell = np.exp(-((np.linalg.norm(np.indices((32,) * 3) - 16, axis=0) - 9) ** 2) / 2)
    ctf = mra.CTF(4.0, 2.5e4)
    images = mra.simulate_particles(shell[None], 800, 0.0, seed=1, shift=0.7, ctf=ctf)
    images += images.std() * gaussian(*images.shape)
    result = mra.fit_volumes(images, 1, seed=0, ctf=ctf, restarts=1)
    # Rounding decides which map it ends at, and that need not be the sphere.
    assert (result.volumes.abs().max() < 1000, result.fits_data) == (True, False)


@pytest.mark.slow
@pytest.mark.parametrize("spread", [0, 1500])
def test_a_ball_does_not_pass_for_flipped(spread):
    """Its transform changes sign near the CTFs' first zero."""
    ball = (np.linalg.norm(np.indices((32,) * 3) - 16, axis=0) < 7).astype("f4")
    ctf = mra.CTF(4.0, 2.5e4 + np.linspace(-spread, spread, 500))
    images = mra.simulate_particles(ball[None], 500, 1.5, seed=0, shift=0.7, ctf=ctf)
    assert mra.fit_images(images, 4, seed=0, ctf=ctf).outliers < 25


@pytest.mark.slow
def test_dark_particles_give_a_positive_map_and_a_note():
    result = fit_with(BRISK_VOLUMES, project(-IMAGES), 1)
    assert (result.inverted, likeness(result) > 0.95) == (True, True)
    assert (result.half_maps * result.volumes).sum() > 0
    assert mra.assign_volumes("in.star", result).outliers.sum() < 15
    for summary in result.summary(), fit_with(SHORT_IMAGES, "in.star", 1).summary():
        assert "dark on a light ground" in summary


@pytest.mark.parametrize(
    ("scale", "columns", "message"),
    [
        (1, {"CtfScalefactor": 0}, "CTFs reach 0,"),
        (1, {"CtfBfactor": 1e7}, "CTFs reach"),
        (1e-11, {}, "vary by about 1e-11"),
    ],
)
def test_what_cannot_be_computed_is_refused(scale, columns, message):
    with pytest.raises(ValueError, match=message):
        mra.fit_volumes(project(scale * IMAGES, **columns), 1)


# The resolution by direction, and the views.


def test_the_resolution_is_worst_along_the_axis_that_is_blurred():
    signal, *noise = gaussian(3, 41, 41, 41).numpy()
    signal = 30 * scipy.ndimage.gaussian_filter(signal, (4, 1, 1), mode="wrap")
    waves = resolved_by_direction(torch.tensor(signal + noise).float(), AnisotropySettings())
    heights = bins()[:, 2].abs()
    assert waves[heights > 0.97].max() < 9
    assert waves[heights < 0.2].min() > 14


@pytest.mark.parametrize(
    ("tilts", "rest", "opening"),
    [((0, 180), 0, 0), ((89, 91), 0, 0), ((0, 10), 0.2, 0), ((0, 45), 0, 90), ((0, 10), 0, 160)],
)
def test_the_empty_cone_is_what_the_tilts_leave(tilts, rest, opening):
    """The histogram of views spreads each by some degrees."""
    views = Rotation.random(50_000, 0).as_matrix()[:, :, 2]
    angles = np.degrees(np.arccos(views[:, 2]))
    shares = memberships(torch.tensor(views[(angles > tilts[0]) & (angles < tilts[1])]).float())
    directions = (1 - rest) * shares.mean(0) + rest / len(bins())
    found = float(empty_cones(directions[None], torch.ones(1), AnisotropySettings()))
    assert opening - 40 * bool(opening) <= found <= opening
    if rest:  # Those few views give no resolution, so their poses are wrong.
        assert empty_cones(directions[None], torch.tensor([4.0]), AnisotropySettings()) > 60


@pytest.mark.slow
@pytest.mark.parametrize("preferred", [0.3, 1.0])
def test_a_map_from_one_side_is_not_trusted(preferred, run):
    write_particles(Path(), molecule(21)[None], [1], 800, 1.0, pixel=8.0, preferred=preferred)
    words = "particles.star", "-K", 1, "--seed", 0, "--out", "o"
    out, result = run("volumes", *words)[1], mra.VolumeResult.load("o/result.npz")
    assert list(result.failed_checks) == ["missing_cone"] * (preferred == 1)
    assert ("Do NOT trust" in out) == (preferred == 1)
    assert "in the worst direction" in out
    assert "box of 21 pixels, which is odd" in out


def test_a_correlation_that_never_falls_is_put_down_to_the_pixel_size():
    stored = mra.VolumeResult.load(FORMATS / "volumes_2.npz")
    for level in 0.1, 0.2:
        curve = torch.linspace(1, level, 8)[None]
        result = replace(stored, resolutions=(16 / resolved_shells(curve).double()).expand(2))
        assert ("the pixel size is the limit" in result.summary()) == (level > 0.143)


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("relion_ctf_refine"), reason="RELION is not installed")
def test_relion_goes_on_from_the_half_sets(run):
    star = project(CLEAN + 2 * NOISE, **picks(N))
    run("volumes", star, "-K", 1, "--seed", 0, "--out", "o", settings=BRISK_VOLUMES)
    mrcfile.write("mask.mrc", np.ones((SIDE,) * 3, "f4"), voxel_size=PIXEL)
    Path("post").mkdir()
    for command in (
        "relion_reconstruct --i o/particles_kept.star --ctf --subset 1 --o half.mrc",
        "relion_postprocess --i o/volume_1_half1.mrc --mask mask.mrc --o post/map",
        "relion_ctf_refine --i o/particles_kept.star --f post/map.star --fit_defocus --o ctf/",
    ):
        subprocess.run(command.split(), check=True, capture_output=True)
    assert len(starfile.read("ctf/particles_ctf_refine.star")["particles"]) > 0.9 * N
    first, second = (mrcfile.read(f"o/volume_1_half{half}.mrc") for half in (1, 2))
    # RELION's map has the noise of the first half, and none of the second's.
    assert np.corrcoef((first - second).ravel(), mrcfile.read("half.mrc").ravel())[0, 1] > 0.1


# Any of these together.

ROWS = st.sampled_from(
    [slice(1), slice(0, None, 10), slice(0, None, 2), slice(20, None), slice(None)]
)
SIZES = st.sampled_from([0, -1, 1e-30, 1e-10, 3e-9, 1e-3, 30, 1e4, 1e11, 1e30])
OF_IMAGES = "hot", "scaled", "offset", "flipped", "blurred", "copied", "noise", "grouped"
OF_TABLES = "CtfScalefactor", "CtfBfactor", "DefocusU", "CoordinateX", "RandomSubset", "cut"
KINDS = st.sampled_from(OF_IMAGES + OF_TABLES)
DAMAGE = st.lists(st.tuples(KINDS, ROWS, SIZES), min_size=1, max_size=3)


def damaged(damages, count=220):
    images, groups = IMAGES[:count].astype(float), np.ones(count, int)
    columns = picks(count) | {"CtfScalefactor": 1, "CtfBfactor": 0, "DefocusU": CTF.defocus[:count]}
    columns["RandomSubset"] = np.arange(count) % 2 + 1
    for kind, rows, size in damages:
        changes = {
            "hot": images + size * (np.arange(SIDE**2) == 300).reshape(SIDE, SIDE),
            "scaled": size * images,
            "offset": images + size,
            "flipped": filtered(images, SIGNS[:count]),
            "blurred": filtered(images, WAVES < 4),
            "copied": images[:1].repeat(count, 0),
            "noise": NOISE[:count],
        }
        if kind in changes:
            images[rows] = changes[kind][rows].clip(-1e37, 1e37)
        elif kind == "grouped":
            groups[rows] = 2
            images[rows] = (images[rows] * (size or 1)).clip(-1e37, 1e37)
        elif kind in columns:
            columns[kind] = np.broadcast_to(columns[kind], count).astype(float)
            columns[kind][rows] = size
    star = Path(project(images, optics={"OpticsGroup": [1, 2]}, OpticsGroup=groups, **columns))
    if any(kind == "cut" for kind, _, _ in damages):
        star.write_text(star.read_text().rstrip()[:-2])
    return star


@pytest.mark.slow
@pytest.mark.filterwarnings("default::UserWarning", "ignore::RuntimeWarning:mrcfile")
@pytest.mark.parametrize("command", ["images", "volumes"])
@settings(examples(40), suppress_health_check=[HealthCheck.function_scoped_fixture])
@example(damages=[("blurred", slice(None), 1)], K=2)
@example(damages=[("CtfBfactor", slice(0, None, 2), 1e4)], K=2)
@example(damages=[("CtfScalefactor", slice(1), 1e11)], K=1)
@example(damages=[("noise", slice(20, None), 1), ("scaled", slice(0, None, 10), 1e-3)], K=2)
@example(damages=[("offset", slice(20, None), 1e30)], K=2)
@example(damages=[("copied", slice(None), 1), ("noise", slice(1), 1)], K=1)
@given(damages=DAMAGE, K=st.integers(1, 2))
def test_any_damage_ends_in_a_result_or_a_clear_error(run, monkeypatch, command, damages, K):
    monkeypatch.setattr("torchmra.cli._folder.Folder.add_figure", lambda *arguments: None)
    shutil.rmtree("o", ignore_errors=True)
    words = damaged(damages), "-K", K, "--seed", 0, "--restarts", 2, "--out", "o"
    short = SHORT_IMAGES if command == "images" else SHORT_VOLUMES
    status, _, errors = run(command, *words, settings=short)
    if status:
        # Errors of ours are whole sentences, unlike those of the libraries.
        assert errors.splitlines()[-1].startswith("torchmra: error: ")
        assert errors.rstrip().endswith("."), errors
        return
    with np.load("o/result.npz") as result:
        assert np.isfinite(result[command]).all()
        assert result["counts"].sum() + result["outliers"] == len(rows_of()) == 220
    assert np.isfinite(rows_of()[["rlnAnglePsi", "rlnOriginXAngst"]].to_numpy()).all()
