"""The fitted model: signals, weights, noise and nuisances, with a likelihood and a posterior."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import Any, Self

import torch
from torch import Tensor

from ...loss import as_reals
from ...mixture import Parameters
from ...selection import thresholds
from ..diagnostics import Residuals, examine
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
from ..nuisances import NUISANCES, Finding
from ._learn import learn_nuisances

# The signals are taken to hold at least this share of the data's variance.
LEAST_SIGNAL = 0.005
# Iterating ends when the rows' probabilities change by less than this, on average.
_SETTLED = 2e-3
# In seeding, a row counts as no further off than this many times the median row's energy.
_FURTHEST = 6.0
# The share of a row, at either end, over which it fades out when classes are compared.
_FADING = 0.25
# The search's shifts leave out this share of the rows, and then go so many samples further.
_UNREACHED, _MARGIN = 0.005, 2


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

    def has(self, attribute: str) -> bool:
        """Whether any of its nuisances has this attribute."""
        return any(getattr(NUISANCES[name], attribute) for name in self.findings)

    # What it says of rows

    def blocks(self, rows: Tensor) -> Iterator[RowBlock]:
        return blocks(self.hypotheses, rows)

    def infer(self, rows: Tensor) -> Posterior:
        """Where shapes vary, the shifts' fractions are among that, and are interpolated."""
        refined = "variation" in self.findings
        return Posterior.joined(block.posterior(refined=refined) for block in self.blocks(rows))

    def log_likelihood(self, rows: Tensor) -> Tensor:
        return torch.cat([block.log_likelihoods for block in self.blocks(rows)])

    def posterior(self, rows: Tensor) -> Tensor:
        return torch.cat([block.probabilities.sum(2) for block in self.blocks(rows)])

    def examine(
        self, rows: Tensor, generator: torch.Generator, most: int | None = None
    ) -> Residuals | None:
        return examine(rows, self.parameters, self.likelihood, generator, most)

    def residuals(self, rows: Tensor, classes: Tensor, shifts: Tensor) -> Tensor:
        """``(n, C, H)``, in the signals' frames, and without any baselines, ramps and gains."""
        fourier = self.fourier
        expected = fourier.shift(self.coefficients[classes], shifts)
        residuals = self.likelihood.analyse(rows)[0] - expected
        if "baseline" in self.findings:
            residuals[..., 0], expected[..., 0] = 0, 0
        if "ramp" in self.findings:
            residuals, expected = fourier.without_ramps(residuals), fourier.without_ramps(expected)
        if "gain" in self.findings:
            weighted = expected.conj() * self._units.square()
            gains = (residuals * weighted).real.sum((1, 2)) / (expected * weighted).real.sum((1, 2))
            residuals -= gains.nan_to_num()[:, None, None] * expected
        return fourier.shift(residuals, -shifts)

    # Models like it

    def with_parameters(self, **changes: Any) -> Self:
        return replace(self, parameters=replace(self.parameters, **changes))

    def without(self, *names: str) -> Self:
        return replace(self, findings={n: f for n, f in self.findings.items() if n not in names})

    def setting_aside(self, count: int) -> Self:
        """Ready to set aside whichever of ``count`` rows are likelier to be noise of any size."""
        return replace(self, margin=math.log(count) + thresholds.OUTLIER_MARGIN)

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
        return self.parameters.variance * self._channel_levels.log().mean().exp().item()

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
        fourier, plain = self.fourier, self.without("variation", "ramp")
        posterior = Posterior.joined(block.posterior(refined=True) for block in plain.blocks(rows))
        is_plain = len(plain.findings) == len(self.findings)
        classes = (posterior.probabilities if is_plain else self.posterior(rows)).argmax(1)
        shifts = posterior.shifts.gather(1, classes[:, None])[:, 0]
        aligned = fourier.shift(self.likelihood.analyse(rows)[0], -shifts) * self._units[:, :1]
        samples = fourier.synthesise(aligned).view(len(rows), -1, fourier.L)
        places = (torch.arange(fourier.L) + 0.5) / fourier.L
        taper = torch.sin(math.pi / 2 * (places.minimum(1 - places) / _FADING).clamp_max(1)) ** 2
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
        return squares.clamp_max(_FURTHEST * energies.median()) * self.variance / self.fourier.reals

    def with_variation(self) -> Self:
        if not self.may_vary:
            return self
        return replace(self, findings={**self.findings, "variation": Finding(0.0)})

    def iterate(self, rows: Tensor, steps: int) -> Self:
        """EM that also learns the nuisances, and ignores any known weights and sigma."""
        model, before = self, None
        for _ in range(steps):
            parts = [(block.expectations(), block.posterior()) for block in model.blocks(rows)]
            sums = reduce(Expectations.plus, (sums for sums, _ in parts))
            posterior = Posterior.joined(posterior for _, posterior in parts)
            prior = model.prior_variance + model.parameters.variance
            end = maximise(model.parameters, model.hypotheses, sums, len(rows), prior).end
            likelihood = replace(model.likelihood, max_shift=self.max_shift)
            end, findings = learn_nuisances(rows, end, likelihood, model.findings, sums, posterior)
            reach = _reach(findings.get("uneven_shifts")) if self.max_shift is None else None
            model = replace(model, parameters=end, findings=findings, reach=reach)
            change = math.inf if before is None else (posterior.probabilities - before).abs().sum()
            before = posterior.probabilities
            if change < _SETTLED * len(rows) and len(self.weights) > 1:
                break
        return model

    @property
    def _channel_levels(self) -> Tensor:
        return self.likelihood.channel_levels

    @cached_property
    def _units(self) -> Tensor:
        """``(C, H)``. They keep volumes, so that densities under different fits can be compared."""
        levels = self._channel_levels / self._channel_levels.log().mean().exp()
        return (self.fourier.counts / levels[:, None]).sqrt()

    def _as_numbers(self, coefficients: Tensor) -> Tensor:
        return as_reals((coefficients * self._units).flatten(1))


def _reach(shifts: Finding | None) -> float | None:
    if shifts is None or shifts.profile is None:
        return None
    L = len(shifts.profile)
    distances = torch.arange(L).minimum(L - torch.arange(L))
    within = torch.bincount(distances, shifts.profile).cumsum(0)
    return float((within < 1 - _UNREACHED).sum()) + _MARGIN
