"""What was done to images before their moments were taken, and so must be done to a model's.

That is cropping, phase flipping, and whitening by the spectrum of the noise in the corners.
"""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy.optimize import least_squares
from torch import Tensor

from .._util.checks import Array
from ..io import CTFTerms
from . import fourier
from ._settings import EigenimageSettings

# So many CTFs, spread evenly over the defocus, stand for all.
_MOST_CTFS = 2048


@dataclass(frozen=True, eq=False)
class Optics:
    box: int
    """The images' side before they were cropped in Fourier space."""
    noise_power: Tensor | None = None
    """By shell, with a mean of one over the plane; ``None`` if the noise is white."""
    level: float = 0.0
    """The background, which whitening leaves alone."""
    ctfs: Tensor | None = None
    """Some of the images' :class:`CTFTerms`, as they are after cropping and flipping."""
    ctf_count: int = 0
    """How many images those stand for."""

    @classmethod
    def from_fields(cls, fields: Mapping[str, Array], side: int, origin: object) -> "Optics":
        power, ctfs = (
            torch.from_numpy(fields[name]) if name in fields else None
            for name in ("noise_power", "ctfs")
        )
        level, count = float(fields.get("level", 0.0)), int(fields.get("ctf_count", 0))
        is_sound = power is None or (power.shape == (side // 2 + 1,) and power.min() > 0)
        if ctfs is not None:
            is_sound &= ctfs.shape[1:] == CTFTerms.none(1).shape[1:] and min(count, len(ctfs)) > 0
            is_sound &= bool(ctfs.isfinite().all())
        if not is_sound:
            raise ValueError(f"{origin} holds damaged optics; compute the moments again.")
        return cls(int(fields.get("box", side)), power, level, ctfs, count)

    def fields(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def with_ctfs(self, ctfs: Tensor | None, count: int) -> "Optics":
        """``ctfs`` are those of all ``count`` images, or one for all."""
        if ctfs is None:
            return replace(self, ctfs=None, ctf_count=0)
        return replace(self, ctfs=_spread(ctfs, torch.ones(len(ctfs))), ctf_count=count)

    def join(self, other: "Optics") -> "Optics":
        ours, theirs = self.ctfs, other.ctfs
        if ours is None and theirs is None:
            return self
        if ours is None or theirs is None:
            raise ValueError("Cannot merge moments of images with CTFs and of images without.")
        count = self.ctf_count + other.ctf_count
        if torch.equal(ours, theirs):
            return replace(self, ctf_count=count)
        shares = [
            torch.full((len(ours),), self.ctf_count / len(ours)),
            torch.full((len(theirs),), other.ctf_count / len(theirs)),
        ]
        ctfs = _spread(torch.cat([ours, theirs]), torch.cat(shares), min(count, _MOST_CTFS))
        return replace(self, ctfs=ctfs, ctf_count=count)

    def power(self, side: int) -> Tensor:
        """The noise's, in the layout of ``rfft2``."""
        power = torch.ones(2).double() if self.noise_power is None else self.noise_power
        return fourier.between_shells(power, fourier.shells(side))

    def whitened(self, images: Tensor) -> Tensor:
        return self._filtered(images, -0.5)

    def coloured(self, images: Tensor) -> Tensor:
        """The reverse of :meth:`whitened`."""
        return self._filtered(images, 0.5)

    def _filtered(self, images: Tensor, exponent: float) -> Tensor:
        if self.noise_power is None:
            return images
        key = images.shape[-1], exponent
        if key not in self._filters:
            self._filters[key] = self.power(images.shape[-1]) ** exponent
        return fourier.filtered(images - self.level, self._filters[key]) + self.level

    @cached_property
    def _filters(self) -> dict[tuple[int, float], Tensor]:
        """They are kept, so that each goes up to a device once."""
        return {}


def _spread(ctfs: Tensor, shares: Tensor, count: int | None = None) -> Tensor:
    """``count`` of ``ctfs``, at even steps through their ``shares`` in the order of defocus."""
    phase = CTFTerms.of(ctfs).phase
    order, count = (phase[:, 1] + phase[:, 3]).argsort(), count or min(len(ctfs), _MOST_CTFS)
    ends = shares[order].double().cumsum(0)
    return ctfs[order[torch.searchsorted(ends, (torch.arange(count) + 0.5) * ends[-1] / count)]]


def noise_power(images: Tensor, settings: EigenimageSettings) -> Tensor:
    """By shell, with a mean of one over the plane.

    Cutting out the corners smears their spectrum in a known way. This finds the smooth spectrum
    that comes closest to theirs when it is smeared in the same way.
    """
    side, mask = images.shape[1], fourier.outside(images.shape[1])
    band = fourier.below_nyquist(side)
    corners = fourier.filtered(images - images.mean(0), band) * mask
    measured = fourier.shell_means(torch.fft.rfft2(corners).abs().square().mean(0))
    modes = fourier.shells(side).round().long().flatten().bincount()[: len(measured)]
    precision = (len(images) * modes * mask.double().mean()).sqrt()
    logs = _deconvolved(_smearing(mask, band), measured / measured.mean(), precision, settings)
    power = torch.from_numpy(logs).exp()
    plane = fourier.between_shells(power, fourier.shells(side))
    power = power * side**2 / (plane * fourier.copies(side)).sum()
    return power.clamp_min(settings.least_noise_power)


def _smearing(mask: Tensor, band: Tensor) -> Tensor:
    """``(shells, shells)``: the masked images' power from a unit of power at each shell."""
    side = len(mask)
    overlaps = fourier.to_images(torch.fft.rfft2(mask.double()).abs().square())
    columns = []
    for unit in torch.eye(side // 2 + 1, dtype=torch.float64):
        lags = fourier.to_images(fourier.between_shells(unit, fourier.shells(side)) * band)
        columns.append(fourier.shell_means(torch.fft.rfft2(lags * overlaps).real))
    matrix = torch.stack(columns, 1).clamp_min(0)
    return matrix / matrix.sum(1).mean()


def _deconvolved(
    smearing: Tensor, measured: Tensor, precision: Tensor, settings: EigenimageSettings
) -> Array:
    """The log spectrum."""
    matrix, logs, weights = smearing.numpy(), measured.double().log().numpy(), precision.numpy()
    falling = settings.noise_curvature / np.arange(1, len(logs) - 1)
    usual = np.maximum(falling, settings.least_noise_curvature)
    curvatures = np.diff(np.eye(len(logs)), 2, axis=0) / usual[:, None]

    def residuals(guess: Array) -> Array:
        return np.concatenate(
            [weights * (np.log(matrix @ np.exp(guess)) - logs), curvatures @ guess]
        )

    def jacobian(guess: Array) -> Array:
        parts = matrix * np.exp(guess)
        return np.concatenate([weights[:, None] * parts / parts.sum(1, keepdims=True), curvatures])

    return np.asarray(least_squares(residuals, logs, jacobian, bounds=(-50, 50), max_nfev=100).x)
