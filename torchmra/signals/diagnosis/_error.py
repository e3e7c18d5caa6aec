"""The error that noise should cause in EM's estimate, from the Fisher information of the rows."""

import math

import torch
from torch import Tensor

from ...data import Sample
from ...model import squared
from ...refine import Parameters
from ..likelihood import Hypotheses, Likelihood, blocks, gradient

# Up to this many unknowns the information is inverted whole, and beyond it frequency by frequency.
_MOST_UNKNOWNS = 1024
# Rows for each number in the rarest signal. More make the estimate steadier, and slower.
_ROWS_PER_UNKNOWN, _LEAST_ROWS = 4, 1024
# If a row's likeliest class has less than this on average, so many times more rows are taken.
_DISTINCT, _MORE_ROWS = 0.95, 12


def _rows_needed(parameters: Parameters) -> int:
    """Enough for :func:`squared_error` where the classes are distinct."""
    reals = parameters.signals.shape[1] * (1 + parameters.signals.is_complex())
    if reals * len(parameters.weights) > _MOST_UNKNOWNS:
        reals = 16
    rarest = max(float(parameters.weights.min()), 0.02)
    return max(round(_ROWS_PER_UNKNOWN * reals / rarest), _LEAST_ROWS)


def squared_error(
    sample: Sample,
    parameters: Parameters,
    likelihood: Likelihood,
    count: int,
    *,
    free_weights: bool,
    means: bool,
) -> float:
    """The expected ``|estimate - truth|^2`` from ``count`` observations like those of ``sample``.

    The part that a shift by a fraction of a sample would remove is left out, and without
    ``means`` that of the signals' means.
    """
    space, (K, L) = likelihood.space, parameters.signals.shape
    hypotheses = Hypotheses.of(parameters, likelihood)
    scale = (space.counts(parameters.weights) / (1 + space.is_complex)).sqrt()
    slopes, shares = _scores(sample.rows(_rows_needed(parameters)), hypotheses)
    if shares.amax(1).mean() < _DISTINCT:
        # Classes that overlap are poorly fixed in some directions, which few rows would hide.
        slopes, shares = _scores(sample.rows(_MORE_ROWS * len(shares)), hypotheses)
    # As real numbers, (row, frequency, class, part), in which the signals' norm is the plain one.
    scores = torch.view_as_real(slopes * scale).transpose(1, 2)
    signals = space.analyse(parameters.signals) * scale
    live = torch.stack([torch.ones_like(space.table.real), ~space.table.real], -1)
    live[0] &= means
    slides, sizes = (
        _unit(torch.view_as_real(own) * live) for own in (1j * space.frequencies * signals, signals)
    )
    live = live[:, None].expand(-1, K, -1)
    reals = L * (1 + space.is_complex)
    # A rare class has too few rows for a whole matrix, which is then drawn toward its diagonal.
    faith = 1 - (reals / (len(shares) * parameters.weights)).square().clamp(1e-5, 1)
    if K * reals > _MOST_UNKNOWNS:
        groups, faith = len(live), torch.full_like(faith, 0.999)
    else:
        groups = 1
    faiths = faith[:, None].expand_as(live).reshape(groups, -1).sqrt()
    scores = scores.reshape(len(shares), groups, -1).transpose(0, 1)
    size = scores.shape[-1]
    if groups == 1 and free_weights:
        scores = torch.cat([scores, (shares / parameters.weights.clamp_min(1e-300) - 1)[None]], -1)
        faiths = torch.cat([faiths, torch.full_like(faith, 0.9999)[None]], -1)
    information = scores.mT @ scores * (count / len(shares))
    # With no information at all, a signal is still no larger than the data.
    prior = 1 / (float(squared(parameters.signals).mean()) + parameters.variance)
    diagonal = information.diagonal(0, 1, 2) + prior
    information = information * faiths[:, :, None] * faiths[:, None]
    information.diagonal(0, 1, 2).copy_(diagonal)
    covariance = torch.linalg.inv(information)[:, :size, :size]
    total = (covariance.diagonal(0, 1, 2) * live.reshape(groups, -1)).sum()

    def along(directions: Tensor, k: int) -> float:
        own = (directions * (torch.arange(K) == k)[:, None]).reshape(groups, -1, 1)
        return float((own.mT @ covariance @ own).sum())

    # A class's mean gain is the luck of the draw, which drawing toward the diagonal hides.
    rows_in = (count * parameters.weights).clamp_min(1)
    luck = likelihood.gain_variance * squared(parameters.signals).sum(1) / rows_in
    for k in range(K):
        total += max(float(luck[k]) - along(sizes, k), 0) - along(slides, k)
    return max(float(total), 0.0) + _grid_bias(parameters, likelihood)


def _unit(directions: Tensor) -> Tensor:
    """``(H, K, 2)``, of unit norm in each class, from ``(K, H, 2)``."""
    norms = directions.square().sum((1, 2), keepdim=True).sqrt()
    return (directions / norms.clamp_min(1e-300)).transpose(0, 1)


def _scores(rows: Tensor, hypotheses: Hypotheses) -> tuple[Tensor, Tensor]:
    """Each row's gradient ``(n, K, H)`` in the coefficients, and its ``(n, K)`` classes."""
    slopes, shares = [], []
    for block in blocks(hypotheses, rows):
        slopes.append(gradient(hypotheses, block.gathered(hypotheses), block.squares(hypotheses)))
        shares.append(block.probabilities.sum((2, 3)))
    return torch.cat(slopes), torch.cat(shares)


def _grid_bias(parameters: Parameters, likelihood: Likelihood) -> float:
    """Shifts that are rounded to a grid blur the signals."""
    if likelihood.steps == 1:
        return 0.0
    angles = 2 * math.pi * torch.fft.fftfreq(likelihood.space.L, dtype=torch.float64)
    power = squared(torch.fft.fft(parameters.signals, norm="ortho"))
    return float((power * (angles**2 / (24 * likelihood.steps**2)) ** 2).sum())
