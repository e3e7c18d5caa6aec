"""Descent on the moments' cost, in coordinates where it has no long, flat valley."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor
from torch.func import functional_call

from .._util.clock import Clock
from .._util.monitor import Monitor
from ..images import ImageMoments
from ..optim import adam_steps
from . import _fourier as fourier
from ._layers import VolumeMomentLoss, support
from ._metrics import SECTIONS
from ._settings import VolumeMomentFitSettings


class VolumeEstimate(NamedTuple):
    volumes: Tensor
    """In units of the noise's deviation."""
    weights: Tensor
    optics: Tensor
    """The microscope's shift and offset."""
    cost: float = torch.inf
    """After L-BFGS it includes the prior."""


_Objective: TypeAlias = Callable[[torch.Generator | None], tuple[VolumeEstimate, Tensor]]


class DescentStage(NamedTuple):
    waves: float | None
    """The finest that count, across the box; by default all."""
    views: int
    least_gain: float
    """The share of the cost that a round must gain for another to follow."""
    learns_weights: bool = False
    prior: float = 1.0
    """A factor on the prior's weight."""


@dataclass(eq=False)
class VolumeDescent:
    moments: ImageMoments
    settings: VolumeMomentFitSettings
    device: torch.device
    clock: Clock
    monitor: Monitor
    _losses: dict[int, VolumeMomentLoss] = field(default_factory=dict, init=False)

    def __post_init__(self) -> None:
        self.mask = support(self.moments.side).to(self.device)
        self.box = self.moments.side * (self.moments.pixel_size or 1.0)

    def loss(self, views: int) -> VolumeMomentLoss:
        if views not in self._losses:
            self._losses[views] = VolumeMomentLoss(self.moments, views).float().to(self.device)
        return self._losses[views]

    def misfit(
        self,
        estimate: VolumeEstimate,
        stage: DescentStage,
        generator: torch.Generator | None = None,
    ) -> Tensor:
        shift, offset = estimate.optics
        optics = {"microscope.shift": shift, "microscope.offset": offset}
        options = {"resolution": stage.waves and self.box / stage.waves, "generator": generator}
        volumes = self.moments.sigma * estimate.volumes
        cost: Tensor = functional_call(
            self.loss(stage.views), optics, (volumes, estimate.weights), options
        )
        return cost

    def run(self, start: VolumeEstimate, *stages: DescentStage) -> VolumeEstimate:
        """Until time is up. A stage that sees all waves is repeated for as long as that pays."""
        for stage in stages:
            for _ in range(1 if stage.waves else self.settings.most_rounds):
                if self.clock.expired():
                    return start
                before, start = self._round(start, stage)
                self.monitor.advance(self.settings.round_steps)
                if not start.cost < (1 - stage.least_gain) * before:
                    break
        return start

    @torch.enable_grad()
    def anneal(
        self, start: VolumeEstimate, stage: DescentStage, generator: torch.Generator
    ) -> VolumeEstimate:
        """Stochastic gradient descent. Volumes overfit any fixed choice of CTFs and shifts."""
        settings = self.settings
        moves, at_moves = self._coordinates(start, stage)
        of_volumes, of_weights, of_optics = moves
        amplitudes = _by_shell(start.volumes.cpu(), settings)[0].to(self.device)
        # Adam moves the weights and the optics. The volumes follow their gradient, with momentum.
        rates = [
            (of_weights, settings.adam_rate / settings.weight_step),
            (of_optics, settings.adam_rate),
        ]
        sgd = torch.optim.SGD(
            [of_volumes], settings.rate, settings.momentum, dampening=settings.momentum
        )
        steps = settings.random_steps
        for step in adam_steps(rates, steps, lambda done: 1 - done, betas=(0.9, 0.999), eps=1e-8):
            if self.clock.expired():
                break
            cost = at_moves(generator)[1]
            direction, of_weights.grad, of_optics.grad = torch.autograd.grad(cost, moves)
            # The cost has no natural scale, so only the gradient's direction is used.
            length = self._change(direction, amplitudes).norm() / start.volumes.norm()
            of_volumes.grad = direction / length
            sgd.param_groups[0]["lr"] = settings.rate * (1 - step / steps)
            sgd.step()
            self.monitor.advance()
        with torch.no_grad():
            ends = [self._with_cost(estimate, stage) for estimate in (start, at_moves(None)[0])]
        return self._logged(min(ends, key=lambda estimate: estimate.cost))

    def _with_cost(self, estimate: VolumeEstimate, stage: DescentStage) -> VolumeEstimate:
        """Its mean over fixed draws, plus the mean's error, so that no fit wins by chance."""
        generator, draws = torch.Generator().manual_seed(0), self.settings.cost_draws
        costs = torch.stack([self.misfit(estimate, stage, generator) for _ in range(draws)])
        return estimate._replace(cost=float(costs.mean().abs() + costs.std() / draws**0.5))

    def _logged(self, found: VolumeEstimate) -> VolumeEstimate:
        if self.monitor.logging:
            self.monitor.record({"cost/total": found.cost}, SECTIONS, found.volumes, found.weights)
        return found

    def _change(self, moves: Tensor, amplitudes: Tensor) -> Tensor:
        return (
            fourier.synthesise(fourier.analyse(moves) * amplitudes, self.moments.side) * self.mask
        )

    def _coordinates(
        self, start: VolumeEstimate, stage: DescentStage
    ) -> tuple[list[Tensor], _Objective]:
        """Moves of the volumes, the weights and the optics, and where those lead at what cost."""
        settings, base = self.settings, _unmixed(start)
        amplitudes, precisions = (
            tensor.to(self.device) for tensor in _by_shell(start.volumes.cpu(), settings)
        )
        precisions = precisions * (stage.prior * settings.prior / (self.moments.count or 1))
        moves = [torch.zeros_like(tensor, requires_grad=True) for tensor in start[:3]]
        of_optics = start.optics.new_tensor([settings.shift_step, settings.offset_step])

        def at_moves(generator: torch.Generator | None) -> tuple[VolumeEstimate, Tensor]:
            even = base + self._change(moves[0], amplitudes)
            logs = start.weights.log() + stage.learns_weights * settings.weight_step * moves[1]
            weights, optics = logs.softmax(0), start.optics + of_optics * moves[2]
            found = VolumeEstimate(_mixed(even, weights), weights, optics)
            spectra = fourier.analyse(even)
            prior = (precisions * (spectra.real.square() + spectra.imag.square())).sum()
            return found, self.misfit(found, stage, generator) + prior

        return moves, at_moves

    @torch.enable_grad()
    def _round(self, start: VolumeEstimate, stage: DescentStage) -> tuple[float, VolumeEstimate]:
        """Of L-BFGS: the cost before it, and where it ends."""
        moves, at_moves = self._coordinates(start, stage)

        def closure() -> Tensor:
            optimizer.zero_grad()
            cost = at_moves(None)[1] * scale
            cost.backward()
            return cost

        with torch.no_grad():
            before = float(at_moves(None)[1])
        # Torch's L-BFGS has absolute limits on the curvature.
        scale = 100 / max(before, 1e-20)
        optimizer = torch.optim.LBFGS(
            moves,
            max_iter=self.settings.round_steps,
            history_size=self.settings.history,
            line_search_fn="strong_wolfe",
            tolerance_grad=0,
            tolerance_change=0,
        )
        optimizer.step(closure)
        with torch.no_grad():
            found, cost = at_moves(None)
        return before, self._logged(found._replace(cost=float(cost)) if cost.isfinite() else start)


def reweighted(estimate: VolumeEstimate, weights: Tensor) -> VolumeEstimate:
    """With these weights, and with volumes that keep the mixture's mean and covariance."""
    return estimate._replace(volumes=_mixed(_unmixed(estimate), weights), weights=weights)


def _mixing(weights: Tensor) -> Tensor:
    """``(K, K)``: from volumes of equal weights to ones of these, of the same mean and covariance.

    A weight trades against its volume's scale, and only the third moment tells them apart. With
    this map, a change of the weights moves along that valley and not across it. It is the least
    rotation from the roots of equal weights to the roots of these, between two scalings.
    """
    K, roots = len(weights), weights.sqrt()
    equal = torch.full_like(roots, K**-0.5)
    both = equal + roots
    rotation = (
        torch.eye(K).to(roots) - both.outer(both) / (1 + equal @ roots) + 2 * roots.outer(equal)
    )
    return rotation * (equal / roots)[:, None]


def _mixed(even: Tensor, weights: Tensor) -> Tensor:
    return (_mixing(weights) @ even.flatten(1)).view_as(even)


def _unmixed(estimate: VolumeEstimate) -> Tensor:
    volumes, weights = estimate[:2]
    inverse = _mixing(weights).T * (len(weights) * weights)
    return (inverse @ volumes.flatten(1)).view_as(volumes)


def _by_shell(volumes: Tensor, settings: VolumeMomentFitSettings) -> tuple[Tensor, Tensor]:
    """The scale of each frequency's moves, and its prior's precision.

    The loss whitens by the projections' variance, and a slice meets less of each further shell.
    """
    spectra, noise = fourier.analyse(volumes), volumes.shape[-1] ** 2
    powers = fourier.shell_means(spectra.abs().square()).mean(0)
    variances = (powers - fourier.shell_means(spectra.real).square().mean(0)).clamp_min(0)
    waves = torch.arange(len(powers)).clamp_min(1)
    amplitudes = settings.shell_step * (waves * (variances + noise)).sqrt()
    precisions = 1 / (powers + settings.least_variance * noise)
    return fourier.on_shells(amplitudes), fourier.on_shells(precisions)
