"""3-D structures from particles, by EM or from their moments, and each particle's pose in them."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cache
from typing import TYPE_CHECKING, Literal

import torch
from torch import Tensor

from .._pipeline import Measured
from .._util.checks import Backend
from .._util.clock import Clock
from .._util.devices import whatever_the_default
from .._util.face import inner
from .._util.monitor import Monitor
from .._util.storage import PathLike
from ..images import (
    Assigned,
    ImageMoments,
    ParticlePipeline,
    assign_all,
    images_or_moments,
    sum_any_images,
)
from ..images.class2d import Lengths
from ..io import CTF, Batch, Source, SourceLike
from ..moments import Sums
from ..optim import FitOptions
from ._moment_fit import fit_moments
from ._reconstruct import Reconstruction, check_enough
from ._result import VolumeResult
from ._settings import VolumeSettings
from .em import MapModel, OrientationRefinement, PlacedParticles, Plane, groups

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@whatever_the_default
def fit_volumes(
    source: "SourceLike | ImageMoments",
    K: int,
    *,
    seed: int | None = None,
    ctf: CTF | None = None,
    refine: bool | Literal["auto"] = "auto",
    diameter: float | None = None,
    max_shift: float | None = None,
    restarts: int = 8,
    max_seconds: float | None = None,
    log_dir: PathLike | None = None,
    backend: Backend = "auto",
    device: torch.device | str | None = None,
) -> VolumeResult:
    """Recover ``K`` 3-D structures and their weights from noisy projections in unknown poses.

    It needs no reference, and assumes no symmetry. Particles are fitted by EM over class, rotation
    and shift. Stored moments are fitted as they are, and no particle is read.

    Parameters
    ----------
    source : source or ImageMoments
        Particles ``(N, D, D)``, or a STAR or ``.cs`` file; they are read more than once. Moments,
        or their files, may take their place.
    K : int
        The number of structures.
    refine : bool or "auto"
        ``"auto"`` runs EM if particles are given, and ``True`` refuses moments. ``False`` crops the
        particles to 33 pixels, and fits their moments.
    restarts : int
        The most random starts. From the third on, they end once two agree on the best volumes.
    seed, ctf, diameter, max_shift, max_seconds, log_dir, backend, device
        As for :func:`fit_images`.

    Returns
    -------
    VolumeResult
        The maps, their weights and their resolutions. Check ``fits_data`` before you use them.

    Examples
    --------
    >>> volume = scipy.ndimage.gaussian_filter(np.pad(torch.randn(8, 8, 8), 4), 1)
    >>> stack = mra.simulate_particles(volume[None], 200, sigma=0.1, seed=0)
    >>> mra.fit_volumes(stack, K=1, seed=0, restarts=1).volumes.shape
    torch.Size([1, 16, 16, 16])
    """
    options = FitOptions(
        K=K, restarts=restarts, refine=refine, max_seconds=max_seconds, seed=seed, backend=backend
    ).checked()
    lengths = Lengths(diameter, max_shift).checked()
    data = images_or_moments(source, ctf, device)
    with Monitor(log_dir) as monitor:
        return VolumePipeline(options, monitor, lengths).run(data)


@dataclass(eq=False)
class VolumePipeline(ParticlePipeline[VolumeResult]):
    """Particles go to EM, unless the user turns it off."""

    _NOUN = "particles"

    settings: VolumeSettings = VolumeSettings()
    placed: PlacedParticles | None = field(default=None, init=False)

    @property
    def _K(self) -> int:
        if self.options.K == "auto":
            raise ValueError(
                "K cannot be 'auto' for volumes; give a number. The summary says if it is too high."
            )
        return self.options.K

    def check(self, data: Source | Sums) -> None:
        K, count = self._K, data.count if isinstance(data, Sums) else data.total
        super().check(data)
        if count is not None:
            check_enough(count, K, self.settings.starts)

    def measure(self, source: Source) -> Measured:
        sums = sum_any_images(
            source,
            self.monitor,
            self.settings.eigenimages,
            self.options.backend,
            side=self.settings.moment_fit.side,
            checkpoints=self.checkpoints.of_moments(),
        )
        return Measured(sums)

    def search(self, measured: Measured, clock: Clock) -> VolumeResult:
        assert measured.sums is not None
        moments = ImageMoments(measured.sums)
        return fit_moments(moments, self._K, self.options, self.settings, clock, self.monitor)

    def run_em(self, source: Source, clock: Clock) -> VolumeResult:
        reconstruction = Reconstruction(
            source,
            self._K,
            self.options,
            self.lengths,
            self.monitor,
            self.checkpoints,
            self.settings,
        )
        result, self.placed = reconstruction.run(clock)
        return result


def volume_figure(result: VolumeResult) -> "Figure":
    from ._figures import draw_result

    return draw_result(result)


@dataclass(frozen=True, eq=False)
class VolumeAssignment:
    """Particle ``j`` is most probably a projection of ``volumes[classes[j]]``, shifted, plus noise.

    Attributes
    ----------
    classes : Tensor
        ``(N,)``, from zero. An outlier too has the class and the pose that suit it best.
    rotations : Tensor
        ``(N, 3, 3)``. The projection's Fourier transform at ``(kx, ky)`` is the volume's at
        ``rotations[j] @ (kx, ky, 0)``, and so the last column is the viewing direction.
        ``Rotation.from_matrix(rotations).as_euler("ZYZ")`` of SciPy gives RELION's angles.
    shifts : Tensor
        ``(N, 2)`` in pixels, along rows and columns, as ``scipy.ndimage.shift`` takes them.
    probabilities : Tensor
        ``(N, K)``, of the classes.
    outliers : Tensor
        ``(N,)``: which images hold no particle, or much else.

    Examples
    --------
    >>> volume = scipy.ndimage.gaussian_filter(np.pad(torch.randn(8, 8, 8), 4), 1)
    >>> stack = mra.simulate_particles(volume[None], 200, sigma=0.1, seed=0)
    >>> found = mra.assign_volumes(stack[:5], mra.fit_volumes(stack, K=1, seed=0, restarts=1))
    >>> scipy.spatial.transform.Rotation.from_matrix(found.rotations).as_euler("ZYZ").shape
    (5, 3)
    """

    classes: Tensor
    rotations: Tensor
    shifts: Tensor
    probabilities: Tensor
    outliers: Tensor


@torch.no_grad()
@whatever_the_default
def assign_volumes(
    source: SourceLike,
    result: VolumeResult,
    *,
    ctf: CTF | None = None,
    device: torch.device | str | None = None,
) -> VolumeAssignment:
    """Classify and orient particles by volumes that EM found.

    Parameters
    ----------
    source : source
        Particles with the box, pixel size and scale of those that were fitted.
    result : VolumeResult
        From :func:`fit_volumes`, by EM.
    ctf, device
        As for :func:`fit_images`.

    Returns
    -------
    VolumeAssignment
        Each particle's class, rotation and shift, in the order of ``source``.

    Examples
    --------
    >>> volume = scipy.ndimage.gaussian_filter(np.pad(torch.randn(8, 8, 8), 4), 1)
    >>> stack = mra.simulate_particles(volume[None], 200, sigma=0.1, seed=0)
    >>> result = mra.fit_volumes(stack, K=1, seed=0, restarts=1)
    >>> mra.assign_volumes(stack[:5], result).rotations.shape
    torch.Size([5, 3, 3])
    """
    if not isinstance(result, VolumeResult):
        raise TypeError(f"result must come from fit_volumes, and not be a {type(result).__name__}.")
    fields = inner(result)
    if fields is None:
        raise ValueError("Volumes from moments cannot assign particles; fit by EM.")
    particles, model = Source(source, 2, device=device, ctf=ctf), MapModel.from_fields(fields)
    plane, settings = Plane(model.whitening.side), VolumeSettings()

    @cache
    def refinement_of(half: int) -> OrientationRefinement:
        """It is made at its first use, when the particles' device is known."""
        return OrientationRefinement(
            model, half, plane, settings.refinement, settings.matching, particles.device, "auto"
        )

    def assign(batch: Batch) -> Iterator[Assigned]:
        for group in groups(batch):
            refinement = refinement_of(group.half)
            shortlist = refinement.shortlist(group.particles)
            found = refinement(shortlist, *refinement.matched(group.particles))
            _, classes, rotations, shifts = found.best()
            columns = classes, rotations, shifts.flip(1), found.probabilities, shortlist.outliers
            yield Assigned(particles.places(batch)[group.places.numpy()], columns)

    return VolumeAssignment(*assign_all(particles, model.whitening, result.pixel_size, assign))
