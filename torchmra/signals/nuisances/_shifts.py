"""Nuisances of the shifts: fractions of a sample, and shifts that are not equally likely."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..._util.devices import on
from ...loss import MomentModel, Recovered, squared
from ...mixture import Parameters
from ...moments import Space
from ...selection import Effect
from ..diagnostics import Residuals
from ..likelihood import Fourier, Likelihood
from ._base import AlignedRows, Finding, Findings, SignalNuisance, excess

# Fractions are taken to be uniform, so this is their root mean square distance from the grid.
_SPREAD = 12**-0.5


@dataclass(frozen=True)
class Subsample(SignalNuisance):
    """Shifts by a fraction of a sample.

    Its size is the root mean square distance of the shifts from whole ones. Such shifts average
    away every moment whose frequencies cancel only modulo ``L``. They also turn the Nyquist
    coefficient ``z`` of a real signal, of which a row keeps the real part: the triples then hold
    ``z / 2``, or more if the shifts keep near whole ones, and its power is dropped. The likelihood
    tries a finer grid.
    """

    grid_error: float = 0.5
    """The grid is made so fine that its error is this share of the noise along a signal's slope."""
    most_steps: int = 8
    """Of the grid, in one sample. EM's time grows in proportion."""
    bunched: float = 0.3
    """Fractions whose mean phase has this length are those of whole shifts."""

    name = "subsample"
    in_moments = has_fractions = of_shifts = True

    def describe(self, size: float) -> str:
        return "shifts fall between samples"

    def allow(self, moment_model: MomentModel) -> MomentModel:
        nyquist = _nyquist(moment_model.space, moment_model.real)
        _, b, c = moment_model.space.table.spread(nyquist, False)
        used = moment_model.used & ~_wrapping(moment_model) & ~(b & c)
        return replace(moment_model, used=used, real=moment_model.real & ~nyquist)

    def recover(
        self, moment_model: MomentModel, recovered: Recovered, amounts: Tensor | None
    ) -> Recovered:
        coefficients = recovered.coefficients
        nyquist = _nyquist(moment_model.space, moment_model.real)
        if nyquist.any():
            factor = 2 / (1 + _nearness(moment_model, recovered))
            coefficients = torch.where(nyquist, coefficients * factor, coefficients)
        size = recovered.noise.new_full(recovered.noise.shape[:-1], _SPREAD)
        return replace(
            recovered, coefficients=coefficients, sizes={**recovered.sizes, self.name: size}
        )

    def score_directions(self, moment_model: MomentModel, modelled: Tensor) -> Tensor:
        return (modelled * _wrapping(moment_model))[None]

    def disturb(
        self, space: Space, clean: Tensor, size: float, generator: torch.Generator
    ) -> Tensor:
        shifts = torch.rand(len(clean), 1, generator=generator, dtype=torch.float64)
        turns = torch.exp(-2j * math.pi / space.shape[-1] * shifts * space.frequencies)
        moved = clean * turns.to(clean.device)
        return torch.where(on(space.table.real, moved), moved.real, moved)

    def measure(self, residuals: Residuals, others: Findings) -> tuple[Finding, Effect]:
        if residuals.likelihood.steps == 1:
            return Finding(_SPREAD), excess(residuals.slide, residuals)[1]
        # The fine grid has taken up the fractions. They count unless those of a class bunch.
        phases = fraction_phases(residuals)
        counts = torch.bincount(residuals.classes, minlength=len(phases)).clamp_min(1)
        nearness = float(((phases.abs() - 3 * counts.sqrt()) / counts).max())
        return Finding(_SPREAD), Effect(float(nearness < self.bunched))

    def enter(self, likelihood: Likelihood, finding: Finding, parameters: Parameters) -> Likelihood:
        fourier = likelihood.fourier
        slopes = _slopes(fourier, parameters) / (parameters.variance * likelihood.spectrum)
        information = float(parameters.weights @ (slopes @ fourier.counts).sum(1))
        steps = math.sqrt(information / (12 * self.grid_error))
        return replace(likelihood, steps=max(math.ceil(min(steps, self.most_steps)), 2))

    def least_variance(self, fourier: Fourier, parameters: Parameters) -> float:
        """What rounding shifts to the finest grid adds to each sample's variance."""
        slopes = (_slopes(fourier, parameters) @ fourier.counts).sum(1) / fourier.reals
        return float(slopes.max()) / (12 * self.most_steps**2)


def fraction_phases(residuals: Residuals) -> Tensor:
    """``(K,)``: the sum of ``exp(2 pi i shift)`` over each class's rows."""
    phases = torch.zeros(len(residuals.signals), dtype=torch.cdouble)
    return phases.index_add_(0, residuals.classes, torch.exp(2j * math.pi * residuals.shifts))


def _slopes(fourier: Fourier, parameters: Parameters) -> Tensor:
    """``(K, C, H)``: the power of the signals' derivatives."""
    return squared(parameters.signals.unflatten(1, (fourier.channels, -1)) * fourier.angles)


def _nearness(moment_model: MomentModel, recovered: Recovered) -> Tensor:
    """``|E exp(2 pi i shift)|``, by how much of the first mixture's wrapping triples is left."""
    table, wrapping = moment_model.space.table, _wrapping(moment_model)
    coefficients = recovered.coefficients.flatten(0, -2)[: recovered.coefficients.shape[-2]]
    by_class = torch.stack(
        [table.contract(c[None], c.real.new_ones(1))[wrapping] for c in coefficients]
    )
    gram = by_class.conj() @ by_class.T
    identity = torch.eye(len(by_class), device=by_class.device)
    ridge = (1e-3 * gram.diagonal().real.mean() + 1e-300) * identity
    shares = torch.linalg.solve(
        gram + ridge, by_class.conj() @ moment_model.target.values[wrapping]
    )
    nearness: Tensor = shares.abs().sum().clamp_max(1)
    return nearness


def _nyquist(space: Space, like: Tensor) -> Tensor:
    return on(space.table.real & (space.frequencies != 0), like)


def _wrapping(moment_model: MomentModel) -> Tensor:
    """``(T,)``: the entries whose frequencies do not cancel exactly."""
    space = moment_model.space
    signed = torch.cat([space.frequencies.new_zeros(1), space.frequencies, -space.frequencies])
    return on(signed[space.table.terms].sum(0) != 0, moment_model.used)


@dataclass(frozen=True)
class UnevenShifts(SignalNuisance):
    """Shifts that are not all equally likely, as in windows cut around a rough trigger.

    Its size is the shifts' circular standard deviation, in samples. The moments ignore it. In the
    likelihood it is a prior that all classes share.
    """

    harmonics: int = 4
    """Of the shifts' histogram, in which unevenness is looked for."""
    least_effect = 0.1**2
    """The squared amplitude of those harmonics."""
    floor: float = 1e-3
    """This share of the probability is spread evenly, so that no shift is ruled out."""
    narrowest: float = 0.5
    """The least width of the kernel that smooths the histogram, in samples."""
    smooth_rows: float = 1.0
    """In EM, the smoothed histogram counts as so many rows for each shift."""

    name = "uneven_shifts"
    negligible = 0.05
    biases = False
    shortest = 2
    of_shifts = is_shift_prior = True

    def describe(self, size: float) -> str:
        return f"shifts are bunched, with a spread of {size:.2g} samples"

    def measure(self, residuals: Residuals, others: Findings) -> tuple[Finding, Effect]:
        K, L = len(residuals.signals), residuals.likelihood.fourier.L
        return self.unevenness(histograms(residuals.classes, residuals.shifts, K, L))

    def enter(self, likelihood: Likelihood, finding: Finding, parameters: Parameters) -> Likelihood:
        return replace(likelihood, shift_distribution=finding.profile)

    def guess(self, coefficients: Tensor, fourier: Fourier) -> Finding:
        return Finding(math.inf)

    def learn(self, finding: Finding, aligned: AlignedRows) -> Finding:
        posterior, L = aligned.posterior, aligned.likelihood.fourier.L
        counts = likeliest_histograms(posterior.probabilities, posterior.shifts, L)
        finding, effect = self.unevenness(counts)
        return finding if self.is_evident(effect) else Finding(math.inf)

    def unevenness(self, counts: Tensor) -> tuple[Finding, Effect]:
        """The shifts' distribution about their :func:`centres`, and Rayleigh's test."""
        L, total = counts.shape[1], max(float(counts.sum()), 1.0)
        harmonics = torch.fft.fft(counts)[:, 1 : 1 + min(self.harmonics, L // 2)]
        rayleigh = harmonics.abs().square() / counts.sum(1, keepdim=True).clamp_min(1)
        surplus = float(rayleigh.sum()) - rayleigh.numel()
        error = math.sqrt(rayleigh.numel()) + 2.5
        moves = zip(counts, centres(counts).tolist(), strict=True)
        centred = torch.stack([histogram.roll(-move) for histogram, move in moves]).sum(0)
        return Finding(_spread(centred), self._smoothed(centred)), Effect(
            surplus / total, error / total
        )

    def likeliest(self, counts: Tensor) -> Tensor:
        """EM's step for the distribution. Few rows leave it near their smoothed histogram."""
        counts = counts + self.smooth_rows * len(counts) * self._smoothed(counts)
        return (1 - self.floor) * counts / counts.sum() + self.floor / len(counts)

    def of_distribution(self, distribution: Tensor | None) -> Finding:
        return Finding(math.inf if distribution is None else _spread(distribution), distribution)

    def _smoothed(self, counts: Tensor) -> Tensor:
        L, total = len(counts), max(float(counts.sum()), 1.0)
        # Silverman's rule, halved since these distributions have edges.
        width = max(0.5 * _spread(counts) * total**-0.2, self.narrowest)
        kernel = torch.exp(-0.5 * (_distances(L) / width) ** 2)
        smooth = torch.fft.irfft(torch.fft.rfft(counts) * torch.fft.rfft(kernel), L).clamp_min(
            1e-300
        )
        profile: Tensor = (1 - self.floor) * smooth / smooth.sum() + self.floor / L
        return profile


def _spread(counts: Tensor) -> float:
    """The circular standard deviation of a histogram of shifts, in samples."""
    length = float(torch.fft.rfft(counts)[1].abs() / counts.sum().clamp_min(1e-300))
    return math.sqrt(-2 * math.log(min(max(length, 0.05), 1))) * len(counts) / (2 * math.pi)


def histograms(classes: Tensor, shifts: Tensor, K: int, L: int) -> Tensor:
    """``(K, L)``: how often each class has each shift."""
    places = classes * L + (shifts + 0.5).floor().long() % L
    return torch.bincount(places, minlength=K * L).view(K, L).double()


def likeliest_histograms(probabilities: Tensor, shifts: Tensor, L: int) -> Tensor:
    """The same for each row's likeliest class, from ``(n, K)`` probabilities and shifts."""
    classes = probabilities.argmax(1)
    return histograms(classes, shifts.gather(1, classes[:, None])[:, 0], shifts.shape[1], L)


def centres(counts: Tensor, max_shift: float | None = None) -> Tensor:
    """``(K,)``: the middle of each class's shifts, where its signal lies in the rows.

    With ``max_shift`` it is the nearest place that has the most of them within that reach.
    """
    L = counts.shape[1]
    kernel = torch.cos(2 * math.pi / L * _distances(L))
    if max_shift is not None:
        kernel = (_distances(L) <= max_shift).double()
    scores: Tensor = torch.fft.irfft(torch.fft.rfft(counts) * torch.fft.rfft(kernel), L)
    return (scores - 1e-6 * _distances(L)).argmax(1)


def _distances(L: int) -> Tensor:
    """Of each shift from zero, around the circle."""
    return torch.arange(L).minimum(L - torch.arange(L)).double()
