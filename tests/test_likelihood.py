"""The E-step with nuisances, against the Gaussian density written out densely."""

import math
from dataclasses import replace

import pytest
import torch
from support import assert_near, gaussian

from torchmra._util.clock import Clock
from torchmra._util.monitor import Monitor
from torchmra.io import Source
from torchmra.mixture import Parameters, Passes
from torchmra.signals.diagnostics import draw
from torchmra.signals.likelihood import (
    Fourier,
    Hypotheses,
    Likelihood,
    SignalUpdate,
    _fourier,
    blocks,
)

WEIGHTS, VARIANCE, LEVEL = torch.tensor([0.2, 0.3, 0.5], dtype=torch.float64), 1.7, 0.3
GAIN, RAMP, STEPS = 0.09, 4.0, 3
TYPES, SHAPES = [torch.float64, torch.complex128], [(9,), (10,), (2, 8)]


@pytest.fixture(params=["by matrix", "by FFT"])
def route(request, monkeypatch):
    monkeypatch.setattr(_fourier, "_MATRIX_WIDTH", 1000 * (request.param == "by matrix"))


def setting(shape, dtype, **more):
    rows = 1.5 * gaussian(70, *shape, dtype=dtype)
    rows[3] *= 20
    fourier = Fourier.of(rows)
    C, signals = fourier.channels, fourier.analyse(gaussian(3, *shape, seed=1, dtype=dtype) / 2)
    spectrum = (1.5 + torch.cos(fourier.angles + rows.is_complex())) * (
        1 + torch.arange(C)[:, None]
    )
    likelihood = Likelihood(
        fourier,
        torch.full((C,), LEVEL, dtype=dtype),
        spectrum,
        ramp_variance=torch.full((C,), RAMP).double(),
        gain_variance=GAIN,
        variation=fourier.analyse(gaussian(2, *shape, seed=3, dtype=dtype)),
        steps=STEPS,
        shift_distribution=gaussian(shape[-1], seed=2).softmax(0),
        outlier_margin=math.inf,
    )
    return rows, Parameters(signals.flatten(1), WEIGHTS, VARIANCE), replace(likelihood, **more)


def reals(values):
    """``(..., C, L)`` as one vector of real numbers."""
    return (
        torch.view_as_real(values.resolve_conj()) if values.is_complex() else values[..., None]
    ).flatten(-3)


def dense_odds(rows, signals, likelihood):
    """``(N, K, S)``: each hypothesis's log density, with all nuisances in one covariance."""
    fourier = likelihood.fourier
    C, L, shifts = fourier.channels, fourier.L, torch.arange(STEPS * fourier.L).double() / STEPS
    whole = likelihood.shift_distribution
    prior = torch.stack([whole.lerp(whole.roll(-1), r / STEPS) for r in range(STEPS)], 1).flatten()
    if likelihood.max_shift is not None:
        prior = prior * (shifts.minimum(L - shifts) <= likelihood.max_shift)

    def samples(coefficients):
        return (torch.fft.ifft if fourier.is_complex else torch.fft.irfft)(
            coefficients, L, norm="ortho"
        )

    def shifted(coefficients):
        phases = torch.exp(-1j * shifts[:, None, None] * fourier.angles)
        return reals(samples(coefficients.view(len(coefficients), 1, C, -1) * phases))

    # The noise is white noise through a filter; a complex unit has half its power in each part.
    units = torch.eye(C * L, dtype=rows.dtype).view(-1, C, L)
    line = torch.arange(L).double() - (L - 1) / 2
    ramps = torch.eye(C, dtype=rows.dtype)[:, :, None] * line / line.norm() * RAMP**0.5
    factors = torch.cat([samples(fourier.analyse(units) * likelihood.spectrum.sqrt()), ramps])
    factors = reals(torch.cat([factors, 1j * factors]) / 2**0.5 if rows.is_complex() else factors)
    means, varying = shifted(signals), shifted(likelihood.variation).transpose(0, 1)
    covariances = VARIANCE * (factors.T @ factors + varying.mT @ varying)
    roots = torch.linalg.cholesky(covariances + GAIN * means[..., None] * means[..., None, :])
    points = reals((rows - LEVEL).view(-1, C, L))
    white = torch.linalg.solve_triangular(roots, points.T - means[..., None], upper=False)
    squares, nu, size = white.square().sum(-2).permute(2, 0, 1), likelihood.degrees, points.shape[1]
    density = -squares / 2 - size / 2 * math.log(2 * math.pi)
    if math.isfinite(nu):
        density = (
            math.lgamma((nu + size) / 2) - math.lgamma(nu / 2) - size / 2 * math.log(nu * math.pi)
        )
        density = density - (nu + size) / 2 * (squares / nu).log1p()
    return (
        density
        - roots.diagonal(0, -2, -1).log().sum(-1)
        + (WEIGHTS[:, None] * prior / prior.sum()).log()
    )


def update(rows, likelihood, free=True):
    passes = Passes(Source(rows, rows.ndim - 1), len(rows), Clock(), Monitor())
    return SignalUpdate(likelihood.fourier, passes, free, free, likelihood, 1e30)


@pytest.mark.usefixtures("route")
@pytest.mark.parametrize("more", [{}, {"degrees": 5.0, "max_shift": 2.0}], ids=["plain", "tails"])
@pytest.mark.parametrize("dtype", TYPES)
@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_a_step_has_the_dense_likelihood_and_class_shares(shape, dtype, more):
    rows, start, likelihood = setting(shape, dtype, **more)
    odds, step = dense_odds(rows, start.signals, likelihood), update(rows, likelihood)(start)
    assert step.objective == pytest.approx(float(odds.logsumexp((1, 2)).mean()), rel=1e-10)
    assert_near(step.masses, odds.logsumexp(2).softmax(1).sum(0))


def test_draws_follow_the_dense_posterior():
    rows, start, likelihood = setting((10,), torch.float64)
    shares = dense_odds(rows[:1], start.signals, likelihood)[0].flatten().softmax(0).view(3, -1)
    many, generator = rows[:1].repeat(6000, 1), torch.Generator().manual_seed(0)
    drawn = draw(Hypotheses.of(start, likelihood), many, generator)
    assert (drawn.classes.bincount() / 6000 - shares.sum(1)).abs().max() < 0.02
    places = (drawn.shifts * STEPS).round().long()
    assert (places.bincount(minlength=30) / 6000 - shares.sum(0)).abs().max() < 0.02


@pytest.mark.parametrize("margin", [None, 3.0])
def test_a_wild_row_is_an_outlier_and_moves_no_signal(margin):
    rows, start, likelihood = setting((10,), torch.float64, outlier_margin=margin)
    with_it, without = (
        update(own, likelihood)(start) for own in (rows, rows[torch.arange(70) != 3])
    )
    assert with_it.outliers == without.outliers + 1
    assert_near(with_it.end.signals, without.end.signals)


@pytest.mark.usefixtures("route")
@pytest.mark.parametrize("dtype", TYPES)
def test_the_posterior_stays_on_the_device_of_the_rows(dtype):
    rows, start, likelihood = setting((2, 8), dtype, degrees=5.0, outlier_margin=3.0)
    (block,) = blocks(Hypotheses.of(start, likelihood), rows.to("meta"))
    assert all(part.is_meta for part in (*block.expectations(), *block.posterior(), block.scores()))


@pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no GPU")
def test_a_gpu_takes_the_step_that_the_cpu_takes():
    rows, start, likelihood = setting((10,), torch.float64, degrees=5.0, outlier_margin=3.0)
    cpu, gpu = (update(own, likelihood)(start) for own in (rows, rows.cuda()))
    assert_near(tuple(vars(gpu.end).values()), tuple(vars(cpu.end).values()), 1e-9)


def dense_gradient(rows, signals, likelihood):
    signals = signals.clone().requires_grad_()
    total = dense_odds(rows, signals, likelihood).logsumexp((1, 2)).sum()
    return torch.autograd.grad(total, signals)[0]


@pytest.mark.parametrize("dtype", TYPES)
@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_the_scores_sum_to_the_dense_gradient(shape, dtype):
    rows, start, likelihood = setting(shape, dtype, degrees=5.0)
    likelihood = replace(likelihood, variation=0 * likelihood.variation)
    (block,) = blocks(hypotheses := Hypotheses.of(start, likelihood), rows)
    found = (block.scores().sum(0) * hypotheses.whitening).flatten(1)
    assert_near(found, dense_gradient(rows, start.signals, likelihood), 1e-8)


@pytest.mark.usefixtures("route")
@pytest.mark.parametrize(("shape", "dtype"), [((10,), TYPES[0]), ((2, 8), TYPES[1])], ids=str)
def test_steps_climb_to_where_the_dense_gradient_vanishes(shape, dtype):
    rows, parameters, likelihood = setting(shape, dtype, degrees=5.0)
    step, objectives = update(rows, likelihood, free=False), []
    first = dense_gradient(rows, parameters.signals, likelihood).norm()
    for _ in range(200):
        taken = step(parameters)
        parameters, objectives = taken.end, [*objectives, taken.objective]
    assert torch.tensor(objectives, dtype=torch.float64).diff().min() > -1e-10
    assert dense_gradient(rows, parameters.signals, likelihood).norm() < 0.01 * first
