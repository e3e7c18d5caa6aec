"""The steps of a fit under an action: the moments, then EM, and which of the two to believe."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._util.checks import check_seed
from .._util.clock import Clock
from .._util.monitor import Monitor
from ..io import Sample, Source
from ..optim import FitOptions
from ..selection import Check
from ._action import Action
from ._cost import PlainCost
from ._em import fit_rows, likelihood_error, one_more_class
from ._flat import FlatModel
from ._moment_fit import fit_moments, judge_signals
from ._moments import Central
from ._run import ActionRun, ActionSettings
from ._verdict import ActionFit


@dataclass(frozen=True, eq=False)
class ActionSearch:
    """All of it runs on the CPU, but for the passes over ``source``."""

    action: Action
    moments: Central
    options: FitOptions
    clock: Clock
    monitor: Monitor
    sample: Sample | None = None
    source: Source | None = None
    """If it may be read again."""
    settings: ActionSettings = ActionSettings()

    def fit(self) -> ActionFit:
        """With ``K="auto"``, of the least K that matches the moments, or else gains much."""
        if self.options.K != "auto":
            return self._fit(self.new_run(self.options.K))
        fits: list[ActionFit] = []
        while len(fits) < self.options.max_K and not (fits and self.clock.expired()):
            fits.append(self._fit(self.new_run(len(fits) + 1)))
            gains_little = len(fits) > 1 and fits[-1].cost > 0.97 * fits[-2].cost
            if fits[-1].matches or (gains_little and "unexplained" in fits[-1].verdict.failed):
                break
        costs = torch.tensor([fit.cost for fit in fits], dtype=torch.float64)
        best = -1 if fits[-1].matches else int((0.97 * costs <= costs.min()).int().argmax())
        return replace(fits[best], costs_by_K=costs)

    def em(
        self,
        signals: Tensor | None = None,
        weights: Tensor | None = None,
        sigma: float | None = None,
    ) -> ActionFit:
        """From these values, or from random starts."""
        assert self.sample is not None
        run = self.new_run(self.options.most_K)
        starts, unit = run.flat.draw(self.options.restarts, run.generator), run.flat.unit
        if signals is not None:
            starts = run.flat.encode(signals, weights, unit if sigma is None else sigma**2)[None]
        return fit_rows(run, starts, self.sample, self.source, is_blind=True)

    def check(self, signals: Tensor) -> ActionFit:
        return judge_signals(self.new_run(len(signals)), signals)

    def _fit(self, run: ActionRun) -> ActionFit:
        # 1. Fit the moments.
        (by_moments, ends), sample = fit_moments(run), self.sample
        if self.options.refine is False or run.count is None or self.clock.expired():
            return by_moments
        if sample is None:
            return replace(by_moments, fallback="it needs the rows, not their moments")

        # 2. If they leave the signals open, or are not matched, EM searches from many starts.
        if not by_moments.verdict.passed:
            starts = torch.cat([ends, run.flat.draw(len(ends) // 2 + 1, run.generator)])
            is_blind = "undetermined" in by_moments.verdict.failed
            by_rows = fit_rows(run, starts, sample, self.source, is_blind=is_blind)
            if not by_rows.verdict.passed and by_moments.matches:
                by_rows = by_rows.plus(*by_moments.verdict.failed.values())
                by_rows = replace(by_rows, expected_error=by_moments.expected_error)
            elif by_rows.verdict.passed and is_blind:
                # Such moments could not have shown that a class is missing.
                options = replace(self.options, weights=None)
                search = replace(
                    self,
                    action=run.flat.fitted_action(by_rows.point),
                    options=options,
                    monitor=Monitor(),
                )
                by_rows = by_rows.plus(
                    one_more_class(search.new_run(run.flat.K + 1), by_rows, sample)
                )
            return replace(by_rows, start_costs=by_moments.start_costs)

        # 3. Else EM goes on from their fit, if it has the rows to do better.
        has_all = self.source is not None or sample.is_whole
        point, error = by_moments.point, by_moments.expected_error
        if not has_all and likelihood_error(run, point, sample.size) > error:
            return replace(
                by_moments,
                fallback="the rows are too many to keep; refine=True would read them again",
            )
        by_rows = fit_rows(run, point[None], sample, self.source, is_blind=False)

        # 4. The moments test its result. A coarse quadrature misleads EM, and not them.
        is_quadrature = len(run.flat.symmetry.generators) > 0
        keeps_em = by_rows.verdict.passed
        if keeps_em and is_quadrature:
            # Hausman's test: two sound fits differ by the difference of their variances. At twice
            # that, EM's bias has used up its gain.
            distance = run.flat.symmetry.distance(by_moments.signals, by_rows.signals)
            keeps_em = distance**2 < 2 * (error**2 - by_rows.expected_error**2)
            by_rows = replace(by_rows, expected_error=max(by_rows.expected_error, distance))
        if keeps_em:
            return replace(by_rows, start_costs=by_moments.start_costs)
        if not (is_quadrature or by_rows.matches):
            by_moments = by_moments.plus(Check("em_disagrees", 1, 0))
        reason = "its result is no better by the moments"
        reason += ", as is usual for a coarse quadrature" if is_quadrature else ""
        return replace(by_moments, fallback=reason, converged=not self.clock.expired())

    def new_run(self, K: int) -> ActionRun:
        flat = FlatModel(self.action, K, PlainCost(self.moments), self.options)
        generator = torch.Generator().manual_seed(check_seed(self.options.seed))
        count = self.moments.effective
        return ActionRun(flat, count, self.settings, generator, self.clock, self.monitor)
