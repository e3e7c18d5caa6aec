"""What a sample of the rows adds to a moment fit: which to set aside, and reasons for doubt."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ...data import Sample, Source
from ...model import squared
from ...moments import Sums, Tally, band_keys, loud_keys, merge, sum_source
from ...monitor import Monitor
from ...solve import OUTLIER_NAMES, Estimate, Newcomer, Resampler, Screen, Witness
from .._space import space_of
from .._sums import row_energies
from ..diagnosis import (
    DEVIATIONS,
    Residuals,
    clipping,
    could_be_noise,
    lookalikes,
    spiky,
    structure,
)
from ._inspect import Inspector
from ._recording import Recording, read_findings
from ._verdict import find_doubt

# Numbers in the rows that check a fit of the paper's model, which must cost next to nothing, and
# in those that check any other.
_GLANCE, _PROBE, _LEAST_ROWS = 1 << 16, 1 << 19, 128
# A band with this many sampled rows goes the way of most of them. One with fewer goes if loud.
_LEAST_VOTES = 4
# The rows' own average may be this many expected errors away from the fit.
_DRIFT = 2.0
# Outliers that are rarer than this cannot pass for a class.
_RARE = 2e-3
# With a larger expected error, signals may be no more than a way to match the power spectrum.
_VAGUE = 0.05
# The rows are aligned on a grid, which blurs their average by up to this.
_GRID_BLUR = 0.004
# The classes' shares of the rows may be this much further from the weights.
_SHARES = 0.05
# Gains that are left out move the signals by about this many times their variance.
_GAIN_BIAS = 2.0

_OTHER_SHARES = "The rows do not fall into these classes in the shares that the weights give."
_OUTLIERS_KEPT = "Some rows are unlike any signal, yet were not set aside."
_NO_BETTER = "Noise with the same spectrum explains the rows better than these signals do."
_RAMP = "The rows drift from end to end, which only EM can allow for."
_GAIN = "The rows vary in gain by {:.0%}, which this fit leaves out: name it, or refine."
_DRIFTS = "The aligned rows average to signals that are {:.1%} away from these."


class SampleWitness(Witness):
    def __init__(self, sums: Sums, sample: Sample, inspector: Inspector) -> None:
        super().__init__(sums)
        self._sample, self._inspector = sample, inspector
        self._verdicts: dict[Estimate, str | None] = {}
        self._calibrations: dict[Estimate, Recording | None] = {}

    def screens(self) -> list[Screen]:
        screen = self.without_loud_bands() or Screen(self.sums)
        return [replace(screen, resampler=self._resampler(~self._are_loud))]

    def rescreen(self, estimate: Estimate) -> Screen | None:
        rows, inspector = with_loud_rows(self._sample, self._rows), self._inspector
        if (recording := self._calibrated(estimate)) is None:
            return None
        if (residuals := inspector.examine(rows, recording, self._size(_PROBE))) is None:
            return None
        if structure(residuals).doubt is not None and not residuals.has_spiky_noise:
            return None  # Then a row that strays need not be an outlier.
        flags = residuals.draws.outliers.clone()
        if "heavy_tails" in recording.findings:
            # The likelihood weighs such rows down. Sums of cubes can only do without them.
            flags |= inspector.draw(rows, recording.without("heavy_tails")).outliers
        members = lookalikes(rows, residuals, inspector.generator, inspector.options.backend)
        if members is not None:
            flags[members.places] = False
        findings = read_findings(residuals)
        names = [name for name in findings if name in OUTLIER_NAMES]
        if not (flags[residuals.draws.outliers] & ~spiky(residuals)).any():
            names = [name for name in names if name != "junk"]
        screen = self._without(flags[: self._sample.size])
        nuisances = {name: findings[name].size for name in names}
        if members is None:
            return replace(screen, nuisances=nuisances)
        newcomer = Newcomer(estimate.space.analyse(members.signal), len(members.places) / len(rows))
        return replace(screen, nuisances=nuisances, newcomer=newcomer)

    def doubt(self, estimate: Estimate, spare: int) -> str | None:
        if estimate not in self._verdicts:
            self._verdicts[estimate] = super().doubt(estimate, 0) or self._doubt(estimate)
        return self._verdicts[estimate]

    def _doubt(self, estimate: Estimate) -> str | None:
        error, start = estimate.expected_error or 0.0, Recording.of_estimate(estimate)
        loud = sum(self.sums.bands[key].count or 0 for key in loud_keys(self.sums))
        if estimate.nuisances or loud > _RARE * self._sample.count:
            rows, recording = self._rows[: self._size(_PROBE)], self._calibrated(estimate)
        else:
            rows, recording = self._sample.rows(self._size(_GLANCE)), start
        if recording is None or (residuals := self._inspector.examine(rows, recording)) is None:
            return None
        doubt = clipping(rows, error) or structure(residuals).doubt
        doubt = doubt or find_doubt(self._inspector, rows, residuals)
        if doubt is not None:
            return doubt.reason
        backend = self._inspector.options.backend
        if error > _VAGUE and could_be_noise(rows, residuals, math.inf, backend):
            return _NO_BETTER
        if "ramp" in recording.findings:
            return _RAMP
        gain = read_findings(residuals, ["gain"]).get("gain")
        if gain and "gain" not in estimate.nuisances and _GAIN_BIAS * gain.size**2 > error:
            return _GAIN.format(gain.size)
        if not estimate.outliers and residuals.draws.outliers.double().mean() > _RARE:
            return _OUTLIERS_KEPT
        if _shares_differ(start.parameters.weights, residuals.classes, error):
            return _OTHER_SHARES
        drift = _drift(start, recording.signals + residuals.drift, residuals)
        blur = _GRID_BLUR if "subsample" in recording.findings else 0.0
        return _DRIFTS.format(drift) if drift > _DRIFT * error + blur else None

    def _calibrated(self, estimate: Estimate) -> Recording | None:
        if estimate not in self._calibrations:
            self._calibrations[estimate] = self._calibrate(estimate)
        return self._calibrations[estimate]

    def _calibrate(self, estimate: Estimate) -> Recording | None:
        """The estimate with the noise and the nuisances that its residuals show."""
        recording, rows = Recording.of_estimate(estimate), self._rows[: self._size(_PROBE)]
        for _ in range(2):
            if (residuals := self._inspector.examine(rows, recording)) is None:
                return None
            recording = recording.revised(residuals, forced=_sizeable(estimate))
            recording = recording.without("uneven_shifts").with_margin(self._sample.count)
        return recording

    def _without(self, flags: Tensor) -> Screen:
        """The moments less the rows that are flagged in the sample, and the like of them.

        Bands of energy are dropped whole. Where that differs from the flags, the sampled rows
        stand in for all such rows, and are taken out of the sums or put back.
        """
        sample, total = self._sample, self.sums
        if sample.is_whole:
            sums = self._sums_of(~flags) if flags.any() else total
            return Screen(sums, int(flags.sum()), resampler=self._resampler(~flags))
        dropped, loud = [], loud_keys(total)
        for key in total.bands:
            votes = flags[self._keys == key]
            is_junk = votes.double().mean() > 0.5 if len(votes) >= _LEAST_VOTES else key in loud
            if is_junk:
                dropped.append(key)
        outside = torch.isin(self._keys, torch.tensor(dropped, dtype=self._keys.dtype))
        bands = [band for key, band in total.bands.items() if key not in dropped]
        kept = merge(bands) if bands else total
        count, scale = float(kept.count or 0), sample.count / sample.size
        packed = kept.packed * count
        for sign, places in ((-1, flags & ~outside), (1, ~flags & outside)):
            if places.any():
                stands_for = sign * scale * int(places.sum())
                packed = packed + stands_for * self._sums_of(places).about(kept.pivot)
                count += stands_for
        sums = Sums(kept.space, packed / count, kept.pivot, Tally.of(round(count)))
        resampler = self._resampler(~flags, flags != outside)
        return Screen(sums, max(sample.count - round(count), 0), resampler=resampler)

    def _sums_of(self, places: Tensor) -> Sums:
        source, backend = Source(self._rows[places]), self._inspector.options.backend
        return sum_source(source, space_of, Monitor(), backend).to(self.sums.packed.device)

    def _resampler(self, kept: Tensor, corrected: Tensor | None = None) -> Resampler:
        size, coefficients = self._sample.size, self._coefficients
        corrected = torch.zeros_like(kept) if corrected is None else corrected
        error = math.sqrt((1 / size - 1 / self._sample.count) / size)
        return Resampler(coefficients[kept], coefficients[corrected], error)

    def _size(self, numbers: int) -> int:
        return max(numbers // self.sums.space.shape[0], _LEAST_ROWS)

    @cached_property
    def _rows(self) -> Tensor:
        rows = self._sample.rows()
        return rows + 0j if self.sums.pivot.is_complex() else rows

    @cached_property
    def _coefficients(self) -> Tensor:
        return self.sums.space.analyse(self._rows)

    @cached_property
    def _keys(self) -> Tensor:
        """The band that holds each sampled row."""
        space, bands = self.sums.space, np.array(list(self.sums.bands) or [0])
        energies = row_energies(self._rows, self._inspector.options.backend)
        places = np.searchsorted(bands, band_keys(space.table, energies)).clip(max=len(bands) - 1)
        return torch.from_numpy(bands[places])

    @property
    def _are_loud(self) -> Tensor:
        return torch.isin(self._keys, torch.tensor(loud_keys(self.sums), dtype=self._keys.dtype))


def with_loud_rows(sample: Sample, rows: Tensor) -> Tensor:
    """The sample's ``rows``, and after them the loudest of those that it missed."""
    return torch.cat([rows, torch.stack(sample.loud)]) if sample.loud else rows


def _sizeable(estimate: Estimate) -> list[str]:
    """Fractions of a sample leave no trace in the residuals once the model has them."""
    return [name for name in estimate.nuisances if name == "subsample"]


def _shares_differ(weights: Tensor, classes: Tensor, error: float) -> bool:
    """Whether the rows' classes are far from the weights, or a class has next to no rows."""
    found, expected = torch.bincount(classes, minlength=len(weights)), weights * len(classes)
    chance = DEVIATIONS * expected.sqrt()
    is_far = (found - expected).abs() > (_DRIFT * error + _SHARES) * len(classes) + chance
    return bool((is_far | (found < expected / 2 - chance / 2)).any())


def _drift(start: Recording, averages: Tensor, residuals: Residuals) -> float:
    """How far the rows' averages are from a fit's signals, beyond chance, relative to those."""
    signals, L = start.signals, start.space.L
    moves = averages - signals
    if "baseline" in start.findings:
        moves, signals = moves - moves.mean(1, True), signals - signals.mean(1, True)
    frequencies = torch.fft.fftfreq(L, dtype=torch.float64)
    slopes, moves = 1j * frequencies * torch.fft.fft(signals), torch.fft.fft(moves, norm="ortho")
    slopes = slopes / slopes.abs().square().sum(1, True).sqrt().clamp_min(1e-300)
    squares = squared(moves).sum(1) - (moves * slopes.conj()).sum(1).real.square()
    counts = torch.bincount(residuals.classes, minlength=len(signals)) + 1
    spread = start.findings["gain"].size ** 2 if "gain" in start.findings else 0.0
    colour = float(residuals.spectrum.square().mean())
    noise = L * float(residuals.levels.mean()) / counts
    gains = spread * squared(start.parameters.signals).sum(1) / counts
    chance = noise * (1 + DEVIATIONS * math.sqrt(2 * colour / L)) + DEVIATIONS**2 * gains
    surplus = (squares - chance).clamp_min(0).sum()
    return math.sqrt(surplus / squared(signals).sum().clamp_min(1e-300))
