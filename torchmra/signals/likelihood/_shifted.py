"""Each row at its one best shift, for many signals at once. The search for classes runs on this."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from ...loss import as_reals, squared
from ._fourier import Fourier, shift_grid

# Shifts are rounded to so many steps in a sample, whose phases are looked up.
_STEPS = 8
# Products held at a time, and the most numbers in a signal at all its shifts. Beyond that, FFTs.
_BLOCK, _MATRIX = 1 << 19, 1 << 16


@dataclass(frozen=True)
class ShiftSettings:
    """Of rows that lie roughly in place, as windows about a trigger do."""

    bunched: float = 0.2
    """Shifts are bunched if the square of their mean phase in a class is over this."""
    usual: float = 0.8
    widening: float = 1.2
    least_width: float = 1.8
    """Their width is a multiple of the ``usual`` quantile, and at least so many samples. The search
    goes twice as far."""
    widest_cut: float = 0.125
    fading: float = 0.12
    """A shift wraps a window's ends around, so classes would form by its sign. The ends are cut off
    over that width, up to a share of the row, and then fade in over a share."""


@dataclass(frozen=True, eq=False)
class ShiftedRows:
    """See :class:`Alignable`. A pose is a shift, in samples. All is in single precision."""

    fourier: Fourier
    coefficients: Tensor
    """``(n, C, H)``, weighted so that their squares add up to a row's energy."""
    max_shift: float | None
    has_baselines: bool
    settings: ShiftSettings
    width: float | None = None
    """Of the shifts, if they are bunched."""
    stiffness: float = 0.0
    """What a shift of that width costs a product."""

    @classmethod
    def of(
        cls,
        fourier: Fourier,
        coefficients: Tensor,
        max_shift: float | None,
        settings: ShiftSettings,
        *,
        baselines: bool,
    ) -> Self:
        """From the rows' coefficients. Every channel gets the same weight."""
        coefficients = coefficients * (fourier.angles != 0) if baselines else coefficients
        coefficients = coefficients / coefficients.abs().max().clamp_min(1e-300)
        coefficients = coefficients * fourier.counts.sqrt()
        levels = squared(coefficients).sum(2).median(0).values
        levels = levels.where(levels > 1e-24, 1.0)
        coefficients = (coefficients / (len(levels) * levels[:, None]).sqrt()).to(torch.cfloat)
        return cls(fourier, coefficients, max_shift, baselines, settings)

    @property
    def values(self) -> Tensor:
        return as_reals(self.coefficients.flatten(1))

    @property
    def freedom(self) -> int:
        return self.fourier.reals

    def take(self, places: slice) -> Self:
        return replace(self, coefficients=self.coefficients[places].contiguous())

    def match(self, means: Tensor) -> tuple[Tensor, Tensor]:
        count = max(_BLOCK // (len(self.coefficients) * len(self._shifts)), 1)
        parts = [self._peaks(part) for part in self._signals(means).flatten(0, -3).split(count)]
        products, shifts = (
            torch.cat(own).view(*means.shape[:-1], -1) for own in zip(*parts, strict=True)
        )
        return products, shifts

    def aligned(self, poses: Tensor) -> Tensor:
        return as_reals((self.coefficients * self._undoing(poses)).flatten(-2))

    def means(self, members: Tensor, poses: Tensor) -> Tensor:
        """Each in the middle of its rows. Where shifts are even, each is aligned to the largest."""
        counts, L = members.sum(2, keepdim=True), self.fourier.L
        means = self._signals(members @ self.aligned(poses) / counts.clamp_min(1))
        if self.width is None and self.max_shift is None:
            largest = means[torch.arange(len(means)), counts[..., 0].argmax(1), None]
            cross = (means * largest.conj()).sum(2)
            moves = -(cross @ self._phases[:: _STEPS // 4].T).real.argmax(2) / 4
        else:
            moves = _phase_sums(members, poses, L).angle() * (L / (2 * math.pi))
        return as_reals((means * self._undoing(-moves)).flatten(2))

    def described(self, poses: Tensor) -> Tensor:
        aligned, fourier, settings = self.aligned(poses), self.fourier, self.settings
        if self.width is None or self.max_shift == 0:
            return aligned
        places = (torch.arange(fourier.L) + 0.5) / fourier.L
        inward = places.minimum(1 - places) - min(self.width / fourier.L, settings.widest_cut)
        taper = torch.sin(math.pi / 2 * (inward / settings.fading).clamp(0, 1)) ** 2
        samples = fourier.synthesise(self._signals(aligned) / fourier.counts.sqrt().float())
        if self.has_baselines:
            samples = samples - (samples @ (taper**2 / (taper @ taper)).to(samples))[..., None]
        return as_reals((samples * taper).view(*poses.shape, -1))

    def framed(self, members: Tensor, poses: Tensor, variance: float) -> Self:
        """With a Gaussian prior on the shifts, if they are bunched (by Rayleigh's test)."""
        L, settings = self.fourier.L, self.settings
        sums = _phase_sums(members[None], poses[None], L)[0]
        surplus = (squared(sums) / members.sum(1).clamp_min(1) - 1).sum() / len(poses)
        if surplus < settings.bunched and self.max_shift is None:
            return self
        offsets = (poses - sums.angle() @ members * (L / (2 * math.pi)) + L / 2) % L - L / 2
        width = settings.widening * float(offsets.abs().quantile(settings.usual))
        # The width is about 1.64 standard deviations.
        stiffness = 1.64**2 / 2 * variance
        return replace(self, width=max(width, settings.least_width), stiffness=stiffness)

    def _peaks(self, signals: Tensor) -> tuple[Tensor, Tensor]:
        shifts, count = self._shifts, len(self.coefficients)
        if len(shifts) * self.fourier.reals <= _MATRIX:
            moved = signals[:, None] * self._undoing(-shifts)
            products = (as_reals(moved.flatten(2)).flatten(0, 1) @ self.values.T).view(
                len(signals), -1, count
            )
        else:
            correlate = shift_grid(self.fourier, 1, self._reach).correlator(signals)
            products = correlate(self.coefficients).permute(1, 2, 0).contiguous()
        if self.width is not None:
            products -= self.stiffness * (shifts[:, None] / self.width).square()
        top, S = products.amax(1, keepdim=True), len(shifts)
        # Several times faster than argmax.
        places = torch.arange(S, dtype=torch.int16)[:, None]
        best = ((products == top) * places).amax(1, keepdim=True).long()
        below, above = products.gather(1, (best - 1) % S), products.gather(1, (best + 1) % S)
        vertex = ((above - below) / (2 * (2 * top - above - below))).nan_to_num().clamp(-0.5, 0.5)
        return top[:, 0], (shifts[best] + vertex)[:, 0]

    def _signals(self, values: Tensor) -> Tensor:
        """``(..., C, H)``, from ``(..., D)``."""
        return torch.unflatten(
            values.contiguous().view(torch.cfloat), -1, (self.fourier.channels, -1)
        )

    def _undoing(self, shifts: Tensor) -> Tensor:
        """``(..., 1, H)``: the phases that undo them."""
        places = (shifts * _STEPS).round().long() % len(self._phases)
        return self._phases.index_select(0, places.flatten()).view(*shifts.shape, 1, -1)

    @property
    def _reach(self) -> float | None:
        if self.width is None or self.max_shift is not None:
            return self.max_shift
        return min(2 * self.width + 2, (self.fourier.L - 1) // 2)

    @cached_property
    def _shifts(self) -> Tensor:
        return shift_grid(self.fourier, 1, self._reach).shifts.float()

    @cached_property
    def _phases(self) -> Tensor:
        angles = torch.arange(_STEPS * self.fourier.L)[:, None] / _STEPS * self.fourier.angles
        return torch.polar(torch.ones(()), (angles % (2 * math.pi)).float())


def _phase_sums(members: Tensor, shifts: Tensor, L: int) -> Tensor:
    """``(B, K)``: the sums of ``exp(2 pi i shift / L)``."""
    angles = shifts * (2 * math.pi / L)
    return torch.view_as_complex(members @ torch.stack([angles.cos(), angles.sin()], 2))
