"""The arithmetic of EM for images: CTFs, rings, and the two E-steps."""

import math
from dataclasses import replace

import numpy as np
import pytest
import scipy.ndimage
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import assert_near, blobs, gaussian
from torch.distributions import MultivariateNormal
from torch_ctf import calculate_ctf_2d

import torchmra as mra
from torchmra._util.clock import Clock
from torchmra._util.monitor import Monitor
from torchmra.images import MatchingSettings, fourier
from torchmra.images.class2d import ClassModel, InPlaneRefinement, Particles, draw
from torchmra.images.class2d._expect import AnyView, ProjectionMatching
from torchmra.images.class2d._particles import Rows
from torchmra.images.class2d._rings import Rings, as_complex, as_parts
from torchmra.images.class2d._search_space import Poses
from torchmra.io import CTFTerms, Source

IMAGES = torch.from_numpy(np.pad(blobs(3, 24), ((0, 0), (4, 4), (4, 4))))
RINGS, SETTINGS = Rings(32, 15.5, 16, 12), MatchingSettings()


def moved(image, degrees, shift):
    return scipy.ndimage.shift(scipy.ndimage.rotate(image, degrees, reshape=False), shift)


@given(
    st.floats(5e3, 3e4), st.floats(0, 2e3), st.floats(-180, 180), st.floats(0, 120),
    st.sampled_from([200, 300]), st.sampled_from([16, 17]),
)  # fmt: skip
def test_the_ctf_is_relions(defocus, astigmatism, angle, phase, voltage, side):
    ctf = mra.CTF(3.0, defocus, astigmatism, angle, phase, voltage, 2.7, 0.07)
    optics = defocus / 1e4, astigmatism / 1e4, angle, voltage, 2.7, 0.07, phase, 3.0
    expected = calculate_ctf_2d(*optics, (side, side), True, False).reshape(1, side, -1)
    assert_near(fourier.transfer(CTFTerms.table(ctf, 1), side, side), expected, 2e-3)


def test_rings_keep_inner_products_and_the_images():
    coefficients = RINGS.analyse(IMAGES).flatten(1)
    assert_near(coefficients @ coefficients.T, IMAGES.flatten(1) @ IMAGES.flatten(1).T, 0.01)
    assert_near(RINGS.render(coefficients), IMAGES, 0.03)


@given(st.floats(0, 360), st.floats(-3, 3), st.floats(-3, 3))
def test_rings_turn_and_move_as_the_images_do(degrees, x, y):
    turned, both = (
        RINGS.analyse(torch.from_numpy(moved(IMAGES[0], degrees, shift))[None])
        for shift in ((0, 0), (y, x))
    )
    phases = torch.exp(1j * math.radians(degrees) * torch.arange(RINGS.M))
    assert_near(as_complex(turned), as_complex(RINGS.analyse(IMAGES[:1])) * phases, 0.02)
    shift = torch.tensor([[x, y]], dtype=torch.float64)
    assert_near(RINGS.move(turned, shift), both, 0.02)
    by_matrix = turned.flatten(2).transpose(0, 1) @ RINGS.movers(shift)
    assert_near(by_matrix.view_as(both), both, 0.02)


@given(st.floats(-5, 5), st.floats(-5, 5))
def test_no_shift_adds_energy(x, y):
    """Or a class would gain likelihood by leaving the middle."""
    assert torch.linalg.matrix_norm(RINGS.movers(torch.tensor([[x, y]]).double()), 2).max() < 1.001


@pytest.fixture(scope="module")
def model():
    centred = ClassModel.centred(IMAGES, torch.tensor([0.5, 0.3, 0.2]), 4.0)
    return ClassModel(replace(centred.classes, spread=1.5, screens=True), centred.whitening, 4.0)


@pytest.mark.parametrize("labels", [None, torch.arange(100) // 34])
def test_the_compiled_e_step_is_the_torch_one(model, monkeypatch, labels):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    stack, rings = mra.simulate_images(IMAGES, 100, 4.0, seed=0, shift=1.5), model.classes.rings
    rows = Rows.of(model.whitening.rows(Particles.of(stack, None), rings), rings)
    compiled, plain = (
        ProjectionMatching(model.classes, Poses.within(rings, 4.0, SETTINGS), stack.device, backend)
        for backend in ("auto", "torch")
    )
    found, expected = compiled(rows, labels), plain(rows, labels)
    assert labels is None or torch.equal(found.probabilities.argmax(1), labels)
    assert_near(found.evidence, expected.evidence, 2e-3)
    assert_near(found.probabilities, expected.probabilities, 0.02)
    assert_near(compiled.gathered(), plain.gathered(), 2e-3)


def test_any_view_is_the_gaussian_of_the_turned_and_mirrored_classes(model):
    classes = replace(model.classes, spread=0.0).on(Rings(32, 15.5, 16, 4))
    rings, gain = classes.rings, classes.gains[0]
    phases = torch.exp(2j * math.pi / 64 * torch.arange(64)[:, None] * torch.arange(rings.M))
    turned = as_complex(classes.coefficients)[:, None] * phases[:, None]
    turned = as_parts(torch.cat([turned, turned.conj()], 1)).flatten(0, 1)
    turned, shares = gain.sqrt() * turned.flatten(1), classes.weights.repeat_interleave(128)
    identity, images = torch.eye(turned.shape[1]).double(), gaussian(5, turned.shape[1])
    images[:, rings.M :: 2 * rings.M] = 0
    covariance = turned.T.cov(correction=0, aweights=shares) + identity
    expected = MultivariateNormal(shares @ turned / 128, covariance).log_prob(images)
    expected -= MultivariateNormal(0 * images[0], identity).log_prob(images)
    coefficients = (gain.sqrt() * images).float().view(5, *rings.shape)
    rows = Rows(coefficients, classes.gains.float().expand(5, -1), torch.ones(5, 4))
    found = AnyView.of(classes, Poses.within(rings, 0, SETTINGS), torch.zeros(1)).evidence(rows)
    assert_near(found, expected, 1e-3)


def test_particles_are_placed_on_their_own_device(model):
    """``meta`` stands in for a GPU: it refuses to be mixed with the CPU, or to be read."""
    refinement = InPlaneRefinement(model, SETTINGS, "auto")
    found = refinement(Particles.of(gaussian(5, 32, 32), None).to("meta"))
    assert all(part.is_meta for part in found)


@pytest.mark.parametrize("batch", [7, 300])
def test_a_stream_gives_the_sample_that_an_array_does(monkeypatch, batch):
    monkeypatch.setattr("torchmra.io._batch.BATCH_NUMBERS", batch * 81)
    stack = torch.arange(300.0)[:, None, None].expand(-1, 9, 9)
    whole, array, streamed = (
        draw(Source(own, 2), most, 9, 0, Monitor(), Clock()).particles.backgrounds
        for own, most in ((stack, 300), (stack, 20), ([stack], 20))
    )
    assert whole.sort().values.tolist() == list(range(300))
    assert len(set(streamed.tolist())) == 20
    assert set(streamed.tolist()) == set(array.tolist())


def test_simulated_noise_has_its_spectrum_and_its_deviation():
    noise = mra.simulate_images(0 * IMAGES, 500, 2.0, seed=0, noise_spectrum=[4, 1, 1])
    power = fourier.shell_means(torch.fft.rfft2(noise).abs().square().mean(0))
    assert float(noise.std()) == pytest.approx(2.0, rel=0.01)
    assert float(power[4] / power[12]) == pytest.approx(2.5, rel=0.05)


@pytest.mark.parametrize(
    ("ctf", "message"),
    [
        (mra.CTF(1.0, 1.5), "micrometres"),
        (mra.CTF(1.0, [1e4, 2e4]), "one for each"),
        (mra.CTF(1.0, math.nan), "defocus"),
        (mra.CTF(1.0, 1e4, amplitude_contrast=10), "amplitude contrast"),
    ],
)
def test_a_ctf_that_makes_no_sense_is_refused(ctf, message):
    with pytest.raises(ValueError, match=message):
        mra.simulate_images(IMAGES, 3, 1.0, ctf=ctf)


def test_the_ctf_holds_where_matrix_products_are_rounded():
    """Autocast rounds their factors as a GPU's TF32 does."""
    terms = CTFTerms.table(mra.CTF(1.0, 3e4, 500.0, 30.0), 1)
    with torch.autocast("cpu", torch.float16):
        found = fourier.transfer(terms, 64, 64)
    assert_near(found, fourier.transfer(terms.double(), 64, 64), 1e-3)


@given(st.integers(2, 12))
def test_any_spectrum_gives_the_real_part_of_its_complex_inverse(size):
    spectra = gaussian(2, size, size // 2 + 1, dtype=torch.cdouble)
    whole = np.fft.ifft2(spectra * fourier.copies(size), (size, size), norm="ortho")
    assert_near(fourier.to_images(spectra), whole.real.copy())


@pytest.mark.parametrize(
    ("curve", "first", "lasting"),
    [
        ([1, 0.9, 0.243, 0.043, 0.0], 2.5, 2.5),
        ([1, 0.243, 0.043, 0.243, 0.043], 1.5, 3.5),
        ([0, 0, 0.5, 0.243, 0.043], 0, 3.5),
        ([1, 1, 1, 1, 1], 4, 4),
        ([0, 0, 0, 0, 0], 0, 0),
    ],
)
def test_the_resolution_is_where_the_curve_falls_to_0_143(curve, first, lasting):
    curves = torch.tensor([curve], dtype=torch.float64)
    found = [float(fourier.resolved_shells(curves, skip_dips=skip)) for skip in (False, True)]
    assert found == pytest.approx([first, lasting])
