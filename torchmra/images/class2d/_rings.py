"""Images as rings of their Fourier transform, on which rotations and filters both act by factors.

Ring ``q`` and angular frequency ``m`` hold ``∫ f(r, φ) J_m(2π k_q r) exp(-i m φ)``. The rings lie
at the zeros of ``J_0``, where Bessel quadrature is exact for images inside a disc. So the
coefficients, ``(..., Q, 2, M)`` with real and imaginary parts apart, keep inner products.

Lengths are in pixels of the input, and a position is ``(x, y)``, with ``x`` along the last axis.
"""

import math
from dataclasses import asdict, dataclass
from functools import cached_property

import torch
from scipy.special import j1, jn_zeros
from torch import Tensor

from ..._kernels.native import SINGLES
from .. import fourier

# Waves across the box that the small grid has beyond the last ring. The window mixes them in.
MARGIN = 3
# Angular frequencies beyond this share of the last ring's highest hold next to no signal. It
# sets the shape of stored classes.
_ANGULAR_SHARE = 0.65
# Points of the radial quadrature by which a mask is applied.
_RADII = 64


@dataclass(frozen=True)
class Rings:
    side: int
    centre: float
    """The pixel that images turn about, along either axis."""
    radius: float
    """Of the window. All beyond it is ignored."""
    Q: int

    @classmethod
    def up_to(cls, side: int, centre: float, radius: float, frequency: float) -> "Rings":
        """The rings up to a frequency in cycles per pixel."""
        return cls(side, centre, radius, max(int(2 * radius * frequency + 0.25), 2))

    def __getstate__(self) -> dict[str, object]:
        """The tables are not worth sending to other ranks."""
        return asdict(self)

    @cached_property
    def frequencies(self) -> Tensor:
        """``(Q,)``, in cycles per pixel."""
        return torch.from_numpy(jn_zeros(0, self.Q)) / (2 * math.pi * self.radius)

    @cached_property
    def areas(self) -> Tensor:
        """``(Q,)``: how much of the Fourier plane each ring stands for."""
        return torch.from_numpy(j1(jn_zeros(0, self.Q)) ** -2) / (math.pi * self.radius**2)

    @property
    def top(self) -> float:
        return float(self.frequencies[-1])

    @property
    def M(self) -> int:
        """How many angular frequencies there are, from zero: whole vectors of the kernels."""
        return SINGLES * max(round(_ANGULAR_SHARE * math.pi * self.Q / SINGLES), 1)

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.Q, 2, self.M

    @property
    def size(self) -> int:
        """The side of the small grid: an odd one, to which the images are cropped."""
        return 2 * min(math.ceil(self.top * self.side) + MARGIN, (self.side - 1) // 2) + 1

    @cached_property
    def of_pixels(self) -> Tensor:
        """``(size², Q 2 M)``: the coefficients of each pixel of the small grid."""
        pixel = self.side / self.size
        axis = torch.arange(self.size, dtype=torch.float64) * pixel - self.centre
        y, x = (part.flatten() for part in torch.meshgrid(axis, axis, indexing="ij"))
        radii, places = x.hypot(y).unique(return_inverse=True)
        window = ((self.radius - radii) / pixel + 0.5).clamp(0, 1)
        radial = (self._radial(radii) * (pixel * window)[:, None, None] * self._roots).float()
        angles = y.atan2(x)[:, None] * torch.arange(self.M)
        angular = torch.stack([angles.cos(), -angles.sin()], 1).float()
        products: Tensor = radial[places, :, None] * angular[:, None]
        return products.flatten(1)

    @cached_property
    def modes(self) -> Tensor:
        """``(Q,)``: the energy that white noise of unit variance has on each ring."""
        return self.of_pixels.square().sum(0).view(self.Q, -1).sum(1).double()

    @cached_property
    def means(self) -> Tensor:
        """The matrix that averages values on the small grid's frequencies over each ring.

        It has the window's true leakage. Without that, a ring where the CTF is weak would take
        its neighbours' noise for a strong signal.
        """
        pixels = self.of_pixels.T.reshape(self.Q, -1, self.size, self.size)
        shares = torch.view_as_real(torch.fft.rfft2(pixels)).square().sum((1, 4))
        shares = (shares * fourier.copies(self.size)).flatten(1)
        return (shares / shares.sum(1, keepdim=True)).T

    def analyse(self, images: Tensor) -> Tensor:
        """The coefficients of images ``(K, side, side)``."""
        spectra = fourier.crop(torch.fft.rfft2(images.float(), norm="ortho"), self.size)
        return (fourier.to_images(spectra).flatten(1) @ self.of_pixels).view(-1, *self.shape)

    def render(self, coefficients: Tensor) -> Tensor:
        """The reverse of :meth:`analyse`, for what the rings hold."""
        small = coefficients.flatten(1).float() @ self.of_pixels.T
        return fourier.enlarge(small.view(-1, self.size, self.size), self.side)

    def mask(self, radius: float) -> Tensor:
        """``(M, Q, Q)``: what a disc with a soft edge does to the rings of each frequency."""
        edge = 1 / self.top
        inside = ((radius - self.radii) / edge + 0.5).clamp(0, 1)
        radial = self._on_radii.permute(2, 1, 0)
        return radial * (math.pi / 2 * inside).sin().square() @ radial.mT

    @property
    def radii(self) -> Tensor:
        return (torch.arange(_RADII, dtype=torch.float64) + 0.5) * (self.radius / _RADII)

    def taps(self, shifts: Tensor, reach: int) -> Tensor:
        """``(S, Q, 2 reach + 1)``, complex: a shift convolves each ring's ``m`` with these."""
        lags = torch.arange(-reach, reach + 1)
        values = _bessel(2 * math.pi * shifts.norm(dim=1)[:, None] * self.frequencies, lags)
        return values * torch.exp(-1j * shifts[:, 1].atan2(shifts[:, 0])[:, None, None] * lags)

    def movers(self, shifts: Tensor, *, of_all_parts: bool = False) -> Tensor:
        """``(Q, 2 M, S 2 M)``: for each ring, the matrix that gives its ``S`` shifted copies."""
        m, reach = torch.arange(self.M), 2 * self.M
        taps = as_parts(self.taps(shifts, reach)).float().transpose(0, 1)
        scales = (self._roots / self._roots[:, None]).float()
        # A real image's coefficient of -m is (-1)^m times the conjugate of that of m.
        signs = (-1) ** m * (m > 0)
        movers = torch.empty(self.Q, 2, self.M, len(shifts), 2, self.M)
        for n in range(self.M):
            direct = taps[..., reach - n : reach - n + self.M] * scales[n]
            mirrored = taps[..., reach + n : reach + n + self.M] * (scales[n] * signs[n])
            movers[:, 0, n] = direct + mirrored
            real, imaginary = (direct - mirrored).unbind(2)
            movers[:, 1, n, :, 0], movers[:, 1, n, :, 1] = -imaginary, real
        # A real image has no imaginary part at m = 0. To move one too could add energy.
        movers[:, 1, 0] *= of_all_parts
        return movers.view(self.Q, 2 * self.M, -1)

    def move(self, coefficients: Tensor, shifts: Tensor) -> Tensor:
        """Images ``(K, Q, 2, M)``, each moved by its own of ``shifts`` ``(K, 2)``."""
        M, roots = self.M, self._roots.to(coefficients)
        scaled = as_complex(coefficients) / roots
        negative = (scaled.conj() * (-1) ** torch.arange(M))[..., 1:].flip(-1)
        whole = torch.cat([scaled, scaled.new_zeros(*scaled.shape[:-1], M + 1), negative], -1)
        angles = 2 * math.pi / (3 * M) * torch.arange(3 * M).to(roots)
        along = shifts.to(roots) @ torch.stack([angles.sin(), -angles.cos()])
        phases = 2 * math.pi * self.frequencies.to(roots)[:, None] * along[:, None]
        moved = torch.fft.ifft(whole) * torch.complex(phases.cos(), phases.sin())
        return as_parts(torch.fft.fft(moved)[..., :M] * roots)

    @cached_property
    def _roots(self) -> Tensor:
        """``(M,)``: each angular frequency but zero stands for its negative too."""
        return (1 + (torch.arange(self.M) > 0)).double().sqrt()

    def _radial(self, radii: Tensor) -> Tensor:
        arguments = 2 * math.pi * radii[:, None] * self.frequencies
        return _bessel(arguments, torch.arange(self.M)) * self.areas.sqrt()[:, None]

    @cached_property
    def _on_radii(self) -> Tensor:
        shells = 2 * math.pi * self.radii * (self.radius / _RADII)
        return self._radial(self.radii) * shells.sqrt()[:, None, None]


def as_complex(coefficients: Tensor) -> Tensor:
    """``(..., 2, M)`` as complex ``(..., M)``."""
    return torch.complex(coefficients[..., 0, :], coefficients[..., 1, :])


def as_parts(coefficients: Tensor) -> Tensor:
    return torch.stack([coefficients.real, coefficients.imag], -2)


def _bessel(arguments: Tensor, orders: Tensor) -> Tensor:
    """``J_m(x)`` for many ``m`` at once, as the Fourier series of ``exp(i x sin a)``."""
    size = 16 * math.ceil((float(arguments.max()) + int(orders.abs().max()) + 20) / 16)
    phases = arguments[..., None] * (2 * math.pi / size * torch.arange(size).double()).sin()
    angles = 2 * math.pi / size * torch.arange(size).double()[:, None] * orders
    values = (phases.cos() + phases.sin()) @ (angles.cos() + angles.sin()) / size
    # Denormal numbers are ten times slower, and high orders all but vanish at small arguments.
    return values * (values.abs() > 1e-7)
