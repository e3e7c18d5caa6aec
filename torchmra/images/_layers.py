"""The layers of images: the loss on their moments, and the microscope that a model's go through."""

import math
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from .._util.checks import TensorLike, as_tensor, check_classes, check_not_empty, check_number, warn
from .._util.devices import Portable, whatever_the_default, widest
from .._util.face import inner
from .._util.monitor import Monitor
from ..io import CTFTerms, Source, SourceLike
from ..loss import (
    InvariantLoss,
    MisfitInputs,
    PairedMisfit,
    UnbiasedMisfit,
    variance_between_groups,
    whitened_target,
)
from ..moments import Sums
from . import fourier
from ._moments import ImageMoments, image_space_of, images_or_moments, sum_any_images, sum_images
from ._settings import EigenimageSettings
from ._space import restricted
from .basis import FoldedMap, Spectra, mean_wavelengths, mixed, narrow_bands

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# A coefficient's weight rises from nothing at the resolution limit to all at this much more.
_EDGE = 0.1
# Noise with less than this share of the variance matters too little for a warning.
_SLIGHT = 0.1


class ImageMomentLoss(InvariantLoss):
    """How far the rotation-invariant moments of some images are from those of ``source``.

    The images are free of noise, and at the data's scale. The loss whitens them as the data was
    whitened, and sees them only through the data's eigenimages; :meth:`project` removes the rest.

    Parameters
    ----------
    source
        :class:`ImageMoments` or their files. Images may take their place, and are read only here.
    K : int, optional
        If the data is of so few centred classes, only the eigenimages that they need are used.
    sigma : float, optional
        The noise's deviation in a pixel; by default from the data.

    Attributes
    ----------
    wavelengths : Tensor
        The loss mixes the eigenimages into narrow bands; these are their mean wavelengths. They
        are in ångström, or in pixels if the pixel size is not known.

    Examples
    --------
    >>> view = torch.randn(1, 16, 16)
    >>> loss = mra.ImageMomentLoss(mra.simulate_images(view, 300, sigma=0.3, seed=0))
    >>> bool(loss(view) < loss(torch.randn(1, 16, 16)))
    True
    """

    _version = 2

    wavelengths: Tensor
    _mixing: Tensor
    _noise_power: Tensor
    _factors: Tensor

    @whatever_the_default
    def __init__(
        self,
        source: "SourceLike | ImageMoments",
        K: int | None = None,
        sigma: float | None = None,
    ) -> None:
        K = None if K is None else check_classes(K)
        sigma = None if sigma is None else check_number(sigma, "sigma")
        sums, device = _sums(images_or_moments(source), K, sigma)
        space = image_space_of(sums)
        if sigma is None:
            sigma = space.sigma if K is None else math.sqrt(space.spectra.variance(K))
        if K is None:
            _check_white(space.spectra)
        frequencies, table = space.basis.frequencies, space.table
        mixing, wavelengths = narrow_bands(space.basis.parts, space.frequencies)
        target = whitened_target(sums.to("cpu").widened())
        values, bias = (
            mixed(table, space.frequencies, entries, mixing)
            for entries in (target.values, target.bias)
        )
        target = target._replace(values=values, bias=bias)
        super().__init__(PairedMisfit(table, frequencies), target, sigma)
        self._basis, self._pixel_size = space.plain_basis(), space.pixel_size
        self._unbiased, self._count = UnbiasedMisfit(frequencies), sums.count or 1
        self.register_buffer("_noise_power", space.optics.power(space.shape[0]))
        self.register_buffer("wavelengths", wavelengths * (space.pixel_size or 1.0))
        self.register_buffer("_mixing", torch.view_as_real(mixing))
        self.register_buffer("_factors", table.factors.clone(), persistent=False)
        self._fold()
        self.register_load_state_dict_post_hook(ImageMomentLoss._fold)  # type: ignore[no-untyped-call]
        self.to(device, widest(device))

    def extra_repr(self) -> str:
        return f"side={len(self._basis.centre)}, eigenimages={len(self.wavelengths)}"

    def forward(
        self,
        images: TensorLike,
        weights: TensorLike | None = None,
        sigma: float | Tensor | None = None,
        *,
        resolution: float | Tensor | None = None,
        unbiased: bool = False,
    ) -> Tensor:
        """Compute the cost of a mixture of images.

        Parameters
        ----------
        images : Tensor or array
            ``(..., n, H, W)``, for any ``n``.
        weights, sigma
            As for :class:`MomentLoss`.
        resolution : float or Tensor, optional
            Only the :attr:`wavelengths` above it count, and always the longest.
        unbiased : bool
            For images that are drawn independently from a model. On average the cost is then that
            of the model itself, whatever ``n``, but a single value can be negative. Each class of a
            mixture may draw its own images: at least two, all with the same weight. If the images
            of two classes weigh the same, draw an even number for each, and keep each class
            together.

        Returns
        -------
        Tensor
            ``(...)``.
        """
        inputs, gates = self._gated_inputs(images, weights, sigma, resolution)
        if unbiased and inputs.coefficients.shape[-2] < 2:
            raise ValueError("An unbiased cost takes at least two images; give more.")
        cost: Tensor = (
            self._unbiased(self._misfit, inputs, gates) if unbiased else self._misfit(inputs)
        )
        return cost

    def noise_floor(self, resolution: float | None = None) -> float:
        """About the cost that the true model has, since the measured moments are noisy.

        Stop training near it: a lower cost fits that noise. Compare it with the mean of unbiased
        costs, since the plain cost of a sample is higher.

        Parameters
        ----------
        resolution : float, optional
            As for :meth:`forward`.

        Returns
        -------
        float
            It falls as one over the number of images.
        """
        weights = self._entry_weights
        if resolution is not None:
            weights = self._gated(weights, self._gates(resolution))
        return float(weights.sum()) / self._count

    def project(self, images: TensorLike) -> Tensor:
        """Remove from images what the loss cannot see.

        Parameters
        ----------
        images : Tensor or array
            ``(..., n, H, W)``.

        Returns
        -------
        Tensor
            Their part in the span of the data's eigenimages, in the same shape.
        """
        seen = self._basis.synthesise(self._basis(self._checked(images)))
        # The basis holds the whitening filter, where its inverse is needed.
        centre = self._basis.centre.to(seen.dtype)
        return centre + fourier.filtered(seen - centre, self._noise_power)

    @torch.no_grad()
    def plot(self, images: TensorLike, weights: TensorLike | None = None) -> "Figure":
        """Plot the data's moments, less the noise's, against those of some images.

        Parameters
        ----------
        images : Tensor or array
            ``(n, H, W)``. If they are a random sample, give a few thousand, so that it scatters
            little.
        weights : Tensor or array, optional
            ``(n,)``; uniform by default.

        Returns
        -------
        matplotlib.figure.Figure
            Call its ``savefig`` to write it.
        """
        from ._figures import draw_moments

        coefficients = self._bands(self._checked(images))
        if coefficients.ndim != 2:
            raise ValueError("A plot is of one set of images, of shape (n, H, W).")
        inputs = self._inputs(coefficients, weights, None)
        blocks = zip(inputs.coefficients.split(256), inputs.weights.split(256), strict=True)
        modelled = torch.stack([self._misfit.contract(*block) for block in blocks]).sum(0)
        both, unit = torch.stack([inputs.wanted, modelled]).cpu(), self._pixel_size
        return draw_moments(self._misfit.table, both, self.wavelengths.cpu(), unit is not None)

    def _checked(self, images: TensorLike) -> Tensor:
        images, (height, width) = as_tensor(images, "images"), self._basis.centre.shape
        is_stack = images.ndim >= 3 and images.shape[-3] > 0
        if not is_stack or images.shape[-2:] != (height, width) or images.is_complex():
            raise ValueError(
                f"images must be real, of shape (..., n, {height}, {width}) with n >= 1, "
                f"not {images.dtype} of shape {tuple(images.shape)}."
            )
        check_not_empty(images, "images")
        return images

    def _gated_inputs(
        self,
        images: TensorLike,
        weights: TensorLike | None,
        sigma: float | Tensor | None,
        resolution: float | Tensor | None,
    ) -> tuple[MisfitInputs, Tensor | None]:
        inputs = self._inputs(self._bands(self._checked(images)), weights, sigma)
        if resolution is None:
            return inputs, None
        gates = self._gates(resolution).to(inputs.weights.dtype)
        return inputs._replace(entry_weights=self._gated(inputs.entry_weights, gates)), gates

    def _gated(self, entry_weights: Tensor, gates: Tensor) -> Tensor:
        a, b, c = torch.nn.functional.pad(gates, (1, 0), value=1.0)[self._factors]
        gated: Tensor = entry_weights * a * b * c
        return gated

    def _of_groups(
        self, images: Tensor, weights: Tensor, shares: Tensor, resolution: float | Tensor | None
    ) -> Tensor:
        """The unbiased cost of groups of images that are drawn whole, as a volume's views are."""
        each = (weights.unsqueeze(-1) * shares).flatten(-2)
        inputs, _ = self._gated_inputs(images, each, None, resolution)
        variance = variance_between_groups(self._misfit, inputs, weights, shares)
        cost: Tensor = self._misfit(inputs) - variance
        return cost

    def _gates(self, resolution: float | Tensor) -> Tensor:
        if isinstance(resolution, Tensor):
            resolution = resolution.detach()
        elif not resolution > 0:
            raise ValueError(f"resolution must be a length above zero, not {resolution!r}.")
        shares = self.wavelengths / resolution
        shares = shares * ((1 + _EDGE) / shares.max()).clamp_min(1)
        return ((shares - 1) / _EDGE).clamp(0, 1)

    def _fold(self, *keys: object) -> None:
        """Make one map of the eigenimages, their whitening and their mixing into bands."""
        dtype, basis = widest(self._mixing.device), self._basis
        parts, gains = basis.parts.flatten(1).to(dtype), self._gains.to(dtype)
        mixing = torch.view_as_complex(self._mixing.to(dtype)) * gains
        rows = mixing @ torch.complex(parts[0::2], parts[1::2])
        constant = -mixing @ torch.view_as_complex(self._offset.to(dtype))
        bands = FoldedMap(basis.centre, rows, constant, basis.frequencies)
        self._bands = bands.to(self._mixing.dtype)

    def _whiten(self, coefficients: Tensor) -> Tensor:
        return coefficients  # The bands come whitened.

    @whatever_the_default
    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        """A state of version 1 is of the eigenimages themselves, in white noise."""
        parts = state.get(f"{prefix}_basis.parts")
        if parts is not None and f"{prefix}_mixing" not in state:
            state[f"{prefix}_mixing"] = torch.view_as_real(torch.eye(len(parts) // 2) + 0j)
            state[f"{prefix}wavelengths"] = mean_wavelengths(parts) * (self._pixel_size or 1.0)
            state[f"{prefix}_noise_power"] = torch.ones_like(fourier.shells(parts.shape[-1]))
        super()._load_from_state_dict(state, prefix, *rest)


def _check_white(spectra: Spectra) -> None:
    matters = spectra.variance() > _SLIGHT * float(torch.cat(spectra.values).mean())
    if matters and not spectra.is_white():
        warn(
            "The noise in these images could not be made white, so the loss is biased. Give "
            "images that are neither masked nor filtered, or crop them to a smaller side."
        )


def _sums(data: Source | Sums, K: int | None, sigma: float | None) -> tuple[Sums, torch.device]:
    """The moments, and the device of what was given."""
    if isinstance(data, Source):
        settings = EigenimageSettings()
        if K is None:
            return sum_any_images(data, Monitor(), settings), data.device
        return sum_images(data, Monitor(), settings, K=K, sigma=sigma), data.device
    if K is not None:
        spectra = image_space_of(data).spectra
        variance = spectra.variance(K) if sigma is None else sigma**2
        data = restricted(data, spectra.ranks(variance, K))
    return data, data.packed.device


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
