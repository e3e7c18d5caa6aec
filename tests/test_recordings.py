"""Signals as they are recorded. ``benchmarks/recordings.py`` has the same at full size."""

import numpy as np
import pytest
import torch
from _recordings import MODELLED, UNMODELLED, draw_bumps, draw_signals, error, record, shift
from marks import slow
from support import assert_near, gaussian

import torchmra as mra
from torchmra._util.monitor import Monitor
from torchmra.io import SampleSettings, Source
from torchmra.optim import FitOptions
from torchmra.signals import SignalPipeline
from torchmra.signals.fitting import SignalSettings

SMALL = {"N": 6000, "sigma": 0.5}


def assert_right(truth, result, limit):
    assert result.fits_data, result.summary()
    assert error(truth, result.signals) < min(limit, 3 * result.expected_error)


@pytest.mark.parametrize(
    ("L", "kind"),
    [slow(31, own) if own == "all" else (31 + i % 2, own) for i, own in enumerate(MODELLED)],
)
def test_the_moments_allow_for_each_kind_and_name_it(L, kind):
    truth, rows = record(kind, L, **SMALL)
    result = mra.fit(rows, 3, refine=False, seed=0)
    assert_right(truth, result, 0.04)
    assert (set(result.nuisances), result.passes) == (MODELLED[kind], 0)


@pytest.mark.parametrize(
    "kinds",
    [
        set(),
        slow(MODELLED["all"]),
        {"heavy_tails"},
        slow({"ramp", "baseline", "uneven_shifts", "spike"}),
    ],
    ids=lambda kinds: "+".join(sorted(kinds)),
)
def test_em_allows_for_each_kind_and_names_it(kinds):
    truth, rows = record(kinds, 32, **SMALL, seed=1)
    result = mra.fit(rows, 3, refine=True, seed=0)
    assert_right(truth, result, 0.02)
    assert result.expected_error < 2 * error(truth, result.signals)
    assert set(result.nuisances) == kinds


@pytest.mark.slow
def test_complex_signals_take_nuisances_too():
    truth, random = gaussian(2, 20, dtype=torch.cdouble), torch.Generator().manual_seed(0)
    gains = (0.3 * torch.randn(5000, 1, generator=random) - 0.045).exp()
    rows = mra.simulate(truth, 5000, 0.0, seed=0) * gains + 2 * gaussian(
        5000, 1, dtype=torch.cdouble
    )
    rows += 0.4 * gaussian(5000, 20, seed=1, dtype=torch.cdouble)
    for refine in (False, True):
        result = mra.fit(rows, 2, refine=refine, seed=0)
        assert_right(truth, result, 0.03)
        assert result.nuisances == pytest.approx({"gain": 0.3, "baseline": 2}, rel=0.1)


@pytest.mark.parametrize(
    "kind", [slow(own) if own not in ("clipping", "noise") else own for own in UNMODELLED]
)
def test_what_is_not_modelled_is_not_called_explained(kind):
    _, rows = record(kind, 32, 2500, 0.5)
    assert mra.fit(rows, 1 if "noise" in kind else 3, seed=0).fits_data is False


def test_the_papers_model_says_what_it_lacks():
    _, rows = record("spike", 32, **SMALL)
    assert mra.fit(rows, 3, model="paper", refine=False, temper=False, seed=0).fits_data is False
    _, rows = record("gain", 32, **SMALL)
    result = mra.em(rows, 3, seed=0)
    assert (result.fits_data, result.nuisances) == (False, {})
    assert "vary in gain" in result.doubt


@pytest.mark.slow
def test_a_small_class_of_large_signals_is_kept_and_the_junk_is_not():
    truth, rows = record({"large_class", "junk"}, 32, **SMALL)
    result = mra.fit(rows, 4, refine=False, seed=0)
    assert_right(truth, result, 0.03)
    assert float(result.weights[3]) == pytest.approx(0.03, abs=0.008)
    assert result.outliers == pytest.approx(120, abs=30)


@pytest.mark.parametrize("kind", ["large_class", "junk"])
def test_the_search_in_few_rows_tells_a_small_large_class_from_junk(kind):
    truth, rows = record({kind}, 64, 600, 0.3)
    assert_right(truth, mra.fit(rows, len(truth), seed=0), 0.05)


def fit_with_sample(rows, size, refine):
    options = FitOptions(K=3, model="auto", refine=refine, seed=0).checked()
    settings = SignalSettings(sample=SampleSettings(most_rows=size))
    return SignalPipeline(options, Monitor(), settings).run(Source(rows))


def test_a_stream_is_read_once_and_refined_on_a_sample():
    truth, rows = record({"ramp", "spike"}, 32, 30_000, 0.5)
    result = fit_with_sample(iter(np.split(rows, 100)), 3000, refine="auto")
    assert_right(truth, result, 0.03)
    assert (result.count, result.outliers, set(result.nuisances)) == (30_000, 1, {"ramp", "spike"})
    assert 3000 <= result.sample_count < 3010
    assert "random sample of 3,00" in result.summary()


def test_junk_is_screened_from_more_rows_than_the_sample_holds():
    truth, rows = record("junk", 32, 40_000, 0.5)
    result = fit_with_sample(rows[np.argsort(-rows.var(1))], 4000, refine=False)
    assert_right(truth, result, 0.01)
    assert result.outliers == pytest.approx(800, rel=0.15)


@pytest.mark.parametrize("seed", [slow(0), 1, slow(2)])
def test_stored_moments_allow_for_nuisances_and_stay_the_plain_average(seed):
    truth, rows = record({"baseline", "spike"}, 32, **SMALL)
    moments = mra.compute_moments(rows)
    assert_near(moments.mean, rows.mean())
    result = mra.fit(moments, 3, temper=False, seed=seed)
    assert_right(truth, result, 0.04)
    assert result.outliers == 1


@pytest.mark.slow
@pytest.mark.parametrize(("spikes", "size", "seed"), [(2, 300, 10), (4, 1e4, 7), (10, 1e3, 1)])
def test_stored_moments_that_rest_on_a_few_spikes_are_fitted_without_them(spikes, size, seed):
    truth, rows = record("gain", 31, N=8000, sigma=0.7)
    rows[:spikes, 5] += size * gaussian(spikes, seed=seed).numpy()
    moments = mra.compute_moments(rows)
    result = mra.fit(moments, 3, seed=seed)
    assert_right(truth, result, 0.1)
    assert spikes <= result.outliers <= spikes + 5  # The largest gains go with them.
    assert not mra.fit(moments, 3, model=(), temper=False, seed=seed).fits_data


@pytest.mark.slow
def test_a_fit_that_keeps_those_spikes_says_so():
    _, rows = record("gain", 31, N=8000, sigma=0.7)
    rows[:4, 5] += 1e4 * gaussian(4, seed=7).numpy()
    moments = mra.compute_moments(rows)
    # Some starts do not match the moments at all, and fail on that.
    fits = (mra.fit(moments, 3, model=(), temper=False, seed=seed) for seed in range(7, 12))
    assert any("few_rows" in result.failed_checks for result in fits)


def test_named_nuisances_are_the_only_ones():
    truth, rows = record("baseline", 32, **SMALL)
    result = mra.fit(rows, 3, model="gain, baseline", refine=True, seed=0)
    assert_right(truth, result, 0.02)
    assert result.nuisances == pytest.approx({"gain": 0, "baseline": 2}, abs=0.05)
    assert mra.fit(rows, 3, model=["gain"], refine=False, temper=False, seed=0).fits_data is False


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": "colored"}, "coloured"),
        ({"model": ["ramp"], "refine": False}, "Only EM"),
        ({"model": "gain", "weighting": "paper"}, "whitened"),
        ({"refine": "yes"}, "'auto'"),
    ],
)
def test_a_bad_model_is_refused_before_any_data_is_read(options, message):
    batches = iter([rows := gaussian(20, 16)])
    with pytest.raises(ValueError, match=message):
        mra.fit(batches, 2, **options)
    assert next(batches) is rows


def test_assign_gives_fine_shifts_gains_and_outliers(tmp_path):
    random = np.random.default_rng(0)
    truth, classes = draw_signals(random, 33, 2), np.arange(3000) % 3 // 2
    shifts, gains = random.uniform(0, 33, 3000), random.normal(1, 0.2, 3000)
    rows = shift(truth[classes], shifts) * gains[:, None] + random.normal(0, 0.2, (3000, 33))
    rows[:20] = 2 * random.standard_normal((20, 33))
    mra.em(rows, 2, model="auto", seed=0).save(tmp_path / "r.npz")
    result = mra.FitResult.load(tmp_path / "r.npz")
    found = mra.assign(rows, result)
    assert (
        found.outliers.nonzero()[:, 0].tolist() == list(range(result.outliers)) == list(range(20))
    )
    assert found.classes[20:].tolist() == classes[20:].tolist()
    assert (found.gains.numpy() - gains)[20:].std() < 0.04
    assert (found.fine_shifts - found.shifts).abs().max() <= 0.5
    rebuilt = shift(result.signals[found.classes].numpy(), found.fine_shifts.numpy())
    assert (rebuilt * found.gains[:, None].numpy() - rows)[20:].std() < 0.2


def test_classes_that_the_moments_merge_are_split_or_allowed_for():
    first, second = draw_signals(np.random.default_rng(0), 32, 2)
    truth = np.stack([first, first + 0.35 * second])
    rows = mra.simulate(truth, 6000, 1.3, seed=0)
    for refine in (False, True):
        assert_right(truth, mra.fit(rows, 2, refine=refine, seed=0), 0.1 if refine else 0.3)


def shapes(random, L):
    t = np.arange(L)
    signals = np.stack(
        [3 * np.exp(-((t - 20) ** 2) / 8), (t < 24) * t / 12, 1.5 * (abs(t - 20) < 6)]
    )
    return signals - signals.mean(1, keepdims=True)


@pytest.mark.slow
def test_smooth_signals_do_not_give_way_to_nuisances_that_are_absent():
    truth = shapes(None, 64)[:2]
    rows = mra.simulate(truth, 10_000, 0.5, [0.7, 0.3], seed=3) + gaussian(10_000, 1)
    result = mra.fit(rows, 2, refine=False, seed=3)
    assert_right(truth, result, 0.08)
    assert set(result.nuisances) == {"baseline"}


@pytest.mark.slow
def test_em_finds_signals_too_smooth_for_the_moments():
    truth, rows = record("baseline", 63, 8000, 0.8, seed=8, draw=shapes)
    assert_right(truth, mra.fit(rows, 3, seed=0), 0.06)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "L", "options"),
    [
        pytest.param("gain", 63, {"N": 1500}, id="too few rows for the moments to show a gain"),
        pytest.param("gain", 64, {"seed": 2021, "draw": draw_bumps}, id="several minima"),
    ],
)
def test_a_moment_fit_that_is_far_off_does_not_claim_to_be_near(kind, L, options):
    truth, rows = record(kind, L, **options)
    result = mra.fit(rows, 3, refine=False, seed=options.get("seed", 0))
    assert not result.fits_data or error(truth, result.signals) < 3 * result.expected_error


@pytest.mark.slow
def test_the_error_allows_for_classes_that_differ_in_little_but_size():
    def with_a_small_twin(random, L):
        first, second, third = draw_signals(random, L)
        return np.stack([first, second, 0.45 * (first + 0.3 * third)])

    truth, rows = record("gain", 32, 10_000, 0.8, draw=with_a_small_twin)
    result = mra.em(rows, 3, init=truth, model="gain", seed=0)
    assert result.expected_error / 4 < error(truth, result.signals) < result.expected_error


@pytest.mark.slow
def test_real_beats_are_sorted_by_type_and_counted(shared):
    path = shared / "data" / "beats" / "231.csv"
    types = np.loadtxt(path.with_name("231_types.txt"), dtype=str)
    result = mra.fit(path, "auto", max_K=4, seed=0)
    assert (len(result.weights), result.fits_data) == (2, False)
    assert {"baseline", "variation", "uneven_shifts"} <= set(result.nuisances)
    assert (mra.assign(path, result).classes.numpy() == (types == "N")).mean() > 0.99
