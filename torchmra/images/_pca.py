"""Steerable PCA: the few eigenimages, each of one angular frequency, that stand above the noise."""

import math

import torch
from torch import Tensor, nn

from .._checks import in_double
from ..data import Source
from ..monitor import Monitor
from ._bessel import check_side, fourier_bessel

# Images needed for each class, and in all, before a covariance says anything.
_LEAST_PER_CLASS, _LEAST_IMAGES = 10, 50
# The margin over the Marchenko-Pastur edge of pure noise, in units of 1 / sqrt(N).
_EDGE_MARGIN = 1.0
# Components under this share of the strongest cost much time and change the images little.
_WEAKEST = 1e-5


class SteerableBasis(nn.Module):
    """A differentiable map between images and ``H`` orthonormal coefficients.

    Rotating an image by ``t`` multiplies coefficient ``j`` by ``exp(-i frequencies[j] t)``.
    """

    centre: Tensor
    parts: Tensor

    def __init__(self, centre: Tensor, eigenimages: Tensor, frequencies: list[int]) -> None:
        super().__init__()
        self.frequencies = frequencies
        self.register_buffer("centre", centre)
        self.register_buffer(
            "parts", torch.stack([eigenimages.real, -eigenimages.imag], 1).flatten(0, 1)
        )

    def forward(self, images: Tensor) -> Tensor:
        """Coefficients ``(..., H)`` of images ``(..., side, side)``."""
        centred = (images - self.centre.to(images.dtype)).flatten(-2)
        with torch.autocast(images.device.type if not images.is_meta else "cpu", enabled=False):
            parts = centred @ self.parts.to(images.dtype).flatten(1).T
        return torch.complex(parts[..., 0::2], parts[..., 1::2])

    def synthesise(self, coefficients: Tensor) -> Tensor:
        """The images with these coefficients. One of a frequency above zero stands for two."""
        twice = coefficients.real.new_tensor([1 + (k > 0) for k in self.frequencies])
        parts = torch.view_as_real(coefficients * twice).flatten(-2)
        varying = (parts @ self.parts.to(parts.dtype).flatten(1)).unflatten(-1, self.centre.shape)
        return self.centre.to(parts.dtype).add(varying)


def find_basis(
    source: Source, K: int, sigma: float | None, monitor: Monitor
) -> tuple[SteerableBasis, float]:
    """The basis for ``K`` classes and the noise variance, from one pass over ``source``."""
    if source.total is not None:
        _check_enough(source.total, K)
    monitor.stage("basis", source.total, "images")
    count, mean, covariances = _covariances(source, monitor)
    _check_enough(count, K)
    spectra = [torch.linalg.eigh(covariance.cpu()) for covariance in covariances]
    values = [spectrum.eigenvalues.flip(0) for spectrum in spectra]

    def ranks(variance: float) -> list[int]:
        """K classes span at most K components of a frequency, and about their mean one fewer."""
        least = _WEAKEST * float(torch.cat(values).max())
        edges = [(1 + (math.sqrt(len(v)) + _EDGE_MARGIN) / math.sqrt(count)) ** 2 for v in values]
        above = [
            int((v > max(variance * e, least)).sum()) for v, e in zip(values, edges, strict=True)
        ]
        return [min(rank, K - (k == 0)) for k, rank in enumerate(above)]

    if sigma is None:
        guess = ranks(float(torch.cat(values).median()))
        rest = torch.cat([v[rank:] for v, rank in zip(values, guess, strict=True)])
        variance = max(float(rest.mean()), 0.0) if len(rest) else 0.0
    else:
        variance = sigma**2
    bessel, chosen = fourier_bessel(len(mean)), ranks(variance)
    if not any(chosen):
        raise ValueError(
            f"Nothing in these {count:,} images stands above noise of sigma = {variance**0.5:.3g}. "
            "Use more images, and check that they are centred and that sigma is right."
        )
    # Within one rank, frequencies count up: the table's runs are then long.
    picks = sorted((k > 0, rank, k) for k, count in enumerate(chosen) for rank in range(count))
    eigenimages = [
        bessel.combine(k, spectra[k].eigenvectors[None, :, -1 - rank]) for _, rank, k in picks
    ]
    # The basis vanishes on the rim, so the level outside the disc is carried separately.
    axis = torch.arange(len(mean)) - (len(mean) - 1) / 2
    background = mean.cpu()[axis.hypot(axis[:, None]) >= len(mean) / 2].mean()
    radial = bessel.analyse(mean.cpu()[None] - background)[:, bessel.slices[0]]
    centre = background + bessel.combine(0, radial)[0].real
    basis = SteerableBasis(centre, torch.cat(eigenimages), [k for *_, k in picks])
    return basis.to(mean.device), variance


def _covariances(source: Source, monitor: Monitor) -> tuple[int, Tensor, list[Tensor]]:
    """The count, the mean image, and the coefficients' covariance within each frequency."""
    count, total, pivot = 0, torch.zeros(()), None
    sums: list[Tensor] = []
    for batch in source.batches():
        if not len(images := batch.values):
            continue
        bessel = fourier_bessel(check_side(images.shape[1:]))
        if images.is_complex():
            raise ValueError("The images are complex; give real ones.")
        # Single precision is enough once the offset is gone.
        pivot = float(images.mean()) if pivot is None else pivot
        images = images - pivot
        coefficients = bessel.analyse(images)
        products = [
            in_double(coefficients[:, s].T @ coefficients[:, s].conj())
            for s in bessel.slices.values()
        ]
        sums = [a + b for a, b in zip(sums, products, strict=True)] if sums else products
        count, total = count + len(images), total + in_double(images.sum(0))
        monitor.advance(len(images))
    if pivot is None:
        raise ValueError("The source has no images; give it at least one valid one.")
    mean = total / count
    radial = bessel.analyse(mean[None])[0, bessel.slices[0]].real.double()
    covariances = [sums[0].real / count - radial.outer(radial), *(s / count for s in sums[1:])]
    return count, mean + pivot, covariances


def _check_enough(count: int, K: int) -> None:
    if count < (least := max(_LEAST_PER_CLASS * K, _LEAST_IMAGES)):
        raise ValueError(
            f"{count} images are too few: K = {K} takes at least {least}, and noisy data takes "
            "thousands. Give more images."
        )
