"""From a first estimate to EM's, with its verdict."""

import math
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from ...data import Sample, Source
from ...monitor import Monitor
from ...refine import Parameters, Passes
from ...solve import OUTLIER_NAMES, complete
from .._result import FitResult
from ..likelihood import Survey
from ..nuisances import NUISANCES
from ._adapt import Adaptation
from ._grow import Growth
from ._inspect import Climbed, Inspector
from ._plain import Tuning, paper_climb, paper_stepper
from ._recording import Recording
from ._split import has_spare_class, split_classes
from ._verdict import Verdict, judge
from ._witness import with_loud_rows

# Numbers in the rows that the search uses, that adapting uses, and that a verdict analyses.
_SEARCHED, _ADAPTED, _ANALYSED, _LEAST_ROWS = 1 << 17, 1 << 19, 1 << 20, 512
_SEARCHED_PER_CLASS = 200
# With nuisances, EM stops when a step is this share of the sampling error, or after these steps.
_SLACK, _MOST_STEPS = 0.02, 300
# The same where the model leaves more than noise, and the sampling error is the least of it.
_ROUGH_SLACK = 0.3
# With the moments behind it, the error of this many samples' worth of rows is promised.
_BEYOND_SAMPLE = 4
# A fit of the paper's model that the moments bear out is checked on one row in this many.
_GLANCE = 128


@dataclass(frozen=True, eq=False)
class Refinement:
    inspector: Inspector
    monitor: Monitor
    sample: Sample
    tuning: Tuning

    @cached_property
    def rows(self) -> Tensor:
        return self.sample.rows()

    @property
    def allowed(self) -> tuple[str, ...]:
        model = self.inspector.options.model
        if model == "auto":
            return tuple(NUISANCES)
        return (*model, "junk", "spike") if not OUTLIER_NAMES.isdisjoint(model) else model

    def search(self, guess: Recording | None) -> tuple[Recording, Tensor | None]:
        """A start from the rows themselves; with ``K="auto"``, the costs by K too."""
        options, costs = self.inspector.options, None
        self.monitor.stage("EM's search", unit="passes")
        most = options.max_K if options.K == "auto" else options.K
        size = max(self._size(_SEARCHED), _SEARCHED_PER_CLASS * most)
        growth = Growth(self.inspector, self.rows[:size], self.allowed)
        if options.K == "auto":
            found, costs = growth.choose_K(most)
        else:
            found = growth.best(options.K, guess)
        if (weights := options.weights) is not None:
            order = found.parameters.weights.argsort()[weights.argsort().argsort()]
            parameters = Parameters(
                found.parameters.signals[order], weights, found.parameters.variance
            )
            found = replace(found, parameters=parameters)
        return found, costs

    def adaptation(self, known: Collection[str] = ()) -> Adaptation:
        """It keeps the nuisances that the user named, or else those ``known`` from the moments."""
        model = self.inspector.options.model
        rows, count = self.rows[: self._size(_ADAPTED)], self.sample.count
        return Adaptation(
            self.inspector, rows, count, self.allowed, known if model == "auto" else model
        )

    def with_all_classes(self, start: Recording, K: int) -> Recording:
        """With the spare or idle ones of ``K`` classes put to use, if the rows call for it."""
        if not has_spare_class(start, K):
            return start
        if (split := split_classes(self.inspector, self.rows, start, K)) is None:
            return start
        # What the missing class left may have passed for a nuisance.
        return split if split.is_plain else self.adaptation().run_with_care(split)

    def run(
        self, start: Recording, source: Source, survey: Survey, vouched: bool
    ) -> FitResult | None:
        """EM over ``source``, on all its ranks; ``None`` if there was no time for a single pass.

        ``vouched`` says that the moments of all the rows have borne out the start's model.
        """
        self.monitor.stage("EM", unit="passes")
        passes = Passes(
            source, survey.count, self.inspector.clock, self.monitor, self.tuning.most_passes
        )
        found = self._climb(start, passes, survey)
        if not passes.made:
            return None
        verdict = source.decide(lambda: self._judge(found, survey.count, vouched))
        if verdict is not None and verdict.missing and self.inspector.options.model == "auto":
            adaptation = self.adaptation(set(verdict.missing) - OUTLIER_NAMES)
            again = source.decide(lambda: adaptation.run_with_care(found.recording))
            if (trial := self._climb(again, passes, survey)).climb.objectives:
                found = trial
                verdict = source.decide(lambda: self._judge(found, survey.count))
        found.climb.record(last=True)
        return self._result(found, passes, verdict)

    def _climb(self, start: Recording, passes: Passes, survey: Survey) -> Climbed:
        options, tuning = self.inspector.options, self.tuning
        if not start.is_plain:
            return self.inspector.climb(
                passes,
                start,
                min(tuning.max_iter, _MOST_STEPS),
                _ROUGH_SLACK if start.is_rough else _SLACK,
                accelerate=tuning.accelerate,
                prior_variance=tuning.prior_variance,
            )
        sigma = math.sqrt(start.parameters.variance) if options.sigma is None else options.sigma
        stepper = paper_stepper(survey, passes, self.inspector, tuning, sigma)
        variance = max(sigma**2, stepper.least_variance)
        signals = start.parameters.signals + (start.level - survey.level)
        parameters = Parameters(signals, start.parameters.weights, variance)
        return paper_climb(stepper, parameters, self.inspector, tuning)

    def finish(self, found: Climbed, passes: Passes) -> FitResult:
        found.climb.record(last=True)
        return self._result(found, passes, self._judge(found, passes.count))

    def _judge(self, found: Climbed, count: int, vouched: bool = False) -> Verdict | None:
        recording = found.recording
        if self.inspector.clock.expired() or (recording.is_plain and not found.climb.converged):
            return None
        analysed = self._size(_ANALYSED)
        if vouched and recording.is_plain:
            # A glance will do, where a full check would take as long as EM did.
            analysed = min(analysed, max(count // _GLANCE, self._size(_SEARCHED)))
            rows = self.sample.rows(analysed)
        else:
            # The model is tested, and its nuisances are measured, on the sample alone.
            trusted = self.sample.size * (_BEYOND_SAMPLE if vouched else 1)
            rows, count = with_loud_rows(self.sample, self.rows), min(count, trusted)
        return judge(self.inspector, self.sample, rows, recording, count, analysed)

    def _result(self, found: Climbed, passes: Passes, verdict: Verdict | None) -> FitResult:
        options, recording, climb = self.inspector.options, found.recording, found.climb
        recording = recording.tidied(passes.count)
        parameters, sigma = recording.parameters, math.sqrt(recording.parameters.variance)
        if verdict is not None and options.model == "auto":
            findings = {**recording.without("junk", "spike").findings, **verdict.outliers}
            recording = replace(recording, findings=findings)
        free = options.weights is None
        signals, weights = complete(recording.signals, parameters.weights, options.K, free)
        history = torch.tensor(climb.objectives, dtype=torch.float64)
        return FitResult(
            signals=signals,
            weights=weights,
            sigma=sigma if options.sigma is None else options.sigma,
            cost=-found.objective,
            start_costs=-history[-1:],
            converged=climb.converged,
            expected_error=None if verdict is None else verdict.expected_error,
            fits_data=None if verdict is None else verdict.fits_data,
            misfit=None if verdict is None else verdict.misfit,
            doubt=None if verdict is None else verdict.doubt,
            outliers=0 if climb.best is None else climb.best.outliers,
            count=passes.count,
            passes=passes.made,
            log_posterior=history,
            seed=options.seed or 0,
            **recording.result_fields(),
        )

    def _size(self, numbers: int) -> int:
        return max(numbers // self.sample.shape[0], _LEAST_ROWS)
