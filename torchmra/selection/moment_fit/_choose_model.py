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
from ._residual_checks import Screen, Witness
from ._search import Search

# Shares of the tempering budget. Under the wall a start seldom fails, so a misfit there is the
# model's fault; past it, the paper's model has one share before the nuisances and the rest after.
_EASY_SHARE, _HARD_SHARE = 0.05, 0.2
_RESCREENS = 2
# A hasty fit is given up if its misfit is above this.
_HOPELESS = 5.0


@dataclass(frozen=True, eq=False)
class Candidate:
    """A search, and the observations that it is of."""

    search: Search
    screen: Screen

    @cached_property
    def estimate(self) -> Estimate:
        estimate = Estimate.of(self.search)
        nuisances = estimate.nuisances | self.screen.nuisances
        return replace(estimate, nuisances=nuisances, outliers=self.screen.outliers)

    @property
    def cost(self) -> float:
        return self.search.best.cost

    @property
    def misfit(self) -> float:
        return self.search.best.trust.misfit or float("inf")

    @property
    def is_loose(self) -> bool:
        return self.search.best.trust.is_loose


@dataclass(frozen=True, eq=False)
class Selection:
    plain: Run
    """Of the paper's model, on all the observations."""
    witness: Witness
    nuisances: tuple[Nuisance, ...]
    """All that the moments can allow for."""

    def paper(self, K: int, share: float) -> Candidate:
        found = Candidate(Search.start(self.plain, K), Screen(self.witness.sums))
        if found.search.run.hasty and found.misfit > _HOPELESS:
            return found
        search = found.search.in_full()
        if share and self.witness.least_classes() <= K:
            search = search.tempered(share)
        return Candidate(search, found.screen)

    def named(self, K: int, share: float, screened: bool) -> Candidate:
        """With all of ``nuisances``, and with outliers set aside if ``screened``."""
        if screened:
            return self._tempered(self._rich(K, self.witness.screens()[-1:]), share)
        screen = Screen(self.witness.sums)
        search = Search.start(self._run(screen, self.nuisances), K)
        return Candidate(search.tempered(share), screen)

    def auto(self, K: int) -> Candidate:
        hard = self.is_hard(K)
        share = _HARD_SHARE if hard else _EASY_SHARE
        paper = self.paper(K, share if hard else 0.0)
        if self.convinces(paper) or self.plain.clock.expired():
            return paper
        rich = self.rich(K)
        if not (rich.search.fits or paper.search.fits):
            if rich.misfit * thresholds.WORTH_KEEPING < paper.misfit:
                rich = self._tempered(rich, share)
            else:
                paper = self._tempered(paper, 1.0 if hard else share)
        return self.better(paper, rich)

    def rich(self, K: int) -> Candidate:
        return self._rich(K, self.witness.screens())

    def better(self, paper: Candidate, rich: Candidate) -> Candidate:
        if rich.estimate.is_noise:
            # Dropping nuisances would only force the signals to take their place.
            return paper if self._is_believed(paper) else rich
        if rich.search.fits:
            return self._simplified(rich, self._explains)
        if paper.estimate.fits_data and (self._is_believed(paper) or not rich.screen.outliers):
            return paper
        if rich.is_loose or self.plain.hasty:
            return rich
        if (
            paper.search.fits
            or rich.misfit * thresholds.WORTH_KEEPING < paper.misfit
            or rich.screen.outliers
        ):
            return self._simplified(rich, self._is_hardly_worse)
        return paper

    def convinces(self, candidate: Candidate) -> bool:
        """Whether there is no reason to look for nuisances."""
        trust, estimate = candidate.search.best.trust, candidate.estimate
        if trust.fits_data is None or estimate.is_noise:
            return True
        return not trust.symptoms and self._is_believed(candidate)

    def is_hard(self, K: int) -> bool:
        """Whether plain starts may well fail. For signals they do from about K = sqrt(L) on."""
        return 3 * self.witness.sums.space.most_classes(known_weights=True) < K * K

    def checked(self, candidate: Candidate) -> Estimate:
        """Its estimate, with the witness's checks too if it explains the moments."""
        estimate, search = candidate.estimate, candidate.search
        if not estimate.fits_data:
            return estimate
        spare = search.starts.objective.K - search.best.mixture.K
        can_hide = spare and any(own.hides_classes for own in search.run.problem.nuisances)
        error = (estimate.expected_error or 0.0) if can_hide else 0.0
        hidden = Check("class_in_noise", error, thresholds.ERROR_THAT_HIDES)
        return estimate.checked_by(*self.witness.checks(estimate, spare), hidden)

    def _is_believed(self, candidate: Candidate) -> bool:
        return bool(self.checked(candidate).fits_data)

    def _rich(self, K: int, screens: Sequence[Screen]) -> Candidate:
        tried = []
        for screen, nuisances in product(screens, self._models(K)):
            tried.append(self._firm(K, screen, nuisances))
            if tried[-1].estimate.fits_data:
                break
        # Only the last screen counts, since wild rows make any misfit look small.
        last = [own for own in tried if own.screen is tried[-1].screen]
        found = tried[-1] if tried[-1].estimate.fits_data else min(last, key=lambda own: own.misfit)
        nuisances = found.search.run.problem.nuisances
        for _ in range(_RESCREENS):
            if self.plain.clock.expired() or not (better := self.witness.rescreen(found.estimate)):
                break
            run = self._run(better, nuisances)
            found = Candidate(found.search.moved_to(run, better.newcomer), better)
            if better.newcomer is None:
                break
        return found

    def _firm(self, K: int, screen: Screen, nuisances: tuple[Nuisance, ...]) -> Candidate:
        """Smooth signals have too few moments to pin every nuisance down, so some may go."""
        first = Candidate(Search.start(self._run(screen, nuisances), K), screen)
        if not first.is_loose or self.plain.options.model != "auto":
            return first
        adding = first.search.run.problem.allowance.directions.keys()
        for size in range(len(adding)):
            for kept in combinations(adding, size):
                fewer = tuple(n for n in nuisances if n.name in kept or n.name not in adding)
                trial = Candidate(Search.start(self._run(screen, fewer), K), screen)
                if trial.search.fits or self.plain.clock.expired():
                    return trial
        return first

    def _models(self, K: int) -> list[tuple[Nuisance, ...]]:
        """All the nuisances at once or, if short signals have no room for that, one at a time."""
        options = self.plain.options
        everything = make_problem(self.witness.sums, options, self.nuisances)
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
        is_slight = found.search.best.reading.sizes[nuisance.name] < nuisance.slight
        # Doing without it is tried first, since that spares trying its simpler forms.
        for form in (None, *_simpler_forms(nuisance)):
            if self.plain.clock.expired():
                break
            current = found.search.run.problem.nuisances
            kept = [form if own is nuisance else own for own in current]
            run = self._run(found.screen, tuple(filter(None, kept)), (nuisance,))
            trial = Candidate(found.search.moved_to(run), found.screen)
            if will_do(trial, found) or (is_slight and trial.search.fits):
                return trial, False
            is_close = trial.misfit < thresholds.WORTH_KEEPING * found.misfit
            is_open = is_open or (is_close and not trial.search.best.trust.symptoms)
        return found, is_open

    def _explains(self, trial: Candidate, before: Candidate) -> bool:
        return trial.search.fits and not trial.search.best.trust.symptoms

    def _is_hardly_worse(self, trial: Candidate, before: Candidate) -> bool:
        return trial.misfit < thresholds.WORTH_KEEPING * before.misfit and not trial.is_loose

    def _tempered(self, candidate: Candidate, share: float) -> Candidate:
        search = candidate.search
        if search.fits or search.starts.objective.problem is search.run.problem:
            return Candidate(search.tempered(share), candidate.screen)
        # The starts are those of an earlier screen.
        search = Search.start(search.run, search.starts.objective.K)
        return Candidate(search.tempered(share), candidate.screen)

    def _run(
        self, screen: Screen, nuisances: tuple[Nuisance, ...], suspects: tuple[Nuisance, ...] = ()
    ) -> Run:
        problem = make_problem(screen.sums, self.plain.options, nuisances)
        return replace(self.plain, problem=problem, suspects=suspects, resampler=screen.resampler)


def _simpler_forms(nuisance: Nuisance) -> list[Nuisance]:
    """The simplest first."""
    simpler = nuisance.simpler()
    return [] if simpler is None else [*_simpler_forms(simpler), simpler]
