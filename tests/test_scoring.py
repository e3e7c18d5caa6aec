"""Fisher scoring, within the pass and in further ones, and the bound that it reaches."""

import weakref

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from marks import examples, slow
from support import assert_near, gaussian, load_csv

import torchmra as mra
from torchmra._util.monitor import Monitor
from torchmra.io import SampleSettings, Source
from torchmra.optim import FitOptions
from torchmra.signals import SignalPipeline
from torchmra.signals.fitting import SignalSettings, StreamScorer, _stream
from torchmra.signals.likelihood import InformationSettings

TRUTH = gaussian(2, 16)
ROWS = mra.simulate(TRUTH, 30_000, 1.2, seed=0)
SMALL = SignalSettings(sample=SampleSettings(most_rows=4000))


def streamed(rows, K=2, batch=3000, settings=SMALL, **options):
    """The default fit of a source that can be read once, with a sample of 4,000 rows."""
    options = FitOptions(K=K, seed=0, **{"refine": "auto", "model": "auto"} | options).checked()
    source = Source(iter(rows.split(batch)), rows.ndim - 1)
    return SignalPipeline(options, Monitor(), settings).run(source)


def likeliest(rows, truth, **options):
    """Plain EM from the truth, which shares no step with scoring."""
    axis = 1 if rows.ndim == 3 else None
    return mra.em(rows, len(truth), init=truth, seed=0, channel_axis=axis, **options)


def distance(first, second):
    """In units of the second's expected error."""
    return mra.relative_error(second.signals, first.signals, True) / second.expected_error


@pytest.fixture(scope="module")
def scored():
    return streamed(ROWS)


@pytest.mark.parametrize(
    ("shape", "dtype"),
    [((6,), torch.double), slow((5,), torch.cdouble), slow((2, 4), torch.double)],
)
def test_the_bound_is_that_of_the_likelihoods_gradients(shape, dtype):
    truth, weights = gaussian(2, *shape, dtype=dtype), torch.tensor([0.7, 0.3]).double()
    reals = (torch.view_as_real(truth) if truth.is_complex() else truth).flatten()

    def density(point, row):
        signals = point[:-1].view(*truth.shape, -1)
        signals = torch.view_as_complex(signals) if truth.is_complex() else signals[..., 0]
        return mra.log_likelihood(row[None], signals, 1.0, torch.stack([point[-1], 1 - point[-1]]))[
            0
        ]

    rows = mra.simulate(truth, 20_000, 1.0, weights, seed=0)
    scores = torch.vmap(torch.func.grad(density), (None, 0))(torch.cat([reals, weights[:1]]), rows)
    variances = torch.linalg.inv(scores.T @ scores).diagonal()[:-1]
    expected = float(variances.sum().sqrt() / truth.norm())
    assert mra.cramer_rao_bound(truth, len(rows), 1.0, weights) == pytest.approx(expected, rel=0.04)


@pytest.mark.parametrize("sigma", [0, 1e-12, 0.05])
def test_in_weak_noise_the_bound_is_the_error_of_class_averages(sigma):
    expected = sigma * np.sqrt(16 / 900 + 16 / 100) / float(TRUTH.norm())
    assert mra.cramer_rao_bound(TRUTH, 1000, sigma, [0.9, 0.1]) == pytest.approx(expected, rel=1e-4)


@examples(12)
@given(st.integers(0, 99), st.floats(-9, 9), st.integers(1, 10**6))
def test_the_bound_ignores_the_scale_and_falls_as_the_root_of_n(seed, exponent, n):
    truth, scale = gaussian(1, 5, seed=seed), 10**exponent
    found = mra.cramer_rao_bound(scale * truth, n, scale * 0.7)
    assert found * n**0.5 == pytest.approx(mra.cramer_rao_bound(truth, 1, 0.7), rel=1e-6)


def test_the_bound_leaves_out_a_position_that_the_rows_cannot_fix():
    bump = torch.exp(-((torch.arange(16.0) - 8) ** 2) / 18)[None]
    free, whole = (mra.cramer_rao_bound(bump, 10**5, 0.3, subsample=own) for own in (True, False))
    assert 3 * free < whole


@pytest.mark.parametrize(
    ("signals", "weights", "message"),
    [
        (TRUTH, [1, 0], "weight 0"),
        (0 * TRUTH, None, "all zeros"),
        (torch.ones(3, 2000), None, "4,096"),
    ],
)
def test_signals_that_have_no_bound_are_refused(signals, weights, message):
    with pytest.raises(ValueError, match=message):
        mra.cramer_rao_bound(signals, 10, 1.0, weights)


def test_one_pass_comes_to_the_likelihoods_maximum(scored):
    best, moments = likeliest(ROWS, TRUTH), streamed(ROWS, refine=False)
    assert (scored.scored, scored.passes, scored.fallback) == (len(ROWS), 0, None)
    assert distance(scored, best) < 0.4 < 0.8 < distance(moments, best)
    assert scored.sigma == pytest.approx(best.sigma, rel=1e-3)
    assert scored.expected_error == pytest.approx(mra.cramer_rao_bound(TRUTH, 30_000, 1.2), rel=0.1)
    assert "scoring refined it within the pass, on all rows" in scored.summary()
    assert (moments.scored, moments.fallback) == (0, None)


@pytest.mark.parametrize("batch", [777, slow(4000), slow(30_000)])
def test_the_batches_do_not_matter(scored, batch):
    assert distance(streamed(ROWS, batch=batch), scored) < 1e-3


@pytest.mark.parametrize(
    "truth",
    [
        gaussian(2, 10, dtype=torch.cdouble),
        gaussian(2, 2, 8),
        slow(gaussian(1, 120)),
        slow(gaussian(1, 101)),
        slow(1e-25 * (TRUTH + 1000)),
    ],
    ids=["complex", "channels", "long", "prime", "raw"],
)
def test_other_rows_are_scored_too(truth):
    rows = mra.simulate(truth, 12_000, float(truth.std()), seed=1)
    result = streamed(rows, len(truth))
    assert result.scored == len(rows)
    assert distance(result, likeliest(rows, truth)) < 0.4


@pytest.mark.parametrize(
    "options", [{"sigma": 1.2, "weights": torch.ones(2) / 2}, slow({"K": "auto"})]
)
def test_what_is_known_is_kept(options):
    result = streamed(ROWS, **options)
    known = {name: value for name, value in options.items() if name != "K"}
    best = likeliest(ROWS, TRUTH, **known)
    assert (result.scored, distance(result, best) < 0.4) == (len(ROWS), True)
    if known:
        assert (result.sigma, result.weights.tolist()) == (1.2, [0.5, 0.5])


@pytest.mark.parametrize("refine", ["auto", True])
def test_frequencies_without_noise_count_neither_for_sigma_nor_for_the_error(refine):
    def filtered(rows):
        return torch.fft.irfft(torch.fft.rfft(rows) * (torch.arange(9) % 7 > 0))

    rows = filtered(ROWS)
    result = streamed(rows) if refine == "auto" else mra.fit(rows, 2, refine=True, seed=0)
    assert (result.fits_data, result.fallback) == (True, None)
    assert result.sigma == pytest.approx(1.2, rel=0.01)
    error = mra.relative_error(filtered(TRUTH), result.signals)
    assert 0.5 < error / result.expected_error < 1.5


@pytest.mark.slow
def test_in_strong_noise_it_starts_late_and_says_how_much_it_gains():
    rows = mra.simulate(TRUTH, 120_000, 2.2, seed=0)
    result, moments = streamed(rows), streamed(rows, refine=False)
    assert 0 < result.scored < len(rows)
    assert mra.cramer_rao_bound(TRUTH, len(rows), 2.2) < 1.05 * result.expected_error
    assert result.expected_error < moments.expected_error
    assert mra.relative_error(TRUTH, result.signals) < 1.5 * result.expected_error


def sorted_by_class(first):
    parts = zip(TRUTH, (first, 30_000 - first), strict=True)
    return torch.cat([mra.simulate(signal[None], n, 1.2, seed=n) for signal, n in parts])


def drifting():
    return torch.cat([ROWS[:15_000], mra.simulate(TRUTH, 15_000, 1.2, [0.8, 0.2], seed=1)])


def with_a_late_spike():
    return ROWS.index_put((torch.tensor(29_000), torch.tensor(3)), torch.tensor(1e5).double())


@pytest.mark.parametrize(
    ("make", "reason"),
    [
        (drifting, "sorted or drifts"),
        slow(lambda: sorted_by_class(17_000), "no start"),
        slow(lambda: sorted_by_class(9000), "sorted or drifts"),
        slow(with_a_late_spike, "nuisances"),
    ],
)
def test_a_stream_that_misleads_gives_the_moment_fit_and_says_so(make, reason):
    result, moments = streamed(rows := make()), streamed(rows, refine=False)
    assert (result.scored, reason in result.fallback) == (0, True)
    assert f"No scoring within the pass: {result.fallback}." in result.summary()
    assert distance(result, moments) < 0.1
    assert result.expected_error == pytest.approx(moments.expected_error, rel=0.2)


def test_the_moments_of_all_rows_refute_a_wrong_result(monkeypatch):
    def spoilt(parts):
        parts[0].parameters.signals[0, 3] += 0.4
        return parts[0]

    monkeypatch.setattr(_stream, "_pooled", spoilt)
    result = streamed(ROWS)
    assert (result.scored, "refuted" in result.fallback) == (0, True)
    assert mra.relative_error(TRUTH, result.signals) < 1.5 * result.expected_error


@pytest.mark.slow
def test_known_weights_go_to_the_classes_of_their_size():
    truth, weights = gaussian(3, 21), torch.tensor([0.3, 0.6, 0.1], dtype=torch.float64)
    result = streamed(mra.simulate(truth, 20_000, 0.6, weights, seed=2), 3, weights=weights)
    assert (result.scored, mra.align(truth, result.signals).order.tolist()) == (20_000, [0, 1, 2])


def test_strong_noise_that_is_not_gaussian_is_left_to_the_moments():
    noise = torch.from_numpy(np.random.default_rng(1).standard_t(12, (30_000, 16)))
    rows = mra.simulate(TRUTH, 30_000, 0.0, seed=2) + 1.5 * noise
    result = mra.fit(rows, 2, seed=0)
    assert (result.passes, result.fits_data, "not Gaussian" in result.fallback) == (0, True, True)
    # One bootstrap's estimate varies by a tenth, with the seed and the processor.
    others = [mra.fit(rows, 2, seed=seed).expected_error for seed in (1, 2, 3)]
    expected = np.mean([result.expected_error, *others])
    assert mra.relative_error(TRUTH, result.signals) < 1.5 * expected


@pytest.mark.slow
def test_a_refinement_in_such_noise_is_not_trusted():
    noise = torch.from_numpy(np.random.default_rng(1).standard_t(10, (100_000, 30)))
    rows = mra.simulate(gaussian(2, 30, seed=5), 100_000, 0.0, seed=2) + 3 * noise
    assert "not_gaussian" in mra.fit(rows, 2, refine=True, seed=0).failed_checks


def test_large_signals_fall_back():
    settings = SignalSettings(
        sample=SMALL.sample, information=InformationSettings(most_unknowns=31)
    )
    assert "more than 31 numbers" in streamed(ROWS, settings=settings).fallback


def test_no_row_is_held_once_scoring_has_started(monkeypatch):
    add, given_rows, alive = StreamScorer.add, [], []

    def watched(scorer, rows):
        add(scorer, own := rows.clone())
        given_rows.append(weakref.ref(own))
        held = [own for own in vars(scorer).values() if isinstance(own, list)]
        alive.append(sum(one() is not None for one in given_rows[:-1]) + sum(map(len, held)))

    monkeypatch.setattr(StreamScorer, "add", watched)
    monkeypatch.setattr("torchmra.io._items._JOINED_NUMBERS", 0)
    assert streamed(ROWS).scored == len(ROWS)
    assert alive == [1] + [0] * 9


def test_refinement_comes_to_ems_maximum_in_three_passes():
    rows = mra.simulate(TRUTH, 60_000, 1.8, seed=0)
    refined, best = mra.fit(rows, 2, refine=True, seed=0), likeliest(rows, TRUTH)
    assert refined.converged
    assert refined.passes <= 3 < 8 < best.passes
    assert distance(refined, best) < 0.1
    assert (refined.log_posterior.diff() >= 0).all()


def test_em_takes_over_where_scoring_overshoots(monkeypatch):
    monkeypatch.setattr(_stream.Information, "solve", lambda self, score, count: 50 * score / count)
    refined = mra.fit(ROWS[:8000], 2, refine=True, seed=0)
    assert refined.converged
    assert distance(refined, likeliest(ROWS[:8000], TRUTH)) < 0.02
    assert (refined.log_posterior.diff() >= 0).all()


def test_the_default_refines_where_the_sample_holds_all_rows():
    rows = mra.simulate(TRUTH, 3000, 0.5, seed=0)
    default, refined = (mra.fit(iter([rows]), 2, seed=0), mra.fit(rows, 2, refine=True, seed=0))
    assert (default.passes > 0, default.sample_count, default.fallback) == (True, None, None)
    assert distance(default, refined) < 0.1


@pytest.mark.slow
def test_a_nuisance_that_only_the_refined_fit_shows_is_allowed_for():
    from _recordings import record

    rows = record("ideal", N=20_000, sigma=0.5)[1]
    rows *= 1 + 0.05 * np.random.default_rng(1).standard_normal((len(rows), 1))
    assert mra.fit(rows, 3, refine=False, seed=0).nuisances == {}
    result = mra.fit(rows, 3, seed=0)
    assert (result.fits_data, list(result.nuisances)) == (True, ["gain"])


@pytest.mark.slow
@pytest.mark.parametrize(("name", "sigma"), [("gaussian", 4.0), ("leaf", 1.2), ("ecg", 0.3)])
def test_a_generator_is_fitted_at_the_bound(shared, name, sigma):
    path = shared / "data" / f"{name}_signals.csv"
    truth, errors = gaussian(2, 50) if name == "gaussian" else load_csv(path), []
    for seed in range(4):
        rows = mra.simulate(truth.float(), 600_000, sigma, seed=seed)
        result = mra.fit(iter(rows.split(10_000)), len(truth), seed=seed)
        errors.append(mra.relative_error(truth, result.signals))
    bound = mra.cramer_rao_bound(truth, 600_000, sigma)
    assert_near(np.sqrt(np.mean(np.square(errors))), bound, 0.12)


@pytest.mark.slow
def test_a_smooth_signal_does_not_stay_half_a_sample_off(shared):
    truth = load_csv(shared / "data" / "leaf_signals.csv")
    result = mra.fit(mra.simulate(truth.float(), 10**6, 2.5, seed=0), 3, seed=0)
    assert mra.relative_error(truth, result.signals) < 1.7 * mra.cramer_rao_bound(truth, 10**6, 2.5)
