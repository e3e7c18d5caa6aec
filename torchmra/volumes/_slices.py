"""Projection and back-projection, as central slices of the volumes' Fourier transforms.

``grids`` ``(K, ...)`` are spectra, and are interpolated linearly. Slice ``j`` is of grid
``which[j]``, at the frequencies ``rotations[j] @ (x, y, 0)`` for each ``(x, y)`` of ``plane``
``(2, P)``, which is in steps of the grid.
"""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._kernels import slices as kernels
from .._kernels.native import split, use_kernels
from .._util.checks import Array, Backend
from .._util.hooks import is_eager
from . import _fourier as fourier
from ._symmetry import PointGroup

# Frequencies to a wave in the grids that are sliced. At two, the error is about 2% of a slice.
FINENESS = 2
# About the multiply-adds that one point is worth.
POINT_WORK = 200
# A slice's residual leaks to frequencies that it has no precision at. So each is also held to its
# old value, by this share of the mean precision of its shell or the next.
_DAMPING = 0.05


def each_in_each(K: int, views: Tensor) -> tuple[Tensor, Tensor]:
    """``which`` and ``rotations`` for each of ``K`` grids in each of ``views``, grid by grid."""
    return torch.arange(K * len(views), device=views.device) // len(views), views.repeat(K, 1, 1)


def extract(
    grids: Tensor, which: Tensor, rotations: Tensor, plane: Tensor, backend: Backend
) -> Tensor:
    """``(n, P)``."""
    if not use_kernels(backend, grids.device):
        flat, (signs, corners) = grids.flatten(), _corners(grids, which, rotations, plane)
        values = torch.stack([flat[places] * shares for places, shares in corners]).sum(0)
        return _mirrored(values, signs)
    values = grids.new_empty(len(which), plane.shape[1])
    parts, found, points = as_array(grids), as_array(values), as_array(plane)
    classes, turns = as_array(which), as_array(rotations)

    def task(start: int, stop: int) -> None:
        kernels.extract(parts, classes[start:stop], turns[start:stop], points, found[start:stop])

    split(task, len(which), work=POINT_WORK * values.numel())
    return values


def insert(
    grids: Tensor, which: Tensor, rotations: Tensor, plane: Tensor, values: Tensor, backend: Backend
) -> None:
    """Add ``values`` ``(n, P)``, real or complex, to ``grids``: the adjoint of :func:`extract`."""
    if not use_kernels(backend, grids.device):
        signs, corners = _corners(grids, which, rotations, plane)
        values = _mirrored(values, signs) if values.is_complex() else values
        for places, shares in corners:
            grids.view(-1).index_add_(0, places.flatten(), (values * shares).flatten())
        return
    parts, given = as_array(grids), as_array(values)
    if not values.is_complex():
        parts, given = parts[..., None], given[..., None]
    classes, turns, points = as_array(which), as_array(rotations), as_array(plane)

    def task(start: int, stop: int) -> None:
        for k in range(start, stop):
            kernels.insert(parts[k], np.flatnonzero(classes == k), turns, points, given)

    split(task, len(grids), work=POINT_WORK * values.numel())


def differentiable_extract(
    grids: Tensor, which: Tensor, rotations: Tensor, plane: Tensor
) -> Tensor:
    """:func:`extract`, with derivatives of any order in ``grids`` and ``rotations``."""
    has_kernel = grids.is_cpu and grids.dtype == torch.complex64 and not rotations.requires_grad
    if has_kernel and is_eager((grids, rotations)):
        slices: Tensor = _Extract.apply(grids, which, rotations, plane)  # type: ignore[no-untyped-call]
        return slices
    return extract(grids, which, rotations, plane, "torch")


class _Extract(torch.autograd.Function):
    @staticmethod
    def forward(
        context: Any, grids: Tensor, which: Tensor, rotations: Tensor, plane: Tensor
    ) -> Tensor:
        context.shape, context.poses = grids.shape, (which, rotations, plane)
        return extract(grids.detach(), which, rotations, plane, "auto")

    @staticmethod
    def backward(context: Any, slices: Tensor) -> tuple[Tensor | None, ...]:
        grids, (which, rotations, plane) = slices.new_zeros(context.shape), context.poses
        insert(
            grids, which, rotations, plane, slices, "torch" if torch.is_grad_enabled() else "auto"
        )
        return grids, None, None, None


def extract_with_derivatives(
    grids: Tensor, which: Tensor, rotations: Tensor, plane: Tensor
) -> tuple[Tensor, Tensor]:
    """The slices, and their gradients ``(n, 3, P)`` along the image's ``x``, ``y`` and ``z``."""
    flat, (signs, first, offsets) = grids.flatten(), _cells(grids, which, rotations, plane)
    corners = flat[first[..., None] + first.new_tensor(_steps(grids))].unflatten(-1, (2, 2, 2))
    terms = [corners]
    for offset in offsets.unbind(1):
        offset = offset.view(*offset.shape, *[1] * (terms[0].ndim - 3))
        between = [term[..., 0] + offset * (term[..., 1] - term[..., 0]) for term in terms]
        terms = [*between, terms[0][..., 1] - terms[0][..., 0]]
    values, *derivatives = (_mirrored(term, signs) for term in terms)
    return values, rotations.mT.to(values.dtype) @ (torch.stack(derivatives, 1) * signs[:, None])


def pose_derivatives(grids: Tensor, which: Tensor, rotations: Tensor, plane: Tensor) -> Tensor:
    """``(n, 6, P)``: the slices, and their derivatives in three angles and two phases."""
    (a, b), (values, gradients) = plane, extract_with_derivatives(grids, which, rotations, plane)
    x, y, z = gradients.unbind(1)
    derivatives = z * b, -z * a, y * a - x * b, -1j * a * values, -1j * b * values
    return torch.stack([values, *derivatives], 1)


def as_array(values: Tensor) -> Array:
    """For a kernel: contiguous, and with any real and imaginary parts on a last axis."""
    values = values.resolve_conj().contiguous()
    return (torch.view_as_real(values) if values.is_complex() else values).numpy()


def _cells(
    grids: Tensor, which: Tensor, rotations: Tensor, plane: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The sign that makes each point's ``x`` positive, its first corner, and its offsets."""
    size, width = grids.shape[-2:]
    points = rotations[:, :, :1] * plane[0] + rotations[:, :, 1:2] * plane[1]
    signs = 1 - 2 * (points[:, 0] < 0).to(points.dtype)
    points = points * signs[:, None]
    below = points.floor().clamp(1 - width, width - 2)
    x, y, z = below.long().unbind(1)
    first = ((which[:, None] * size + z + width - 1) * size + y + width - 1) * width + x
    return signs, first, points - below


def _steps(grids: Tensor) -> list[int]:
    """From a cell's first corner to each of its eight."""
    size, width = grids.shape[-2:]
    return [(z * size + y) * width + x for z, y, x in itertools.product((0, 1), repeat=3)]


def _corners(
    grids: Tensor, which: Tensor, rotations: Tensor, plane: Tensor
) -> tuple[Tensor, Iterator[tuple[Tensor, Tensor]]]:
    """The signs, and for each corner its places in the flattened grids and its shares."""
    signs, first, offsets = _cells(grids, which, rotations, plane)
    sides = [(1 - offset, offset) for offset in offsets.unbind(1)[::-1]]
    shares = (z * y * x for z, y, x in itertools.product(*sides))
    return signs, zip((first + step for step in _steps(grids)), shares, strict=True)


def _mirrored(values: Tensor, signs: Tensor) -> Tensor:
    return torch.complex(values.real, values.imag * signs)


class FourierSums(NamedTuple):
    """Spectra ``(..., 2 r + 1, 2 r + 1, r + 1)``, whose ratio is the least-squares volume."""

    values: Tensor
    precisions: Tensor
    """The noise in that ratio has a variance of two over these."""

    def ratio(self) -> Tensor:
        # A complex division would square the precisions, which overflows for small images.
        return self.values * (fourier.inside(self.values.shape[-1] - 1) / (self.precisions + 1e-30))

    def filtered(self, snr: Tensor) -> Tensor:
        """The Wiener estimate, given each shell's ratio of signal to noise ``(..., r + 1)``."""
        snr, mean = (
            fourier.on_shells(by_shell) for by_shell in (snr, fourier.shell_means(self.precisions))
        )
        return self.values * (snr / (self.precisions * snr + mean + 1e-30))


class BackProjection:
    """What the particles leave of some volumes, summed in Fourier space.

    To sum residuals, and not the particles, keeps the interpolation's errors out of the volumes.
    Repeated, it converges to the least-squares volumes, if their corners are masked each time.
    """

    def __init__(
        self,
        count: int,
        reach: int,
        device: torch.device,
        backend: Backend,
        symmetry: PointGroup | None = None,
    ) -> None:
        """With a ``symmetry``, the sums are as if each slice had been added at all its mates."""

        def zeros(steps: int, dtype: torch.dtype) -> Tensor:
            shape = count, 2 * steps + 1, 2 * steps + 1, steps + 1
            return torch.zeros(shape, dtype=dtype, device=device)

        self.residuals = zeros(FINENESS * reach, torch.complex64)
        self.precisions = zeros(reach, torch.float32)
        self._backend, self._symmetry, self._side = backend, symmetry or PointGroup(), 2 * reach + 1

    def add(
        self, which: Tensor, rotations: Tensor, plane: Tensor, residuals: Tensor, precisions: Tensor
    ) -> None:
        """Slices ``(n, P)`` at ``plane``, in waves. The residuals come times their precisions."""
        self.add_residuals(which, rotations, plane, residuals)
        self.add_precisions(which, rotations, plane, precisions)

    def add_residuals(
        self, which: Tensor, rotations: Tensor, plane: Tensor, values: Tensor
    ) -> None:
        insert(self.residuals, which, rotations, FINENESS * plane, values, self._backend)

    def add_precisions(
        self, which: Tensor, rotations: Tensor, plane: Tensor, values: Tensor
    ) -> None:
        insert(self.precisions, which, rotations, plane, values, self._backend)

    def gradients(self) -> Tensor:
        """Spectra on the CPU, as are the next two."""
        side, symmetry = self._side, self._symmetry
        volumes = torch.stack([fourier.adjoint(own, side, FINENESS) for own in self.residuals])
        return fourier.analyse(symmetry.averaged(volumes.cpu())) * (2 * symmetry.order / side**3)

    def damped_precisions(self) -> Tensor:
        precisions, symmetry = self.precisions.cpu().clone(), self._symmetry
        precisions[..., 0] += precisions[..., 0].flip(-1, -2)
        if symmetry.order > 1:
            whole = torch.cat([precisions[..., 1:].flip(-1, -2, -3), precisions], -1)
            precisions = symmetry.order * symmetry.averaged(whole, 1)[..., self._side // 2 :]
        usual = torch.nn.functional.max_pool1d(fourier.shell_means(precisions), 3, 1, 1)
        return precisions + _DAMPING * fourier.on_shells(usual)

    def sums(self, volumes: Tensor) -> FourierSums:
        """``volumes`` are those that the residuals are of."""
        precisions = self.damped_precisions()
        # The sums cannot correct what breaks the symmetry, so that is taken out.
        spectra = fourier.analyse(self._symmetry.averaged(fourier.resized(volumes, self._side)))
        return FourierSums(self.gradients() + precisions * spectra, precisions)
