"""Particles' Fourier transforms at the frequencies that are inserted into a volume."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..._util.devices import on
from ...images.class2d import Particles, Whitening
from ...images.optics import fourier as image_fourier
from .. import _fourier as fourier


@dataclass(frozen=True)
class Plane:
    """One of each pair of opposite frequencies, the lowest first."""

    side: int

    @property
    def reach(self) -> int:
        return fourier.reach_of(self.side)

    @cached_property
    def points(self) -> Tensor:
        """``(2, P)``, as ``(x, y)`` in waves."""
        return (
            torch.stack(image_fourier.frequencies(self.side, 1)).round().flatten(1)[:, self._places]
        )

    @cached_property
    def shells(self) -> Tensor:
        return self.points.square().sum(0).sqrt().round().long()

    @cached_property
    def copies(self) -> Tensor:
        """How many frequencies of the whole plane each point stands for."""
        return 1.0 + (self.shells > 0)

    def within(self, reach: int) -> int:
        """How many of the points have at most so many waves."""
        return int((self.points.square().sum(0) <= reach**2).sum())

    def matched(self, particles: Particles, whitening: Whitening) -> tuple[Tensor, Tensor]:
        """``(n, P)``: the particles about their centre times their CTFs, and the squared CTFs."""
        ctfs = image_fourier.transfer(particles.ctfs, self.side, self.side)
        factors, places = image_fourier.matched(particles.ctfs, ctfs), on(self._places, ctfs)
        spectra, factors, ctfs = (
            tensor.flatten(1)[:, places] for tensor in (particles.spectra, factors, ctfs)
        )
        factors = factors * whitening.scales(particles)[:, None]
        return spectra * on(self._centring, ctfs) * factors, ctfs.square()

    def phases(self, shifts: Tensor) -> Tensor:
        """``(n, P)``: the factors that move images by ``shifts`` ``(n, 2)``."""
        every = image_fourier.shift_phases(shifts, self.side, self.side)
        return every.flatten(1)[:, on(self._places, shifts)]

    @cached_property
    def _places(self) -> Tensor:
        """In the flattened layout of ``rfft2``."""
        x, y = (axis.round().flatten() for axis in image_fourier.frequencies(self.side, 1))
        squares = x * x + y * y
        places = (((x > 0) | (y >= 0)) & (squares <= self.reach**2)).nonzero()[:, 0]
        return places[squares[places].argsort(stable=True)]

    @cached_property
    def _centring(self) -> Tensor:
        """It also undoes the orthonormal scale, so that a slice is a sum along the beam."""
        turns = self.points.double().sum(0) * (self.side // 2) / self.side
        return (self.side * torch.exp(2j * math.pi * turns)).to(torch.complex64)
