"""Parting each row's residual into what a nuisance could cause, and the noise that is left."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ...model import as_reals, squared
from .._space import SignalSpace
from ..likelihood import Likelihood, unit_ramp


class Component(NamedTuple):
    """How far each row's residual goes in one direction, ``(n,)``."""

    squares: Tensor
    unit: Tensor
    """What ``squares`` would average in noise of unit level."""


@dataclass(frozen=True, eq=False)
class Parts:
    """Those fields of :class:`Residuals` that the regression gives."""

    noise: Tensor
    levels: Tensor
    freedom: int
    spectrum: Tensor
    evidence: Tensor
    mean: Component
    ramp: Component
    gain: Component
    slide: Component


class Regression:
    """Least squares of each residual on its signal, that signal's slope, and the ramp.

    These are taken out whether or not the model has them, so that one nuisance does not pass for
    another.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        variance: float,
        signals: Tensor,
        classes: Tensor,
        body: Tensor,
        turns: Tensor,
    ) -> None:
        space = likelihood.space
        self._likelihood, self._body, self._means = likelihood, body, signals[classes, 0]
        angles = 2 * math.pi / space.L * space.frequencies[body].double()
        shapes = [signals[:, body], -1j * angles * signals[:, body]]
        # At low noise, even the grid's error of second order shows.
        bend = squared(angles**2 * signals[:, body]).sum(1).max() / variance
        if likelihood.steps > 1 and bend > 10 * likelihood.steps**4:
            shapes.append(-(angles**2) * signals[:, body])
        self._ramps = ramp_coefficients(space)[body] * turns[:, body]
        ramps = [self._ramps, 1j * self._ramps] if space.is_complex else [self._ramps]
        self._shapes = len(shapes)
        self._basis = torch.stack([*(shape[classes] for shape in shapes), *ramps], 1)

    def run(self, residuals: Tensor, generator: torch.Generator) -> Parts:
        likelihood, values = self._likelihood, residuals[:, self._body]
        spectrum = likelihood.spectrum[: len(self._body)][self._body]
        spectrum = spectrum / spectrum.mean()
        freedom = 2 * values.shape[1] - self._basis.shape[1]
        for _ in range(3):
            scale = (2 / spectrum).sqrt()
            basis, white = as_reals(self._basis * scale), as_reals(values * scale)
            gram = basis @ basis.mT
            ridge = 1e-9 * gram.diagonal(0, 1, 2) + 1e-30 * gram.mean().abs() + 1e-200
            spread = torch.linalg.inv(gram + ridge.diag_embed())
            amounts = (spread @ (basis @ white.unsqueeze(-1))).mT
            rest = white - (amounts @ basis).squeeze(1)
            levels = (rest.square().sum(1) / freedom).clamp_min(1e-300)
            ratios, evidence = self._ratios(basis, white, rest, spread)
            before, spectrum = spectrum, spectrum * ratios / (spectrum * ratios).mean()
            if ((spectrum / before).log().square() * evidence).mean() < max(2, 0.02 * len(levels)):
                break
        # Fresh noise goes where the regression took the rows' own.
        fresh = torch.randn(amounts.shape, dtype=torch.float32, generator=generator).double()
        root, _ = torch.linalg.cholesky_ex(spread)
        noise = rest * levels.rsqrt()[:, None] + ((fresh @ root.mT) @ basis).squeeze(1)
        gains, slides = amounts[:, 0, 0], amounts[:, 0, 1]
        # A gain scales the signal's mean too.
        means = self._means if likelihood.gain_variance else torch.zeros_like(self._means)
        mean_unit = 1 + squared(means) * spread[:, 0, 0]
        return Parts(
            _complex(noise),
            levels,
            freedom,
            spectrum,
            evidence,
            Component(squared(residuals[:, 0] - gains * means), mean_unit),
            self._ramp(basis, white, spread, scale),
            Component(gains.square(), spread[:, 0, 0]),
            Component(slides.square(), spread[:, 1, 1]),
        )

    def _ramp(self, basis: Tensor, white: Tensor, spread: Tensor, scale: Tensor) -> Component:
        """By plain projection. Whitening would stress the jump between a row's ends."""
        space, shapes = self._likelihood.space, self._shapes
        # A real row's coefficients stand for their conjugates too.
        norm = squared(self._ramps[0]).sum() * (1 if space.is_complex else 2)
        probe = as_reals(self._ramps * (2 / (norm * scale))).unsqueeze(1)
        probe = probe - probe @ basis[:, :shapes].mT @ spread[:, :shapes] @ basis
        # For complex rows that is twice the ramp's real part, whose square is twice the whole.
        share = 0.5 if space.is_complex else 1.0
        squares = (probe.squeeze(1) * white).sum(1).square()
        return Component(share * squares, share * probe.square().sum((1, 2)))

    def _ratios(
        self,
        basis: Tensor,
        white: Tensor,
        rest: Tensor,
        spread: Tensor,
    ) -> tuple[Tensor, Tensor]:
        """By frequency: the power that is left over that which is expected, and its precision."""
        if not self._likelihood.ramp_variance:
            # A ramp that the model lacks is part of its noise, so only the shapes come out.
            basis = basis[:, : self._shapes]
            gram = basis @ basis.mT
            spread = torch.linalg.inv(gram + (1e-9 * gram.diagonal(0, 1, 2) + 1e-200).diag_embed())
            rest = white - ((spread @ (basis @ white.unsqueeze(-1))).mT @ basis).squeeze(1)
        taken = ((spread @ basis) * basis).sum((0, 1)) / len(basis)
        kept = (2 - taken.view(-1, 2).sum(1)).clamp_min(1e-3)
        levels = (rest.square().sum(1) / kept.sum()).clamp_min(1e-300)
        power = ((1 / levels) @ rest.square()).view(-1, 2).sum(1) / len(levels)
        return (power / kept).clamp_min(1e-12), len(levels) * (kept / 2).square()


def ramp_coefficients(space: SignalSpace) -> Tensor:
    return space.analyse(unit_ramp(space.L) + 0j if space.is_complex else unit_ramp(space.L))


def _complex(values: Tensor) -> Tensor:
    return torch.view_as_complex(values.unflatten(-1, (-1, 2)))
