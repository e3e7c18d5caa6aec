"""What the pass keeps beside the plain average: sums by band of energy, and a random sample."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import BACKENDS, arrays, assert_near, dense_moments, gaussian

import torchmra as mra
from torchmra._util.face import inner
from torchmra.io import Sampler, SampleSettings, Source, _items


@given(
    L=st.sampled_from([2, 9, 170]),
    orders=st.floats(0, 2),
    cut=st.integers(1, 199),
    backend=st.sampled_from(BACKENDS),
)
def test_each_band_holds_the_moments_of_its_rows_in_any_order(L, orders, cut, backend):
    rows = gaussian(200, L) * torch.logspace(0, orders / 2, 200)[:, None] + 5
    parts = (
        mra.compute_moments(part.flip(0), backend=backend) for part in (rows[cut:], rows[:cut])
    )
    bands, keys = inner(mra.Moments.merge(parts)).bands, (2 * rows.var(1, False).log2()).floor()
    if len(keys.unique()) <= 32:
        assert list(bands) == keys.unique().tolist()
        key = max(bands, key=lambda key: bands[key].count)
        assert_near(arrays(mra.Moments(bands[key])), dense_moments(rows[keys == key]), 1e-9)
    assert sum(band.count for band in bands.values()) == 200


def test_wild_data_fills_few_bands_and_leaves_the_ordinary_ones_exact(tmp_path):
    rows = gaussian(3000, 8)
    rows[:200, 3] = torch.logspace(2, 60, 200, dtype=torch.float64)
    mra.compute_moments(rows.roll(1000, 0)).save(tmp_path / "m.npz")
    bands, keys = inner(mra.Moments.load(tmp_path / "m.npz")).bands, 2 * rows.var(1, False).log2()
    assert len(bands) == 32
    assert_near(arrays(mra.Moments(bands[-1])), dense_moments(rows[keys.floor() == -1]))


@pytest.mark.parametrize("form", ["tensor", "stream", "one buffer"])
def test_the_sample_is_bounded_even_and_holds_the_loudest_row(form, monkeypatch):
    monkeypatch.setattr(_items, "_JOINED_NUMBERS", 1000)
    rows, buffer = torch.arange(60_000.0)[:, None].repeat(1, 2), torch.empty(500, 2)
    source = Source(
        {
            "tensor": rows,
            "stream": iter(rows.split(70)),
            "one buffer": (buffer.copy_(part) for part in rows.split(500)),
        }[form]
    )
    sampler = Sampler(source, seed=0, settings=SampleSettings(most_rows=2000))
    for batch in source.batches():
        sampler.add(batch)
        sampler.add_strongest(batch, len(batch.values) - 1, float(batch.values.max()))
    sample = sampler.finish()
    found = sample.rows()[:, 0]
    assert (sample.count, sample.size, len(found.unique())) == (60_000, 2000, 2000)
    assert abs(np.histogram(found, 4, (0, 60_000))[0] - 500).max() < 70
    assert torch.equal(sample.rows(50), sample.rows()[:50])
    assert sample.high_energy[0][0] == 59_999


def test_a_stream_may_turn_to_double_precision():
    rows = torch.arange(4000.0)[:, None].expand(-1, 800)
    source = Source(part.double() if i % 2 else part for i, part in enumerate(rows.split(250)))
    sampler = Sampler(source, 0, 300)
    for batch in source.batches():
        sampler.add(batch)
    assert len(sampler.finish().rows()[:, 0].unique()) == 300
