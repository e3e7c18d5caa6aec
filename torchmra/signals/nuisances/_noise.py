"""Nuisances of the noise: unequal channels, colour, heavy tails, and rows that are outliers."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..._util.devices import on
from ...loss import MomentModel, Recovered, squared
from ...mixture import Parameters
from ...moments import Space
from ...selection import DEVIATIONS, Effect
from ..diagnostics import EMPTY, Residuals
from ..likelihood import Fourier, Likelihood
from ._base import AlignedRows, Finding, Findings, SignalNuisance


@dataclass(frozen=True)
class ChannelNoise(SignalNuisance):
    """Channels that differ in their noise, as they do if they differ in their units.

    Its size is the ratio of the noisiest channel's sigma to the quietest's. It adds to each
    channel's power spectrum alone. Baselines and ramps go with the channel's noise.
    """

    least_effect = 0.05**2
    """The variance of the channels' log noise levels."""

    name = "channel_noise"
    in_moments = whitens = True
    neutral = 1.0
    slight = 1.04
    negligible = 0.05

    def describe(self, size: float) -> str:
        return f"the channels' noise differs by a factor of {size:.2g}"

    def applies(self, space: Space) -> bool:
        return super().applies(space) and space.table.means > 1

    def allow(self, moment_model: MomentModel) -> MomentModel:
        table = moment_model.space.table
        after = table.low_entries - table.means - table.coefficients
        directions = (
            torch.nn.functional.pad(_channel_shapes(moment_model), (table.means, after)) + 0j
        )
        return replace(moment_model, directions={**moment_model.directions, self.name: directions})

    def recover(
        self, moment_model: MomentModel, recovered: Recovered, amounts: Tensor | None
    ) -> Recovered:
        assert amounts is not None
        target, table = moment_model.target, moment_model.space.table
        floor = EMPTY * table.power(target.values) * (target.noise > 0)
        noise = (recovered.noise + amounts @ _channel_shapes(moment_model)).maximum(floor)
        levels = (noise * target.amplitude.square()).unflatten(-1, (-1, table.means)).mean(-2)
        size = (levels.amax(-1) / levels.amin(-1)).sqrt()
        return replace(recovered, noise=noise, sizes={**recovered.sizes, self.name: size})

    def score_directions(self, moment_model: MomentModel, modelled: Tensor) -> Tensor:
        return (
            torch.nn.functional.pad(
                _channel_shapes(moment_model), (moment_model.space.table.means, 0)
            )
            + 0j
        )

    def measure(self, residuals: Residuals, others: Findings) -> tuple[Finding, Effect]:
        levels, logs = residuals.channel_levels, residuals.channel_levels.log()
        # A level rests on some ``precisions`` degrees of freedom, and so does its logarithm.
        error = float(len(levels) / residuals.precisions.sum())
        return _of_levels(levels), Effect(float(logs.var(correction=0)), 2 * error)

    def enter(self, likelihood: Likelihood, finding: Finding, parameters: Parameters) -> Likelihood:
        if finding.profile is None:
            return likelihood
        return replace(likelihood, spectrum=likelihood.spectrum * finding.profile[:, None])

    def guess(self, coefficients: Tensor, fourier: Fourier) -> Finding | None:
        if fourier.channels == 1:
            return None
        return _of_levels(_relative_levels(typical_powers(coefficients, fourier)))

    def learn(self, finding: Finding, aligned: AlignedRows) -> Finding:
        powers = squared(aligned.residuals) @ aligned.likelihood.fourier.counts
        aligned.levels = _relative_levels(aligned.responsibilities @ powers)
        return _of_levels(aligned.levels)

    def noise_factor(self, finding: Finding) -> Tensor | None:
        return None if finding.profile is None else finding.profile[:, None]

    def from_spectrum(self, finding: Finding, spectrum: Tensor) -> Finding:
        levels = spectrum[:, 1:].mean(1).clamp_min(1e-300)
        return Finding(_of_levels(levels).size, levels)


def typical_powers(coefficients: Tensor, fourier: Fourier) -> Tensor:
    """``(C,)``: the median row's energy in each channel, without its mean."""
    return (squared(coefficients[..., 1:]) @ fourier.counts[1:]).median(0).values


def _of_levels(levels: Tensor) -> Finding:
    return Finding(float(levels.max() / levels.min()) ** 0.5, levels / levels.mean())


def _relative_levels(variances: Tensor) -> Tensor:
    """``(C,)``, with a mean of one. A channel that is constant must not outweigh the rest."""
    levels = variances.where(variances > 1e-24 * variances.max(), variances.max()).clamp_min(1e-300)
    return levels / levels.mean()


def _channel_shapes(moment_model: MomentModel) -> Tensor:
    """``(C, H)``: more noise in one channel, in the target's coordinates, at the same mean."""
    C, noise = moment_model.space.table.means, moment_model.target.noise
    channels = torch.arange(len(noise), device=noise.device) % C
    members = channels == torch.arange(C, device=noise.device)[:, None]
    return (members.to(noise.dtype) - 1 / C) * noise


@dataclass(frozen=True)
class Colour(SignalNuisance):
    """Noise that is stronger at some frequencies than at others.

    Its size is the ratio of the noise's highest spectral density to its lowest. It adds to the
    power spectrum alone. There it must be smooth, or else a signal's weight could not be told from
    its size: it is white noise plus the data's envelope times ``terms`` cosines. The likelihood
    takes it to be circular, and may follow sharp lines.
    """

    terms: int = 8
    """In the moment fit. More follow the noise better, and hide more of the signals."""
    envelope_terms: int = 3
    """The cosines that are fitted to the data's log spectrum, to give its envelope."""
    em_terms: int = 8
    """The cosines that are fitted to the residuals' log spectrum, for the likelihood."""
    frequencies_per_term: int = 3
    """Short signals get fewer terms: at most one for so many frequencies."""
    warp: float = 0.75
    """The cosines are finest where the power is. Their frequency axis is warped by an all-pass
    filter, whose pole is this share of the correlation between neighbouring samples."""
    widest_range: float = 300.0
    """The most that the likelihood's spectrum spans. Filtered noise is nearly empty at high
    frequencies, and whitening those in full would erase the classes."""
    least_noise: float = -0.15
    """Fitted noise under this share of the power cancels a false signal, and is implausible."""
    very_red: float = 0.8
    """The correlation of neighbouring samples from which the noise is given ramps too."""
    least_effect = 0.05**2
    """The mean square of the log spectrum's deviations."""

    name = "coloured"
    in_moments = True
    hides_classes = redefines_sigma = holds_sigma = True
    neutral = 1.0
    slight = 1.08
    negligible = 0.05

    def describe(self, size: float) -> str:
        return f"the noise is coloured, over a range of {10 * math.log10(size):.1f} dB"

    def simpler(self) -> "Colour | None":
        return replace(self, terms=self.terms // 2) if self.terms > 2 else None

    def allow(self, moment_model: MomentModel) -> MomentModel:
        table, shapes = moment_model.space.table, self._shapes(moment_model, self.terms)
        after = table.low_entries - table.means - table.coefficients
        directions = torch.nn.functional.pad(shapes, (table.means, after)) + 0j
        return replace(moment_model, directions={**moment_model.directions, self.name: directions})

    def recover(
        self, moment_model: MomentModel, recovered: Recovered, amounts: Tensor | None
    ) -> Recovered:
        assert amounts is not None
        target = moment_model.target
        floor = EMPTY * moment_model.space.table.power(target.values) * (target.noise > 0)
        fitted = recovered.noise + amounts @ self._shapes(moment_model, self.terms)
        noise = fitted.maximum(floor)
        spectrum = (noise * target.amplitude.square()).unflatten(
            -1, (-1, moment_model.space.table.means)
        )
        live = (target.noise > 0).view(spectrum.shape[-2:])
        ranges = (spectrum * live).amax(-2) / spectrum.where(live, torch.inf).amin(-2)
        size = ranges.amax(-1).clamp_min(1)
        size = torch.where(fitted.amin(-1) < self.least_noise, torch.nan, size)
        return replace(recovered, noise=noise, sizes={**recovered.sizes, self.name: size})

    def score_directions(self, moment_model: MomentModel, modelled: Tensor) -> Tensor:
        shapes = self._shapes(moment_model, 2)
        return torch.nn.functional.pad(shapes, (moment_model.space.table.means, 0)) + 0j

    def measure(self, residuals: Residuals, others: Findings) -> tuple[Finding, Effect]:
        fourier, body = residuals.likelihood.fourier, residuals.body
        profiles, deviations, ranges = torch.ones_like(body, dtype=torch.float64), [], []
        sizes = body.sum(1).tolist()
        parts = zip(
            residuals.spectrum.log().split(sizes), residuals.precisions.split(sizes), strict=True
        )
        for channel, (logs, precisions) in enumerate(parts):
            if len(logs):
                profiles[channel] = self._profile(fourier, body[channel], logs, precisions)
                deviations.append(logs - logs @ precisions / precisions.sum())
                ranges.append(profiles[channel, body[channel]])
        size = max(float(values.max() / values.min()) for values in ranges)
        return Finding(size, profiles), _unflatness(torch.cat(deviations), residuals.precisions)

    def enter(self, likelihood: Likelihood, finding: Finding, parameters: Parameters) -> Likelihood:
        if finding.profile is None:
            return likelihood
        fourier = likelihood.fourier
        least = finding.profile.amax(1, keepdim=True) / self.widest_range
        spectrum = finding.profile.maximum(least) * likelihood.spectrum
        # Very red noise that is not circular jumps between a row's ends, as a ramp does.
        lagged = spectrum @ (fourier.counts * fourier.angles.cos())
        jumps = lagged > self.very_red * (spectrum @ fourier.counts)
        ramps = lagged * jumps / (12 * (1 + fourier.is_complex)) if jumps.any() else None
        return replace(likelihood, spectrum=spectrum, ramp_variance=ramps)

    def noise_factor(self, finding: Finding) -> Tensor | None:
        return finding.profile

    def from_spectrum(self, finding: Finding, spectrum: Tensor) -> Finding:
        return finding._replace(profile=spectrum)

    def _profile(
        self, fourier: Fourier, analysed: Tensor, logs: Tensor, precisions: Tensor
    ) -> Tensor:
        """``(H,)``: one channel's spectrum, of mean one. It is smooth, or else has every line."""
        pole = self._pole(fourier.angles[analysed], logs.exp(), fourier.is_complex)
        waves = self._waves(fourier.angles, fourier.L, self.em_terms, pole)
        amounts = _regress(waves[analysed], logs, precisions)
        profile = (waves @ amounts).clamp(logs.min(), logs.max())
        if self.is_evident(_unflatness(logs - profile[analysed], precisions)):
            profile[analysed] = logs
        profile = (profile - profile.max()).exp()
        profile[~analysed & (fourier.angles != 0) & (fourier.counts == 2)] = EMPTY
        return profile / profile[analysed].mean()

    def _shapes(self, moment_model: MomentModel, terms: int) -> Tensor:
        """``(J, H)``: changes to the noise that keep each channel's mean, whitened."""
        space, target = moment_model.space, moment_model.target
        C, L, is_complex = space.table.means, space.shape[-1], not space.table.real.any()
        power, counts = target.amplitude.square(), space.counts(target.amplitude)
        angles, parts = on(space.frequencies, power).double() * (2 * math.pi / L), []
        for channel in range(C):
            in_channel = torch.arange(len(power), device=power.device) % C == channel
            live, level = in_channel & (target.noise > 0), power[in_channel].mean()
            weights = (live & (angles != 0)).to(power.dtype)
            pole = self._pole(angles, power * weights, is_complex)
            waves = self._waves(angles, L, self.envelope_terms, pole)
            envelope = (waves @ _regress(waves, power.log(), weights)).exp() / level
            shapes = envelope * self._waves(angles, L, terms, pole).T
            means = shapes @ (counts * live) / (counts * live).sum().clamp_min(1)
            parts.append((shapes - means[:, None]) * level * target.noise * in_channel)
        return torch.cat(parts)

    def _pole(self, angles: Tensor, power: Tensor, is_complex: bool) -> Tensor:
        lagged = (torch.exp(1j * angles) * power).sum() / power.sum().clamp_min(1e-300)
        return self.warp * (lagged if is_complex else lagged.real)

    def _waves(self, angles: Tensor, L: int, terms: int, pole: Tensor) -> Tensor:
        """``(len(angles), J)``: a constant and cosines; sines too for a complex ``pole``."""
        warped = angles + 2 * (1 - pole * torch.exp(-1j * angles)).angle()
        terms = max(min(terms, L // (2 * self.frequencies_per_term)), 1)
        phases = warped[:, None] * torch.arange(terms + 1, device=angles.device)
        return (
            torch.cat([phases.cos(), phases[:, 1:].sin()], 1) if pole.is_complex() else phases.cos()
        )


def _unflatness(deviations: Tensor, precisions: Tensor) -> Effect:
    """The mean square of a log spectrum's ``deviations``, beyond chance."""
    surplus, total = float(deviations.square() @ precisions) - len(deviations), precisions.sum()
    error = math.sqrt(2 * len(deviations)) + DEVIATIONS
    return Effect(surplus / float(total), error / float(total))


def _regress(waves: Tensor, values: Tensor, weights: Tensor) -> Tensor:
    gram = waves.T @ (waves * weights[:, None])
    ridge = (1e-6 * weights.sum() + 1e-30) * torch.eye(len(gram), device=gram.device)
    ridge[0, 0] *= 1e-9
    amounts: Tensor = torch.linalg.solve(gram + ridge, waves.T @ (values * weights))
    return amounts


@dataclass(frozen=True)
class HeavyTails(SignalNuisance):
    """Noise that is now and then far larger than usual.

    Its size is the degrees of freedom of a Student's t that gives each row its noise level. The
    moment fit sets the worst rows aside, and the likelihood weighs each row by its level.
    """

    most_degrees: float = 1000.0
    """About the size that it gives to noise whose tails are no heavier than a Gaussian's."""
    least_effect = 0.5
    """The excess variance of the rows' log noise levels, over that in Gaussian noise."""

    name = "heavy_tails"
    sets_aside = weighs_rows = redefines_sigma = True
    neutral = math.inf

    def describe(self, size: float) -> str:
        return "the noise has heavy tails"

    def measure(self, residuals: Residuals, others: Findings) -> tuple[Finding, Effect]:
        logs = residuals.levels.log()
        low, high = logs.quantile(logs.new_tensor([0.1, 0.9])).tolist()
        # The variance of a Gaussian with these deciles, which outliers leave alone.
        variance = ((high - low) / 2.563) ** 2
        gaussian = float(torch.special.polygamma(1, logs.new_tensor(residuals.freedom / 2)))
        degrees = 1 + 2 / max(variance - gaussian, 2 / self.most_degrees)
        return Finding(degrees), Effect(variance / gaussian - 1, 2 / math.sqrt(len(logs)))

    def enter(self, likelihood: Likelihood, finding: Finding, parameters: Parameters) -> Likelihood:
        return replace(likelihood, degrees=finding.size)


@dataclass(frozen=True)
class Spike(SignalNuisance):
    """Its size is the share of rows that are spoilt by one or two samples."""

    least_effect = 0.2
    """Its share of the outliers. A few spikes always pass for junk, and the reverse."""

    name = "spike"
    sets_aside = is_outlier = True
    biases = False

    def describe(self, size: float) -> str:
        return "some rows have a spike"

    def measure(self, residuals: Residuals, others: Findings) -> tuple[Finding, Effect]:
        # Heavy tails make spikes themselves.
        return _shares(0 if HeavyTails.name in others else int(residuals.spiky.sum()), residuals)


@dataclass(frozen=True)
class Junk(SignalNuisance):
    """Its size is the share of rows that are unlike any signal as a whole."""

    least_effect = Spike.least_effect
    from_tails: int = 4
    """Even in Student's model, heavy tails leave so many outliers that look like junk."""

    name = "junk"
    sets_aside = is_outlier = True
    biases = False

    def describe(self, size: float) -> str:
        return "some rows are junk"

    def measure(self, residuals: Residuals, others: Findings) -> tuple[Finding, Effect]:
        count = int((~residuals.spiky).sum()) - self.from_tails * (HeavyTails.name in others)
        return _shares(max(count, 0), residuals)


def _shares(count: int, residuals: Residuals) -> tuple[Finding, Effect]:
    """Of all the rows, and of the outliers."""
    share = count / max(len(residuals.outlying), 1)
    return Finding(count / len(residuals.draws.outliers)), Effect(share)
