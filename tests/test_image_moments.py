"""Stored moments of particles: centred, cropped, phase-flipped, whitened and debiased."""

import mrcfile
import numpy as np
import pandas as pd
import pytest
import starfile
import torch
from support import assert_near, blobs, gaussian

import torchmra as mra
from torchmra._util.face import inner
from torchmra.images import EigenimageSettings, fourier
from torchmra.images.optics import noise_power
from torchmra.io import CTFTerms
from torchmra.moments import Checkpoint

TRUTH, N = np.pad(blobs(2, 16), ((0, 0), (4, 4), (4, 4))), 3000
DEFOCUS, COLOUR = np.linspace(8e3, 2.5e4, N), [6, 2, 1, 1]


def optics_of(moments):
    return inner(moments).space.optics


def particles(sigma=0.3, seed=0, **options):
    return mra.simulate_images(TRUTH, N, sigma, seed=seed, **options)


@pytest.mark.parametrize(("side", "colour"), [(24, [9, 3, 1, 1, 1]), (33, [1, 4, 2, 1])])
def test_the_corners_give_the_spectrum_of_the_noise(side, colour):
    noise = mra.simulate_images(np.zeros((1, side, side)), N, 1.0, seed=0, noise_spectrum=colour)
    expected = fourier.shell_means(torch.fft.rfft2(noise, norm="ortho").abs().square().mean(0))
    signal = 5 * gaussian(N, side, side) * ~fourier.outside(side)
    signal = fourier.filtered(signal, fourier.below_nyquist(side)) * (side % 2)
    found = noise_power(noise + signal + 7, EigenimageSettings())
    assert (found / expected - 1)[1:-1].abs().max() < 0.12


@pytest.mark.parametrize("case", ["white", "no noise", "masked", "signal in the corners"])
def test_only_coloured_noise_is_whitened(case):
    stack = particles(0.0 if case == "no noise" else 0.3)
    if case == "masked":
        stack *= ~fourier.outside(24)
    if case == "signal in the corners":
        stack += gaussian(N, 1, 1) * torch.linspace(-1, 1, 24)
    assert optics_of(mra.compute_image_moments(stack)).noise_power is None


@pytest.mark.parametrize("colour", [None, COLOUR])
def test_debiased_moments_are_those_of_the_clean_images(colour):
    moments = mra.compute_image_moments(particles(0.8, noise_spectrum=colour) + 3)
    found = moments.debiased()
    c = torch.einsum(
        "nyx,jyx->nj", particles(0.0) + 3 - moments.mean + 0j, found.eigenimages.conj()
    )
    i, j, k = found.triples.T
    second = (c.T @ c.conj() / N) * (found.frequencies[:, None] == found.frequencies)
    assert (found.second - second).norm() < 0.03 * second.norm()
    assert (found.second.trace() / second.trace() - 1).abs() < 0.015
    assert moments.debiased(0).second.trace().real > 1.04 * second.trace().real
    third = (c[:, i] * c[:, j] * c[:, k].conj()).mean(0)
    assert (found.third - third).norm() < 0.05 * third.norm()


def test_the_loss_warns_of_noise_that_stays_coloured():
    with pytest.warns(UserWarning, match="could not be made white"):
        mra.ImageMomentLoss(particles(0.6, noise_spectrum=[6, 4, 2, 0]) * ~fourier.outside(24))


def test_whitened_moments_give_classes_that_are_not():
    result = mra.fit_images(mra.compute_image_moments(particles(noise_spectrum=COLOUR)), 2, seed=0)
    assert mra.image_error(TRUTH, result.images) < 0.1
    assert result.fits_data


def test_phases_are_flipped_once():
    found = []
    for flipped in (False, True):
        ctf = mra.CTF(5.0, DEFOCUS, phase_flipped=flipped)
        found.append(mra.compute_image_moments(particles(ctf=ctf), ctf=ctf))
    assert_near(found[0].mean, found[1].mean, 1e-4)
    assert_near(*(own.debiased().second.diagonal() for own in found), 1e-3)
    with pytest.raises(ValueError, match="ImageMomentLoss"):
        mra.fit_images(found[0], 2)


@pytest.mark.parametrize(("box", "side"), [(32, 32), (32, 21), (33, 20), (33, 33)])
@pytest.mark.parametrize("unit", ["Angst", ""])
def test_a_tables_particles_are_centred_and_cropped(run, box, side, unit):
    def spot(size, centres, width):
        x, y = (np.arange(size) - centres[:, axis, None] for axis in (0, 1))
        return np.exp(-(x[:, None] ** 2 + y[:, :, None] ** 2) / (2 * width**2))

    origins = np.random.default_rng(0).uniform(-3, 3, (200, 2))
    heights = np.linspace(0.5, 1.5, 200)[:, None, None]
    mrcfile.write("s.mrcs", (heights * spot(box, box // 2 - origins, 2.5)).astype("f4"))
    rows = pd.DataFrame(origins * (2 if unit else 1), columns=[f"rlnOrigin{a}{unit}" for a in "XY"])
    rows["rlnImageName"] = [f"{j + 1}@s.mrcs" for j in range(200)]
    starfile.write(rows, "p.star")
    words = "--side", side, "--pixel-size", 2, "--no-ctf", "--out", "m.npz"
    assert run("moments", "p.star", *words)[0] == 0
    moments = mra.ImageMoments.load("m.npz")
    assert (moments.side, moments.pixel_size) == (side, pytest.approx(2 * box / side))
    assert_near(
        moments.mean, spot(side, np.full((1, 2), (side - 1) / 2), 2.5 * side / box)[0], 2e-3
    )
    assert "exists" in run("moments", "p.star", "--side", 12, *words[2:])[2]


def test_cropping_keeps_the_ctf_in_angstrom():
    terms = [CTFTerms.table(mra.CTF(pixel, 2e4, 900.0, 35.0, b_factor=80), 1) for pixel in (2, 5)]
    assert_near(CTFTerms.cropped(terms[0], 0.4), terms[1], 1e-6)


def test_parts_merge_with_their_shares_of_the_ctfs_and_are_stored_whole(tmp_path):
    stack = particles(ctf=mra.CTF(5.0, DEFOCUS), noise_spectrum=COLOUR)
    whole = mra.compute_image_moments(stack, ctf=mra.CTF(5.0, DEFOCUS), side=17)
    parts = [
        mra.compute_image_moments(iter([stack[own]]), ctf=mra.CTF(5.0, DEFOCUS[own]), basis=whole)
        for own in (slice(500), slice(500, None))
    ]
    mra.ImageMoments.merge(parts).save(tmp_path / "m.npz")
    merged = mra.ImageMoments.load(tmp_path / "m.npz")
    assert_near(optics_of(merged).ctfs, optics_of(whole).ctfs, 1e-3)
    images = gaussian(3, 17, 17)
    assert_near(*(mra.ImageMomentLoss(own)(images) for own in (tmp_path / "m.npz", whole)), 1e-5)
    with pytest.raises(ValueError, match="with CTFs and of images without"):
        mra.ImageMoments.merge([whole, mra.compute_image_moments(stack, basis=whole)])
    with pytest.raises(ValueError, match="pixels of 4 Å"):
        mra.compute_image_moments(stack, ctf=mra.CTF(4.0, 1e4), basis=whole)
    with pytest.raises(ValueError, match="cannot be cropped"):
        mra.compute_image_moments(whole, side=15)


def test_a_checkpoint_of_another_side_is_not_resumed(run, monkeypatch):
    np.save("s.npy", particles())
    with monkeypatch.context() as patch:
        patch.setattr(Checkpoint, "remove", lambda _: None)
        run("moments", "s.npy", "--side", 15, "--checkpoint-seconds", 0, "--out", "m.npz")
    assert run("moments", "s.npy", "--overwrite", "--out", "m.npz")[0] == 0
    assert_near(mra.ImageMoments.load("m.npz").mean, mra.compute_image_moments("s.npy").mean)
