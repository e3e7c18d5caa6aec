"""Whether outliers resemble one another, in which case they are a class and not junk."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..._checks import Backend
from ...model import squared
from ...refine import Parameters
from .._metrics import shift_signals
from ..likelihood import Draws, Hypotheses, draw
from ._residuals import Residuals

_LEAST_MEMBERS, _SEEDS, _PROBES = 10, 24, 256
# A signal with less than this share of the noise's energy is no class: such rows are empty.
_FAINTEST = 0.25
# Of the rows that come near a class, this share must be as close as ordinary rows are to theirs.
_INSIDE = 0.85


class Lookalikes(NamedTuple):
    places: Tensor
    signal: Tensor


def spiky(residuals: Residuals) -> Tensor:
    """Which outliers owe most of their excess energy to two samples."""
    wild = residuals.wild
    powers = squared(wild - wild.mean(1, keepdim=True)) / residuals.variance
    peaks = powers.topk(2, dim=1).values.sum(1)
    return peaks > (powers.sum(1) - wild.shape[1]).clamp_min(72) / 2


def lookalikes(
    rows: Tensor, residuals: Residuals, generator: torch.Generator, backend: Backend
) -> Lookalikes | None:
    """The outliers among ``rows`` that one more signal explains down to the noise."""
    draws, variance = residuals.draws, residuals.parameters.variance
    places = draws.outliers.nonzero()[:, 0][~spiky(residuals)]
    if len(places) < _LEAST_MEMBERS:
        return None
    likelihood = replace(
        residuals.likelihood, shift_distribution=None, outlier_margin=None, cap=float("inf")
    )
    if not likelihood.gain_variance:
        # The seed's own noise would otherwise count against large classes.
        likelihood = replace(likelihood, gain_variance=1e-3)
    median, low = draws.evidence[~draws.outliers].quantile(torch.tensor([0.5, 0.01]).double())
    outliers = rows[places]

    def against(signal: Tensor, others: Tensor, noise: float) -> Draws:
        parameters = Parameters(signal[None], torch.ones(1, dtype=torch.float64), noise)
        return draw(Hypotheses.of(parameters, likelihood), others, generator, backend)

    seeds, probes = outliers[:_SEEDS] - likelihood.level, outliers[:_PROBES]
    tries = [against(seed, probes, 2 * variance) for seed in seeds]
    found = max(tries, key=lambda own: int((own.evidence > low).sum()))
    for others in (probes, outliers):
        if (members := (found.evidence > low).nonzero()[:, 0]).numel() < 3:
            return None
        signal = shift_signals(probes[members] - likelihood.level, -found.shifts[members]).mean(0)
        found = against(signal, others, variance * (1 + 1 / len(members)))
    members = found.evidence > low
    if members.sum() < _LEAST_MEMBERS or signal.var() < _FAINTEST * variance:
        return None
    # A true class fills the range of ordinary rows, with a gap below. Junk only reaches into it.
    near = found.evidence > median - 3 * (median - low)
    if members.sum() < _INSIDE * near.sum():
        return None
    return Lookalikes(places[near], signal + likelihood.level)
