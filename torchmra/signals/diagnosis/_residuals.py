"""What a fit leaves of each row.

Each row gets a class and a shift drawn from its posterior, not the most probable ones. If the model
is right, what is then left is exactly noise, independent of that class and shift, however noisy the
data. So plain tests on these residuals say what the model lacks.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..._checks import Backend
from ...model import squared
from ...refine import Parameters
from ..likelihood import Draws, Hypotheses, Likelihood, draw
from ._regression import Component, Regression, ramp_coefficients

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
    ordinary = _ordinary(squared(residuals[:, varying]).sum(1), draws.classes[places])
    if not ordinary.all():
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
    if likelihood.steps > 1:
        # A shift by a fraction of a sample cannot be undone at the Nyquist frequency.
        drift[:, space.table.real & (space.frequencies != 0)] = 0
    fit = Regression(likelihood, parameters.variance, signals + drift, classes, body, turns)
    found = fit.run(residuals, generator)
    wild = rows.new_zeros(0, space.L)
    if draws.outliers.any():
        moved, turns = in_signal_frame(draws.outliers.nonzero()[:, 0])
        wild = space.synthesise(moved * turns.conj())
    return Residuals(
        likelihood=likelihood,
        parameters=parameters,
        draws=draws,
        wild=wild,
        classes=classes,
        shifts=draws.shifts[places],
        drift=space.synthesise(drift),
        frequencies=space.frequencies[body],
        **vars(found),
    )


def _without_ramps(residuals: Tensor, turns: Tensor, likelihood: Likelihood) -> Tensor:
    """Large ramps would not average out of a class's mean."""
    space = likelihood.space
    ramps = ramp_coefficients(space) * turns
    along = (residuals * ramps.conj() * space.counts(residuals)).sum(1, keepdim=True)
    return residuals - (along / 2 if space.is_complex else along.real) * ramps


def _ordinary(energies: Tensor, classes: Tensor) -> Tensor:
    """Within each class, since at low noise a signal's own error may outweigh it."""
    logs = energies.clamp_min(1e-300).log()
    for k in classes.unique():
        logs[classes == k] -= logs[classes == k].median()
    return logs <= _WILD_DEVIATIONS * 1.4826 * logs.abs().median()
