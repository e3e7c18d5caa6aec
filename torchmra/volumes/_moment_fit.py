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
from ..loss import whitened_weights
from ..optim import FitOptions
from ..selection import Check, thresholds
from . import _fourier as fourier
from ._descent import DescentStage, VolumeDescent, VolumeEstimate, reweighted
from ._layers import RADIUS
from ._metrics import in_one_frame, likeness
from ._result import VolumeResult, judged
from ._starts import VolumeStarts, copies

# A start is noise of so many waves across the box, and the first stage sees no more. Each later
# stage sees this factor more.
_FIRST_WAVES, _FINER = 3, 1.3
# The first volumes, in units of the noise's deviation over the root of the side.
_FIRST_SCALE = 0.9
# The first shifts' deviation, in pixels. At zero it has no gradient. Less counts as none.
_FIRST_SHIFT = 0.3
# Views for each squared wave: in the starts, and at the end.
_ROUGH_VIEWS, _FINE_VIEWS, _LEAST_VIEWS = 2.0, 3.5, 60
# A start goes on while a round gains this share of its cost, and the best one for the second.
_START_GAIN, _LAST_GAIN = 0.1, 0.02
# To see how firmly the moments hold a weight, its log is moved this far either way, and let go.
# That fit has a weaker prior, so that the prior's pull on the weight shows too.
_PUSH, _WEAKER = 0.6, 0.1


def fit_moments(
    moments: ImageMoments, K: int, options: FitOptions, clock: Clock, monitor: Monitor
) -> VolumeResult:
    descent = VolumeDescent(moments, inner(moments).packed.device, clock, monitor)
    search = _VolumeMomentSearch(
        descent, K, VolumeStarts(options.restarts, check_seed(options.seed), 2 * RADIUS)
    )
    while not search.starts or not (clock.expired() or search.starts.is_over):
        search.add_start()
    best = search.finished()
    errors, order = search.weight_errors(best), best.weights.cpu().argsort(descending=True)
    cost = search.misfit(best)
    volumes = in_one_frame(best.volumes.cpu()[order], 2 * RADIUS)
    result = VolumeResult(
        volumes=moments.sigma * volumes,
        weights=best.weights.cpu().double()[order],
        sigma=moments.sigma,
        cost=cost,
        start_costs=torch.tensor(search.starts.costs, dtype=torch.float64),
        converged=not clock.expired(),
        count=moments.count or 0,
        seed=search.starts.seed,
        method="moments",
        pixel_size=moments.pixel_size,
        weight_errors=errors[order] if K > 1 and not clock.expired() else None,
        shift_spread=float(best.optics[0].abs()) * (moments.pixel_size or 1.0),
    )
    stabilities = search.starts.stabilities()
    alike = likeness(torch.stack([volumes, volumes]), 2 * RADIUS)
    misfit = Check("poor_fit", cost / search.allowed_cost(best), 1.0)
    return judged(result, None if stabilities is None else stabilities[order], alike, misfit)


@dataclass(eq=False)
class _VolumeMomentSearch:
    descent: VolumeDescent
    K: int
    starts: VolumeStarts

    def __post_init__(self) -> None:
        descent = self.descent
        finest = descent.box / float(descent.loss(_LEAST_VIEWS).wavelengths.min())
        self._is_random = image_space_of(inner(descent.moments)).optics.ctfs is not None
        """Whether the particles' optics differ, and so must be drawn anew in each step."""

        def views(waves: float, density: float) -> int:
            return max(round(density * waves**2), _LEAST_VIEWS)

        count = max(math.floor(math.log(finest / _FIRST_WAVES, _FINER)), 0)
        ladder = [_FIRST_WAVES * _FINER**step for step in range(count)]
        self._coarse = [DescentStage(waves, views(waves, _ROUGH_VIEWS)) for waves in ladder]
        self._fine = DescentStage(None, views(finest, _ROUGH_VIEWS))
        self.last = DescentStage(None, views(finest, _FINE_VIEWS), _LAST_GAIN, learns_weights=True)
        self._found: list[VolumeEstimate] = []

    def add_start(self) -> None:
        """One that time cuts short is kept only if there is no other."""
        descent, number, K = self.descent, len(self.starts), self.K
        generator, is_split = self.starts.generator(number), K > 1 and self.starts.splits_next
        descent.monitor.stage(f"start {number + 1}", None, "steps")
        found = descent.run(
            self._random(1 if is_split else K, generator), *self._coarse, self._fine
        )
        if is_split:
            weights = found.weights.repeat(K) / K
            found = found._replace(volumes=copies(found.volumes[0], K, generator), weights=weights)
            found = descent.run(found, *self._coarse[-1:], self._fine)
        found = descent.run(found, self._fine._replace(least_gain=_START_GAIN, learns_weights=True))
        if not number and found.optics[0].abs() > _FIRST_SHIFT:
            self._is_random = True
        if self._is_random:
            found = descent.anneal(found, self._fine._replace(learns_weights=True), generator)
        if not (number and descent.clock.expired()):
            self._found.append(found)
            self.starts.add(found.volumes.cpu(), found.cost)

    def finished(self) -> VolumeEstimate:
        self.descent.monitor.stage("finishing", None, "steps")
        return self._settled(self._found[self.starts.best], self.last)

    def misfit(self, best: VolumeEstimate) -> float:
        return best.cost if self._is_random else float(self.descent.misfit(best, self.last))

    def _settled(self, start: VolumeEstimate, *stages: DescentStage) -> VolumeEstimate:
        if self._is_random:
            return self.descent.anneal(start, stages[0], self.starts.generator(self.starts.most))
        return self.descent.run(start, *stages)

    def weight_errors(self, best: VolumeEstimate) -> Tensor:
        """From fits that begin off the mark, and from the other starts that agree, or else all."""
        matches = self.starts.matches().items()
        alike = [match for match in matches if match[1][0].min() >= thresholds.SAME_START]
        others = [self._found[n].weights.cpu()[order] for n, (_, order) in alike or matches]
        # With fewer than three volumes, the other weights fix the last.
        axes = torch.eye(self.K)[: self.K if self.K > 2 else self.K - 1]
        self.descent.monitor.stage("testing the weights", None, "steps")
        freer = self.last._replace(prior=_WEAKER)
        for push in _PUSH * torch.cat([axes, -axes]):
            start = reweighted(best, (best.weights.log() + push.to(best.weights)).softmax(0))
            others.append(self._settled(start, freer, freer).weights.cpu())
        weights = best.weights.cpu().double()
        squares = (torch.stack(others or [weights]) - weights).square().mean(0)
        return (squares + weights * (1 - weights) / (self.descent.moments.count or 1)).sqrt()

    def allowed_cost(self, best: VolumeEstimate) -> float:
        """What the moments' own noise leaves, and a share of what spherical volumes would."""
        moments = self.descent.moments
        table = image_space_of(inner(moments)).table
        noise = float(whitened_weights(table, torch.zeros(())).sum()) / (moments.count or 1)
        spectra = fourier.spherical_part(fourier.analyse(best.volumes.cpu()))
        flat = best._replace(volumes=fourier.synthesise(spectra, moments.side).to(best.volumes))
        left = float(self.descent.misfit(flat, self.last))
        return thresholds.OVER_MOMENTS_NOISE * noise + thresholds.UNEXPLAINED * left

    def _random(self, K: int, generator: torch.Generator) -> VolumeEstimate:
        side, device = self.descent.moments.side, self.descent.device
        spectra = fourier.analyse(torch.randn(K, side, side, side, generator=generator))
        spectra *= fourier.shells(fourier.reach_of(side)) <= _FIRST_WAVES
        volumes = _FIRST_SCALE / side**0.5 * fourier.synthesise(spectra, side).to(device)
        weights, optics = volumes.new_full((K,), 1 / K), volumes.new_tensor([_FIRST_SHIFT, 0.0])
        return VolumeEstimate(volumes * self.descent.mask, weights, optics)
