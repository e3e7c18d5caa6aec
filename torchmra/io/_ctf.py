"""The contrast transfer function of each particle, as metadata."""

import math
from dataclasses import dataclass, fields
from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor

from .._util.checks import Array, TensorLike, as_tensor, check_finite, check_number

_Numbers: TypeAlias = float | TensorLike


@dataclass(frozen=True, eq=False)
class CTF:
    """The microscope's contrast transfer function, in RELION's units and conventions.

    Each number but ``pixel_size`` may be one value, or one for each image.

    Parameters
    ----------
    pixel_size : float
        In ångström.
    defocus, astigmatism, angle : float or array
        The defocus is ``defocus + astigmatism`` ångström along ``angle``, and
        ``defocus - astigmatism`` across it. Underfocus is positive. The angle is in degrees from
        the images' last axis.
    phase_shift : float or array
        Of a phase plate, in degrees.
    voltage : float or array
        In kilovolts.
    spherical_aberration : float or array
        In millimetres.
    amplitude_contrast : float or array
        From 0 to 1.
    b_factor, scale : float or array
        The CTF is multiplied by ``scale * exp(-b_factor * k**2 / 4)``, with ``k`` in 1/Å.
    phase_flipped, premultiplied : bool
        Whether the images have already been multiplied by the CTF's sign, or by the CTF.

    Examples
    --------
    >>> ctf = mra.CTF(pixel_size=4.0, defocus=np.linspace(10_000, 30_000, 50))
    >>> mra.simulate_images(torch.randn(1, 16, 16), 50, sigma=0.1, ctf=ctf).shape
    torch.Size([50, 16, 16])
    """

    pixel_size: float
    defocus: _Numbers
    astigmatism: _Numbers = 0.0
    angle: _Numbers = 0.0
    phase_shift: _Numbers = 0.0
    voltage: _Numbers = 300.0
    spherical_aberration: _Numbers = 2.7
    amplitude_contrast: _Numbers = 0.1
    b_factor: _Numbers = 0.0
    scale: _Numbers = 1.0
    phase_flipped: bool | TensorLike = False
    premultiplied: bool | TensorLike = False


class CTFTerms(NamedTuple):
    """The CTF is ``scale exp(damping k²) sin(phase · (1, x², x y, y², k⁴))``, in cycles a pixel.

    A batch carries these as the columns of one table.
    """

    phase: Tensor
    damping: Tensor
    scale: Tensor
    flipped: Tensor
    premultiplied: Tensor

    @classmethod
    def of(cls, table: Tensor) -> "CTFTerms":
        return cls(table[:, :5], *table[:, 5:].unbind(1))

    @staticmethod
    def none(count: int) -> Tensor:
        """The table of images that have no CTF."""
        return torch.tensor([math.pi / 2, 0, 0, 0, 0, 0, 1, 0, 0]).expand(count, -1)

    @staticmethod
    def cropped(table: Tensor, share: float) -> Tensor:
        """For the same box in this ``share`` of the pixels along a side."""
        return table * share ** torch.tensor([0, 2, 2, 2, 4, 2, 0, 0, 0]).to(table)

    @staticmethod
    def as_flipped(table: Tensor) -> Tensor:
        table = table.clone()
        CTFTerms.of(table).flipped.fill_(1)
        return table

    @staticmethod
    def table(ctf: CTF, count: int | None, pixel_sizes: Array | None = None) -> Tensor:
        """For ``count`` images; if that is not known, for as many as there are values.

        ``pixel_sizes`` gives each image one of its own.
        """
        if not isinstance(ctf, CTF):
            raise TypeError(f"ctf must be a torchmra.CTF, not {type(ctf).__name__}.")
        check_number(ctf.pixel_size, "The CTF's pixel_size", positive=True)
        given = {
            f.name: as_tensor(getattr(ctf, f.name), f"The CTF's {f.name}") for f in fields(ctf)
        }
        size = float(ctf.pixel_size) if pixel_sizes is None else pixel_sizes
        pixel = torch.tensor(size, dtype=torch.float64, device="cpu")
        count = max(values.numel() for values in given.values()) if count is None else count
        by_name = {name: _column(values, name, count) for name, values in given.items()}
        volts, contrast = 1e3 * by_name["voltage"], by_name["amplitude_contrast"]
        if (volts <= 0).any() or (contrast.abs() > 1).any():
            raise ValueError("A CTF needs a voltage above zero, and an amplitude contrast up to 1.")
        if by_name["defocus"].any() and by_name["defocus"].abs().max() < 20:
            raise ValueError("The CTF's defocus seems to be in micrometres; give it in ångström.")
        wavelength = 12.2643247 / (volts * (1 + 0.978466e-6 * volts)).sqrt()
        twice, per_defocus = 2 * by_name["angle"].deg2rad(), math.pi * wavelength / pixel**2
        columns = [
            contrast.asin() + by_name["phase_shift"].deg2rad(),
            per_defocus * (by_name["defocus"] + by_name["astigmatism"] * twice.cos()),
            per_defocus * 2 * by_name["astigmatism"] * twice.sin(),
            per_defocus * (by_name["defocus"] - by_name["astigmatism"] * twice.cos()),
            -math.pi / 2 * 1e7 * by_name["spherical_aberration"] * wavelength**3 / pixel**4,
            -by_name["b_factor"] / (4 * pixel**2),
            by_name["scale"],
            by_name["phase_flipped"],
            by_name["premultiplied"],
        ]
        return torch.stack(columns, 1).float()


def _column(column: Tensor, name: str, count: int) -> Tensor:
    if column.ndim > 1 or column.numel() not in (1, count):
        raise ValueError(
            f"The CTF's {name} has shape {tuple(column.shape)}, but there are {count:,} images; "
            "give one value, or one for each."
        )
    check_finite(column, f"the CTF's {name}")
    return column.detach().cpu().double().expand(count)
