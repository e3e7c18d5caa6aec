"""The E-step with nuisances, against the Gaussian density written out densely."""

import math

import pytest
import torch
from support import BACKENDS, assert_near, gaussian

from torchmra._clock import Clock
from torchmra.data import Source
from torchmra.monitor import Monitor
from torchmra.refine import Parameters, Passes
from torchmra.signals import space_of
from torchmra.signals.likelihood import Hypotheses, Likelihood, RecordingStepper, blocks, draw

WEIGHTS, VARIANCE, LEVEL = torch.tensor([0.2, 0.3, 0.5], dtype=torch.float64), 1.7, 0.3


def setting(L, dtype, **more):
    rows, signals = 1.5 * gaussian(70, L, dtype=dtype), gaussian(3, L, seed=1, dtype=dtype) / 2
    rows[3] *= 20
    spectrum = 1.5 + torch.cos(2 * math.pi * torch.arange(L).double() / L + rows.is_complex())
    shifts = gaussian(L, seed=2).softmax(0)
    likelihood = Likelihood(space_of(rows), LEVEL, spectrum, 4.0, 0.09, 3, shifts, **more)
    return rows, Parameters(signals, WEIGHTS, VARIANCE), likelihood


def dense_odds(rows, signals, likelihood):
    """``(N, K, 3 L)``: each hypothesis's log density, with the gain as part of the covariance."""
    L, steps = rows.shape[1], torch.arange(3 * rows.shape[1]).double() / 3
    phases = torch.exp(-2j * math.pi * steps[:, None] * torch.fft.fftfreq(L, dtype=torch.float64))
    means = torch.fft.ifft(torch.fft.fft(signals)[:, None] * phases)
    ramp = torch.arange(L).double() - (L - 1) / 2
    noise = torch.fft.ifft(likelihood.spectrum)[(torch.arange(L)[:, None] - torch.arange(L)) % L]
    noise = VARIANCE * (noise + 4.0 * ramp.outer(ramp) / ramp.square().sum())
    rows = rows - LEVEL
    if rows.is_complex():
        rows, means = (torch.cat([v.real, v.imag], -1) for v in (rows, means))
        noise = (
            torch.cat(
                [torch.cat([noise.real, -noise.imag], 1), torch.cat([noise.imag, noise.real], 1)]
            )
            / 2
        )
    means, noise, reals = means.real, noise.real, rows.shape[1]
    roots = torch.linalg.cholesky(noise + 0.09 * means[..., None] * means[..., None, :])
    white = torch.linalg.solve_triangular(roots, rows.T - means[..., None], upper=False)
    squares, nu = white.square().sum(-2).permute(2, 0, 1), likelihood.degrees
    density = -squares / 2 - reals / 2 * math.log(2 * math.pi)
    if math.isfinite(nu):
        density = (
            math.lgamma((nu + reals) / 2) - math.lgamma(nu / 2) - reals / 2 * math.log(nu * math.pi)
        )
        density = density - (nu + reals) / 2 * (squares / nu).log1p()
    whole = likelihood.shift_distribution
    prior = torch.stack([whole.lerp(whole.roll(-1), r / 3) for r in range(3)], 1).flatten() / 3
    return density - roots.diagonal(0, -2, -1).log().sum(-1) + (WEIGHTS[:, None] * prior).log()


def stepper(rows, likelihood, backend):
    passes = Passes(Source(rows), len(rows), Clock(), Monitor())
    return RecordingStepper(likelihood.space, passes, True, True, likelihood, 1e30, backend)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("degrees", [math.inf, 5.0])
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("L", [9, 10, 64])
def test_a_step_has_the_dense_likelihood_and_class_shares(L, dtype, degrees, backend):
    rows, start, likelihood = setting(L, dtype, degrees=degrees)
    odds, step = (
        dense_odds(rows, start.signals, likelihood),
        stepper(rows, likelihood, backend)(start),
    )
    assert step.objective == pytest.approx(float(odds.logsumexp((1, 2)).mean()), rel=1e-10)
    assert_near(step.masses, odds.logsumexp(2).softmax(1).sum(0))


@pytest.mark.parametrize("more", [{"outlier_margin": 3.0}, {"cap": 900.0, "degrees": 30.0}])
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("L", [10, 64])
def test_kernels_and_torch_take_the_same_step_and_draw_the_same(L, dtype, more):
    rows, start, likelihood = setting(L, dtype, **more)
    compiled, plain = (stepper(rows, likelihood, backend)(start) for backend in BACKENDS)
    assert_near(tuple(vars(compiled.end).values()), tuple(vars(plain.end).values()), 1e-9)
    assert compiled.outliers == plain.outliers
    hypotheses, many = Hypotheses.of(start, likelihood), rows[:1].repeat(4000, 1)
    shares = dense_odds(rows[:1], start.signals, likelihood).logsumexp(2).softmax(1)[0]
    for backend in BACKENDS:
        drawn = draw(hypotheses, many, torch.Generator().manual_seed(0), backend)
        assert (torch.bincount(drawn.classes, minlength=3) / 4000 - shares).abs().max() < 0.03


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_the_posterior_stays_on_the_device_of_the_rows(dtype):
    rows, start, likelihood = setting(10, dtype, degrees=5.0, outlier_margin=3.0)
    hypotheses = Hypotheses.of(start, likelihood)
    (block,) = blocks(hypotheses, rows.to("meta"))
    parts = *vars(block).values(), block.gathered(hypotheses), block.squares(hypotheses)
    assert all(part.is_meta for part in parts)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no GPU")
def test_a_gpu_takes_the_step_that_the_cpu_takes():
    rows, start, likelihood = setting(10, torch.float64, degrees=5.0, outlier_margin=3.0)
    cpu, gpu = (stepper(own, likelihood, "auto")(start) for own in (rows, rows.cuda()))
    assert_near(tuple(vars(gpu.end).values()), tuple(vars(cpu.end).values()), 1e-9)


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("L", [9, 10])
def test_steps_climb_to_where_the_dense_gradient_vanishes(L, dtype):
    rows, parameters, likelihood = setting(L, dtype, degrees=5.0)
    step = stepper(rows, likelihood, "auto")
    step.free_weights = step.free_sigma = False
    parameters, objectives = Parameters(step.widen(parameters.signals), WEIGHTS, VARIANCE), []

    def slope(signals):
        signals = signals.clone().requires_grad_()
        total = dense_odds(rows, signals, likelihood).logsumexp((1, 2)).sum()
        return torch.autograd.grad(total, signals)[0].norm()

    first = slope(parameters.signals)
    for _ in range(300):
        taken = step(parameters)
        parameters, objectives = taken.end, [*objectives, taken.objective]
    assert torch.tensor(objectives, dtype=torch.float64).diff().min() > -1e-10
    assert slope(parameters.signals) < 0.01 * first
