"""Choosing the nuisances: look at what a fit leaves, allow for it, and fit again."""

import math
from collections.abc import Collection
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..._util.clock import Clock
from ..._util.monitor import Monitor
from ...io import Source
from ...mixture import EMLoop, Parameters, Passes
from ...optim import FitOptions
from ...selection import check, thresholds
from ..diagnostics import Residuals, shapes
from ..likelihood import LEAST_VARIANCE, SignalUpdate
from ..nuisances import NUISANCES, Finding, centres, histograms
from ._mixture import SignalMixture

_ROUNDS, _STEPS, _SLACK = 8, 5, 0.3
# The rounds end when no size changes by more than this share.
_SETTLED = 0.1


@dataclass(frozen=True, eq=False)
class Context:
    """What all the steps of a fit to the rows share."""

    options: FitOptions
    generator: torch.Generator
    clock: Clock

    @classmethod
    def of(cls, options: FitOptions, clock: Clock) -> "Context":
        # Not the seed itself: with it, users often draw the very signals that are to be found.
        return cls(options, torch.Generator().manual_seed((options.seed or 0) ^ 0x5EED5EED), clock)

    @property
    def allowed(self) -> tuple[str, ...]:
        """A model that sets any outliers aside sets all kinds aside."""
        model = self.options.model
        if model == "auto":
            return tuple(NUISANCES)
        return (*model, "junk", "spike") if any(NUISANCES[n].sets_aside for n in model) else model

    def run_em(
        self,
        model: SignalMixture,
        passes: Passes,
        steps: int,
        slack: float,
        *,
        accelerate: bool = True,
        prior_variance: float | None = None,
    ) -> tuple[SignalMixture, EMLoop]:
        """With the nuisances' sizes held, and the weights and sigma too if they are known."""
        sigma = None if model.has("redefines_sigma") else self.options.sigma
        if sigma:
            least = LEAST_VARIANCE * model.prior_variance
            model = model.with_parameters(variance=max(sigma**2, least))
        update = SignalUpdate(
            model.fourier,
            passes,
            free_weights=self.options.weights is None,
            free_sigma=not (sigma or model.has("holds_sigma")),
            likelihood=model.likelihood,
            prior_variance=prior_variance or model.prior_variance,
        )
        loop = EMLoop(update, self.generator, accelerate, slack=slack, reseed=False)
        return replace(model, parameters=loop.run(model.parameters, steps)), loop

    def refit(self, model: SignalMixture, rows: Tensor, steps: int = _STEPS) -> SignalMixture:
        passes = Passes(Source(rows, rows.ndim - 1), len(rows), self.clock, Monitor())
        return self.run_em(model, passes, steps, _SLACK, accelerate=steps > _STEPS)[0]


def select_nuisances(
    context: Context,
    model: SignalMixture,
    rows: Tensor,
    count: int,
    kept: Collection[str] = (),
    rounds: int = _ROUNDS,
    steps: int = _STEPS,
) -> tuple[SignalMixture, Residuals | None]:
    """With the nuisances that ``rows``, a sample of ``count``, show; and its last residuals.

    The nuisances that the user named stay in any case, and so do those that are ``kept``.
    """
    options, residuals = context.options, model.examine(rows, context.generator)
    kept = kept if options.model == "auto" else options.model
    sets_aside = any(NUISANCES[name].sets_aside for name in context.allowed)
    for turn in range(rounds):
        if residuals is None or context.clock.expired():
            break
        before, model = model, revised(model, residuals, context.allowed, kept)
        model = model.setting_aside(count) if sets_aside else replace(model, margin=math.inf)
        model = context.refit(model, rows, steps)
        residuals = model.examine(rows, context.generator)
        if turn and (_alike(before, model) or (residuals and is_hopeless(residuals))):
            break
    return model, residuals


def is_hopeless(residuals: Residuals) -> bool:
    return shapes(residuals).misfit > thresholds.HOPELESS_MISFIT


def evident_nuisances(
    residuals: Residuals, allowed: Collection[str] = NUISANCES, kept: Collection[str] = ()
) -> dict[str, Finding]:
    """Of the ``allowed`` nuisances, those that the residuals show or that are to be ``kept``."""
    findings: dict[str, Finding] = {}
    for name, nuisance in NUISANCES.items():
        if name in allowed and nuisance.in_residuals:
            finding, effect = nuisance.measure(residuals, findings)
            if name in kept or check(name, effect).failed:
                findings[name] = finding
    return findings


def revised(
    model: SignalMixture,
    residuals: Residuals,
    allowed: Collection[str] = NUISANCES,
    kept: Collection[str] = (),
) -> SignalMixture:
    """With the signals, the noise and the nuisances that its residuals show, and no variation."""
    findings, fourier = evident_nuisances(residuals, allowed, kept), model.fourier
    if "scale" in model.findings:
        findings["scale"] = model.findings["scale"]
    if model.max_shift == 0:
        findings = {n: finding for n, finding in findings.items() if not NUISANCES[n].of_shifts}
    # The regression takes out more than the likelihood will.
    unmodelled = [residuals.slide] if "gain" in findings else [residuals.slide, residuals.gain]
    surpluses = [
        (component.squares / component.unit - residuals.levels).median() for component in unmodelled
    ]
    variance = residuals.variance + sum(max(float(s), 0) for s in surpluses) / residuals.freedom
    signals = model.coefficients + residuals.drift
    if "uneven_shifts" in findings and model.max_shift is None:
        counts = histograms(residuals.classes, residuals.shifts, len(signals), fourier.L)
        signals = fourier.shift(signals, centres(counts).double())
    if "subsample" in model.findings and "subsample" not in findings:
        signals = fourier.analyse(fourier.synthesise(fourier.shift(signals, _fractions(residuals))))
    mean = (model.weights[:, None] * signals[..., 0]).sum(0)
    signals[..., 0] -= mean
    level = model.level + (mean if fourier.is_complex else mean.real) / math.sqrt(fourier.L)
    parameters = Parameters(signals.flatten(1), model.weights, variance)
    return replace(model, level=level, parameters=parameters, findings=findings)


def _fractions(residuals: Residuals) -> Tensor:
    """``(K,)``: the fraction of a sample by which each class's rows are shifted, on average."""
    phases = torch.zeros(len(residuals.signals), dtype=torch.cdouble)
    phases.index_add_(0, residuals.classes, torch.exp(2j * math.pi * residuals.shifts))
    return phases.angle() / (2 * math.pi)


def _alike(first: SignalMixture, second: SignalMixture) -> bool:
    return first.findings.keys() == second.findings.keys() and all(
        math.isclose(first.findings[name].size, finding.size, rel_tol=_SETTLED)
        for name, finding in second.findings.items()
        if finding.profile is None and not NUISANCES[name].sets_aside
    )
