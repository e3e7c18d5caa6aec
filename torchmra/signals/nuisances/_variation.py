"""Shapes that vary within a class, as those of real recordings do."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ...mixture import Parameters
from ...selection import principal_axes
from ..likelihood import Likelihood
from ._base import Finding, SignalNuisance

# There are this many directions, but at most one for so many rows, and for so many numbers.
_RANK, _ROWS_PER_DIRECTION, _NUMBERS_PER_DIRECTION = 8, 8, 3


class Variation(SignalNuisance):
    """Its size is that of the variation, relative to the signals'.

    A signal varies along a few directions that all classes share, as in probabilistic PCA (Tipping
    and Bishop, 1999). The noise is then taken to be as strong as in the next such direction. That
    bounds the whitening, which would otherwise stress the faintest details over the classes.
    """

    name = "variation"
    in_residuals = False
    shortest = 2
    redefines_sigma = holds_sigma = True

    def describe(self, size: float) -> str:
        return "shapes vary within a class"

    def enter(self, likelihood: Likelihood, finding: Finding, parameters: Parameters) -> Likelihood:
        if finding.profile is None:
            return likelihood
        return replace(likelihood, variation=finding.profile / math.sqrt(parameters.variance))

    def resized(self, finding: Finding, before: Likelihood, after: Likelihood) -> Finding:
        profile = finding.profile
        return finding._replace(profile=None if profile is None else after.fourier.resize(profile))


def principal_variation(residuals: Tensor, count: int) -> tuple[Tensor, float]:
    """``(r, D)`` directions and the noise's variance, from the residuals of ``count`` rows."""
    rank = min(_RANK, count // _ROWS_PER_DIRECTION, residuals.shape[1] // _NUMBERS_PER_DIRECTION)
    variances, axes = principal_axes(residuals, rank + 1)
    return axes[:-1] * torch.sqrt(variances[:-1] - variances[-1])[:, None], float(variances[-1])
