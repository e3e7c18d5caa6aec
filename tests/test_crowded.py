"""What neighbours, junk, filters and aligned noise must not do to classes of particles."""

import numpy as np
import pytest
import scipy.ndimage
import torch
from support import gaussian

import torchmra as mra
from torchmra.images import PreparationSettings
from torchmra.images.class2d import Particles, Whitening, measure_extent

SIDE, RADIUS = 32, 8


def views(count, radius=RADIUS, seed=0):
    """Discs of one size and mass, each with a texture of its own."""
    disc = np.hypot(*np.mgrid[:SIDE, :SIDE] - (SIDE - 1) / 2) < radius
    texture = scipy.ndimage.gaussian_filter(gaussian(count, SIDE, SIDE, seed=seed), (0, 1, 1))
    return disc * (0.7 + texture / texture.std())


def extent(images):
    particles = Particles.of(images, None).cropped(SIDE - 1)
    settings = PreparationSettings()
    whitening = Whitening.measure(particles, SIDE, False, settings)
    return measure_extent(particles, whitening, (SIDE - 1) / 2, settings)


@pytest.mark.parametrize("sign", [1, -1])
def test_neighbours_do_not_widen_the_particle(sign):
    crowd = views(3) + sum(scipy.ndimage.shift(views(3), (0, 0, x)) for x in (-18, 18))
    found = extent(sign * mra.simulate_images(crowd, 1000, 2.0, seed=0, shift=0.5))
    assert found == (pytest.approx(RADIUS + 1, abs=1), True)


def test_a_particle_that_fills_the_box_gets_a_warning():
    stack = mra.simulate_images(views(1, radius=15.5), 150, 2.0, seed=0)
    with pytest.warns(UserWarning, match="reaches the box"):
        result = mra.fit_images(stack, 1, seed=0, resolution=6.0)
    assert "reaches the box" in result.summary()


def test_rare_views_are_kept_and_counted_and_junk_is_not():
    common = mra.simulate_images(views(3), 500, 1.0, seed=0)
    rare = mra.simulate_images(views(60, seed=1), 60, 1.0, seed=1)
    stack = torch.cat([rare, gaussian(100, SIDE, SIDE, seed=2), common])
    result = mra.fit_images(stack, 3, seed=0, max_shift=1.0)
    rejected = mra.assign_images(stack, result).outliers.float()
    assert rejected[:60].mean() < 0.1 < 0.9 < rejected[60:160].mean()
    assert result.unaligned == pytest.approx(60, abs=12)
    assert list(result.failed_checks) == ["unaligned"]


@pytest.mark.parametrize("ctf", [None, mra.CTF(5.0, np.linspace(8e3, 2.5e4, 200))])
def test_noise_has_no_class_and_no_resolution(ctf):
    noise = mra.simulate_images(np.zeros((1, 20, 20)), 200, 1.0, seed=0, noise_spectrum=[3, 1, 1])
    result = mra.fit_images(noise, 2, seed=0, ctf=ctf, refine=True)
    assert (result.fits_data, result.stability) == (False, 0)
    assert (result.junk & result.resolutions.isinf()).all()
    assert result.summary().startswith("Every class may be junk")


def test_aligned_noise_does_not_pass_for_detail():
    """The signal has next to nothing finer than 8 pixels, and EM is told to align on 3."""
    blob = scipy.ndimage.gaussian_filter(views(1), (0, 3, 3))
    stack = mra.simulate_images(blob, 120, 1.5, seed=0, shift=1.0)
    assert mra.fit_images(stack, 1, seed=0, resolution=3.0).resolutions > 6


def test_nothing_is_aligned_or_resolved_beyond_a_low_pass_filter():
    stack = mra.simulate_images(views(1), 200, 1.0, seed=0, shift=1.0)
    passed = np.hypot(np.fft.fftfreq(SIDE)[:, None], np.fft.rfftfreq(SIDE)) < 1 / 5
    result = mra.fit_images(np.fft.irfft2(np.fft.rfft2(stack) * passed), 1, seed=0, resolution=2.5)
    assert 5 <= result.resolution_limit < 7
    assert 5 <= result.resolutions < 7


def test_copies_are_counted_and_change_nothing():
    stack = mra.simulate_images(views(1), 100, 3.0, seed=0)
    once, thrice = (
        mra.fit_images(stack.repeat_interleave(times, 0), 1, seed=0, resolution=7.0)
        for times in (1, 3)
    )
    assert (once.copies, thrice.copies) == (0, 200)
    assert float(thrice.resolutions) == pytest.approx(float(once.resolutions), rel=0.02)


def test_values_too_small_for_single_precision_are_refused():
    with pytest.raises(ValueError, match="scale them"):
        mra.fit_images(1e-25 * gaussian(50, 16, 16), 1, max_shift=1.0)
