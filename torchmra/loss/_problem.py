"""A least-squares problem on a table of invariants: its unknowns, its nuisances and its cost."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from types import ModuleType
from typing import ClassVar, Literal, NamedTuple, Self, TypeAlias

import torch
from torch import Tensor

from .._util.checks import Backend
from .._util.devices import on
from ..moments import Space, Table
from ._cost import Target, residual, squared

Simplex: TypeAlias = Literal["sphere", "softmax"]

# Starts keep at least this share of the measured power, however much of it seems to be noise.
_LEAST_SIGNAL = 0.02
# Combinations of directions with less than this share of the largest norm add nothing new.
_RANK_CUT = 1e-12
# With fewer equations than this for each unknown, wrong fits are as common as right ones.
_ROOM = 1.25


# Two smooth maps onto the simplex of mixing weights.


def to_weights(point: Tensor, simplex: Simplex) -> Tensor:
    """Weights ``(..., K)``: the squares of a point on a sphere, or the softmax of logits."""
    if simplex == "softmax":
        return point.softmax(-1)
    squares = point.square()
    return squares / squares.sum(-1, keepdim=True)


def from_weights(weights: Tensor, simplex: Simplex) -> Tensor:
    """A point that :func:`to_weights` maps to ``weights``."""
    if simplex == "sphere":
        return weights.sqrt()
    return weights.clamp_min(torch.finfo(weights.dtype).tiny).log()


def import_geoopt() -> ModuleType:
    """geoopt, which is slow to import and warns dozens of times about TorchScript as it loads."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*torch.jit.script")
        import geoopt
    module: ModuleType = geoopt
    return module


# What a recording adds to the paper's model, as the moment fit sees it.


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


# The problem itself.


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


class Projected(NamedTuple):
    """A mixture's misfit, once the unknowns that enter linearly have their best values."""

    residual: Tensor
    """``(..., T)``."""
    variance: Tensor
    """``(...)``: ``sigma^2``."""
    amounts: Tensor
    """``(..., J)``: of the nuisances' directions."""


class Linear(NamedTuple):
    """The nuisances' directions and the noise bias, made orthogonal under the entry weights."""

    basis: Tensor
    """``(I, M)``, orthonormal."""
    mixing: Tensor
    """``(I, J)``: ``basis`` in terms of the directions."""
    bias: Tensor
    """``(T,)``: what ``basis`` leaves of the target's bias."""
    overlaps: Tensor
    """``(I,)``: what it takes of it."""


@dataclass(frozen=True, eq=False)
class Problem:
    """Eq. (3.5): minimise ``sum_t entry_weights[t] |model[t] + sigma^2 bias[t] - values[t]|^2``.

    An unknown ``sigma^2``, and the multiples of any nuisances' directions that are added to the
    model, enter linearly. So they are solved for at each mixture, by variable projection.
    """

    moment_model: MomentModel
    entry_weights: Tensor
    weights: Tensor | None
    """The mixing weights, if they are known."""
    count: float | None
    """The effective number of observations; ``None`` for exact moments."""
    simplex: Simplex = "sphere"
    backend: Backend = "auto"
    nuisances: tuple[Nuisance, ...] = ()
    reweight: bool = True
    """Whether to finish with weights that follow each entry's variance."""

    @property
    def table(self) -> Table:
        return self.moment_model.space.table

    @property
    def target(self) -> Target:
        return self.moment_model.target

    @property
    def variance(self) -> float | None:
        return self.moment_model.variance

    @cached_property
    def linear(self) -> Linear:
        bias = self.target.bias
        if not self.moment_model.directions:
            nothing = bias.new_zeros(0, 0)
            return Linear(nothing, nothing.real, bias, nothing.real.new_zeros(0))
        directions = torch.cat(list(self.moment_model.directions.values()))
        low = directions.shape[1]
        weighted = (directions * self.entry_weights[:low]).conj()
        norms, axes = torch.linalg.eigh((weighted @ directions.T).real)
        kept = norms > _RANK_CUT * norms.max()
        mixing = (axes[:, kept] * norms[kept].rsqrt()).T
        basis, overlaps = mixing.to(bias.dtype) @ directions, mixing @ (weighted @ bias[:low]).real
        rest = torch.cat([bias[:low] - overlaps.to(bias.dtype) @ basis, bias[low:]])
        return Linear(basis, mixing, rest, overlaps)

    @cached_property
    def size(self) -> float:
        """The cost of a model that explains nothing, less the entries that an offset inflates."""
        factors = on(self.table.factors, self.entry_weights)
        kept = ((factors == 0) | (factors > self.table.means)).all(0)
        return float((self.entry_weights * squared(self.target.values))[kept].sum())

    def project(self, mixture: Mixture, values: Tensor | None = None) -> Projected:
        """The residual from the target, or from ``values`` ``(..., T)``, by variable projection."""
        linear, low = self.linear, self.linear.basis.shape[1]
        wanted = self.target.values if values is None else values
        left = residual(self.table.contract, mixture.coefficients, mixture.weights, wanted)
        taken = (left[..., :low] @ (linear.basis * self.entry_weights[:low]).conj().T).real
        if low:
            head = left[..., :low] - taken.to(left.dtype) @ linear.basis
            left = torch.cat([head, left[..., low:]], -1)
        if self.variance is None:
            along = self.entry_weights * linear.bias.conj()
            norm = (along * linear.bias).real.sum().clamp_min(torch.finfo(torch.float64).tiny)
            variance = (-(left * along).real.sum(-1) / norm).relu() + 0.0
        else:
            variance = left.real.new_full(left.shape[:-1], self.variance)
        amounts = -(taken + variance.unsqueeze(-1) * linear.overlaps) @ linear.mixing
        return Projected(left + variance.unsqueeze(-1) * linear.bias, variance, amounts)

    def recover(self, mixture: Mixture, projected: Projected | None = None) -> Recovered:
        """The signals, the noise and the nuisances' sizes that a mixture stands for."""
        projected = projected or self.project(mixture)
        directions = self.moment_model.directions
        parts = projected.amounts.split([len(rows) for rows in directions.values()] or [0], -1)
        amounts = dict(zip(directions, parts, strict=False))
        recovered = Recovered(
            mixture.coefficients, projected.variance.unsqueeze(-1) * self.target.noise
        )
        for nuisance in self.nuisances:
            recovered = nuisance.recover(self.moment_model, recovered, amounts.get(nuisance.name))
        return recovered

    def has_room_for(self, K: int) -> bool:
        """Whether the nuisances leave enough equations over that a fit of ``K`` means something."""
        moment_model, live = self.moment_model, self.target.noise > 0
        equations = int(self.table.reals()[moment_model.used.cpu()].sum()) - len(self.linear.basis)
        unknowns = K * (1 + float(moment_model.space.counts(self.target.noise)[live].sum()))
        return not self.nuisances or equations >= _ROOM * unknowns

    def terms(self, mixture: Mixture) -> Tensor:
        """The cost of one mixture split by degree: mean, power spectrum and bispectrum."""
        costs = self.entry_weights * squared(self.project(mixture).residual)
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
        excess = power - self.largest_variance() * noise
        return excess.maximum(_LEAST_SIGNAL * power) * (noise > 0)

    def draw(self, starts: int, K: int, generator: torch.Generator) -> Mixture:
        """Gaussian signals with the spectrum of the data."""
        power = self.signal_power()
        coefficients = power.sqrt() * white_noise(self.table, (starts, K), generator, power.device)
        weights = power.new_full((K,), 1 / K) if self.weights is None else self.weights
        return Mixture(coefficients, weights.expand(starts, K))

    def weighted_by_variance(self, mixture: Mixture, added: Tensor | None) -> Self:
        """The same problem, each entry weighted by its inverse variance were ``mixture`` true.

        ``added`` ``(T,)`` is any variance that the entries have beside that of sampling.
        """
        na, nb, nc = self.table.spread(self.recover(mixture).noise, 0.0)
        spread = torch.zeros_like(self.entry_weights)
        mixed = self.table.contract(mixture.coefficients, mixture.weights)
        for coefficients, weight in zip(mixture.coefficients, mixture.weights, strict=True):
            a, b, c = self.table.spread(squared(coefficients))
            spread += weight * (na * (b + nb) * (c + nc) + a * (nb * (c + nc) + b * nc))
            if self.weights is not None:
                # Class sizes vary by chance. Free weights follow that, and fixed ones cannot.
                alone = self.table.contract(coefficients[None], torch.ones_like(weight)[None])
                spread += weight * squared(alone - mixed)
        used = self.moment_model.used & ~self.moment_model.touching(self.target.noise == 0)
        precision = on(self.table.precision, spread)
        if added is not None and self.count is not None:
            spread += precision * self.count * added
        return replace(self, entry_weights=torch.where(used, precision / spread, 0.0))


def white_noise(
    table: Table, shape: tuple[int, ...], generator: torch.Generator, device: torch.device
) -> Tensor:
    """``(*shape, H)`` coefficients of unit white noise, the same on every device."""
    parts = torch.randn(*shape, table.coefficients, 2, generator=generator, dtype=torch.float32)
    scale = torch.where(table.real[:, None], torch.tensor([1.0, 0.0]), 0.5**0.5).double()
    return torch.view_as_complex(parts * scale).to(device)


# A fit is exact under this share of Problem.size, which allows for weights and a sigma that were
# rounded to float32.
EXACT = 1e-13
