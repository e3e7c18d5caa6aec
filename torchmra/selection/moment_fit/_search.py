"""The search for the best mixture under one model: starts, dropping spare signals, tempering."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ...loss import Mixture
from ...optim import Run, Starts, run_starts, temper
from ._finish import Solution, finish
from ._prune import prune


class NewClass(NamedTuple):
    """A class that was found in the rows, in plain coefficients."""

    coefficients: Tensor
    weight: float


@dataclass(frozen=True, eq=False)
class Search:
    """How a search stands."""

    run: Run
    starts: Starts
    best: Solution

    @classmethod
    def start(cls, run: Run, K: int) -> "Search":
        run.monitor.stage(f"fit, K = {K}", unit="checks")
        starts = run_starts(run, K)
        leader = int(starts.costs.argmin())
        best = finish(run, starts.objective.decode(starts.points[leader]))
        starts.points[leader] = starts.objective.encode(best.minimum)
        starts.costs[leader] = best.cost
        if run.quick and not best.goodness.fits_data:
            return cls(run, starts, best)
        return cls(run, starts, prune(run, best))

    @property
    def fits(self) -> bool:
        return bool(self.best.goodness.fits_data)

    def tempered(self, share: float = 1.0) -> "Search":
        """After tempering with this ``share`` of the budget, if that is allowed and called for."""
        if not (self.run.options.temper and self.best.is_rejected):
            return self

        def test(minimum: Mixture) -> Solution:
            return prune(self.run, finish(self.run, minimum))

        return replace(self, best=temper(self.run, self.starts, self.best, test, share))

    def in_full(self) -> "Search":
        """What a quick search would have ended with, had it gone on."""
        run = replace(self.run, quick=False)
        if not self.run.quick or (self.fits and self.best.converged):
            return replace(self, run=run)
        return Search(run, self.starts, prune(run, finish(run, self.best.minimum)))

    def moved_to(self, run: Run, new_class: NewClass | None = None) -> "Search":
        """The nearest solution of another problem on nearly the same data.

        A ``new_class`` joins it, in place of the lightest class if there is no spare one.
        """
        mixture = self.best.mixture
        plain, weights = self.run.problem.target.colour(mixture.coefficients), mixture.weights
        if new_class is not None:
            kept = weights.argsort(descending=True)[: self.starts.objective.K - 1]
            plain = torch.cat([plain[kept], new_class.coefficients[None].to(plain.device)])
            others = weights[kept] / weights[kept].sum() * (1 - new_class.weight)
            weights = torch.cat([others, weights.new_tensor([new_class.weight])])
            if (known := run.problem.weights) is not None:
                plain, weights = plain[weights.argsort()[known.argsort().argsort()]], known
        start = Mixture(run.problem.target.whiten(plain), weights / weights.sum())
        return replace(self, run=run, best=finish(run, start))
