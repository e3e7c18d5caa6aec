"""The smallest and the largest sizes, and a disk that fills up."""

import errno
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import example, given
from hypothesis import strategies as st
from marks import examples
from support import gaussian
from tensorboard.compat.tensorflow_stub.errors import ResourceExhaustedError
from tensorboard.summary.writer.record_writer import RecordWriter

import torchmra as mra

ROWS = mra.simulate(gaussian(1, 8), 300, 0.1, seed=0)
OPTIONS = {
    "sigma": st.sampled_from([0.0, 0.5]),
    "weighting": st.just("paper"),
    "simplex": st.just("softmax"),
    "temper": st.just(False),
    "refine": st.booleans(),
    "backend": st.just("torch"),
    "model": st.sampled_from(["paper", "baseline", "gain", "subsample", "coloured", "junk"]),
    "optimizer": st.just("adam"),
}


@examples(40)
@example(K="auto", L=8, N=50, known=False, dtype=torch.float64, options={"optimizer": "adam"})
@given(
    K=st.sampled_from([1, 2, "auto"]),
    L=st.integers(2, 4),
    N=st.integers(1, 3),
    known=st.booleans(),
    dtype=st.sampled_from([torch.float64, torch.complex64]),
    options=st.fixed_dictionaries({}, optional=OPTIONS),
)
def test_the_smallest_fits_give_a_result_or_a_clear_error(K, L, N, known, dtype, options):
    rows, weights = gaussian(N, L, dtype=dtype), [1 / K] * K if known and K != "auto" else None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        try:
            result = mra.fit(
                rows, K, weights=weights, restarts=1, max_K=2, max_seconds=0.1, seed=0, **options
            )
        except ValueError as error:
            # Only an error that torchmra itself raises is worded for its users.
            assert "torchmra" in Path(last_frame(error).f_code.co_filename).parts  # noqa: PT017
            assert str(error).endswith(".")  # noqa: PT017
            return
    assert result.signals.isfinite().all()
    assert result.weights.sum() == pytest.approx(1)
    assert len(mra.assign(rows, result).classes) == N


def last_frame(error):
    trace = error.__traceback__
    while trace.tb_next:
        trace = trace.tb_next
    return trace.tb_frame


@pytest.mark.parametrize("simplex", ["sphere", "softmax"])
def test_a_model_of_one_signal_trains(simplex):
    model, loss = (
        mra.HeteroMRAModel(8, 1, simplex=simplex),
        mra.MomentLoss(mra.compute_moments(ROWS), 0.1),
    )
    loss(model.signals, model.weights).backward()
    torch.optim.SGD(model.parameters(), 1e-3).step()
    assert model.weights.tolist() == [1.0]


def test_an_empty_leading_dimension_is_named():
    loss, nothing = mra.MomentLoss(mra.compute_moments(ROWS), 0.1), torch.zeros(0, 2, 8)
    for call in (
        lambda: loss(nothing),
        lambda: loss(ROWS[:2], torch.zeros(0, 2)),
        lambda: loss(ROWS[:2], sigma=torch.zeros(0)),
        lambda: mra.MixedMoments(8)(nothing),
    ):
        with pytest.raises(ValueError, match="size 0"):
            call()


@pytest.mark.parametrize("n", [10**14, 10**30])
def test_a_simulation_beyond_memory_is_refused(n):
    with pytest.raises(ValueError, match="SyntheticDataset"):
        mra.simulate(ROWS[:2], n, 1.0)
    with pytest.raises(ValueError, match="in parts"):
        mra.simulate_images(gaussian(1, 16, 16), n, 1.0)


def test_a_type_sets_the_precision_of_moments():
    moments = mra.compute_moments(ROWS)
    assert moments.to(torch.float64).bispectrum.equal(moments.bispectrum)
    single = moments.to(torch.float32).bispectrum
    torch.testing.assert_close(single, moments.bispectrum.to(torch.complex64), rtol=0, atol=1e-4)
    with pytest.raises(TypeError, match="float32 or float64"):
        moments.to(torch.int64)


def no_space(*arguments):
    raise OSError(errno.ENOSPC, "No space left on device")


def no_space_in_tensorflow(*arguments):
    raise ResourceExhaustedError(None, None, "logs/events; No space left on device")


@pytest.mark.parametrize("fail", [no_space, no_space_in_tensorflow])
@pytest.mark.parametrize(("room", "expected"), [(0, 1), (2, 0)])
def test_a_full_log_is_named_and_costs_no_result(run, monkeypatch, room, expected, fail):
    write, calls = RecordWriter.write, iter(range(10**6))
    monkeypatch.setattr(
        RecordWriter, "write", lambda *own: (write if next(calls) < room else fail)(*own)
    )
    np.save("a.npy", ROWS)
    with warnings.catch_warnings():
        warnings.simplefilter("always")
        status, _, errors = run("fit", "a.npy", "-K", 1, "--log-dir", "logs", "--out", "out")
    [line] = errors.splitlines()
    assert "logs" in line
    assert "No space" in line
    assert (status, Path("out/result.npz").exists()) == (expected, not expected)


def test_a_full_disk_under_assign_says_what_was_written(run, monkeypatch):
    monkeypatch.setattr("torchmra.cli._commands.assignment_writer", lambda *own: no_space)
    np.save("a.npy", ROWS)
    status, _, errors = run("fit", "a.npy", "-K", 1, "--assign", "--out", "out")
    assert status == 1
    assert "the result itself is in out/" in errors
    assert mra.FitResult.load("out/result.npz").count == 300
