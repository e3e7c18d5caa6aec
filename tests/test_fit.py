import signal
import subprocess
import sys

import numpy as np
import pytest
import torch
from marks import slow
from support import BACKENDS, assert_near, gaussian, load_csv

import torchmra as mra
from torchmra._util.monitor import Monitor
from torchmra.optim._temper import LangevinLadder

TRUTH = gaussian(2, 32)
ROWS = mra.simulate(TRUTH, 50_000, 0.7, [0.35, 0.65], seed=0)


@pytest.fixture
def no_tempering(monkeypatch):
    monkeypatch.setattr(LangevinLadder, "run", lambda *_: pytest.fail("it tempered"))


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.usefixtures("no_tempering")
def test_defaults_recover_signals_weights_and_sigma(backend):
    result = mra.fit(ROWS, 2, seed=0, backend=backend)
    assert mra.relative_error(TRUTH, result.signals) < 0.02
    assert result.weights.tolist() == pytest.approx([0.65, 0.35], abs=0.01)
    assert result.sigma == pytest.approx(0.7, rel=0.01)
    assert (result.fits_data, result.converged, result.count) == (True, True, 50_000)
    assert result.cost == result.start_costs.min()


@pytest.mark.parametrize(
    "options",
    [{"optimizer": "adam"}, {"weighting": "paper", "sigma": 0.7}, {"weights": [0.35, 0.65]}],
)
def test_each_option_recovers_the_signals(options):
    assert mra.relative_error(TRUTH, mra.fit(ROWS, 2, seed=0, **options).signals) < 0.02


def test_complex_signals_are_recovered():
    truth = gaussian(3, 15, dtype=torch.cdouble) + 2j
    result = mra.fit(mra.simulate(truth, 50_000, 0.5, seed=0), 3, seed=0)
    assert mra.relative_error(truth - 2j, result.signals - 2j) < 0.02
    assert result.sigma == pytest.approx(0.5, rel=0.02)


def test_a_seed_gives_one_result_and_global_state_is_left_alone():
    before = torch.get_rng_state()
    first = mra.fit(ROWS, 2)
    second = mra.fit(ROWS, 2, seed=first.seed)
    assert torch.equal(first.signals, second.signals)
    assert first.expected_error == second.expected_error
    assert torch.equal(before, torch.get_rng_state())


@pytest.mark.parametrize(("a", "b"), [(1e-6, 1e-3), (1e6, -1e9), (-1.0, 1000.0)])
def test_scale_and_offset_carry_through(a, b):
    plain, moved = mra.fit(ROWS, 2, seed=0), mra.fit(a * ROWS + b, 2, seed=0)
    assert mra.relative_error(plain.signals, (moved.signals - b) / a) < 1e-4
    assert moved.sigma == pytest.approx(abs(a) * plain.sigma, rel=1e-4)


@pytest.mark.parametrize("name", ["leaf_signals.csv", "ecg_signals.csv"])
@pytest.mark.parametrize("offset", [0, 1000])
def test_smooth_signals_are_recovered_from_exact_moments(shared, name, offset):
    truth = load_csv(shared / "data" / name)
    result = mra.fit(mra.Moments.from_signals(truth + offset), len(truth), seed=0)
    assert mra.relative_error(truth, result.signals - offset) < 1e-6


def test_centred_rows_band_limits_and_no_noise():
    centred = mra.fit(ROWS - ROWS.mean(1, True), 2, seed=0)
    assert mra.relative_error(TRUTH - TRUTH.mean(1, True), centred.signals) < 0.02
    assert centred.sigma == pytest.approx(0.7, rel=0.01)
    smooth = torch.fft.irfft(torch.fft.rfft(TRUTH)[:, :9], 32)
    clean = mra.fit(mra.simulate(smooth, 500, 0.0, seed=0), 2, seed=0)
    assert mra.relative_error(smooth, clean.signals, subsample=True) < 1e-8
    assert centred.fits_data
    assert (clean.fits_data, clean.sigma < 1e-7, clean.expected_error < 1e-7) == (True, True, True)
    assert_near(mra.fit(torch.full((20, 8), 3.0), 1, refine=True).signals, torch.full((1, 8), 3.0))


def test_sigma_is_found_when_the_classes_differ_in_mean():
    truth = gaussian(3, 50) + torch.tensor([[-2.0], [0.0], [1.5]])
    assert mra.fit(mra.simulate(truth, 100_000, 0.3, seed=0), 3, seed=0).sigma == pytest.approx(
        0.3, rel=0.01
    )


@pytest.mark.parametrize(("L", "known"), [(50, True), (54, False)])
def test_tempering_goes_past_the_wall(L, known):
    truth = gaussian(8, L)
    moments, options = mra.Moments.from_signals(truth), {"weights": [1 / 8] * 8 if known else None}
    result = mra.fit(moments, 8, sigma=0, seed=0, **options)
    assert result.start_costs.min() > 1e-3
    assert mra.relative_error(truth, result.signals) < 1e-6
    assert result.fits_data


@pytest.mark.slow
def test_a_local_minimum_and_too_small_a_K_do_not_fit():
    rows = mra.simulate(gaussian(8, 50), 300_000, 0.3, seed=0)
    stuck = mra.fit(rows, 8, restarts=1, temper=False, refine=False, seed=0, model="paper")
    for result in (stuck, mra.fit(ROWS, 1, refine=False, seed=0)):
        assert result.fits_data is False
        assert "another K" in result.summary()


@pytest.mark.parametrize("sigma", [slow(0.3), 2.0])
def test_expected_error_is_calibrated(sigma):
    ratios, verdicts = [], []
    for seed in range(9):
        truth = gaussian(2, 30, seed=seed)
        result = mra.fit(mra.simulate(truth, 50_000, sigma, seed=seed), 2, seed=seed)
        ratios.append(result.expected_error / mra.relative_error(truth, result.signals))
        verdicts.append(result.fits_data)
    assert 1 / 1.3 < np.median(ratios) < 1.3
    assert sum(verdicts) >= 8


@pytest.mark.parametrize("seed", range(3))
def test_real_heartbeats_are_rough_and_the_fit_soon_says_so(shared, seed, monkeypatch):
    rounds, run = [], LangevinLadder.run
    monkeypatch.setattr(
        LangevinLadder, "run", lambda *arguments: rounds.append(1) or run(*arguments)
    )
    result = mra.fit(shared / "data" / "ecg_beats.csv", 2, refine=False, seed=seed, model="paper")
    assert len(rounds) <= 10
    assert (
        mra.relative_error(load_csv(shared / "data" / "ecg_beats_class_means.csv"), result.signals)
        < 0.4
    )
    assert result.fits_data is False
    assert "refine=True" in result.summary()


@pytest.mark.parametrize("K", [1, 2, 3])
def test_auto_finds_K(K):
    result = mra.fit(mra.simulate(gaussian(K, 40), 50_000, 1.0, seed=0), "auto", seed=0)
    assert len(result.signals) == len(result.costs_by_K) == K


def test_auto_says_when_no_K_fits():
    result = mra.fit(mra.simulate(gaussian(3, 20), 3000, 0.3, seed=0), "auto", max_K=2, seed=0)
    assert result.fits_data is False
    assert "No K explains" in result.summary()
    assert len(result.costs_by_K) == 2


@pytest.mark.parametrize("data", [ROWS, mra.Moments.from_signals(TRUTH, [0.35, 0.65])])
def test_spare_signals_get_no_weight(data):
    result = mra.fit(data, 4, seed=0)
    assert result.weights.tolist() == pytest.approx([0.65, 0.35, 0, 0], abs=0.01)
    assert mra.relative_error(TRUTH, result.signals[:2]) < 0.02
    assert "duplicates" in result.summary()


def test_a_hopeless_search_ends_at_max_seconds():
    moments = mra.Moments.from_signals(gaussian(33, 200))
    result = mra.fit(moments, 33, sigma=0, weights=[1 / 33] * 33, max_seconds=0.2, seed=0)
    assert (result.converged, result.fits_data) == (False, False)


def test_ctrl_c_keeps_the_best_result_so_far(monkeypatch):
    calls = iter(range(10**6))
    monkeypatch.setattr(
        Monitor, "advance", lambda *_: next(calls) == 3 and signal.raise_signal(signal.SIGINT)
    )
    with pytest.raises(mra.FitInterrupted) as caught:
        mra.fit(mra.Moments.from_signals(gaussian(9, 60)), 9, seed=0)
    assert caught.value.result.signals.isfinite().all()
    assert not caught.value.result.converged
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_K_above_the_bound_warns():
    with pytest.warns(UserWarning, match="not unique") as caught:
        result = mra.fit(mra.Moments.from_signals(gaussian(4, 8)), 4, weights=[0.25] * 4, seed=0)
    assert caught[0].filename == __file__
    assert result.expected_error == np.inf


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"K": 0}, "at least 1"),
        ({"K": 10**6}, "limit"),
        ({"K": "two"}, "'auto'"),
        ({"sigma": -1}, "sigma"),
        ({"sigma": np.nan}, "sigma"),
        ({"weights": [0.5, 0.6]}, "distribution"),
        ({"weights": [-0.5, 1.5]}, "distribution"),
        ({"weights": [1.0]}, "one for each"),
        ({"restarts": 10**9}, "limit"),
        ({"optimizer": "sgd"}, "lbfgs"),
        ({"refine": True}, "only once"),
    ],
)
def test_bad_arguments_are_refused_before_any_data_is_read(options, message):
    batches = iter([ROWS])
    with pytest.raises(ValueError, match=message):
        mra.fit(batches, **{"K": 2, **options})
    assert next(batches) is ROWS


def test_importing_loads_no_heavy_library():
    heavy = "hydra", "tensorboard", "matplotlib", "h5py", "mrcfile", "scipy.io", "geoopt"
    code = f"import sys; from torchmra import *; print([n for n in {heavy} if n in sys.modules])"
    assert subprocess.check_output([sys.executable, "-W", "error", "-c", code], text=True) == "[]\n"


OUTLIVING = """
import threading, torch, torchmra as mra

def work():
    threading.main_thread().join()
    torch.set_num_threads(2)
    print(mra.compute_moments(torch.ones(20_000, 50, dtype=torch.float64)).count)

threading.Thread(target=work).start()
"""


@pytest.mark.slow
def test_a_thread_that_outlives_the_main_one_gets_its_result():
    assert subprocess.check_output([sys.executable, "-c", OUTLIVING], text=True) == "20000\n"


def test_the_torch_path_fits_in_inference_mode():
    with torch.inference_mode():
        truth = gaussian(2, 12)
        moments = mra.Moments.from_signals(truth)
        result = mra.fit(moments, 2, weights=[0.5, 0.5], seed=0, backend="torch")
    assert mra.relative_error(truth, result.signals) < 1e-6
