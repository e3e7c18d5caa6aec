"""Rows that do not belong, the number of classes, sizes, templates, and the summary of these."""

import numpy as np
import pytest
import torch
from _garbage import garbage
from sklearn.metrics import adjusted_rand_score
from support import assert_near, gaussian
from test_rows import bump, bumps, score

import torchmra as mra
from torchmra._util.clock import Clock
from torchmra.io import Sampler, Source
from torchmra.signals import SignalPipeline, fit_figure

VARYING, CLASSES = bumps(450, stretch=0.05, sigma=0.03)


@pytest.fixture(scope="module")
def fitted():
    return mra.fit(VARYING, 3, seed=0)


def outliers(rows, result):
    return mra.assign(rows, result).outliers.double().mean().item()


def test_garbage_is_flagged_after_a_round_trip_and_gets_no_confident_class(fitted, tmp_path):
    fitted.save(tmp_path / "r.npz")
    result, kinds = mra.FitResult.load(tmp_path / "r.npz"), garbage(VARYING)
    assert np.mean([outliers(kind, result) for kind in kinds.values()]) > 0.9
    assert outliers(VARYING, result) < 0.04
    assert_near(mra.assign(kinds["flat"], result).probabilities, torch.full((40, 3), 1 / 3), 1e-3)


@pytest.mark.parametrize("model", ["auto", "paper"])
def test_a_fit_of_clean_rows_flags_a_flat_line_too(model):
    rows = mra.simulate(gaussian(2, 24), 3000, 0.3, seed=0)
    result = mra.fit(rows, 2, model=model, seed=0)
    assert (outliers(rows, result), outliers(torch.zeros(1, 24), result)) == (0, 1)


@pytest.mark.parametrize("kind", ["flat", "white noise", "hum"])
def test_garbage_among_the_rows_takes_no_class_and_is_counted(kind):
    rows = np.r_[VARYING, garbage(VARYING)[kind]]
    result = mra.fit(rows, 3, seed=0)
    found = mra.assign(rows, result)
    assert adjusted_rand_score(CLASSES, found.classes[:450]) == 1
    assert found.outliers[450:].all()
    assert result.class_counts.tolist() == found.classes[~found.outliers].bincount().tolist()
    assert f"left out{int(found.outliers.sum()):>10}" in result.summary()


def test_the_summary_gives_each_class_and_nothing_of_no_size():
    result = mra.fit(VARYING - VARYING.mean(1, keepdims=True), 3, seed=0)
    text = result.summary()
    assert (result.fits_data, text.count(" reproduced\n")) == (False, 3)
    assert ("baseline" in result.nuisances, "baselines" in text, "NOT" in text) == (
        True,
        False,
        False,
    )


def test_the_halves_do_not_reproduce_the_parts_of_one_class():
    rows, _ = bumps(400, 64, 1, 0.1, 0.02, np.arange(400) % 2)
    result = mra.fit(
        rows, 3, seed=0, model="variation,baseline,uneven_shifts", weights=[0.5, 0.25, 0.25]
    )
    assert result.class_stability[1:].max() < 0.8


def test_the_figure_says_what_it_did_to_the_rows(fitted):
    source = Source(np.r_[VARYING, np.zeros((7, 64))])
    sampler = Sampler(source, 0)
    for batch in source.batches():
        sampler.add(batch)
    [note] = fit_figure(fitted, None, sampler.finish()).texts
    assert "rescaled" in note.get_text()
    assert f"left out: {fitted.outliers + 7} of 457" in note.get_text()


def many_classes(K, seed=0):
    random, t = np.random.default_rng(seed), np.arange(48.0)
    classes = np.arange(60 * K) % K
    t = 24 + (t - 24 - random.integers(-3, 4, (60 * K, 1))) * random.normal(1, 0.04, (60 * K, 1))
    places, heights = random.uniform(16, 32, (2, 3, K, 1))[:, :, classes]
    rows = ((heights - 24) / 4 * bump(t, places, 1.5)).sum(0)
    return rows + 0.05 * random.normal(size=rows.shape), classes


def test_auto_looks_at_the_whole_range_and_its_table_agrees():
    rows, classes = many_classes(7)
    result = mra.fit(rows, "auto", max_K=10, seed=0)
    assert (len(result.weights), len(result.costs_by_K), int(result.costs_by_K.argmin())) == (
        7,
        10,
        6,
    )
    assert score(rows, classes, result) > 0.95
    assert "still falls at K = 4" in mra.fit(rows, "auto", max_K=4, seed=0).summary()


@pytest.mark.parametrize("K", [4, "auto"])
def test_five_rows_are_enough_for_a_class(K):
    random, classes = np.random.default_rng(0), np.arange(20) % 4
    t = np.arange(96) - random.integers(-4, 5, (20, 1))
    shapes = [
        bump(t, 32, 3),
        bump(t, 28, 2) + 0.6 * bump(t, 36, 2),
        0.5 * bump(t, 37, 4) - bump(t, 30, 2),
        bump(t, 22, 1.5) - bump(t, 40, 1.5),
    ]
    rows = np.choose(classes[:, None], shapes) + 0.15 * random.normal(size=(20, 96))
    assert score(rows, classes, mra.fit(rows, K, seed=0)) == 1


def test_size_matters_or_not_as_it_is_told(run):
    rows, shapes = bumps(240, sigma=0.03, classes=np.arange(240) % 2)
    sizes = np.arange(240) // 120
    rows *= 1 + 2 * sizes[:, None]
    assert score(rows, 2 * shapes + sizes, mra.fit(rows, 4, size_matters=True, seed=0)) == 1
    np.save("rows.npy", rows)
    assert run("fit", "rows.npy", "-K", 2, "--no-size-matters", "--seed", 0, "--out", "o")[0] == 0
    assert score(rows, shapes, mra.FitResult.load("o/result.npz")) == 1
    with pytest.raises(ValueError, match="no gain or scale"):
        mra.fit(rows, 2, size_matters=True, model="gain")


def test_signals_of_scaled_rows_are_in_their_own_rows_units():
    rows, classes = bumps(150, sigma=0.03)
    rows = rows * np.array([1, 30, 1000])[classes, None] + 5
    result = mra.fit(rows, 3, size_matters=False, seed=0)
    found = mra.assign(rows, result)
    assert_near(
        result.signals.std(1)[found.classes] / torch.from_numpy(rows).std(1), torch.ones(150), 0.15
    )
    assert_near(found.gains, torch.ones(150), 0.15)
    assert result.expected_error < 0.05


def test_templates_keep_their_order_and_their_positions():
    t = np.arange(64)
    templates = np.stack([0.7 * (bump(t, 24, 2) + bump(t, 38, 2)), bump(t, 30, 2)])
    shifts, classes = np.arange(90) * 7 % 64, np.arange(90) % 3 // 2 ^ 1
    rows = templates[classes[:, None], (t - shifts[:, None]) % 64] + gaussian(90, 1).numpy()
    rows = np.r_[rows + 0.05 * gaussian(90, 64).numpy(), np.zeros((1, 64))]
    found = mra.assign(rows, templates)
    assert (found.classes[:90].tolist(), found.shifts[:90].tolist()) == (
        classes.tolist(),
        shifts.tolist(),
    )
    assert found.outliers.nonzero().tolist() == [[90]]
    with pytest.raises(ValueError, match=r"templates must have shape \(2, 64\)"):
        mra.assign(rows, templates[:, :32])


def test_templates_need_no_level_and_leave_out_a_class_that_has_none():
    truth = gaussian(3, 32)
    rows, classes, _ = mra.simulate(truth, 300, 0.2, [0.5, 0.44, 0.06], seed=0, return_latents=True)
    found = mra.assign(rows + 100, truth[:2])
    assert found.classes.masked_fill(found.outliers, 2).tolist() == classes.tolist()


def test_templates_that_differ_in_position_alone_keep_their_order():
    templates, classes = (
        np.stack([bump(np.arange(48), at, 2) for at in (12, 30)]),
        np.arange(90) % 3 > 0,
    )
    rows = templates[classes * 1] + 0.1 * gaussian(90, 48).numpy() + 3
    estimator = mra.MRAClustering(2, init=templates, max_shift=2, random_state=0)
    assert estimator.fit_predict(rows).tolist() == classes.tolist()
    found = mra.assign(np.roll(rows, 2, 1), templates, max_shift=3)
    assert (found.classes.tolist(), int(found.shifts.median())) == (classes.tolist(), 2)


@pytest.mark.parametrize("weights", [None, [0.4, 0.3, 0.2, 0.1]])
def test_more_classes_than_rows_give_finite_signals(weights):
    result = mra.fit(gaussian(2, 24), 4, weights=weights, seed=0)
    assert (len(result.signals), bool(result.signals.isfinite().all())) == (4, True)


def test_another_level_makes_no_outliers_of_rows_that_vary(fitted):
    assert outliers(VARYING + 5, fitted) < 0.04


def test_neither_flat_rows_nor_noise_make_a_class():
    rows = np.r_[VARYING, np.zeros((10, 64))]
    assert mra.fit(rows, "auto", max_K=5, seed=0).class_counts.min() > 100
    assert len(mra.fit(gaussian(200, 32), "auto", max_K=4, seed=0).weights) == 1


@pytest.mark.parametrize("N", [3, 200])
def test_rows_without_noise_are_no_outliers(N):
    rows = torch.stack([gaussian(3, 24)[j % 3].roll(5 * j) for j in range(N)])
    result = mra.fit(rows, 3, seed=0)
    assert (outliers(rows, result), "found" in result.summary()) == (0, False)
    assert score(rows, np.arange(N) % 3, result) == 1


def test_a_dead_channel_is_named_and_adds_no_error():
    rows = bumps(150)[0]
    alone, both = (
        mra.fit(rows, 3, seed=0),
        mra.fit(np.stack([rows, 0 * rows], 1), 3, channel_axis=1, seed=0),
    )
    assert "channel 1 is constant" in both.summary()
    assert both.expected_error == pytest.approx(alone.expected_error, rel=0.1)


def test_rows_that_lie_the_other_way_get_a_warning():
    rows = bumps(60)[0]
    with pytest.warns(UserWarning, match="64 channels of only 3 samples.*channel_axis=2"):
        mra.fit(np.stack([rows, -rows, rows**2], 2), 1, channel_axis=1, seed=0)
    with pytest.warns(UserWarning, match="one long recording"):
        mra.fit(gaussian(9000, 4).cumsum(0), 1, refine=False, temper=False, seed=0)


@pytest.mark.parametrize("leads", [1, 4])
def test_an_uncut_recording_is_refused_with_the_example(leads, run):
    table, titles = np.c_[np.arange(9000) / 1e3, gaussian(9000, leads)], "time,a,b,c,d"
    np.savetxt(
        "x.csv", table[:, leads == 1 :], "%.4f", ",", header=titles * (leads > 1), comments=""
    )
    status, _, error = run("fit", "x.csv", "-K", 2)
    assert (status, "uncut_recording.py" in error, "--layout" in error) == (1, True, False)


@pytest.mark.slow
def test_the_distribution_of_very_uneven_shifts_is_learned():
    random, t = np.random.default_rng(2), np.arange(25)
    truth, prior = random.normal(size=(1, 25)), random.dirichlet(np.full(25, 0.3))
    rows = truth[0, (t - random.choice(25, 5000, p=prior)[:, None]) % 25]
    result = mra.fit(rows + 3 * random.normal(size=rows.shape), 1, model="uneven_shifts", seed=0)
    assert mra.relative_error(truth, result.signals) < min(0.125, 1.5 * result.expected_error)


def test_a_fit_that_time_cut_short_is_not_called_explained(monkeypatch):
    finish = vars(SignalPipeline)["_finish"]

    def late(self, *arguments):
        monkeypatch.setattr(Clock, "expired", lambda _: True)
        return finish(self, *arguments)

    monkeypatch.setattr(SignalPipeline, "_finish", late)
    with pytest.warns(UserWarning, match="best result so far"):
        result = mra.fit(
            mra.simulate(gaussian(2, 20), 3000, 1.0, seed=0), 2, max_seconds=99, seed=0
        )
    assert (result.converged, result.fits_data) == (False, None)
