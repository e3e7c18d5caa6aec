"""The error that noise should cause in EM's estimate, from the Fisher information of the rows."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...loss import squared
from ...mixture import Parameters
from ..likelihood import Hypotheses, Likelihood, blocks, empty_frequencies


@dataclass(frozen=True)
class ErrorSettings:
    """More rows make the expected error steadier, and slower to find."""

    most_unknowns: int = 1024
    """Up to so many, the information is inverted whole, and beyond that frequency by frequency."""
    rows_per_unknown: int = 4
    """For each number in the rarest signal."""
    least_rows: int = 1024
    distinct: float = 0.95
    """Classes overlap if a row's likeliest one has a lower probability than this, on average."""
    more_rows: int = 12
    """So many times more rows are taken then."""


def squared_error(
    rows: Tensor,
    parameters: Parameters,
    likelihood: Likelihood,
    count: int,
    settings: ErrorSettings,
    *,
    free_weights: bool,
    means: bool,
) -> float:
    """The expected ``|estimate - truth|^2`` from ``count`` observations like these ``rows``.

    The part that a shift by a fraction of a sample would remove is left out, and without
    ``means`` that of the signals' means.
    """
    fourier, K = likelihood.fourier, len(parameters.weights)
    hypotheses = Hypotheses.of(parameters, likelihood)
    is_whole = K * fourier.reals <= settings.most_unknowns
    rarest = max(float(parameters.weights.min()), 0.02)
    needed = round(settings.rows_per_unknown * fourier.reals / rarest) if is_whole else 0
    needed = max(needed, settings.least_rows)
    gradients, responsibilities, shifts = _scores(rows[:needed], hypotheses)
    if responsibilities.amax(1).mean() < settings.distinct:
        # Classes that overlap are poorly fixed in some directions, which few rows would hide.
        gradients, responsibilities, shifts = _scores(
            rows[: settings.more_rows * needed], hypotheses
        )
    # As real numbers, (row, coefficient, class, part), in which the signals' norm is the plain one.
    scale = (fourier.counts / (1 + fourier.is_complex)).sqrt()
    scores = (
        torch.view_as_real(gradients * hypotheses.whitening / scale).flatten(2, 3).transpose(1, 2)
    )
    signals = hypotheses.signals / hypotheses.whitening * scale
    live = torch.stack([torch.ones_like(scale).bool(), fourier.counts == 2], -1)
    live[0] &= means
    slides, sizes = (
        _unit(torch.view_as_real(change) * live)
        for change in (1j * fourier.angles * signals, signals)
    )
    empty = empty_frequencies(rows, parameters.variance)[..., : len(live)].reshape(-1, 1)
    live = (live.repeat(fourier.channels, 1) & ~empty)[:, None].expand(-1, K, -1)
    # A rare class has too few rows for a whole matrix, which is then drawn toward its diagonal.
    scarcity = fourier.reals / (len(responsibilities) * parameters.weights)
    reliability = 1 - scarcity.square().clamp(1e-5, 1)
    groups = 1 if is_whole else len(live)
    reliability = reliability if is_whole else torch.full_like(reliability, 0.999)
    shrinkage = reliability[:, None].expand_as(live).reshape(groups, -1).sqrt()
    scores = scores.reshape(len(responsibilities), groups, -1).transpose(0, 1)
    size = scores.shape[-1]
    if is_whole and free_weights:
        scores = torch.cat(
            [scores, (responsibilities / parameters.weights.clamp_min(1e-300) - 1)[None]], -1
        )
        shrinkage = torch.cat([shrinkage, torch.full_like(reliability, 0.9999)[None]], -1)
    if is_whole and likelihood.shift_distribution is not None:
        # It was learned too, and in strong noise it can stand in for a part of the signals.
        scores = torch.cat([scores, (shifts / shifts.mean(0).clamp_min(1e-9) - 1)[None]], -1)
        shrinkage = torch.cat([shrinkage, shrinkage.new_full((1, shifts.shape[1]), 0.9999)], -1)
    information = scores.mT @ scores * (count / len(responsibilities))
    # With no information at all, a signal is still no larger than the data, nor a weight than one.
    prior = torch.ones(information.shape[-1], dtype=torch.float64)
    prior[:size] = 1 / (float(squared(signals).mean()) + parameters.variance)
    diagonal = information.diagonal(0, 1, 2) + prior
    information = information * shrinkage[:, :, None] * shrinkage[:, None]
    information.diagonal(0, 1, 2).copy_(diagonal)
    covariance = torch.linalg.inv(information)[:, :size, :size]
    total = (covariance.diagonal(0, 1, 2) * live.reshape(groups, -1)).sum()

    def along(directions: Tensor, k: int) -> float:
        of_class = (directions * (torch.arange(K) == k)[:, None]).reshape(groups, -1, 1)
        return float((of_class.mT @ covariance @ of_class).sum())

    # A class's mean gain differs from one by chance. Drawing toward the diagonal hides that error.
    members = (count * parameters.weights).clamp_min(1)
    of_gains = likelihood.gain_variance * squared(signals).sum((1, 2)) / members
    for k in range(K):
        total += max(float(of_gains[k]) - along(sizes, k), 0) - along(slides, k)
    # Shifts that are rounded to a grid blur the signals.
    blur = fourier.angles.square() / (24 * likelihood.steps**2) * (likelihood.steps > 1)
    return max(float(total), 0.0) + float(squared(signals * blur).sum())


def _unit(directions: Tensor) -> Tensor:
    """``(C H, K, 2)``, of unit norm in each class, from ``(K, C, H, 2)``."""
    norms = directions.square().sum((1, 2, 3), keepdim=True).sqrt()
    return (directions / norms.clamp_min(1e-300)).flatten(1, 2).transpose(0, 1)


def _scores(rows: Tensor, hypotheses: Hypotheses) -> tuple[Tensor, Tensor, Tensor]:
    """Each row's gradient ``(n, K, C, H)`` in the whitened signals, and the probabilities of its
    ``(n, K)`` classes and ``(n, L)`` whole shifts.
    """
    fourier, grid = hypotheses.likelihood.fourier, hypotheses.likelihood.grid
    parts = [
        (block.scores(), block.probabilities.sum(2), block.probabilities.sum(1))
        for block in blocks(hypotheses, rows)
    ]
    gradients, responsibilities, fine = map(torch.cat, zip(*parts, strict=True))
    gradients.imag[..., fourier.counts == 1] = 0
    return gradients, responsibilities, grid.by_whole_shift(fine)
