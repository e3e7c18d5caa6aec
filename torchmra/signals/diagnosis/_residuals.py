"""What a fit leaves of each row.

Each row gets a class and a shift drawn from its posterior, not the most probable ones. If the model
is right, what is then left is exactly noise, independent of that class and shift, however noisy the
data. So plain tests on these residuals say what the model lacks.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..._checks import Backend
from ...model import squared
from ...refine import Parameters
from .._space import SignalSpace
from ..likelihood import Draws, Hypotheses, Likelihood, draw, unit_ramp

# The fewest rows, and complex coefficients in a row, that say anything about the noise.
_LEAST_ROWS, _LEAST_COEFFICIENTS = 20, 5
# A frequency with less than this share of the strong ones' noise was filtered out.
EMPTY = 1e-5
# Residuals with less than this share of the signals' power are rounding error.
_ROUNDING = 1e-11
# A row whose log energy is this many robust deviations high is left out of the averages.
_WILD_DEVIATIONS = 6.0
# Spikes are common in this share of the rows.
_COMMON_SPIKES = 0.02
# Spikes keep to places if two share one this many times as often as by chance.
_BUNCHED_SPIKES = 2.0


class Component(NamedTuple):
    """How far each row's residual goes in one direction, ``(n,)``."""

    squares: Tensor
    unit: Tensor
    """What ``squares`` would average in noise of unit level."""


@dataclass(frozen=True, eq=False)
class Residuals:
    likelihood: Likelihood
    parameters: Parameters
    draws: Draws
    """Of all the rows. What follows is of the ``n`` ordinary ones that were analysed."""
    wild: Tensor
    """``(m, L)``: the residuals of the outliers, as they lie in their rows."""
    classes: Tensor
    shifts: Tensor
    drift: Tensor
    """``(K, L)``: each class's mean residual, which is where EM would move its signal."""
    frequencies: Tensor
    """``(B,)``: those of the coefficients that were analysed. Zero and Nyquist are not."""
    noise: Tensor
    """``(n, B)``: in the signal's frame, white, of unit level, and without the nuisances."""
    levels: Tensor
    """``(n,)``: each row's noise variance."""
    freedom: int
    """The degrees of freedom of each of those."""
    spectrum: Tensor
    """``(B,)``: the noise's variance by frequency, with a mean of one."""
    evidence: Tensor
    """``(B,)``: the inverse variance of its logarithm."""
    mean: Component
    ramp: Component
    gain: Component
    slide: Component
    """In samples."""

    @property
    def variance(self) -> float:
        """The noise variance of the typical row."""
        return float(self.levels.median()) / (1 - 2 / (9 * self.freedom)) ** 3

    @cached_property
    def powers(self) -> Tensor:
        """``(n, L)``: the square of ``noise`` sample by sample, with a mean of one."""
        space = self.likelihood.space
        coefficients = self.noise.new_zeros(len(self.noise), space.table.coefficients)
        coefficients[:, self.frequencies % space.L] = self.noise
        powers = squared(space.synthesise(coefficients))
        return powers / powers.mean()

    @cached_property
    def has_spiky_noise(self) -> bool:
        """Whether spikes are common, and fall anywhere. A shape that varies has them in places."""
        peaks, places = self.powers.max(1)
        spikes, L = peaks > 2.5 * self._gaussian_peak, self.powers.shape[1]
        if spikes.sum() < max(_COMMON_SPIKES * len(peaks), _LEAST_ROWS):
            return False
        counts = torch.bincount((self.classes * L + places)[spikes]).double()
        by_class = torch.bincount(self.classes[spikes]).double()
        coincidences = (counts * (counts - 1)).sum() / (by_class * (by_class - 1)).sum()
        return float(coincidences) * L < _BUNCHED_SPIKES

    @cached_property
    def calm(self) -> Tensor:
        """``(n,)``: the rows to test. In spiky noise, those with a spike are left out.

        A spike draws the signal's peak to itself, which would look like a fault of the model.
        """
        if not self.has_spiky_noise:
            return torch.ones_like(self.classes, dtype=torch.bool)
        return self.powers.amax(1) < 1.3 * self._gaussian_peak

    @property
    def _gaussian_peak(self) -> float:
        return 2 * math.log(self.likelihood.space.L)


def examine(
    rows: Tensor,
    parameters: Parameters,
    likelihood: Likelihood,
    generator: torch.Generator,
    backend: Backend,
    most: int | None = None,
) -> Residuals | None:
    """Draw for all ``rows`` and analyse ``most`` of them; ``None`` if they show too little."""
    draws = draw(Hypotheses.of(parameters, likelihood), rows, generator, backend)
    space, signals = likelihood.space, likelihood.space.analyse(parameters.signals)

    def in_signal_frame(places: Tensor) -> tuple[Tensor, Tensor]:
        shifts, repeats = draws.shifts[places].unique(return_inverse=True)
        turns = torch.exp(2j * math.pi / space.L * shifts[:, None] * space.frequencies)[repeats]
        moved = space.analyse(rows[places] - likelihood.level) * turns
        return moved.sub_(signals[draws.classes[places]]), turns

    places = (~draws.outliers).nonzero()[:most, 0]
    if len(places) < _LEAST_ROWS:
        return None
    residuals, turns = in_signal_frame(places)
    varying = (space.frequencies != 0) & ~space.table.real
    if not (
        ordinary := _ordinary(squared(residuals[:, varying]).sum(1), draws.classes[places])
    ).all():
        places, residuals, turns = places[ordinary], residuals[ordinary], turns[ordinary]
    classes = draws.classes[places]
    counts = torch.bincount(classes, minlength=len(signals))
    level = _without_ramps(residuals, turns, likelihood) if likelihood.ramp_variance else residuals
    drift = torch.zeros_like(signals).index_add_(0, classes, level) / counts[:, None].clamp_min(1)
    residuals -= drift[classes]
    power, body = squared(residuals[:, varying]).mean(0), varying.clone()
    if len(power) < _LEAST_COEFFICIENTS or not power.mean() > _ROUNDING * squared(signals).mean():
        return None
    body[varying] = power > EMPTY * power.quantile(0.9)
    if body.sum() < _LEAST_COEFFICIENTS:
        return None
    drift[:, space.table.real & (space.frequencies != 0)] *= likelihood.steps == 1
    fit = _Regression(likelihood, parameters.variance, signals + drift, classes, body, turns)
    found = fit.run(residuals, generator)
    wild = rows.new_zeros(0, space.L)
    if draws.outliers.any():
        moved, turns = in_signal_frame(draws.outliers.nonzero()[:, 0])
        wild = space.synthesise(moved * turns.conj())
    shifts, frequencies = draws.shifts[places], space.frequencies[body]
    return Residuals(
        likelihood, parameters, draws, wild, classes, shifts, space.synthesise(drift), frequencies,
        *found,
    )  # fmt: skip


def _ramp(space: SignalSpace) -> Tensor:
    return space.analyse(unit_ramp(space.L) + 0j if space.is_complex else unit_ramp(space.L))


def _without_ramps(residuals: Tensor, turns: Tensor, likelihood: Likelihood) -> Tensor:
    """Large ramps would not average out of a class's mean."""
    space = likelihood.space
    ramps = _ramp(space) * turns
    along = (residuals * ramps.conj() * space.counts(residuals)).sum(1, keepdim=True)
    return residuals - (along / 2 if space.is_complex else along.real) * ramps


def _ordinary(energies: Tensor, classes: Tensor) -> Tensor:
    """Within each class, since at low noise a signal's own error may outweigh it."""
    logs = energies.clamp_min(1e-300).log()
    for k in classes.unique():
        logs[classes == k] -= logs[classes == k].median()
    return logs <= _WILD_DEVIATIONS * 1.4826 * logs.abs().median()


class _Found(NamedTuple):
    noise: Tensor
    levels: Tensor
    freedom: int
    spectrum: Tensor
    evidence: Tensor
    mean: Component
    ramp: Component
    gain: Component
    slide: Component


class _Regression:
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
        self._ramps = _ramp(space)[body] * turns[:, body]
        ramps = [self._ramps, 1j * self._ramps] if space.is_complex else [self._ramps]
        self._shapes = len(shapes)
        self._basis = torch.stack([*(shape[classes] for shape in shapes), *ramps], 1)

    def run(self, residuals: Tensor, generator: torch.Generator) -> _Found:
        likelihood, values = self._likelihood, residuals[:, self._body]
        spectrum = likelihood.spectrum[: len(self._body)][self._body]
        spectrum = spectrum / spectrum.mean()
        freedom = 2 * values.shape[1] - self._basis.shape[1]
        for _ in range(3):
            scale = (2 / spectrum).sqrt()
            basis, white = _reals(self._basis * scale), _reals(values * scale)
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
        means = self._means * (likelihood.gain_variance > 0)
        mean_unit = 1 + squared(means) * spread[:, 0, 0]
        return _Found(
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
        probe = _reals(self._ramps * (2 / (norm * scale))).unsqueeze(1)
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


def _reals(values: Tensor) -> Tensor:
    return torch.view_as_real(values).flatten(-2)


def _complex(values: Tensor) -> Tensor:
    return torch.view_as_complex(values.unflatten(-1, (-1, 2)))
