"""Volumes and weights from moments alone: random starts, from coarse to fine, and a verdict."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._util.checks import check_seed
from .._util.clock import Clock
from .._util.face import inner
from .._util.monitor import Monitor
from ..images import ImageMoments, image_space_of
from ..optim import FitOptions
from ..selection import Check
from . import _fourier as fourier
from ._descent import DescentStage, VolumeDescent, VolumeEstimate, reweighted
from ._layers import RADIUS
from ._metrics import in_one_frame, likeness
from ._result import VolumeResult, judged
from ._settings import VolumeSettings
from ._starts import VolumeStarts


def fit_moments(
    moments: ImageMoments,
    K: int,
    options: FitOptions,
    settings: VolumeSettings,
    clock: Clock,
    monitor: Monitor,
) -> VolumeResult:
    device, seed, diameter = inner(moments).packed.device, check_seed(options.seed), 2 * RADIUS
    descent = VolumeDescent(moments, settings.moment_fit, device, clock, monitor)
    starts = VolumeStarts(
        options.restarts,
        clock,
        seed=seed,
        diameter=diameter,
        settings=settings.starts,
        alignment=settings.alignment,
    )
    search = _VolumeMomentSearch(descent, K, starts)
    while not starts.is_over:
        search.add_start()
    best = search.finished()
    errors, order = search.weight_errors(best), best.weights.cpu().argsort(descending=True)
    cost = search.misfit(best)
    volumes = in_one_frame(best.volumes.cpu()[order], diameter, settings.alignment, clock)
    alike = likeness(volumes, diameter, settings.alignment, clock)
    result = VolumeResult(
        volumes=moments.sigma * volumes,
        weights=best.weights.cpu().double()[order],
        sigma=moments.sigma,
        cost=cost,
        start_costs=torch.tensor(starts.costs, dtype=torch.float64),
        converged=not clock.expired(),
        count=moments.count or 0,
        seed=seed,
        method="moments",
        pixel_size=moments.pixel_size,
        weight_errors=errors[order] if K > 1 and not clock.expired() else None,
        shift_spread=float(best.optics[0].abs()) * (moments.pixel_size or 1.0),
    )
    misfit = Check("poor_fit", cost / search.allowed_cost(best), 1.0)
    same = Check("same_volumes", alike, settings.starts.same_volume)
    # If time ran out, copies of one volume may have gone unnoticed.
    stabilities = (
        None if K > 1 and clock.expired(settings.alignment.grace) else starts.stabilities()
    )
    return judged(result, stabilities, order, settings.starts, same, misfit)


@dataclass(eq=False)
class _VolumeMomentSearch:
    descent: VolumeDescent
    K: int
    starts: VolumeStarts

    def __post_init__(self) -> None:
        descent, settings = self.descent, self.descent.settings
        finest = descent.box / float(descent.loss(settings.least_views).wavelengths.min())
        self._is_random = image_space_of(inner(descent.moments)).optics.ctfs is not None
        """Whether the particles' optics differ, and so must be drawn anew in each step."""

        def views(waves: float, density: float = settings.rough_views) -> int:
            return max(round(density * waves**2), settings.least_views)

        count = max(math.floor(math.log(finest / settings.first_waves, settings.finer)), 0)
        ladder = [settings.first_waves * settings.finer**step for step in range(count)]
        self._coarse = [DescentStage(waves, views(waves), settings.round_gain) for waves in ladder]
        self._fine = DescentStage(None, views(finest), settings.round_gain)
        last_views = views(finest, settings.fine_views)
        self.last = DescentStage(None, last_views, settings.last_gain, learns_weights=True)
        self._found: list[VolumeEstimate] = []

    def add_start(self) -> None:
        """If time runs out during it, it is kept only if it is the first."""
        descent, settings = self.descent, self.descent.settings
        number, K = len(self.starts), self.K
        # Every other start finds one volume first, and lets copies of it part.
        generator, is_split = self.starts.generator(number), K > 1 and number % 2 == 0
        descent.monitor.stage(f"start {number + 1}", None, "steps")
        found = descent.run(
            self._random(1 if is_split else K, generator), *self._coarse, self._fine
        )
        if is_split:
            noise = torch.randn(K, *found.volumes.shape[1:], generator=generator)
            volumes = found.volumes * (1 + settings.jitter * noise).to(descent.device)
            found = found._replace(volumes=volumes, weights=found.weights.repeat(K) / K)
            found = descent.run(found, *self._coarse[-1:], self._fine)
        weighted = self._fine._replace(least_gain=settings.start_gain, learns_weights=True)
        found = descent.run(found, weighted)
        if number == 0 and found.optics[0].abs() > settings.first_shift:
            self._is_random = True
        if self._is_random:
            found = descent.anneal(found, weighted, generator)
        if number == 0 or not descent.clock.expired():
            self._found.append(found)
            self.starts.add(found.volumes.cpu(), found.cost)

    def finished(self) -> VolumeEstimate:
        self.descent.monitor.stage("finishing", None, "steps")
        return self._settled(self._found[self.starts.best], self.last)

    def misfit(self, best: VolumeEstimate) -> float:
        return best.cost if self._is_random else float(self.descent.misfit(best, self.last))

    def _settled(self, start: VolumeEstimate, *stages: DescentStage) -> VolumeEstimate:
        if self._is_random and not self.descent.clock.expired():
            return self.descent.anneal(start, stages[0], self.starts.generator(self.starts.most))
        return self.descent.run(start, *stages)

    def weight_errors(self, best: VolumeEstimate) -> Tensor:
        """From the scatter of other starts, and of fits that begin with wrong weights.

        The starts that found the best one's volumes are used. If there are none, all are.
        """
        settings, matches = self.descent.settings, self.starts.matches()
        same_start = self.starts.settings.same_start
        alike = [n for n, (correlations, _) in matches.items() if correlations.min() >= same_start]
        others = [self._found[n].weights.cpu()[matches[n][1]] for n in alike or matches]
        # With fewer than three volumes, the other weights fix the last.
        axes = torch.eye(self.K)[: self.K if self.K > 2 else self.K - 1]
        self.descent.monitor.stage("testing the weights", None, "steps")
        freer = self.last._replace(prior=settings.weaker_prior)
        for push in settings.push * torch.cat([axes, -axes]):
            if self.descent.clock.expired():
                break
            start = reweighted(best, (best.weights.log() + push.to(best.weights)).softmax(0))
            others.append(self._settled(start, freer, freer).weights.cpu())
        weights = best.weights.cpu().double()
        squares = (torch.stack(others or [weights]) - weights).square().mean(0)
        return (squares + weights * (1 - weights) / (self.descent.moments.count or 1)).sqrt()

    def allowed_cost(self, best: VolumeEstimate) -> float:
        """What the moments' own noise leaves, and a share of what spherical volumes would."""
        moments, settings = self.descent.moments, self.descent.settings
        noise = self.descent.loss(self.last.views).noise_floor()
        spectra = fourier.spherical_part(fourier.analyse(best.volumes.cpu()))
        flat = best._replace(volumes=fourier.synthesise(spectra, moments.side).to(best.volumes))
        left = float(self.descent.misfit(flat, self.last))
        return settings.over_noise * noise + settings.unexplained * left

    def _random(self, K: int, generator: torch.Generator) -> VolumeEstimate:
        settings, side = self.descent.settings, self.descent.moments.side
        spectra = fourier.analyse(torch.randn(K, side, side, side, generator=generator))
        spectra *= fourier.shells(fourier.reach_of(side)) <= settings.first_waves
        noise = fourier.synthesise(spectra, side).to(self.descent.device)
        volumes = settings.first_scale / side**0.5 * noise
        weights = volumes.new_full((K,), 1 / K)
        optics = volumes.new_tensor([settings.first_shift, 0.0])
        return VolumeEstimate(volumes * self.descent.mask, weights, optics)
