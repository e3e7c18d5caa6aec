"""3-D structures from particles, by EM or from their moments, and each particle's pose in them."""

from collections.abc import Iterator, Sequence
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
    SurveySettings,
    assign_all,
    images_or_moments,
    side_for_em,
    sum_any_images,
)
from ..images.class2d import Lengths, like_fitted
from ..io import CTF, Batch, Source, SourceLike
from ..moments import Sums
from ..optim import FitOptions
from ._given import Given, Guidance, MapLike
from ._moment_fit import fit_moments
from ._reconstruct import Reconstruction, check_enough, check_size
from ._result import VolumeResult
from ._settings import VolumeSettings
from .em import Consensus, MapModel, OrientationRefinement, PlacedParticles, Plane, groups

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@whatever_the_default
def fit_volumes(
    source: "SourceLike | ImageMoments",
    K: int | Literal["auto"],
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
    max_K: int = 8,
    symmetry: str = "C1",
    reference: "MapLike | Sequence[MapLike] | None" = None,
    mask: "MapLike | None" = None,
    keep_poses: bool = False,
) -> VolumeResult:
    """Recover ``K`` 3-D structures and their weights from noisy projections in unknown poses.

    It needs no reference. Particles are fitted by EM over class, rotation and shift, and the
    classes start from a PCA of what one map leaves. Stored moments are fitted as they are.

    Parameters
    ----------
    source : source or ImageMoments
        Particles ``(N, D, D)``, or a STAR or ``.cs`` file; they are read more than once. Moments,
        or their files, may take their place.
    K : int or "auto"
        The number of structures. ``"auto"`` takes as many as held-out particles bear out.
    refine : bool or "auto"
        ``"auto"`` runs EM if particles are given, and ``True`` refuses moments. ``False`` crops the
        particles to 33 pixels, and fits their moments.
    restarts : int
        The most random starts. From the third on, they end once two agree on the best volumes.
    symmetry : str
        ``"Cn"``, ``"Dn"``, ``"T"``, ``"O"`` or ``"I"``, with RELION's axes.
    reference : path, Tensor, or a list of them
        One map to start from, or one for each class. They are low-passed. An MRC file may have
        another box and voxel size; an array must have the particles' voxel size.
    mask : path or Tensor
        From 0 to 1, in the frame of the reference or of the kept poses: where classes may differ.
    keep_poses : bool
        Take the angles and origins of a STAR or ``.cs`` file, and search for none.
    seed, ctf, diameter, max_shift, max_seconds, log_dir, backend, device, max_K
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
        K=K,
        restarts=restarts,
        refine=refine,
        max_seconds=max_seconds,
        seed=seed,
        backend=backend,
        max_K=max_K,
    ).checked()
    lengths = Lengths(diameter, max_shift).checked()
    guidance = Guidance(symmetry, reference, mask, bool(keep_poses))
    data = images_or_moments(source, ctf, device)
    with Monitor(log_dir) as monitor:
        return VolumePipeline(options, monitor, lengths, guidance=guidance).run(data)


@dataclass(eq=False)
class VolumePipeline(ParticlePipeline[VolumeResult]):
    """Particles go to EM, unless the user turns it off."""

    _NOUN = "particles"

    settings: VolumeSettings = VolumeSettings()
    guidance: Guidance = Guidance()
    placed: PlacedParticles | None = field(default=None, init=False)
    _given: Given = field(default=Given(), init=False)

    @property
    def survey_settings(self) -> SurveySettings:
        return self.settings.survey

    def check(self, data: Source | Sums) -> None:
        K, count = self.options.K, data.count if isinstance(data, Sums) else data.total
        super().check(data)
        of_em = self.guidance.names() + ["K = 'auto'"] * (K == "auto")
        if of_em and (isinstance(data, Sums) or self.options.refine is False):
            raise ValueError(
                f"Only EM takes {' and '.join(of_em)}, and not a fit of moments. Give the "
                "particles themselves, and do not turn refine off."
            )
        if count is not None:
            check_enough(count, K, self.settings.starts)
        if isinstance(data, Source) and self.options.refine is not False:
            side = side_for_em(data)
            check_size(side, K)
            self.lengths.in_pixels(side, data.pixel_size, self.settings.matching)
            self._given = self.guidance.read(data, side, K)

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
        return fit_moments(
            moments, self.options.most_K, self.options, self.settings, clock, self.monitor
        )

    def run_em(self, source: Source, clock: Clock) -> VolumeResult:
        assert self.survey is not None
        reconstruction = Reconstruction(
            self.survey,
            self.options,
            self.lengths,
            self._given,
            self.monitor,
            self.checkpoints,
            self.settings,
            clock,
        )
        result, self.placed = reconstruction.run()
        return result


def variance_figure(result: VolumeResult, placed: PlacedParticles) -> "Figure":
    from ._figures import draw_variance

    assert placed.coordinates is not None
    return draw_variance(
        result, placed.coordinates[~placed.outliers], placed.classes[~placed.outliers]
    )


def volume_figure(result: VolumeResult) -> "Figure":
    from ._figures import draw_result

    return draw_result(result)


@dataclass(frozen=True, eq=False)
class VolumeAssignment:
    """Particle ``j`` is most probably a projection of ``volumes[classes[j]]``, shifted, plus noise.

    If the result is ``inverted``, it is the negative of that.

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
    coordinates : Tensor or None
        ``(N, r)``, along the result's ``principal_volumes``, if it has any. The molecules' own
        have a variance of about one; noise draws these estimates toward zero.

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
    coordinates: Tensor | None = None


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
    particles = like_fitted(particles, model.whitening.side, fields)
    plane, settings, principal = Plane(model.whitening.side), VolumeSettings(), model.principal
    consensus = None if principal is None else Consensus(model, principal.shape[-1])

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
            columns = [classes, rotations, shifts.flip(1), found.probabilities, shortlist.outliers]
            if consensus is not None:
                coordinates = consensus.coordinates(group, rotations.cpu(), shifts.cpu(), "auto")
                columns.append(coordinates.to(particles.device))
            yield Assigned(particles.places(batch)[group.places.numpy()], tuple(columns))

    return VolumeAssignment(*assign_all(particles, model.whitening, result.pixel_size, assign))
