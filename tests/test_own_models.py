"""The layers in place of ``fit``: models on the data's scale, their test and their likelihood."""

import copy
import math
from pathlib import Path

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from marks import examples, slow
from support import assert_near, gaussian, load_csv

import torchmra as mra

WEIGHTS = torch.tensor([0.7, 0.3], dtype=torch.float64)
TIME = torch.arange(24.0, dtype=torch.float64)
# Their spectra span five decades.
SMOOTH = torch.stack(
    [
        (-((TIME - 8) ** 2) / 5).exp() + 0.5 * (-((TIME - 14) ** 2)).exp(),
        (-((TIME - 8) ** 2) / 2).exp() - 0.7 * (-((TIME - 15) ** 2) / 9).exp(),
    ]
)
KINDS = {
    "real": gaussian(2, 12),
    "complex": gaussian(2, 9, dtype=torch.complex128),
    "channels": gaussian(2, 2, 8) * torch.tensor([[1.0], [3.0]]) + torch.tensor([[0.0], [50.0]]),
}
kinds = pytest.mark.parametrize("truth", KINDS.values(), ids=KINDS)


def measured(truth, sigma=0.3, n=5000, seed=1):
    rows = mra.simulate(truth, n, sigma, WEIGHTS, seed=seed)
    return mra.compute_moments(rows, channel_axis=1 if truth.ndim == 3 else None)


def assert_as_good_as_fit(truth, moments, optimizer, simplex, restarts=2, **options):
    def make_model():
        return mra.HeteroMRAModel.from_moments(moments, len(truth), simplex=simplex)

    loss = mra.MomentLoss(moments)
    best = mra.fit_model(make_model, loss, restarts, optimizer, **options)
    found = best.model, mra.fit(moments, len(truth), refine=False, seed=0, model="paper")
    error, of_fit = (mra.relative_error(truth, own.signals, True, centred=True) for own in found)
    assert error < 1.2 * of_fit < 0.05
    assert (best.converged, best.cost) == (True, loss(best.model).item())
    assert mra.check_fit(moments, best.model.signals, best.model.weights).fits_data


@pytest.mark.parametrize(
    ("scale", "optimizer", "simplex"),
    [
        (1e-4, "lbfgs", "sphere"),
        slow(1e4, "lbfgs", "softmax"),
        slow(1e4, "adam", "sphere"),
        slow(1e-4, "adam", "softmax"),
    ],
)
def test_the_layers_are_as_accurate_as_fit_in_any_units(scale, optimizer, simplex):
    truth = scale * (SMOOTH + 1000)
    assert_as_good_as_fit(truth, measured(truth, 0.01 * scale), optimizer, simplex, max_iter=600)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["complex", "channels"])
def test_so_are_they_for_complex_data_and_for_channels(kind):
    assert_as_good_as_fit(KINDS[kind], measured(KINDS[kind]), "lbfgs", "sphere", 4)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "sigma"), [("ecg", 0.1), ("leaf", 0.5)])
def test_adam_finds_real_shapes_in_raw_units(shared, name, sigma):
    truth = 30 * load_csv(shared / "data" / f"{name}_signals.csv") + 150
    moments = mra.compute_moments(mra.simulate(truth, 100_000, 30 * sigma, seed=1))
    assert_as_good_as_fit(truth, moments, "adam", "sphere", max_iter=1000)


@examples(20)
@given(st.integers(-8, 8), st.floats(-1e4, 1e4))
def test_a_model_and_its_cost_follow_the_datas_units(power, offset):
    rows, scale = mra.simulate(SMOOTH, 200, 0.1, seed=0), 10.0**power
    both = [mra.compute_moments(own) for own in (rows, scale * (rows + offset))]
    plain, moved = models = [mra.HeteroMRAModel.from_moments(own, 2, seed=0) for own in both]
    assert_near(moved.signals / scale - offset, plain.signals, 1e-8)
    assert_near(
        *(mra.MomentLoss(own)(model) for own, model in zip(both, models, strict=True)), 1e-6
    )


@kinds
def test_random_models_have_the_spectrum_of_the_data(truth):
    exact = mra.Moments.from_signals(truth * torch.linspace(0, 2, truth.shape[-1]).exp())
    found = mra.HeteroMRAModel.from_moments(exact, 128, seed=0)()
    # The weakest frequency could be noise alone, so its power is taken off.
    power = exact.power_spectrum[..., 1:]
    strong = power > 4 * power.min()
    assert ((found.power_spectrum[..., 1:] / power)[strong].log().abs() < 0.6).all()
    assert_near(found.mean, exact.mean, 0.5)


@kinds
def test_signals_can_be_set_and_either_kind_of_model_loads_either_state(truth):
    model = mra.HeteroMRAModel.from_moments(mra.Moments.from_signals(truth[:1]), 2)
    plain = mra.HeteroMRAModel(model.L, 2, dtype=truth.dtype, channels=model.channels)
    model.signals, plain.signals = truth, 2 * truth
    states = [copy.deepcopy(own.state_dict()) for own in (model, plain)]
    assert list(states[1]) == ["_signals", "_weights"]
    assert_near((copy.deepcopy(model).signals, plain.signals), (truth, 2 * truth))
    plain.load_state_dict(states[0])
    model.load_state_dict(states[1])
    assert_near((plain.signals, model.signals), (truth, 2 * truth))
    with pytest.raises(ValueError, match="cannot be set"):
        model.signals = truth[:1]


def test_a_stored_state_of_version_1_gives_its_signals():
    saved = torch.load(Path(__file__).with_name("formats") / "coloured_model_1.pt")
    model = mra.HeteroMRAModel(8, 2, dtype=torch.float64)
    model.load_state_dict(saved["state"])
    assert_near(model.signals, saved["signals"])


@pytest.mark.parametrize("simplex", ["sphere", "softmax"])
def test_a_result_becomes_a_model_of_unit_parameters(simplex):
    moments = measured(1e-4 * (SMOOTH + 5), 1e-6)
    result, state = mra.fit(moments, 2, seed=0, model="paper"), torch.get_rng_state()
    model = result.to_model(simplex)
    assert torch.equal(state, torch.get_rng_state())
    assert_near((model.signals, model.weights), (result.signals, result.weights))
    assert 0.3 < next(model.parameters()).std() < 1.1
    # Its reweighted loss is the cost that fit ended on.
    loss = mra.MomentLoss(moments)
    slopes = [
        torch.autograd.grad(own(model) / own(model).item(), next(model.parameters()))[0].norm()
        for own in (loss.reweighted(result), loss)
    ]
    assert slopes[0] < 0.2 * slopes[1]


@kinds
def test_the_check_passes_the_truth_and_finds_its_sigma_and_weights(truth):
    check = mra.check_fit(measured(truth), truth.flip(0).roll(3, -1))
    assert check.fits_data
    assert_near((check.sigma, check.weights), (0.3, WEIGHTS.flip(0)), 0.05)
    assert "explain the data, with sigma = 0." in str(check)


@pytest.mark.parametrize(
    ("arguments", "code"),
    [
        ((SMOOTH[:1],), "moments"),
        ((SMOOTH, None, 0.06), "moments"),
        ((1.05 * SMOOTH,), "off_minimum"),
        ((SMOOTH, [0.6, 0.4]), "off_minimum"),
    ],
)
def test_the_check_fails_the_signals_that_it_is_given_and_not_only_their_minimum(arguments, code):
    signals, *others = arguments
    check = mra.check_fit(measured(SMOOTH + 1000, 0.05), signals + 1000, *others)
    assert (check.fits_data, list(check.failed_checks)) == (False, [code])
    assert "do NOT explain" in str(check)


@pytest.mark.parametrize(
    "large",
    [torch.tensor([[100.0], [0.0]]), 300 * (TIME[:12] * math.pi / 3).sin()],
    ids=["level", "hum"],
)
def test_nothing_large_hides_a_wrong_shape_from_the_check(large):
    moments = measured(KINDS["real"] + large, 0.1)
    right, wrong = (
        mra.check_fit(moments, own + large) for own in (KINDS["real"], gaussian(2, 12, seed=1))
    )
    assert (right.fits_data, wrong.fits_data) == (True, False)


def test_the_check_of_a_fit_repeats_its_verdict_and_its_error():
    moments = measured(truth := KINDS["real"] + 1000)
    result = mra.fit(moments, 2, seed=0)
    check = mra.check_fit(moments, result.signals, result.weights)
    assert (check.fits_data, result.fits_data) == (True, True)
    assert_near((check.expected_error, check.sigma), (result.expected_error, result.sigma), 0.2)
    for text in (str(check), result.summary()):
        centred = float(text.split(" without the offset")[0].split()[-1])
        assert 0.5 < centred / mra.relative_error(truth, result.signals, centred=True) < 2


def test_the_check_of_exact_moments_states_the_distance():
    exact = mra.Moments.from_signals(truth := KINDS["real"], WEIGHTS, 0.2)
    right, wrong = (mra.check_fit(exact, own) for own in (truth.float(), 1.1 * truth))
    assert (right.fits_data, wrong.fits_data) == (True, False)
    assert right.expected_error < 1e-6
    assert wrong.expected_error == pytest.approx(0.1, rel=0.01)
    with pytest.raises(ValueError, match=r"shape \(K, 12\)"):
        mra.check_fit(exact, truth[:, 1:])


def dense_log_likelihood(rows, signals, sigma, weights):
    shifted = torch.stack([signals.roll(s, -1) for s in range(signals.shape[-1])], 1)
    residuals = rows[:, None, None] - shifted
    if residuals.is_complex():
        residuals, sigma = torch.view_as_real(residuals), sigma / math.sqrt(2)
    logs = torch.distributions.Normal(0, sigma).log_prob(residuals).flatten(3).sum(3)
    return (logs + (weights / signals.shape[-1]).log()[:, None]).logsumexp((1, 2))


@kinds
def test_the_likelihood_is_the_dense_sum_with_derivatives_of_both_orders(truth):
    sigma = torch.tensor(0.9, dtype=torch.float64)
    inputs = mra.simulate(truth, 3, 0.9, seed=0), truth, sigma, WEIGHTS
    assert_near(mra.log_likelihood(*inputs), dense_log_likelihood(*inputs))
    inputs = [own.clone().requires_grad_() for own in inputs]
    assert torch.autograd.gradcheck(
        mra.log_likelihood, inputs, fast_mode=True, check_forward_ad=True
    )
    assert torch.autograd.gradgradcheck(mra.log_likelihood, inputs, fast_mode=True)


def test_the_likelihood_takes_batch_dimensions_an_offset_and_a_weight_of_zero():
    rows, signals, sigmas = gaussian(5, 8), gaussian(3, 2, 8, seed=1), 1 + gaussian(3).abs()
    looped = [mra.log_likelihood(rows, *own) for own in zip(signals, sigmas, strict=True)]
    assert_near(mra.log_likelihood(rows, signals, sigmas), torch.stack(looped))
    assert_near(
        torch.func.vmap(mra.log_likelihood, (None, 0, 0))(rows, signals, sigmas)[1], looped[1]
    )
    moved = [(own + 1000).float() for own in (rows, signals[0])]
    assert_near(mra.log_likelihood(*moved, sigmas[0]), looped[0], 1e-4)
    weights = torch.tensor([0.0, 1.0], requires_grad=True)
    found = mra.log_likelihood(signals[0], signals[0], 0.01, weights)
    assert_near(found, mra.log_likelihood(signals[0], signals[0, 1:], 0.01))
    assert torch.autograd.grad(found.sum(), weights)[0].isnan().sum() == 0
    with pytest.raises(ValueError, match=r"\(5, 8\) with \(3, 2, 7\)"):
        mra.log_likelihood(rows, signals[..., 1:], 1.0)
    with pytest.raises(ValueError, match="any weights after it"):
        mra.log_likelihood(rows, signals[0], WEIGHTS)


def test_the_likelihood_of_single_precision_is_exact_in_little_noise():
    rows = mra.simulate(signals := gaussian(2, 100).float(), 5, 1e-3, seed=0)
    found = mra.log_likelihood(rows, signals, 1e-3, WEIGHTS)
    assert found.dtype == torch.float32
    assert_near(found, dense_log_likelihood(rows.double(), signals.double(), 1e-3, WEIGHTS), 1e-6)
