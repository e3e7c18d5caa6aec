"""The data's CTFs, shifts and background, as a layer for a model's images."""

import math

import torch
from torch import Tensor, nn

from .._util.checks import TensorLike, as_tensor, check_not_empty, check_number
from .._util.devices import Portable, whatever_the_default
from .._util.face import inner
from ..io import CTFTerms
from ._moments import ImageMoments, image_space_of
from .optics import fourier


class Microscope(Portable):
    """A layer that gives a model's images the CTFs, shifts and background of the data.

    Each image gets one of the data's CTFs at random, phase-flipped as the data was, and a random
    shift. It gets no noise. The output is ready for :class:`ImageMomentLoss`.

    Parameters
    ----------
    moments : ImageMoments
        They hold the data's CTFs and background.
    shift : float
        The standard deviation of the Gaussian shifts along each axis, in the moments' pixels.

    Attributes
    ----------
    shift : Parameter
        That deviation. An optimiser can learn it, unless it starts at zero.
    offset : Parameter
        A constant that is added to the data's background, in units of the noise's deviation.

    Examples
    --------
    >>> view, ctf = torch.randn(1, 16, 16), mra.CTF(pixel_size=6.0, defocus=20_000)
    >>> stack = mra.simulate_images(view, 300, sigma=0.3, seed=0, ctf=ctf)
    >>> microscope = mra.Microscope(mra.compute_image_moments(stack, ctf=ctf), shift=0.5)
    >>> microscope(view.expand(64, 16, 16)).shape
    torch.Size([64, 16, 16])
    """

    _ctfs: Tensor
    _monomials: Tensor
    _phases: Tensor
    _background: Tensor
    _sigma: Tensor

    @whatever_the_default
    def __init__(self, moments: ImageMoments, shift: float = 0.0) -> None:
        super().__init__()
        if not isinstance(moments, ImageMoments):
            raise TypeError(
                f"moments must be ImageMoments, not {type(moments).__name__}; "
                "see compute_image_moments."
            )
        side, ctfs = moments.side, image_space_of(inner(moments)).optics.ctfs
        self.shift = nn.Parameter(torch.tensor(check_number(shift, "shift")))
        self.offset = nn.Parameter(torch.zeros(()))
        self.register_buffer("_ctfs", (CTFTerms.none(1) if ctfs is None else ctfs).clone())
        self.register_buffer("_background", moments.mean.cpu()[fourier.outside(side)].mean())
        self.register_buffer("_sigma", torch.tensor(moments.sigma))
        phases = -2 * math.pi * torch.stack(fourier.frequencies(side, side))
        self.register_buffer("_phases", phases, persistent=False)
        self.register_buffer("_monomials", fourier.monomials(side, side).clone(), persistent=False)
        self.to(inner(moments).packed.device)

    def extra_repr(self) -> str:
        return f"side={self._phases.shape[1]}, ctfs={len(self._ctfs)}"

    def forward(self, images: TensorLike, generator: torch.Generator | None = None) -> Tensor:
        """Apply random CTFs and shifts. Each call draws anew, as dropout does.

        Parameters
        ----------
        images : Tensor or array
            ``(..., H, W)``, without noise.
        generator : torch.Generator, optional
            Where the random numbers come from; torch's global generator by default.

        Returns
        -------
        Tensor
            The images, in the same shape.
        """
        images, side = as_tensor(images, "images"), self._phases.shape[1]
        if images.shape[-2:] != (side, side) or images.is_complex():
            raise ValueError(
                f"images must be real, of shape (..., {side}, {side}), "
                f"not {images.dtype} of shape {tuple(images.shape)}."
            )
        check_not_empty(images, "images")
        batch, dtype, device = images.shape[:-2], images.dtype, images.device
        chosen = torch.randint(len(self._ctfs), batch, generator=generator, device=device)
        moves = torch.randn((*batch, 2, 1, 1), generator=generator, device=device, dtype=dtype)
        return fourier.filtered(images, self._factors(chosen, moves)) + self._level().to(dtype)

    def _factors(self, chosen: Tensor, moves: Tensor) -> Tensor:
        """On the spectra, for these of the CTFs and for standard ``moves`` ``(..., 2, 1, 1)``."""
        dtype = moves.dtype
        phases = self.shift.to(dtype) * (moves * self._phases.to(dtype)).sum(-3)
        with torch.autocast("cpu" if moves.is_meta else moves.device.type, enabled=False):
            ctfs = self._ctfs[chosen.flatten()].to(dtype)
            transfer = fourier.transfer_at(ctfs, self._monomials.to(dtype))
        gains = (transfer * fourier.applied(ctfs, transfer)).view_as(phases)
        return torch.complex(gains * phases.cos(), gains * phases.sin())

    def _level(self) -> Tensor:
        return self._background + self.offset * self._sigma
