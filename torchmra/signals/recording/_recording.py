"""All that is believed of a set of rows: the signals, the noise and the nuisances."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..._checks import in_double
from ...model import squared
from ...refine import Parameters
from ...solve import Estimate
from .._metrics import shift_signals
from .._result import FitResult
from .._space import SignalSpace, signal_space
from ..diagnosis import DEVIATIONS, Residuals
from ..likelihood import LEAST_VARIANCE, Draws, Likelihood
from ..nuisances import NUISANCES, Finding, grid_variance

# While the model leaves more than noise, a finer grid of shifts than this gains nothing.
_COARSE_STEPS = 4
# With a margin of log N plus this, no good row of N is set aside in 99 data sets of 100.
_MARGIN_OVER_CHANCE = 6.0
# Where outliers are common, the margin is their log odds plus this, for their unknown size.
_MARGIN_OVER_ODDS, _COMMON = 3.0, 5


@dataclass(frozen=True, eq=False)
class Recording:
    space: SignalSpace
    level: float | complex
    parameters: Parameters
    """With the signals less ``level``."""
    findings: Mapping[str, Finding] = field(default_factory=dict)
    margin: float | None = None
    """See :class:`Likelihood`."""
    cap: float | None = None
    """See :class:`Likelihood`; by default a few times the energy of a typical row."""
    most_steps: int | None = None

    @classmethod
    def of_signals(
        cls,
        signals: Tensor,
        weights: Tensor,
        sigma: float,
        findings: Mapping[str, Finding],
        margin: float | None = None,
    ) -> "Recording":
        signals, weights = in_double(signals.detach()).cpu(), in_double(weights.detach()).cpu()
        level = (weights * signals.mean(1)).sum().item()
        least = LEAST_VARIANCE * float(squared(signals - level).mean()) or 1.0
        parameters = Parameters(signals - level, weights, max(sigma**2, least))
        if "subsample" in findings:
            parameters = replace(
                parameters, variance=max(parameters.variance, grid_variance(parameters))
            )
        space = signal_space(signals.shape[1], signals.is_complex())
        return cls(space, level, parameters, findings, margin)

    @classmethod
    def of_result(cls, result: FitResult, used: Tensor | slice = slice(None)) -> "Recording":
        profiles = {"coloured": result.noise_spectrum, "uneven_shifts": result.shift_distribution}
        findings = {}
        for name, size in result.nuisances.items():
            profile = profiles.get(name)
            findings[name] = Finding(size, True, None if profile is None else profile.cpu())
        signals, weights, margin = result.signals[used], result.weights[used], result.outlier_margin
        return cls.of_signals(signals, weights, result.sigma, findings, margin)

    @classmethod
    def of_estimate(cls, estimate: Estimate) -> "Recording":
        sizes = estimate.nuisances
        findings = {name: Finding(sizes[name]) for name in NUISANCES if name in sizes}
        findings = {name: own for name, own in findings.items() if 0 < own.size < math.inf}
        if "coloured" in findings:
            findings["coloured"] = findings["coloured"]._replace(profile=noise_spectrum(estimate))
        signals = estimate.space.render(estimate.coefficients)
        return cls.of_signals(signals, estimate.weights, estimate.sigma, findings)

    @property
    def is_plain(self) -> bool:
        """Whether it is of the paper's model, which sets no row aside."""
        return not self.findings and self.margin is None and self.cap == math.inf

    @property
    def is_rough(self) -> bool:
        """Whether only gross outliers are set aside, as when the model leaves more than noise."""
        return self.margin is None and self.cap != math.inf

    @property
    def signals(self) -> Tensor:
        return self.parameters.signals + self.level

    @cached_property
    def likelihood(self) -> Likelihood:
        parameters, L = self.parameters, self.space.L
        likelihood = Likelihood(self.space, self.level, torch.ones(L, dtype=torch.float64))
        for name, nuisance in NUISANCES.items():
            if name in self.findings:
                likelihood = nuisance.enter(likelihood, self.findings[name], parameters)
        most = self.most_steps or (_COARSE_STEPS if self.is_rough else likelihood.steps)
        likelihood = replace(likelihood, steps=min(likelihood.steps, most))
        cap = self.cap
        if cap is None:
            typical = parameters.weights @ likelihood.energies(parameters.signals)
            cap = cap_for(float(typical) + L * parameters.variance, likelihood.reals)
        return replace(likelihood, outlier_margin=self.margin, cap=cap)

    def revised(
        self,
        residuals: Residuals,
        allowed: Collection[str] = NUISANCES,
        forced: Collection[str] = (),
    ) -> "Recording":
        """With the signals, the noise and the ``allowed`` nuisances that the residuals show."""
        findings = read_findings(residuals, allowed, forced)
        # The regression takes out more than the likelihood will.
        unmodelled = [residuals.slide] if "gain" in findings else [residuals.slide, residuals.gain]
        surpluses = [(own.squares / own.unit - residuals.levels).median() for own in unmodelled]
        variance = residuals.variance + sum(max(float(s), 0) for s in surpluses) / residuals.freedom
        signals, weights = self.parameters.signals + residuals.drift, self.parameters.weights
        moved = (weights * signals.mean(1)).sum().item()
        parameters = Parameters(signals - moved, weights, variance)
        return replace(self, level=self.level + moved, parameters=parameters, findings=findings)

    def on_grid(self, draws: Draws) -> tuple["Recording", float]:
        """With whole shifts, each signal where they fit it best; and how well, up to one.

        That is for the class that shows it most, since a smooth one cannot.
        """
        phases = torch.zeros(len(self.parameters.weights), dtype=torch.cdouble)
        phases.index_add_(0, draws.classes, torch.exp(2j * math.pi * draws.shifts))
        signals = shift_signals(self.parameters.signals, phases.angle() / (2 * math.pi))
        moved = replace(
            self.without("subsample"), parameters=replace(self.parameters, signals=signals)
        )
        counts = torch.bincount(draws.classes, minlength=len(phases)).clamp_min(1)
        return moved, float(((phases.abs() - DEVIATIONS * counts.sqrt()) / counts).max())

    def without(self, *names: str) -> "Recording":
        return replace(
            self, findings={n: own for n, own in self.findings.items() if n not in names}
        )

    def without_class(self, k: int) -> "Recording":
        signals, weights = self.parameters.signals, self.parameters.weights
        kept = torch.arange(len(weights)) != k
        fewer = Parameters(
            signals[kept], weights[kept] / weights[kept].sum(), self.parameters.variance
        )
        return replace(self, parameters=fewer)

    def with_margin(self, count: int) -> "Recording":
        """Ready to set aside whichever of ``count`` rows are likelier to be noise of any size."""
        margin = math.log(count) + _MARGIN_OVER_CHANCE
        share = sum(self.findings[name].size for name in ("junk", "spike") if name in self.findings)
        if share * count >= _COMMON:
            margin = min(margin, _MARGIN_OVER_ODDS - math.log(share))
        return replace(self, margin=margin)

    def tidied(self, count: int) -> "Recording":
        """With ``sigma`` the noise's root mean square, and no chance difference in means."""
        parameters, findings = self.parameters, dict(self.findings)
        if (colour := findings.get("coloured")) is not None and colour.profile is not None:
            mean = float(colour.profile.mean())
            findings["coloured"] = colour._replace(profile=colour.profile / mean)
            parameters = replace(parameters, variance=parameters.variance * mean)
        if (baseline := findings.get("baseline")) is not None:
            means = parameters.signals.mean(1)
            means, freedom = means - (parameters.weights * means).sum(), len(means) - 1
            chance = (freedom + 4 * math.sqrt(2 * freedom) + 4) * baseline.size**2
            if count * parameters.weights @ squared(means) < chance:
                parameters = replace(parameters, signals=parameters.signals - means[:, None])
        return replace(self, parameters=parameters, findings=findings)

    def result_fields(self) -> dict[str, Any]:
        """Those of :class:`FitResult` that :meth:`of_result` reads, beside the signals."""
        profiles = {name: finding.profile for name, finding in self.findings.items()}
        return {
            "nuisances": {name: finding.size for name, finding in self.findings.items()},
            "noise_spectrum": profiles.get("coloured"),
            "shift_distribution": profiles.get("uneven_shifts"),
            "outlier_margin": self.margin,
        }


def read_findings(
    residuals: Residuals, allowed: Collection[str] = NUISANCES, forced: Collection[str] = ()
) -> dict[str, Finding]:
    """Of the ``allowed`` nuisances, those that the residuals show or that are ``forced``."""
    findings: dict[str, Finding] = {}
    for name, nuisance in NUISANCES.items():
        if name in allowed:
            finding = nuisance.find(residuals, findings)
            if finding.evident or name in forced:
                findings[name] = finding
    return findings


def cap_for(energy: float, reals: int) -> float:
    """A squared residual that noise alone does not reach, for rows of this typical ``energy``."""
    return (2 + 10 / math.sqrt(reals)) * energy


def noise_spectrum(estimate: Estimate) -> Tensor:
    """``(L,)``: a moment fit's noise at each frequency of the DFT, over ``sigma^2``."""
    space, noise = estimate.space, estimate.noise.cpu().clone()
    assert isinstance(space, SignalSpace)
    if not noise[0] > 0:
        noise[0] = noise[1]
    k = torch.arange(space.L)
    return noise[k if space.is_complex else k.minimum(space.L - k)] / max(estimate.sigma**2, 1e-300)
