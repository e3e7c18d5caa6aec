"""Giving spare classes a second chance under EM."""

from dataclasses import replace

import torch
from torch import Tensor

from ...refine import Parameters
from ..diagnosis import OVERFIT, best_split
from ._inspect import Climbed, Inspector
from ._recording import Recording

_STEPS, _SLACK = 12, 0.1
# A class is idle under this share of the average weight.
_IDLE = 0.03


def has_spare_class(recording: Recording, K: int) -> bool:
    """Whether one of ``K`` classes is unused or idle."""
    weights = recording.parameters.weights
    return len(weights) < K or K * float(weights.min()) < _IDLE


def split_classes(
    inspector: Inspector, rows: Tensor, recording: Recording, K: int
) -> Recording | None:
    """A better fit of ``rows`` with up to ``K`` classes, if splitting some gives one.

    Classes that are alike can be one to the moments and two to EM. And a class that began on junk
    falls idle once the junk is set aside, when it may serve better as one half of another.
    """
    weights = recording.parameters.weights
    first = found = _climb(inspector, rows, recording)
    if len(weights) == K:
        found = _climb(inspector, rows, recording.without_class(int(weights.argmin())))
    least_gain = OVERFIT * recording.likelihood.reals / len(rows)
    while len(found.recording.parameters.weights) < K:
        if (halves := halved(inspector, rows, found.recording)) is None:
            break
        trial = _climb(inspector, rows, halves)
        if not trial.objective > found.objective + least_gain:
            break
        found = trial
    return found.recording if found.objective > first.objective + least_gain else None


def halved(inspector: Inspector, rows: Tensor, recording: Recording) -> Recording | None:
    """With the class that varies most cut in two, if the rows leave residuals to tell by."""
    if (residuals := inspector.examine(rows, recording)) is None:
        return None
    parameters, (k, move) = recording.parameters, best_split(residuals)
    signals = torch.cat([parameters.signals, parameters.signals[k, None] - move])
    weights = torch.cat([parameters.weights, parameters.weights[k, None] / 2])
    signals[k], weights[k] = signals[k] + move, weights[k] / 2
    return replace(recording, parameters=Parameters(signals, weights, parameters.variance))


def _climb(inspector: Inspector, rows: Tensor, start: Recording) -> Climbed:
    return inspector.climb(inspector.passes(rows), start, _STEPS, _SLACK)
