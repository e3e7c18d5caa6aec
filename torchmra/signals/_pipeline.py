"""The fit of signals: when the moments are enough, and when EM takes over."""

import math
from dataclasses import dataclass, field, replace

from .._pipeline import Measured, Pipeline
from .._util.checks import check_seed, warn
from .._util.clock import Clock
from ..io import Sample, Sampler, Source
from ..moments import Sums, sum_source
from ..optim import FitOptions
from ..selection import thresholds
from ..selection.moment_fit import Estimate, fit_sums
from ._loss import paper_problem
from ._result import FitResult
from ._space import count_entries, space_of
from .fitting import Refinement, SampleResidualChecks, Starter, Tuning, from_result, moments_result
from .likelihood import DataStatistics
from .nuisances import NUISANCES, check_room

# Refinement that nobody asked for goes through at most this many numbers: some ten seconds' work.
_AUTO_NUMBERS = 1 << 28
# Channels with more moments than this are left to EM, if it may run.
_MOST_ENTRIES = 1 << 18


@dataclass(eq=False)
class SignalPipeline(Pipeline[FitResult]):
    tuning: Tuning = field(default_factory=Tuning)

    def run(self, data: Source | Sums) -> FitResult:
        result = super().run(data)
        if not isinstance(data, Source):
            return result
        if self.options.max_seconds and not result.converged:
            warn_of_time(self.options)
        return replace(result, channel_axis=data.channel_axis)

    def search(self, measured: Measured, clock: Clock) -> FitResult:
        """The steps of a fit, between the pass and any further passes of EM."""
        options, sums, sample = self.options, measured.sums, measured.sample
        if sample is None or options.refine is False:
            return self._fit_moments(measured, clock, quick=False)
        starter = Starter.of(options, sample, clock, self.monitor)

        # 1. Fit the moments, Eq. (3.5), if the rows are many enough for them to help.
        by_moments = None
        if self._moments_help(measured, sample.count):
            by_moments = self._fit_moments(measured, clock, quick=True)

        # 2. If that does not explain the data, search for classes in a sample of the rows.
        if by_moments is None or not by_moments.fits_data:
            start = starter.search(by_moments)
            # 3. If the rows are too noisy or too short to judge that, fit the moments in full.
            if self._are_unique(sums) and _shows_little(start, by_moments) and not clock.expired():
                by_moments = self._fit_moments(measured, clock, quick=False)
                start = _with_objection(start, by_moments)

        # 4. Moments that explain the data are the answer, unless EM would do much better.
        if by_moments is not None and by_moments.fits_data:
            if not self._needs_em(by_moments, sample):
                return by_moments
            start = starter.from_estimate(by_moments)

        # 5. Finish by EM, Eq. (4.6): here on the sample, or in ``refine`` on all the rows.
        return start if options.refine is True else self._refine_on_sample(start, sample, clock)

    def refine(
        self, result: FitResult, source: Source, measured: Measured, clock: Clock
    ) -> FitResult:
        if self.options.refine is not True:
            return result
        assert measured.sample is not None
        statistics = (
            DataStatistics.of_sums(measured.sums)
            if measured.sums
            else DataStatistics.of_source(source)
        )
        parts = measured.sample, source, statistics, clock, self.monitor, self.tuning
        return Refinement.of(self.options, *parts).run(result)

    def check(self, data: Source | Sums) -> None:
        options = self.options
        named = [NUISANCES[name] for name in (() if options.model == "auto" else options.model)]
        if options.refine is True and isinstance(data, Source):
            data.require_repeatable("Refinement")
        elif options.refine is True:
            raise ValueError(
                "Refinement needs the observations, not only their moments; give those."
            )
        if self._only_for_em and (isinstance(data, Sums) or options.refine is False):
            raise ValueError(
                f"Only EM can allow for {self._only_for_em[0]}; give the observations, and do "
                "not turn refine off."
            )
        if named and options.weighting == "paper":
            raise ValueError("The paper's weighting has no nuisances; use the whitened one.")
        if (
            isinstance(data, Sums)
            and not data.bands
            and any(nuisance.sets_aside for nuisance in named)
        ):
            raise ValueError(
                "These moments hold no bands of energy, so no row can be set aside. Compute them "
                "again with compute_moments or torchmra moments, or give the observations."
            )

    def measure(self, source: Source) -> Measured:
        options = self.options
        sampler = Sampler(source, check_seed(options.seed))
        if self._skips_moments(source):
            DataStatistics.of_source(source, sampler)
            return Measured(None, sampler.finish())
        sums = sum_source(source, space_of, self.monitor, options.backend, sampler=sampler)
        return Measured(sums, sampler.finish())

    def estimate(self, measured: Measured, clock: Clock, *, quick: bool = False) -> Estimate:
        """The moment fit."""
        options, sums = self.options, measured.sums
        assert sums is not None
        check_room(options.model, sums.space.shape[-1])
        if options.weighting == "paper":
            problem = paper_problem(sums, options)
            return fit_sums(sums, replace(options, model=()), clock, self.monitor, problem=problem)
        residual_checks = None
        if measured.sample is not None and options.model:
            residual_checks = SampleResidualChecks(sums, measured.sample, options, clock)
        known = tuple(NUISANCES.values())
        return fit_sums(
            sums,
            options,
            clock,
            self.monitor,
            nuisances=known,
            residual_checks=residual_checks,
            quick=quick,
        )

    def _fit_moments(self, measured: Measured, clock: Clock, *, quick: bool) -> FitResult:
        assert measured.sums is not None
        estimate = self.estimate(measured, clock, quick=quick)
        return moments_result(estimate, self.options, measured.sums.count)

    def _refine_on_sample(self, start: FitResult, sample: Sample, clock: Clock) -> FitResult:
        rows = sample.with_high_energy_rows()
        source = Source(rows, rows.ndim - 1)
        tuning = replace(self.tuning, most_passes=_AUTO_NUMBERS // rows.numel())
        parts = sample, source, DataStatistics.of_source(source), clock, self.monitor, tuning
        result = Refinement.of(self.options, *parts).run(start)
        seen = len(rows) if result.passes and not sample.is_whole else None
        return replace(result, count=sample.count, sample_count=seen)

    def _moments_help(self, measured: Measured, count: int) -> bool:
        is_many = count >= thresholds.ROWS_FOR_MOMENTS * measured.shape[-1]
        asked_for = measured.sums is not None and self.options.weighting == "paper"
        return asked_for or (is_many and self._are_unique(measured.sums))

    def _are_unique(self, sums: Sums | None) -> bool:
        """Whether there are moments, and enough of them to tell so many classes apart."""
        K, known = self.options.K, self.options.weights is not None
        return sums is not None and (K == "auto" or sums.space.most_classes(known, spare=2) >= K)

    def _needs_em(self, first: FitResult, sample: Sample) -> bool:
        if self.options.refine is True or self._only_for_em:
            return True
        is_useful = sample.size >= thresholds.USEFUL_SHARE * sample.count
        return is_useful and _shape_error(first) > thresholds.GOOD_ERROR

    def _skips_moments(self, source: Source) -> bool:
        """Whether they are of no use to this fit, or too many. One look at the rows tells."""
        if self.options.refine is False or self.options.weighting == "paper":
            return False
        if self.options.max_shift is not None:
            return True
        rows = None if source.ndim == 1 else source.peek_without_loss()
        return rows is not None and count_entries(rows.shape[1:], rows.is_complex()) > _MOST_ENTRIES

    @property
    def _only_for_em(self) -> list[str]:
        options = self.options
        names = [] if options.model == "auto" else options.model
        names = [n for n in names if not (NUISANCES[n].in_moments or NUISANCES[n].sets_aside)]
        return names if options.max_shift is None else [*names, "max_shift"]


def warn_of_time(options: FitOptions) -> None:
    warn(
        f"The fit was stopped at max_seconds = {options.max_seconds:g}. This is the best result so "
        "far; allow more time for a better one."
    )


def _shows_little(start: FitResult, first: FitResult | None) -> bool:
    """Whether the moments deserve more patience: rows are tiny or noiseless, or many and noisy."""
    if "variation" in start.nuisances and start.fits_data is None:
        return False
    model = from_result(start)
    is_noisy = model.energy < thresholds.ALIGNABLE * model.parameters.variance
    is_hopeless = (start.misfit or 0.0) > thresholds.HOPELESS_MISFIT
    return start.fits_data is None or (first is not None and is_noisy and not is_hopeless)


def _with_objection(start: FitResult, first: FitResult) -> FitResult:
    """The moments' misfit counts against the rows' fit, unless they lack one of its nuisances."""
    nuisances = (NUISANCES[name] for name in start.nuisances)
    # Where the rows can judge, a moment fit that only they refute is at a false minimum.
    fails = (
        first.fits_data is False if start.fits_data is None else "moments" in first.failed_checks
    )
    if not fails or any(nuisance.biases and not nuisance.in_moments for nuisance in nuisances):
        return start
    failed = start.failed_checks | {"moments": first.misfit or math.inf}
    return replace(start, failed_checks=failed, fits_data=False, misfit=first.misfit)


def _shape_error(result: FitResult) -> float:
    """The expected error relative to what varies, which an offset in the data does not flatter."""
    error, signals = result.expected_error or 0.0, result.signals
    if "baseline" in result.nuisances:
        return error
    varying = signals - signals.mean((0, -1), keepdim=True)
    return error * float(signals.norm() / varying.norm().clamp_min(1e-300))
