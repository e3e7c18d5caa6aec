"""Getting EM out of poor local maxima: empty or duplicate classes, or weights out of order."""

from dataclasses import dataclass, replace

import torch

from ._step import EMUpdate, Parameters, Step

# A class is idle with fewer observations than this, or this share of them.
_IDLE_COUNT, _IDLE_SHARE = 2.0, 1e-4
# Two signals are duplicates if their squared distance is under this share of their total energy.
_DUPLICATES = 0.01
# Reseeding takes three passes, so the trials are limited.
_MOST_FAILURES, _TRIALS_PER_CLASS = 2, 3


@dataclass(eq=False)
class Reseeding:
    update: EMUpdate
    generator: torch.Generator
    _tried: int = 0
    _failed: int = 0

    def __call__(self, step: Step, has_converged: bool) -> Step | None:
        """A better step than this one, if something is amiss and mending it pays."""
        if self._failed >= _MOST_FAILURES or self._tried >= _TRIALS_PER_CLASS * len(step.masses):
            return None
        if (spare := self._spare(step)) is not None:
            start = self._reseeded(step.end, spare)
        else:
            start = self._reordered(step) if has_converged else None
        if start is None:
            return None
        trial = self.update(self.update(start).end)
        better = trial.objective > step.objective
        self._tried += 1
        # If the same class is idle again, the gain came from the two further steps alone.
        if not better or (spare is not None and self._spare(trial) == spare):
            self._failed += 1
        return trial if better else None

    def _spare(self, step: Step) -> int | None:
        masses = step.masses
        if len(masses) == 1:
            return None
        if masses.min() < max(_IDLE_COUNT, _IDLE_SHARE * float(masses.sum())):
            return int(masses.argmin())
        distances = self.update.distances(step.end.signals).fill_diagonal_(1)
        if not distances.min() < _DUPLICATES:
            return None
        return min(divmod(int(distances.argmin()), len(masses)), key=lambda k: float(masses[k]))

    def _reseeded(self, end: Parameters, spare: int) -> Parameters | None:
        if (new_class := self.update.new_class(end, self.generator)) is None:
            return None
        signals, weights = end.signals.clone(), end.weights.clone()
        signals[spare] = new_class
        if self.update.free_weights:
            weights[spare] = 1 / len(weights)
        return replace(end, signals=signals, weights=weights / weights.sum())

    def _reordered(self, step: Step) -> Parameters | None:
        """With fixed weights, the signals ordered so that larger classes get larger weights."""
        weights = step.end.weights
        order = step.masses.argsort()[weights.argsort().argsort()]
        if self.update.free_weights or torch.equal(weights[order], weights):
            return None
        return replace(step.end, signals=step.end.signals[order])
