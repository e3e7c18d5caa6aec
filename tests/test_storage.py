import errno
import os
from pathlib import Path

import numpy as np
import pytest
import torch
from support import arrays, assert_near, dense_moments, gaussian

import torchmra as mra
from torchmra._util.face import inner
from torchmra.io.formats import read_particle_table

# Written by the first release of each format, from the observations in observations.npy.
FORMATS = Path(__file__).with_name("formats")
ROWS = mra.simulate(gaussian(2, 12), 2000, 0.3, seed=0)


def test_version_1_files_still_open():
    rows = torch.from_numpy(np.load(FORMATS / "observations.npy"))
    assert_near(arrays(mra.Moments.load(FORMATS / "moments_1.npz")), dense_moments(rows))
    turned = torch.complex(rows, rows.flip(1))
    assert_near(arrays(mra.Moments.load(FORMATS / "complex_moments_1.npz")), dense_moments(turned))
    layer = mra.MixedMoments(8)
    layer.load_state_dict(torch.load(FORMATS / "state_1.pt"))
    assert_near(arrays(layer.compute()), dense_moments(rows))
    for kind, name in ((mra.FitResult, "result_1.npz"), (mra.ImageResult, "images_1.npz")):
        result = kind.load(FORMATS / name)
        with np.load(FORMATS / name) as stored:
            for field in set(stored) - {"format", "format_version", "torchmra_version"}:
                np.testing.assert_array_equal(getattr(result, field), stored[field])


def test_version_2_files_still_open():
    rows = torch.from_numpy(np.load(FORMATS / "observations.npy"))
    assert_near(arrays(mra.Moments.load(FORMATS / "moments_2.npz")), dense_moments(rows))
    result = mra.FitResult.load(FORMATS / "result_2.npz")
    assert list(result.nuisances) == ["coloured", "gain", "uneven_shifts"]
    assert result.noise_spectrum.shape == result.shift_distribution.shape == (12,)
    refit = mra.fit_images(FORMATS / "image_moments_1.npz", 1, seed=0)
    stored = mra.ImageResult.load(FORMATS / "images_2.npz")
    # Rounding decides which start wins, and so the rotation, which eight pixels resolve poorly.
    assert (refit.cost, refit.sigma) == pytest.approx((stored.cost, stored.sigma))
    assert mra.image_error(stored.images, refit.images) < 0.15


def test_moments_of_prepared_images_still_open():
    moments = mra.ImageMoments.load(FORMATS / "image_moments_2.npz")
    assert moments.pixel_size == pytest.approx(8 * 11 / 9)
    loss = mra.ImageMomentLoss(moments, sigma=0.1)
    assert_near(loss(torch.eye(9)[None].double()), 1355.4431, 1e-5)
    assert "ctfs=200" in repr(mra.Microscope(moments))


def test_version_3_files_still_open_and_assign():
    result = mra.ImageResult.load(FORMATS / "images_3.npz")
    found = mra.assign_images(FORMATS / "stack.npy", result)
    assert result.method == "EM"
    assert found.classes[~found.outliers].bincount().tolist() == result.counts.tolist()


def test_classes_that_were_fitted_with_shifts_assign_as_their_release_did():
    result = mra.ImageResult.load(FORMATS / "images_3_shifted.npz")
    images = result.images[0].numpy() / 2 + 3 * np.random.default_rng(0).normal(size=(4, 24, 24))
    assert_near(mra.assign_images(images, result).probabilities[:, 0], [1, 0, 0.3906, 0.1657], 1e-3)


def test_screened_classes_still_open_and_assign():
    result = mra.ImageResult.load(FORMATS / "images_5.npz")
    found = mra.assign_images(FORMATS / "stack.npy", result)
    assert 0 <= result.stability <= 1
    assert found.classes[~found.outliers].bincount().tolist() == result.counts.tolist()


def test_moments_and_results_with_channels_still_open():
    rows = np.load(FORMATS / "observations.npy")
    rows = np.stack([rows, np.roll(rows, 1, 1) ** 2], 2)
    stored, fresh = (
        mra.Moments.load(FORMATS / "moments_3.npz"),
        mra.compute_moments(rows, channel_axis=2),
    )
    assert_near(inner(stored).about(0.0), inner(fresh).about(0.0))
    result = mra.FitResult.load(FORMATS / "result_3.npz")
    assert (result.signals.shape, result.channel_axis, result.max_shift) == ((2, 2, 16), 2, 3)
    assert ("variation" in result.nuisances, "shapes" in result.failed_checks) == (True, True)
    densities = mra.assign(result.signals.mT, result).log_likelihoods
    assert_near(densities, [63.221745, 63.178073], 1e-6)


def test_results_with_a_fallback_still_open_and_assign():
    result = mra.FitResult.load(FORMATS / "result_4.npz")
    assert (result.scored, "nuisances" in result.fallback) == (0, True)
    assert float(result.noise_spectrum.mean()) == pytest.approx(1)
    assert_near(
        mra.assign(result.signals, result).log_likelihoods, [-0.587399, -1.162109, -1.499279], 1e-6
    )
    assert mra.FitResult.load(FORMATS / "result_3.npz").fallback is None


def test_results_with_a_background_still_open_and_assign():
    result = mra.FitResult.load(FORMATS / "result_6.npz")
    assert (result.class_counts.tolist(), len(result.class_stability)) == ([30, 30, 30], 3)
    found = mra.assign(result.signals, result)
    assert_near(found.log_likelihoods, [33.00223, -41.74425, -7.0383], 1e-6)
    assert_near(found.gains, [1, 1, 1], 0.05)


def test_classes_and_particles_of_every_version_still_open():
    result = mra.ImageResult.load(FORMATS / "images_4.npz")
    assert "The pixel size is 2 Å, as given." in result.summary()
    for version in (1, 2):
        table = read_particle_table([FORMATS / f"particles_{version}.star"])
        assert table.numbers("rlnImagePixelSize").tolist() == [2] * result.count
        assert table.numbers("rlnClassNumber").max() == 1


@pytest.mark.parametrize(
    "moments", [mra.compute_moments(ROWS), mra.Moments.from_signals(ROWS[:2] * 1j)]
)
def test_moments_round_trip(tmp_path, moments):
    moments.save(tmp_path / "m.npz")
    loaded = mra.Moments.load(tmp_path / "m.npz")
    assert_near(arrays(loaded), arrays(moments), 0)
    assert loaded.count == moments.count


@pytest.mark.parametrize("options", [{"K": "auto"}, {"K": 2, "refine": True}])
def test_results_round_trip(tmp_path, options):
    result = mra.fit(ROWS, seed=0, **options)
    result.save(tmp_path / "r.npz")
    torch.testing.assert_close(
        vars(mra.FitResult.load(tmp_path / "r.npz")), vars(result), rtol=0, atol=0
    )


def test_an_earlier_file_survives_a_second_save_and_a_full_disk(tmp_path, monkeypatch):
    path, other = tmp_path / "m.npz", mra.compute_moments(ROWS[:5])
    mra.compute_moments(ROWS).save(path)
    with pytest.raises(FileExistsError, match="overwrite=True"):
        other.save(path)

    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"m\.npz: No space left"):
        other.save(path, overwrite=True)
    assert list(tmp_path.iterdir()) == [path]
    assert mra.Moments.load(path).count == 2000


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 99}, "upgrade"),
        ({"format": "other"}, "not a torchmra"),
        ({"L": 13}, "damaged"),
    ],
)
def test_foreign_newer_and_damaged_files_are_refused(tmp_path, change, message):
    with np.load(FORMATS / "moments_1.npz") as stored:
        np.savez(tmp_path / "m.npz", **{**stored, **change})
    with pytest.raises(ValueError, match=message):
        mra.Moments.load(tmp_path / "m.npz")
