"""What a fit of volumes returns."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from torch import Tensor

from .._result import Result
from .._util.face import Face
from ..images import describe_pixel_size
from ..selection import Check, Verdict, thresholds


@dataclass(frozen=True, eq=False, kw_only=True)
class VolumeResult(Result, Face[Mapping[str, Any] | None]):
    """The outcome of :func:`fit_volumes`. Fields without a note are as in :class:`ImageResult`.

    Attributes
    ----------
    volumes : Tensor
        ``(K, D, D, D)``, indexed ``(z, y, x)``, the largest class first. Their centre is the voxel
        ``D // 2``. They are free of the CTF and in the data's contrast; their hand is arbitrary.
    method : {"EM", "moments"}
        Which one the volumes come from. The fields from ``resolutions`` on are EM's.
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
    weights: Tensor
    sigma: float
    cost: float
    start_costs: Tensor = field(repr=False)
    converged: bool
    count: int
    seed: int
    method: str
    pixel_size: float | None = None
    pixel_size_source: str | None = None
    stability: float | None = None
    stabilities: Tensor | None = None
    weight_errors: Tensor | None = None
    fits_data: bool | None = None
    doubt: str | None = None
    failed_checks: dict[str, float] = field(default_factory=dict)
    shift_spread: float | None = None
    resolutions: Tensor | None = None
    shell_correlations: Tensor | None = field(default=None, repr=False)
    half_maps: Tensor | None = field(default=None, repr=False)
    directions: Tensor | None = field(default=None, repr=False)
    counts: Tensor | None = None
    outliers: int = 0
    copies: int = 0
    diameter: float | None = None
    _inner: Mapping[str, Any] | None = field(default=None, repr=False)

    def summary(self) -> str:
        """Say what was found, how far to trust it, and what to try next.

        Returns
        -------
        str
            A few lines of text. The first says whether to trust the maps.
        """
        K, side, unit = len(self.weights), self.volumes.shape[1], unit_of(self)
        lines = [
            self._headline(),
            f"K = {K} {'volumes' if K > 1 else 'volume'} of {side} x {side} x {side} voxels from "
            f"N = {self.count:,} particles, by {'EM' if self.method == 'EM' else 'their moments'}",
            *(f"volume {k + 1}: {', '.join(describe_volume(self, k))}" for k in range(K)),
            describe_pixel_size(self.pixel_size, self.pixel_size_source),
        ]
        if self.diameter is not None:
            lines.append(f"The diameter is {self.diameter:.0f} {unit}.")
        if self.shift_spread is not None:
            lines.append(f"The particles are about {self.shift_spread:.2g} {unit} off centre.")
        if self.counts is not None:
            lines.append(
                "Images rejected, for no particle in the box or too much residual power: "
                f"{self.outliers:,}."
            )
        if self.copies:
            lines.append(f"Images that are copies of others, and add nothing: {self.copies:,}.")
        if self.weight_errors is not None and self.weight_errors.max() > thresholds.GOOD_WEIGHTS:
            lines.append(
                "The moments leave the weights uncertain. For better ones, run EM on the particles."
            )
        if not self.converged:
            lines.append("It stopped before converging: allow more time.")
        lines.append(
            "Projections cannot tell a map from its mirror image, so the hand is arbitrary."
        )
        return "\n".join(lines)

    def _headline(self) -> str:
        K, trusted = len(self.weights), trusted_volumes(self)
        if not any(trusted):
            return f"Do NOT trust {'these maps' if K > 1 else 'this map'}. {self.doubt}"
        if not all(trusted):
            numbers = " and ".join(str(k + 1) for k in range(K) if not trusted[k])
            return f"Do NOT trust volume {numbers}. {self.doubt}"
        found = f"Independent starts found the same {'maps' if K > 1 else 'map'}."
        return found if self.doubt is None else self.doubt


def unit_of(result: VolumeResult) -> str:
    return "Å" if result.pixel_size else "pixels"


def trusted_volumes(result: VolumeResult) -> list[bool]:
    """Which were found twice, explain the data and have particles enough."""
    if result.stabilities is None or "poor_fit" in result.failed_checks:
        return [False] * len(result.weights)
    is_large = _members(result) >= thresholds.LEAST_PARTICLES / 2
    return ((result.stabilities >= thresholds.SAME_START) & is_large).tolist()


def describe_volume(result: VolumeResult, k: int) -> list[str]:
    parts = [f"weight {float(result.weights[k]):.3f}"]
    if result.weight_errors is not None and len(result.weights) > 1:
        parts[0] += f" ± {float(result.weight_errors[k]):.3f}"
    if result.counts is not None:
        parts.append(f"{int(result.counts[k]):,} particles")
    if result.resolutions is not None and math.isfinite(length := float(result.resolutions[k])):
        parts.append(f"resolution {length:.3g} {unit_of(result)}")
    if result.stabilities is not None:
        parts.append(f"stability {float(result.stabilities[k]):.2f}")
    return parts


def judged(
    result: VolumeResult, stabilities: Tensor | None, likeness: float, *others: Check
) -> VolumeResult:
    """``likeness`` is the correlation of the two volumes that are most alike."""
    stabilities = None if stabilities is None else stabilities.clamp(0, 1)
    stability = None if stabilities is None else float(stabilities.min())
    checks = (
        Check("one_start", stability is None, 0),
        Check(
            "starts_disagree", 0 if stability is None else 1 - stability, 1 - thresholds.SAME_START
        ),
        Check("small_volume", thresholds.LEAST_PARTICLES / 2, float(_members(result).min())),
        Check("same_volumes", likeness, thresholds.SAME_VOLUME),
    )
    verdict = Verdict((*checks, *others))
    result = replace(
        result,
        stability=stability,
        stabilities=stabilities,
        fits_data=verdict.passed,
        doubt=verdict.doubt,
        failed_checks={code: float(check.statistic) for code, check in verdict.failed.items()},
    )
    if result.resolutions is None:
        return result
    is_trusted = result.resolutions.new_tensor(trusted_volumes(result)) > 0
    return replace(result, resolutions=result.resolutions.where(is_trusted, math.inf))


def _members(result: VolumeResult) -> Tensor:
    return result.weights * result.count if result.counts is None else result.counts
