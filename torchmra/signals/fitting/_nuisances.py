"""Choosing the nuisances: look at what a fit leaves, allow for it, and fit again."""

import math
from collections.abc import Collection
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from ..._util.clock import Clock
from ..._util.monitor import Monitor
from ...io import Sample, Source
from ...mixture import EMLoop, Parameters, Passes
from ...optim import FitOptions
from ..diagnostics import Residuals, examine, shapes
from ..likelihood import LEAST_VARIANCE, SignalUpdate
from ..nuisances import (
    NUISANCES,
    SCALE,
    UNEVEN_SHIFTS,
    Finding,
    centres,
    fraction_phases,
    having,
    histograms,
)
from ._mixture import SignalMixture
from ._settings import Budget, SignalSettings


@dataclass(eq=False)
class Context:
    """What the work on the rows needs. Each step of a fit has its own, with a new generator."""

    options: FitOptions
    settings: SignalSettings
    sample: Sample
    clock: Clock
    monitor: Monitor
    generator: torch.Generator = field(init=False)

    def __post_init__(self) -> None:
        # Not the seed itself: with it, users often draw the very signals that are to be found.
        self.generator = torch.Generator().manual_seed((self.options.seed or 0) ^ 0x5EED5EED)

    @property
    def allowed(self) -> tuple[str, ...]:
        """A model that sets any outliers aside sets all kinds aside."""
        model = tuple(NUISANCES) if self.options.model == "auto" else self.options.model
        if self.options.size_matters is True:
            model = tuple(n for n in model if n != SCALE.name and not NUISANCES[n].scales_signal)
        return (*model, *having("is_outlier", NUISANCES)) if having("sets_aside", model) else model

    def rows(self, budget: Budget) -> Tensor:
        return self.sample.rows(budget.rows(self.sample.shape))

    def examine(
        self, model: SignalMixture, rows: Tensor, most: int | None = None
    ) -> Residuals | None:
        """The residuals of ``most`` of the rows; ``None`` if they show too little."""
        thresholds = self.settings.verdict
        return examine(rows, model.parameters, model.likelihood, self.generator, thresholds, most)

    def run_em(
        self,
        model: SignalMixture,
        passes: Passes,
        steps: int,
        slack: float,
        *,
        accelerate: bool = True,
        prior_variance: float | None = None,
        empty_share: float = 0.0,
    ) -> tuple[SignalMixture, EMLoop]:
        """With the nuisances' sizes held, and the weights and sigma too if they are known."""
        sigma = None if model.has("redefines_sigma") else self.options.sigma
        if sigma:
            least = LEAST_VARIANCE * model.prior_variance
            model = model.with_parameters(variance=max(sigma**2, least))
        learns_shifts = model.shift_distribution is not None and not model.has("varies_shapes")
        update = SignalUpdate(
            model.fourier,
            passes,
            free_weights=self.options.weights is None,
            free_sigma=not (sigma or model.has("holds_sigma")),
            likelihood=model.likelihood,
            prior_variance=prior_variance or model.prior_variance,
            empty_share=empty_share,
            shift_prior=UNEVEN_SHIFTS.likeliest if learns_shifts else None,
        )
        settings = self.settings.refinement.loop
        loop = EMLoop(
            update, self.generator, accelerate, slack=slack, reseed=False, settings=settings
        )
        model = replace(model, parameters=loop.run(model.parameters, steps))
        if learns_shifts:
            found = UNEVEN_SHIFTS.of_distribution(update.likelihood.shift_distribution)
            model = replace(model, findings={**model.findings, UNEVEN_SHIFTS.name: found})
        return model, loop

    def refit(self, model: SignalMixture, rows: Tensor, steps: int | None = None) -> SignalMixture:
        """A few steps of EM on ``rows``. More than the usual number are accelerated."""
        settings = self.settings.nuisances
        steps = steps or settings.steps
        passes = Passes(Source(rows, rows.ndim - 1), len(rows), self.clock, Monitor())
        accelerate = steps > settings.steps
        return self.run_em(model, passes, steps, settings.slack, accelerate=accelerate)[0]


def select_nuisances(
    context: Context,
    model: SignalMixture,
    rows: Tensor,
    kept: Collection[str] = (),
    *,
    rounds: int | None = None,
    steps: int | None = None,
) -> tuple[SignalMixture, Residuals | None]:
    """With the nuisances that ``rows`` show; and its last residuals.

    The nuisances that the user named stay in any case, and so do those that are ``kept``.
    """
    settings, residuals = context.settings.nuisances, context.examine(model, rows)
    kept = kept if context.options.model == "auto" else context.options.model
    for turn in range(rounds or settings.rounds):
        if residuals is None or context.clock.expired():
            break
        before, model = model, revised(model, residuals, context.allowed, kept)
        if having("sets_aside", context.allowed):
            model = model.setting_aside(context.sample.count)
        else:
            model = replace(model, margin=math.inf)
        model = context.refit(model, rows, steps)
        residuals = context.examine(model, rows)
        if turn and (_are_alike(before, model, settings.settled) or is_hopeless(residuals)):
            break
    return model, residuals


def is_hopeless(residuals: Residuals | None) -> bool:
    """Whether they vary too much for any nuisance to explain them."""
    return residuals is not None and shapes(residuals).misfit > residuals.thresholds.hopeless_misfit


def evident_nuisances(
    residuals: Residuals, allowed: Collection[str] = NUISANCES, kept: Collection[str] = ()
) -> dict[str, Finding]:
    """Of the ``allowed`` nuisances, those that the residuals show or that are to be ``kept``."""
    findings: dict[str, Finding] = {}
    for name, nuisance in NUISANCES.items():
        if name in allowed and nuisance.in_residuals:
            finding, effect = nuisance.measure(residuals, findings)
            if name in kept or nuisance.is_evident(effect):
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
    searched = model.without("varies_shapes").findings
    findings |= {n: finding for n, finding in searched.items() if not NUISANCES[n].in_residuals}
    if model.max_shift == 0:
        findings = {n: finding for n, finding in findings.items() if not NUISANCES[n].of_shifts}
    # What the regression has taken out, and the likelihood will not, counts as noise.
    unmodelled = [residuals.slide]
    if not having("scales_signal", findings):
        unmodelled.append(residuals.gain)
    surpluses = [
        (component.squares / component.unit - residuals.levels).median() for component in unmodelled
    ]
    variance = residuals.variance + sum(max(float(s), 0) for s in surpluses) / residuals.freedom
    signals = model.coefficients + residuals.drift
    if having("is_shift_prior", findings) and model.max_shift is None:
        counts = histograms(residuals.classes, residuals.shifts, len(signals), fourier.L)
        signals = fourier.shift(signals, centres(counts).double())
    if model.has("has_fractions") and not having("has_fractions", findings):
        fractions = fraction_phases(residuals).angle() / (2 * math.pi)
        signals = fourier.analyse(fourier.synthesise(fourier.shift(signals, fractions)))
    mean = (model.weights[:, None] * signals[..., 0]).sum(0)
    signals[..., 0] -= mean
    level = model.level + (mean if fourier.is_complex else mean.real) / math.sqrt(fourier.L)
    parameters = Parameters(signals.flatten(1), model.weights, variance)
    return replace(model, level=level, parameters=parameters, findings=findings)


def _are_alike(first: SignalMixture, second: SignalMixture, tolerance: float) -> bool:
    return first.findings.keys() == second.findings.keys() and all(
        math.isclose(first.findings[name].size, finding.size, rel_tol=tolerance)
        for name, finding in second.findings.items()
        if finding.profile is None and not NUISANCES[name].sets_aside
    )
