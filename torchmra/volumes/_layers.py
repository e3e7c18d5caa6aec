"""The layers of volumes: their trainable model, and the loss on their projections' moments."""

from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor, nn

from .._util.checks import (
    TensorLike,
    as_tensor,
    check_classes,
    check_count,
    check_not_empty,
    check_seed,
    check_weights,
    with_precision,
)
from .._util.devices import Portable, whatever_the_default, widest
from .._util.face import inner
from .._util.memory import check_memory
from ..images import ImageMomentLoss, ImageMoments, Microscope, compute_image_moments
from ..images import fourier as image_fourier
from ..io import SourceLike
from . import _fourier as fourier
from ._rotations import BINS, bins, even_views, memberships, random_rotations
from ._slices import FINENESS, differentiable_extract

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Random volumes, and those fitted to moments, fill a ball of this radius and edge, in boxes.
RADIUS, _EDGE = 0.38, 0.1


def support(side: int) -> Tensor:
    return fourier.ball(side, RADIUS, _EDGE)


def project(volumes: TensorLike, rotations: TensorLike, *, middle: bool = False) -> Tensor:
    """Project volumes in RELION's convention, differentiably in both arguments.

    A projection is a sum over voxels. Its transform at ``(x, y)`` is the volume's at
    ``rotation @ (x, y, 0)``, and zero beyond the Nyquist circle. The interpolation errs by about
    2% for density near the middle of the box, and by up to 10% further out, so pad a tight box.
    For the angles of a STAR file, give SciPy's
    ``Rotation.from_euler("ZYZ", [rot, tilt, psi], degrees=True).as_matrix()``.

    Parameters
    ----------
    volumes : Tensor or array
        ``(..., D, D, D)``, indexed ``(z, y, x)``, with the centre at the voxel ``D // 2``.
    rotations : Tensor or array
        ``(..., n, 3, 3)``. The leading dimensions broadcast against those of ``volumes``, so
        ``rotations[:, None]`` gives each of several volumes one view of its own.
    middle : bool
        Put the centre in the middle of the image, as :class:`ImageMomentLoss` expects, and not at
        RELION's pixel ``D // 2``. For an even ``D``, those are half a pixel apart.

    Returns
    -------
    Tensor
        ``(..., n, D, D)``.

    Examples
    --------
    >>> rotations = scipy.spatial.transform.Rotation.random(5).as_matrix()
    >>> mra.project(torch.rand(2, 16, 16, 16), rotations).shape
    torch.Size([2, 5, 16, 16])
    """
    volumes, rotations = as_tensor(volumes, "volumes"), as_tensor(rotations, "rotations")
    if volumes.ndim < 3 or len(set(volumes.shape[-3:])) > 1 or volumes.is_complex():
        raise ValueError(
            "volumes must be real, of shape (..., D, D, D), "
            f"not {volumes.dtype} of shape {tuple(volumes.shape)}."
        )
    if rotations.ndim < 3 or rotations.shape[-2:] != (3, 3) or rotations.is_complex():
        raise ValueError(
            "rotations must be real matrices, of shape (..., n, 3, 3), "
            f"not {rotations.dtype} of shape {tuple(rotations.shape)}."
        )
    sizes = zip(volumes.shape[:-3][::-1], rotations.shape[:-3][::-1], strict=False)
    if any(a != b and 1 not in (a, b) for a, b in sizes):
        raise ValueError(
            f"The leading dimensions of volumes, {tuple(volumes.shape[:-3])}, and of rotations, "
            f"{tuple(rotations.shape[:-3])}, must agree or be 1."
        )
    check_not_empty(volumes, "volumes")
    check_not_empty(rotations, "rotations")
    side = check_count(volumes.shape[-1], "The side of the volumes", 3)
    waves = fourier.waves(side, fourier.reach_of(side), FINENESS)
    plane, centring = fourier.image_plane(side, torch.float64, middle)
    real, device = volumes.dtype, volumes.device
    waves, plane, centring, rotations = (
        with_precision(own, real).to(device) for own in (waves, plane, centring, rotations)
    )
    with torch.autocast("cpu" if volumes.is_meta else device.type, enabled=False):
        # A rotation that is not finite points nowhere in the grid, so it gives an image of NaN.
        slices = _slices(volumes, rotations.nan_to_num(0, 0, 0), waves, FINENESS * plane)
        slices = slices + 0 * rotations.detach().sum((-2, -1)).unsqueeze(-1)
        return image_fourier.to_images(slices.unflatten(-1, centring.shape) * centring)


def _slices(volumes: Tensor, rotations: Tensor, waves: Tensor, plane: Tensor) -> Tensor:
    """``(..., n, P)``, of ``volumes`` ``(..., D, D, D)`` under ``rotations`` ``(..., n, 3, 3)``."""
    grids = fourier.transform(volumes.reshape(-1, *volumes.shape[-3:]), waves)
    which = torch.arange(len(grids), device=grids.device).view(*volumes.shape[:-3], 1)
    shape = torch.broadcast_shapes(which.shape, rotations.shape[:-2])
    which, rotations = which.expand(shape).flatten(), rotations.expand(*shape, 3, 3).flatten(0, -3)
    return differentiable_extract(grids, which, rotations, plane).view(*shape, -1)


class HeteroVolumeModel(nn.Module):
    """``K`` volumes, their mixing weights and their viewing directions, for any torch optimiser.

    Calling it gives the three arguments of :class:`VolumeMomentLoss`: ``loss(*model())``.

    Parameters
    ----------
    side, K : int
        The voxels along an edge, and the number of the volumes.
    weights : Tensor or array, optional
        ``(K,)``. If given they are fixed; otherwise they are learned, starting from uniform.
    dtype, seed : optional
        As for :class:`HeteroMRAModel`, but the type is real.

    Attributes
    ----------
    volumes : Parameter
        ``(K, side, side, side)``. They start as noise in a ball, with projections of about unit
        variance. To set them, copy into this under ``torch.no_grad()``.
    weight_logits, direction_logits : Parameter
        What :attr:`weights` and :attr:`directions` are the softmax of. To keep the directions
        uniform, call ``model.direction_logits.requires_grad_(False)``.
    views : Tensor
        ``(192, 3)``: evenly spread directions, as ``(x, y, z)``.

    Examples
    --------
    >>> volumes, weights, directions = mra.HeteroVolumeModel(side=16, K=2)()
    >>> volumes.shape, weights.tolist(), directions.shape
    (torch.Size([2, 16, 16, 16]), [0.5, 0.5], torch.Size([2, 192]))
    """

    weight_logits: Tensor
    views: Tensor

    def __init__(
        self,
        side: int,
        K: int,
        weights: TensorLike | None = None,
        *,
        dtype: torch.dtype | None = None,
        seed: int | None = None,
    ) -> None:
        super().__init__()
        self.side, self.K = check_count(side, "side", 3), check_classes(K)
        if dtype is not None and not dtype.is_floating_point:
            raise ValueError(f"Volumes are real, so dtype cannot be {dtype}; give torch.float32.")
        generator = None if seed is None else torch.Generator().manual_seed(check_seed(seed))
        device, shape = torch.get_default_device(), (self.K, *[self.side] * 3)
        size = (dtype or torch.get_default_dtype()).itemsize * self.side**3
        check_memory(size * (2 * K + 3), f"K = {K} volumes of side {side}", "Use a smaller side")
        with torch.device("cpu"):
            noise = torch.randn(shape, dtype=dtype, generator=generator) / self.side**0.5
            volumes = noise * support(self.side).to(noise)
            logits = check_weights(weights, self.K).detach().cpu().to(noise).log()
            self.register_buffer("views", bins().to(noise, copy=True), persistent=False)
        self.volumes = nn.Parameter(volumes)
        if weights is None:
            self.weight_logits = nn.Parameter(logits)
        else:
            self.register_buffer("weight_logits", logits)
        self.direction_logits = nn.Parameter(volumes.new_zeros(self.K, BINS))
        self.to(device)

    def extra_repr(self) -> str:
        return f"side={self.side}, K={self.K}"

    @property
    def weights(self) -> Tensor:
        """``(K,)``, on the simplex."""
        return self.weight_logits.softmax(-1)

    @property
    def directions(self) -> Tensor:
        """``(K, 192)``: the share of each volume's particles seen from near each of ``views``."""
        return self.direction_logits.softmax(-1)

    def forward(self) -> tuple[Tensor, Tensor, Tensor]:
        """Give the arguments of :class:`VolumeMomentLoss`.

        Returns
        -------
        tuple of Tensor
            :attr:`volumes`, :attr:`weights` and :attr:`directions`.
        """
        return self.volumes, self.weights, self.directions


class _ViewDraws(NamedTuple):
    views: Tensor
    chosen: Tensor
    """Each one's CTF."""
    moves: Tensor
    """Each one's shift, over their deviation."""


class VolumeMomentLoss(Portable):
    """How far the moments of some volumes' projections are from those of the particles.

    Each volume is projected in the same evenly spread ``views``. Each view gets one of the data's
    CTFs and one shift, which stay the same, so the cost is a plain function of its arguments.

    Parameters
    ----------
    moments
        :class:`ImageMoments` or their files. Particles may take their place, and are read here.
    views : int
        The time grows with them. Too few leave their pattern in the volumes.
    shift : float
        The standard deviation of the particles' shifts along each axis, in the moments' pixels.

    Attributes
    ----------
    microscope : Microscope
        Its ``shift`` and ``offset`` are the loss's only parameters, and may be learned.
    wavelengths : Tensor
        As for :class:`ImageMomentLoss`.

    Examples
    --------
    >>> volume = scipy.ndimage.gaussian_filter(np.pad(torch.randn(8, 8, 8), 4), 1)[None]
    >>> stack = mra.simulate_particles(volume, 500, sigma=0.1, seed=0)
    >>> loss = mra.VolumeMomentLoss(mra.compute_image_moments(stack), views=100)
    >>> bool(loss(volume) < loss(2 * volume))
    True
    """

    _views: Tensor
    _bins: Tensor
    _waves: Tensor
    _plane: Tensor
    _centring: Tensor
    _chosen: Tensor
    _moves: Tensor

    @whatever_the_default
    def __init__(
        self, moments: "ImageMoments | SourceLike", views: int = 500, shift: float = 0.0
    ) -> None:
        super().__init__()
        views = check_count(views, "views")
        moments = moments if isinstance(moments, ImageMoments) else compute_image_moments(moments)
        self._images, self.microscope = ImageMomentLoss(moments), Microscope(moments, shift)
        side, rotations = moments.side, even_views(views).double()
        plane, centring = fourier.image_plane(side, torch.float64)
        draws = torch.quasirandom.SobolEngine(3, scramble=True, seed=0).draw(
            views, dtype=torch.float64
        )
        constants = {
            "views": rotations,
            "bins": bins().double(),
            "waves": torch.view_as_real(fourier.waves(side, fourier.reach_of(side), FINENESS)),
            "plane": FINENESS * plane,
            "centring": torch.view_as_real(centring),
            "chosen": (draws[:, 0] * len(self.microscope._ctfs)).long(),  # noqa: SLF001
            "moves": torch.special.ndtri(draws[:, 1:, None, None].clamp(1e-3, 1 - 1e-3)),
        }
        for name, values in constants.items():
            self.register_buffer(f"_{name}", values, persistent=False)
        device = inner(moments).packed.device
        self.to(device, widest(device))

    def extra_repr(self) -> str:
        return f"side={self._waves.shape[1]}, views={len(self._views)}"

    @property
    def wavelengths(self) -> Tensor:
        return self._images.wavelengths

    def forward(
        self,
        volumes: TensorLike,
        weights: TensorLike | None = None,
        directions: TensorLike | None = None,
        *,
        resolution: float | Tensor | None = None,
        generator: torch.Generator | None = None,
        unbiased: bool = False,
    ) -> Tensor:
        """Compute the cost of a mixture of volumes.

        Parameters
        ----------
        volumes : Tensor or array
            ``(..., K, D, D, D)``, indexed ``(z, y, x)``, where ``D`` is the moments' side. They
            have the data's scale: a projection is a sum over voxels.
        weights : Tensor or array, optional
            ``(..., K)``; equal by default.
        directions : Tensor or array, optional
            ``(..., K, 192)``: the share of each volume's particles that are seen from near each of
            :attr:`HeteroVolumeModel.views`; uniform by default.
        resolution : float or Tensor, optional
            As for :class:`ImageMomentLoss`.
        generator : torch.Generator, optional
            With one, the CTFs and the shifts are drawn anew and the views are turned at random.
            The cost is then an unbiased estimate, for a stochastic optimiser, and can be negative.
        unbiased : bool
            For volumes that are drawn independently from a model, as from a latent variable. On
            average the cost is then that of the model itself, whatever K. The plain cost favours a
            model that varies too little. One call takes about three times as long, and its cost can
            be negative. Classes may each draw their own volumes, as for :class:`ImageMomentLoss`.

        Returns
        -------
        Tensor
            ``(...)``.
        """
        images, weights, shares = self._mixture(volumes, weights, directions, generator)
        if not unbiased:
            each, is_drawn = (weights[..., None] * shares).flatten(-2), generator is not None
            cost: Tensor = self._images(images, each, resolution=resolution, unbiased=is_drawn)
            return cost
        if weights.shape[-1] < 2:
            raise ValueError("An unbiased cost takes at least two volumes; give more.")
        return self._images._of_groups(images, weights, shares, resolution)  # noqa: SLF001

    def noise_floor(self, resolution: float | None = None) -> float:
        """About the cost of the true volumes, given enough ``views`` and an SNR up to about 1.

        Parameters
        ----------
        resolution : float, optional
            As for :meth:`forward`.

        Returns
        -------
        float
            That of :meth:`ImageMomentLoss.noise_floor`. Stop training near it.
        """
        return self._images.noise_floor(resolution)

    @torch.no_grad()
    def plot(
        self,
        volumes: TensorLike,
        weights: TensorLike | None = None,
        directions: TensorLike | None = None,
    ) -> "Figure":
        """Plot the data's moments, less the noise's, against those of some volumes.

        Parameters
        ----------
        volumes, weights, directions
            As for :meth:`forward`, without leading dimensions.

        Returns
        -------
        matplotlib.figure.Figure
            Call its ``savefig`` to write it.
        """
        images, weights, shares = self._mixture(volumes, weights, directions, None)
        return self._images.plot(images, (weights[..., None] * shares).flatten(-2))

    def _mixture(
        self,
        volumes: TensorLike,
        weights: TensorLike | None,
        directions: TensorLike | None,
        generator: torch.Generator | None,
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The projections ``(..., K n, D, D)``, the weights, and each view's share of a volume."""
        volumes = self._checked(volumes)
        K = volumes.shape[-4]
        draws = self._draws(K, generator)
        weights = volumes.new_full((K,), 1 / K) if weights is None else weights
        densities = volumes.new_ones(K, len(draws.views))
        with torch.autocast("cpu" if volumes.is_meta else volumes.device.type, enabled=False):
            if directions is not None:
                shares = memberships(draws.views[:, :, 2], self._bins).to(volumes.dtype)
                densities = _like(directions, "directions", volumes, K, BINS) @ shares.T
            shares = densities / densities.sum(-1, keepdim=True)
            return self._projections(volumes, draws), _like(weights, "weights", volumes, K), shares

    def _draws(self, K: int, generator: torch.Generator | None) -> _ViewDraws:
        if generator is None:
            return _ViewDraws(self._views, self._chosen, self._moves)
        # Each view comes twice, so that the pair shows the variance of the optics alone. That
        # variance is taken off image by image, so no two volumes may share their optics.
        count, ctfs = (len(self._views) + 1) // 2, len(self.microscope._ctfs)  # noqa: SLF001
        with generator.device:
            views = (random_rotations(1, generator) @ even_views(count)).repeat_interleave(2, 0)
            chosen = torch.randint(ctfs, (K, 2 * count), generator=generator)
            moves = torch.randn(K, 2 * count, 2, 1, 1, generator=generator)
        return _ViewDraws(views.to(self._views), chosen.to(self._chosen), moves.to(self._moves))

    def _projections(self, volumes: Tensor, draws: _ViewDraws) -> Tensor:
        dtype = volumes.dtype
        waves, centring = (
            torch.view_as_complex(buffer.to(dtype)) for buffer in (self._waves, self._centring)
        )
        slices = _slices(volumes, draws.views.to(dtype), waves, self._plane.to(dtype))
        factors = self.microscope._factors(draws.chosen, draws.moves.to(dtype))  # noqa: SLF001
        spectra = slices.unflatten(-1, centring.shape) * (factors * centring)
        images = image_fourier.to_images(spectra) + self.microscope._level().to(dtype)  # noqa: SLF001
        return images.flatten(-4, -3)

    def _checked(self, volumes: TensorLike) -> Tensor:
        volumes, side = as_tensor(volumes, "volumes"), self._waves.shape[1]
        if volumes.ndim < 4 or volumes.shape[-3:] != (side,) * 3 or volumes.is_complex():
            raise ValueError(
                f"volumes must be real, of shape (..., K, {side}, {side}, {side}), "
                f"not {volumes.dtype} of shape {tuple(volumes.shape)}."
            )
        check_not_empty(volumes, "volumes")
        return volumes


def _like(values: TensorLike, name: str, volumes: Tensor, *shape: int) -> Tensor:
    values = as_tensor(values, name)
    if values.shape[-len(shape) :] != shape:
        wanted = ", ".join(map(str, shape))
        raise ValueError(f"{name} must have shape (..., {wanted}), not {tuple(values.shape)}.")
    return values.to(volumes.dtype).to(volumes.device)
