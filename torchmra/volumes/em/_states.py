"""Classes in the principal volumes' coordinates, and what held-out particles say of them.

Each half of the particles finds its own principal volumes. The other half took no part in that,
so in its coordinates noise has exactly the variance that the model gives it.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from ...selection import DEVIATIONS, Effect
from .._settings import VarianceSettings
from ._variance import MapResiduals, Quadratics, ResidualPCA, neighbours_share, quadratics_of


class Variability(NamedTuple):
    """What the analysis has found. Checkpoints hold its fields by name.

    Variances are in units of the noise's in one particle.
    """

    volumes: Tensor
    """``(r, n, n, n)``: the principal volumes."""
    variances: Tensor
    """``(r,)``: of held-out particles, along each; zero if it is not significant."""
    variance_map: Tensor
    agreements: Tensor
    """``(K,)``: the correlation of each class's probabilities by the two halves' volumes."""
    redundant: Tensor
    """``(K,)``: which classes held-out particles can do without, by merging them."""
    least_difference: Tensor
    """The share of the molecule that must come and go, in half of the particles, to be found."""
    neighbours: Tensor
    """Of the variance: roughly the share that may be theirs."""
    slack: Tensor
    """The share of the map's energy that better poses would explain."""
    of_molecules: Tensor = torch.tensor(False)
    """Whether the classes were found as separate molecules, and not from the residuals."""
    asymmetry: Tensor = torch.tensor(0.0)
    """The share of the first principal volume that breaks a symmetry which was not imposed."""

    @classmethod
    def from_fields(cls, fields: Mapping[str, Any]) -> "Variability":
        return cls(*(torch.as_tensor(fields[name]) for name in cls._fields))


class States(NamedTuple):
    """A mixture of points in the coordinates."""

    centres: Tensor
    """``(K, r)``."""
    weights: Tensor

    @classmethod
    def of(cls, data: Quadratics, responsibilities: Tensor) -> "States":
        """The M-step. Leading dimensions are a batch of mixtures."""
        curvatures = (responsibilities.mT @ data.curvatures.flatten(1)).unflatten(
            -1, data.curvatures.shape[1:]
        )
        centres = torch.linalg.solve(
            curvatures + torch.eye(data.slopes.shape[1]),
            (responsibilities.mT @ data.slopes)[..., None],
        )
        return cls(centres[..., 0], normalize(responsibilities.sum(-2) + 1, p=1, dim=-1))

    def log_odds(self, data: Quadratics) -> Tensor:
        """``(n, K)``."""
        squares = (self.centres[..., None] * self.centres[..., None, :]).flatten(-2)
        halves = data.curvatures.flatten(1) @ squares.mT / 2
        return data.slopes @ self.centres.mT - halves + self.weights.log()[..., None, :]

    def responsibilities(self, data: Quadratics) -> Tensor:
        # Denormal numbers are slow.
        return self.log_odds(data).log_softmax(-1).clamp_min(-30).exp()


def best_states(
    data: Quadratics, K: int, settings: VarianceSettings, generator: torch.Generator
) -> States:
    """By EM, from starts whose centres are the coordinates of random particles."""
    chosen = torch.randint(len(data.slopes), (settings.mixture_starts, K), generator=generator)
    states = States(data.posterior()[0][chosen], torch.full(chosen.shape, 1 / K))
    for _ in range(settings.mixture_steps):
        states = States.of(data, states.responsibilities(data))
    best = states.log_odds(data).logsumexp(2).sum(1).argmax()
    return States(states.centres[best], states.weights[best])


def _blurred_likelihood(data: Quadratics, states: States, settings: VarianceSettings) -> float:
    """The greatest, if each class is a Gaussian about its centre, and all have one covariance.

    Errors in the poses and in the volumes spread a class. Points would take that for more classes.
    """
    identity = torch.eye(data.slopes.shape[1])
    spread = settings.first_spread * identity
    for _ in range(settings.blurred_steps):
        shrink = torch.linalg.inv(identity + spread @ data.curvatures)
        covariances, slopes = shrink @ spread, data.slopes[:, :, None]
        widened = Quadratics(data.curvatures @ shrink, (shrink.mT @ slopes)[..., 0])
        shared = (slopes.mT @ covariances @ slopes).sum() + shrink.logdet().sum()
        likelihood = states.log_odds(widened).logsumexp(1).sum() + shared / 2
        responsibilities = states.responsibilities(widened)
        states = States.of(widened, responsibilities)
        offsets = covariances @ (slopes - data.curvatures @ states.centres.T)
        spread = ((offsets * responsibilities[:, None]) @ offsets.mT + covariances).mean(0)
    return float(likelihood)


def _excess(held_out: Sequence[Quadratics], axes: slice) -> Effect:
    """The variance along these axes beyond the noise's, from the likelihood's score at zero."""
    scores, informations, noise = [], [], []
    for data in held_out:
        curvatures, slopes = data.about(data.mean())
        curvatures, slopes = curvatures[:, axes, axes], slopes[:, axes]
        noise.append(curvatures.diagonal(0, 1, 2).sum(1))
        scores.append(slopes.square().sum(1) - noise[-1])
        informations.append(curvatures.square().sum((1, 2)))
    unit = float(torch.cat(noise).mean() / (torch.cat(informations).sum() + 1e-30))
    return Effect(unit * float(torch.cat(scores).sum()), unit * float(torch.cat(scores).norm()))


def _deviations(effect: Effect) -> float:
    return effect.size / (effect.standard_error + 1e-30)


@dataclass(eq=False)
class StateAnalysis:
    pca: ResidualPCA
    halves: Sequence[Sequence[MapResiduals]]
    most: int
    """Of the classes."""
    generator: torch.Generator
    hints: Tensor | None = None
    """Differences that the user's references show. The principal volumes start from them too."""

    def __post_init__(self) -> None:
        pca = self.pca
        self._settings = settings = pca.settings
        self.count = min(self.most + 1, settings.most_components)
        blocks, own = [*self.halves[0], *self.halves[1]], []
        for half in self.halves:
            start = pca.random(self.count, self.generator)
            own.append(pca.fitted(half, start, range(settings.half_steps)))
        # References may have been made from these particles, so the halves do without them.
        both = torch.cat(own if self.hints is None else [*own, self.hints]).flatten(1)
        leading = torch.linalg.eigh(both @ both.T).eigenvectors[:, -self.count :]
        start = (leading.T @ both).view_as(own[0]) / math.sqrt(2)
        steps = range(settings.half_steps, settings.half_steps + settings.joint_steps)
        self.volumes = pca.fitted(blocks, start, steps)
        self._data = quadratics_of(blocks, self.volumes, pca.backend)
        self._by_half = [quadratics_of(blocks, volumes, pca.backend) for volumes in own]
        energies = torch.cat([block.energies for block in blocks])
        self._energy = float(energies.mean())
        self._slack = torch.cat([block.slacks for block in blocks]).mean() / (self._energy + 1e-30)
        self._least = max(settings.least_variance, settings.least_share * self._energy)
        is_second = torch.arange(len(energies)) >= sum(len(b.energies) for b in self.halves[0])
        self._held_out = [self._by_half[0].take(is_second), self._by_half[1].take(~is_second)]
        self._each = [_excess(self._held_out, slice(c, c + 1)) for c in range(self.count)]
        leading_ones = (_excess(self._held_out, slice(c + 1)) for c in range(self.count))
        self._evidence = max(leading_ones, key=_deviations)

    @cached_property
    def supported(self) -> int:
        """How many classes the held-out particles need."""
        settings, most, (size, error) = self._settings, self.most, self._evidence
        if most == 1 or size <= max(DEVIATIONS * error, self._least):
            return 1
        if most == 2:
            return 2
        # Two classes are the least that describe a real variance, even if it has one peak.
        real = [c for c, own in enumerate(self._each) if self._is_real(own)]
        axes, scores = torch.eye(self.count)[:, real or [0]], torch.zeros(most - 1)
        for data in (own.along(axes) for own in self._held_out):
            price = settings.price * (axes.shape[1] + 1) * math.log(len(data.slopes))
            for K in range(2, most + 1):
                states = best_states(data, K, settings, self.generator)
                scores[K - 2] += _blurred_likelihood(data, states, settings) - price * K
        return int(scores.argmax()) + 2

    def states(self, K: int) -> States:
        return best_states(self._data, K, self._settings, self.generator)

    def most_states(self, least_weight: float) -> States:
        """As many as are supported, or fewer if one would be too small to give a map."""
        mixtures = map(self.states, range(self.supported, 0, -1))
        return next(own for own in mixtures if own.weights.min() >= least_weight)

    def states_of(self, responsibilities: Tensor) -> States:
        """Of classes that were found otherwise."""
        return States.of(self._data, responsibilities)

    def judged(self, states: States) -> Variability:
        settings, responsibilities = self._settings, states.responsibilities(self._data)
        supported = min(self.supported, len(states.weights))
        first, second = (
            States.of(data, responsibilities).responsibilities(data) for data in self._by_half
        )
        first, second = (normalize(own - own.mean(0), dim=0) for own in (first, second))
        variances = torch.tensor([own.size if self._is_real(own) else 0.0 for own in self._each])
        # A volume that was fitted to noise is not counted as variance.
        fitted = self._data.curvatures.mean(0).diagonal()
        shares = (variances / (fitted + 1e-30)).clamp_max(1)
        K, count = len(states.weights), len(responsibilities) * self.pca.symmetry.order
        least = max(settings.found_variance / math.sqrt(count), self._least)
        variance_map = torch.tensordot(shares, self.volumes.square(), 1)
        # One pair can be merged for each class too many, and all can if there is no variance.
        spare = self._pairs(states) if supported == 1 else self._pairs(states)[: K - supported]
        return Variability(
            self.volumes,
            variances,
            variance_map,
            (first * second).sum(0).clamp_min(0),
            torch.isin(torch.arange(K), spare),
            torch.tensor(min(least / (settings.part_energy * self._energy + 1e-30), 1.0)),
            torch.tensor(neighbours_share(self.pca.consensus, variance_map, self.pca.diameter)),
            self._slack,
        )

    def _is_real(self, variance: Effect) -> bool:
        return _deviations(variance) > self._settings.real_axis and variance.size > self._least

    def _pairs(self, states: States) -> Tensor:
        """``(n, 2)``: all pairs of classes, by how much their merging would lose."""
        pairs = torch.combinations(torch.arange(len(states.weights)))
        offsets = states.centres[pairs].diff(dim=1)[:, 0]
        losses = self._energies(offsets) / (1 / states.weights[pairs]).sum(1)
        return pairs[losses.argsort()]

    def _energies(self, offsets: Tensor) -> Tensor:
        return ((offsets @ self._data.curvatures.mean(0)) * offsets).sum(1)
