"""Each operation and each upload costs a GPU some microseconds, whatever its size."""

from collections import Counter

import numpy as np
import pytest
import torch
from marks import slow
from settings import GPU, gpu, only_stand_in, stand_in  # noqa: F401
from support import blobs, gaussian

import torchmra as mra
from torchmra.io import _batch, _items
from torchmra.signals import _sums

# ruff: noqa: F811

pytestmark = only_stand_in


def counted(work):
    """The operations and the uploads of a second call."""
    work()
    stand_in.operations.clear()
    stand_in.uploads.clear()
    work()
    return Counter(stand_in.operations), Counter(stand_in.uploads)


@pytest.fixture
def for_each_batch(monkeypatch):
    """What one more batch adds to a call."""
    monkeypatch.setattr(_items, "_JOINED_NUMBERS", 0)

    def count(work, batch):
        fewer, more = (counted(lambda n=n: work([batch] * n)) for n in (1, 2))
        return more[0] - fewer[0], more[1] - fewer[1]

    return count


@pytest.mark.parametrize(
    ("L", "rows"), [slow(8, 1 << 19), (64, 1 << 16), (1024, 4096), slow(4096, 256)]
)
def test_a_batch_takes_thirty_operations_at_most(gpu, for_each_batch, monkeypatch, L, rows):
    """Two rows, with that share of the memory, are cut into the strips that all ``rows`` are."""
    monkeypatch.setattr(_sums, "_PRODUCTS", _sums._PRODUCTS // rows * 2)  # noqa: SLF001
    batch, layer = gpu(gaussian(2, L)), mra.MixedMoments(L)
    for work in (lambda: layer.update(batch), lambda: layer(batch)):
        operations, uploads = counted(work)
        assert operations.total() <= 30, operations
        assert not uploads


@pytest.mark.parametrize("call", [mra.compute_moments, lambda rows: mra.fit(rows, 1, refine=False)])
def test_the_pass_waits_for_the_device_once_in_many_batches(gpu, monkeypatch, call):
    monkeypatch.setattr(_items, "_JOINED_NUMBERS", 0)
    monkeypatch.setattr(_batch, "_DEVICE_NUMBERS", 20 * 50 * 8)
    rows, counts = gpu(mra.simulate(gaussian(1, 8), 3000, 0.3, seed=0)), []
    for batches in (40, 60):
        stand_in.downloads.clear()
        stand_in.uploads.clear()
        call(iter(rows.split(50)[:batches]))
        counts.append(stand_in.downloads.total() + stand_in.uploads.total())
    assert counts[1] - counts[0] <= 6  # For 20 batches more.


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_products_have_the_precision_of_the_rows(gpu, monkeypatch, dtype):
    seen, strips = [], _sums.sum_in_strips
    monkeypatch.setattr(_sums, "sum_in_strips", lambda *own: seen.append(own[1]) or strips(*own))
    moments = mra.compute_moments(gpu(gaussian(9000, 8, dtype=dtype)))
    assert [(rows.dtype, rows.shape) for rows in seen] == [(dtype, (3, 4096, 8))]
    assert moments.power_spectrum.dtype == torch.float64


@pytest.mark.parametrize("L", [16, 256])
def test_the_loss_uploads_nothing(gpu, L):
    signals = gpu(gaussian(8, L)).requires_grad_()
    for weighting in ("whitened", "paper"):
        loss = mra.MomentLoss(mra.Moments.from_signals(signals.detach()), 0.5, weighting)
        operations, uploads = counted(lambda loss=loss: loss(signals))
        assert operations.total() <= 40, operations
        assert not uploads


def test_a_small_search_runs_on_the_cpu(gpu):
    moments = mra.Moments.from_signals(gaussian(4, 30)).to(GPU)
    operations, _ = counted(lambda: mra.fit(moments, 4, seed=0))
    assert operations.total() <= 10, operations


def test_em_and_assignments_upload_nothing_for_a_batch(gpu, for_each_batch):
    rows = mra.simulate(gaussian(2, 16), 500, 0.3, seed=0)
    result = mra.fit(rows + gaussian(500, 1), 2, model="baseline", refine=False, seed=0)
    assert not for_each_batch(lambda source: mra.assign(source, result), gpu(rows))[1]
    operations, uploads = for_each_batch(lambda own: mra.em(own, 2, max_iter=1, seed=0), gpu(rows))
    assert operations.total() <= 60, operations  # Two passes: the survey and a step.
    assert [site for site in uploads if "_sample.py" not in site] == []


@pytest.mark.slow
def test_images_upload_no_basis_for_a_batch(gpu, for_each_batch):
    images = mra.simulate_images(
        np.pad(blobs(2, 12), 2)[2:4], 200, 0.2, seed=0, noise_spectrum=[4, 1]
    )
    moments = mra.compute_image_moments(images)
    result = mra.fit_images(images, 1, seed=0, refine=True)
    loss, microscope = mra.ImageMomentLoss(moments).to(GPU), mra.Microscope(moments).to(GPU)
    batch = gpu(images)
    assert not counted(lambda: loss(microscope(batch), resolution=4.0, unbiased=True))[1]
    for work in (
        mra.compute_image_moments,
        lambda source: mra.assign_images(source, result),
    ):
        uploads = for_each_batch(work, batch)[1]
        # What is left is each batch's own: its CTFs, and which of its images are sampled.
        assert uploads.total() <= 2, uploads
