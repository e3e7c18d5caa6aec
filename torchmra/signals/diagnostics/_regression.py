"""Parting each row's residual into what a nuisance could cause, and the noise that is left."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ...loss import as_reals, squared
from ..likelihood import Likelihood

_ROUNDS = 2
# The signal and its derivatives come first among the directions.
_OF_SIGNAL = 3


class Component(NamedTuple):
    """How far each row's residual goes in one direction, ``(n,)``."""

    squares: Tensor
    unit: Tensor
    """What ``squares`` would average in noise of unit level."""


@dataclass(frozen=True, eq=False)
class Regression:
    """Least squares of each residual on its signal, that signal's two derivatives, and the ramps.

    These are taken out whether or not the model has them, so that one nuisance does not pass for
    another. ``B`` coefficients take part.
    """

    noise: Tensor
    """``(n, B)``: what is left, white and of unit level."""
    levels: Tensor
    """``(n,)``: each row's noise variance."""
    freedom: int
    """The degrees of freedom of each of those."""
    spectrum: Tensor
    """``(B,)``: the noise's variance by coefficient, with a mean of one."""
    precisions: Tensor
    """``(B,)``: the inverse variance of its logarithm."""
    gains: Tensor
    """``(n,)``, less one."""
    gain: Component
    slide: Component
    """In samples."""
    ramps: Component
    """``(n, m)``: along each of them."""


def regress(
    residuals: Tensor,
    signals: Tensor,
    ramps: Tensor,
    body: Tensor,
    likelihood: Likelihood,
    generator: torch.Generator,
) -> Regression:
    """Of ``(n, C, H)`` residuals and signals and ``(n, m, C, H)`` ramps, at the places ``body``."""
    derivatives = (-1j * likelihood.fourier.angles) ** torch.arange(_OF_SIGNAL)[:, None, None]
    directions = torch.cat([signals[:, None] * derivatives.nan_to_num(), ramps], 1)[..., body]
    values, spectrum = residuals[:, body], likelihood.spectrum[body]
    spectrum = spectrum / spectrum.mean()
    # A ramp that the model lacks is part of its noise.
    modelled = _OF_SIGNAL if likelihood.ramp_variance is None else directions.shape[1]
    for _ in range(_ROUNDS):
        scale = (2 / spectrum).sqrt()
        basis, white = as_reals(directions[:, :modelled] * scale), as_reals(values * scale)
        ratios, precisions = _spectrum_ratios(basis, white)
        spectrum = spectrum * ratios / (spectrum * ratios).mean()

    scale = (2 / spectrum).sqrt()
    basis, white = as_reals(directions * scale), as_reals(values * scale)
    amounts, covariance, rest = _least_squares(basis, white)
    freedom = white.shape[1] - basis.shape[1]
    levels = (rest.square().sum(1) / freedom).clamp_min(1e-300)
    # Fresh noise goes where the regression took the rows' own.
    fresh = torch.randn(len(white), 1, basis.shape[1], generator=generator).double()
    fresh = (fresh @ torch.linalg.cholesky_ex(covariance).L.mT @ basis)[:, 0]
    noise = torch.view_as_complex((rest * levels.rsqrt()[:, None] + fresh).unflatten(1, (-1, 2)))
    gain, slide = (Component(amounts[:, i].square(), covariance[:, i, i]) for i in (0, 1))

    # Ramps are measured by plain projection. Whitening would stress the jump between a row's ends.
    lines, shapes = directions[:, _OF_SIGNAL:], basis[:, :_OF_SIGNAL]
    probes = as_reals(lines / scale) / squared(lines).sum(2, True).clamp_min(1e-300)
    probes = probes - probes @ shapes.mT @ covariance[:, :_OF_SIGNAL] @ basis
    ramp = Component((probes @ white[..., None])[..., 0].square(), probes.square().sum(2))
    return Regression(
        noise, levels, freedom, spectrum, precisions, amounts[:, 0], gain, slide, ramp
    )


def _least_squares(basis: Tensor, white: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """For each row: the amounts of its ``basis``, their covariance in unit noise, and the rest."""
    gram = basis @ basis.mT
    covariance = torch.linalg.inv(gram + (1e-9 * gram.diagonal(0, 1, 2) + 1e-200).diag_embed())
    amounts = (covariance @ (basis @ white[..., None])).mT
    return amounts[:, 0], covariance, white - (amounts @ basis)[:, 0]


def _spectrum_ratios(basis: Tensor, white: Tensor) -> tuple[Tensor, Tensor]:
    """By coefficient: the power that is left over that which is expected, and its precision."""
    _, covariance, rest = _least_squares(basis, white)
    taken = ((covariance @ basis) * basis).sum((0, 1)) / len(basis)
    kept = (2 - taken.view(-1, 2).sum(1)).clamp_min(1e-3)
    levels = (rest.square().sum(1) / kept.sum()).clamp_min(1e-300)
    power = ((1 / levels) @ rest.square()).view(-1, 2).sum(1) / len(levels)
    return (power / kept).clamp_min(1e-12), len(levels) * (kept / 2).square()
