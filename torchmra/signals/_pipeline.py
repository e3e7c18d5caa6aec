"""The fit of signals: when the moments are enough, and when EM takes over."""

import math
from dataclasses import dataclass, field, replace

from torch import Tensor

from .._checks import check_seed
from .._clock import Clock
from .._pipeline import Measured, Pipeline
from ..data import Sample, Sampler, Source
from ..moments import Sums, sum_source
from ..solve import GOOD_ERROR, NO_SIGNAL, OUTLIER_NAMES, Estimate, fit_sums, has_wild_class
from ._paper import paper_problem
from ._result import FitResult
from ._space import space_of
from .likelihood import Survey
from .nuisances import NUISANCES, check_room
from .recording import (
    Inspector,
    Recording,
    Refinement,
    SampleWitness,
    Tuning,
    with_loud_rows,
)

# EM gets two or three times the moments' accuracy out of a row, so a smaller share of the rows
# cannot improve on moments that explain the data.
_USEFUL_SHARE = 0.25
# With less energy than this in a typical signal, in units of sigma^2, rows cannot be aligned, and
# their residuals show less than the moments do.
_ALIGNABLE = 40.0
# EM may find a signal that the moments cannot see, if they are of no more numbers than this.
_LITTLE_DATA = 1 << 19
# Refinement that nobody asked for goes through at most this many numbers: some ten seconds' work.
_AUTO_NUMBERS = 1 << 28
_ONLY_EM = ("ramp", "uneven_shifts")


@dataclass(eq=False)
class SignalPipeline(Pipeline[FitResult]):
    tuning: Tuning = field(default_factory=Tuning)

    def check(self, data: Source | Sums) -> None:
        options = self.options
        named = () if options.model == "auto" else options.model
        if options.refine is True and isinstance(data, Source):
            data.require_repeatable("Refinement")
        elif options.refine is True:
            raise ValueError(
                "Refinement needs the observations, not only their moments; give those."
            )
        if (wanted := [n for n in named if n in _ONLY_EM]) and not self._may_refine(data):
            raise ValueError(
                f"Only EM can allow for {wanted[0]}; give the observations, and let it refine."
            )
        if named and options.weighting == "paper":
            raise ValueError("The paper's weighting has no nuisances; use the whitened one.")
        if isinstance(data, Sums) and not data.bands and not OUTLIER_NAMES.isdisjoint(named):
            raise ValueError(
                "These moments hold no bands of energy, so no row can be set aside. Compute them "
                "again with compute_moments or torchmra moments, or give the observations."
            )

    def measure(self, source: Source) -> Measured:
        options = self.options
        sampler = Sampler(source, check_seed(options.seed))
        sums = sum_source(source, space_of, self.monitor, options.backend, sampler=sampler)
        return Measured(sums, sampler.finish())

    def estimate(self, measured: Measured, clock: Clock) -> Estimate:
        """The moment fit."""
        options, sums, sample = self.options, measured.sums, measured.sample
        check_room(options.model, sums.space.shape[0])
        if options.weighting == "paper":
            problem = paper_problem(sums, options)
            return fit_sums(sums, replace(options, model=()), clock, self.monitor, problem=problem)
        witness = None
        if sample is not None and options.model:
            witness = SampleWitness(sums, sample, Inspector.of(options, clock))
        # EM can stand in for a moment fit that fails only if it is to see all the rows.
        sees_all = options.refine is True or (sample is not None and sample.is_whole)
        return fit_sums(
            sums,
            options,
            clock,
            self.monitor,
            nuisances=tuple(NUISANCES.values()),
            witness=witness,
            final=witness is None or options.refine is False or not sees_all,
        )

    def search(self, measured: Measured, clock: Clock) -> FitResult:
        options, sums, sample = self.options, measured.sums, measured.sample
        inspector, estimate = Inspector.of(options, clock), self.estimate(measured, clock)
        result = self.result(estimate, sums)
        if sample is None or options.refine != "auto" or not self._needs_em(result, sample):
            return result
        rows = with_loud_rows(sample, sample.rows()) if result.fits_data is False else sample.rows()
        source = Source(rows)
        survey = Survey.of_source(source, Sampler(source, 0))
        tuning = replace(self.tuning, most_passes=_AUTO_NUMBERS // rows.numel())
        refinement = Refinement(inspector, self.monitor, sample, tuning)
        refined = self._refined(result, source, survey, refinement)
        if result.fits_data and not self._named_for_em and not _is_better(refined, result, sample):
            return result
        count = len(rows) if refined.passes and not sample.is_whole else None
        return replace(refined, count=sums.count, sample_count=count)

    def refine(
        self, result: FitResult, source: Source, measured: Measured, clock: Clock
    ) -> FitResult:
        if self.options.refine is not True:
            return result
        assert measured.sample is not None
        inspector, survey = Inspector.of(self.options, clock), Survey.of_sums(measured.sums)
        refinement = Refinement(inspector, self.monitor, measured.sample, self.tuning)
        return self._refined(result, source, survey, refinement)

    def _refined(
        self,
        result: FitResult,
        source: Source,
        survey: Survey,
        refinement: Refinement,
    ) -> FitResult:
        """EM over ``source``, after a moment fit."""
        if any(source.gather(refinement.inspector.clock.expired())):
            return replace(result, converged=False)
        start, costs = source.decide(lambda: self._start(result, refinement))
        vouched = bool(result.fits_data)
        if (refined := refinement.run(start, source, survey, vouched)) is None:
            return replace(result, converged=False)
        refined = _with_the_moments_verdict(refined, result)
        costs = result.costs_by_K if costs is None else costs
        return replace(refined, cost=result.cost, start_costs=result.start_costs, costs_by_K=costs)

    def _start(self, result: FitResult, refinement: Refinement) -> tuple[Recording, Tensor | None]:
        """Where EM begins after a moment fit; the costs by K too, if it had to choose one anew."""
        options = self.options
        start = Recording.of_result(result, (result.weights > 0) | (options.weights is not None))
        costs = None
        if options.model and not result.fits_data:
            start, costs = refinement.search(start)
            start = refinement.adaptation().run_with_care(start)
            if options.weights is None:
                start = _without_wild_classes(start, refinement.sample.size)
        elif result.nuisances:
            # Moments of more rows than the sample may show what it cannot.
            known = set() if refinement.sample.is_whole else start.findings.keys() - OUTLIER_NAMES
            start = refinement.adaptation(known).run(start)
        else:
            start = replace(start, cap=math.inf)
        if options.model and options.K != "auto" and options.weights is None:
            start = refinement.with_all_classes(start, options.K)
        return start, costs

    def result(self, estimate: Estimate, sums: Sums) -> FitResult:
        options, recording = self.options, Recording.of_estimate(estimate)
        if estimate.outliers and sums.count:
            recording = recording.with_margin(sums.count)
        fields = recording.result_fields()
        if options.model != "auto":
            sizes = fields["nuisances"]
            absent = {"heavy_tails": math.inf, "coloured": 1.0}
            fields["nuisances"] = {n: sizes.get(n, absent.get(n, 0.0)) for n in options.model}
        signals, weights = estimate.rendered(options.K, options.weights is None)
        return FitResult(
            signals=signals,
            weights=weights,
            sigma=estimate.sigma,
            cost=estimate.cost,
            start_costs=estimate.start_costs,
            converged=estimate.converged,
            expected_error=estimate.expected_error,
            fits_data=estimate.fits_data,
            misfit=estimate.misfit,
            doubt=estimate.doubt,
            outliers=estimate.outliers,
            count=sums.count,
            costs_by_K=estimate.costs_by_K,
            seed=check_seed(options.seed),
            **fields,
        )

    def _needs_em(self, result: FitResult, sample: Sample) -> bool:
        if self._named_for_em:
            return True
        if result.fits_data is None:
            return False
        if result.doubt == NO_SIGNAL and not result.outliers:
            return sample.count * result.signals.shape[1] <= _LITTLE_DATA
        useful = sample.size >= _USEFUL_SHARE * sample.count
        return not result.fits_data or (useful and _shape_error(result) > GOOD_ERROR)

    def _may_refine(self, data: Source | Sums) -> bool:
        return isinstance(data, Source) and self.options.refine is not False

    @property
    def _named_for_em(self) -> bool:
        return self.options.model != "auto" and any(n in _ONLY_EM for n in self.options.model)


def _without_wild_classes(recording: Recording, count: int) -> Recording:
    while has_wild_class(weights := recording.parameters.weights, count):
        recording = recording.without_class(int(weights.argmin()))
    return recording


def _shape_error(result: FitResult) -> float:
    """The expected error relative to what varies, which an offset in the data does not flatter."""
    error, signals = result.expected_error or 0.0, result.signals
    if "baseline" in result.nuisances:
        return error
    return error * float(signals.norm() / (signals - signals.mean()).norm().clamp_min(1e-300))


def _is_better(refined: FitResult, first: FitResult, sample: Sample) -> bool:
    """Whether EM's result replaces a moment fit that explains the data. A doubt of EM's stands."""
    if refined.fits_data is None:
        return False
    return sample.is_whole or not refined.fits_data or _shape_error(refined) < _shape_error(first)


def _with_the_moments_verdict(refined: FitResult, first: FitResult) -> FitResult:
    """The moments speak where the residuals cannot: of tiny, noiseless or very noisy rows."""
    if refined.expected_error is None:
        return refined
    if refined.fits_data is None:
        return replace(refined, fits_data=first.fits_data, misfit=first.misfit, doubt=first.doubt)
    signals = refined.signals
    energy = float(refined.weights @ signals.var(1, correction=0)) * signals.shape[1]
    beyond_moments = not {"ramp", "heavy_tails"}.isdisjoint(refined.nuisances)
    moments_object = (
        first.fits_data is False and first.doubt in (None, NO_SIGNAL) and not beyond_moments
    )
    if not (refined.fits_data and moments_object and energy < _ALIGNABLE * refined.sigma**2):
        return refined
    rough = math.hypot(refined.expected_error, first.expected_error or 0.0)
    return replace(
        refined, fits_data=False, misfit=first.misfit, doubt=first.doubt, expected_error=rough
    )
