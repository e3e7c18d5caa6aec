"""The fitted model: signals, weights, noise and nuisances, with a likelihood and a posterior."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import Any, Self

import torch
from torch import Tensor

from ...loss import as_reals, squared
from ...mixture import Parameters
from ..likelihood import (
    LEAST_VARIANCE,
    Expectations,
    Fourier,
    Hypotheses,
    Likelihood,
    Posterior,
    RowBlock,
    blocks,
    maximise,
)
from ..nuisances import (
    NUISANCES,
    UNEVEN_SHIFTS,
    AlignedRows,
    Finding,
    Trait,
    centres,
    having,
    likeliest_histograms,
)
from ._settings import RowSearchSettings

# The signals are taken to hold at least this share of the data's variance.
LEAST_SIGNAL = 0.005
# With an outlier's margin at log N plus this, no good row of N is lost in 99 data sets of 100.
_OUTLIER_MARGIN = 6.0


@dataclass(frozen=True, eq=False)
class SignalMixture:
    fourier: Fourier
    level: Tensor
    """``(C,)``."""
    parameters: Parameters
    """Its signals are flattened coefficients, less the level."""
    findings: Mapping[str, Finding] = field(default_factory=dict)
    """The nuisances that it allows for."""
    margin: float | None = None
    """See :class:`Likelihood`. If it is infinite, no row is an outlier."""
    max_shift: float | None = None
    may_vary: bool = False
    """Whether the search may give it variation within a class."""
    handicap: float = 0.0
    """What it must gain, in log likelihood for each row, over a model that is likelier a priori."""
    reach: float | None = None
    """The search tries no shifts beyond this, where it has found next to no rows."""
    settings: RowSearchSettings = RowSearchSettings()

    # What it is

    @property
    def weights(self) -> Tensor:
        return self.parameters.weights

    @property
    def coefficients(self) -> Tensor:
        """``(K, C, H)``."""
        return torch.unflatten(self.parameters.signals, 1, (self.fourier.channels, -1))

    @property
    def signals(self) -> Tensor:
        """``(K, *shape)``, with the level."""
        level = self.level.view(*self.fourier.shape[:-1], 1)
        return self.fourier.render(self.coefficients) + level

    @property
    def energy(self) -> float:
        """Of a typical signal, about the level."""
        return float(self.weights @ self.fourier.energies(self.coefficients))

    @property
    def prior_variance(self) -> float:
        """Of each sample of a signal."""
        spread = self.energy / math.prod(self.fourier.shape)
        return max(spread, LEAST_SIGNAL * self.parameters.variance)

    @cached_property
    def likelihood(self) -> Likelihood:
        white = torch.ones(self.fourier.channels, len(self.fourier.angles), dtype=torch.float64)
        likelihood = Likelihood(
            self.fourier, self.level, white, max_shift=self.max_shift, outlier_margin=self.margin
        )
        for name, nuisance in NUISANCES.items():
            if name in self.findings:
                likelihood = nuisance.enter(likelihood, self.findings[name], self.parameters)
        return likelihood if self.reach is None else replace(likelihood, max_shift=self.reach)

    @cached_property
    def hypotheses(self) -> Hypotheses:
        return Hypotheses.of(self.parameters, self.likelihood)

    @property
    def shift_distribution(self) -> Tensor | None:
        priors = having("is_shift_prior", self.findings)
        return self.findings[priors[0]].profile if priors else None

    def has(self, trait: Trait) -> bool:
        """Whether any of its nuisances has this trait."""
        return bool(having(trait, self.findings))

    # What it says of rows

    def blocks(self, rows: Tensor) -> Iterator[RowBlock]:
        return blocks(self.hypotheses, rows)

    def infer(self, rows: Tensor) -> Posterior:
        """Where shapes vary, no grid holds the shifts' fractions, so they are interpolated."""
        refined = self.has("varies_shapes")
        return Posterior.joined(block.posterior(refined=refined) for block in self.blocks(rows))

    def log_likelihood(self, rows: Tensor) -> Tensor:
        return torch.cat([block.log_likelihoods for block in self.blocks(rows)])

    def posterior(self, rows: Tensor) -> Tensor:
        return torch.cat([block.probabilities.sum(2) for block in self.blocks(rows)])

    def residuals(self, rows: Tensor, classes: Tensor, shifts: Tensor) -> Tensor:
        """``(n, C, H)``, in the signals' frames, and without any baselines, ramps and gains."""
        fourier = self.fourier
        expected = fourier.shift(self.coefficients[classes], shifts)
        residuals = self.likelihood.analyse(rows)[0] - expected
        # A factor on the signal is fitted last, to what the others leave.
        names = sorted(having("per_row", self.findings), key=lambda n: NUISANCES[n].scales_signal)
        for name in names:
            residuals, expected = NUISANCES[name].remove(residuals, expected, fourier, self._units)
        return fourier.shift(residuals, -shifts)

    # Models like it

    def with_parameters(self, **changes: Any) -> Self:
        return replace(self, parameters=replace(self.parameters, **changes))

    def without(self, trait: Trait) -> Self:
        names = having(trait, self.findings)
        return replace(self, findings={n: f for n, f in self.findings.items() if n not in names})

    def setting_aside(self, count: int) -> Self:
        """Ready to set aside whichever of ``count`` rows are likelier to be noise of any size."""
        return replace(self, margin=math.log(count) + _OUTLIER_MARGIN)

    def resized(self, fourier: Fourier, max_shift: float | None) -> Self:
        """For the same rows at their full length, and at all shifts again."""
        if fourier is self.fourier:
            return replace(self, reach=None)
        level = self.level * math.sqrt(self.fourier.L / fourier.L)
        signals = fourier.resize(self.coefficients).flatten(1)
        larger = replace(
            self, fourier=fourier, level=level, findings={}, max_shift=max_shift, reach=None
        )
        larger = larger.with_parameters(signals=signals)
        findings = {
            name: NUISANCES[name].resized(finding, self.likelihood, larger.likelihood)
            for name, finding in self.findings.items()
        }
        return replace(larger, findings=findings)

    # For the search, which sees a row as real numbers in which all channels are equally noisy

    @property
    def variance(self) -> float:
        return self.parameters.variance * self.likelihood.channel_levels.log().mean().exp().item()

    @property
    def means(self) -> Tensor:
        return self._as_numbers(self.coefficients)

    def as_means(self, rows: Tensor) -> Tensor:
        return self._as_numbers(self.likelihood.analyse(rows)[0])

    def align(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        classes, shifts = self.infer(rows).likeliest()
        aligned = self.fourier.shift(self.likelihood.analyse(rows)[0], -shifts)
        return self._as_numbers(aligned), classes

    def deviations(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        classes, shifts = self.infer(rows).likeliest()
        return self._as_numbers(self.residuals(rows, classes, shifts)), classes

    def describe(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """All fits align by plain correlation here. The ends of a row fade out: in windows that
        were cut from a longer recording, they hold whatever the shift has wrapped around.
        """
        fourier, plain = self.fourier, self.without("alters_alignment")
        posterior = Posterior.joined(block.posterior(refined=True) for block in plain.blocks(rows))
        is_plain = len(plain.findings) == len(self.findings)
        classes = (posterior.probabilities if is_plain else self.posterior(rows)).argmax(1)
        shifts = posterior.shifts.gather(1, classes[:, None])[:, 0]
        aligned = fourier.shift(self.likelihood.analyse(rows)[0], -shifts) * self._units[:, :1]
        samples = fourier.synthesise(aligned).view(len(rows), -1, fourier.L)
        places = (torch.arange(fourier.L) + 0.5) / fourier.L
        rise = (places.minimum(1 - places) / self.settings.fading).clamp_max(1)
        taper = torch.sin(math.pi / 2 * rise) ** 2
        means = (samples * taper**2).sum(2, keepdim=True) / taper.square().sum()
        return as_reals(((samples - means) * taper).flatten(1)), classes

    def with_classes(self, means: Tensor, weights: Tensor, variance: float | None = None) -> Self:
        parts = means.contiguous().view(len(means), *self._units.shape, 2)
        signals = (torch.view_as_complex(parts) / self._units).flatten(1)
        factor = 1.0 if variance is None else max(variance / self.variance, LEAST_VARIANCE)
        variance = factor * self.parameters.variance
        return self.with_parameters(signals=signals, weights=weights, variance=variance)

    def distances(self, rows: Tensor) -> Tensor:
        parts = [
            (block.residuals.amin(2), as_reals(block.rows[..., 1:].flatten(1)).square().sum(1))
            for block in self.blocks(rows)
        ]
        squares, energies = map(torch.cat, zip(*parts, strict=True))
        furthest = self.settings.furthest * energies.median()
        return squares.clamp_max(furthest) * self.variance / self.fourier.reals

    def with_variation(self) -> Self:
        if not self.may_vary:
            return self
        unlearned = dict.fromkeys(having("varies_shapes", NUISANCES), Finding(0.0))
        return replace(self, findings={**self.findings, **unlearned})

    def iterate(self, rows: Tensor, steps: int) -> Self:
        """EM that also learns the nuisances, and ignores any known weights and sigma."""
        model, before = self, None
        for _ in range(steps):
            parts = [(block.expectations(), block.posterior()) for block in model.blocks(rows)]
            sums = reduce(Expectations.plus, (sums for sums, _ in parts))
            posterior = Posterior.joined(posterior for _, posterior in parts)
            prior = model.prior_variance + model.parameters.variance
            end = maximise(model.parameters, model.hypotheses, sums, len(rows), prior).end
            aligned = _aligned(model, rows, end, sums, posterior)
            findings = _learn_nuisances(model, aligned)
            model = replace(model, parameters=aligned.parameters, findings=findings)
            model = replace(model, reach=_reach(model))
            change = math.inf if before is None else (posterior.probabilities - before).abs().sum()
            before = posterior.probabilities
            if change < self.settings.settled * len(rows) and len(self.weights) > 1:
                break
        return model

    @cached_property
    def _units(self) -> Tensor:
        """``(C, H)``. They keep volumes, so that densities under different fits can be compared."""
        levels = self.likelihood.channel_levels
        levels = levels / levels.log().mean().exp()
        return (self.fourier.counts / levels[:, None]).sqrt()

    def _as_numbers(self, coefficients: Tensor) -> Tensor:
        return as_reals((coefficients * self._units).flatten(1))


def _aligned(
    model: SignalMixture, rows: Tensor, end: Parameters, sums: Expectations, posterior: Posterior
) -> AlignedRows:
    """After a step that led to ``end``, with each signal moved to the middle of its rows."""
    fourier, likelihood = model.fourier, replace(model.likelihood, max_shift=model.max_shift)
    moves = _moves(rows, end, likelihood, posterior)
    signals = fourier.shift(end.signals.unflatten(1, (fourier.channels, -1)), moves)
    end = replace(end, signals=signals.flatten(1))
    posterior = posterior._replace(shifts=posterior.shifts - moves)
    probabilities = posterior.probabilities * posterior.inliers[:, None]
    members, classes = (probabilities > model.settings.least_probability).nonzero().T
    levels = likelihood.channel_levels
    return AlignedRows(rows, end, likelihood, sums, posterior, members, classes, levels)


def _learn_nuisances(model: SignalMixture, aligned: AlignedRows) -> dict[str, Finding]:
    """The search's M-step for them. It may change the parameters in ``aligned``."""
    findings = dict(model.findings)

    def learn(trait: Trait) -> dict[str, Finding]:
        return {n: NUISANCES[n].learn(findings[n], aligned) for n in having(trait, findings)}

    findings |= learn("is_shift_prior")
    if model.has("whitens") and len(aligned.members):
        sizes = learn("per_row")
        findings |= learn("whitens")
        # Baselines, ramps and gains keep their generous first sizes until there is variation.
        if model.has("varies_shapes"):
            findings |= sizes
    return findings


def _moves(
    rows: Tensor, parameters: Parameters, likelihood: Likelihood, posterior: Posterior
) -> Tensor:
    """``(K,)``: the shifts that put each signal in the middle of its rows.

    Where shifts are even, its energy goes to the middle instead. Either way the classes then lie
    alike, as their shared variation needs.
    """
    L, reach, shifts = likelihood.fourier.L, likelihood.max_shift, posterior.shifts
    if reach:
        # A signal that is off centre has rows beyond its reach.
        wider = replace(likelihood, max_shift=2 * reach, shift_distribution=None)
        parts = blocks(Hypotheses.of(parameters, wider), rows)
        shifts = torch.cat([block.posterior().shifts for block in parts])
    counts = likeliest_histograms(posterior.probabilities, shifts, L)
    if reach is not None or UNEVEN_SHIFTS.is_evident(UNEVEN_SHIFTS.unevenness(counts)[1]):
        return ((centres(counts, reach) + L // 2) % L - L // 2).double()
    fourier = likelihood.fourier
    varying = parameters.signals.unflatten(1, (fourier.channels, -1)) * (fourier.angles != 0)
    powers = squared(fourier.synthesise(varying)).view(len(varying), -1, L).sum(1)
    return (L // 2 - centres(powers / powers.amax(1, True).clamp_min(1e-300))).double()


def _reach(model: SignalMixture) -> float | None:
    distribution, L = model.shift_distribution, model.fourier.L
    if distribution is None or model.max_shift is not None:
        return None
    distances = torch.arange(L).minimum(L - torch.arange(L))
    within = torch.bincount(distances, distribution).cumsum(0)
    return float((within < 1 - model.settings.unreached).sum()) + model.settings.reach_margin
