"""Fits that start from the rows: few, long or varying ones. The benchmarks have real ones."""

import numpy as np
import pytest
import scipy.signal
import torch
from marks import slow
from sklearn.metrics import adjusted_rand_score
from support import assert_near, gaussian

import torchmra as mra


def bump(t, at, width):
    return np.exp(-((t - at) ** 2) / (2 * width**2))


def bumps(N, L=64, seed=0, sigma=0.1, stretch=0.0, classes=None):
    """Windows around three shapes that are moved by up to a tenth of their length."""
    random = np.random.default_rng(seed)
    classes = np.arange(N) % 3 if classes is None else classes
    t = (np.arange(L) - random.integers(-(L // 10), L // 10 + 1, (N, 1))) * 64 / L
    t = 30 + (t - 30) * random.normal(1, stretch, (N, 1))
    shapes = [
        bump(t, 30, 2),
        bump(t, 26, 2) - bump(t, 34, 3),
        0.7 * (bump(t, 24, 2) + bump(t, 38, 2)),
    ]
    return np.choose(classes[:, None], shapes) + sigma * random.normal(size=(N, L)), classes


def score(rows, classes, result):
    return adjusted_rand_score(classes, mra.assign(rows, result).classes)


@pytest.mark.parametrize(("N", "L"), [(18, 64), (45, 1100)])
def test_few_rows_give_their_classes_and_a_true_verdict(N, L):
    rows, classes = bumps(N, L, seed=2)
    result = mra.fit(rows, 3, seed=0)
    assert (score(rows, classes, result), result.fits_data) == (1, True)
    truth = bumps(3, L, sigma=0)[0]
    error = mra.relative_error(truth, result.signals, subsample=True)
    assert result.expected_error / 2 < error < 2 * result.expected_error


def test_rows_of_very_different_scales_are_sorted_by_shape(tmp_path):
    rows, classes = bumps(150, seed=3)
    scales = np.random.default_rng(0).lognormal(0, 1, 150)
    mra.fit(rows * scales[:, None], 3, seed=0).save(tmp_path / "r.npz")
    result = mra.FitResult.load(tmp_path / "r.npz")
    found = mra.assign(rows * scales[:, None], result)
    assert adjusted_rand_score(classes, found.classes) == 1
    assert result.nuisances["scale"] == pytest.approx(1, abs=0.2)
    assert np.log(found.gains.numpy() / scales).std() < 0.25


def test_neither_gains_nor_colour_erase_spikes_that_differ_in_size():
    random, t = np.random.default_rng(1), np.arange(32)
    shapes = np.stack(
        [4 * bump(t, 12, 2), 9 * bump(t, 12, 2) - 3 * bump(t, 18, 3), 9 * bump(t, 12, 3)]
    )
    classes = random.integers(3, size=600)
    noise = scipy.signal.filtfilt(*scipy.signal.butter(4, 0.25), random.normal(size=(600, 232)))
    rows = shapes[classes] * random.normal(1, 0.1, (600, 1)) + noise[:, 100:-100] / noise.std()
    assert score(rows, classes, mra.fit(rows, 3, seed=0)) > 0.9


def test_shapes_that_vary_are_sorted_counted_and_stored(tmp_path):
    rows, classes = bumps(300, stretch=0.08, sigma=0.03)
    result = mra.fit(rows, "auto", seed=0)
    assert (len(result.weights), result.fits_data) == (3, False)
    assert score(rows, classes, result) > 0.95
    assert ("shapes" in result.failed_checks, "variation" in result.nuisances) == (True, True)
    assert result.summary().startswith("3 classes, which two halves of the data reproduce (stab")
    result.save(tmp_path / "r.npz")
    stored = mra.assign(rows, mra.FitResult.load(tmp_path / "r.npz")).log_likelihoods
    assert_near(stored, mra.assign(rows, result).log_likelihoods)
    assert float(stored.mean()) == pytest.approx(-result.cost, abs=1)


def test_a_class_of_one_row_in_twenty_five_is_found():
    rows, classes = bumps(600, stretch=0.08, sigma=0.03, classes=(np.arange(600) % 25 == 0) * 1)
    assert score(rows, classes, mra.fit(rows, 2, seed=0)) == 1


@pytest.mark.parametrize("scale", [1e-90, slow(1.0), slow(1e90)])
def test_noise_has_no_stable_classes_at_any_scale(scale):
    result = mra.fit(scale * gaussian(300, 32), 3, seed=0)
    assert (result.fits_data, "no_signal" in result.failed_checks) == (False, True)
    assert result.stability < 0.2
    assert result.summary().startswith("No classes")


@pytest.mark.slow
def test_one_class_that_is_cut_in_two_is_not_stable():
    sets = (bumps(400, 64, seed, 0.03, 0.05, np.ones(400, int))[0] for seed in range(3))
    results = [mra.fit(rows, 2, seed=0) for rows in sets]
    assert np.mean([result.stability for result in results]) < 0.5
    assert "do NOT reproduce" in min(results, key=lambda own: own.stability).summary()


@pytest.mark.slow
def test_one_spike_does_not_hide_classes_that_vary():
    rows, classes = bumps(300, stretch=0.05, sigma=0.03)
    rows[5, 10] += 1e4
    assert score(rows, classes, mra.fit(rows, 3, seed=0)) > 0.95


@pytest.mark.slow
def test_spare_classes_get_no_weight():
    rows, classes = bumps(240)
    result = mra.fit(rows, 5, seed=0)
    assert (score(rows, classes, result), result.weights[3:].tolist()) == (1, [0, 0])


@pytest.mark.parametrize("method", [mra.fit, mra.em])
@pytest.mark.parametrize(("max_shift", "L"), [(0, 32), slow(3, 48), (8, 200)])
def test_position_tells_classes_apart_under_max_shift(method, max_shift, L):
    random, t = np.random.default_rng(0), np.arange(L)
    truth, classes = np.stack([bump(t, L // 3, 2), bump(t, 2 * L // 3, 2)]), np.arange(210) % 3 // 2
    shifts = random.integers(-max_shift, max_shift + 1, 210)
    rows = np.stack([np.roll(truth[k], s) for k, s in zip(classes, shifts, strict=True)])
    rows += 0.05 * random.normal(size=rows.shape)
    result = method(rows, 2, seed=0, max_shift=max_shift)
    found = mra.assign(rows, result)
    assert (found.classes.tolist(), found.shifts.tolist()) == (classes.tolist(), shifts.tolist())
    assert np.abs(result.signals.numpy() - truth).max() < 0.04
    assert result.fits_data


def test_max_shift_is_a_flag_and_needs_the_rows(run):
    np.save("y.npy", bumps(90)[0])
    assert run("fit", "y.npy", "-K", 3, "--max-shift", 6, "--seed", 0, "--out", "o")[0] == 0
    assert mra.FitResult.load("o/result.npz").max_shift == 6
    assert (
        "Only EM can allow for max_shift"
        in run("fit", "y.npy", "-K", 3, "--max-shift", 6, "--no-refine")[2]
    )
    with pytest.raises(ValueError, match="max_shift must be finite and zero or more"):
        mra.fit("y.npy", 3, max_shift=-1)


@pytest.mark.parametrize("N", [300, 4000])
def test_when_time_is_up_a_real_answer_comes_with_a_warning(N):
    rows, classes = bumps(N)
    with pytest.warns(UserWarning, match="best result so far"):
        result = mra.fit(rows, 3, max_seconds=1e-6, seed=0)
    assert (result.converged, result.fits_data) == (False, None)
    assert score(rows, classes, result) > 0.9


def test_log_likelihoods_are_the_papers_density():
    truth = gaussian(2, 12)
    rows = mra.simulate(truth, 500, 0.4, seed=0)
    result = mra.em(rows, 2, init=truth)
    means = torch.stack([result.signals.roll(s, 1) for s in range(12)], 1)
    densities = (
        torch.distributions.Normal(means, result.sigma).log_prob(rows[:, None, None]).sum(-1)
    )
    expected = (densities + (result.weights[:, None] / 12).log()).logsumexp((1, 2))
    # The background is noise of the row's own size about the signals' level, at fixed odds.
    about = rows - result.weights @ result.signals.mean(1)
    noise = torch.distributions.Normal(0, about.square().mean(1, True).sqrt()).log_prob(about)
    expected = torch.logaddexp(expected, noise.sum(1) - np.log(500) - 6)
    assert_near(mra.assign(rows, result).log_likelihoods, expected, 1e-6)


@pytest.mark.parametrize("refine", ["auto", slow(True)])
@pytest.mark.parametrize("shape", [(1, 16), (2, 16), slow((40, 16)), (40, 2)], ids=str)
def test_degenerate_rows_give_finite_answers(shape, refine):
    for rows in (torch.zeros(shape), gaussian(*shape)):
        result = mra.fit(rows, 1 + (shape[1] > 2), refine=refine, seed=0)
        assert result.signals.isfinite().all()
        assert not 1e3 < (result.expected_error or 0) < np.inf
        assert mra.assign(rows, result).probabilities.isfinite().all()
