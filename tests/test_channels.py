"""Signals of several channels that share each shift."""

import csv
import json
from itertools import product
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import arrays, assert_near, dense_moments, gaussian

import torchmra as mra
from torchmra._util.face import inner

TRUTH = gaussian(2, 2, 16)
ROWS = mra.simulate(TRUTH, 4000, 0.5, [0.3, 0.7], seed=0)
SIZES = st.integers(1, 3), st.integers(2, 9), st.sampled_from([torch.float64, torch.complex128])


def packed(moments, about=0.0):
    return inner(moments).about(about)


@given(*SIZES)
def test_each_channel_has_the_dense_moments_whatever_its_offset(C, L, dtype):
    rows = gaussian(6, C, L, dtype=dtype) + 3 * torch.arange(C)[:, None]
    found = arrays(mra.compute_moments(rows.mT, channel_axis=-1))
    for channel in range(C):
        assert_near(tuple(own[channel] for own in found), dense_moments(rows[:, channel]))


@given(*SIZES)
def test_moments_ignore_a_shared_shift_and_merge_across_offsets(C, L, dtype):
    rows = gaussian(6, C, L, dtype=dtype)
    rows[:2] += 5 + torch.arange(C)[:, None]
    parts = [mra.compute_moments(own, channel_axis=1) for own in (rows[:2].roll(1, -1), rows[2:])]
    table = inner(parts[0]).space.table
    direct = table.contract(inner(parts[0]).space.analyse(rows), torch.full((6,), 1 / 6).double())
    assert_near(packed(mra.Moments.merge(parts)), direct, 1e-7)


@pytest.mark.parametrize("L", [5, 6])
def test_the_table_holds_every_invariant_product_once(L):
    x = gaussian(2, L)
    spectra = torch.fft.fft(x, norm="ortho").numpy()
    factors = [(0, 1.0), *((k, spectra[c, k]) for c in range(2) for k in range(L))]
    products = [
        a * b * c for (i, a), (j, b), (k, c) in product(factors, repeat=3) if (i + j + k) % L == 0
    ]
    expected = {(round(v.real, 9), round(abs(v.imag), 9)) for v in np.array(products)} - {(1, 0)}
    entries = packed(mra.Moments.from_signals(x[None])).numpy()
    assert sorted((round(v.real, 9), round(abs(v.imag), 9)) for v in entries) == sorted(expected)


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_exact_moments_are_those_of_many_noisy_rows_and_fix_the_signals(dtype):
    truth = gaussian(2, 2, 8, dtype=dtype) + 1
    exact = mra.Moments.from_signals(truth, [0.3, 0.7], 0.5)
    rows = mra.simulate(truth, 200_000, 0.5, [0.3, 0.7], seed=0)
    assert_near(packed(mra.compute_moments(rows, channel_axis=1), 1.0), packed(exact, 1.0), 0.02)
    assert mra.relative_error(truth, mra.fit(exact, 2, seed=0).signals) < 1e-6


@pytest.mark.parametrize("refine", [False, True])
def test_channels_in_other_units_and_with_baselines_are_recovered(refine):
    units, offsets = torch.tensor([[1.0], [300.0]]).double(), torch.tensor([[5.0], [-1e4]]).double()
    rows = (ROWS + gaussian(4000, 2, 1, seed=1)) * units + offsets
    result = mra.fit(rows, 2, refine=refine, seed=0, channel_axis=1)
    found = (result.signals - result.signals.mean(-1, True)) / units
    assert mra.relative_error(TRUTH - TRUTH.mean(-1, True), found) < 0.04
    assert result.fits_data
    assert result.nuisances["channel_noise"] == pytest.approx(300, rel=0.05)
    assert set(result.nuisances) == {"channel_noise", "baseline"}


@pytest.mark.parametrize("method", [mra.fit, mra.em])
def test_classes_that_differ_only_in_the_lag_between_channels_are_told_apart(method):
    first, second = TRUTH[0]
    truth = torch.stack([torch.stack([first, second.roll(lag)]) for lag in (0, 3)])
    classes, shifts = torch.arange(200) % 3 // 2, torch.arange(200) * 7 % 16
    rows = torch.stack([truth[k].roll(int(s), -1) for k, s in zip(classes, shifts, strict=True)])
    rows = (rows + 0.3 * gaussian(200, 2, 16, seed=1)).mT
    result = method(rows, 2, seed=0, channel_axis=2)
    assert (result.signals.shape, result.fits_data) == ((2, 2, 16), True)
    assert mra.relative_error(truth, result.signals) < 0.06
    found = mra.assign(rows, result)
    assert torch.equal(found.classes, classes)
    rebuilt = [
        result.signals[k].roll(int(s), -1) for k, s in zip(classes, found.shifts, strict=True)
    ]
    assert (torch.stack(rebuilt) - rows.mT).std() < 0.31


def test_a_stream_of_many_channels_is_fitted_without_moments_and_loses_no_row():
    truth = gaussian(2, 30, 40)
    rows = mra.simulate(truth, 120, 1.0, seed=0)
    with pytest.raises(ValueError, match="fewer channels"):
        mra.compute_moments(rows.repeat(1, 2, 1), channel_axis=1)
    result = mra.fit(iter(rows.split(7)), 2, seed=0, channel_axis=1)
    assert (result.count, result.fits_data) == (120, True)
    assert mra.relative_error(truth, result.signals) < 0.15


def test_batches_of_one_channel_are_not_taken_for_single_observations():
    moments = mra.compute_moments(list(ROWS[:60, :1].mT.split(20)), channel_axis=2)
    assert (moments.count, moments.channels, moments.L) == (60, 1, 16)


def test_the_layers_agree_with_the_pass_and_have_its_gradient():
    whole, layer = mra.compute_moments(ROWS, channel_axis=1), mra.MixedMoments(16, channels=2)
    layer.update(ROWS[:1000], torch.ones(1000))
    twin = mra.MixedMoments(16, channels=2)
    twin.load_state_dict(layer.state_dict())
    twin.update(ROWS[1000:])
    assert_near((packed(twin.compute()), packed(layer(ROWS))), (packed(whole),) * 2)
    assert_near(layer(ROWS.view(4, 1000, 2, 16)).bispectrum.mean(0), whole.bispectrum)
    with pytest.raises(RuntimeError, match="channels=None"):
        mra.MixedMoments(16).load_state_dict(layer.state_dict())

    model = mra.HeteroMRAModel(16, 2, dtype=torch.float64, seed=0, channels=2)
    assert model.signals.shape == (2, 2, 16)
    assert mra.MomentLoss(model(0.5), 0.5)(model.signals, model.weights) < 1e-20
    loss, weights = mra.MomentLoss(whole, 0.5), torch.tensor([0.3, 0.7]).double()
    apart = torch.stack([TRUTH[:, 0], TRUTH[:, 1].roll(1, -1)], 1)
    costs = loss(torch.stack([TRUTH.roll(5, -1), apart]), weights)
    assert 100 * costs[0] < costs[1]
    assert torch.autograd.gradcheck(
        lambda x: loss(x, weights), apart.requires_grad_(), fast_mode=True
    )


def test_the_commands_read_write_and_draw_channels(run):
    np.save("y.npy", ROWS.mT)
    np.save("x.npy", TRUTH.mT)
    axis = "--channel-axis", 2
    assert "L = 16 in 2 channels" in run("moments", "y.npy", *axis, "--out", "m.npz")[1]
    assert run("fit", "m.npz", "-K", 2, "--seed", 0, "--out", "stored")[0] == 0
    assert mra.relative_error(TRUTH, mra.FitResult.load("stored/result.npz").signals) < 0.03
    flags = "--assign", "--format", "csv", "--format", "mat", "--truth", "x.npy", "--out", "o"
    assert run("fit", "y.npy", "-K", 2, "--seed", 0, *axis, *flags)[::2] == (0, "")
    result, summary = (
        mra.FitResult.load("o/result.npz"),
        json.loads(Path("o/summary.json").read_text()),
    )
    assert (summary["L"], summary["channels"], summary["relative_error"] < 0.03) == (16, 2, True)
    assert_near(np.loadtxt("o/signals.csv", delimiter=","), result.signals.flatten(0, 1))
    assert_near(scipy.io.loadmat("o/result.mat")["signals"].T, result.signals)
    with Path("o/assignments.csv").open() as file:
        written = [float(row["log_likelihood"]) for row in csv.DictReader(file)]
    assert_near(written, mra.assign("y.npy", result).log_likelihoods, 1e-6)
    assert Path("o/signals.png").exists()
    status, _, errors = run("fit", "y.npy", "-K", 2)
    assert (status, "--channel-axis" in errors) == (1, True)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mra.fit(ROWS, 2), "give channel_axis"),
        (lambda: mra.fit(ROWS, 2, channel_axis=0), "must be 1"),
        (lambda: mra.fit(ROWS[:, 0], 2, channel_axis=1), r"\(N, C, L\)"),
        (lambda: mra.fit(ROWS, 2, channel_axis=1, weighting="paper"), "one channel"),
        (lambda: mra.assign(ROWS.mT, mra.fit(mra.Moments.from_signals(TRUTH), 2)), "channel_axis"),
    ],
)
def test_a_wrong_axis_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.slow
def test_the_layers_compile_to_one_graph():
    layer, rows = mra.MixedMoments(7, channels=2), gaussian(5, 2, 7)

    def network(rows):
        return mra.MomentLoss(layer(rows), 0.3)(rows[:2])

    torch.compiler.reset()
    assert_near(torch.compile(network, fullgraph=True, backend="aot_eager")(rows), network(rows))
