"""What a sample of the rows adds to a moment fit: which to set aside, and further checks."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..._util.clock import Clock
from ..._util.monitor import Monitor
from ...io import Sample, Source
from ...loss import Resampler, squared
from ...moments import Sums, Tally, band_keys, high_energy_keys, merge, sum_source
from ...optim import FitOptions
from ...selection import Check, Effect, check, thresholds
from ...selection.moment_fit import Estimate, Inliers, NewClass, ResidualChecks
from .._space import space_of
from .._sums import row_energies
from ..diagnostics import drift
from ..nuisances import NUISANCES
from ._convert import from_estimate
from ._mixture import SignalMixture
from ._nuisances import Context, evident_nuisances, is_hopeless, revised
from ._verdict import beats_noise, check_residuals, hidden_class, lacking

# Numbers in the rows that check a fit of the paper's model, which must cost next to nothing, and
# in those that check any other.
_GLANCE, _PROBE, _LEAST_ROWS = 1 << 16, 1 << 19, 128
# A band with this many sampled rows is dropped if most of them are outliers. One with fewer is
# dropped if its energy is high.
_LEAST_VOTES = 4
# The rows are aligned on a grid, which blurs their average by up to this.
_GRID_BLUR = 0.004


class SampleResidualChecks(ResidualChecks):
    def __init__(self, sums: Sums, sample: Sample, options: FitOptions, clock: Clock) -> None:
        super().__init__(sums)
        self._sample, self._context = sample, Context.of(options, clock)
        self._checks: dict[Estimate, list[Check]] = {}
        self._calibrations: dict[Estimate, SignalMixture | None] = {}

    def inlier_sets(self) -> list[Inliers]:
        inliers = self.without_high_energy_bands() or Inliers(self.sums)
        return [replace(inliers, resampler=self._resampler(~self._have_high_energy))]

    def revised_inliers(self, estimate: Estimate) -> Inliers | None:
        rows, generator = self._sample.with_high_energy_rows(), self._context.generator
        if (model := self._calibrated(estimate)) is None:
            return None
        residuals = model.examine(rows, generator, self._size(_PROBE))
        if residuals is None or is_hopeless(residuals):
            return None  # Then a row that strays need not be an outlier.
        flags = residuals.draws.outliers.clone()
        if "heavy_tails" in model.findings:
            # The likelihood weighs such rows down. Sums of cubes can only do without them.
            flags |= model.without("heavy_tails").infer(rows).inliers < 0.5
        sizes = {
            n: f.size for n, f in evident_nuisances(residuals).items() if NUISANCES[n].sets_aside
        }
        new_class = None
        if (hidden := hidden_class(model, rows, residuals)) is not None:
            flags[hidden.members] = False
            new_class = NewClass(
                estimate.space.analyse(hidden.signal), len(hidden.members) / len(rows)
            )
        inliers = self._without(flags[: self._sample.size])
        return replace(inliers, nuisances=sizes if flags.any() else {}, new_class=new_class)

    def checks(self, estimate: Estimate, spare: int) -> list[Check]:
        if estimate not in self._checks:
            self._checks[estimate] = [*super().checks(estimate, 0), *self._by_rows(estimate)]
        return self._checks[estimate]

    def _by_rows(self, estimate: Estimate) -> list[Check]:
        error, start = estimate.expected_error or 0.0, from_estimate(estimate)
        high_energy = sum(self.sums.bands[key].count or 0 for key in high_energy_keys(self.sums))
        if (
            estimate.nuisances
            or check("outliers_kept", Effect(high_energy / self._sample.count)).failed
        ):
            rows, model = self._rows[: self._size(_PROBE)], self._calibrated(estimate)
        else:
            rows, model = self._sample.rows(self._size(_GLANCE)), start
        if model is None or (residuals := model.examine(rows, self._context.generator)) is None:
            return []
        checks = list(check_residuals(model, rows, residuals).checks)
        for name, finding in evident_nuisances(residuals).items():
            if name not in estimate.nuisances and NUISANCES[name].bias(finding.size) > error:
                checks.append(lacking(name, finding))
        if error > thresholds.GOOD_ERROR:
            # Such vague signals may be no more than a way to match the power spectrum.
            checks.append(beats_noise(rows, residuals, math.inf))
        if not estimate.outliers:
            share = float(residuals.draws.outliers.double().mean())
            checks.append(check("outliers_kept", Effect(share, math.sqrt(share / len(rows)) / 2)))
        signals = start.signals - model.level.view(*rows.shape[1:-1], 1)
        means = "baseline" not in start.findings
        size = squared(start.signals if means else signals - signals.mean(-1, True)).sum().sqrt()
        away = drift(residuals, model.fourier.analyse(signals), means) / max(float(size), 1e-300)
        blur = _GRID_BLUR if "subsample" in model.findings else 0.0
        return [
            *checks,
            Check("drift", away, thresholds.LEAST_EFFECTS["drift"] * error + blur, away),
        ]

    def _calibrated(self, estimate: Estimate) -> SignalMixture | None:
        if estimate not in self._calibrations:
            self._calibrations[estimate] = self._calibrate(estimate)
        return self._calibrations[estimate]

    def _calibrate(self, estimate: Estimate) -> SignalMixture | None:
        """The estimate with the noise and the nuisances that its residuals show."""
        model, rows = from_estimate(estimate), self._rows[: self._size(_PROBE)]
        # The signals must stay where they are, to be held against the estimate's.
        allowed = [name for name in NUISANCES if name != "uneven_shifts"]
        for _ in range(2):
            if (residuals := model.examine(rows, self._context.generator)) is None:
                return None
            model = revised(model, residuals, allowed, estimate.nuisances.keys() & {"subsample"})
            model = model.setting_aside(self._sample.count)
        return model

    def _without(self, flags: Tensor) -> Inliers:
        """The moments less the rows that are flagged in the sample, and the like of them.

        Bands of energy are dropped whole. Where that differs from the flags, the sampled rows
        stand in for all such rows, and are taken out of the sums or put back.
        """
        sample, total = self._sample, self.sums
        if sample.is_whole:
            sums = self._sums_of(~flags) if flags.any() else total
            return Inliers(sums, int(flags.sum()), resampler=self._resampler(~flags))
        dropped, high_energy = [], high_energy_keys(total)
        for key in total.bands:
            votes = flags[self._keys == key]
            is_junk = (
                votes.double().mean() > 0.5 if len(votes) >= _LEAST_VOTES else key in high_energy
            )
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
        return Inliers(sums, max(sample.count - round(count), 0), resampler=resampler)

    def _sums_of(self, places: Tensor) -> Sums:
        source, backend = (
            Source(self._rows[places], self._rows.ndim - 1),
            self._context.options.backend,
        )
        return sum_source(source, space_of, Monitor(), backend).to(self.sums.packed.device)

    def _resampler(self, kept: Tensor, corrected: Tensor | None = None) -> Resampler:
        size, coefficients = self._sample.size, self._coefficients
        corrected = torch.zeros_like(kept) if corrected is None else corrected
        error = math.sqrt((1 / size - 1 / self._sample.count) / size)
        return Resampler(coefficients[kept], coefficients[corrected], error)

    def _size(self, numbers: int) -> int:
        return max(numbers // math.prod(self.sums.space.shape), _LEAST_ROWS)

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
        energies = row_energies(self._rows, self._context.options.backend)
        places = np.searchsorted(bands, band_keys(space.table, energies)).clip(max=len(bands) - 1)
        return torch.from_numpy(bands[places])

    @property
    def _have_high_energy(self) -> Tensor:
        return torch.isin(
            self._keys, torch.tensor(high_energy_keys(self.sums), dtype=self._keys.dtype)
        )
