"""Choosing the model: the paper's if it will do, else the fewest nuisances that explain the data.

A nuisance that is left out can spoil every start. So the richer search allows for all of them, and
they are then dropped one by one from its solution.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations, product

from ...loss import Nuisance
from ...optim import Run, make_problem
from .. import _thresholds as thresholds
from .._checks import Check
from ._estimate import Estimate
from ._residual_checks import Inliers, ResidualChecks
from ._search import Search

# Shares of the tempering budget. For K well below sqrt(L), random starts rarely fail, so a poor fit
# suggests a wrong model. For larger K, the paper's model is tempered with one share before the
# nuisances are tried, and with the rest afterward.
_EASY_SHARE, _HARD_SHARE = 0.05, 0.2
_INLIER_REVISIONS = 2
# A quick fit is given up if its misfit is above this.
_HOPELESS = 5.0


@dataclass(frozen=True, eq=False)
class Candidate:
    """A search, and the observations that it is of."""

    search: Search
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
class Selection:
    plain: Run
    """Of the paper's model, on all the observations."""
    residual_checks: ResidualChecks
    nuisances: tuple[Nuisance, ...]
    """All that the moments can allow for."""

    def paper(self, K: int, share: float) -> Candidate:
        found = Candidate(Search.start(self.plain, K), Inliers(self.residual_checks.sums))
        if found.search.run.quick and found.misfit > _HOPELESS:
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
        search = Search.start(self._run(inliers, self.nuisances), K)
        return Candidate(search.tempered(share), inliers)

    def auto(self, K: int) -> Candidate:
        hard = self.is_hard(K)
        share = _HARD_SHARE if hard else _EASY_SHARE
        paper = self.paper(K, share if hard else 0.0)
        if self.suffices(paper) or self.plain.clock.expired():
            return paper
        rich = self.rich(K)
        if not (rich.search.fits or paper.search.fits):
            if rich.misfit * thresholds.WORTH_KEEPING < paper.misfit:
                rich = self._tempered(rich, share)
            else:
                paper = self._tempered(paper, 1.0 if hard else share)
        return self.better(paper, rich)

    def rich(self, K: int) -> Candidate:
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
        if (
            paper.search.fits
            or rich.misfit * thresholds.WORTH_KEEPING < paper.misfit
            or rich.inliers.outliers
        ):
            return self._simplified(rich, self._is_hardly_worse)
        return paper

    def suffices(self, candidate: Candidate) -> bool:
        """Whether there is no reason to look for nuisances."""
        goodness, estimate = candidate.search.best.goodness, candidate.estimate
        if goodness.fits_data is None or estimate.is_noise:
            return True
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
        can_hide = spare and any(
            nuisance.hides_classes for nuisance in search.run.problem.nuisances
        )
        error = (estimate.expected_error or 0.0) if can_hide else 0.0
        hidden = Check("class_in_noise", error, thresholds.ERROR_THAT_HIDES)
        return estimate.checked_by(*self.residual_checks.checks(estimate, spare), hidden)

    def _passes_checks(self, candidate: Candidate) -> bool:
        return bool(self.checked(candidate).fits_data)

    def _rich(self, K: int, inlier_sets: Sequence[Inliers]) -> Candidate:
        tried = []
        for inliers, nuisances in product(inlier_sets, self._models(K)):
            tried.append(self._firm(K, inliers, nuisances))
            if tried[-1].estimate.fits_data:
                break
        # Only the last set of inliers counts, since outliers make any misfit look small.
        last = [candidate for candidate in tried if candidate.inliers is tried[-1].inliers]
        found = (
            tried[-1]
            if tried[-1].estimate.fits_data
            else min(last, key=lambda candidate: candidate.misfit)
        )
        nuisances = found.search.run.problem.nuisances
        for _ in range(_INLIER_REVISIONS):
            if self.plain.clock.expired() or not (
                better := self.residual_checks.revised_inliers(found.estimate)
            ):
                break
            run = self._run(better, nuisances)
            found = Candidate(found.search.moved_to(run, better.new_class), better)
            if better.new_class is None:
                break
        return found

    def _firm(self, K: int, inliers: Inliers, nuisances: tuple[Nuisance, ...]) -> Candidate:
        """Smooth signals have too few moments to pin every nuisance down, so some may go."""
        first = Candidate(Search.start(self._run(inliers, nuisances), K), inliers)
        if not first.is_implausible or self.plain.options.model != "auto":
            return first
        adding = first.search.run.problem.moment_model.directions.keys()
        for size in range(len(adding)):
            for kept in combinations(adding, size):
                fewer = tuple(n for n in nuisances if n.name in kept or n.name not in adding)
                trial = Candidate(Search.start(self._run(inliers, fewer), K), inliers)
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
            is_close = trial.misfit < thresholds.WORTH_KEEPING * found.misfit
            is_open = is_open or (is_close and not trial.search.best.goodness.detected)
        return found, is_open

    def _explains(self, trial: Candidate, before: Candidate) -> bool:
        return trial.search.fits and not trial.search.best.goodness.detected

    def _is_hardly_worse(self, trial: Candidate, before: Candidate) -> bool:
        return trial.misfit < thresholds.WORTH_KEEPING * before.misfit and not trial.is_implausible

    def _tempered(self, candidate: Candidate, share: float) -> Candidate:
        search = candidate.search
        if search.fits or search.starts.objective.problem is search.run.problem:
            return Candidate(search.tempered(share), candidate.inliers)
        # The starts are those of an earlier set of inliers.
        search = Search.start(search.run, search.starts.objective.K)
        return Candidate(search.tempered(share), candidate.inliers)

    def _run(
        self, inliers: Inliers, nuisances: tuple[Nuisance, ...], suspects: tuple[Nuisance, ...] = ()
    ) -> Run:
        problem = make_problem(inliers.sums, self.plain.options, nuisances)
        return replace(self.plain, problem=problem, suspects=suspects, resampler=inliers.resampler)


def _simpler_forms(nuisance: Nuisance) -> list[Nuisance]:
    """The simplest first."""
    simpler = nuisance.simpler()
    return [] if simpler is None else [*_simpler_forms(simpler), simpler]
