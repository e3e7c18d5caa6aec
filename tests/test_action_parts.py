"""Actions, plain moments, the layers and the symmetries, against dense formulas."""

import copy
import math
from pathlib import Path

import numpy as np
import pytest
import scipy
import torch
from _actions import Cropped, uneven
from hypothesis import given
from hypothesis import strategies as st
from marks import examples, slow
from scipy.spatial.transform import Rotation
from support import arrays, assert_near, gaussian

import torchmra as mra
from torchmra import reference
from torchmra.actions import Dihedral, Rotations, Shifts, Windows

FORMATS = Path(__file__).with_name("formats")
TRUTH, WEIGHTS = gaussian(2, 9), torch.tensor([0.3, 0.7], dtype=torch.float64)
SHIFTS = Shifts(9)
ROWS = mra.simulate(TRUTH, 3000, 0.5, WEIGHTS, seed=0)
MOMENTS = mra.compute_moments(ROWS, action=SHIFTS)


def of(orbit, shape=9, **methods):
    """An action with this orbit."""
    return type("Own", (mra.Action,), {"orbit": lambda _, x: orbit(x), **methods})(shape)


def plain(moments):
    return moments.first, moments.second, moments.third


def dense(rows, weights=None):
    w = torch.full((len(rows),), 1 / len(rows)).double() if weights is None else weights
    third = torch.einsum("n,ni,nj,nk->ijk", w, rows, rows, rows)
    return w @ rows, torch.einsum("n,ni,nj->ij", w, rows, rows), third


def invariants(moments):
    """The mean, the power spectrum and the bispectrum are entries of their Fourier transforms."""
    k = torch.arange(len(moments.first))
    triples = torch.fft.fftn(moments.third)[k[:, None], -k, k - k[:, None]]
    return moments.first.mean(), torch.fft.fft2(moments.second)[k, -k].real, triples


@examples(20)
@given(st.integers(1, 19), st.integers(2, 2100), st.integers(1, 2100), st.floats(-5, 5))
def test_plain_moments_are_the_averages_however_they_are_split(D, n, size, offset):
    rows = gaussian(n, D).exp() + offset
    parts = [mra.compute_moments(part, action=Shifts(D)) for part in rows.split(max(size, n // 4))]
    merged = mra.PlainMoments.merge(parts)
    assert merged.count == n
    assert_near(plain(merged), dense(rows), 1e-6)


def test_shifts_give_the_invariants_of_the_reference_and_the_fast_path():
    assert_near(invariants(MOMENTS), reference.moments(ROWS))
    assert_near(invariants(MOMENTS), arrays(mra.compute_moments(ROWS)))
    exact = mra.PlainMoments.from_signals(TRUTH, WEIGHTS, 0.5, action=SHIFTS)
    assert_near(invariants(exact), reference.expected_moments(TRUTH, WEIGHTS, 0.5))


def test_shifts_give_the_likelihood_and_the_error_of_the_reference():
    arguments = ROWS[:50] + 1e4, TRUTH + 1e4, 0.5, WEIGHTS
    assert_near(mra.log_likelihood(*arguments, action=SHIFTS), mra.log_likelihood(*arguments))
    other = gaussian(2, 9, seed=1)
    error = mra.relative_error(TRUTH, other, action=SHIFTS)
    assert error == pytest.approx(float(reference.relative_error(TRUTH, other)))
    found, fast = mra.align(TRUTH, other, action=SHIFTS), mra.align(TRUTH, other)
    assert (found.order.tolist(), found.shifts.tolist()) == (
        fast.order.tolist(),
        fast.shifts.tolist(),
    )


@pytest.mark.parametrize("sigma", [0.1, slow(1.5)])
def test_shifts_give_the_bound_of_the_fast_path(sigma):
    bounds = (mra.cramer_rao_bound(TRUTH, 1000, sigma, WEIGHTS, action=a) for a in (SHIFTS, None))
    assert next(bounds) == pytest.approx(next(bounds), rel=0.04)


@pytest.mark.parametrize("L", [5, 12, slow(23), slow(24), slow(31)])
@pytest.mark.parametrize("known", [False, True])
def test_the_rank_gives_the_papers_bound_on_K(L, known):
    assert mra.max_identifiable(L, known, action=Shifts(L)) == mra.max_identifiable(L, known)


def test_two_moments_need_uneven_shifts():
    assert [mra.max_identifiable(Shifts(8, learn), order=2) for learn in (False, True)] == [0, 1]


@pytest.mark.parametrize("action", [None, uneven(Dihedral, 9, 0), Cropped(9), Windows(9, 4)])
def test_latents_are_those_of_the_observations(action):
    rows, classes, elements = mra.simulate(
        TRUTH, 9000, 0, WEIGHTS, 0, action=action, return_latents=True
    )
    assert torch.equal(rows, (action or SHIFTS).orbit(TRUTH)[classes, elements])
    assert_near(elements.bincount() / 9000, (action or SHIFTS).distribution, 0.15)
    assert torch.equal(
        mra.SyntheticDataset(TRUTH, 9000, 0, WEIGHTS, 0, action=action)[-1], rows[-1]
    )


def test_the_cost_is_that_of_hermite_polynomials():
    root = torch.linalg.cholesky(ROWS.T.cov(correction=0))

    def hermite(rows, weights, variance):
        """Of ``rows`` plus noise, whose part comes from 18 points of the right three moments."""
        noise = 3 * variance**0.5 * torch.cat([torch.eye(9), -torch.eye(9)]).double()
        rows = (rows[:, None] + noise).flatten(0, 1) - ROWS.mean(0)
        first, second, third = dense(
            torch.linalg.solve(root, rows.T).T, weights.repeat_interleave(18) / 18
        )
        lower = torch.einsum("i,jk->ijk", first, torch.eye(9).double())
        return first, second, third - lower - lower.transpose(0, 1) - lower.transpose(0, 2)

    other = gaussian(2, 9, seed=1)
    model = hermite(reference.shifts(other).flatten(0, 1), WEIGHTS.repeat_interleave(9) / 9, 0.16)
    data = hermite(ROWS, torch.full((3000,), 1 / 3000).double(), 0)
    cost = sum((a - b).square().sum() / n for a, b, n in zip(model, data, (1, 2, 6), strict=True))
    loss = mra.MomentLoss(MOMENTS, 0.4, action=SHIFTS)
    assert_near(loss(other, WEIGHTS), cost, 1e-3)
    for sigma in (0.0, 0.4):
        exact = mra.PlainMoments.from_signals(other, WEIGHTS, sigma, action=SHIFTS)
        assert_near(loss(exact), loss(other, WEIGHTS))


def test_an_unknown_sigma_is_the_best_one():
    loss = mra.MomentLoss(MOMENTS, action=SHIFTS)
    sigma = loss.estimate_sigma(TRUTH, WEIGHTS)
    costs = loss(TRUTH.expand(3, 2, 9), WEIGHTS, sigma * torch.tensor([0.99, 1, 1.01]))
    assert (float(sigma), int(costs.argmin())) == (pytest.approx(0.5, abs=0.02), 1)
    assert_near(loss(TRUTH, WEIGHTS), costs[1])


@pytest.mark.parametrize("components", [None, 2])
def test_gradients_reach_the_observations_and_the_signals(components):
    action = Dihedral(4)
    whole = mra.compute_moments(gaussian(99, 4), action=action, components=components)
    layer = mra.MixedMoments(action=action, components=whole.basis)

    def cost(rows, signals):
        return mra.MomentLoss(layer(rows), 0.3, whiten_by=whole, action=action)(signals)

    inputs = gaussian(2, 5, 4).requires_grad_(), gaussian(1, 4, seed=1).requires_grad_()
    assert torch.autograd.gradcheck(cost, inputs, fast_mode=True)
    assert_near(cost(*inputs)[1], cost(inputs[0][1], inputs[1]))


def test_a_stream_takes_weights_merges_and_is_stored():
    weights, first, second = (
        gaussian(3000).abs(),
        *(mra.MixedMoments(9, action=SHIFTS) for _ in "ab"),
    )
    first.update(ROWS[:1], weights[:1])
    first.update(ROWS[1:70], weights[1:70])
    second.update(ROWS[70:], weights[70:])
    first.merge(second)
    second.reset()
    second.load_state_dict(first.state_dict())
    assert_near(plain(second.compute()), dense(ROWS, weights / weights.sum()))


def test_moments_come_from_arrays_and_files(tmp_path):
    own = mra.PlainMoments.from_arrays(*(part.numpy() for part in dense(ROWS)), count=3000)
    own.save(tmp_path / "a.npz")
    MOMENTS.save(tmp_path / "b.npz")
    both = mra.compute_moments(tmp_path.glob("*.npz"), action=SHIFTS)
    assert both.count == 6000
    assert_near(plain(both), plain(MOMENTS), 1e-6)


def test_long_observations_keep_principal_components():
    rows, action = gaussian(200, 70) * torch.linspace(1, 9, 70), Shifts(70)
    first = mra.compute_moments(rows[:100], action=action)
    with pytest.raises(ValueError, match=r"components=first\.basis"):
        mra.PlainMoments.merge([first, mra.compute_moments(rows[100:], action=action)])
    second = mra.compute_moments(rows[100:], action=action, components=first.basis)
    both = mra.PlainMoments.merge([first, second])
    assert_near(both.third, dense(rows @ first.basis)[2], 1e-6)
    assert both.third.shape == (64, 64, 64)


def test_a_model_trains_its_own_copy_of_the_action():
    action = Shifts(9, learn_distribution=True)
    model = mra.HeteroMRAModel.from_moments(MOMENTS, 2, action=action)
    model.signals = TRUTH
    assert_near(model.signals, TRUTH)
    loss = mra.MomentLoss(MOMENTS, 0.5)
    assert_near(loss(model()), loss(model))
    loss(model).backward()
    assert (model.action.logits.grad.abs().min() > 0, action.logits.grad) == (True, None)
    other = mra.HeteroMRAModel(9, 2, action=action).double()
    other.load_state_dict(copy.deepcopy(model).state_dict())
    assert_near(loss(other), loss(model))


def test_constants_of_another_type_are_converted():
    matrix = gaussian(9, 9).float()

    def orbit(signals):
        both = torch.zeros(len(signals), 2, 9)
        both[:, 0], both[:, 1] = signals @ matrix, signals @ torch.eye(9)
        return both

    assert_near(of(orbit)(TRUTH)[0], torch.stack([TRUTH @ matrix.double(), TRUTH], 1), 1e-14)


def test_rotations_turn_functions_and_their_quadrature_is_exact():
    action, turn = Rotations(2, 2), torch.from_numpy(Rotation.from_rotvec([0.3, 1, 2]).as_matrix())
    signal, points = gaussian(1, 2, 9), torch.nn.functional.normalize(gaussian(5, 3))
    turned = signal @ action.wigner(turn[None]).mT
    assert_near(turned @ action.harmonics(points).T, signal @ action.harmonics(points @ turn).T)
    assert_near(action.harmonics(points)[:, 1:4], math.sqrt(0.75 / math.pi) * points[:, [1, 2, 0]])
    moments = (mra.PlainMoments.from_signals(own, action=action) for own in (signal, turned))
    assert_near(*map(plain, moments))
    assert mra.relative_error(signal, 1.1 * turned, action=action) == pytest.approx(0.1)
    assert mra.relative_error(signal, -turned, action=action) > 0.1


def test_an_angle_is_found_from_projections():
    def turned(signals, angles):
        phases = torch.exp(1j * angles[:, None, None] * torch.arange(1, 4))
        return torch.view_as_complex(signals.contiguous())[:, None] * phases

    action = of(lambda x: turned(x, torch.arange(10) * math.pi / 5).real, (2, 3, 2))
    signal = gaussian(1, 2, 3, 2)
    other = torch.view_as_real(turned(signal, torch.tensor([2.2]).double())[0])
    assert mra.relative_error(signal, other, action=action) < 1e-5


@pytest.mark.parametrize(
    "action",
    [
        Cropped(9),
        of(lambda x: reference.shifts(x) * torch.arange(9)),
        of(lambda x: reference.shifts(x).tanh()),
    ],
)
def test_symmetries_are_found_where_the_elements_are_no_signals(action):
    other = 0.3 * TRUTH + 0.02 * gaussian(2, 9, seed=1)
    error = mra.relative_error(0.3 * TRUTH, other.roll(4, 1).flip(0), action=action)
    assert error == pytest.approx(mra.relative_error(0.3 * TRUTH, other), rel=1e-3)


def test_alignment_flatters_no_estimate():
    bounded, blind = of(lambda x: reference.shifts(x)[:, :3]), of(lambda x: x[:, None, 1:])
    assert mra.relative_error(TRUTH, TRUTH.roll(-2, 1), action=bounded) > 0.8
    estimate = torch.cat([TRUTH[:, :1] + 5, TRUTH[:, 1:]], 1)
    assert_near(mra.align(TRUTH, estimate, action=blind).signals, estimate, 1e-6)


def test_the_layers_can_be_mapped_and_take_long_models():
    layer, batches = mra.MixedMoments(action=SHIFTS), ROWS[:40].view(2, 20, 9)
    assert_near(plain(torch.func.vmap(layer)(batches)), plain(layer(batches)))
    moments = mra.compute_moments(ROWS, action=SHIFTS, components=4)
    model, loss = (
        mra.HeteroMRAModel.from_moments(moments, 1, action=SHIFTS),
        mra.MomentLoss(moments),
    )
    assert_near(loss(model()), loss(model))


def test_a_window_has_no_symmetry_and_a_shift_may_have_a_fraction():
    assert mra.relative_error(TRUTH, TRUTH.roll(1, 1), action=Windows(9)) > 0.8
    moved = np.fft.ifft(scipy.ndimage.fourier_shift(np.fft.fft(TRUTH), (0, 2.4))).real
    assert mra.relative_error(TRUTH, moved[:, ::-1], True, action=Dihedral(9)) < 1e-6


@pytest.mark.parametrize(
    ("action", "words"),
    [
        (of(lambda x: x), r"from \(1, 9\) it made \(1, 9\)"),
        (of(lambda x: [x, -x]), "it made list"),
        (of(lambda x: torch.stack([x, -x])), r"torch.stack\(elements, dim=1\)"),
        (of(lambda x: x[:, None] + torch.rand(4, 9)), "random numbers in __init__"),
        (of(lambda x: (x - x.mean())[:, None]), "depends on that signal alone"),
        (of(lambda x: x[:, None] * 1j), "view_as_real"),
        (of(lambda x: x[:, None] / 0), "infinity in the orbit"),
        (of(lambda x: x[:, None].detach()), "no gradient"),
        (of(lambda x: x[:, None].repeat(1, 10**11, 1)), "fewer elements"),
        (of(lambda x: x[:, None], log_prior=lambda _: torch.ones(2)), "log_prior must give 1"),
        (of(lambda x: torch.from_numpy(x.numpy()[:, None])), "written in torch"),
        (Cropped(9), r"makes real observations \(N, 6\)"),
        (Shifts, "an instance"),
    ],
)
def test_a_bad_action_is_refused(action, words):
    with pytest.raises((TypeError, ValueError), match=words):
        mra.fit(ROWS, 1, action=action)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: mra.fit(MOMENTS, 2), "need an action"),
        (lambda: mra.fit(ROWS, 2, order=2), "need an action"),
        (lambda: mra.fit(mra.compute_moments(ROWS), 2, action=SHIFTS), "PlainMoments are needed"),
        (lambda: mra.fit(MOMENTS, 2, action=Shifts(8)), "of 9 numbers"),
        (lambda: mra.fit(ROWS, 2, action=SHIFTS, model="gain"), "model is for even cyclic"),
        (lambda: mra.fit(ROWS, 2, action=SHIFTS, order=4), "order must be 2 or 3"),
        (lambda: mra.fit(ROWS / 0, 2, action=SHIFTS), "observation 0"),
        (lambda: mra.fit(0 * ROWS, 2, action=SHIFTS), "all the same"),
        (lambda: mra.fit(iter([ROWS]), 2, action=SHIFTS, refine=True), "read only once"),
        (lambda: mra.log_likelihood(ROWS.view(-1, 3, 3), TRUTH, 1, action=SHIFTS), r"\(N, 9\)"),
        (lambda: mra.em(MOMENTS, 2, action=SHIFTS), "needs the observations"),
        (lambda: mra.MomentLoss(MOMENTS)(TRUTH), "need an action"),
        (lambda: mra.simulate(TRUTH, 5, 1, action=Shifts(8)), r"shape \(K, 8\)"),
        (lambda: mra.PlainMoments.from_arrays([1.0], [[0.5]], count=5), "to a covariance"),
        (lambda: mra.PlainMoments.from_arrays([0, 0], [[1, 1], [0, 1]], count=5), "symmetric"),
    ],
)
def test_a_bad_call_is_refused(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call()


def test_stored_files_still_open():
    rows = torch.from_numpy(np.load(FORMATS / "observations.npy"))
    assert_near(plain(mra.PlainMoments.load(FORMATS / "plain_moments_1.npz")), dense(rows), 1e-6)
    layer = mra.MixedMoments(action=Shifts(8))
    layer.load_state_dict(torch.load(FORMATS / "plain_state_1.pt"))
    assert_near(plain(layer.compute()), dense(rows), 1e-6)
    result = mra.FitResult.load(FORMATS / "result_5.npz", action=Shifts(4, True))
    assert_near(result.action.distribution.sort().values, [0.1, 0.2, 0.3, 0.4], 1e-6)
