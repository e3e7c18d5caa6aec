"""What a fit of volumes returns."""

import math
from dataclasses import dataclass, field, replace

from torch import Tensor

from .._result import verdict_fields
from ..images import ParticleResult, describe_pixel_size, unit_of
from ..selection import Check, Verdict
from ._settings import VolumeStartSettings

# The summary calls weights uncertain if their standard error is larger.
_GOOD_WEIGHTS = 0.03


@dataclass(frozen=True, eq=False, kw_only=True)
class VolumeResult(ParticleResult):
    """The outcome of :func:`fit_volumes`. Fields without a note are as in :class:`ImageResult`.

    Attributes
    ----------
    volumes : Tensor
        ``(K, D, D, D)``, indexed ``(z, y, x)``, the largest class first. Their centre is the voxel
        ``D // 2``. They are free of the CTF and in the data's contrast; their hand is arbitrary.
    method : {"EM", "moments"}
        Which one the volumes come from. Only EM gives ``counts``, ``diameter``, and the fields
        from ``resolutions`` on below.
    stabilities : Tensor or None
        ``(K,)``: how well each volume's detail correlates with what another start found. It is
        ``None`` after a single start. ``stability`` is the lowest.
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
            describe_pixel_size(self.pixel_size, self.pixel_size_source),
        ]
        if self.diameter is not None:
            lines.append(f"The diameter is {self.diameter:.0f} {unit}.")
        if self.shift_spread is not None:
            lines.append(f"Shifts are about {self.shift_spread:.2g} {unit} along each axis.")
        lines += self._left_out()
        if self.weight_errors is not None and self.weight_errors.max() > _GOOD_WEIGHTS:
            lines.append(
                "The moments leave the weights uncertain. For better ones, run EM on the particles."
            )
        if not self.converged:
            lines.append("It stopped before converging: allow more time.")
        lines.append(
            "Projections cannot tell a map from its mirror image, so the hand is arbitrary."
        )
        return "\n".join(lines)

    def _headline(self, trusted: list[bool]) -> str:
        K = len(self.weights)
        if not any(trusted):
            return f"Do NOT trust {'these maps' if K > 1 else 'this map'}. {self.doubt}"
        if not all(trusted):
            numbers = " and ".join(str(k + 1) for k in range(K) if not trusted[k])
            return f"Do NOT trust volume {numbers}. {self.doubt}"
        found = f"Independent starts found the same {'maps' if K > 1 else 'map'}."
        return found if self.doubt is None else self.doubt


def trusted_volumes(result: VolumeResult, settings: VolumeStartSettings) -> list[bool]:
    """Which were found twice, explain the data and have particles enough."""
    if result.stabilities is None or "poor_fit" in result.failed_checks:
        return [False] * len(result.weights)
    is_large = _members(result) >= settings.least_particles / 2
    return ((result.stabilities >= settings.same_start) & is_large).tolist()


def describe_volume(result: VolumeResult, k: int) -> list[str]:
    parts = [f"weight {float(result.weights[k]):.3f}"]
    if result.weight_errors is not None and len(result.weights) > 1:
        parts[0] += f" ± {float(result.weight_errors[k]):.3f}"
    if result.counts is not None:
        parts.append(f"{int(result.counts[k]):,} particles")
    if result.resolutions is not None and result.resolutions[k].isfinite():
        parts.append(f"resolution {float(result.resolutions[k]):.3g} {unit_of(result)}")
    if result.stabilities is not None:
        parts.append(f"stability {float(result.stabilities[k]):.2f}")
    return parts


def judged(
    result: VolumeResult,
    stabilities: Tensor | None,
    order: Tensor,
    likeness: float,
    settings: VolumeStartSettings,
    *others: Check,
) -> VolumeResult:
    """With its verdict. ``order`` takes the starts' ``stabilities`` to the result's volumes.

    ``likeness`` is the correlation of the two volumes that are most alike.
    """
    if stabilities is None:
        of_starts = Check("one_start", True, 0)
    else:
        stability = float(stabilities.clamp(0, 1).min())
        result = replace(result, stabilities=stabilities[order].clamp(0, 1), stability=stability)
        of_starts = Check("starts_disagree", 1 - stability, 1 - settings.same_start)
    checks = (
        of_starts,
        Check("small_volume", settings.least_particles / 2, float(_members(result).min())),
        Check("same_volumes", likeness, settings.same_volume),
        *others,
    )
    verdict = verdict_fields(Verdict(checks))
    del verdict["misfit"]  # Volumes have no such field.
    result = replace(result, **verdict)
    if result.resolutions is None:
        return result
    is_trusted = result.resolutions.new_tensor(trusted_volumes(result, settings)) > 0
    return replace(result, resolutions=result.resolutions.where(is_trusted, math.inf))


def _members(result: VolumeResult) -> Tensor:
    return result.weights * result.count if result.counts is None else result.counts
