import csv
import io

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import BACKENDS, arrays, assert_near, dense_moments, gaussian
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.data import DataLoader, TensorDataset

import torchmra as mra

lengths, seeds = st.integers(2, 24), st.integers(0, 1000)
dtypes = st.sampled_from([torch.float64, torch.complex128])


@pytest.mark.parametrize("L", [8, 9])
@pytest.mark.parametrize("kind", ["", "complex_"])
@pytest.mark.parametrize("backend", BACKENDS)
def test_moments_agree_with_the_authors_code(shared, L, kind, backend):
    values = np.load(shared / "reference" / f"values_L{L}.npz")
    moments = mra.compute_moments(values[f"{kind}observations"], backend=backend)
    names = ("mean", "power_spectrum", "bispectrum")
    assert_near(arrays(moments), [values[kind + name] for name in names])


def test_bounds_agree_with_the_published_ones(shared):
    with (shared / "reference" / "published_bounds.csv").open() as file:
        for row in csv.DictReader(file):
            assert mra.max_identifiable(int(row["L"]), True) == int(row["max_K_known_weights"])
            assert mra.max_identifiable(int(row["L"])) == int(row["max_K_unknown_weights"])


@given(lengths, dtypes, st.sampled_from(BACKENDS), st.integers(1, 150), seeds)
def test_weighted_stream_equals_the_dense_formula(L, dtype, backend, step, seed):
    rows, weights = gaussian(150, L, seed=seed, dtype=dtype) + 2, gaussian(150, seed=seed).abs()
    layer = mra.MixedMoments(L, backend=backend)
    for batch, own in zip(rows.split(step), weights.split(step), strict=True):
        layer.update(batch, own)
    assert_near(arrays(layer.compute()), dense_moments(rows, weights))
    assert layer.compute().count == 150


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(
    ("L", "dtype"), [(170, torch.double), (171, torch.double), (90, torch.cdouble)]
)
def test_long_signals_equal_the_dense_formula(L, dtype, backend):
    rows = gaussian(150, L, dtype=dtype) + 1
    assert_near(arrays(mra.compute_moments(rows, backend=backend)), dense_moments(rows))


def test_threads_change_nothing():
    rows, threads = gaussian(20_001, 30), torch.get_num_threads()
    try:
        torch.set_num_threads(3)
        several = mra.compute_moments(rows)
    finally:
        torch.set_num_threads(threads)
    assert_near(arrays(several), arrays(mra.compute_moments(rows, backend="torch")))


@given(lengths, dtypes, seeds)
def test_moments_ignore_shifts_and_order(L, dtype, seed):
    rows = gaussian(7, L, seed=seed, dtype=dtype)
    moved = torch.stack([row.roll(seed + 3 * j) for j, row in enumerate(rows)]).flip(0)
    assert_near(arrays(mra.compute_moments(moved)), arrays(mra.compute_moments(rows)))


@given(lengths, dtypes, dtypes, seeds)
def test_merging_equals_one_pass(L, first, second, seed):
    a, b = (
        gaussian(5, L, seed=seed, dtype=first) - 3,
        gaussian(9, L, seed=seed + 1, dtype=second) + 4,
    )
    layer, other = mra.MixedMoments(L), mra.MixedMoments(L)
    layer.update(a)
    other.update(b)
    merged = mra.Moments.merge([layer.compute(), other.compute()])
    layer.merge(other)
    for moments in (merged, layer.compute(), mra.compute_moments([a, b])):
        assert_near(arrays(moments), dense_moments(torch.cat([a, b])))
        assert moments.count == 14


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("L", [6, 7])
def test_noise_bias_matches_simulation(dtype, L):
    signals, weights = gaussian(2, L, dtype=dtype) + 1, [0.3, 0.7]
    sampled = arrays(mra.compute_moments(mra.simulate(signals, 400_000, 1.5, weights, seed=1)))
    exact, clean = (arrays(mra.Moments.from_signals(signals, weights, s)) for s in (1.5, 0.0))
    for degree in (1, 2):
        assert_near(sampled[degree] - clean[degree], exact[degree] - clean[degree], 0.03)


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_large_offset_in_single_precision_loses_nothing(backend):
    rows = (gaussian(5000, 12) + 1000).float()
    found = mra.compute_moments(rows.split(700), backend=backend).bispectrum
    # These entries hold no factor of frequency zero, so the offset must leave them alone.
    assert_near(found[1, 2:], dense_moments(rows.double() - 1000)[2][1, 2:], 1e-9)


def test_a_batch_still_counts_after_a_billion_observations():
    old, new, layer = gaussian(1000, 8), gaussian(1, 8, seed=1) + 3, mra.MixedMoments(8)
    layer.update(old)
    for _ in range(22):
        layer.merge(layer.compute())
    before = layer.compute().bispectrum
    layer.update(new.float())
    assert layer.compute().count == 1000 * 2**22 + 1
    change = (dense_moments(new.float().double())[2] - before) / layer.compute().count
    assert_near(layer.compute().bispectrum - before, change, 1e-5)


def test_every_kind_of_source_gives_the_same_moments():
    signals = gaussian(2, 10)
    rows, data = (make(signals, 4000, 0.5, seed=3) for make in (mra.simulate, mra.SyntheticDataset))
    sources = [
        data,
        rows.numpy(),
        rows.tolist(),
        iter(rows.split(999)),
        torch.utils.data.Subset(data, range(4000)),
        DataLoader(data, 300, num_workers=2),
        DataLoader(TensorDataset(rows, torch.zeros(4000)), 64, shuffle=True),
    ]
    for source in sources:
        assert_near(arrays(mra.compute_moments(source)), dense_moments(rows))


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_state_survives_a_state_dict_and_casts(dtype):
    rows, layer, fresh = gaussian(20, 9, dtype=dtype), mra.MixedMoments(9), mra.MixedMoments(9)
    layer.update(rows[:12])
    torch.save(layer.half().to(torch.float32).state_dict(), file := io.BytesIO())
    fresh.load_state_dict(torch.load(io.BytesIO(file.getvalue())))
    fresh.update(rows[12:])
    assert_near(arrays(fresh.compute()), dense_moments(rows))
    with pytest.raises(RuntimeError, match="length 9"):
        mra.MixedMoments(8).load_state_dict(layer.state_dict())


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(
    ("batch", "weights", "message"),
    [
        (torch.tensor([[0.0] * 4, [0, torch.nan, 0, 0]]), None, "Row 1 .* NaN"),
        (torch.full((2, 4), torch.inf), [0, 1], "infinity"),
        (torch.tensor([[1e200, 0, 0, 0]], dtype=torch.double), None, "overflow"),
        (torch.zeros(3, 5), None, r"\(N, 4\)"),
        (torch.zeros(2, 3, 4), None, r"\(N, 4\)"),
        (torch.zeros(2, 4), [1, -1], "not negative"),
        (torch.zeros(2, 4), [1], "one for each row"),
    ],
)
def test_a_rejected_batch_changes_nothing(backend, batch, weights, message):
    layer = mra.MixedMoments(4, backend=backend)
    layer.update(gaussian(5, 4))
    before = layer.state_dict()
    with pytest.raises(ValueError, match=message):
        layer.update(batch, weights)
    torch.testing.assert_close(layer.state_dict(), before, rtol=0, atol=0)


def test_no_observations_is_an_error():
    layer = mra.MixedMoments(4)
    layer.update(gaussian(3, 4))
    layer.reset()
    layer.update(torch.zeros(0, 4))
    for attempt in (
        layer.compute,
        lambda: mra.compute_moments([]),
        lambda: layer(torch.zeros(0, 4)),
    ):
        with pytest.raises(ValueError, match="no observations"):
            attempt()


def test_the_torch_path_builds_no_dense_tensor():
    sizes = []

    class Spy(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
            result = function(*arguments, **keywords or {})
            sizes.append(result.numel() if torch.is_tensor(result) else 0)
            return result

    layer, rows = mra.MixedMoments(64, backend="torch"), gaussian(200, 64)
    with Spy():
        layer.update(rows)
        layer(rows)
    assert 0 < max(sizes) < 200 * 64 * 64 / 8
