"""EM over a whole source, from a start to a result with its verdict."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..._util.clock import Clock
from ..._util.monitor import Monitor
from ...io import Sample, Source
from ...loss import squared
from ...mixture import EMLoop, Parameters, Passes
from ...optim import FitOptions
from ...selection import NO_SIGNAL, Check, Verdict
from ...selection.moment_fit import merging_factor
from .._result import FitResult
from ..diagnostics import squared_error
from ..likelihood import DataStatistics, PaperUpdate
from ..nuisances import Finding
from ._convert import from_result, from_signals, to_result, verdict_fields
from ._mixture import LEAST_SIGNAL, SignalMixture
from ._nuisances import Context, evident_nuisances
from ._verdict import check_fit, examine_fit

PAPER_STEPS = 10_000
# With nuisances, EM stops when a step is this share of the sampling error, or after these steps.
_SLACK, _MOST_STEPS = 0.02, 300
# The same where the model leaves more than noise, and the sampling error is the least of it.
_ROUGH_SLACK, _ROUGH_STEPS = 1.0, 2
# Numbers in the rows that a verdict analyses; the fewer are for a fit that the moments bear out.
_ANALYSED, _GLANCE, _LEAST_ROWS = 1 << 20, 1 << 17, 512
# With the moments behind it, the error of this many samples' worth of rows is promised.
_BEYOND_SAMPLE = 4
# Gains that vary this much less stand in for gains of another distribution.
_NARROWER = 0.8


@dataclass(frozen=True)
class Tuning:
    """The arguments that :func:`em` has and :func:`fit` does not."""

    accelerate: bool = True
    max_iter: int = PAPER_STEPS
    prior_variance: float | None = None
    most_passes: float = math.inf


@dataclass(frozen=True, eq=False)
class Refinement:
    context: Context
    sample: Sample
    passes: Passes
    statistics: DataStatistics
    tuning: Tuning

    @classmethod
    def of(
        cls,
        options: FitOptions,
        sample: Sample,
        source: Source,
        statistics: DataStatistics,
        clock: Clock,
        monitor: Monitor,
        tuning: Tuning,
    ) -> "Refinement":
        passes = Passes(source, statistics.count, clock, monitor, tuning.most_passes)
        return cls(Context.of(options, clock), sample, passes, statistics, tuning)

    def run(self, start: FitResult) -> FitResult:
        """On all ranks. If there is no time for a single pass, ``start`` comes back."""
        options, decide = self.context.options, self.passes.source.decide
        model = from_result(start, (start.weights > 0) | (options.weights is not None))
        if start.outlier_margin is None and "variation" not in model.findings:
            model = replace(model, margin=math.inf)
        is_rough = not {"shapes", NO_SIGNAL}.isdisjoint(start.failed_checks)
        self.passes.monitor.stage("EM", unit="passes")
        model, loop = self._run_em(model, is_rough or "variation" in model.findings)
        if not self.passes.made:
            return replace(start, converged=False)
        if "variation" in model.findings:
            result = self._result(model, loop)
            kept = ("expected_error", *verdict_fields(None))
            known = {name: getattr(start, name) for name in kept}
            result = replace(result, converged=not self.context.clock.expired(), **known)
        else:
            result = decide(lambda: self._checked(model, loop, start))
        loop.record(last=True)
        if not math.isnan(start.cost):
            result = replace(result, cost=start.cost, start_costs=start.start_costs)
        return replace(result, costs_by_K=start.costs_by_K, stability=start.stability)

    def from_signals(
        self, signals: Tensor | None, weights: Tensor, sigma: float | None
    ) -> FitResult:
        """EM under the paper's model, from ``signals`` or else from Gaussian ones."""
        statistics, update = self.statistics, self._paper_update(sigma)
        if signals is None:
            shape, generator = (len(weights), *statistics.fourier.shape), self.context.generator
            signals = torch.randn(shape, dtype=statistics.level.dtype, generator=generator)
            signals = signals * math.sqrt(update.prior_variance) + statistics.level
        # An unknown sigma starts high, which anneals the first steps.
        variance = (statistics.variance or 1.0) if sigma is None else sigma**2
        start = Parameters(
            signals - statistics.level, weights, max(variance, update.least_variance)
        )
        self.passes.monitor.stage("EM", unit="passes")
        model, loop = self._run_paper(update, start)
        loop.record(last=True)
        return self._checked(model, loop, None)

    def _run_em(self, model: SignalMixture, is_rough: bool) -> tuple[SignalMixture, EMLoop]:
        options, tuning = self.context.options, self.tuning
        is_plain = not model.findings and model.margin == math.inf and model.max_shift is None
        if is_plain and len(model.fourier.shape) == 1:
            sigma = math.sqrt(model.parameters.variance) if options.sigma is None else options.sigma
            update = self._paper_update(sigma)
            variance = max(sigma**2, update.least_variance)
            start = Parameters(model.signals - self.statistics.level, model.weights, variance)
            return self._run_paper(update, start, is_rough)
        return self.context.run_em(
            model,
            self.passes,
            min(tuning.max_iter, _ROUGH_STEPS if "variation" in model.findings else _MOST_STEPS),
            _ROUGH_SLACK if is_rough else _SLACK,
            accelerate=tuning.accelerate and not is_rough,
            prior_variance=tuning.prior_variance,
        )

    def _paper_update(self, sigma: float | None) -> PaperUpdate:
        """The default prior leaves room for noise of level ``sigma``, if that is known."""
        options, statistics, given = (
            self.context.options,
            self.statistics,
            self.tuning.prior_variance,
        )
        total = statistics.variance or 1.0
        return PaperUpdate(
            statistics.fourier,
            self.passes,
            free_weights=options.weights is None,
            free_sigma=options.sigma is None,
            statistics=statistics,
            prior_mean=0.0 if given is None else -statistics.level.item(),
            prior_variance=given or max(total - (sigma or 0.0) ** 2, LEAST_SIGNAL * total),
            backend=options.backend,
        )

    def _run_paper(
        self, update: PaperUpdate, start: Parameters, is_rough: bool = False
    ) -> tuple[SignalMixture, EMLoop]:
        """The paper's model has faster steps, and a stopping rule of its own."""
        tuning = self.tuning
        unit = None if tuning.prior_variance is None else math.sqrt(tuning.prior_variance)
        loop = EMLoop(update, self.context.generator, tuning.accelerate, unit)
        loop.slack = _ROUGH_SLACK * is_rough
        end = loop.run(start, tuning.max_iter)
        model = from_signals(end.signals + self.statistics.level, end.weights, end.variance, {})
        return replace(model, margin=math.inf), loop

    def _checked(self, model: SignalMixture, loop: EMLoop, start: FitResult | None) -> FitResult:
        context, options, count = self.context, self.context.options, self.passes.count
        is_plain = isinstance(loop.update, PaperUpdate)
        if context.clock.expired() or (is_plain and not loop.converged):
            return self._result(model, loop)
        by_moments = start is not None and bool(start.fits_data) and not math.isnan(start.cost)
        if by_moments and is_plain:
            # A glance will do, where a full check would take as long as EM did.
            rows = self._rows(_GLANCE)
        else:
            # The model is tested, and its nuisances are measured, on the sample alone.
            rows = self.sample.with_high_energy_rows()
            count = min(count, self.sample.size * (_BEYOND_SAMPLE if by_moments else 1))
        most = max(_ANALYSED // rows[0].numel(), _LEAST_ROWS)
        residuals, verdict = examine_fit(model, rows, count, context.generator, most), None
        if residuals is not None:
            verdict = check_fit(model, rows, residuals, count, free_weights=options.weights is None)
            if model.margin != math.inf:
                # Outliers are named by all that were seen.
                kinds = {
                    n: f for n, f in evident_nuisances(residuals).items() if n in ("junk", "spike")
                }
                model = replace(
                    model, findings={**model.without("junk", "spike").findings, **kinds}
                )
        verdict = _with_the_moments(verdict, start)
        harm = 0.0 if verdict is None else verdict.harm
        error = math.hypot(self._error(model, rows, count), self._reliance_on_gains(model), harm)
        result = self._result(model, loop)
        return replace(result, expected_error=error, **verdict_fields(verdict))

    def _error(self, model: SignalMixture, rows: Tensor, count: int) -> float:
        options, means = self.context.options, "baseline" not in model.findings
        free = options.weights is None
        square = squared_error(
            rows, model.parameters, model.likelihood, count, free_weights=free, means=means
        )
        signals = model.signals
        signals = signals if means else signals - signals.mean(-1, keepdim=True)
        factor = merging_factor(options.K, len(signals), count, model.fourier.reals)
        return (
            factor * math.sqrt(square / energy)
            if (energy := float(squared(signals).sum()))
            else 0.0
        )

    def _reliance_on_gains(self, model: SignalMixture) -> float:
        """The share of rows that change class if the gains are taken to vary less, by class energy.

        Gains are not quite Gaussian. Where classes differ in little but size, that misplaces rows,
        and each signal is off by about its share of them.
        """
        if "gain" not in model.findings or len(model.weights) == 1:
            return 0.0
        gain = Finding(_NARROWER * model.findings["gain"].size)
        starts = model, replace(model, findings={**model.findings, "gain": gain})
        first, second = (self.context.refit(start, self._rows(_GLANCE)).weights for start in starts)
        moved = (first - second) / first.maximum(second).clamp_min(1e-9)
        energies = model.fourier.energies(model.coefficients)
        return math.sqrt(energies @ moved.square() / energies.sum().clamp_min(1e-300))

    def _result(self, model: SignalMixture, loop: EMLoop) -> FitResult:
        history = torch.tensor(loop.objectives, dtype=torch.float64)
        return replace(
            to_result(model, self.context.options, self.passes.count),
            cost=-loop.objectives[-1] if loop.objectives else math.inf,
            start_costs=-history[-1:],
            converged=loop.converged,
            outliers=0 if loop.best is None else loop.best.outliers,
            passes=self.passes.made,
            log_posterior=history,
        )

    def _rows(self, numbers: int) -> Tensor:
        return self.sample.rows(max(numbers // math.prod(self.sample.shape), _LEAST_ROWS))


def _with_the_moments(verdict: Verdict | None, start: FitResult | None) -> Verdict | None:
    """The moments speak where the residuals cannot: of tiny, noiseless or very noisy rows."""
    if start is None or start.fits_data is None:
        return verdict
    objections = [Check(c, s, -math.inf) for c, s in start.failed_checks.items() if c == "moments"]
    return (verdict or Verdict((), start.misfit)).plus(*objections)
