"""What a fit of volumes returns."""

import math
from dataclasses import dataclass, field, replace

from torch import Tensor

from .._result import verdict_fields
from ..images import ParticleResult, describe_pixel_size, is_dark, unit_of
from ..selection import Check, Verdict
from ._settings import VolumeStartSettings

# The summary calls weights uncertain if their standard error is larger.
_GOOD_WEIGHTS = 0.03
# Checks whose failure leaves no volume to trust.
_OF_ALL = {"poor_fit", "wrong_symmetry", "other_molecule", "rough_poses", "many_rejected"}
_OF_HAND = {
    "random": "Projections cannot tell a map from its mirror image, so the hand is arbitrary.",
    "reference": "The orientation and the hand are the reference's.",
    "poses": "The poses are the table's. The resolution holds if its halves were refined apart.",
}


@dataclass(frozen=True, eq=False, kw_only=True)
class VolumeResult(ParticleResult):
    """The outcome of :func:`fit_volumes`. Fields without a note are as in :class:`ImageResult`.

    Attributes
    ----------
    volumes : Tensor
        ``(K, D, D, D)``, indexed ``(z, y, x)``, the largest class first. Their centre is the voxel
        ``D // 2``. They are free of the CTF, and their hand is arbitrary.
    inverted : bool
        Whether the particles are dark on a light ground, and so EM's maps were given the other
        sign to make them positive. Otherwise they are in the data's contrast.
    method : {"EM", "moments"}
        Which one the volumes come from. Only EM gives ``counts``, ``diameter``, and the fields
        from ``resolutions`` on below.
    stabilities : Tensor or None
        ``(K,)``: how well each volume's detail correlates with what another start found. It is
        ``None`` after a single start. ``stability`` is the lowest. Classes that come from one map
        have that map's. With a reference or kept poses, two halves of the particles are compared.
    weight_errors : Tensor or None
        ``(K,)``: roughly the standard error of each weight. Only the moments give it.
    fits_data : bool
        Whether every check has passed. If not, ``doubt`` says why.
    resolutions : Tensor or None
        ``(K,)``: the wavelength at which the half maps' Fourier shell correlation falls to 0.143.
        It is infinite for a volume that is not to be trusted.
    shell_correlations : Tensor or None
        ``(K, (D + 1) // 2)``: that correlation, by waves across the box.
    half_maps : Tensor or None
        ``(2, K, D, D, D)``: of each half of the particles, neither filtered nor masked.
    directions : Tensor or None
        ``(K, 192)``: the share of each volume's particles that are seen from near each of
        :attr:`HeteroVolumeModel.views`.
    directional_resolutions : Tensor or None
        ``(K, 192)``: along each of those directions, from the correlation within 20° of it.
    empty_cones : Tensor or None
        ``(K,)``: the opening in degrees of a cone in Fourier space that the views leave nearly
        empty. It is zero if there is none of 30° or more; otherwise the volume is not trusted.
    start : {"random", "reference", "poses"}
        What the maps were found from. With a reference for each class, they have that order.
    symmetry : str
        The one that was imposed, such as ``"D2"``; ``"C1"`` is none.
    free_agreement : float or None
        With a symmetry or a reference: how well a start without them agrees, as for stability.
    apparent_symmetry : str or None
        One that the first map appears to have, if none was imposed.
    principal_volumes : Tensor or None
        ``(r, D, D, D)``: how the molecule varies, the strongest first. A particle's volume
        is the mean map plus these times its ``coordinates``. This field and those below are
        ``None`` if K = 1 was asked for.
    variances : Tensor or None
        ``(r,)``: along each of those, over that of the noise in one particle. They are measured
        on held-out particles, and are zero unless they are significant.
    variance_map : Tensor or None
        ``(D, D, D)``: the variance of each voxel from particle to particle.
    agreements : Tensor or None
        ``(K,)``: how well each class's probabilities correlate between two halves' analyses.
    doubtful : Tensor or None
        ``(K,)``: the classes that the halves do not find alike, or that are not needed.
    least_difference : float or None
        Roughly the smallest share of the molecule that is found, if half of the particles lack it.
    has_mask, of_molecules, is_at_max_K : bool
        Why further states may have gone unseen: a mask was given, the classes were found as
        separate molecules, or ``K="auto"`` ended at its limit.

    Examples
    --------
    >>> volume = scipy.ndimage.gaussian_filter(np.pad(torch.randn(8, 8, 8), 4), 1)
    >>> stack = mra.simulate_particles(volume[None], 200, sigma=0.1, seed=0)
    >>> result = mra.fit_volumes(stack, K=1, seed=0, restarts=1)
    >>> result.fits_data, list(result.failed_checks)
    (False, ['one_start'])
    """

    _KIND = "volumes"

    volumes: Tensor = field(repr=False)
    stabilities: Tensor | None = None
    weight_errors: Tensor | None = None
    shell_correlations: Tensor | None = field(default=None, repr=False)
    half_maps: Tensor | None = field(default=None, repr=False)
    directions: Tensor | None = field(default=None, repr=False)
    directional_resolutions: Tensor | None = field(default=None, repr=False)
    empty_cones: Tensor | None = None
    inverted: bool = False
    start: str = "random"
    symmetry: str = "C1"
    free_agreement: float | None = None
    apparent_symmetry: str | None = None
    principal_volumes: Tensor | None = field(default=None, repr=False)
    variances: Tensor | None = None
    variance_map: Tensor | None = field(default=None, repr=False)
    agreements: Tensor | None = None
    doubtful: Tensor | None = None
    least_difference: float | None = None
    has_mask: bool = False
    of_molecules: bool = False
    is_at_max_K: bool = False

    def summary(self) -> str:
        """Say what was found, how far to trust it, and what to try next.

        Returns
        -------
        str
            A few lines of text. The first says whether to trust the maps.
        """
        K, side, unit = len(self.weights), self.volumes.shape[1], unit_of(self)
        settings = VolumeStartSettings()  # A result does not store its settings.
        lines = [
            self._headline(trusted_volumes(self, settings)),
            f"K = {K} {'volumes' if K > 1 else 'volume'} of {side} x {side} x {side} voxels from "
            f"N = {self.count:,} particles, by {'EM' if self.method == 'EM' else 'their moments'}",
            *(f"volume {k + 1}: {', '.join(describe_volume(self, k))}" for k in range(K)),
            *self._on_pixel_limit((side - 1) // 2, side),
            *self._on_variance(),
            *self._on_symmetry(),
            describe_pixel_size(self.pixel_size, self.pixel_size_source),
        ]
        if self.diameter is not None:
            lines.append(f"The diameter is {self.diameter:.0f} {unit}.")
        if self.shift_spread is not None:
            lines.append(f"Shifts are about {self.shift_spread:.2g} {unit} along each axis.")
        lines += self._left_out()
        if self.inverted:
            lines.append(
                "The particles are dark on a light ground, so the maps were inverted to make them "
                "positive. RELION's maps from these images will be negative."
            )
        if self.weight_errors is not None and self.weight_errors.max() > _GOOD_WEIGHTS:
            lines.append(
                "The moments leave the weights uncertain. For better ones, run EM on the particles."
            )
        if not self.converged:
            lines.append("It stopped before converging: allow more time.")
        return "\n".join([*lines, _OF_HAND[self.start]])

    def _on_variance(self) -> list[str]:
        if self.variances is None or self.least_difference is None:
            return []
        numbered = enumerate(self.variances.tolist(), 1)
        lines = [f"principal volume {c}: variance {own:.2f}" for c, own in numbered if own]
        if self.is_at_max_K:
            lines.append("K is the most that max_K and the particles allow; there may be more.")
        if self.of_molecules:
            advice = "To find the states of one, run again on its particles alone."
            return [*lines, f"The classes were found as separate molecules. {advice}"]
        share = float(f"{100 * self.least_difference:.1g}")
        missed = f"A part of under about {share:g}% of the molecule" if share < 50 else "Any part"
        lines.append(f"{missed} could come and go unseen, as could a larger one in few particles.")
        return lines + ["Differences outside the mask were not sought."] * self.has_mask

    def _on_symmetry(self) -> list[str]:
        if self.symmetry != "C1":
            line = f"The symmetry {self.symmetry} was imposed."
            if self.free_agreement is not None:
                line += f" A start without it agrees at {self.free_agreement:.2f}."
            return [line]
        name, which = self.apparent_symmetry, "Volume 1" if len(self.weights) > 1 else "The map"
        line = f"{which} appears to have the symmetry {name}; imposing it would lessen the noise."
        return [] if name is None else [line]

    def _headline(self, trusted: list[bool]) -> str:
        K = len(self.weights)
        if not any(trusted):
            return f"Do NOT trust {'these maps' if K > 1 else 'this map'}. {self.doubt}"
        if not all(trusted):
            numbers = ", ".join(str(k + 1) for k in range(K) if not trusted[k])
            return f"Do NOT trust volume{'s' * (',' in numbers)} {numbers}. {self.doubt}"
        who = "Independent starts" if self.start == "random" else "Two halves of the particles"
        found = f"{who} found the same {'maps' if K > 1 and self.agreements is None else 'map'}."
        free = self.free_agreement
        if self.symmetry != "C1" and free is not None and free < VolumeStartSettings().same_start:
            found += " The symmetry is UNCONFIRMED: no start found this map without it."
        if self.agreements is not None:
            found += f" Held-out particles bear out its {K} classes."
        elif self.variances is not None and not self.variances.any():
            found += " Held-out particles show no further class."
        return found if self.doubt is None else self.doubt


def trusted_volumes(result: VolumeResult, settings: VolumeStartSettings) -> list[bool]:
    """Which were found twice, explain the data and have particles enough."""
    if result.stabilities is None or _OF_ALL & set(result.failed_checks):
        return [False] * len(result.weights)
    is_large = _members(result) >= settings.least_particles / 2
    is_trusted = (result.stabilities >= settings.same_start) & is_large
    if result.empty_cones is not None:
        is_trusted &= result.empty_cones == 0
    return (is_trusted if result.doubtful is None else is_trusted & ~result.doubtful).tolist()


def describe_volume(result: VolumeResult, k: int) -> list[str]:
    parts = [f"weight {float(result.weights[k]):.3f}"]
    if result.weight_errors is not None and len(result.weights) > 1:
        parts[0] += f" ± {float(result.weight_errors[k]):.3f}"
    if result.counts is not None:
        parts.append(f"{int(result.counts[k]):,} particles")
    length = math.inf if result.resolutions is None else float(result.resolutions[k])
    by_direction, unit = result.directional_resolutions, unit_of(result)
    if math.isfinite(length):
        parts.append(f"resolution {length:.3g} {unit}")
        if by_direction is not None:
            parts[-1] += (
                f" ({max(float(by_direction[k].max()), length):.3g} in the worst direction)"
            )
    elif by_direction is not None and result.empty_cones is not None and result.empty_cones[k]:
        parts.append(f"{float(by_direction[k].max()):.3g} {unit} in the worst direction")
    if result.stabilities is not None:
        parts.append(f"stability {float(result.stabilities[k]):.2f}")
    if result.agreements is not None:
        parts.append(f"agreement {float(result.agreements[k]):.2f}")
    return parts


def judged(
    result: VolumeResult,
    stabilities: Tensor | None,
    order: Tensor,
    settings: VolumeStartSettings,
    *others: Check,
) -> VolumeResult:
    """With its verdict. ``order`` takes the starts' ``stabilities`` to the result's volumes."""
    if stabilities is None:
        of_starts = Check("one_start", True, 0)
    else:
        stability = float(stabilities.clamp(0, 1).min())
        result = replace(result, stabilities=stabilities[order].clamp(0, 1), stability=stability)
        code = "starts_disagree" if result.start == "random" else "halves_disagree"
        of_starts = Check(code, 1 - stability, 1 - settings.same_start)
    checks = (
        of_starts,
        Check("small_volume", settings.least_particles / 2, float(_members(result).min())),
        *others,
    )
    verdict = verdict_fields(Verdict(checks))
    del verdict["misfit"]  # Volumes have no such field.
    result = replace(result, **verdict)
    if result.resolutions is None:
        return result
    is_trusted = result.resolutions.new_tensor(trusted_volumes(result, settings)) > 0
    return replace(result, resolutions=result.resolutions.where(is_trusted, math.inf))


def upright(result: VolumeResult) -> VolumeResult:
    """With positive maps. The model that places particles keeps the data's contrast."""
    if not is_dark(result.volumes):
        return result
    names = "volumes", "half_maps", "principal_volumes"
    maps = {name: -own for name in names if (own := getattr(result, name)) is not None}
    return replace(result, inverted=True, **maps)


def _members(result: VolumeResult) -> Tensor:
    return result.weights * result.count if result.counts is None else result.counts
