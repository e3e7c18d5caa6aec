import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import assert_near, gaussian

import torchmra as mra


@given(
    st.integers(2, 9),
    st.integers(1, 4),
    st.sampled_from([torch.double, torch.cdouble]),
    st.integers(0, 99),
)
def test_relative_error_equals_the_papers(L, K, dtype, seed):
    truth, estimate = gaussian(2, K, L, seed=seed, dtype=dtype)
    assert_near(mra.relative_error(truth, estimate), mra.reference.relative_error(truth, estimate))


def test_align_undoes_shifts_and_order_under_a_large_offset():
    truth = gaussian(3, 20) + 1e9
    found = mra.align(truth, torch.stack([truth[2].roll(5), truth[0].roll(-1), truth[1]]))
    assert torch.equal(found.signals, truth)
    assert (found.order.tolist(), found.shifts.tolist()) == ([1, 2, 0], [1, 0, 15])


def test_subsample_error_ignores_fractional_shifts():
    t = torch.arange(32).double() * 2 * torch.pi / 32
    truth, moved = ((s.sin() + (3 * s).cos())[None] for s in (t, t + 0.4 * t[1]))
    assert mra.relative_error(truth, moved) > 0.1
    assert mra.relative_error(truth, moved, subsample=True) < 1e-12
    assert_near(mra.align(truth, moved, subsample=True).shifts, [0.4])


def test_total_variation():
    assert mra.tv_distance([0.2, 0.8, 0], [0.5, 0.4, 0.1]) == pytest.approx(0.4)
    with pytest.raises(ValueError, match="distribution"):
        mra.tv_distance([0.2, 0.8], [0.5, 0.6])


def test_an_offset_does_not_flatter_the_centred_error():
    truth, offsets = gaussian(2, 3, 10), torch.tensor([[1024.0], [0.0], [-7.0]])
    truth -= truth.mean((0, 2), keepdim=True)
    assert mra.relative_error(truth + offsets, 0 * truth + offsets) < 0.01
    for factor in (0, 1.1):
        error = mra.relative_error(truth + offsets, factor * truth + offsets, centred=True)
        assert error == pytest.approx(abs(factor - 1))
    with pytest.raises(ValueError, match="truth is flat"):
        mra.relative_error(0 * truth + offsets, truth, centred=True)
