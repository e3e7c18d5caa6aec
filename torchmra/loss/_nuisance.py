"""What a recording adds to the paper's model, as the moment fit sees it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import ClassVar, Self

import torch
from torch import Tensor

from .._util.devices import on
from ..moments import Space
from ._target import Target


@dataclass(frozen=True, eq=False)
class MomentModel:
    """Which measured entries a fit has to explain, and what it may use beside the signals."""

    space: Space
    target: Target
    variance: float | None
    """``sigma^2``, if it is known."""
    used: Tensor
    """``(T,)``: the entries that count."""
    real: Tensor
    """``(H,)``: the coefficients of the signals that are held real."""
    unknown: Tensor
    """``(H,)``: those that the data says nothing of. The expected error leaves them out."""
    directions: Mapping[str, Tensor] = field(default_factory=dict)
    """By nuisance, ``(J, M)``: any multiples may be added to the ``M`` means and pairs."""

    @classmethod
    def none(cls, space: Space, target: Target, variance: float | None) -> Self:
        """The paper's model."""
        used = torch.ones_like(target.values, dtype=torch.bool)
        real = on(space.table.real, used)
        return cls(space, target, variance, used, real, torch.zeros_like(real))

    def touching(self, coefficients: Tensor) -> Tensor:
        """``(T,)``: which entries have a factor among these ``(H,)`` coefficients."""
        a, b, c = self.space.table.spread(coefficients, False)
        return a | b | c


@dataclass(frozen=True, eq=False)
class Recovered:
    """What a minimum of the cost says of the recording, in the target's coordinates."""

    coefficients: Tensor
    """``(..., K, H)``."""
    noise: Tensor
    """``(..., H)``: the variance of each coefficient's noise."""
    sizes: Mapping[str, Tensor] = field(default_factory=dict)
    """By nuisance, ``(...)``; NaN if the fit has put it to a use that makes no sense."""


class Nuisance:
    """A nuisance's effect on the moments. By default it has none."""

    name: ClassVar[str]
    slight: ClassVar[float] = 0.0
    """Under this size, its score test alone is no reason to allow for it."""
    hides_classes: ClassVar[bool] = False
    """Whether a class with a faint bispectrum can pass for it."""
    sets_aside: ClassVar[bool] = False
    """Whether a fit that allows for it leaves outliers out."""

    def describe(self, size: float) -> str:
        """A few words for the summary."""
        raise NotImplementedError

    def applies(self, space: Space) -> bool:
        """Whether the moments in ``space`` can allow for it."""
        return False

    def allow(self, moment_model: MomentModel) -> MomentModel:
        return moment_model

    def recover(
        self, moment_model: MomentModel, recovered: Recovered, amounts: Tensor | None
    ) -> Recovered:
        """Undo its effect on a fit that took these ``amounts`` ``(..., J)`` of its directions."""
        return recovered

    def score_directions(self, moment_model: MomentModel, modelled: Tensor) -> Tensor:
        """``(J, M)``: where the first ``M`` residuals point if a fit leaves it out."""
        return modelled.new_zeros(0, 0)

    def disturb(
        self, space: Space, clean: Tensor, size: float, generator: torch.Generator
    ) -> Tensor:
        """Simulate it on the coefficients ``(n, H)`` of observations without their noise."""
        return clean

    def simpler(self) -> "Nuisance | None":
        """The same with fewer unknowns, to be tried before doing without it."""
        return None
