"""``K="auto"``: the fewest classes that explain the moments."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ._choose_model import Candidate, Selection

# Each K has this share of the tempering budget: those that are too small use it all.
AUTO_SHARE = 0.05
# If two more classes leave this share of the cost, it is the model that is wrong and not K.
_STALLED = 0.6
# Missing classes also pass for nuisances, but do not lower the misfit by this factor.
_DECISIVE = 10.0


class Choice(NamedTuple):
    found: Candidate
    costs: Tensor
    """For K = 1, 2, ... as far as it went; NaN for a K that was known to fail."""


def choose_K(
    selection: Selection,
    solve: Callable[[int], Candidate],
    most: int,
    give_up: Callable[[dict[int, Candidate]], bool] = lambda found: False,
) -> Choice:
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
        return Choice(last, costs[: last.search.best.mixture.K])
    return Choice(found[first + 1 + int((tried[1:] / tried[:-1]).argmin())], costs)


def _has_stalled(found: dict[int, Candidate]) -> bool:
    K = max(found)
    return K - 2 in found and found[K].cost > _STALLED * found[K - 2].cost


def choose_K_and_model(selection: Selection, most: int) -> Choice:
    def nuisances_are_to_blame(found: dict[int, Candidate]) -> bool:
        """Asked once, before the first K that takes long."""
        K = max(found)
        if selection.is_hard(K) or not selection.is_hard(K + 1):
            return False
        rich = selection.rich(K)
        return rich.search.fits or rich.misfit * _DECISIVE < found[K].misfit

    paper = choose_K(
        selection, lambda K: selection.paper(K, AUTO_SHARE), most, nuisances_are_to_blame
    )
    if selection.suffices(paper.found) or selection.plain.clock.expired():
        return paper
    rich = choose_K(selection, selection.rich, most, _has_stalled)
    found = selection.better(paper.found, rich.found)
    return paper if found is paper.found else Choice(found, rich.costs)
