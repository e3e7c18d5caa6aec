"""A least-squares problem on a table of invariants, whatever the table is of."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from .._checks import Backend
from ..model import Simplex, Target, squared
from ..moments import Table, on

# Starts keep at least this share of the measured power, however much of it seems to be noise.
_LEAST_SIGNAL = 0.02


@dataclass(frozen=True, eq=False)
class Mixture:
    """Coefficients ``(..., K, H)`` in a target's coordinates, and their weights ``(..., K)``."""

    coefficients: Tensor
    weights: Tensor

    def __getitem__(self, index: int | Tensor | None) -> "Mixture":
        return Mixture(self.coefficients[index], self.weights[index])

    @property
    def K(self) -> int:
        return self.weights.shape[-1]


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise ``sum_t entry_weights[t] |model[t] + sigma^2 bias[t] - values[t]|^2``."""

    table: Table
    target: Target
    entry_weights: Tensor
    variance: float | None
    """``sigma^2``. If it is unknown, every mixture is given the value that suits it best."""
    weights: Tensor | None
    """The mixing weights, if they are known."""
    count: float | None
    """The effective number of observations; ``None`` for exact moments."""
    simplex: Simplex = "sphere"
    backend: Backend = "auto"

    @cached_property
    def size(self) -> float:
        """The cost of a model that explains nothing, less the entries that an offset inflates."""
        factors = on(self.table.factors, self.entry_weights)
        kept = ((factors == 0) | (factors > self.table.means)).all(0)
        return float((self.entry_weights * squared(self.target.values))[kept].sum())

    def residual(self, mixture: Mixture, values: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The residual ``(..., T)`` from the target or from ``values``; ``sigma^2`` ``(...)``."""
        bias = self.target.bias
        residual = self.table.contract(mixture.coefficients, mixture.weights)
        residual = residual - (self.target.values if values is None else values)
        if self.variance is None:
            along = self.entry_weights * bias.conj()
            norm = (along * bias).real.sum().clamp_min(torch.finfo(torch.float64).tiny)
            variance = (-(residual * along).real.sum(-1) / norm).relu() + 0.0
        else:
            variance = residual.real.new_full(residual.shape[:-1], self.variance)
        return residual + variance.unsqueeze(-1) * bias, variance

    def terms(self, mixture: Mixture) -> Tensor:
        """The cost of one mixture split by degree: mean, power spectrum and bispectrum."""
        costs = self.entry_weights * squared(self.residual(mixture)[0])
        return costs.new_zeros(3).index_add_(0, on(self.table.degree, costs) - 1, costs)

    def largest_variance(self) -> float:
        """``sigma^2`` if it is known; else the weakest coefficient's power, which bounds it."""
        if self.variance is not None:
            return self.variance
        live = self.target.noise > 0
        power = self.table.power(self.target.values)[live] / self.target.noise[live]
        return max(float(power.min()), 0.0) if len(power) else 0.0

    def signal_power(self) -> Tensor:
        """``(H,)``: a first guess at the mixed power of the signals, without the noise."""
        power, noise = self.table.power(self.target.values).clamp_min(0), self.target.noise
        return (power - self.largest_variance() * noise).maximum(_LEAST_SIGNAL * power) * (
            noise > 0
        )

    def draw(self, starts: int, K: int, generator: torch.Generator) -> Mixture:
        """Gaussian signals with the spectrum of the data."""
        power = self.signal_power()
        coefficients = power.sqrt() * white_noise(self.table, (starts, K), generator, power.device)
        weights = power.new_full((K,), 1 / K) if self.weights is None else self.weights
        return Mixture(coefficients, weights.expand(starts, K))

    def weighted_by_variance(self, mixture: Mixture) -> Self:
        """The same problem, each entry weighted by its inverse variance were ``mixture`` true."""
        variance = self.residual(mixture)[1]
        noise = variance * self.target.noise
        na, nb, nc = self.table.spread(noise, 0.0)
        spread = torch.zeros_like(self.entry_weights)
        mixed = self.table.contract(mixture.coefficients, mixture.weights)
        for coefficients, weight in zip(mixture.coefficients, mixture.weights, strict=True):
            a, b, c = self.table.spread(squared(coefficients))
            spread += weight * (na * (b + nb) * (c + nc) + a * (nb * (c + nc) + b * nc))
            if self.weights is not None:
                # Free weights absorb the luck of the draw in class sizes; fixed ones cannot.
                own = self.table.contract(coefficients[None], torch.ones_like(weight)[None])
                spread += weight * squared(own - mixed)
        a, b, c = self.table.spread(self.target.noise > 0, True)
        precision = on(self.table.precision, spread)
        return replace(self, entry_weights=torch.where(a & b & c, precision / spread, 0.0))


def white_noise(
    table: Table, shape: tuple[int, ...], generator: torch.Generator, device: torch.device
) -> Tensor:
    """``(*shape, H)`` coefficients of unit white noise, the same on every device."""
    parts = torch.randn(*shape, table.coefficients, 2, generator=generator, dtype=torch.float32)
    scale = torch.where(table.real[:, None], torch.tensor([1.0, 0.0]), 0.5**0.5).double()
    return torch.view_as_complex(parts * scale).to(device)
