from dataclasses import replace

import numpy as np
import pytest
import torch
from marks import slow
from support import BACKENDS, assert_near, gaussian, load_csv

import torchmra as mra
from torchmra import reference


def log_posterior(rows, signals, weights, sigma):
    """For each row, under a unit prior whose constant is left out."""
    L, variance = rows.shape[1], sigma**2 / (2 if rows.is_complex() else 1)
    squares = (rows[:, None, None] - reference.shifts(signals)).abs().square().sum(-1)
    logits = (weights.log()[:, None] - squares / (2 * variance)).flatten(1)
    penalty = signals.norm() ** 2 * sigma**2 / (2 * variance) / len(rows)
    constant = np.log(L) + L * np.log(2 * np.pi * variance) / (1 if rows.is_complex() else 2)
    return logits.logsumexp(1).mean() - penalty - constant


@pytest.mark.parametrize("L", [8, 9])
@pytest.mark.parametrize("backend", BACKENDS)
def test_one_step_agrees_with_the_authors_code(shared, L, backend):
    values = np.load(shared / "reference" / f"values_L{L}.npz")
    K = len(values["signals"])
    paper = {"accelerate": False, "weights": [1 / K] * K, "prior_variance": 1, "backend": backend}
    result = mra.em(
        values["observations"], K, values["sigma"], values["signals"], max_iter=1, **paper
    )
    assert_near(result.signals, values["em_step"])


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("L", [5, 32, 70, 101, 105, 128, slow(256)])
def test_one_step_equals_the_papers(backend, dtype, L):
    rows, signals = gaussian(70, L, dtype=dtype) + 1, gaussian(3, L, seed=1, dtype=dtype)
    weights = torch.tensor([0.2, 0.3, 0.5], dtype=torch.float64)
    options = {"weights": weights, "prior_variance": 1, "backend": backend}
    result = mra.em(rows.split(66), 3, 3.0, signals, max_iter=1, **options)
    assert_near(result.signals, reference.em_step(rows, signals, weights, 3.0))
    assert_near(-result.cost, log_posterior(rows, signals, weights, 3.0))


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(
    ("a", "b", "dtype"),
    [
        (1e-6, 1e-3, torch.double),
        (1e6, 0, torch.float),
        (1, 1000, torch.float),
        (1, 5j, torch.cdouble),
    ],
)
def test_defaults_work_at_any_scale_and_offset(a, b, dtype, backend):
    truth = gaussian(2, 20, dtype=dtype)
    rows = a * mra.simulate(truth, 5000, 0.5, [0.3, 0.7], seed=0) + b
    result = mra.em(rows, 2, seed=0, backend=backend)
    assert mra.relative_error(truth, (result.signals - b) / a) < 0.03
    assert result.sigma == pytest.approx(0.5 * a, rel=0.02)
    assert result.weights.tolist() == pytest.approx([0.7, 0.3], abs=0.02)
    assert result.converged


def test_acceleration_saves_passes_and_never_lowers_the_objective():
    rows = mra.simulate(gaussian(2, 20), 20_000, 2.0, seed=0)
    start = mra.fit(rows, 2, refine=False, seed=0)
    plain, fast = (mra.em(rows, 2, init=start, accelerate=choice) for choice in (False, True))
    assert 3 * fast.passes < plain.passes
    assert fast.cost <= plain.cost + 1e-8
    assert mra.relative_error(plain.signals, fast.signals) < 2e-3
    assert (mra.em(rows, 2, seed=1).log_posterior.diff() > -1e-12).all()


@pytest.mark.parametrize("steps", [2, 3, 5, 12])
@pytest.mark.parametrize("seed", range(3))
def test_accelerated_steps_end_no_lower_than_as_many_plain_ones(seed, steps):
    rows = mra.simulate(gaussian(2, 20, seed=seed), 3000, 2.0, seed=seed)
    plain, fast = (mra.em(rows, 2, None, None, choice, steps, seed) for choice in (False, True))
    assert fast.cost <= plain.cost


@pytest.mark.parametrize("K", [2, 3, 4])
def test_no_run_fails_at_low_noise(K):
    for seed in range(10):
        truth = gaussian(K, 50, seed=seed)
        result = mra.em(mra.simulate(truth, 1000, 0.1, seed=seed), K, 0.1, seed=seed)
        assert mra.relative_error(truth, result.signals) < 0.02


@pytest.mark.parametrize("weights", [None, [0.2, 0.3, 0.5]])
@pytest.mark.parametrize("idle", ["empty", "twin"])
def test_an_idle_class_is_revived(idle, weights):
    truth = gaussian(3, 30)
    start = torch.stack([truth[2], truth[1], truth[2].roll(4) if idle == "twin" else 50 * truth[0]])
    rows = mra.simulate(truth, 2000, 0.1, [0.2, 0.3, 0.5], seed=0)
    result = mra.em(rows, 3, 0.1, start, weights=weights, seed=0)
    assert mra.relative_error(truth, result.signals) < 0.02
    found = result.weights[mra.align(truth, result.signals).order]
    assert mra.tv_distance([0.2, 0.3, 0.5], found) < 0.04


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1])
def test_refinement_recovers_real_heartbeats(shared, seed):
    result = mra.fit(shared / "data" / "ecg_beats.csv", 2, refine=True, seed=seed)
    assert (
        mra.relative_error(load_csv(shared / "data" / "ecg_beats_class_means.csv"), result.signals)
        < 0.02
    )
    assert result.weights.tolist() == pytest.approx([2 / 3, 1 / 3], abs=0.01)
    assert result.fits_data is False
    assert "differ in shape" in result.doubt


def test_nan_is_named_before_any_step():
    rows = gaussian(20, 8)
    rows[13, 2] = torch.nan
    with pytest.raises(ValueError, match="observation 13"):
        mra.em(rows.split(6), 2)


def test_a_source_that_runs_dry_is_refused():
    rows = gaussian(20, 8)

    class Once:
        batches = iter([rows])

        def __iter__(self):
            return self.batches

    with pytest.raises(ValueError, match="only once"):
        mra.em(batches := iter([rows]), 2)
    assert next(batches) is rows
    with pytest.raises(ValueError, match="20 observations and then 0"):
        mra.em(Once(), 2)


@pytest.mark.parametrize("L", [16, 210])
def test_assign_finds_classes_and_shifts_in_order(L):
    truth = gaussian(2, L)
    result = mra.em(mra.simulate(truth, 300, 0.2, seed=0), 2, init=truth)
    classes, shifts = torch.arange(40) % 3 % 2, torch.arange(40) * 7 % L
    rows = reference.shifts(result.signals)[classes, shifts] + 0.2 * gaussian(40, L, seed=1)
    found = mra.assign(rows.split(7), result)
    assert torch.equal(found.classes, classes)
    assert torch.equal(found.shifts, shifts)
    # In strong noise a row may be of either class.
    result = replace(result, sigma=float(result.signals.std()) * L**0.5 / 3)
    vague = 0.01 * rows + result.signals.mean() + result.sigma * gaussian(40, L, seed=2)
    posterior = reference.posterior(vague, result.signals, result.weights, result.sigma)
    assert_near(mra.assign(vague, result).probabilities, posterior.sum(-1), 1e-8)
