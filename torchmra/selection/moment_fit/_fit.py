"""Fitting moments in any space: the choice of the model, of K and of the outliers.

A nuisance that is left out can spoil every start. So the richer search allows for all of them, and
they are then dropped one by one from its solution.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import combinations, product
from typing import NamedTuple

import torch
from torch import Tensor

from ..._util.checks import check_seed, warn
from ..._util.clock import Clock
from ..._util.monitor import Monitor
from ...loss import Nuisance, Problem
from ...moments import Sums, effective_rows, high_energy_keys, merge
from ...optim import FitOptions, make_problem
from .._checks import Check, VerdictSettings
from ._bootstrap import CheckedRun, Resampler
from ._search import Estimate, MomentSearch, NewClass
from ._settings import MomentFitSettings


@dataclass(frozen=True, eq=False)
class Inliers:
    """The moments of the observations that are kept."""

    sums: Sums
    outliers: int = 0
    nuisances: dict[str, float] = field(default_factory=dict)
    """What the others were taken for."""
    resampler: Resampler | None = None
    new_class: NewClass | None = None
    """If rows were taken back that the last estimate lacks a class for."""


class ResidualChecks:
    """Moments alone know only their bands of energy. A space with a sample can do better."""

    def __init__(self, sums: Sums, thresholds: VerdictSettings = VerdictSettings()) -> None:
        self.sums, self.thresholds = sums, thresholds

    def least_classes(self) -> int:
        """With fewer classes a fit is known to fail, so no time is spent on tempering it."""
        return 1

    def inlier_sets(self) -> list[Inliers]:
        """What to try, in turn, when there is no estimate yet."""
        everything = [] if self.rests_on_few_rows() else [Inliers(self.sums)]
        return [*everything, *filter(None, [self.without_high_energy_bands()])]

    def revised_inliers(self, estimate: Estimate) -> Inliers | None:
        """A better set of inliers, by how well ``estimate`` explains each row."""
        return None

    def checks(self, estimate: Estimate, spare: int) -> list[Check]:
        """Of a fit that explains its moments with ``spare`` signals over."""
        return [
            self.many_outliers(estimate),
            Check("class_set_aside", spare * estimate.outliers, 0),
            Check("few_rows", self.rests_on_few_rows() and not estimate.outliers, 0),
        ]

    def many_outliers(self, estimate: Estimate) -> Check:
        share = estimate.outliers / (self.sums.count or 1)
        return Check("many_outliers", share, self.thresholds.many_outliers, share)

    def rests_on_few_rows(self) -> bool:
        has_high_energy = bool(high_energy_keys(self.sums))
        return has_high_energy and effective_rows(self.sums) < self.thresholds.few_rows

    def without_high_energy_bands(self) -> Inliers | None:
        if not (high_energy := high_energy_keys(self.sums)):
            return None
        kept = merge(band for key, band in self.sums.bands.items() if key not in high_energy)
        assert self.sums.count is not None
        assert kept.count is not None
        outliers = self.sums.count - kept.count
        return Inliers(
            kept.to(self.sums.packed.device), outliers, {"junk": outliers / self.sums.count}
        )


@dataclass(frozen=True, eq=False)
class Candidate:
    """A search, and the observations that it is of."""

    search: MomentSearch
    inliers: Inliers

    @cached_property
    def estimate(self) -> Estimate:
        estimate = Estimate.of(self.search)
        nuisances = estimate.nuisances | self.inliers.nuisances
        return replace(estimate, nuisances=nuisances, outliers=self.inliers.outliers)

    @property
    def cost(self) -> float:
        return self.search.best.cost

    @property
    def misfit(self) -> float:
        return self.search.best.goodness.misfit or float("inf")

    @property
    def is_implausible(self) -> bool:
        return self.search.best.goodness.is_implausible


@dataclass(frozen=True, eq=False)
class ModelSelection:
    """The fits under each model that is tried, and the choice between them."""

    plain: CheckedRun
    """Of the paper's model, on all the observations."""
    residual_checks: ResidualChecks
    nuisances: tuple[Nuisance, ...]
    """All that the moments can allow for."""
    settings: MomentFitSettings

    def paper(self, K: int, share: float) -> Candidate:
        search = MomentSearch.start(self.plain, K, self.settings)
        found = Candidate(search, Inliers(self.residual_checks.sums))
        if found.search.run.quick and found.misfit > self.settings.quick_misfit:
            return found
        search = found.search.in_full()
        if share and self.residual_checks.least_classes() <= K:
            search = search.tempered(share)
        return Candidate(search, found.inliers)

    def named(self, K: int, share: float, sets_aside: bool) -> Candidate:
        """With all of ``nuisances``, and with outliers set aside if ``sets_aside``."""
        if sets_aside:
            return self._tempered(self._rich(K, self.residual_checks.inlier_sets()[-1:]), share)
        inliers = Inliers(self.residual_checks.sums)
        search = self._started(K, inliers, self.nuisances).search
        return Candidate(search.tempered(share), inliers)

    def auto(self, K: int) -> Candidate:
        """The paper's model if it will do, and else the better of that and the rich one."""
        hard = self.is_hard(K)
        share = self.settings.hard_share if hard else self.settings.easy_share
        paper = self.paper(K, share if hard else 0.0)
        if self.suffices(paper) or self.plain.clock.expired():
            return paper
        rich = self.rich(K)
        if not (rich.search.fits or paper.search.fits):
            if self._is_far_better(rich, paper):
                rich = self._tempered(rich, share)
            else:
                paper = self._tempered(paper, 1.0 if hard else share)
        return self.better(paper, rich)

    def rich(self, K: int) -> Candidate:
        """With all the nuisances that the moments have room for."""
        return self._rich(K, self.residual_checks.inlier_sets())

    def better(self, paper: Candidate, rich: Candidate) -> Candidate:
        if rich.estimate.is_noise:
            # Dropping nuisances would only force the signals to take their place.
            return paper if self._passes_checks(paper) else rich
        if rich.search.fits:
            return self._simplified(rich, self._explains)
        if paper.estimate.fits_data and (self._passes_checks(paper) or not rich.inliers.outliers):
            return paper
        if rich.is_implausible or self.plain.quick:
            return rich
        if paper.search.fits or self._is_far_better(rich, paper) or rich.inliers.outliers:
            return self._simplified(rich, self._is_hardly_worse)
        return paper

    def suffices(self, candidate: Candidate) -> bool:
        """Whether there is no reason to look for nuisances."""
        goodness, estimate = candidate.search.best.goodness, candidate.estimate
        if goodness.matches is None:
            return True
        if estimate.is_noise:
            # Beside a spike, any signals pass for noise.
            return not self.residual_checks.rests_on_few_rows()
        return not goodness.detected and self._passes_checks(candidate)

    def is_hard(self, K: int) -> bool:
        """Whether plain starts may well fail. For signals they do from about K = sqrt(L) on."""
        return 3 * self.residual_checks.sums.space.most_classes(known_weights=True) < K * K

    def checked(self, candidate: Candidate) -> Estimate:
        """Its estimate, with the residual checks too if it explains the moments."""
        estimate, search = candidate.estimate, candidate.search
        if not estimate.fits_data:
            return estimate
        spare = search.starts.objective.K - search.best.mixture.K
        nuisances = search.run.problem.nuisances
        can_hide = spare and any(nuisance.hides_classes for nuisance in nuisances)
        error = (estimate.expected_error or 0.0) if can_hide else 0.0
        hidden = Check("class_in_noise", error, self.settings.verdict.error_that_hides)
        return estimate.checked_by(*self.residual_checks.checks(estimate, spare), hidden)

    def _passes_checks(self, candidate: Candidate) -> bool:
        return bool(self.checked(candidate).fits_data)

    def _rich(self, K: int, inlier_sets: Sequence[Inliers]) -> Candidate:
        tried = []
        for inliers, nuisances in product(inlier_sets, self._models(K)):
            tried.append(self._plausible(K, inliers, nuisances))
            if tried[-1].estimate.fits_data:
                break
        # Only the last set of inliers counts, since outliers make any misfit look small.
        last = [candidate for candidate in tried if candidate.inliers is tried[-1].inliers]
        found = tried[-1]
        if not found.estimate.fits_data:
            found = min(last, key=lambda candidate: candidate.misfit)
        nuisances = found.search.run.problem.nuisances
        for _ in range(self.settings.inlier_revisions):
            if self.plain.clock.expired():
                break
            better = self.residual_checks.revised_inliers(found.estimate)
            if better is None:
                break
            run = self._run(better, nuisances)
            found = Candidate(found.search.moved_to(run, better.new_class), better)
            if better.new_class is None:
                break
        return found

    def _plausible(self, K: int, inliers: Inliers, nuisances: tuple[Nuisance, ...]) -> Candidate:
        """Smooth signals have too few moments to pin every nuisance down, so some may go."""
        first = self._started(K, inliers, nuisances)
        if not first.is_implausible or self.plain.options.model != "auto":
            return first
        adding = first.search.run.problem.moment_model.directions.keys()
        for size in range(len(adding)):
            for kept in combinations(adding, size):
                fewer = tuple(n for n in nuisances if n.name in kept or n.name not in adding)
                trial = self._started(K, inliers, fewer)
                if trial.search.fits or self.plain.clock.expired():
                    return trial
        return first

    def _models(self, K: int) -> list[tuple[Nuisance, ...]]:
        """All the nuisances at once or, if short signals have no room for that, one at a time."""
        options = self.plain.options
        everything = make_problem(self.residual_checks.sums, options, self.nuisances)
        if options.model != "auto" or everything.has_room_for(K):
            return [self.nuisances]
        return [(), *((nuisance,) for nuisance in self.nuisances)]

    def _simplified(
        self, found: Candidate, will_do: Callable[[Candidate, Candidate], bool]
    ) -> Candidate:
        untried = found.search.run.problem.nuisances[::-1]
        while untried:
            start, undecided = found, []
            for nuisance in untried:
                found, is_open = self._without(nuisance, found, will_do)
                if is_open:
                    undecided.append(nuisance)
            # The others may have spoilt those trials, so they are repeated once some are gone.
            untried = () if found is start else tuple(undecided)
        return found

    def _without(
        self, nuisance: Nuisance, found: Candidate, will_do: Callable[[Candidate, Candidate], bool]
    ) -> tuple[Candidate, bool]:
        """The fit without ``nuisance`` or with less of it; whether it stays for no clear reason."""
        is_open = False
        is_slight = found.search.best.recovered.sizes[nuisance.name] < nuisance.slight
        # Doing without it is tried first, since that spares trying its simpler forms.
        for form in (None, *_simpler_forms(nuisance)):
            if self.plain.clock.expired():
                break
            current = found.search.run.problem.nuisances
            kept = [form if other is nuisance else other for other in current]
            run = self._run(found.inliers, tuple(filter(None, kept)), (nuisance,))
            trial = Candidate(found.search.moved_to(run), found.inliers)
            if will_do(trial, found) or (is_slight and trial.search.fits):
                return trial, False
            is_close = trial.misfit < self.settings.worth_keeping * found.misfit
            is_open = is_open or (is_close and not trial.search.best.goodness.detected)
        return found, is_open

    def _explains(self, trial: Candidate, before: Candidate) -> bool:
        return trial.search.fits and not trial.search.best.goodness.detected

    def _is_hardly_worse(self, trial: Candidate, before: Candidate) -> bool:
        return (
            trial.misfit < self.settings.worth_keeping * before.misfit and not trial.is_implausible
        )

    def _is_far_better(self, first: Candidate, second: Candidate) -> bool:
        return first.misfit * self.settings.worth_keeping < second.misfit

    def _tempered(self, candidate: Candidate, share: float) -> Candidate:
        search = candidate.search
        if search.fits or search.starts.objective.problem is search.run.problem:
            return Candidate(search.tempered(share), candidate.inliers)
        # The starts are those of an earlier set of inliers.
        search = MomentSearch.start(search.run, search.starts.objective.K, self.settings)
        return Candidate(search.tempered(share), candidate.inliers)

    def _started(self, K: int, inliers: Inliers, nuisances: tuple[Nuisance, ...]) -> Candidate:
        search = MomentSearch.start(self._run(inliers, nuisances), K, self.settings)
        return Candidate(search, inliers)

    def _run(
        self, inliers: Inliers, nuisances: tuple[Nuisance, ...], suspects: tuple[Nuisance, ...] = ()
    ) -> CheckedRun:
        problem = make_problem(inliers.sums, self.plain.options, nuisances)
        return replace(self.plain, problem=problem, suspects=suspects, resampler=inliers.resampler)


def _simpler_forms(nuisance: Nuisance) -> list[Nuisance]:
    """The simplest first."""
    simpler = nuisance.simpler()
    return [] if simpler is None else [*_simpler_forms(simpler), simpler]


class ChosenK(NamedTuple):
    found: Candidate
    costs: Tensor
    """For K = 1, 2, ... as far as it went; NaN for a K that was known to fail."""


def choose_K(
    selection: ModelSelection,
    solve: Callable[[int], Candidate],
    most: int,
    give_up: Callable[[dict[int, Candidate]], bool] = lambda found: False,
) -> ChosenK:
    """The first K that explains the data or, if none does, the one that lowers the cost most."""
    first = max(min(selection.residual_checks.least_classes(), most), 1)
    found = {first: solve(first)}
    for K in range(first + 1, most + 1):
        if found[K - 1].search.fits or selection.plain.clock.expired() or give_up(found):
            break
        found[K] = solve(K)
    tried = torch.tensor([candidate.cost for candidate in found.values()], dtype=torch.float64)
    costs, last = torch.cat([tried.new_full((first - 1,), torch.nan), tried]), found[max(found)]
    if last.search.fits or len(found) == 1:
        return ChosenK(last, costs[: last.search.best.mixture.K])
    return ChosenK(found[first + 1 + int((tried[1:] / tried[:-1]).argmin())], costs)


def choose_K_and_model(selection: ModelSelection, most: int) -> ChosenK:
    """Choose K under the paper's model and, unless that will do, under the rich one too."""
    settings = selection.settings

    def has_stalled(found: dict[int, Candidate]) -> bool:
        K = max(found)
        return K - 2 in found and found[K].cost > settings.stalled * found[K - 2].cost

    def nuisances_are_to_blame(found: dict[int, Candidate]) -> bool:
        """Asked once, before the first K that takes long."""
        K = max(found)
        if selection.is_hard(K) or not selection.is_hard(K + 1):
            return False
        rich = selection.rich(K)
        return rich.search.fits or rich.misfit * settings.decisive < found[K].misfit

    paper = choose_K(
        selection, lambda K: selection.paper(K, settings.auto_share), most, nuisances_are_to_blame
    )
    if selection.suffices(paper.found) or selection.plain.clock.expired():
        return paper
    rich = choose_K(selection, selection.rich, most, has_stalled)
    found = selection.better(paper.found, rich.found)
    return paper if found is paper.found else ChosenK(found, rich.costs)


def checked_sums(sums: Sums) -> Sums:
    """Moments as a fit needs them: one set, finite, and in double precision."""
    sums.check_single()
    if not sums.packed.isfinite().all():
        raise ValueError("The moments hold NaN or infinity; check the observations behind them.")
    return sums.widened()


def fit_sums(
    sums: Sums,
    options: FitOptions,
    clock: Clock | None = None,
    monitor: Monitor | None = None,
    *,
    settings: MomentFitSettings = MomentFitSettings(),
    nuisances: Sequence[Nuisance] = (),
    residual_checks: ResidualChecks | None = None,
    problem: Problem | None = None,
    patient: bool = True,
    quick: bool = False,
) -> Estimate:
    """Fit moments that :func:`checked_sums` gave.

    Parameters
    ----------
    nuisances
        All that the space knows. ``options.model`` says which may be used.
    residual_checks
        What else is known of the observations.
    problem
        The cost of the paper's model, if it is not the whitened one.
    patient
        Whether the paper's model gets all of the tempering budget even where starts seldom fail.
    quick
        Whether to give up early and never temper, because EM takes over from a fit that fails.
    """
    auto = options.model == "auto" and sums.tally is not None
    names = () if options.model == "auto" else options.model
    allowed = tuple(n for n in nuisances if n.applies(sums.space) and (auto or n.name in names))
    run = CheckedRun(
        problem or make_problem(sums, options),
        replace(options, temper=False) if quick else options,
        settings.solver,
        torch.Generator().manual_seed(check_seed(options.seed)),
        clock or Clock(),
        monitor or Monitor(),
        suspects=allowed if auto else (),
        quick=quick,
    )
    residual_checks = residual_checks or ResidualChecks(sums, settings.verdict)
    selection = ModelSelection(run, residual_checks, allowed, settings)

    def fixed(K: int, share: float) -> Candidate:
        sets_aside = any(nuisance.sets_aside for nuisance in nuisances if nuisance.name in names)
        if allowed or sets_aside:
            return selection.named(K, share, sets_aside)
        return selection.paper(K, share)

    bound, costs = sums.space.most_classes(options.weights is not None), None
    if options.K != "auto":
        if bound < options.K:
            warn(
                f"K = {options.K} is above {bound}, the most that the moments of such "
                f"{sums.space.noun} can identify: the answer is not unique. Lower K."
            )
        gets_all = (patient and not names) or selection.is_hard(options.K)
        share = 1.0 if gets_all else settings.brief_share
        found = selection.auto(options.K) if auto else fixed(options.K, share)
    elif auto:
        found, costs = choose_K_and_model(selection, min(options.max_K, bound))
    else:
        found, costs = choose_K(
            selection, lambda K: fixed(K, settings.auto_share), min(options.max_K, bound)
        )
    if quick and found.search.fits:
        found = Candidate(found.search.in_full(), found.inliers)
    found.search.run.record(found.search.best.mixture, last=True)
    return replace(selection.checked(found), costs_by_K=costs)
