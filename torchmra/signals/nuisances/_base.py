"""A nuisance of signals: beside its effect on the moments, that on the likelihood."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Literal, NamedTuple, TypeAlias

import torch
from torch import Tensor

from ...loss import Nuisance
from ...mixture import Parameters
from ...moments import Space
from ...selection import Effect, check
from ..diagnostics import Component, Residuals
from ..likelihood import Fourier, Likelihood, Posterior

# Shorter signals have too few numbers to spare any for a nuisance.
SHORTEST = 12

Trait: TypeAlias = Literal[
    "has_fractions",
    "hides_classes",
    "hides_means",
    "holds_sigma",
    "in_moments",
    "is_outlier",
    "is_shift_prior",
    "per_row",
    "redefines_sigma",
    "scales_signal",
    "sets_aside",
    "varies_shapes",
    "weighs_rows",
    "whitens",
]
"""The attributes by which a fit picks out some of its nuisances."""


class Finding(NamedTuple):
    size: float
    profile: Tensor | None = None
    """Where one number does not say all."""


Findings: TypeAlias = Mapping[str, Finding]


@dataclass(eq=False)
class AlignedRows:
    """Each row at its likeliest shift in each class, for the search to learn the nuisances from.

    A nuisance that has learned changes ``residuals``, ``levels`` or ``parameters`` for the next.
    """

    rows: Tensor
    parameters: Parameters
    likelihood: Likelihood
    gain_variance: float
    posterior: Posterior
    members: Tensor
    classes: Tensor
    """``(m,)`` each: the pairs of a row and a class that are likely enough to take part."""
    levels: Tensor
    """``(C,)``: each channel's noise."""

    @property
    def signals(self) -> Tensor:
        """``(K, C, H)``."""
        return torch.unflatten(self.parameters.signals, 1, (self.likelihood.fourier.channels, -1))

    @property
    def shifts(self) -> Tensor:
        return self.posterior.shifts[self.members, self.classes]

    @cached_property
    def responsibilities(self) -> Tensor:
        """``(m,)``, with a sum of one."""
        probabilities = self.posterior.probabilities[self.members, self.classes]
        return probabilities / probabilities.sum()

    @cached_property
    def residuals(self) -> Tensor:
        """``(m, C, H)``, as they lie in their rows."""
        coefficients, scales = self.likelihood.analyse(self.rows)
        gains = self.posterior.gains[self.members, self.classes] / scales[self.members]
        expected = self.likelihood.fourier.shift(self.signals[self.classes], self.shifts)
        return coefficients[self.members] - gains[:, None, None] * expected


@dataclass(frozen=True)
class SignalNuisance(Nuisance):
    """Its fields are its settings. Its class attributes say what it does to a fit."""

    least_effect: ClassVar[float] = 0.1
    """A smaller effect in the residuals does not matter, however significant. Unless a nuisance
    says otherwise, the effect is a variance in one direction, over the noise's."""
    in_moments: ClassVar[bool] = False
    """Whether the moment fit can allow for it in full."""
    biases: ClassVar[bool] = True
    """Whether a fit that lacks it goes wrong, and is not merely less precise."""
    in_residuals: ClassVar[bool] = True
    """Whether :meth:`measure` finds it. The others come from the search."""
    redefines_sigma: ClassVar[bool] = False
    """Whether the likelihood's sigma is then no longer that of the noise, and so is never known."""
    holds_sigma: ClassVar[bool] = False
    """Whether its bound overstates the noise, which EM would undo by lowering sigma."""
    of_shifts: ClassVar[bool] = False
    """Whether it means nothing where rows are not shifted."""
    is_shift_prior: ClassVar[bool] = False
    """Whether its profile is the distribution of the shifts, which fixes where the signals lie."""
    has_fractions: ClassVar[bool] = False
    """Whether shifts then fall between samples."""
    per_row: ClassVar[bool] = False
    """Whether each row has an amount of its own, which :meth:`remove` takes out."""
    hides_means: ClassVar[bool] = False
    """Whether the signals' means are then unknown, and so are left out of any error."""
    scales_signal: ClassVar[bool] = False
    """Whether it is a factor on the signal, which classes that differ in size can pass for."""
    varies_shapes: ClassVar[bool] = False
    """Whether the rows of a class then differ by more than noise, which no check can test."""
    whitens: ClassVar[bool] = False
    """Whether the search learns it from the residuals, once those ``per_row`` are taken out."""
    weighs_rows: ClassVar[bool] = False
    """Whether EM gives rows with much noise less weight."""
    is_outlier: ClassVar[bool] = False
    """Whether it is only a name for rows that are set aside."""
    shortest: ClassVar[int] = SHORTEST
    """The fewest samples in which it can be told from a signal."""
    neutral: ClassVar[float] = 0.0
    """Its size where it is absent."""
    negligible: ClassVar[float] = 0.0
    """The summary does not list a size that is no further from that."""
    has_units: ClassVar[bool] = False
    """Whether its size is in the rows' units. ``negligible`` is then in units of sigma."""

    def applies(self, space: Space) -> bool:
        return self.in_moments and space.shape[-1] >= self.shortest

    def is_worth_listing(self, size: float, sigma: float) -> bool:
        least = self.negligible * (sigma if self.has_units else 1)
        return math.isfinite(size) and abs(size - self.neutral) > least and size > 0

    def measure(self, residuals: Residuals, others: Findings) -> tuple[Finding, Effect]:
        """Its size in the residuals, and its effect there. ``others`` came before it."""
        raise NotImplementedError

    def enter(self, likelihood: Likelihood, finding: Finding, parameters: Parameters) -> Likelihood:
        """The likelihood that allows for it."""
        return likelihood

    def is_evident(self, effect: Effect) -> bool:
        return check(self.name, effect, self.least_effect).failed

    def guess(self, coefficients: Tensor, fourier: Fourier) -> Finding | None:
        """A generous size for the search to start from, by the rows' ``(n, C, H)`` coefficients.

        With ``None``, the search starts without it.
        """
        return None

    def learn(self, finding: Finding, aligned: AlignedRows) -> Finding:
        """Its M-step in the search."""
        return finding

    def remove(
        self, residuals: Tensor, expected: Tensor, fourier: Fourier, units: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The rows' residuals and signals ``(n, C, H)`` without it. ``units`` whiten both."""
        return residuals, expected

    def least_variance(self, fourier: Fourier, parameters: Parameters) -> float:
        """The likelihood that allows for it needs at least this ``sigma^2``."""
        return 0.0

    def noise_factor(self, finding: Finding) -> Tensor | None:
        """``(C, H)`` or ``(C, 1)``: its factor on the noise's spectrum, if it has one."""
        return None

    def from_spectrum(self, finding: Finding, spectrum: Tensor) -> Finding:
        """With the profile that gives its part of a ``(C, H)`` spectrum of the noise."""
        return finding

    def bias(self, size: float) -> float:
        """Roughly how far off it leaves a moment fit that explains the data without it."""
        return 0.0


def excess(component: Component, residuals: Residuals) -> tuple[float, Effect]:
    """A component's variance beyond the noise's, and the same as a share of the noise's."""
    noise = component.unit * residuals.levels
    extra = component.squares - noise
    # Rows count by how well they show it: a faint class says little about its gains.
    variance = 0.0
    for _ in range(3):
        spreads = component.unit * residuals.variance + variance
        weights = (spreads.min() / spreads).square()
        weights = weights / weights.sum()
        variance = max(float(weights @ extra), 0.0)
    level = float(weights @ noise)
    error = math.sqrt(weights.square() @ ((extra - variance) / level).square())
    return variance, Effect(variance / level, error)


def generous(squares: Tensor) -> float:
    """Twice a standard deviation, which a few outliers leave alone."""
    return 2 * math.sqrt(squares.quantile(0.68))
