"""Nuisances that change the signal from row to row: gain, baseline, ramp, scale and variation."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...loss import MomentModel, Recovered, as_reals, squared
from ...mixture import Parameters
from ...moments import Space
from ...selection import Effect, principal_axes
from ..diagnostics import Component, Residuals
from ..likelihood import LEAST_VARIANCE, Fourier, Likelihood, row_norms
from ._base import AlignedRows, Finding, Findings, SignalNuisance, excess, generous
from ._noise import Colour


@dataclass(frozen=True)
class Gain(SignalNuisance):
    """A factor of its own on the signal in each row.

    Its size is the gains' standard deviation ``t``; their mean is one. Log-normal gains multiply
    the means, pairs and triples by ``1``, ``q`` and ``q^3``, where ``q = 1 + t^2``. So signals
    ``q`` times too large give the measured triples, and ``q`` times the measured means and pairs.
    In the likelihood the gains are Gaussian.
    """

    first_size: float = 0.3
    """In the search. Wider gains absorb classes that differ in size."""
    widest: float = 0.5
    """In the likelihood. A wider Gaussian is often negative, and matches rows upside down."""
    plausible_variances: tuple[float, float] = (-0.25, 2.0)
    """Outside these, the moment fit has put the gain to some other use."""

    name = "gain"
    in_moments = per_row = scales_signal = True
    slight = 0.04
    negligible = 0.005

    def describe(self, size: float) -> str:
        return f"rows vary in gain by {size:.0%}"

    def allow(self, moment_model: MomentModel) -> MomentModel:
        target, low = moment_model.target, moment_model.space.table.low_entries
        measured = target.values - (moment_model.variance or 0.0) * target.bias
        return replace(
            moment_model, directions={**moment_model.directions, self.name: -measured[None, :low]}
        )

    def recover(
        self, moment_model: MomentModel, recovered: Recovered, amounts: Tensor | None
    ) -> Recovered:
        assert amounts is not None
        variance = amounts.clamp(*self.plausible_variances)
        known = variance * (moment_model.variance or 0.0) * moment_model.target.noise
        size = torch.where(variance == amounts, variance.clamp_min(0).sqrt(), torch.nan)
        return Recovered(
            recovered.coefficients / (1 + variance.unsqueeze(-1)),
            (recovered.noise + known) / (1 + variance),
            {**recovered.sizes, self.name: size[..., 0]},
        )

    def score_directions(self, moment_model: MomentModel, modelled: Tensor) -> Tensor:
        return modelled[None, : moment_model.space.table.low_entries]

    def disturb(
        self, space: Space, clean: Tensor, size: float, generator: torch.Generator
    ) -> Tensor:
        spread = math.log1p(size**2)
        logs = torch.randn(len(clean), 1, generator=generator) * math.sqrt(spread) - spread / 2
        return clean * logs.exp().to(clean.device)

    def measure(self, residuals: Residuals, others: Findings) -> tuple[Finding, Effect]:
        variance, effect = excess(residuals.gain, residuals)
        return Finding(math.sqrt(variance)), effect

    def enter(self, likelihood: Likelihood, finding: Finding, parameters: Parameters) -> Likelihood:
        return replace(likelihood, gain_variance=min(finding.size, self.widest) ** 2)

    def guess(self, coefficients: Tensor, fourier: Fourier) -> Finding:
        return Finding(self.first_size)

    def learn(self, finding: Finding, aligned: AlignedRows) -> Finding:
        return Finding(math.sqrt(max(aligned.gain_variance, 0)))

    def remove(
        self, residuals: Tensor, expected: Tensor, fourier: Fourier, units: Tensor
    ) -> tuple[Tensor, Tensor]:
        weighted = expected.conj() * units.square()
        gains = (residuals * weighted).real.sum((1, 2)) / (expected * weighted).real.sum((1, 2))
        return residuals - gains.nan_to_num()[:, None, None] * expected, expected

    def bias(self, size: float) -> float:
        return 2 * size**2


@dataclass(frozen=True)
class Baseline(SignalNuisance):
    """A constant of its own in each row, and in each channel.

    Its size is the baselines' standard deviation. It spoils every moment that has frequency zero in
    it, so the moment fit drops those and gives each signal the mean of the data. In the likelihood
    it is more noise at frequency zero.
    """

    name = "baseline"
    in_moments = per_row = hides_means = has_units = True
    negligible = 0.001

    def describe(self, size: float) -> str:
        return f"baselines vary by {size:.3g}"

    def allow(self, moment_model: MomentModel) -> MomentModel:
        target = moment_model.target
        is_mean = torch.arange(len(target.noise), device=target.noise.device)
        is_mean = is_mean < moment_model.space.table.means
        return replace(
            moment_model,
            target=target._replace(noise=target.noise * ~is_mean),
            used=moment_model.used & ~moment_model.touching(is_mean),
            unknown=moment_model.unknown | is_mean,
        )

    def recover(
        self, moment_model: MomentModel, recovered: Recovered, amounts: Tensor | None
    ) -> Recovered:
        target, space = moment_model.target, moment_model.space
        C, squares = space.table.means, target.amplitude.square()
        power = (space.table.power(target.values) * squares)[:C]
        noise = (recovered.noise * squares)[..., C : 2 * C]
        size = ((power - noise).mean(-1).clamp_min(0) / space.shape[-1]).sqrt()
        return replace(recovered, sizes={**recovered.sizes, self.name: size})

    def score_directions(self, moment_model: MomentModel, modelled: Tensor) -> Tensor:
        C = moment_model.space.table.means
        return modelled.new_tensor([[0] * C + [1] * C])

    def measure(self, residuals: Residuals, others: Findings) -> tuple[Finding, Effect]:
        squares, unit = residuals.mean
        colour = others.get(Colour.name)
        if colour is not None and colour.profile is not None:
            unit = unit - 1 + colour.profile[:, 0].mean()
        variance, effect = excess(Component(squares, unit), residuals)
        # Coloured noise at frequency zero is only a guess from its neighbours.
        effect = effect._replace(size=effect.size - (colour is not None))
        return Finding(math.sqrt(variance / residuals.likelihood.fourier.L)), effect

    def enter(self, likelihood: Likelihood, finding: Finding, parameters: Parameters) -> Likelihood:
        spectrum, variance = likelihood.spectrum.clone(), likelihood.fourier.L * finding.size**2
        spectrum[:, 0] += variance / parameters.variance * likelihood.channel_levels
        return replace(likelihood, spectrum=spectrum)

    def guess(self, coefficients: Tensor, fourier: Fourier) -> Finding:
        return Finding(generous(squared(coefficients[..., 0]) / fourier.L))

    def learn(self, finding: Finding, aligned: AlignedRows) -> Finding:
        squares = aligned.responsibilities @ squared(aligned.residuals[..., 0])
        aligned.residuals[..., 0] = 0
        return Finding(math.sqrt((squares / aligned.levels).mean() / aligned.likelihood.fourier.L))

    def remove(
        self, residuals: Tensor, expected: Tensor, fourier: Fourier, units: Tensor
    ) -> tuple[Tensor, Tensor]:
        residuals[..., 0], expected[..., 0] = 0, 0
        return residuals, expected


@dataclass(frozen=True)
class Ramp(SignalNuisance):
    """A straight drift of its own across each row.

    Its size is the standard deviation of the rise over a row. It does not move with the signal, so
    the moments see only red noise. In the likelihood it is more noise in one direction.
    """

    usual: float = 4.0
    """Rows show ramps if those have this many times the energy that their spectrum gives them."""

    name = "ramp"
    per_row = has_units = True
    negligible = 0.001

    def describe(self, size: float) -> str:
        return f"rows drift by {size:.3g} from end to end"

    def measure(self, residuals: Residuals, others: Findings) -> tuple[Finding, Effect]:
        squares, unit = residuals.ramp
        colour = others.get(Colour.name)
        if colour is not None and colour.profile is not None:
            unit = unit.maximum(colour.profile[:, 1].mean())
        variance, effect = excess(Component(squares, unit), residuals)
        # Red noise that is cut from a longer recording drifts as well.
        effect = effect._replace(size=effect.size - (colour is not None))
        return Finding(math.sqrt(variance / _ramp_energy(residuals.likelihood.fourier.L))), effect

    def enter(self, likelihood: Likelihood, finding: Finding, parameters: Parameters) -> Likelihood:
        variance = finding.size**2 * _ramp_energy(likelihood.fourier.L) / parameters.variance
        variances = variance * likelihood.channel_levels
        if likelihood.ramp_variance is not None:
            variances = variances + likelihood.ramp_variance
        return replace(likelihood, ramp_variance=variances)

    def damped(self, coefficients: Tensor, fourier: Fourier) -> Tensor:
        """The rows' ``(n, C, H)`` coefficients with their ramps cut down to the usual energy."""
        centred = coefficients - coefficients.mean(0)
        lines = centred - (flat := fourier.without_ramps(centred))
        shares = squared(fourier.ramps[0, 0]) * fourier.counts / (1 + fourier.is_complex)
        usual = self.usual * squared(flat).median(0).values.sum(0) @ shares
        kept = usual / fourier.energies(lines).median()
        return coefficients - (1 - kept.sqrt()) * lines if kept < 1 else coefficients

    def guess(self, coefficients: Tensor, fourier: Fourier) -> Finding | None:
        if self.damped(coefficients, fourier) is coefficients:
            return None
        energies = fourier.energies(coefficients - fourier.without_ramps(coefficients))
        return Finding(generous(energies / fourier.channels / _ramp_energy(fourier.L)))

    def learn(self, finding: Finding, aligned: AlignedRows) -> Finding:
        fourier = aligned.likelihood.fourier
        flat = fourier.without_ramps(aligned.residuals)
        energies = fourier.energies((aligned.residuals - flat) / aligned.levels[:, None].sqrt())
        aligned.residuals = flat
        variance = aligned.responsibilities @ energies
        return Finding(math.sqrt(variance / fourier.channels / _ramp_energy(fourier.L)))

    def remove(
        self, residuals: Tensor, expected: Tensor, fourier: Fourier, units: Tensor
    ) -> tuple[Tensor, Tensor]:
        return fourier.without_ramps(residuals), fourier.without_ramps(expected)

    def bias(self, size: float) -> float:
        return math.inf


def _ramp_energy(L: int) -> float:
    """Of a centred ramp that rises by one in ``L`` samples."""
    return (L * L - 1) / (12 * L)


@dataclass(frozen=True)
class Scale(SignalNuisance):
    """A factor of its own on all of each row, noise included, as from an unknown amplifier.

    Its size is the standard deviation of the factors' logarithms. The likelihood is that of the
    rows scaled to one norm, which the finding's profile holds.
    """

    least_spread: float = 0.4
    """A smaller spread of the rows' log norms is left to the gains."""
    narrowest: float = 0.01
    """Rows of exactly one size would have an infinite density."""
    least_gain: float = 0.1
    """What it must gain in log likelihood, for each number in a row."""

    name = "scale"
    negligible = 0.05
    in_residuals = False
    redefines_sigma = hides_means = True

    def describe(self, size: float) -> str:
        return f"rows and their noise vary in scale by a factor of {math.exp(min(size, 700)):.2g}"

    def of_rows(self, rows: Tensor) -> Finding:
        """Its size leaves out the rows that are flat, and a few outliers."""
        logs = row_norms(rows).log()
        logs = logs[logs.isfinite()] if logs.isfinite().any() else logs.new_zeros(1)
        spread = float((logs - logs.median()).abs().quantile(0.68))
        return Finding(max(spread, self.narrowest), logs.median().exp())

    def enter(self, likelihood: Likelihood, finding: Finding, parameters: Parameters) -> Likelihood:
        if finding.profile is None:
            return likelihood
        return replace(likelihood, row_norm=float(finding.profile), norm_spread=finding.size)


@dataclass(frozen=True)
class Variation(SignalNuisance):
    """Shapes that vary within a class, as those of real recordings do.

    Its size is that of the variation, relative to the signals'. A signal varies along a few
    directions that all classes share, as in probabilistic PCA (Tipping and Bishop, 1999). The noise
    is then taken to be as strong as in the next such direction. That bounds the whitening, which
    would otherwise stress the faintest details over the classes.
    """

    rank: int = 8
    """The most directions. More follow the shapes better, and absorb more of the classes."""
    rows_per_direction: int = 8
    numbers_per_direction: int = 3
    """There is at most one direction for so many rows, and for so many numbers in a row."""

    name = "variation"
    in_residuals = False
    shortest = 2
    redefines_sigma = holds_sigma = True
    varies_shapes = whitens = True

    def describe(self, size: float) -> str:
        return "shapes vary within a class"

    def guess(self, coefficients: Tensor, fourier: Fourier) -> Finding:
        return Finding(0.0)

    def enter(self, likelihood: Likelihood, finding: Finding, parameters: Parameters) -> Likelihood:
        if finding.profile is None:
            return likelihood
        return replace(likelihood, variation=finding.profile / math.sqrt(parameters.variance))

    def learn(self, finding: Finding, aligned: AlignedRows) -> Finding:
        fourier, parameters = aligned.likelihood.fourier, aligned.parameters
        units = (fourier.counts / aligned.levels[:, None]).sqrt()
        weights = (len(aligned.members) * aligned.responsibilities).sqrt()[:, None, None]
        weighted = fourier.shift(aligned.residuals, -aligned.shifts) * units * weights
        reals, noise = self._directions(as_reals(weighted.flatten(1)), len(aligned.rows))
        directions = torch.view_as_complex(reals.contiguous().view(-1, *units.shape, 2)) / units
        varying = aligned.signals * (fourier.angles != 0)
        energy = float(parameters.weights @ fourier.energies(varying))
        least = LEAST_VARIANCE * max(energy / fourier.reals, parameters.variance)
        aligned.parameters = replace(parameters, variance=max(noise, least))
        size = math.sqrt(float(fourier.energies(directions).sum()) / max(energy, 1e-300))
        return Finding(size, directions)

    def _directions(self, residuals: Tensor, count: int) -> tuple[Tensor, float]:
        """``(r, D)`` directions and the noise's variance, from the residuals of ``count`` rows."""
        most = count // self.rows_per_direction, residuals.shape[1] // self.numbers_per_direction
        variances, axes = principal_axes(residuals, min(self.rank, *most) + 1)
        return axes[:-1] * torch.sqrt(variances[:-1] - variances[-1])[:, None], float(variances[-1])
