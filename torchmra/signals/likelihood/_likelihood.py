"""The likelihood of a row under any nuisances, and the E-step of Eq. (4.5).

row = R_s (gain * x_k + variation) + baseline + ramp + noise

The gain is Gaussian about one. The variation, the baseline and the ramp are Gaussian about zero.
All four are integrated out in closed form, by Woodbury's identity. Heavy tails give each row a
noise level of its own, as in Student's t.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..._kernels.paper import LEAST_LOGIT
from ..._util.checks import in_double
from ..._util.devices import on
from ...loss import as_reals, squared
from ...mixture import Parameters
from ._fourier import Fourier, ShiftGrid, shift_grid

# Posterior entries held at a time: on the CPU, few enough to stay in cache.
_CPU_BLOCK, _DEVICE_BLOCK = 1 << 18, 1 << 25


# The likelihood of a row, with every nuisance that EM knows.


@dataclass(frozen=True, eq=False)
class Likelihood:
    """The defaults are the paper's model. Variances are in units of ``sigma^2``."""

    fourier: Fourier
    level: Tensor
    """``(C,)``: what is taken off the rows. Gains scale what is left."""
    spectrum: Tensor
    """``(C, H)``: the noise's variance at each frequency."""
    ramp_variance: Tensor | None = None
    """``(C,)``, along a ramp of unit norm."""
    gain_variance: float = 0.0
    variation: Tensor | None = None
    """``(r, C, H)``: a signal varies by a standard Gaussian multiple of each of these."""
    steps: int = 1
    """Shifts tried for each sample."""
    max_shift: float | None = None
    shift_distribution: Tensor | None = None
    """``(L,)``, if it is uneven."""
    degrees: float = math.inf
    """Of Student's t."""
    outlier_margin: float | None = None
    """A row is an outlier if noise of its own size explains it better by this, in log units.

    With ``None`` it is one only if its residual has several times the energy of a typical row.
    """
    spreads: Tensor | None = None
    """``(K,)``. Where shapes vary, sigma is overstated, and some classes stray further than others.
    A row is then held against the background at its class's own multiple of the variance."""
    row_norm: float | None = None
    """If given, each row first loses its mean and is scaled to this norm, noise and all."""
    norm_spread: float = 0.0
    """The standard deviation of the logarithm of those scales."""

    @property
    def grid(self) -> ShiftGrid:
        return shift_grid(self.fourier, self.steps, self.max_shift)

    @property
    def channel_levels(self) -> Tensor:
        """``(C,)``: the noise's mean variance in each channel, without any baseline."""
        return self.spectrum[:, 1:].mean(1)

    def analyse(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """The ``(n, C, H)`` coefficients that the model is of, and each row's ``(n,)`` scale."""
        # Squared residuals are small differences of large numbers, so single precision will not do.
        rows = in_double(rows).reshape(len(rows), -1, self.fourier.L)
        rows, scales = rows - on(self.level, rows)[:, None], rows.real.new_ones(len(rows))
        if self.row_norm is not None:
            scales = row_norms(rows) / self.row_norm
            scales = torch.where(scales > 0, scales, 1.0)
            rows = (rows - rows.mean(2, keepdim=True)) / scales[:, None, None]
        return self.fourier.analyse(rows), scales


@dataclass(frozen=True, eq=False)
class Hypotheses:
    """Every class at every shift, in coordinates in which the noise is standard Gaussian.

    The variation moves with the signal, so it is integrated out once for all shifts. What stays in
    the row's frame is integrated out for each shift: the ramps and, between whole shifts, the
    imaginary part of the Nyquist coefficient, which a real row does not show.
    """

    likelihood: Likelihood
    whitening: Tensor
    """``(C, H)``."""
    signals: Tensor
    """``(K, C, H)``, whitened."""
    correlate: Callable[[Tensor], Tensor]
    """``(n, K + r, S)``: with the signals times the precision, and the variation's directions."""
    factors: Tensor
    """``(m, C, H)``: the directions that stay in the row's frame."""
    overlaps: Tensor
    """``(m, r, S)``: theirs with the variation's."""
    unmixing: Tensor
    """``(S, m, m)``: the inverse root of their posterior precision."""
    loadings: Tensor
    """``(m, K, S)``: each hypothesis along them, unmixed."""
    energies: Tensor
    """``(K, S)``: ``x^T P x``, with ``P`` the precision."""
    log_prior: Tensor
    """``(K, S)``, with what integrating out costs, less its share in ``log_normaliser``."""
    log_normaliser: float

    @classmethod
    def of(cls, parameters: Parameters, likelihood: Likelihood) -> "Hypotheses":
        """For ``parameters`` whose signals are flattened coefficients."""
        fourier, grid, K = likelihood.fourier, likelihood.grid, len(parameters.weights)
        noise = parameters.variance * likelihood.spectrum
        whitening = (fourier.counts / noise).sqrt()
        signals = parameters.signals.view(K, *noise.shape) * whitening
        varying = signals[:0]
        if likelihood.variation is not None:
            varying = likelihood.variation * (math.sqrt(parameters.variance) * whitening)
        root = torch.linalg.cholesky(torch.eye(len(varying)) + inner(varying, varying))
        directions = _combine(torch.linalg.inv(root), varying)
        weighted = signals - _combine(inner(signals, directions), directions)
        correlate = grid.correlator(torch.cat([weighted, directions]))
        energies = inner(signals, weighted).diagonal()[:, None].expand(K, len(grid.shifts))

        factors, precisions = _row_factors(likelihood, whitening * math.sqrt(parameters.variance))
        products = energies.new_zeros(0, K + len(directions), len(grid.shifts))
        products = correlate(factors) if len(factors) else products
        overlaps = products[:, K:]
        gram = precisions.diag() + inner(factors, factors)
        roots = torch.linalg.cholesky(gram - torch.einsum("ajs,bjs->sab", overlaps, overlaps))
        unmixing = torch.linalg.inv(roots)
        loadings = torch.einsum("sab,bks->aks", unmixing, products[:, :K]).contiguous()
        energies = (energies - loadings.square().sum(0)).clamp_min(0)

        volumes = roots.diagonal(0, 1, 2).log().sum(1)
        prior = parameters.weights.clamp_min(1e-300).log()[:, None] + _log_shift_prior(likelihood)
        prior = prior - (volumes - volumes[0]) - (likelihood.gain_variance * energies).log1p() / 2
        per_real = (2 * math.pi / (1 + fourier.is_complex) * noise).log()
        volume = (per_real @ fourier.counts).sum() / 2 + root.diagonal().log().sum() + volumes[0]
        parts = whitening, signals, correlate, factors, overlaps, unmixing, loadings, energies
        return cls(likelihood, *parts, prior, -float(volume))

    @cached_property
    def typical_energy(self) -> float:
        """Of a whitened row, less what is integrated out."""
        weights = self.log_prior.logsumexp(1).softmax(0)
        return float(weights @ self.energies.mean(1)) + self.likelihood.fourier.reals

    @property
    def cap(self) -> float:
        """A squared residual that noise alone does not reach, even with no signal to explain it."""
        return (2 + 10 / math.sqrt(self.likelihood.fourier.reals)) * self.typical_energy


def inner(first: Tensor, second: Tensor) -> Tensor:
    """``(a, b)`` real inner products of coefficients ``(a, C, H)`` and ``(b, C, H)``."""
    return as_reals(first.flatten(1)) @ as_reals(second.flatten(1)).T


def row_norms(rows: Tensor) -> Tensor:
    """``(n,)``, about the mean of each channel."""
    norms: Tensor = torch.linalg.vector_norm((rows - rows.mean(-1, True)).flatten(1), dim=1)
    return norms


def _combine(amounts: Tensor, directions: Tensor) -> Tensor:
    return torch.einsum("ab,bch->ach", amounts.to(directions.dtype), directions)


def _row_factors(likelihood: Likelihood, whitening: Tensor) -> tuple[Tensor, Tensor]:
    """``(m, C, H)`` directions, and the ``(m,)`` prior precisions of their amounts."""
    fourier = likelihood.fourier
    ramps = missing = fourier.ramps[:0]
    if likelihood.ramp_variance is not None:
        deviations = (likelihood.ramp_variance / (1 + fourier.is_complex)).sqrt()
        ramps = fourier.ramps * deviations[:, None] * whitening
    if likelihood.steps > 1 and fourier.has_nyquist:
        missing = torch.zeros_like(fourier.ramps)
        missing[..., -1] = 1j * torch.eye(fourier.channels)
    precisions = torch.arange(len(ramps) + len(missing)) < len(ramps)
    return torch.cat([ramps, missing]), precisions.double()


def _log_shift_prior(likelihood: Likelihood) -> Tensor:
    """``(S,)``; between whole shifts the distribution is interpolated."""
    shifts, whole = likelihood.grid.shifts, likelihood.shift_distribution
    prior = torch.ones_like(shifts)
    if whole is not None:
        below, L = shifts.floor().long(), len(whole)
        prior = torch.lerp(whole[below % L], whole[(below + 1) % L], shifts - below)
    prior = prior.clamp_min(1e-300)
    return (prior / prior.sum()).log()


# The E-step of Eq. (4.5), under any :class:`Likelihood`.


class Expectations(NamedTuple):
    """Sums over rows, in the weights of their posterior."""

    aligned: Tensor
    """``(K, C, H)``: of the gain times the whitened row, without its ramp and moved back."""
    squares: Tensor
    """``(K,)``: of the squared gain."""
    gains: Tensor
    """``(K,)``."""
    masses: Tensor
    """``(K, S)``: of the probability."""
    residual: Tensor
    """Of the squared whitened residual."""
    log_likelihood: Tensor
    outliers: Tensor

    def plus(self, other: "Expectations") -> "Expectations":
        return Expectations(*(a + b for a, b in zip(self, other, strict=True)))


class Posterior(NamedTuple):
    """What each of ``n`` rows is likely to be."""

    probabilities: Tensor
    """``(n, K)``: of the classes, given that the row is no outlier."""
    shifts: Tensor
    """``(n, K)``: the likeliest in each class."""
    gains: Tensor
    """``(n, K)``: the posterior mean at that shift."""
    inliers: Tensor
    """``(n,)``: the probability of being no outlier."""
    log_likelihoods: Tensor
    """``(n,)``."""

    def likeliest(self) -> tuple[Tensor, Tensor]:
        """Each row's class, and its shift in that class."""
        classes = self.probabilities.argmax(1)
        return classes, self.shifts.gather(1, classes[:, None])[:, 0]

    @classmethod
    def joined(cls, parts: Iterable["Posterior"]) -> "Posterior":
        return cls(*map(torch.cat, zip(*parts, strict=True)))


class Draws(NamedTuple):
    """For each row, a class and a shift drawn from its posterior."""

    classes: Tensor
    shifts: Tensor
    outliers: Tensor
    log_likelihoods: Tensor


@dataclass(frozen=True, eq=False)
class RowBlock:
    """The posterior of ``n`` rows. Tensors of hypotheses are ``(n, K, S)``."""

    hypotheses: Hypotheses
    rows: Tensor
    """``(n, C, H)``, whitened."""
    scales: Tensor
    """``(n,)``: what they were divided by."""
    amounts: Tensor
    """``(n, m, S)``: the rows along the hypotheses' factors."""
    residuals: Tensor
    """The squared Mahalanobis distance from each hypothesis."""
    gains: Tensor | None
    """The posterior mean under each; ``None`` if gains do not vary."""
    probabilities: Tensor
    """Of each, given that the row is no outlier."""
    inliers: Tensor
    log_likelihoods: Tensor

    def expectations(self) -> Expectations:
        hypotheses, likelihood = self.hypotheses, self.hypotheses.likelihood
        masses, trusted, weights, squares = self._weights()
        masses, squares = masses.sum(0), squares.sum(0)
        aligned = likelihood.grid.gather(weights, self.rows)
        if len(hypotheses.factors):
            along = torch.stack(
                [(weights * amount[:, None]).sum(0) for amount in self.amounts.unbind(1)]
            )
            factors = on(hypotheses.factors, along)
            aligned = aligned - likelihood.grid.gather(self._imputed(along, squares), factors)
        residual, gains = trusted.flatten() @ self.residuals.flatten(), weights.sum((0, 2))
        if spread := likelihood.gain_variance:
            # The distances hold the gains' own prior, which is no part of the noise.
            deviations = squares.sum() - 2 * gains.sum() + trusted.sum()
            residual = residual - deviations / spread + masses.sum()
        totals = self.log_likelihoods.sum(), (self.inliers < 0.5).sum().double()
        return Expectations(aligned, squares.sum(1), gains, masses, residual, *totals)

    def scores(self) -> Tensor:
        """``(n, K, C, H)``: each log likelihood's gradient in the whitened signals.

        It holds for a model without variation.
        """
        hypotheses, grid = self.hypotheses, self.hypotheses.likelihood.grid
        _, _, weights, squares = self._weights()
        scores = grid.undo(weights)[:, :, None] * self.rows[:, None]
        if len(hypotheses.factors):
            along = weights[:, None] * self.amounts[:, :, None]
            phases = grid.undo(self._imputed(along, squares[:, None]))
            scores -= torch.einsum("nmkh,mch->nkch", phases, on(hypotheses.factors, along))
        return scores - squares.sum(2)[..., None, None] * on(hypotheses.signals, scores)

    def posterior(self, *, refined: bool = False) -> Posterior:
        """Shifts lie between those tried if they are ``refined``, or if the model has fractions."""
        best = self.probabilities.max(2, keepdim=True).indices
        gains = self.scales[:, None].expand(best.shape[:2])
        if self.gains is not None:
            gains = gains * self.gains.gather(2, best)[..., 0]
        grid = self.hypotheses.likelihood.grid
        shifts = on(grid.shifts, best)[best[..., 0]]
        if refined or grid.steps > 1:
            shifts = shifts + self._vertex(best) / grid.steps
        return Posterior(
            self.probabilities.sum(2), shifts, gains, self.inliers, self.log_likelihoods
        )

    def draw(self, generator: torch.Generator) -> Draws:
        shifts, passed = self.hypotheses.likelihood.grid.shifts, self.probabilities.flatten(1)
        uniform = torch.rand(len(passed), 1, dtype=torch.float64, generator=generator)
        choices = torch.searchsorted(passed.cumsum(1), uniform)[:, 0].clamp_max(passed.shape[1] - 1)
        classes, places = choices // len(shifts), choices % len(shifts)
        return Draws(classes, shifts[places], self.inliers < 0.5, self.log_likelihoods)

    def _weights(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The probabilities; times the row's precision; times its gain; times its squared gain."""
        likelihood, nu = self.hypotheses.likelihood, self.hypotheses.likelihood.degrees
        masses = trusted = self.probabilities * self.inliers[:, None, None]
        if math.isfinite(nu):
            trusted = masses / (self.residuals + nu) * (nu + likelihood.fourier.reals)
        if self.gains is None:
            return masses, trusted, trusted, trusted
        weights, spread = trusted * self.gains, on(_gain_variances(self.hypotheses), masses)
        return masses, trusted, weights, (weights * self.gains).addcmul_(masses, spread)

    def _imputed(self, along: Tensor, squares: Tensor) -> Tensor:
        """``(..., m, K, S)``: the weighted posterior means of the factors' amounts."""
        left = along - squares * on(self.hypotheses.loadings, along)
        return torch.einsum("sab,...aks->...bks", on(self.hypotheses.unmixing, along), left)

    def _vertex(self, best: Tensor) -> Tensor:
        """In steps from ``best``: the bottom of a parabola through the residuals."""
        grid = self.hypotheses.likelihood.grid
        size = len(grid.places)
        below, at, above = (self.residuals.gather(2, (best + i) % size)[..., 0] for i in (-1, 0, 1))
        vertex = ((above - below) / (2 * (2 * at - above - below))).nan_to_num().clamp(-0.5, 0.5)
        is_cyclic = size == grid.steps * grid.fourier.L
        return vertex if is_cyclic else vertex * ((best > 0) & (best < size - 1))[..., 0]


def blocks(hypotheses: Hypotheses, batch: Tensor) -> Iterator[RowBlock]:
    """The work follows the device of ``batch``."""
    (K, S), directions = hypotheses.energies.shape, hypotheses.overlaps.shape[1]
    numbers = max((K + directions) * max(S, batch.shape[-1] // 2), math.prod(batch.shape[1:]))
    for rows in batch.split(block_rows(batch, numbers)):
        yield _block(hypotheses, rows)


def _block(hypotheses: Hypotheses, batch: Tensor) -> RowBlock:
    likelihood, K = hypotheses.likelihood, len(hypotheses.signals)
    rows, scales = likelihood.analyse(batch)
    rows = rows * on(hypotheses.whitening, rows)
    products = hypotheses.correlate(rows)
    products, varying = products[:, :K], products[:, K:]
    left = as_reals(rows.flatten(1)).square().sum(1, True)
    for column in varying.unbind(1):
        left = torch.addcmul(left, column, column, value=-1)
    amounts = products[:, :0]
    if len(hypotheses.factors):
        amounts = _amounts(hypotheses, rows, varying)
        for column, loading in zip(amounts.unbind(1), on(hypotheses.loadings, rows), strict=True):
            left = torch.addcmul(left, column, column, value=-1)
            products.addcmul_(column[:, None], loading, value=-1)

    energies, gains = on(hypotheses.energies, rows), None
    residuals = (left[:, None] + energies).sub_(products, alpha=2)
    if likelihood.gain_variance:
        surplus = products - energies
        gains = surplus * on(_gain_variances(hypotheses), rows)
        residuals.addcmul_(gains, surplus, value=-1)
        gains += 1
    logits = _log_densities(hypotheses, residuals.clamp_min_(0)).flatten(1)
    top = logits.amax(1, True)
    # Smaller probabilities count for nothing, and denormal numbers are slow.
    probabilities = logits.sub_(top).clamp_min_(LEAST_LOGIT).exp_()
    total = probabilities.sum(1, True)
    inside = (top + total.log())[:, 0]
    if likelihood.spreads is None:
        outside = _outlier_log_densities(hypotheses, left[:, 0])
    else:
        best = probabilities.max(1, True).indices
        classes = best[:, 0] // residuals.shape[2]
        spreads = on(likelihood.spreads, rows)[classes]
        # A row's level says nothing of whether it belongs, so both sides pay alike for it.
        levels = squared(rows[..., 0] - on(hypotheses.signals, rows)[classes, :, 0]).sum(1)
        nearest = (residuals.flatten(1).gather(1, best)[:, 0] - levels).clamp_min(0)
        inside += (nearest * (1 - 1 / spreads) - likelihood.fourier.reals * spreads.log()) / 2
        beyond_level = squared(rows[..., 1:]).sum((1, 2))
        outside = _outlier_log_densities(hypotheses, beyond_level) - levels / 2
    either = torch.logaddexp(inside, outside)
    inliers = (inside - either).clamp_min(LEAST_LOGIT).exp()
    log_likelihoods = either + hypotheses.log_normaliser + _log_jacobians(hypotheses, scales)
    posterior = probabilities.div_(total).view_as(residuals), inliers, log_likelihoods
    return RowBlock(hypotheses, rows, scales, amounts, residuals, gains, *posterior)


def _amounts(hypotheses: Hypotheses, rows: Tensor, varying: Tensor) -> Tensor:
    """``(n, m, S)``: the rows along the factors, less what the variation explains of that."""
    along, unmixing = inner(rows, on(hypotheses.factors, rows)), on(hypotheses.unmixing, rows)
    amounts = torch.unflatten(along @ unmixing.permute(2, 1, 0).flatten(1), 1, (-1, len(unmixing)))
    overlaps = torch.einsum("sab,bjs->jas", unmixing, on(hypotheses.overlaps, rows)).contiguous()
    for column, overlap in zip(varying.unbind(1), overlaps, strict=True):
        amounts.addcmul_(column[:, None], overlap, value=-1)
    return amounts


def _gain_variances(hypotheses: Hypotheses) -> Tensor:
    """``(K, S)``: the gain's posterior variance."""
    spread = hypotheses.likelihood.gain_variance
    return torch.reciprocal(1 + spread * hypotheses.energies) * spread


def _log_densities(hypotheses: Hypotheses, residuals: Tensor) -> Tensor:
    nu, reals = hypotheses.likelihood.degrees, hypotheses.likelihood.fourier.reals
    prior = on(hypotheses.log_prior, residuals)
    if math.isinf(nu):
        return torch.sub(prior, residuals, alpha=0.5)
    constant = math.lgamma((nu + reals) / 2) - math.lgamma(nu / 2) - reals / 2 * math.log(nu / 2)
    return torch.sub(prior + constant, (residuals / nu + 1).log_(), alpha=(nu + reals) / 2)


def _outlier_log_densities(hypotheses: Hypotheses, energies: Tensor) -> Tensor:
    margin, reals = hypotheses.likelihood.outlier_margin, hypotheses.likelihood.fourier.reals
    if margin is None:
        return torch.full_like(energies, -hypotheses.cap / 2)
    return -reals / 2 * ((energies / reals).clamp_min(1e-300).log() + 1) - margin


def _log_jacobians(hypotheses: Hypotheses, scales: Tensor) -> Tensor | float:
    """For scaled rows. A log-normal density of their norms replaces the model's narrow one."""
    likelihood = hypotheses.likelihood
    if likelihood.row_norm is None:
        return 0.0
    logs, variance = scales.log(), likelihood.norm_spread**2
    wider = math.log1p(variance * hypotheses.typical_energy) / 2
    return -likelihood.fourier.reals * logs - logs.square() / (2 * variance) - wider


def block_rows(batch: Tensor, hypotheses: int) -> int:
    return max((_CPU_BLOCK if batch.is_cpu else _DEVICE_BLOCK) // hypotheses, 8)
