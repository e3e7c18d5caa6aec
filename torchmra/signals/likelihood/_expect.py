"""The E-step of Eq. (4.5), under any :class:`Likelihood`."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..._kernels.paper_short import LEAST_LOGIT
from ..._util.devices import on
from ...loss import as_reals
from ._likelihood import Hypotheses, inner
from ._paper import block_rows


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
class Block:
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


def blocks(hypotheses: Hypotheses, batch: Tensor) -> Iterator[Block]:
    """The work follows the device of ``batch``."""
    (K, S), directions = hypotheses.energies.shape, hypotheses.overlaps.shape[1]
    numbers = max((K + directions) * max(S, batch.shape[-1] // 2), math.prod(batch.shape[1:]))
    for rows in batch.split(block_rows(batch, numbers)):
        yield _block(hypotheses, rows)


def _block(hypotheses: Hypotheses, batch: Tensor) -> Block:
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
    either = torch.logaddexp(inside, _outlier_log_densities(hypotheses, left[:, 0]))
    inliers = (inside - either).clamp_min(LEAST_LOGIT).exp()
    log_likelihoods = either + hypotheses.log_normaliser + _log_jacobians(hypotheses, scales)
    posterior = probabilities.div_(total).view_as(residuals), inliers, log_likelihoods
    return Block(hypotheses, rows, scales, amounts, residuals, gains, *posterior)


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
