"""Optics groups, each with its own noise spectrum and its own scale of the signal.

A filter gives every group the same noise. What signal it then has goes into the scale of its CTFs.
So one model of the noise serves all, and a group counts for as much as its signal is worth.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ...io import Batch, CTFTerms
from ...io.formats import listed
from ...selection import DEVIATIONS
from .. import fourier
from .._settings import SurveySettings
from ._particles import Particles, powers_of, rim_of


def by_shell(particles: Particles) -> Tensor:
    """``(n, 5, shells)`` on the CPU: the rim's power, the whole power, and the three of the CTF.

    Those are as in :class:`GroupSpectra`.
    """
    spectra, terms, side = particles.spectra, particles.ctfs, particles.spectra.shape[1]
    ctfs = fourier.transfer(terms, side, side)
    centring = fourier.shift_phases(terms.new_full((1, 2), -(side // 2)), side, side)
    matched = (spectra * centring).real * fourier.matched(terms, ctfs)
    applied = fourier.applied(terms, ctfs).square()
    planes = powers_of(rim_of(spectra)), powers_of(spectra), applied, matched, ctfs.square()
    return torch.stack([fourier.shell_means(plane.cpu()) for plane in planes], 1)


class GroupSpectra(NamedTuple):
    """Some images of each group. All but ``groups`` are ``(n, shells)``."""

    groups: Tensor
    powers: Tensor
    applied: Tensor
    """The square of what the image was multiplied by before it was stored."""
    matched: Tensor
    """The image about its centre, times its CTF."""
    gains: Tensor
    """The squared CTF."""

    def means(self, values: Tensor, counts: Tensor) -> Tensor:
        """Of each group, which has ``counts`` of the ``values``."""
        shares = values / counts[self.groups].view(-1, *[1] * (values.ndim - 1))
        return values.new_zeros(len(counts), *values.shape[1:]).index_add_(0, self.groups, shares)


class GroupTarget(NamedTuple):
    """The group that all others are made like."""

    noise: Tensor
    """Its power, by shell."""
    profile: Tensor
    """The first shells of its mean particle, free of the CTF."""


class Equaliser(NamedTuple):
    filters: Tensor
    """``(groups, shells)``."""
    fillers: Tensor
    """The same: the amplitude of noise that is added where a group has none to amplify."""
    scales: Tensor
    """The factors on each group's CTFs."""
    target: GroupTarget
    signals: Tensor
    """The scales as they were measured, even where they are too small to be used."""

    @classmethod
    def of(
        cls,
        spectra: GroupSpectra,
        sizes: Tensor,
        names: Sequence[int],
        target: GroupTarget | None,
        settings: SurveySettings,
    ) -> "Equaliser":
        """``sizes`` and ``names`` are of all the groups. Without a ``target``, one is chosen."""
        counts = spectra.groups.bincount(minlength=len(sizes)).double()
        noise = spectra.means(spectra.powers, counts)
        noise /= spectra.means(spectra.applied, counts).clamp_min(1e-30)
        first, inverses = slice(1, settings.profile_shells + 1), 1 / counts.clamp_min(1)
        coarse = spectra._replace(matched=spectra.matched[:, first], gains=spectra.gains[:, first])
        if target is None:
            best, target = _best_group(coarse, counts, sizes, noise)
            inverses = inverses + inverses[best]
        filters = _filters(noise, target.noise, inverses, settings).where(counts[:, None] > 0, 1.0)
        left = noise * filters.square()
        is_empty = (left < settings.least_noise * target.noise) & (counts[:, None] > 0)
        fillers = ((target.noise - left) * is_empty).sqrt()

        has_data, gains = (~is_empty)[spectra.groups, first], coarse.gains
        matched = coarse.matched * filters[spectra.groups, first]
        coarse = coarse._replace(matched=matched * has_data, gains=gains * has_data)
        scales, deviation = _scales(coarse, counts, target)
        errors = (deviation * inverses.sqrt()).nan_to_num(torch.inf, torch.inf)
        is_opposite = scales < -(DEVIATIONS * errors).clamp_min(settings.least_scale)
        if is_opposite.any():
            is_dark = is_opposite if target.profile[0] > 0 or is_opposite.all() else ~is_opposite
            which = listed([str(names[group]) for group in is_dark.nonzero()])
            others = "those that were fitted" if is_opposite.all() else "the others"
            raise ValueError(
                f"The particles of optics group {which} have the opposite contrast to {others}. "
                "Extract all in one contrast, or change the sign of their rlnCtfScalefactor, which "
                "is 1 if it is not given."
            )
        scales = 1 + _beyond(scales - 1, settings.scale_slack + settings.deviations * errors)
        # A model of next to no signal would take junk for particles, so such a group gets none.
        used = scales.where(scales > settings.least_scale, 1.0)
        return cls(filters.float(), fillers.float(), used.float(), target, scales)

    def apply(self, groups_in: Callable[[Batch], Tensor], batch: Batch) -> Batch:
        if not len(batch.values):
            return batch
        groups, ctfs, side = groups_in(batch), batch.ctfs, batch.values.shape[1]
        filters, fillers = (
            fourier.between_shells(own[groups], fourier.shells(side))
            for own in (self.filters, self.fillers)
        )
        if ctfs is not None:
            terms = CTFTerms.of(ctfs := ctfs.clone())
            terms.scale.mul_(self.scales[groups])
            filters *= self.scales[groups].where(terms.premultiplied > 0, 1.0)[:, None, None]
        values = fourier.filtered(batch.values, filters)
        if fillers.any():
            # The same in every pass. Without it, the other groups would look too noisy to keep.
            generator = torch.Generator().manual_seed(batch.number)
            if ctfs is not None:
                fillers = fillers * fourier.applied(ctfs, fourier.transfer(ctfs, side, side))
            noise = fourier.filtered(torch.randn(values.shape, generator=generator), fillers)
            values = values + noise.to(values.device)
        return replace(batch, values=values, ctfs=ctfs)


def _best_group(
    coarse: GroupSpectra, counts: Tensor, sizes: Tensor, noise: Tensor
) -> tuple[int, GroupTarget]:
    """That with the most images, the most fine detail and the strongest mean particle."""
    matched, squares, gains = (
        coarse.means(own, counts) for own in (coarse.matched, coarse.matched**2, coarse.gains)
    )
    chance = (squares - matched**2) / (counts[:, None] - 1).clamp_min(1)
    gains = gains.clamp_min(1e-30)
    strengths = ((matched**2 - chance) / gains * _weights(noise, gains.shape[1])).sum(1)
    detail = noise[:, noise.shape[1] // 2 :].sum(1) / noise.sum(1).clamp_min(1e-30)
    best = int((sizes * detail * strengths.clamp_min(1e-9)).argmax())
    return best, GroupTarget(noise[best], (matched / gains)[best])


def _scales(coarse: GroupSpectra, counts: Tensor, target: GroupTarget) -> tuple[Tensor, Tensor]:
    """The least-squares factors from the target's mean particle to each group's.

    It also gives the deviation that one image of each would have.
    """
    weighted = _weights(target.noise, len(target.profile)) * target.profile
    curvatures = coarse.means(coarse.gains @ (weighted * target.profile), counts).clamp_min(1e-30)
    slopes = coarse.matched @ weighted
    means = coarse.means(slopes, counts)
    scatter = (slopes - means[coarse.groups]).square().sum() / (counts - 1).clamp_min(0).sum()
    return means / curvatures, scatter.sqrt() / curvatures


def _weights(noise: Tensor, count: int) -> Tensor:
    """Of so many shells from the first. One that a high-pass filter emptied gets no more."""
    floored = noise.maximum(noise.mean(-1, keepdim=True) + 1e-30)
    return torch.arange(1, count + 1) / floored[..., 1 : count + 1]


def _filters(noise: Tensor, target: Tensor, inverses: Tensor, settings: SurveySettings) -> Tensor:
    """From each group's ``noise`` to the ``target``. ``inverses`` are one over their counts."""
    # A shell has about so many independent numbers at the rim.
    areas, powers = torch.arange(len(target)).double() + 0.5, torch.cat([target[None], noise])
    levels = (powers @ areas / areas.sum()).clamp_min(1e-30)[:, None]
    shapes = (powers / levels + settings.least_power).log()
    logs = _beyond(shapes[0] - shapes[1:], settings.deviations * (inverses[:, None] / areas).sqrt())
    logs[:, 0] = logs[:, 1]
    return (levels[0] / levels[1:] * logs.exp()).sqrt()


def _beyond(values: Tensor, chance: Tensor) -> Tensor:
    """Zero for those within ``chance``, and the whole of those beyond twice that."""
    return values.sign() * values.abs().minimum(2 * (values.abs() - chance).clamp_min(0))
