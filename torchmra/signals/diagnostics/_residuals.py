"""What a fit leaves of each row, and the tests on that.

Each row gets a class and a shift drawn from its posterior, not the most probable ones. If the model
is right, what is then left is exactly noise, independent of that class and shift, however noisy the
data. So plain tests on these residuals say what the model lacks. The residuals are parted into
what a nuisance could cause, and the noise.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ...loss import as_reals, squared
from ...mixture import Parameters
from ...selection import DEVIATIONS, MAD_SCALE, Effect, VerdictSettings
from ..likelihood import Draws, Hypotheses, Likelihood, blocks

_ROUNDS = 2
# The signal and its derivatives come first among the directions.
_OF_SIGNAL = 3

# The fewest rows, and complex coefficients in a channel, that say anything about the noise.
_LEAST_ROWS, _LEAST_COEFFICIENTS = 10, 5
# A frequency with less than this share of the strong ones' noise was filtered out.
EMPTY = 1e-5
# Residuals with less than this share of the signals' power are rounding error.
_ROUNDING = 1e-11


class Component(NamedTuple):
    """How far each row's residual goes in one direction, ``(n,)``."""

    squares: Tensor
    unit: Tensor
    """What ``squares`` would average in noise of unit level."""


@dataclass(frozen=True, eq=False)
class Regression:
    """Least squares of each residual on its signal, that signal's two derivatives, and the ramps.

    These are taken out whether or not the model has them, so that one nuisance does not pass for
    another. ``B`` coefficients take part.
    """

    noise: Tensor
    """``(n, B)``: what is left, white and of unit level."""
    levels: Tensor
    """``(n,)``: each row's noise variance."""
    freedom: int
    """The degrees of freedom of each of those."""
    spectrum: Tensor
    """``(B,)``: the noise's variance by coefficient, with a mean of one."""
    precisions: Tensor
    """``(B,)``: the inverse variance of its logarithm."""
    gains: Tensor
    """``(n,)``, less one."""
    gain: Component
    slide: Component
    """In samples."""
    ramps: Component
    """``(n, m)``: along each of them."""


def regress(
    residuals: Tensor,
    signals: Tensor,
    ramps: Tensor,
    body: Tensor,
    likelihood: Likelihood,
    generator: torch.Generator,
) -> Regression:
    """Of ``(n, C, H)`` residuals and signals and ``(n, m, C, H)`` ramps, at the places ``body``."""
    derivatives = (-1j * likelihood.fourier.angles) ** torch.arange(_OF_SIGNAL)[:, None, None]
    directions = torch.cat([signals[:, None] * derivatives.nan_to_num(), ramps], 1)[..., body]
    values, spectrum = residuals[:, body], likelihood.spectrum[body]
    spectrum = spectrum / spectrum.mean()
    # A ramp that the model lacks is part of its noise.
    modelled = _OF_SIGNAL if likelihood.ramp_variance is None else directions.shape[1]
    for _ in range(_ROUNDS):
        scale = (2 / spectrum).sqrt()
        basis, white = as_reals(directions[:, :modelled] * scale), as_reals(values * scale)
        ratios, precisions = _spectrum_ratios(basis, white)
        spectrum = spectrum * ratios / (spectrum * ratios).mean()

    scale = (2 / spectrum).sqrt()
    basis, white = as_reals(directions * scale), as_reals(values * scale)
    amounts, covariance, rest = _least_squares(basis, white)
    freedom = white.shape[1] - basis.shape[1]
    levels = (rest.square().sum(1) / freedom).clamp_min(1e-300)
    # Fresh noise goes where the regression took the rows' own.
    fresh = torch.randn(len(white), 1, basis.shape[1], generator=generator).double()
    fresh = (fresh @ torch.linalg.cholesky_ex(covariance).L.mT @ basis)[:, 0]
    noise = torch.view_as_complex((rest * levels.rsqrt()[:, None] + fresh).unflatten(1, (-1, 2)))
    gain, slide = (Component(amounts[:, i].square(), covariance[:, i, i]) for i in (0, 1))

    # Ramps are measured by plain projection. Whitening would stress the jump between a row's ends.
    lines, shapes = directions[:, _OF_SIGNAL:], basis[:, :_OF_SIGNAL]
    probes = as_reals(lines / scale) / squared(lines).sum(2, True).clamp_min(1e-300)
    probes = probes - probes @ shapes.mT @ covariance[:, :_OF_SIGNAL] @ basis
    ramp = Component((probes @ white[..., None])[..., 0].square(), probes.square().sum(2))
    return Regression(
        noise, levels, freedom, spectrum, precisions, amounts[:, 0], gain, slide, ramp
    )


def _least_squares(basis: Tensor, white: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """For each row: the amounts of its ``basis``, their covariance in unit noise, and the rest."""
    gram = basis @ basis.mT
    covariance = torch.linalg.inv(gram + (1e-9 * gram.diagonal(0, 1, 2) + 1e-200).diag_embed())
    amounts = (covariance @ (basis @ white[..., None])).mT
    return amounts[:, 0], covariance, white - (amounts @ basis)[:, 0]


def _spectrum_ratios(basis: Tensor, white: Tensor) -> tuple[Tensor, Tensor]:
    """By coefficient: the power that is left over that which is expected, and its precision."""
    _, covariance, rest = _least_squares(basis, white)
    taken = ((covariance @ basis) * basis).sum((0, 1)) / len(basis)
    kept = (2 - taken.view(-1, 2).sum(1)).clamp_min(1e-3)
    levels = (rest.square().sum(1) / kept.sum()).clamp_min(1e-300)
    power = ((1 / levels) @ rest.square()).view(-1, 2).sum(1) / len(levels)
    return (power / kept).clamp_min(1e-12), len(levels) * (kept / 2).square()


@dataclass(frozen=True, eq=False)
class Residuals(Regression):
    thresholds: VerdictSettings
    likelihood: Likelihood
    parameters: Parameters
    draws: Draws
    """Of all the rows. The fields after ``outlying`` are of the ``n`` ordinary rows analysed."""
    outlying: Tensor
    """``(m, *shape)``: the residuals of the outliers, as they lie in their rows."""
    classes: Tensor
    shifts: Tensor
    drift: Tensor
    """``(K, C, H)``: each class's mean residual, which is where EM would move its signal."""
    body: Tensor
    """``(C, H)``: the coefficients that were analysed. Frequency zero and Nyquist are not."""
    means: Tensor
    """``(n, C)``: the residuals at frequency zero."""

    @property
    def signals(self) -> Tensor:
        """``(K, C, H)``."""
        return self.parameters.signals.view_as(self.drift)

    @property
    def variance(self) -> float:
        """The noise variance of the typical row."""
        return float(self.levels.median()) / (1 - 2 / (9 * self.freedom)) ** 3

    @cached_property
    def channel_levels(self) -> Tensor:
        """``(C,)``: the mean of ``spectrum`` in each channel; one if it has no noise."""
        spectrum = torch.zeros_like(self.likelihood.spectrum).masked_scatter(
            self.body, self.spectrum
        )
        return torch.where(self.body.any(1), spectrum.sum(1) / self.body.sum(1), 1.0)

    @property
    def mean(self) -> Component:
        """A gain scales the signal's mean too, which is taken out if the model has gains."""
        gained = self.signals[self.classes, :, 0] * bool(self.likelihood.gain_variance)
        squares = squared(self.means - self.gains[:, None] * gained) / self.channel_levels
        unit = 1 + squared(gained) / self.channel_levels * self.gain.unit[:, None]
        return Component(squares.mean(1), unit.mean(1))

    @property
    def ramp(self) -> Component:
        """In the mean over the channels, each relative to its noise."""
        levels = self.channel_levels.repeat(1 + self.likelihood.fourier.is_complex)
        return Component(*((ramp / levels).sum(1) / len(self.body) for ramp in self.ramps))

    @cached_property
    def powers(self) -> Tensor:
        """``(n, C L)``: the square of ``noise`` sample by sample, with a mean of one."""
        coefficients = self.noise.new_zeros(len(self.noise), *self.body.shape)
        coefficients[:, self.body] = self.noise
        powers = squared(self.likelihood.fourier.synthesise(coefficients)).flatten(1)
        return powers / powers.mean()

    @cached_property
    def spiky(self) -> Tensor:
        """``(m,)``: which outliers owe most of their excess energy to two samples."""
        powers = squared(self.outlying - self.outlying.mean(-1, True)).flatten(1) / self.variance
        peaks = powers.topk(2, dim=1).values.sum(1)
        # Two samples of six deviations each are more than noise gives.
        return peaks > (powers.sum(1) - powers.shape[1]).clamp_min(2 * 6**2) / 2


def draw(hypotheses: Hypotheses, rows: Tensor, generator: torch.Generator) -> Draws:
    parts = [block.draw(generator) for block in blocks(hypotheses, rows)]
    return Draws(*map(torch.cat, zip(*parts, strict=True)))


def examine(
    rows: Tensor,
    parameters: Parameters,
    likelihood: Likelihood,
    generator: torch.Generator,
    thresholds: VerdictSettings,
    most: int | None = None,
) -> Residuals | None:
    """Draw for all ``rows`` and analyse ``most`` of them; ``None`` if they show too little."""
    fourier = likelihood.fourier
    draws = draw(Hypotheses.of(parameters, likelihood), rows, generator)
    signals = parameters.signals.unflatten(1, (fourier.channels, -1))

    def residuals_at(places: Tensor) -> Tensor:
        expected = fourier.shift(signals[draws.classes[places]], draws.shifts[places])
        return likelihood.analyse(rows[places])[0] - expected

    places = (~draws.outliers).nonzero()[:most, 0]
    if len(places) < max(_LEAST_ROWS, 2 * len(signals)):
        return None
    residuals, varying = residuals_at(places), (fourier.angles != 0) & (fourier.counts == 2)
    energies = (squared(residuals) / likelihood.spectrum)[..., varying].sum((1, 2))
    ordinary = _ordinary(energies, draws.classes[places], thresholds.outlying_deviations)
    places, residuals = places[ordinary], residuals[ordinary]
    classes, shifts = draws.classes[places], draws.shifts[places]
    # Large ramps would not average out of a class's mean.
    level = residuals if likelihood.ramp_variance is None else fourier.without_ramps(residuals)
    drift = torch.zeros_like(signals).index_add_(0, classes, fourier.shift(level, -shifts))
    drift /= torch.bincount(classes, minlength=len(signals)).clamp_min(1)[:, None, None]
    if likelihood.steps > 1 and fourier.has_nyquist:
        # A shift by a fraction of a sample cannot be undone at that frequency.
        drift[..., -1] = 0
    residuals = fourier.shift(residuals, -shifts) - drift[classes]

    power = squared(residuals).mean(0)
    if varying.sum() < _LEAST_COEFFICIENTS:
        return None
    body = varying & (power > EMPTY * power[:, varying].quantile(0.9, dim=1, keepdim=True))
    body &= power > _ROUNDING * squared(signals).mean((0, 2))[:, None]
    if 2 * body.sum() < 2 * _LEAST_COEFFICIENTS + len(fourier.ramps) - 1:
        return None
    ramps = fourier.ramps * torch.exp(1j * shifts[:, None, None, None] * fourier.angles)
    found = regress(residuals, (signals + drift)[classes], ramps, body, likelihood, generator)
    outlying = rows[:0]
    if draws.outliers.any():
        outlying = fourier.synthesise(residuals_at(draws.outliers.nonzero()[:, 0]))
    return Residuals(
        **vars(found),
        thresholds=thresholds,
        likelihood=likelihood,
        parameters=parameters,
        draws=draws,
        outlying=outlying,
        classes=classes,
        shifts=shifts,
        drift=drift,
        body=body,
        means=residuals[..., 0],
    )


def _ordinary(energies: Tensor, classes: Tensor, deviations: float) -> Tensor:
    """Which rows are not outlying in their class. At low noise, classes differ in their error."""
    logs = energies.clamp_min(1e-300).log()
    for k in classes.unique():
        logs[classes == k] -= logs[classes == k].median()
    return logs <= deviations * MAD_SCALE * logs.abs().median()


# Signs in the residuals that no nuisance can mend a fit, or that there is no signal at all.


class Shapes(NamedTuple):
    effects: list[Effect]
    """For each class: the residuals' largest variance in any direction, less that of noise."""
    misfit: float
    """The largest ratio of those two."""
    size: float
    """Of the variation beyond the noise, relative to the signals."""


def shapes(residuals: Residuals) -> Shapes:
    """A missing class, or a shape that varies, leaves too much variance in some direction."""
    noise = as_reals(residuals.noise * (2 / squared(residuals.noise).mean(0)).sqrt())
    effects, misfit, excess, reals = [], 1.0, 0.0, noise.shape[1]
    for k in residuals.classes.unique():
        members = noise[residuals.classes == k]
        if (freedom := len(members) - 1) < 2:
            continue
        values = torch.linalg.eigvalsh(
            members.T @ members if freedom > reals else members @ members.T
        ) / len(members)
        # Marchenko and Pastur's edge, and the scale of Tracy and Widom's law about it.
        root = 1 + math.sqrt(reals / freedom)
        scale = root * (freedom**-0.5 + reals**-0.5) ** (1 / 3) / math.sqrt(freedom)
        effects.append(Effect(float(values[-1]) - root**2, scale))
        misfit = max(misfit, float(values[-1]) / root**2)
        level = float(residuals.levels[residuals.classes == k].mean())
        excess += float((values[values > root**2] - 1).sum()) * level * len(members) / len(noise)
    energy = residuals.parameters.weights @ (2 * squared(residuals.signals[..., 1:])).sum((1, 2))
    return Shapes(effects, misfit, math.sqrt(excess / max(float(energy), 1e-300)))


def saturation(residuals: Residuals) -> list[Effect]:
    """Whether the noise is weaker or stronger where the signal is high, or large."""
    signals, effects = residuals.likelihood.fourier.synthesise(residuals.signals), []
    for profile in (signals.real, squared(signals)):
        profile = (profile - profile.mean(-1, keepdim=True)).flatten(1)
        profile = profile / profile.abs().max().clamp_min(1e-300)
        profile = profile / profile.square().mean().sqrt().clamp_min(1e-300)
        slopes = (residuals.powers * profile[residuals.classes]).mean(1)
        effects.append(Effect(abs(float(slopes.mean())), float(slopes.std()) / len(slopes) ** 0.5))
    return effects


def clipping(rows: Tensor) -> Effect:
    """The share of samples that pile up at the ends of the range. Signals shrink by as much."""
    values = torch.view_as_real(rows) if rows.is_complex() else rows
    low, high = values.aminmax()
    piled = 0
    for end, others in ((high, values < high), (low, values > low)):
        count = values.numel() - int(others.count_nonzero())
        if count > 1 and others.any():
            # Coarse steps give ties too, but then the next value is no rarer.
            gaps = (values[others] - end).abs()
            piled += count if count > 2 * int((gaps == gaps.min()).sum()) else 0
    return Effect(piled / values.numel(), math.sqrt(piled) / values.numel())


def drift(residuals: Residuals, signals: Tensor, with_means: bool) -> float:
    """How far the rows' averages are from ``signals`` ``(K, C, H)``, beyond chance.

    That leaves out what a shift by a fraction of a sample would remove.
    """
    likelihood, fourier = residuals.likelihood, residuals.likelihood.fourier
    moves = residuals.signals + residuals.drift - signals
    moves[..., 0] *= with_means
    slopes = 1j * fourier.angles * signals
    along = ((moves * slopes.conj()).real @ fourier.counts).sum(1) / (1 + fourier.is_complex)
    squares = fourier.energies(moves) - along.square() / fourier.energies(slopes).clamp_min(1e-300)
    counts = torch.bincount(residuals.classes, minlength=len(signals)) + 1
    size = math.prod(fourier.shape)
    spread = math.sqrt(2 * float(residuals.spectrum.square().mean()) / size)
    noise = size * float(residuals.levels.mean()) * (1 + DEVIATIONS * spread)
    gains = DEVIATIONS**2 * likelihood.gain_variance * fourier.energies(signals)
    return math.sqrt((squares - (noise + gains) / counts).clamp_min(0).sum())


def lead_of_noise(rows: Tensor, residuals: Residuals, count: float) -> Effect:
    """By how much log likelihood noise alone explains ``count`` such rows better, for each row.

    EM finds signals in pure noise too, by aligning it. What that can gain is credited to the noise.
    """
    likelihood, draws, thresholds = residuals.likelihood, residuals.draws, residuals.thresholds
    rows, fitted = rows[~draws.outliers], draws.log_likelihoods[~draws.outliers]
    # A coefficient within its sampling error cannot gain more than half its squared score.
    scores = squared(residuals.signals) / (residuals.parameters.variance * likelihood.spectrum)
    gains = (count * residuals.parameters.weights[:, None, None] * scores / 2).nan_to_num()
    overfit = float((gains.clamp_max(thresholds.overfit) @ likelihood.fourier.counts).sum()) / count

    # In white noise, a power spectrum that is not flat is itself a sign of signals.
    is_white = bool((likelihood.spectrum[:, 1:] == likelihood.spectrum[:, 1:2]).all())
    nulls = [_as_stationary_noise(rows, residuals, flat=is_white) + overfit]
    is_even = likelihood.shift_distribution is None and likelihood.max_shift is None
    if len(rows) > thresholds.rows_per_number * likelihood.fourier.reals and not is_white:
        # Coloured noise in a window is not circular, and false signals can mimic that.
        mimicked = nulls[0] + max(_gain_in_noise(rows, residuals), 0)
        nulls.append(mimicked if is_even else _as_any_noise(rows, residuals) + overfit)
    gaps = max((null - fitted for null in nulls), key=lambda gaps: float(gaps.mean()))
    sampling = float(gaps.std()) * math.sqrt(max(1 / len(draws.outliers) - 1 / count, 0))
    return Effect(float(gaps.mean()), sampling)


def _as_stationary_noise(rows: Tensor, residuals: Residuals, flat: bool) -> Tensor:
    """Each row's log likelihood with the signals' power in the noise, as it is or ``flat``."""
    parameters, likelihood = residuals.parameters, residuals.likelihood
    powers = (parameters.weights[:, None, None] * squared(residuals.signals)).sum(0)
    powers = powers.mean(1, keepdim=True) if flat else powers
    spectrum = likelihood.spectrum + powers * (1 + likelihood.gain_variance) / parameters.variance
    silence = Parameters(0 * parameters.signals[:1], powers.new_ones(1), parameters.variance)
    noise = replace(likelihood, spectrum=spectrum, steps=1, max_shift=0.0, shift_distribution=None)
    return _log_likelihoods(Hypotheses.of(silence, noise), rows)


def _gain_in_noise(rows: Tensor, residuals: Residuals) -> float:
    """The most that the fit gains over stationary noise, in Gaussian rows of this covariance."""
    level, parts = _about_level(rows, residuals)
    variances, axes = torch.linalg.eigh(parts.T @ parts / len(parts))
    white = torch.randn(parts.shape, dtype=parts.dtype, generator=torch.Generator())
    coloured = white @ (axes * variances.clamp_min(0).sqrt()).T
    noise = coloured.view(rows.dtype).view_as(rows) + level
    fit = Hypotheses.of(residuals.parameters, residuals.likelihood)
    gains = _log_likelihoods(fit, noise) - _as_stationary_noise(noise, residuals, flat=False)
    return float(gains.mean() + DEVIATIONS * gains.std() / math.sqrt(len(gains)))


def _as_any_noise(rows: Tensor, residuals: Residuals) -> Tensor:
    """Each row's log likelihood under the Gaussian about the level that suits them best."""
    _, parts = _about_level(rows, residuals)
    count, reals = parts.shape
    variances, axes = torch.linalg.eigh(parts.T @ parts / count)
    # An empty direction, as of centred or filtered rows, would make any density infinite.
    fourier, noise = residuals.likelihood.fourier, residuals.likelihood.spectrum
    least = residuals.parameters.variance * float(noise.min()) / (1 + fourier.is_complex)
    variances = variances.clamp_min(max(least, EMPTY * float(variances.median())))
    squares: Tensor = ((parts @ axes).square() / variances).sum(1)
    overfit = reals * (reals + 1) / (4 * count)
    return -(squares + float((2 * math.pi * variances).log().sum())) / 2 - overfit


def _about_level(rows: Tensor, residuals: Residuals) -> tuple[Tensor, Tensor]:
    level = residuals.likelihood.level.view(*rows.shape[1:-1], 1)
    return level, as_reals((rows - level).flatten(1))


def _log_likelihoods(hypotheses: Hypotheses, rows: Tensor) -> Tensor:
    return torch.cat([block.log_likelihoods for block in blocks(hypotheses, rows)])
